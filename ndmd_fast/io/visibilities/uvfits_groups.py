"""The random groups of a UVFITS file (AIPS Memo 117): parameters by name and axes by type."""

import math
import re

import numpy as np

from ndmd_fast.errors import InputError, NothingToReadError
from ndmd_fast.io.visibilities.fits_units import Unit

_AXES = ("IF", "FREQ", "STOKES", "COMPLEX")
_SYNONYMS = {"BAND": "IF", "FREQUENCY": "FREQ", "SOURCE_ID": "SOURCE", "FQSEL": "FREQSEL", "FREQID": "FREQSEL"}


def _plain_name(label: str) -> str:
    """UU---SIN, UU-- and UU are one name, as are DATE and _DATE."""
    name = re.split(r"-", label.upper().lstrip("_"))[0].strip()
    return _SYNONYMS.get(name, name)


class Groups:
    """A view of the groups that reads from the file only what is asked for."""

    def __init__(self, primary: Unit) -> None:
        self.header = primary
        self.count, parameters = primary.count("GCOUNT"), primary.count("PCOUNT")
        self._shape = primary.shape[1:]
        if not self.count or 0 in self._shape:
            raise NothingToReadError("the UVFITS file holds no visibilities; check the selection it was exported with")
        width = parameters + math.prod(self._shape)
        table = np.frombuffer(primary.content, primary.dtype, self.count * width, primary.data_start)
        self._parameters, self._cells = np.hsplit(table.reshape(self.count, width), [parameters])
        self.labels = [primary.text(f"PTYPE{number + 1}") for number in range(min(parameters, 999))]
        self._axis_names = [_plain_name(primary.text(f"CTYPE{axis + 2}")) for axis in range(len(self._shape))]
        self._name_blank_axes()
        for name in ("FREQ", "STOKES", "COMPLEX"):
            if self._axis_names.count(name) != 1:
                raise InputError(f"the UVFITS data need one {name} axis, but their axes are {self._axis_names}")
        for position, (name, length) in enumerate(zip(self._axis_names, self._shape, strict=True)):
            if length > 1 and (name not in _AXES or self._axis_names.index(name) != position):
                raise InputError(
                    f"the UVFITS axis {name!r} has {length} entries; only IF, FREQ and STOKES may have several"
                )
        if self.length("COMPLEX") not in (2, 3):
            raise InputError(f"the COMPLEX axis has {self.length('COMPLEX')} entries, not real, imaginary and weight")

    def _name_blank_axes(self) -> None:
        # eht-imaging leaves its IF axis without a type.
        if "IF" not in self._axis_names and "" in self._axis_names:
            self._axis_names[self._axis_names.index("")] = "IF"

    def length(self, axis: str) -> int:
        return self._shape[self._axis_names.index(axis)] if axis in self._axis_names else 1

    def axis_card(self, axis: str, card: str, default: float | None = None) -> float:
        """CRVAL, CDELT or CRPIX of an axis."""
        if axis not in self._axis_names and default is not None:
            return default
        return self.header.number(f"{card}{self._axis_names.index(axis) + 2}", default)

    def steps(self, axis: str) -> np.ndarray:
        """How far each entry of an axis lies from its reference pixel."""
        return np.arange(1, self.length(axis) + 1) - self.axis_card(axis, "CRPIX", 1.0)

    def has(self, name: str) -> bool:
        return name in map(_plain_name, self.labels)

    def parts(self, name: str) -> list[np.ndarray]:
        """The terms that add up to a parameter. Writers split one in two to get past float32."""
        terms = []
        for column, label in enumerate(self.labels):
            if _plain_name(label) == name:
                terms.append(np.full(self.count, self.header.number(f"PZERO{column + 1}", 0.0)))
                terms.append(self._parameters[:, column].astype(float) * self.header.number(f"PSCAL{column + 1}", 1.0))
        if not terms:
            raise InputError(f"the UVFITS groups have no {name} parameter, only {self.labels}; export the file again")
        return terms

    def parameter(self, name: str) -> np.ndarray:
        return np.sum(self.parts(name), axis=0)

    def integers(self, name: str, default: int | None = None) -> np.ndarray:
        """A parameter that numbers something; -1 where it is not a usable number."""
        if default is not None and not self.has(name):
            return np.full(self.count, default)
        values = self.parameter(name)
        return np.where(np.abs(values) < 2**31, np.rint(values), -1).astype(np.int64)

    def read(self, rows: np.ndarray, windows: list[int], product: int) -> tuple[np.ndarray, np.ndarray]:
        """Visibilities and weights of one product in some groups and IFs, each (group, IF, channel)."""
        axes = [(name, length) for name, length in zip(self._axis_names, self._shape, strict=True) if length > 1][::-1]
        names = [name for name, _ in axes]
        raw = self._cells.reshape(self.count, *(length for _, length in axes))
        raw = raw.transpose(0, *(1 + names.index(name) for name in _AXES if name in names))
        # Axes of one entry are put back without a copy, so only the cells asked for are read.
        raw = raw[(slice(None), *(slice(None) if name in names else None for name in _AXES))][:, :, :, product]
        raw = raw[rows] if len(windows) == self.length("IF") else raw[rows[:, None], windows]
        cells = raw.astype(float, order="C")
        if (scaling := (self.header.number("BSCALE", 1.0), self.header.number("BZERO", 0.0))) != (1, 0):
            cells = cells * scaling[0] + scaling[1]
        if raw.dtype.kind != "f" and "BLANK" in self.header.cards:
            cells[raw == self.header.number("BLANK")] = np.nan
        vis = cells[..., :2].view(complex)[..., 0]
        if cells.shape[-1] == 3:
            return vis, cells[..., 2]
        # Compressed data keep one weight and one scale for each group.
        weight, scale = (
            self.parameter(name)[rows, None, None] if self.has(name) else 1.0 for name in ("WEIGHT", "SCALE")
        )
        return vis * scale, np.broadcast_to(weight, vis.shape)
