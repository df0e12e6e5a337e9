"""Figures of Stokes Q and U."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from ndmd_fast import analysis
from ndmd_fast.report import model_plots, style, ticks
from ndmd_fast.report.view import View
from ndmd_fast.sky.likelihood import RADIANS_PER_UAS

_BEAM_IN_FRINGES = 0.8  # the EHT quotes its figures at 20 µas, and its finest fringe is 25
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


def figure_rows(view: View) -> tuple[list[tuple[str, str]], str]:
    """The EHT's figures of the mean image, and a note on them."""
    data, times = view.result.data, view.times[: view.observed]
    beam_uas = _BEAM_IN_FRINGES / np.hypot(data.u, data.v).max() / RADIANS_PER_UAS
    means = [view.whole.movie(times, stokes=name, **view.where).mean("time") for name in "IQU"]
    figures = analysis.polarisation_figures(means[0], means[1], means[2], fwhm_uas=beam_uas)
    rows = [
        ("net fraction", f"{figures.net_fraction:.1%}"),
        ("its angle, east of north", f"{figures.net_angle:.0f}°"),
        ("mean fraction", f"{figures.mean_fraction:.1%}"),
        ("|β₂|", f"{figures.beta2:.3f}"),
        ("angle of β₂", f"{figures.beta2_angle:.0f}°"),
    ]
    return rows, (
        f"Of the mean image, blurred by {beam_uas / view.uas_per_unit:.2g} {view.angle_unit}. The absolute angle "
        "is taken as calibrated, and Stokes V as zero."
    )
