"""The header-and-data units of a FITS file, with every claimed size checked against the file's own."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from astropy.io import fits

from ndmd_fast import host
from ndmd_fast.errors import InputError
from ndmd_fast.io import limits
from ndmd_fast.io.content import Content

_BLOCK, _CARD = 2880, 80
_DTYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_END = re.compile(rb"END {5}")


@lru_cache(maxsize=1024)
def _value_of(text: str) -> Any:
    with host.silenced(), suppress(fits.VerifyError, ValueError):
        (card := fits.Card.fromstring(text)).verify("silentfix")
        return card.value if isinstance(card.value, str | int | float) else None


@dataclass(frozen=True)
class Unit:
    """One header and where its data lie. Cards are parsed on demand, since old files hold some that cannot be."""

    content: Content
    cards: dict[str, str]
    start: int
    data_start: int

    def get(self, key: str) -> Any:
        """The value of a card; None if it is absent or unparsable."""
        return _value_of(self.cards[key]) if key in self.cards else None

    def text(self, key: str) -> str:
        value = self.get(key)
        return "" if value is None else str(value).strip()

    def number(self, key: str, default: float | None = None) -> float:
        """A card that matters: if present it must be a finite number."""
        if key not in self.cards and default is not None:
            return default
        try:
            value = float(self.get(key))
        except (TypeError, ValueError):
            value = math.nan
        if not math.isfinite(value):
            raise InputError(f"the FITS header is damaged: {key} is missing or not a number; export the file again")
        return value

    def count(self, key: str, default: int | None = None) -> int:
        value = self.number(key, default)
        if value < 0 or value != int(value):
            raise InputError(f"the FITS header is damaged: {key} is {value:g}; export the file again")
        return int(value)

    @property
    def name(self) -> str:
        return self.text("EXTNAME").upper()

    @property
    def dtype(self) -> np.dtype:
        if (bits := self.number("BITPIX")) not in _DTYPES:
            raise InputError(f"the FITS header is damaged: BITPIX is {bits:g}; export the file again")
        return np.dtype(_DTYPES[int(bits)])

    @property
    def shape(self) -> tuple[int, ...]:
        """Axis lengths, the fastest first."""
        return tuple(self.count(f"NAXIS{axis + 1}") for axis in range(min(self.count("NAXIS"), 1000)))

    @property
    def has_groups(self) -> bool:
        return self.get("GROUPS") is True and len(self.shape) > 1 and self.shape[0] == 0

    @property
    def data_bytes(self) -> int:
        cells = math.prod(self.shape[self.has_groups :]) if self.shape else 0
        return self.dtype.itemsize * self.count("GCOUNT", 1) * (self.count("PCOUNT", 0) + cells)

    def columns(self, *names: str) -> dict[str, np.ndarray]:
        """Those of the named columns that this table has, each as (rows, entries in a row)."""
        kind = fits.TableHDU if self.text("XTENSION") == "TABLE" else fits.BinTableHDU
        whole = self.content[self.start : self.data_start + self.data_bytes]
        try:
            if len(self.shape) != 2 or not self.shape[0] or self.count("TFIELDS") > 999 or self.count("GCOUNT", 1) != 1:
                raise ValueError("its sizes make no sense")
            with host.silenced():
                # Early AIPS called binary tables A3DTABLE.
                table = kind.fromstring(whole.replace(b"'A3DTABLE'", b"'BINTABLE'", 1) + bytes(_BLOCK))
                if kind is fits.BinTableHDU and table.columns.dtype.itemsize > self.shape[0]:
                    raise ValueError("its columns are wider than its rows")
                found = {name.strip().upper(): name for name in table.columns.names}
                return {
                    name: np.array(table.data[found[name]]).reshape(self.shape[1], -1)
                    for name in names
                    if name in found and self.shape[1]
                }
        except Exception as error:  # astropy raises many kinds, assertions among them
            raise InputError(f"the {self.name} table is damaged ({error}); export the file again") from None


def read_units(content: Content) -> list[Unit]:
    units: list[Unit] = []
    start = 0
    while start == 0 or (start < len(content) and b"XTENSION".startswith(content[start : start + 8])):
        unit = _read_header(content, start)
        end = unit.data_start + unit.data_bytes
        if end > len(content):
            raise InputError(
                f"the file is truncated: its headers describe {min(end, 10**30):,} bytes but it holds "
                f"{len(content):,}; copy or download it again"
            )
        units.append(unit)
        start = -(-end // _BLOCK) * _BLOCK
    return units


def _read_header(content: Content, start: int) -> Unit:
    cards: dict[str, str] = {}
    for at in range(start, min(len(content) - _CARD + 1, start + limits.MAX_FITS_HEADER_BYTES), _CARD):
        card = content[at : at + _CARD]
        if _END.match(card):
            return Unit(content, cards, start, (at // _BLOCK + 1) * _BLOCK)
        if card[8:9] == b"=":
            text = card.decode("ascii", "replace").replace("\ufffd", "?").replace("\0", " ")
            cards.setdefault(text[:8].strip().upper(), text)
    raise InputError("the file is truncated or damaged: a FITS header has no END; copy or download it again")
