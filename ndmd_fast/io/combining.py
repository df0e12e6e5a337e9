"""Joining several files into one data set."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from ndmd_fast.data import Samples, Visibilities, site_of
from ndmd_fast.data.checks import listed, warn
from ndmd_fast.data.cross_hands import CROSS_COLUMNS
from ndmd_fast.data.visibilities import BAND_MARK, COLUMNS
from ndmd_fast.errors import InputError
from ndmd_fast.io import limits

_SAME_BAND = 1e-5  # text releases round the frequency to 0.1 MHz
_SAME_PLACE_DEG = 1 / 3600


def combine(parts: list[Visibilities | Samples]) -> Visibilities | Samples:
    if len(parts) == 1:
        return parts[0]
    limits.check_rows(sum(map(len, parts)), "rows in all", "load fewer files")
    visibilities = [part for part in parts if isinstance(part, Visibilities)]
    samples = [part for part in parts if isinstance(part, Samples)]
    if visibilities and samples:
        raise InputError("some files hold visibilities and others samples; load each kind by itself")
    history = (*(step for part in parts for step in part.history), f"joined {len(parts)} data sets")
    return _join_visibilities(visibilities, history) if visibilities else _join_samples(samples, history)


def _join_visibilities(parts: list[Visibilities], history: tuple[str, ...]) -> Visibilities:
    first, mjd = parts[0], min(part.mjd for part in parts)
    for part in parts:
        same_name = re.sub(r"\W", "", part.source).casefold() == re.sub(r"\W", "", first.source).casefold()
        if not same_name and np.hypot(part.ra_deg - first.ra_deg, part.dec_deg - first.dec_deg) > _SAME_PLACE_DEG:
            raise InputError(
                f"the files observe different sources, {first.source!r} and {part.source!r}; fit each by itself"
            )
    bands: list[float] = []
    for part in parts:
        bands.append(next((hz for hz in bands if abs(hz / part.frequency_hz - 1) < _SAME_BAND), part.frequency_hz))
    digits = next(
        digits for digits in range(4, 18) if len({f"{hz / 1e9:.{digits}g}" for hz in bands}) == len(set(bands))
    )
    pieces = []
    for part, hz in zip(parts, bands, strict=True):
        piece = {name: getattr(part, name) for name in COLUMNS} | {"time": part.time + 24 * (part.mjd - mjd)}
        # Bands are calibrated apart, so a telescope has other gains in each: to the fit it is one station a band.
        if len(set(bands)) > 1 and all(site_of(name) == name for name in part._index.stations):
            piece |= {
                name: np.char.add(piece[name], f"{BAND_MARK}{hz / 1e9:.{digits}g}GHz")
                for name in ("station1", "station2")
            }
        pieces.append(piece)
    columns: dict[str, Any] = {name: np.concatenate([piece[name] for piece in pieces]) for name in COLUMNS}
    if any(part.rl is not None for part in parts):
        for name in CROSS_COLUMNS:
            flagged = np.inf if name.endswith("sigma") else 0
            columns[name] = np.concatenate([part._cross_hands.get(name, np.full(len(part), flagged)) for part in parts])
    _refuse_repeats([(part.mjd, len(part), part.vis[:100].tobytes()) for part in parts])
    if max(bands) > 1.2 * min(bands):
        warn(
            f"the files span {min(bands) / 1e9:.4g} to {max(bands) / 1e9:.4g} GHz, but the fit makes one movie for all"
        )
    return replace(first, **columns, mjd=mjd, frequency_hz=float(np.mean(list(set(bands)))), history=history)


def _join_samples(parts: list[Samples], history: tuple[str, ...]) -> Samples:
    traits = {
        "quantities": {part.name for part in parts if part.name != "value"},
        "units": {part.units for part in parts if part.units},
        "kinds of position": {"geographic" if part.geographic else "plane" for part in parts},
        "kinds of time": {"dates" if part.time.dtype.kind == "M" else "numbers" for part in parts},
        "uncertainties": {"none" if part.sigma is None else "stated" for part in parts},
    }
    for trait, found in traits.items():
        if len({text.casefold() for text in found}) > 1:
            raise InputError(f"the files have different {trait} ({listed(sorted(found))}); make them agree")
    _refuse_repeats(
        [
            (len(part), *(column.tobytes() for column in (part.time[:100], part.x[:100], part.value[:100])))
            for part in parts
        ]
    )
    names = ["x", "y", "time", "value", *["sigma"] * (parts[0].sigma is not None)]
    columns: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    return replace(parts[0], **columns, units=next(iter(traits["units"]), ""), history=history)


def _refuse_repeats(fingerprints: list[tuple]) -> None:
    if len(set(fingerprints)) < len(fingerprints):
        raise InputError("two of the files hold the same data, which would count twice; give each once")
