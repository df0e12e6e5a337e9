"""Plots of a jet as its observers draw them: contours with the beam, and distance from the core against time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse

from ndmd_fast.report import style
from ndmd_fast.report.display import with_error
from ndmd_fast.report.view import View

_LOWEST_CONTOUR = 1 / 1024  # of the peak
CONTOUR_NOTE = "Contours double from 0.1 % of the peak. The ellipse is the beam that the image is restored with"


def contours(ax: Axes, view: View, image: np.ndarray, colour: str = "white") -> None:
    left, right, bottom, top = view.extent
    x, y = (
        np.linspace(*ends, 2 * n + 1)[1::2]
        for ends, n in zip(((left, right), (top, bottom)), image.shape[::-1], strict=True)
    )
    levels = max(float(image.max()), 1e-30) * _LOWEST_CONTOUR * 2.0 ** np.arange(10)
    ax.contour(x, y, image, levels, colors=colour, linewidths=0.4, alpha=0.7)
    assert view.beam is not None
    major, minor = np.array(view.beam[:2]) / view.uas_per_unit
    # In the darker of the two lower corners.
    corner = max(len(image) // 4, 1)
    is_left = image[-corner:, :corner].max() <= max(image[-corner:, -corner:].max(), levels[0])
    inset = 0.6 * major + 0.03 * (left - right)
    centre = (left - inset if is_left else right + inset), bottom + inset
    ax.add_patch(
        Ellipse(centre, minor, major, angle=-view.beam.angle_deg, facecolor=style.GREY, edgecolor=colour, linewidth=0.6)
    )


def beam_text(view: View) -> str:
    assert view.beam is not None
    major, minor = np.array(view.beam[:2]) / view.uas_per_unit
    return f"{major:.3g} × {minor:.3g} {view.angle_unit} at {view.beam.angle_deg:.0f}°"


def distance_against_time(ax: Axes, view: View) -> None:
    """The ridge of the movie, with the features that were measured at the epochs."""
    ridge = view.ridge
    values, years = 1e3 * ridge.values.T, view.on_axis(view.times)
    scale = view.scale_of(values)
    shown = ax.pcolormesh(years, ridge["distance"], values.clip(min=scale.low), cmap=scale.cmap, norm=scale.norm())
    shown.set_rasterized(True)
    epochs = view.on_axis(view.epochs)
    ax.plot(epochs, np.ones(len(epochs)), "|", color="white", markeredgewidth=1, transform=ax.get_xaxis_transform())
    if len(view.times) > view.observed:
        ax.axvline(epochs[-1], color="white", linestyle="--", linewidth=1)
    for number, feature in view.features.items():
        seen = np.isfinite(feature["distance"].values)
        when, distance = epochs[seen], feature["distance"].values[seen]
        line = distance.mean() + float(feature["speed"]) * (when - when.mean())
        ax.plot(when, line, color=style.TRACK, linewidth=0.9)
        ax.plot(when, distance, "o", color=style.TRACK, markersize=2.5)
        ax.annotate(str(number), (when[-1], line[-1]), (2, 1), textcoords="offset points", color=style.TRACK, size=8)
    ax.set(xlabel=view.time_axis_label, ylabel="distance from the core (mas)", xlim=years[[0, -1]])
    ax.set_ylim(0, float(ridge["distance"].max()))


def speed_rows(view: View) -> list[list[str]]:
    """A header, then the features."""
    rows = [["feature", "epochs", "distance (mas)", "speed (mas/yr)", "left the core"]]
    for number, feature in view.features.items():
        distance, error, ejection = feature["distance"], float(feature["speed_error"]), feature["ejection"].values
        span, left = f"{distance.min():.2f} to {distance.max():.2f}", ejection.astype("datetime64[M]")
        speed = with_error(float(feature["speed"]), error)
        rows.append([str(number), str(int(feature["epochs"])), span, speed, "" if np.isnat(left) else str(left)])
    return rows
