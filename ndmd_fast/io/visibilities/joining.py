"""Joining the visibilities of several files: one source, each night once, and bands told apart."""

import itertools
import math
import re
from dataclasses import replace
from typing import Any

import numpy as np

from ndmd_fast.data import Antenna, Visibilities, site_of
from ndmd_fast.data.checks import warn
from ndmd_fast.data.cross_hands import CROSS_COLUMNS
from ndmd_fast.data.visibilities import BAND_MARK, COLUMNS
from ndmd_fast.errors import InputError

FAR_APART = 1.2  # a ratio of frequencies past which one image no longer serves both
_SAME_BAND = 1e-5  # text releases round the frequency to 0.1 MHz
_SAME_SOURCE_ARCSEC = 1.0
# Catalogues improve between epochs, and text files round positions to a few milliarcseconds.
_SAME_POINTING_ARCSEC, _SAME_POINTING_IN_A_NIGHT_ARCSEC = 0.1, 0.01
_NIGHTS_APART_HOURS = 6.0
_SAME_STAMP_HOURS, _LONGEST_INTEGRATION_HOURS = 0.1 / 3600, 1 / 6
_SAME_VALUE = 1e-4  # text keeps at least so much of an amplitude


def join_visibilities(parts: list[Visibilities], history: tuple[str, ...]) -> Visibilities:
    if 0 < len(measured := [part for part in parts if part.vis.any()]) < len(parts):
        warn(f"left out {len(parts) - len(measured)} of {len(parts)} files whose visibilities are all exactly zero")
        parts = measured
    mjd = min(part.mjd for part in parts)
    hours = [part.time + 24 * (part.mjd - mjd) for part in parts]
    nights = _nights(hours)
    _check_one_source(parts, nights)
    if len({part.deblurred for part in parts}) > 1:
        raise InputError("only some of the data are deblurred, so they show two images; deblur all of them or none")
    frequencies = _without_rounding([part.frequency_hz for part in parts])
    if max(frequencies) > FAR_APART * min(frequencies):
        raise InputError(
            f"the files are of bands far apart, {min(frequencies) / 1e9:.4g} and {max(frequencies) / 1e9:.4g} GHz, "
            "at which a source looks different; fit each band by itself"
        )
    for a, b in (pair for night in nights for pair in itertools.combinations(night, 2)):
        _check_counted_once(parts[a], hours[a], parts[b], hours[b], frequencies[a] == frequencies[b])

    pieces = [part._columns | {"time": time} for part, time in zip(parts, hours, strict=True)]
    for part, piece, mark in zip(parts, pieces, _band_marks(frequencies, nights), strict=True):
        if mark and all(site_of(name) == name for name in part.index.stations):
            piece |= {name: np.char.add(piece[name], mark) for name in ("station1", "station2")}
    columns: dict[str, Any] = {name: np.concatenate([piece[name] for piece in pieces]) for name in COLUMNS}
    for name in CROSS_COLUMNS if any(part.rl is not None for part in parts) else ():
        flagged = np.inf if name.endswith("sigma") else 0
        columns[name] = np.concatenate([piece.get(name, np.full(len(piece["u"]), flagged)) for piece in pieces])
    # Of a telescope's descriptions the first counts, unless a later one says more.
    described = sorted((each for part in parts for each in part.antennas), key=_blanks)
    return replace(
        parts[0],
        **columns,
        mjd=mjd,
        frequency_hz=float(np.mean(list(set(frequencies)))),
        bandwidth_hz=float(np.median([part.bandwidth_hz for part in parts if part.bandwidth_hz] or 0)),
        antennas=tuple(each for _, each in sorted({each.name: each for each in reversed(described)}.items())),
        inflated=any(part.inflated for part in parts),
        simulated=any(part.simulated for part in parts),
        history=history,
    )


def _blanks(antenna: Antenna) -> tuple[bool, bool]:
    return antenna.position_m is None, antenna.mount == "other"


def _nights(hours: list[np.ndarray]) -> list[list[int]]:
    """The positions of the parts, in groups that were observed together."""
    nights: list[list[int]] = []
    end = -math.inf
    for position in sorted(range(len(hours)), key=lambda position: hours[position][0]):
        if not nights or hours[position][0] > end + _NIGHTS_APART_HOURS:
            nights.append([])
        nights[-1].append(position)
        end = max(end, hours[position][-1])
    return nights


def arcsec_between(ra1_deg: float, dec1_deg: float, ra2_deg: float, dec2_deg: float) -> float:
    east = ((ra1_deg - ra2_deg + 180) % 360 - 180) * math.cos(math.radians(dec1_deg / 2 + dec2_deg / 2))
    return 3600 * math.hypot(east, dec1_deg - dec2_deg)


def _check_one_source(parts: list[Visibilities], nights: list[list[int]]) -> None:
    night_of = {position: number for number, night in enumerate(nights) for position in night}
    distinct = {(part.source, part.ra_deg, part.dec_deg, night_of[at]) for at, part in enumerate(parts)}
    offset_arcsec = 0.0
    for one, other in itertools.combinations(sorted(distinct), 2):
        names = {re.sub(r"[\W_]", "", each[0]).casefold() for each in (one, other)}
        placed = [any(each[1:3]) for each in (one, other)]  # zeros stand for a position that the file does not give
        apart = arcsec_between(*one[1:3], *other[1:3])
        if len(names) > 1 and (apart > _SAME_SOURCE_ARCSEC or (all(names) and not any(placed))):
            raise InputError(f"the files observe different sources, {one[0]!r} and {other[0]!r}; fit each by itself")
        if all(placed) and apart > (_SAME_POINTING_IN_A_NIGHT_ARCSEC if one[3] == other[3] else _SAME_POINTING_ARCSEC):
            offset_arcsec = max(offset_arcsec, apart)
    if offset_arcsec:
        warn(
            f"the files' phase centres lie up to {offset_arcsec:.3g} arcsec apart, but they are joined as one "
            "pointing; if they are different fields, fit each by itself"
        )


def _without_rounding(frequencies: list[float]) -> list[float]:
    settled: list[float] = []
    for hz in frequencies:
        settled.append(next((known for known in settled if abs(known / hz - 1) < _SAME_BAND), hz))
    return settled


def _band_marks(frequencies: list[float], nights: list[list[int]]) -> list[str]:
    """What each part's station names end in.

    Bands of one night are calibrated apart, so to the fit a telescope is one station in each. Between nights a
    frequency may shift a little: it then continues the nearest band of the night that has the most.
    """
    tunings = [{frequencies[position] for position in night} for night in nights]
    fullest = max(tunings, key=len)
    bands = sorted(fullest)
    if len(bands) == 1:
        return [""] * len(frequencies)
    digits = next(digits for digits in range(4, 18) if len({f"{hz / 1e9:.{digits}g}" for hz in bands}) == len(bands))
    marks: dict[int, str] = {}
    for night, tuning in zip(nights, tunings, strict=True):
        band_of: dict[float, float] = {}
        for hz, band in sorted(itertools.product(tuning, bands), key=lambda pair: abs(pair[0] - pair[1])):
            if hz not in band_of and band not in band_of.values():
                band_of[hz] = band
        marks |= {at: f"{BAND_MARK}{band_of[frequencies[at]] / 1e9:.{digits}g}GHz" for at in night}
    return [marks[position] for position in range(len(frequencies))]


def _check_counted_once(a: Visibilities, a_hours: np.ndarray, b: Visibilities, b_hours: np.ndarray, band: bool) -> None:
    """Refuse copies of one file, and warn of two versions of one night. `band` says that they share a frequency."""
    if a_hours[0] > b_hours[-1] + _SAME_STAMP_HOURS or b_hours[0] > a_hours[-1] + _SAME_STAMP_HOURS:
        return
    if len(a) > len(b):
        a, a_hours, b, b_hours = b, b_hours, a, a_hours
    # Each baseline gets a stretch of one long axis of time, so that one search finds each row's nearest.
    stations = np.array(sorted({*a.index.stations, *b.index.stations}))
    stretch = 2 * (max(a_hours[-1], b_hours[-1]) - min(a_hours[0], b_hours[0]) + 1)
    a_at, b_at = (_baselines(part, stations) * stretch + hours for part, hours in ((a, a_hours), (b, b_hours)))
    order = np.argsort(b_at, kind="stable")
    b_at = b_at[order]
    low, high = (np.searchsorted(b_at, a_at + sign * _SAME_STAMP_HOURS) for sign in (-1, 1))
    copied, amplitude, b_amplitude = np.zeros(len(a), bool), abs(a.vis), abs(b.vis)[order]
    length, b_length = np.hypot(a.u, a.v), np.hypot(b.u, b.v)[order]
    # Rows of one stamp and baseline differ by channel; copies list them in the same order.
    rank = np.empty(len(a), int)
    a_order = np.argsort(a_at, kind="stable")
    rank[a_order] = np.arange(len(a)) - np.searchsorted(a_at[a_order], a_at[a_order])
    rows = np.flatnonzero(low + rank < high)
    twin = (low + rank)[rows]
    copied[rows] = np.isclose(amplitude[rows], b_amplitude[twin], rtol=_SAME_VALUE, atol=0) & np.isclose(
        length[rows], b_length[twin], rtol=_SAME_VALUE, atol=0
    )
    if copied.mean() > 0.5:
        raise InputError("two of the files hold the same data, which would count twice; give each once")
    steps = np.diff(a.index.times)
    reach = max(0.45 * min(np.median(steps) if len(steps) else 0, _LONGEST_INTEGRATION_HOURS), _SAME_STAMP_HOURS)
    shared = np.searchsorted(b_at, a_at + reach) > np.searchsorted(b_at, a_at - reach)
    if band and shared.any():
        warn(
            f"two of the files measure the same baselines at the same times in one band ({shared.sum():,} of "
            f"{len(a):,} rows); if they are versions of one night, it counts twice, so give only one"
        )


def _baselines(part: Visibilities, stations: np.ndarray) -> np.ndarray:
    numbers = np.searchsorted(stations, part.index.stations)
    first, second = numbers[part.index.station1], numbers[part.index.station2]
    return np.minimum(first, second) * len(stations) + np.maximum(first, second)
