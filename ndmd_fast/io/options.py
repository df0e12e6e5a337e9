"""The options of `load`. The command line imports this module, so it imports nothing heavy."""

# ruff: noqa: RUF009 (`_option` gives a field)

from collections.abc import Container, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from ndmd_fast.errors import InputError


def _option(text: str, default: Any = None) -> Any:
    return field(default=default, metadata={"help": text})


@dataclass(frozen=True, kw_only=True)
class LoadOptions:
    """Every keyword of `load`. None means "find out from the data"; lists may be text joined by commas."""

    x: str | None = _option("column or variable that holds x or longitude")
    y: str | None = _option("column or variable that holds y or latitude")
    time: Any = _option("column or variable that holds time; date,hour or year,month,day for several columns")
    value: Any = _option("columns or variables to fit, as in u10,v10; of visibilities, one hand such as RR")
    sigma: Any = _option("column or variable that holds each reading's standard deviation; one for each value")
    covariates: Any = _option("what else the field depends on, as in elevation, or none (default: heights and depths)")
    mask: Any = _option("variable of a grid that is 1 where the field exists, or none")
    speed: bool = _option("fit the speed of a vector, and not its components", False)
    dtype: Any = _option("complex, for a complex variable, or for a real and an imaginary part")
    units: str | None = _option("units of the values, where the file does not say")
    geographic: bool | None = _option("whether x and y are longitude and latitude; by default their names decide")
    where: Any = _option("keep one level, kind of reading or some spectral windows: level=500, element=TMAX, spw=0-3")
    start: Any = _option("first time to read: a date such as 2019-10-01T06:00, or a number")
    end: Any = _option("last time to read; a date with no hour includes that whole day")
    sites: Any = _option("table of stations: a grid is sampled at them, and a table's stations are looked up in it")
    stride: Any = _option("read every nth point of a grid along x and y")
    missing: Any = _option("codes that mean no reading, as in -999,M")
    date_order: str | None = _option("dmy, mdy or ymd, for dates such as 01/02/2024")
    date_format: str | None = _option("a strptime format for the time column, or unix, excel or number")
    decimal: str | None = _option("the decimal mark, . or ,")
    delimiter: str | None = _option("the character between columns, or tab or space")
    encoding: str | None = _option("text encoding, as in cp1251")
    sheet: str | int | None = _option("the sheet of a workbook, by name or counting from 1")
    target: str | int | None = _option("the source to read from visibilities of several, by name or number")
    merge_channels: bool = _option("average the channels of each IF or spectral window while reading", False)
    frequency_hz: Any = _option("observing frequency of a visibility table that does not state it")

    def __post_init__(self) -> None:
        for name, choices in (
            ("date_order", ("dmy", "mdy", "ymd")),
            ("decimal", (".", ",")),
            ("geographic", (True, False)),
        ):
            if getattr(getattr(self, name), "ndim", 0) or getattr(self, name) not in (None, *choices):
                raise InputError(f"{name}= must be {' or '.join(map(repr, choices))}, not {getattr(self, name)!r}")
        for name in ("x", "y", "units", "date_format", "delimiter", "encoding", "sheet", "target"):
            if not isinstance(getattr(self, name), str | int | None):
                raise InputError(
                    f"{name}= must be text, not {type(getattr(self, name)).__name__}"
                    + "; to pass arrays, build Samples(x=, y=, time=, value=)" * (name in ("x", "y"))
                )
        for name in ("time", "value", "sigma", "covariates"):
            if isinstance(given := getattr(self, name), Mapping | float) or _holds_floats(given):
                raise InputError(f"{name}= takes names; to pass arrays, build Samples(x=, y=, time=, value=)")
        if self.dtype is not None and "complex" not in str(self.dtype):
            raise InputError(f"dtype= can only be complex, not {self.dtype!r}; leave it out for a real field")

    def given(self) -> dict[str, Any]:
        return {
            option.name: value for option in fields(self) if (value := getattr(self, option.name)) is not option.default
        }

    def allow_only(self, kind: str, *names: str) -> None:
        """Refuse an option that would otherwise be ignored."""
        for name in self.given():
            if name not in names:
                raise InputError(f"{name}= does not apply to {kind}; leave it out")

    def named_covariates(self, labels: Container[str] = ()) -> list[str]:
        return [name for name in as_list(self.covariates, labels) if name not in ("", "none")]

    def conditions(self) -> dict[str, Any]:
        """`where` as a mapping."""
        if isinstance(self.where, Mapping):
            return {str(name): label for name, label in self.where.items()}
        terms = [term.partition("=") for term in as_list(self.where)]
        if not all(sign for _, sign, _ in terms):
            raise InputError(f"where= must look like 'level=500', not {self.where!r}")
        return {name.strip(): label.strip() for name, _, label in terms}


def _holds_floats(option: Any) -> bool:
    items = option if isinstance(option, list | tuple) else [option]
    return any(isinstance(each, float) or getattr(getattr(each, "dtype", None), "kind", "U") in "fcM" for each in items)


def as_list(option: Any, labels: Container[str] = ()) -> list[str]:
    """An option that is one item, several, or text joined by commas, unless that is one of the `labels`."""
    if isinstance(option, str):
        option = [option] if option in labels else option.split(",")
    items = () if option is None else option if hasattr(option, "__iter__") else [option]
    return [str(item).strip() for item in items]


HELP = {option.name: option.metadata["help"] for option in fields(LoadOptions)}
SAMPLE_OPTIONS = ["x", "y", "time", "value", "sigma", "covariates", "speed", "dtype", "units", "geographic"]
SAMPLE_OPTIONS += ["where", "start", "end", "sites", "missing"]
TEXT_OPTIONS = ("decimal", "delimiter", "encoding")
