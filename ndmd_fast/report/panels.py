"""Which plots a result gets, and what each is called."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from ndmd_fast.data import Samples
from ndmd_fast.report import jet_plots, model_plots, sample_plots, style, visibility_plots
from ndmd_fast.report.display import has_continuum
from ndmd_fast.report.view import View

CELL_INCHES, HEADROOM_INCHES = (4.05, 2.7), 0.2  # a cell holds a plot and its labels; legends may stand above it


class Panel(NamedTuple):
    title: str  # no two of a result's panels share one
    draw: Callable[[Axes], None]
    note: str
    aspect: float | None  # height over width of a map, which also has a colour bar

    def draw_in(self, figure: Figure, left: float, top: float) -> Axes:
        """Draw within the cell whose corner is here, in inches."""
        left, width, height = left + 0.75, CELL_INCHES[0] - 0.95, CELL_INCHES[1] - 0.5
        if self.aspect:
            map_width = min(width - 0.75, height / self.aspect)
            left, width, height = left + (width - 0.75 - map_width) / 2, map_width, map_width * self.aspect
        self.draw(ax := style.place(figure, left, top, width, height))
        if isinstance(ax.xaxis.get_major_locator(), AutoDateLocator):  # its usual dozen dates would overlap
            ax.xaxis.set_major_locator(fewer := AutoDateLocator(minticks=2, maxticks=6))
            ax.xaxis.set_major_formatter(ConciseDateFormatter(fewer))
        return ax


def _panel(view: View, title: str, plot: Callable, note: str = "", aspect: float | None = None, **how: Any) -> Panel:
    return Panel(title + f": {view.name}" * bool(view.name), partial(plot, view=view, **how), note, aspect)


def image_panels(view: View, number: int = 0) -> dict[str, Panel]:
    """Of one of the view's reels."""
    reel, title, note = view.reels[number], "Mean image", "The average over the observed times."
    if view.is_jet:
        title = title if view.is_series else "Image"
        note = f"{jet_plots.CONTOUR_NOTE}: {jet_plots.beam_text(view)}."
    elif reel.strokes and not view.is_sky:
        note = "The average of the vector over the observed times, and the length of that."
    own = f": {reel.title}" * bool(view.result.channels)
    panels = {"mean": _panel(view, title + own, model_plots.mean_image, note, view.aspect, number=number)}
    if number < len(view.spreads):
        note = "The posterior standard deviation of a frame, as an RMS over the observed window."
        panels["uncertainty"] = _panel(
            view, "Uncertainty" + own, model_plots.uncertainty, note, view.aspect, number=number
        )
    return panels


def motion_panels(view: View) -> dict[str, Panel]:
    panels, has_draws = {}, view.result.posterior is not None
    if view.is_series:
        note = "The jet's ridge, coloured as the movie. Ticks above are epochs, and dots the features found at them."
        panels["motion"] = _panel(view, "Along the jet", jet_plots.distance_against_time, note)
    elif view.moves and not view.is_still:
        note = "The strongest fitted frequencies are marked with their periods. Bars show one standard deviation."
        note = "The modes of the continuum are not detections of a period." if has_continuum(view.result) else note
        panels["spectrum"] = _panel(view, "Spectrum", model_plots.spectrum, note)
    if view.shows_motion and not view.is_sky:
        note = "The middle row of the movie, or its widest, against time. The forecast follows the dashed line."
        panels["motion"] = _panel(view, "Space and time", model_plots.space_time, note)
    elif view.shows_motion and view.ring_figures is not None and view.longest_night.sizes["time"] > 1:
        note = "Brightness around the ring. Streaks that rise are features that turn counter-clockwise."
        note += " It shows the longest night." * (len(view.nights) > 1)
        note += " The pattern speed is given with its 90 % interval." * has_draws
        panels["motion"] = _panel(view, "Cylinder plot", model_plots.cylinder, note)
    if view.is_series or not view.is_jet:
        note = "The flux in the image, with its 90 % interval." * (view.is_sky and has_draws)
        title = "Light curve" if view.is_sky else "Mean of the field"
        panels["total"] = _panel(view, title, model_plots.light_curve, note)
    return panels


def convergence_panels(view: View) -> list[Panel]:
    note = "χ² may rise during the search, which adjusts the noise that it allows for."
    panel = _panel(view, "Convergence", model_plots.convergence, note * (view.result.recipe.start == "search"))
    return [panel] if view.result.history.sizes.get("step") else []


def polarisation_panels(view: View) -> dict[str, Panel]:
    if view.linear is None:
        return {}
    note = "The mean of Q and U over the observed times, on that of Stokes I."
    panels = {"mean": _panel(view, "Mean polarisation", model_plots.mean_ticks, note, view.aspect)}
    if view.changes and not (view.moves and view.is_still):
        note = "A pattern that takes its ticks round with it turns the total Q + iU twice in one orbit."
        panels["polarised spectrum"] = _panel(view, "Spectrum of Q and U", model_plots.spectrum, note, polarised=True)
    return panels


def data_panels(view: View) -> dict[str, Panel]:
    panels, has_gains, has_holdout = {}, view.result.gains is not None, view.result.holdout is not None
    if view.is_sky:
        note = "The model has the fitted gains applied." * has_gains
        panels["coverage"] = _panel(view, "Coverage", visibility_plots.coverage, aspect=1.0)
        panels["match"] = _panel(view, "Data against model", visibility_plots.amplitudes, note)
        panels["residuals"] = _panel(
            view, "Residuals", visibility_plots.residuals_by_length, "Real and imaginary parts."
        )
    else:
        if isinstance(view.result.data, Samples):
            note = "Orange marks the places of readings that were held out." * has_holdout
            panels["coverage"] = _panel(view, "Station map", sample_plots.station_map, note, view.aspect)
            if has_holdout:
                note = "At the readings that a second fit left out. The other methods take one time at a time."
                panels["holdout"] = _panel(view, "Error at unseen stations", sample_plots.holdout_comparison, note)
        panels["match"] = _panel(view, "Data against model", sample_plots.data_against_model)
        panels["residuals"] = _panel(view, "Residuals", sample_plots.residuals_by_time)
    note = "The outermost bars also count all that lies beyond them."
    note += " Fitted gains absorb part of the noise, so a good fit is narrower than the curve." * has_gains
    return panels | {"histogram": _panel(view, "Distribution of residuals", sample_plots.residual_histogram, note)}
