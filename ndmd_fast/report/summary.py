"""One figure that sums up a fit, and one that sets it beside a known truth."""

import os
import textwrap
from functools import partial

import numpy as np
from PIL import Image

from ndmd_fast import analysis
from ndmd_fast.report import model_plots, style
from ndmd_fast.report.display import describe_quality
from ndmd_fast.report.panels import (
    CELL_INCHES,
    HEADROOM_INCHES,
    Panel,
    data_panels,
    image_panels,
    motion_panels,
    polarisation_panels,
)
from ndmd_fast.report.reels import Reel
from ndmd_fast.report.screen import title_of
from ndmd_fast.report.view import View

_PANEL_ORDER = ["mean", "uncertainty", "motion", "spectrum", "coverage", "holdout"]
_PANEL_ORDER += ["match", "residuals", "histogram", "total"]
_PANELS, _COLUMNS = 6, 3


def summary_panels(view: View) -> list[Panel]:
    """Of the first variable; and of a still fit, which has no rows of frames, the image of every other."""
    found = (
        image_panels(view) | motion_panels(view.parts[0]) | data_panels(view.measured[0]) | polarisation_panels(view)
    )
    others = [image_panels(view, number)["mean"] for number in range(1, len(view.reels)) if not view.moves]
    first, *rest = (found[name] for name in _PANEL_ORDER if name in found)
    return [first, *others, *rest][: max(_PANELS, 1 + len(others))]


def write_summary(view: View, path: str | os.PathLike[str]) -> list[Image.Image]:
    """Gives the picture of each of the `summary_panels`, without its title."""
    panels, reels = summary_panels(view), view.reels * view.moves
    frames = view.key_frames(6 if view.aspect > 0.7 else 4)
    width = min(10.4 / len(frames) - 0.05, 2.6)
    pitch = width * view.aspect + 0.15
    facts = [f"{name} {text}" for name, text in describe_quality(view.result).items()]
    if count := len(view.result.warnings):
        facts.append(f"{count} warning{'s' * (count > 1)} in the report")
    lines = textwrap.wrap("  ·  ".join(facts), 160, max_lines=3) + textwrap.wrap(view.assumed, 160, max_lines=2)
    head = 1.0 + 0.16 * len(lines)
    top = head + 0.05 + len(reels) * pitch + 0.75 * view.moves
    with style.drawing():
        figure = style.new_figure(12.2, top + 3.1 * -(-len(panels) // _COLUMNS) - 0.3)
        write = partial(figure.text, 0.75, transform=figure.dpi_scale_trans)
        write(figure.get_figheight() - 0.42, style.shortened(title_of(view.result.data), 80), size=16, weight="bold")
        write(figure.get_figheight() - 0.58, "\n".join(style.shortened(line, 160) for line in lines), va="top")
        for number, reel in enumerate(reels):
            row = model_plots.frame_row(
                figure, view, reel, frames, head + number * pitch, width, last=reel is reels[-1]
            )
            if not number:
                model_plots.title_frames(row, view, frames)
        corners = [(CELL_INCHES[0] * (k % _COLUMNS), top + 3.1 * (k // _COLUMNS)) for k in range(len(panels))]
        axes = [panel.draw_in(figure, *corner) for panel, corner in zip(panels, corners, strict=True)]
        untitled = style.to_image(figure)
        for ax, panel in zip(axes, panels, strict=True):
            ax.draw_artist(style.set_title(ax, panel.title))
        style.write_png(style.as_drawn(figure), path)
    reach = np.array([0, -HEADROOM_INCHES, *CELL_INCHES])
    return [untitled.crop(tuple(figure.dpi * (np.tile(corner, 2) + reach))) for corner in corners]


def write_comparison(view: View, truth: np.ndarray, frames: np.ndarray, path: str | os.PathLike[str]) -> None:
    """Frames of the truth over those of the reconstruction, each row followed by its cylinder plot."""
    chosen, width = view.key_frames(5), 1.6
    scale = view.scale_of(np.r_[truth, frames])
    true_ring = analysis.cylinder(view.on_grid(truth))
    found_ring = analysis.cylinder(view.on_grid(frames), true_ring.attrs["radius_uas"])
    rows = (("Truth", truth, true_ring), ("Reconstruction", frames, found_ring))
    with style.drawing():
        figure = style.new_figure(13.2, 2 * width + 0.9, dpi=110)
        for row, (name, movie, ring) in enumerate(rows):
            top = 0.33 + row * (width + 0.05)
            axes = model_plots.frame_row(
                figure, view, Reel(name, movie, scale, view.units), chosen, top, width, last=bool(row)
            )
            axes[0].text(0.04, 0.96, name, color="white", weight="bold", va="top", transform=axes[0].transAxes)
            ax = style.place(figure, 10.4, top, 2.65, width)
            ax.pcolormesh(view.times, ring["angle"], ring.values.T, cmap=scale.cmap, vmin=scale.low, vmax=scale.high)
            ax.axvline(view.data_times[-1], color="white", linestyle="--", linewidth=1)
            ax.set(xlabel=view.time_axis_label, ylabel="position angle (°)", yticks=(90, 180, 270))
            ax.xaxis.set_visible(bool(row))
            ax.spines[:].set_visible(False)
            if not row:
                model_plots.title_frames(axes, view, chosen)
                style.set_title(ax, "Around the ring", fontsize=9)
                ax.text(1, 1.05, "forecast", color=style.FORECAST, ha="right", transform=ax.transAxes)
        style.write_png(style.to_image(figure), path)
