"""Faraday rotation: the angle turns as RM × λ², so channels must be turned back before they are merged."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ndmd_fast.data.averaging import groups
from ndmd_fast.data.units import SPEED_OF_LIGHT_M_S

if TYPE_CHECKING:
    from ndmd_fast.data.visibilities import Visibilities

_MOST_CELLS = 1 << 21  # of the table of baselines and channels from which it is measured
_DETECTION = 25.0  # by which it must lower χ²
_LEAST_TURN = 0.1  # radians of Q + iU across the band; less costs under 0.1 % of the polarisation


def _squared_wavelengths(data: Visibilities, channel_hz: np.ndarray) -> np.ndarray:
    """In m², less that of the band's centre."""
    return (SPEED_OF_LIGHT_M_S / channel_hz) ** 2 - (SPEED_OF_LIGHT_M_S / data.frequency_hz) ** 2


def derotated_hands(data: Visibilities, rad_per_m2: float) -> dict[str, np.ndarray]:
    """The cross hands, if there are any, turned to the angle of the band's centre."""
    hands, turn = data._cross_hands, np.exp(2j * rad_per_m2 * _squared_wavelengths(data, data.channel_hz))
    return hands and hands | {"rl": hands["rl"] / turn, "lr": hands["lr"] * turn}


def rotation_measure(data: Visibilities) -> tuple[float, float]:
    """In rad/m², and its error: the one with which each baseline's channels add up best. Zero if none is clearly seen.

    It needs no image, and no gains but those that the channels share.
    """
    if data.rl is None or not np.ptp(data.channel_hz):
        return 0.0, 0.0
    index, (channels_hz, channel) = data.index, np.unique(data.channel_hz, return_inverse=True)
    group, squares = groups(index.frame, index.station1, index.station2)[0], _squared_wavelengths(data, channels_hz)
    stride = (group.max() + 1) * len(channels_hz) // _MOST_CELLS + 1
    rows, products = group % stride == 0, np.zeros((len(channels_hz),) * 2, complex)
    for values, sigma in ((data.rl, data.rl_sigma), (np.conj(data.lr), data.lr_sigma)):  # type: ignore[arg-type]
        table, weights = np.zeros((group.max() // stride + 1, len(channels_hz)), complex), np.asarray(sigma)[rows] ** -2
        np.add.at(table, (group[rows] // stride, channel[rows]), weights * values[rows])
        table /= np.sqrt(np.bincount(group[rows] // stride, weights).clip(min=1e-300))[:, None]
        products += table.conj().T @ table

    def explained(trials: np.ndarray) -> np.ndarray:
        turns = np.exp(-2j * np.outer(squares, trials))
        return (turns.conj() * (products @ turns)).sum(0).real

    # Beyond this, neighbouring channels would differ by half a turn, which is ambiguous.
    most, step = np.pi / 2 / np.median(abs(np.diff(squares))), _LEAST_TURN / np.ptp(squares)
    trials = step * np.arange(-(count := min(int(most / step), 2000)), count + 1)
    best = trials[explained(trials).argmax()]
    low, middle, high, none = explained(np.array([best - step, best, best + step, 0]))
    if not best or middle - none < _DETECTION or (curvature := 2 * middle - low - high) <= 0:
        return 0.0, 0.0
    return float(best + step * (high - low) / (2 * curvature)), float(step * np.sqrt(2 / curvature))
