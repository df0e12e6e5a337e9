"""The options of `load`. The command line imports this module, so it imports nothing heavy."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from ndmd_fast.errors import InputError

HELP = {
    "x": "column or variable that holds x or longitude",
    "y": "column or variable that holds y or latitude",
    "time": "column or variable that holds time; date,hour or year,month,day for several columns",
    "value": "column or variable to fit; two, as in u10,v10, give the speed; of visibilities, one hand such as RR",
    "sigma": "column or variable that holds each reading's standard deviation",
    "units": "units of the values, where the file does not say",
    "geographic": "whether x and y are longitude and latitude; by default their names decide",
    "where": "keep one level, kind of reading or some spectral windows: level=500, element=TMAX, spw=0-3",
    "start": "first time to read: a date such as 2019-10-01T06:00, or a number",
    "end": "last time to read; a date with no hour includes that whole day",
    "sites": "table of station positions: a grid is sampled at them, a table's stations are looked up in it",
    "stride": "read every nth point of a grid along x and y",
    "missing": "codes that mean no reading, as in -999,M",
    "date_order": "dmy, mdy or ymd, for dates such as 01/02/2024",
    "date_format": "a strptime format for the time column, or unix, excel or number",
    "decimal": "the decimal mark, . or ,",
    "delimiter": "the character between columns, or tab or space",
    "encoding": "text encoding, as in cp1251",
    "sheet": "the sheet of a workbook, by name or counting from 1",
    "target": "the source to read from visibilities of several, by name or number",
    "merge_channels": "average the channels of each IF or spectral window while reading",
    "frequency_hz": "observing frequency of a visibility table that does not state it",
}


@dataclass(frozen=True, kw_only=True)
class LoadOptions:
    """Every keyword of `load`. None means "find out from the data"; lists may be text joined by commas."""

    x: str | None = None
    y: str | None = None
    time: Any = None
    value: Any = None
    sigma: str | None = None
    units: str | None = None
    geographic: bool | None = None
    where: Any = None
    start: Any = None
    end: Any = None
    sites: Any = None
    stride: Any = None
    missing: Any = None
    date_order: str | None = None
    date_format: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    target: str | int | None = None
    merge_channels: bool = False
    frequency_hz: Any = None

    def __post_init__(self) -> None:
        for name, choices in (
            ("date_order", ("dmy", "mdy", "ymd")),
            ("decimal", (".", ",")),
            ("geographic", (True, False)),
        ):
            if getattr(getattr(self, name), "ndim", 0) or getattr(self, name) not in (None, *choices):
                raise InputError(f"{name}= must be {' or '.join(map(repr, choices))}, not {getattr(self, name)!r}")
        for name in ("x", "y", "sigma", "units", "date_format", "delimiter", "encoding", "sheet", "target"):
            if not isinstance(getattr(self, name), str | int | None):
                raise InputError(
                    f"{name}= must be text, not {type(getattr(self, name)).__name__}"
                    + "; to pass arrays, build Samples(x=, y=, time=, value=)" * (name in ("x", "y", "sigma"))
                )

    def given(self) -> dict[str, Any]:
        return {
            option.name: value for option in fields(self) if (value := getattr(self, option.name)) is not option.default
        }

    def allow_only(self, kind: str, *names: str) -> None:
        """Refuse an option that would otherwise be ignored."""
        for name in self.given():
            if name not in names:
                raise InputError(f"{name}= does not apply to {kind}; leave it out")

    def conditions(self) -> dict[str, Any]:
        """`where` as a mapping."""
        if isinstance(self.where, Mapping):
            return {str(name): label for name, label in self.where.items()}
        terms = [term.partition("=") for term in as_list(self.where)]
        if not all(sign for _, sign, _ in terms):
            raise InputError(f"where= must look like 'level=500', not {self.where!r}")
        return {name.strip(): label.strip() for name, _, label in terms}


def as_list(option: Any) -> list[str]:
    """An option that is one item, several, or text joined by commas."""
    if option is None:
        return []
    items = option.split(",") if isinstance(option, str) else option if hasattr(option, "__iter__") else [option]
    return [str(item).strip() for item in items]


SAMPLE_OPTIONS = (
    "x",
    "y",
    "time",
    "value",
    "sigma",
    "units",
    "geographic",
    "where",
    "start",
    "end",
    "sites",
    "missing",
)
TEXT_OPTIONS = ("decimal", "delimiter", "encoding")
