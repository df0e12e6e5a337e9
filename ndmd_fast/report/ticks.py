"""Polarisation as strokes over an image, and as the loop that the total Q and U trace.

Strokes are (count, 4): x and y of both ends, as shares of a panel from its top left corner.
"""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ndmd_fast.report import style

TICK_COLOUR = "#22b8f0"  # clear on every level of the sky's colour map
_TICKS_ACROSS = 18  # the polarised part of the image
_FAINTEST = 0.12  # of the strongest polarised intensity
_DOT = 0.02


def tick_strokes(linear: np.ndarray) -> list[np.ndarray]:
    """For each frame, ticks along the electric vector, whose length is in proportion to |Q + iU|."""
    size, shape = abs(linear), linear.shape[1:]
    peak = max(float(size.max()), 1e-30)
    bright = np.argwhere(size.max(0) > _FAINTEST * peak)
    stride = max(1, round(np.ptp(bright, axis=0).max() / _TICKS_ACROSS)) if len(bright) else 1
    rows, columns = (np.arange(stride // 2, count, stride) for count in shape)
    centres, strokes = columns + 0.5 + 1j * (rows[:, None] + 0.5), []
    for frame in linear[:, rows[:, None], columns]:
        shown = abs(frame) > _FAINTEST * peak
        # North is up and east is left, and y runs down.
        half = -1j * np.exp(-0.5j * np.angle(frame[shown])) * abs(frame[shown]) / peak * 0.8 * stride
        ends = np.c_[centres[shown] - half, centres[shown] + half]
        strokes.append(ends.view(float) / np.tile(shape[::-1], 2))
    return strokes


def draw_loop(ax: Axes, totals: np.ndarray, forecast: np.ndarray) -> None:
    """`totals` are in mJy."""
    low, high = _loop_corners(totals)
    ax.axhline(0, color=style.GREY, linewidth=0.6)
    ax.axvline(0, color=style.GREY, linewidth=0.6)
    ahead = forecast | np.append(forecast[1:], False)
    ax.plot(totals.real[~forecast], totals.imag[~forecast], color=style.INK)
    ax.plot(totals.real[ahead], totals.imag[ahead], color=style.FORECAST, linestyle="--")
    ax.set(xlim=(low.real, high.real), ylim=(low.imag, high.imag), xlabel="total Q (mJy)", ylabel="total U (mJy)")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))


def loop_strokes(totals: np.ndarray) -> list[np.ndarray]:
    """For each frame, a small ring at its place on the loop."""
    low, high = _loop_corners(totals)
    places = ((totals - low) / (high - low).real).conj() + 1j
    ring = _DOT * np.exp(2j * np.pi * np.arange(9) / 8)
    return [(place + np.c_[ring[:-1], ring[1:]]).view(float) for place in places]


def _loop_corners(totals: np.ndarray) -> tuple[complex, complex]:
    """Of a square that holds the loop and the origin."""
    parts = np.append(totals, 0).astype(complex).view(float).reshape(-1, 2)
    middle, reach = complex(*(parts.min(0) + parts.max(0)) / 2), 0.6 * float(np.ptp(parts, axis=0).max()) or 1.0
    return middle - reach * (1 + 1j), middle + reach * (1 + 1j)
