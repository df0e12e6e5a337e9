"""The apparent speeds of features along a jet: find them in each epoch, link them, fit a line."""

import itertools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from ndmd_fast.analysis.frames import as_frames, elapsed, fringe_uas, pixel_steps, require_sky
from ndmd_fast.data.checks import as_number
from ndmd_fast.data.epochs import HOURS_PER_YEAR, dates_of, epoch_hours
from ndmd_fast.data.units import FWHM_PER_SIGMA
from ndmd_fast.errors import InputError

if TYPE_CHECKING:
    from ndmd_fast.result import Result

_UAS_PER_MAS = 1e3
_BEAM_IN_FRINGES = 0.8
_FAINTEST = 2e-3  # of the peak
_LEAST_CONTRAST = 0.1  # by which a feature stands out of the ridge, in the logarithm of brightness
_TOLERANCE = 0.3, 0.025  # how far a feature may lie from its line: in beams, plus a share of its distance
_LEAST_ERROR = 0.03  # of a position, in beams
_FASTEST = 8.0  # beams from one epoch to the next
_FEWEST_EPOCHS, _MISSES = 3, 1  # a feature may be missing from this many epochs in a row
_FADING = 0.7  # the usual change of a feature's log brightness between epochs


def jet_profile(
    movie: "Result | xr.DataArray", *, beam_uas: float | None = None, core_uas: tuple[float, float] | None = None
) -> xr.DataArray:
    """The brightness of the jet's ridge (time, distance from the core in mas), in Jy per round beam.

    A result is taken at its epochs, and knows its core and its resolution. For a movie, the core is by default the
    origin, and the beam four pixels wide.
    """
    from scipy import ndimage

    if not isinstance(movie, xr.DataArray):
        movie, beam_uas, core_uas = _epochs_of(movie, beam_uas, core_uas)
    down, across = pixel_steps(movie)
    frames, x, y = as_frames(movie), movie["x"].values, movie["y"].values
    beam = 4 * max(abs(down), abs(across)) if beam_uas is None else as_number("beam_uas", beam_uas, positive=True)
    east, north = core_uas or (0.0, 0.0)
    sigmas = np.abs(beam / FWHM_PER_SIGMA / np.array([down, across]))
    frames = ndimage.gaussian_filter(frames, (0, *sigmas), mode="constant") * 2 * np.pi * sigmas.prod()

    offsets = (y[:, None] - north) + 1j * (x - east)  # the angle of this is east of north
    outside = frames.mean(0).clip(0) * (abs(offsets) > 1.5 * beam)
    doubled = np.angle((outside * np.exp(2j * np.angle(offsets))).sum()) / 2  # the axis, then its brighter end
    angle = doubled + np.pi * ((outside * np.cos(np.angle(offsets) - doubled)).sum() < 0)
    seen = frames.max(0) >= _FAINTEST * frames.max() / 2
    distance = np.arange(0, abs(offsets[seen]).max() + beam, beam / 10)
    rays = distance[:, None] * np.exp(1j * (angle + np.linspace(-1.2, 1.2, 193)))
    places = [(north + rays.real - y[0]) / down, (east + rays.imag - x[0]) / across]
    ridge = [ndimage.map_coordinates(frame, places, order=3).max(1) for frame in frames]
    coords = {"time": movie["time"].variable, "distance": ("distance", distance / _UAS_PER_MAS, {"units": "mas"})}
    attrs = {"units": "Jy/beam", "beam_uas": beam, "angle_deg": float(np.degrees(angle) % 360)}
    return xr.DataArray(np.array(ridge), coords, ("time", "distance"), "ridge", attrs)


def apparent_speeds(
    movie: "Result | xr.DataArray", *, beam_uas: float | None = None, core_uas: tuple[float, float] | None = None
) -> xr.Dataset:
    """The features that keep one outward speed over three or more epochs, the nearest to the core first.

    The arguments are those of `jet_profile`. Every frame of a movie counts as a measurement, so give only the
    observed epochs; their times are dates or hours.

    Returns:
        Along `feature`: `speed` and `speed_error` in mas a year, `epochs`, and `ejection`, the date or hour at which
        the line meets the core (missing if the feature does not clearly move outward). Along `feature` and `time`:
        `distance` in mas and `brightness` in Jy/beam, NaN where the feature was not seen.
    """
    profile = jet_profile(movie, beam_uas=beam_uas, core_uas=core_uas)
    if profile.sizes["time"] < _FEWEST_EPOCHS:
        raise InputError(f"a speed with an error needs three or more epochs, not {profile.sizes['time']}")
    years, beam = elapsed(profile) / HOURS_PER_YEAR, profile.attrs["beam_uas"] / _UAS_PER_MAS
    peaks = _peaks(profile.values, profile["distance"].values, beam)
    tracks = sorted(linked(*peaks, years, beam), key=lambda track: peaks.distance[track].mean())

    distance, brightness = np.full((2, len(tracks), len(years)), np.nan)
    lines = np.zeros((len(tracks), 3))
    for number, track in enumerate(tracks):
        epochs = peaks.epoch[track]
        distance[number, epochs], brightness[number, epochs] = peaks.distance[track], peaks.brightness[track]
        lines[number] = _line(years[epochs], peaks.distance[track], beam)
    start, speed, error = lines.T
    hours = -start / np.where(speed > 3 * error, speed, np.nan) * HOURS_PER_YEAR
    first = profile["time"].values[0]
    ejection = (
        first + hours
        if np.issubdtype(first.dtype, np.number)
        else first.astype("M8[s]") + (3600 * hours).astype("m8[s]")
    )
    variables = {
        "speed": ("feature", speed, {"units": "mas/yr"}),
        "speed_error": ("feature", error, {"units": "mas/yr"}),
        "epochs": ("feature", np.isfinite(distance).sum(1)),
        "ejection": ("feature", ejection),
        "distance": (("feature", "time"), distance, {"units": "mas"}),
        "brightness": (("feature", "time"), brightness, {"units": "Jy/beam"}),
    }
    coords = {"feature": np.arange(1, len(tracks) + 1), "time": profile["time"]}
    return xr.Dataset(variables, coords, {name: profile.attrs[name] for name in ("beam_uas", "angle_deg")})


def _epochs_of(
    result: "Result", beam_uas: float | None, core_uas: tuple[float, float] | None
) -> tuple[xr.DataArray, float, tuple[float, float] | None]:
    require_sky(result)
    data, domain = result.data, result.domain
    if beam_uas is None:
        beam_uas = _BEAM_IN_FRINGES * fringe_uas(result)
    npix = int(np.clip(4 * np.ptp(domain.x_edges) / as_number("beam_uas", beam_uas, positive=True), 64, 768))
    movie = result.movie(dates_of(data.mjd, epoch_hours(data.index.times)), npix)
    return movie, beam_uas, core_uas or result.provenance.get("notes", {}).get("core_uas")


class _Peaks(NamedTuple):
    epoch: np.ndarray
    distance: np.ndarray
    brightness: np.ndarray


def _peaks(ridges: np.ndarray, distance: np.ndarray, beam: float) -> _Peaks:
    from scipy.signal import find_peaks

    found = []
    for epoch, ridge in enumerate(ridges):
        floor = max(_FAINTEST * ridge.max(), 1e-300)
        level = np.log(ridge.clip(min=floor / 10))
        for at in find_peaks(level, height=np.log(floor), prominence=_LEAST_CONTRAST)[0]:
            before, top, after = level[at - 1 : at + 2]
            place = distance[at] + distance[1] * (before - after) / (2 * min(before - 2 * top + after, -1e-12))
            found += [(epoch, place, ridge[at])] * bool(place > 0.7 * beam)
    epochs, places, heights = np.reshape(found, (-1, 3)).T
    return _Peaks(epochs.astype(int), places, heights)


def linked(
    epochs: np.ndarray, distance: np.ndarray, brightness: np.ndarray, years: np.ndarray, beam: float
) -> list[list[int]]:
    """Follow a line from every pair of peaks in nearby epochs, then take the best tracks that share no peak."""
    if len(years) < _FEWEST_EPOCHS:
        return []
    peaks = _Peaks(epochs, distance, brightness)
    members = [np.flatnonzero(peaks.epoch == epoch) for epoch in range(len(years))]
    level, tolerance = np.log(peaks.brightness), _TOLERANCE[0] * beam + _TOLERANCE[1] * peaks.distance
    when, fastest = years[peaks.epoch], _FASTEST * beam / np.median(np.diff(years))

    def fitted(track: list[int]) -> tuple[float, float]:
        times, places = when[track] - when[track].mean(), peaks.distance[track]
        speed = times @ places / (times @ times)
        return places.mean() - speed * when[track].mean(), speed

    def followed(track: list[int]) -> list[int]:
        for epoch in range(peaks.epoch[track[-1]] + 1, len(years)):
            if epoch - peaks.epoch[track[-1]] > 1 + _MISSES:
                break
            start, speed = fitted(track)
            own = members[epoch]
            miss = abs(peaks.distance[own] - start - speed * years[epoch]) / tolerance[own]
            if len(own) and miss.min() < 1 + 1 / len(track):
                track.append(int(own[miss.argmin()]))
        return track

    def worth(track: list[int]) -> float:
        if len(track) < _FEWEST_EPOCHS:
            return 0.0
        start, speed = fitted(track)
        misses = np.square((peaks.distance[track] - start - speed * when[track]) / tolerance[track]).sum()
        jumps = np.square(np.diff(level[track]) / _FADING).sum()
        skipped = np.ptp(peaks.epoch[track]) + 1 - len(track)
        # Any two peaks lie on a line, and in a long series so do a few more by chance; less so on a slow one.
        chance = 2.2 + 0.25 * np.log(len(years)) * abs(speed) / fastest * _FASTEST
        return float(len(track) - chance - misses - jumps / 4 - skipped / 2) * (speed > -fastest / 20)

    pairs = (
        itertools.product(members[e], itertools.chain(*members[e + 1 : e + 2 + _MISSES])) for e in range(len(years))
    )
    seeds = [[int(a), int(b)] for a, b in itertools.chain(*pairs)]
    tracks = [followed(seed) for seed in seeds if -fastest / 8 < fitted(seed)[1] < fastest]
    scored, chosen = [(worth(track), track) for track in tracks], []
    while scored := [each for each in scored if each[0] > 0]:
        chosen.append(best := max(scored)[1])
        rests = ((value, track, [peak for peak in track if peak not in best]) for value, track in scored)
        scored = [(value, track) if rest == track else (worth(rest), rest) for value, track, rest in rests]
    return chosen


def _line(years: np.ndarray, distance: np.ndarray, beam: float) -> tuple[float, float, float]:
    """The distance at year 0, the speed, and its error: from the scatter, widened since few points give it poorly."""
    from scipy import stats

    line, freedom = stats.linregress(years, distance), len(years) - 2
    least = _LEAST_ERROR * beam / (years.std() * np.sqrt(len(years)))
    return line.intercept, line.slope, float(np.hypot(line.stderr * stats.t.ppf(0.84, freedom), least))
