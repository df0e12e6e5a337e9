"""Which plots a result gets, and what each is called."""

from collections.abc import Callable
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from ndmd_fast.data import Samples
from ndmd_fast.report import jet_plots, model_plots, polarisation_plots, sample_plots, style, visibility_plots
from ndmd_fast.report.view import View

CELL_INCHES, HEADROOM_INCHES = (4.05, 2.7), 0.2  # a cell holds a plot and its labels; legends may stand above it


class Panel(NamedTuple):
    title: str
    draw: Callable[[Axes, View], None]
    note: str = ""
    aspect: float | None = None  # height over width of a map, which also has a colour bar

    def draw_in(self, figure: Figure, view: View, left: float, top: float) -> Axes:
        """Draw within the cell whose corner is here, in inches."""
        left, width, height = left + 0.75, CELL_INCHES[0] - 0.95, CELL_INCHES[1] - 0.5
        if self.aspect:
            map_width = min(width - 0.75, height / self.aspect)
            left, width, height = left + (width - 0.75 - map_width) / 2, map_width, map_width * self.aspect
        ax = style.place(figure, left, top, width, height)
        self.draw(ax, view)
        if isinstance(ax.xaxis.get_major_locator(), AutoDateLocator):  # its usual dozen dates would overlap
            ax.xaxis.set_major_locator(fewer := AutoDateLocator(minticks=2, maxticks=6))
            ax.xaxis.set_major_formatter(ConciseDateFormatter(fewer))
        return ax


def model_panels(view: View) -> dict[str, Panel]:
    panels = {"mean": Panel("Mean image", model_plots.mean_image, "The average over the observed times.", view.aspect)}
    if view.spread is not None:
        note = "The posterior standard deviation of a frame, as an RMS over the observed window."
        panels["uncertainty"] = Panel("Uncertainty", model_plots.uncertainty, note, view.aspect)
    if view.is_jet:
        note = f"{jet_plots.CONTOUR_NOTE[:-1]}: {jet_plots.beam_text(view)}."
        panels["mean"] = Panel("Mean image" if view.is_series else "Image", model_plots.mean_image, note, view.aspect)
    if view.is_series:
        note = (
            "The jet's ridge, coloured as the movie. Ticks at the top are epochs, and dots the features found at them."
        )
        panels["motion"] = Panel("Along the jet", jet_plots.distance_against_time, note)
    elif view.moves and not view.is_still:
        note = "The strongest fitted frequencies are marked with their periods. Bars show one standard deviation."
        note = "The modes of a fixed bank are not detections of a period." if view.has_bank else note
        panels["spectrum"] = Panel("Spectrum", model_plots.spectrum, note)
    if view.shows_motion:
        if not view.is_sky:
            note = (
                "The middle row of the movie against time, coloured as the movie. The forecast follows the dashed line."
            )
            panels["motion"] = Panel("Space and time", model_plots.space_time, note)
        elif view.ring_figures is not None and view.longest_night.sizes["time"] > 1:
            note = "Brightness around the ring. Streaks that rise are features that turn counter-clockwise."
            note += " It shows the longest night." * (len(view.nights) > 1)
            note += " The pattern speed is given with its 90 % interval." * (view.spread is not None)
            panels["motion"] = Panel("Cylinder plot", model_plots.cylinder, note)
    if view.is_series or not view.is_jet:
        note = "The flux in the image, with its 90 % interval." * (view.is_sky and view.spread is not None)
        panels["total"] = Panel("Light curve" if view.is_sky else "Mean of the field", model_plots.light_curve, note)
    if view.result.history.sizes.get("step"):
        note = "χ² may rise during the search, which adjusts the noise that it allows for." * (
            view.result.recipe.start == "search"
        )
        panels["convergence"] = Panel("Convergence", model_plots.convergence, note)
    return panels


def polarisation_panels(view: View) -> dict[str, Panel]:
    if view.linear is None:
        return {}
    note = "The mean of Q and U over the observed times, on that of Stokes I."
    panels = {"mean": Panel("Mean polarisation", polarisation_plots.mean_ticks, note, view.aspect)}
    if view.changes and not (view.moves and view.is_still):
        note = "A pattern that takes its ticks round with it turns the total Q + iU twice in one orbit."
        panels["polarised spectrum"] = Panel("Spectrum of Q and U", polarisation_plots.spectrum, note)
    return panels


def data_panels(view: View) -> dict[str, Panel]:
    panels = {}
    if view.is_sky:
        gains = "The model has the fitted gains applied." * (view.result.gains is not None)
        panels["coverage"] = Panel("Coverage", visibility_plots.coverage, aspect=1.0)
        panels["match"] = Panel("Data against model", visibility_plots.amplitudes, gains)
        panels["residuals"] = Panel("Residuals", visibility_plots.residuals_by_length, "Real and imaginary parts.")
    else:
        if isinstance(view.result.data, Samples):
            note = "Rings mark the stations that were held out." * (view.result.holdout is not None)
            panels["coverage"] = Panel("Station map", sample_plots.station_map, note, view.aspect)
            if view.result.holdout is not None:
                note = "At the stations that a second fit left out. The other methods take one time at a time."
                panels["holdout"] = Panel("Error at unseen stations", sample_plots.holdout_comparison, note)
        panels["match"] = Panel("Data against model", sample_plots.data_against_model)
        panels["residuals"] = Panel("Residuals", sample_plots.residuals_by_time)
    note = "The outermost bars also count all that lies beyond them."
    if view.result.gains is not None:
        note += " Fitted gains absorb part of the noise, so a good fit is narrower than the curve."
    return panels | {"histogram": Panel("Distribution of residuals", sample_plots.residual_histogram, note)}
