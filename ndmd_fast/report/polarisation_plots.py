"""Figures of Stokes Q and U."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from ndmd_fast.report import model_plots, style, ticks
from ndmd_fast.report.view import View

_BRIGHT = 0.1  # of the peak


def linear_frames(view: View) -> np.ndarray:
    assert view.linear is not None
    return view.linear


def mean_ticks(ax: Axes, view: View) -> None:
    """Zoomed to the bright and the polarised parts, since a field is often far wider than they are."""
    model_plots.mean_image(ax, view)
    (strokes,) = ticks.tick_strokes(linear_frames(view)[: view.observed].mean(0, keepdims=True))
    left, right, bottom, top = view.extent
    corner, size = np.array([left, top]), np.array([right - left, bottom - top])
    lines = corner + strokes.reshape(-1, 2, 2) * size
    ax.add_collection(LineCollection(lines.tolist(), colors=ticks.TICK_COLOUR), autolim=False)
    bright = (np.argwhere(view.mean >= _BRIGHT * view.mean.max()) + 0.5)[:, ::-1] / view.mean.shape[::-1]
    if len(shown := np.r_[strokes.reshape(-1, 2), bright]):
        half = min(0.65 * np.ptp(shown, axis=0).max() + 0.02, 0.5)
        middle = ((shown.min(0) + shown.max(0)) / 2).clip(half, 1 - half)
        first, last = (corner + (middle + step) * size for step in (-half, half))
        ax.set(xlim=(first[0], last[0]), ylim=(last[1], first[1]))


def spectrum(ax: Axes, view: View) -> None:
    table = view.whole.spectrum
    omega, amplitude = table["omega"].values, view.value_factor * table["polarised_amplitude"].values
    ax.vlines(omega, 0, amplitude, color=style.DATA, linewidth=1.2)
    ax.plot(omega, amplitude, "o", color=style.DATA, markersize=4)
    ax.set(xlabel="angular frequency (rad/h)", ylabel=f"RMS amplitude ({view.units})")
    ax.set_ylim(bottom=0)
