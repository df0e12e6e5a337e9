"""Interferometer data, and the steps that prepare it for a fit."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable
from dataclasses import InitVar, astuple, dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ndmd_fast.data.antennas import Antenna, feed_rotation_rad
from ndmd_fast.data.averaging import Averaging, fixed_bins, groups
from ndmd_fast.data.checks import as_number, as_numbers, listed, on_host, read_only, require, warn
from ndmd_fast.data.cross_hands import ABSENT, CROSS_COLUMNS, DETACHED, FLAGGED, Lineage, checked_cross_hands
from ndmd_fast.data.faraday import derotated_hands, rotation_measure
from ndmd_fast.data.scattering import sgra_kernel
from ndmd_fast.errors import InputError
from ndmd_fast.terminal import encodable

if TYPE_CHECKING:
    import xarray as xr

COLUMNS = ("time", "u", "v", "vis", "sigma", "station1", "station2", "channel_hz")
_UNITS = {"time": "h", "u": "wavelengths", "v": "wavelengths", "sigma": "Jy", "channel_hz": "Hz"}
_UNITS |= dict.fromkeys(("vis", *CROSS_COLUMNS), "Jy")
_COMPLEX = ("vis", "rl", "lr")
_METADATA = ("source", "ra_deg", "dec_deg", "frequency_hz", "mjd")
# Each mark, and how its step began in the history of a dataset from before there were marks.
_MARKS = {"inflated": "inflate_sigma", "deblurred": "deblur", "simulated": "simulated"}
BAND_MARK = "@"
_TOLERATED_LOSS = 0.1  # of the amplitude, in averaging


def site_of(station: str) -> str:
    """The telescope behind a station name. Bands loaded together have gains of their own, as in "AA@227.1GHz"."""
    return str(station).partition(BAND_MARK)[0]


class FrameIndex(NamedTuple):
    """Rows grouped into frames of one time stamp, and stations numbered in alphabetical order."""

    times: np.ndarray  # (T,) hours
    offsets: np.ndarray  # (T + 1,) frame t is rows offsets[t]:offsets[t + 1]
    frame: np.ndarray  # (N,) the frame of each row
    stations: tuple[str, ...]  # (S,)
    station1: np.ndarray  # (N,) positions in `stations`
    station2: np.ndarray
    baseline: np.ndarray  # (N,) a number that is the same either way round

    @property
    def first(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's first station, in a table (T, S)."""
        return self.frame, self.station1

    @property
    def second(self) -> tuple[np.ndarray, np.ndarray]:
        return self.frame, self.station2

    def on_baselines(self, gains: np.ndarray) -> np.ndarray:
        """g₁ conj(g₂) for each row, from a table (T, S)."""
        return gains[self.first] * gains[self.second].conj()


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Visibilities:
    """Stokes I visibilities and their cross hands, one row for each time, baseline and channel, sorted by time.

    V(u, v) = Σ I(x, y) exp(+2πi(ux + vy)), with x east and y north. Arrays are read-only; every method returns a
    new object and adds a line to `history`.

    The four cross-hand fields are all None where there are none, and the private `_why_no_cross_hands` then names the
    cause. `dataclasses.replace` keeps the cross hands while u and v stay the same; with other u or v it leaves them
    out, unless new ones are passed too.

    Attributes:
        time: Hours from 0 UT of day `mjd`, running past 24.
        u, v: Baseline in wavelengths, at the row's own frequency.
        vis: Complex visibility in Jy.
        sigma: Standard deviation of the real part, and of the imaginary part, in Jy.
        station1, station2: Station names.
        channel_hz: The frequency of each row; `frequency_hz` if not given.
        rl, lr: The cross hands in Jy, RL = Q + iU and LR = Q − iU, with the angle east of north. Swapping a row's
            stations swaps the two and conjugates both.
        rl_sigma, lr_sigma: As `sigma`. Infinity marks a flagged or missing hand, whose value is then 0.
        frequency_hz: The frequency of the observation as a whole.
        bandwidth_hz: The width of the band that a typical row was averaged over; 0 if unknown.
        antennas: The position, mount and feed angle of each telescope that the file describes.
        inflated: σ was raised on purpose, so a fit does not lower it again.
        deblurred: The scattering towards Sgr A* was divided out.
        simulated: The data were made by `simulate.observe`.
        history: Where the data came from and what was done to them, for people to read. No fit depends on it.
        warnings: What `load` and `average` warned of. A fit passes them on to its result.
    """

    time: np.ndarray
    u: np.ndarray
    v: np.ndarray
    vis: np.ndarray
    sigma: np.ndarray
    station1: np.ndarray
    station2: np.ndarray
    channel_hz: np.ndarray = field(default_factory=lambda: np.empty(0))
    rl: np.ndarray | None = None
    lr: np.ndarray | None = None
    rl_sigma: np.ndarray | None = None
    lr_sigma: np.ndarray | None = None
    source: str = ""
    ra_deg: float = 0.0
    dec_deg: float = 0.0
    frequency_hz: float = 230e9
    mjd: int = 51544
    bandwidth_hz: float = 0.0
    antennas: tuple[Antenna, ...] = ()
    inflated: bool = False
    deblurred: bool = False
    simulated: bool = False
    history: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    _lineage: InitVar[Lineage] = Lineage()  # noqa: RUF009

    def __post_init__(self, _lineage: Lineage) -> None:
        checked: dict[str, Any] = {
            "source": str(self.source),
            "ra_deg": as_number("ra_deg", self.ra_deg, signed=True),
            "dec_deg": as_number("dec_deg", self.dec_deg, signed=True),
            "frequency_hz": as_number("frequency_hz", self.frequency_hz, positive=True),
            "mjd": int(as_number("mjd", self.mjd, signed=True)),
            "bandwidth_hz": as_number("bandwidth_hz", self.bandwidth_hz),
            "antennas": tuple(self.antennas),
            **{name: bool(getattr(self, name)) for name in _MARKS},
            "history": (self.history,) if isinstance(self.history, str) else tuple(map(str, self.history)),
        }
        if checked["mjd"] != self.mjd:
            raise InputError(f"mjd must be a whole day, not {self.mjd!r}; put the fraction into time, as hours")
        if not all(isinstance(each, Antenna) for each in checked["antennas"]):
            raise InputError("antennas must be a list of Antenna; change one with dataclasses.replace")
        columns = self._checked_columns()
        cross, absence = self._checked_cross_hands(columns, _lineage)
        in_order = (columns["time"][1:] >= columns["time"][:-1]).all()
        order = None if in_order else np.argsort(columns["time"], kind="stable")
        checked |= dict.fromkeys(CROSS_COLUMNS)
        checked |= {
            name: read_only(values.copy() if order is None else values[order])
            for name, values in (columns | cross).items()
        }
        checked["_lineage"] = Lineage(absence, *(checked[name] for name in ("rl", "u", "v") if cross))
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def _checked_columns(self) -> dict[str, np.ndarray]:
        columns = {name: as_numbers(name, getattr(self, name)) for name in ("time", "u", "v", "sigma")}
        columns["vis"] = as_numbers("vis", self.vis, np.complex128)
        channel_hz = as_numbers("channel_hz", self.channel_hz)
        columns["channel_hz"] = channel_hz if channel_hz.size else np.array(float(self.frequency_hz))
        columns |= {name: np.asarray(on_host(getattr(self, name))).astype(str) for name in ("station1", "station2")}
        shape = columns["vis"].shape
        if len(shape) != 1 or not shape[0]:
            raise InputError(f"vis must be a one-dimensional array with at least one row, but its shape is {shape}")
        for name, values in columns.items():
            if values.shape not in (shape, ()):
                raise InputError(f"{name} has shape {values.shape} but vis has {shape}; give one entry for each row")
            values = columns[name] = np.broadcast_to(values, shape)
            if values.dtype.kind != "U":
                require(name, values, np.isfinite(values), "finite")
        for name in ("sigma", "channel_hz"):
            require(name, columns[name], columns[name] > 0, "positive")
        require(
            "station2",
            columns["station2"],
            columns["station1"] != columns["station2"],
            "another station than station1 (autocorrelations cannot be imaged)",
        )
        return columns

    def _checked_cross_hands(self, rows: dict[str, np.ndarray], lineage: Lineage) -> tuple[dict[str, np.ndarray], str]:
        """The cross-hand columns, and the cause to name should there be none."""
        given = {name: getattr(self, name) for name in CROSS_COLUMNS}
        if all(values is None for values in given.values()):
            return {}, lineage.absence
        if lineage.is_stale(self.rl, rows["u"], rows["v"]):
            return {}, DETACHED
        cross = checked_cross_hands(given, rows["vis"].shape)
        if np.isinf(cross["rl_sigma"]).all() and np.isinf(cross["lr_sigma"]).all():
            return {}, FLAGGED
        return cross, ABSENT

    @property
    def _why_no_cross_hands(self) -> str | None:
        """A clause for an error message, or None if there are cross hands."""
        return None if self.rl is not None else vars(self).get("_lineage", Lineage()).absence

    @property
    def _cross_hands(self) -> dict[str, np.ndarray]:
        """The four cross-hand columns by name; empty if there are none."""
        return {} if self.rl is None else {name: getattr(self, name) for name in CROSS_COLUMNS}

    @property
    def _columns(self) -> dict[str, np.ndarray]:
        return {name: getattr(self, name) for name in COLUMNS} | self._cross_hands

    def __len__(self) -> int:
        return len(self.time)

    def __repr__(self) -> str:
        index = self.index
        return encodable(
            f"<Visibilities of {self.source or 'an unnamed source'} at {self.frequency_hz / 1e9:.4g} GHz: "
            f"{len(self):,} rows, {len(index.stations)} stations, {len(index.times):,} times from "
            f"{self.time[0]:.2f} to {self.time[-1]:.2f} h on MJD {self.mjd}>"
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Copies sent to other processes come back writeable otherwise.
        self.__dict__.update(state)
        for values in self._columns.values():
            read_only(values)

    @cached_property
    def index(self) -> FrameIndex:
        """The rows' time stamps and stations, as numbers."""
        times, starts, frame = np.unique(self.time, return_index=True, return_inverse=True)
        names, numbers = np.unique(np.concatenate([self.station1, self.station2]), return_inverse=True)
        first, second = read_only(numbers).reshape(2, -1)
        offsets = read_only(np.append(starts, len(self)))
        baseline = read_only(np.minimum(first, second) * len(names) + np.maximum(first, second))
        return FrameIndex(read_only(times), offsets, read_only(frame), tuple(names.tolist()), first, second, baseline)

    @property
    def _station_antennas(self) -> list[Antenna]:
        """One for each of `index.stations`, blank if the file does not describe it."""
        known = {antenna.name: antenna for antenna in self.antennas}
        return [known.get(site) or Antenna(site) for site in map(site_of, self.index.stations)]

    def _feed_rotation_rad(self) -> np.ndarray:
        """`feed_rotation_rad` for the frames and stations of `index`: (T, S)."""
        return feed_rotation_rad(self._station_antennas, self.ra_deg, self.dec_deg, self.mjd + self.index.times / 24)

    def _leaked_shares(self, right: np.ndarray, left: np.ndarray) -> np.ndarray:
        """Of Stokes I in RL and in LR (2, N), for D-terms (S,) or (T, S). A feed of unknown angle does not turn."""
        turn, first, second = np.exp(2j * np.nan_to_num(self._feed_rotation_rad())), self.index.first, self.index.second
        right, left = right * turn, left * turn.conj()
        return np.array([right[first] + left[second].conj(), left[first] + right[second].conj()])

    def _divided(self, factor: np.ndarray) -> dict[str, Any]:
        """Each product divided by a factor for each row, and its σ with it."""
        hands = {"vis": self.vis, "sigma": self.sigma} | self._cross_hands
        return {name: values / (abs(factor) if "sigma" in name else factor) for name, values in hands.items()}

    def _derive(self, step: str, **changes: Any) -> Visibilities:
        return replace(self, history=(*self.history, step), **changes)

    def _take(self, rows: np.ndarray | slice, step: str) -> Visibilities:
        """The rows that a mask, an index array or a slice picks."""
        return self._derive(step, **{name: values[rows] for name, values in self._columns.items()})

    def average(self, seconds: float = 0.0, *, channels: bool = False) -> Visibilities:
        """Average complex visibilities with inverse-variance weights. All baselines of a bin get one time stamp.

        Bins start afresh after each gap longer than a bin. A warning says when phases change so much within bins that
        amplitude is lost.

        Args:
            seconds: Length of a bin; 0 leaves the times as they are.
            channels: Also merge all channels of a baseline, at their mean u and v. Otherwise each stays apart.
                Faraday rotation is first taken out of the cross hands, which then hold the angle at `frequency_hz`.
        """
        seconds = as_number("seconds", seconds, positive=not channels)
        step = f"average(seconds={seconds:g}{', channels=True' if channels else ''})"
        index, bands = self.index, np.zeros(len(self)) if channels else None
        averaging = Averaging(self, fixed_bins(index.times, seconds), bands)
        fields = averaging.fields(derotated_hands(self, channels and rotation_measure(self)[0]))
        if channels:
            fields["bandwidth_hz"] = np.bincount(groups(index.frame, index.baseline)[0]).max() * self.bandwidth_hz
        if (loss := averaging.loss()) > _TOLERATED_LOSS:
            message = (
                f"averaging lost {loss:.0%} or more of the amplitude in a quarter of the strong visibilities, because "
                f"phases change within a bin; average over fewer seconds{' or keep channels apart' * bool(channels)}, "
                "or not at all: the fit solves for station phases at every time stamp"
            )
            warn(message)
            fields["warnings"] = (*self.warnings, message)
        return self._derive(step, **fields)

    def inflate_sigma(self, fraction: float = 0.0, jy: float = 0.0) -> Visibilities:
        """Add systematic error in quadrature: σ² + (fraction · |V|)² + jy². Average first, or it averages down.

        The cross hands get the same term, with |V| that of Stokes I, since their errors are mostly leakage from it.
        """
        fraction, jy = as_number("fraction", fraction), as_number("jy", jy)
        if fraction > 1:
            raise InputError(
                f"fraction is a share of the amplitude, so {fraction:g} is {fraction:.0%}; "
                f"for {fraction:g}% pass {fraction / 100:g}"
            )
        sigmas = {
            name: np.sqrt(sigma**2 + (fraction * np.abs(self.vis)) ** 2 + jy**2)
            for name, sigma in self._columns.items()
            if name.endswith("sigma")
        }
        inflated = self.inflated or fraction + jy > 0
        return self._derive(f"inflate_sigma(fraction={fraction:g}, jy={jy:g})", inflated=inflated, **sigmas)

    def select(
        self,
        *,
        uv_min: float | None = None,
        uv_max: float | None = None,
        time_min: float | None = None,
        time_max: float | None = None,
        snr_min: float | None = None,
        stations: str | Iterable[str] | None = None,
        drop_stations: str | Iterable[str] | None = None,
    ) -> Visibilities:
        """Keep the rows that meet every condition. Bounds are inclusive.

        Args:
            uv_min, uv_max: Baseline length in wavelengths.
            time_min, time_max: Hours, as in `time`.
            snr_min: The least |V|/σ.
            stations: Keep only baselines between these stations (a list, or names joined by commas).
            drop_stations: Remove every baseline to these stations.
        """
        length = np.hypot(self.u, self.v)
        bounds = [
            ("uv_min", uv_min, length),
            ("uv_max", uv_max, length),
            ("time_min", time_min, self.time),
            ("time_max", time_max, self.time),
            ("snr_min", snr_min, np.abs(self.vis) / self.sigma),
        ]
        keep, terms, spans = np.ones(len(self), bool), [], []
        for name, bound, values in bounds:
            if bound is not None:
                bound = math.inf if bound == math.inf else as_number(name, bound, signed=True)
                keep &= values >= bound if name.endswith("min") else values <= bound
                terms.append(f"{name}={bound:.10g}")
                spans.append(f"; {name[:-4]} runs from {values.min():.4g} to {values.max():.4g}")
        for name, names in (("stations", stations), ("drop_stations", drop_stations)):
            if names is not None:
                names = [part.strip() for part in names.split(",")] if isinstance(names, str) else list(map(str, names))
                named = self._stations_named(names)
                allowed = named if name == "stations" else ~named
                keep &= allowed[self.index.station1] & allowed[self.index.station2]
                terms.append(f"{name}={names!r}")
        step = f"select({', '.join(terms)})"
        if not keep.any():
            raise InputError(
                f"{step} leaves no visibilities{''.join(dict.fromkeys(spans))}. "
                "Baselines are in wavelengths and times in hours; widen the selection"
            )
        return self._take(keep, step)

    def _stations_named(self, names: list[str]) -> np.ndarray:
        stations = self.index.stations
        if unknown := sorted(set(names) - {*stations, *map(site_of, stations)}):
            raise InputError(f"there is no station {listed(unknown)}; the data have {listed(stations, 40)}")
        return np.array([station in names or site_of(station) in names for station in stations])

    def deblur(self) -> Visibilities:
        """Divide `vis` and `sigma` by the scattering kernel towards Sgr A*, at each row's wavelength."""
        if self.deblurred:
            raise InputError("these data are already deblurred; a second deblur would sharpen them past the truth")
        kernel = sgra_kernel(self.u, self.v, self.channel_hz)
        if kernel.min() < 1e-30:
            raise InputError(
                f"at {self.frequency_hz / 1e9:.4g} GHz the scattering towards Sgr A* leaves no signal on "
                "the longest baselines; select shorter ones (uv_max) first, or do not deblur"
            )
        return self._derive("deblur()", deblurred=True, **self._divided(kernel))

    def to_dataset(self) -> xr.Dataset:
        """Everything, as real-valued variables over the dimension `row`; `from_dataset` undoes it."""
        import xarray as xr

        variables = {}
        for name, values in self._columns.items():
            parts = {"_real": values.real, "_imag": values.imag} if name in _COMPLEX else {"": values}
            for ending, part in parts.items():
                variables[name + ending] = ("row", part, {"units": _UNITS[name]} if name in _UNITS else {})
        attrs = {name: getattr(self, name) for name in (*_METADATA, "bandwidth_hz")}
        attrs |= {name: int(getattr(self, name)) for name in _MARKS}
        attrs["warnings"] = json.dumps(self.warnings)
        attrs["antennas"] = json.dumps([astuple(antenna) for antenna in self.antennas])
        if self._why_no_cross_hands not in (None, ABSENT):
            attrs["no_cross_hands"] = self._why_no_cross_hands
        return xr.Dataset(variables, attrs=attrs | {"kind": "visibilities", "steps": json.dumps(self.history)})

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> Visibilities:
        """Rebuild what `to_dataset` wrote."""
        try:
            fields: dict[str, Any] = {
                name: dataset[f"{name}_real"].values + 1j * dataset[f"{name}_imag"].values
                if name in _COMPLEX
                else dataset[name].values
                for name in (*COLUMNS, *(CROSS_COLUMNS if "rl_real" in dataset else ()))
            }
            fields["_lineage"] = Lineage(str(dataset.attrs.get("no_cross_hands", ABSENT)))
            fields |= {name: dataset.attrs[name] for name in _METADATA}
            history = tuple(json.loads(dataset.attrs["steps"]))
            for name, step in _MARKS.items():
                fields[name] = dataset.attrs.get(name, any(line.startswith(step) for line in history))
            fields["bandwidth_hz"] = dataset.attrs.get("bandwidth_hz", 0.0)
            fields["warnings"] = tuple(json.loads(dataset.attrs.get("warnings", "[]")))
            fields["antennas"] = [Antenna(*each) for each in json.loads(dataset.attrs.get("antennas", "[]"))]
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise InputError(f"the dataset does not hold complete visibilities: {error}") from None
        return cls(**fields, history=history)
