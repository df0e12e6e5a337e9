"""One figure that sums up a fit, and one that sets it beside a known truth."""

import os

import numpy as np
from PIL import Image

from ndmd_fast import analysis
from ndmd_fast.report import model_plots, style
from ndmd_fast.report.display import describe_quality, title_of
from ndmd_fast.report.panels import CELL_INCHES, HEADROOM_INCHES, Panel, data_panels, model_panels, polarisation_panels
from ndmd_fast.report.screen import colour_scale
from ndmd_fast.report.view import View

_PANEL_ORDER = ["mean", "uncertainty", "motion", "spectrum", "coverage", "holdout"]
_PANEL_ORDER += ["match", "residuals", "histogram", "total"]
_PANELS, _COLUMNS = 6, 3


def summary_panels(view: View) -> list[Panel]:
    available = model_panels(view) | data_panels(view) | polarisation_panels(view)
    return [available[name] for name in _PANEL_ORDER if name in available][:_PANELS]


def write_summary(view: View, path: str | os.PathLike[str]) -> list[Image.Image]:
    """Gives the picture of each of the `summary_panels`, without its title."""
    panels = summary_panels(view)
    frames = view.key_frames(6 if view.aspect > 0.7 else 4) if view.moves else []
    width = min(10.4 / max(len(frames), 1) - 0.05, 2.6)
    top = 1.2 + (width * view.aspect + 0.9 if frames else 0)
    with style.drawing():
        figure = style.new_figure(12.2, top + 3.1 * -(-len(panels) // _COLUMNS) - 0.3)
        facts = [f"{name} {text}" for name, text in describe_quality(view.result).items()]
        if doubts := len(view.result.warnings):
            facts.append(f"{doubts} warning{'s' * (doubts > 1)} in the report")
        inches = figure.dpi_scale_trans
        figure.text(
            0.75,
            figure.get_figheight() - 0.42,
            style.shortened(title_of(view.result.data), 80),
            size=16,
            weight="bold",
            transform=inches,
        )
        figure.text(0.75, figure.get_figheight() - 0.7, style.shortened("  ·  ".join(facts), 170), transform=inches)
        if frames:
            row = model_plots.frame_row(figure, view, list(view.frames[frames]), view.scale, 1.15, width, last=True)
            model_plots.title_frames(row, view, frames)
        corners = [(CELL_INCHES[0] * (k % _COLUMNS), top + 3.1 * (k // _COLUMNS)) for k in range(len(panels))]
        axes = [panel.draw_in(figure, view, *corner) for panel, corner in zip(panels, corners, strict=True)]
        untitled = style.to_image(figure)
        for ax, panel in zip(axes, panels, strict=True):
            ax.draw_artist(style.set_title(ax, panel.title))
        style.write_png(style.as_drawn(figure), path)
    reach = np.array([0, -HEADROOM_INCHES, *CELL_INCHES])
    return [untitled.crop(tuple(figure.dpi * (np.tile(corner, 2) + reach))) for corner in corners]


def write_comparison(view: View, truth: np.ndarray, frames: np.ndarray, path: str | os.PathLike[str]) -> None:
    """Frames of the truth over those of the reconstruction, each row followed by its cylinder plot."""
    chosen, width = view.key_frames(5), 1.6
    scale = colour_scale(np.r_[truth, frames], is_sky=True)
    true_ring = analysis.cylinder(view.on_grid(truth))
    found_ring = analysis.cylinder(view.on_grid(frames), true_ring.attrs["radius_uas"])
    rows = (("Truth", truth, true_ring), ("Reconstruction", frames, found_ring))
    with style.drawing():
        figure = style.new_figure(13.2, 2 * width + 0.9, dpi=110)
        for row, (name, movie, ring) in enumerate(rows):
            top = 0.33 + row * (width + 0.05)
            axes = model_plots.frame_row(figure, view, list(movie[chosen]), scale, top, width, last=bool(row))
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
