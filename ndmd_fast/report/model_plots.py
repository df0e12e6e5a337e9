"""Plots of the fitted model, whatever the data were."""

from collections.abc import Iterable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ndmd_fast import analysis
from ndmd_fast.data.epochs import night_slices
from ndmd_fast.report import jet_plots, style
from ndmd_fast.report.display import is_line
from ndmd_fast.report.reels import BLANK_COLOUR, ColourScale, Reel, size_scale, tick_strokes
from ndmd_fast.report.screen import Screen, with_unit
from ndmd_fast.report.view import View
from ndmd_fast.report.visibility_plots import label_stamps
from ndmd_fast.result.grid import Grid

_MOST_MODES_SHOWN, _LABELLED_PEAKS = 6, 3
_RIVAL_NPIX, _RIVAL_FRAMES = 96, 3
_SIGMAS_OF_90 = 1.645
_BRIGHT = 0.1  # of the peak


def mean_image(ax: Axes, view: View, number: int = 0) -> None:
    reel = view.means[number]
    style.add_colour_bar(ax, style.show_frame(ax, view, reel), reel.label)
    if view.is_jet:
        jet_plots.contours(ax, view, view.mean)


def uncertainty(ax: Axes, view: View, number: int = 0) -> None:
    reel = view.spreads[number]
    typical = np.sqrt(np.square(reel.frames[: view.observed]).mean(0))
    style.add_colour_bar(ax, style.show_image(ax, view, typical, size_scale(typical, reel.scale.cmap)), reel.label)


def mean_ticks(ax: Axes, view: View) -> None:
    """Zoomed to the bright and the polarised parts, since a field is often far wider than they are."""
    assert view.linear is not None
    (strokes,) = tick_strokes(view.linear[: view.observed].mean(0, keepdims=True))
    style.show_frame(ax, view, view.means[0]._replace(strokes=[strokes]))
    mean_image(ax, view)
    left, right, bottom, top = view.extent
    corner, size = np.array([left, top]), np.array([right - left, bottom - top])
    bright = (np.argwhere(view.mean >= _BRIGHT * view.mean.max()) + 0.5)[:, ::-1] / view.mean.shape[::-1]
    if len(shown := np.r_[strokes.reshape(-1, 2), bright]):
        half = min(0.65 * np.ptp(shown, axis=0).max() + 0.02, 0.5)
        middle = ((shown.min(0) + shown.max(0)) / 2).clip(half, 1 - half)
        first, last = (corner + (middle + step) * size for step in (-half, half))
        ax.set(xlim=(first[0], last[0]), ylim=(last[1], first[1]))


def frame_row(
    figure: Figure, view: Screen, reel: Reel, frames: Iterable[int], top: float, width: float, *, last: bool
) -> list[Axes]:
    """Some frames side by side with one colour bar. The `last` row of a figure carries the x axis."""
    row = []
    for column, frame in enumerate(frames):
        row.append(style.place(figure, 0.75 + column * (width + 0.05), top, width, width * view.aspect))
        shown = style.show_frame(row[-1], view, reel, frame, axes=("x" * last + "y") * (column == 0))
    style.add_colour_bar(row[-1], shown, reel.label)
    return row


def title_frames(row: list[Axes], view: View, frames: Sequence[int]) -> None:
    for ax, frame in zip(row, frames, strict=True):
        ahead = frame >= view.observed
        label = view.label_of(frame) + ", forecast" * ahead
        style.set_title(ax, label, fontsize=9 if len(label) < 22 else 8, color=style.FORECAST if ahead else style.INK)


def modes_figure(view: View) -> Figure:
    modes = view.arrange(view.result.modes(**view.where).values[1 : 1 + _MOST_MODES_SHOWN])
    width = 9.0 / _MOST_MODES_SHOWN
    height = width * view.aspect
    figure, omega = style.new_figure(10.8, 2 * height + 1.0), view.result.spectrum["omega"].values
    lines = is_line(view.result)
    for column, mode in enumerate(modes):
        reach = float(np.nanmax(np.abs([mode.real, mode.imag]), initial=1e-30))
        for row, (name, part) in enumerate((("Re", mode.real), ("Im", mode.imag))):
            ax = style.place(figure, 0.75 + column * (width + 0.16), 0.45 + row * (height + 0.06), width, height)
            style.show_image(
                ax, view, part, ColourScale("RdBu_r", -reach, reach), axes=("x" * row + "y") * (not column)
            )
            ax.spines[:].set(visible=True, color="#e5e7eb")
            ax.text(0.04, 0.96, name, transform=ax.transAxes, va="top")
            if not row:
                span = f"±{reach:.2g} {style.shortened(view.mode_units, 12)}"
                name = f"period {_period(view, omega[column])}" if lines[column] else "continuum"
                ax.set_title(f"{column + 1}: {name}\n{span}", y=1.0, fontsize=8)
    return figure


def rivals_figure(view: View) -> Figure | None:
    """The answer and each rival on one field and colour scale: the mean image, and frames if the source moves."""
    if len(results := [view.result, *view.result.rivals]) == 1:
        return None
    fov_uas = max(float(np.ptp(each.domain.x_edges)) for each in results)
    screen = Screen(view.result, Grid(view.result.domain, _RIVAL_NPIX, fov_uas=fov_uas))
    movies = [screen.arrange(each.movie(view.times[: view.observed], **screen.where)) for each in results]
    labels = [
        (f"Rival {number}, " if number else "This fit, ") + (f"{share:.0%} of the draws" if share else f"χ² {chi2:.3g}")
        for number, each in enumerate(results)
        for share, chi2 in [(each.provenance.get("notes", {}).get("share"), each.chi2)]
    ]
    frames = np.linspace(0, view.observed - 1, _RIVAL_FRAMES + 2).round().astype(int)[1:-1].tolist() * view.moves
    rows = np.array([[movie.mean(0), *movie[frames]] for movie in movies])
    rows, titles = (rows, ["mean", *map(view.label_of, frames)]) if frames else (rows.swapaxes(0, 1), labels)
    width, scale = min(2.2, 9.0 / len(titles) - 0.05), screen.scale_of(rows)
    figure = style.new_figure(10.8, len(rows) * (width + 0.05) + 0.9)
    for number, row in enumerate(rows):
        reel, top = Reel("", row, scale, screen.units), 0.35 + number * (width + 0.05)
        axes = frame_row(figure, screen, reel, range(len(row)), top, width, last=number == len(rows) - 1)
        axes[0].text(0.04, 0.96, labels[number] * view.moves, color="white", va="top", transform=axes[0].transAxes)
        for ax, title in zip(axes, titles if number == 0 else (), strict=False):
            style.set_title(ax, title, fontsize=9)
    return figure


def _period(view: View, omega: float) -> str:
    if not omega > 0:
        return "∞"
    period = 2 * np.pi / omega
    if view.result.domain.epoch is None:
        return f"{period:.3g}"
    return f"{period * 60:.3g} min" if period < 1 else f"{period:.3g} h" if period < 100 else f"{period / 24:.3g} d"


def spectrum(ax: Axes, view: View, polarised: bool = False) -> None:
    result, column = (view.whole, "polarised_amplitude") if polarised else (view.result, "amplitude")
    table = result.spectrum
    omega, amplitude = table["omega"].values, view.value_factor * table[column].values
    ax.vlines(omega, 0, amplitude, color=style.DATA, linewidth=1.2)
    ax.errorbar(
        omega, amplitude, xerr=np.nan_to_num(table["omega_error"].values), fmt="o", color=style.DATA, markersize=4
    )
    right, top = 1.25 * omega.max() or 1.0, 1.15 * amplitude.max() or 1.0
    labelled: list[np.ndarray] = []
    for peak in np.c_[omega, amplitude][is_line(result)][:_LABELLED_PEAKS]:
        if all((np.abs(peak - other) > (0.28 * right, 0.07 * top)).any() for other in labelled):
            ax.annotate(f"period {_period(view, peak[0])}", tuple(peak), (4, 4), textcoords="offset points", fontsize=8)
            labelled.append(peak)
    unit = "rad per unit of time" if view.result.domain.epoch is None else "rad/h"
    ax.set(xlim=(-0.02 * right, right), ylim=(0, top), xlabel=f"angular frequency ({unit})")
    ax.set_ylabel(style.shortened(with_unit("RMS amplitude", view.mode_units)))


def mark_forecast(ax: Axes, view: View) -> None:
    ax.set_xlabel(view.time_axis_label)
    if len(view.times) > view.observed:
        first, end, last = view.on_axis(np.array([view.times[0], view.data_times[-1], view.times[-1]]))
        ax.axvspan(end, last, color=style.FORECAST, alpha=0.1, linewidth=0)
        ax.text(0.99, 0.02, "forecast", color=style.FORECAST, transform=ax.transAxes, ha="right", va="bottom")
        ax.set_xlim(first, last)


def light_curve(ax: Axes, view: View) -> None:
    if not view.is_sky:
        totals = view.frames[:, np.isfinite(view.frames[0])].mean(1)
        ax.plot(view.times, totals, "-" if len(totals) > 1 else "o", color=style.MODEL)
        ax.set_ylabel(style.shortened(f"mean {view.value_label}"))
        return mark_forecast(ax, view)
    totals, places = view.frames.sum((1, 2)) / view.value_factor, view.on_axis(view.times)
    if view.is_jet:
        totals, at_epochs = (
            view.result.movie(each, **view.where).sum(("y", "x")).values for each in (view.times, view.epochs)
        )
        ax.plot(view.on_axis(view.epochs), at_epochs, "o", color=style.DATA, markersize=4, zorder=3)
    reach = 0 * totals if not view.spreads else _SIGMAS_OF_90 * view.sky_errors[1]
    parts = [slice(None)]
    if by_night := len(view.nights) > 1 and not view.is_jet:
        places = view.stamp_places(view.times)
        parts = night_slices(view.times[: view.observed])
    for part in parts:
        if len(totals[part]) > 1:
            ax.plot(places[part], totals[part], color=style.MODEL)
            ax.fill_between(
                places[part], (totals - reach)[part], (totals + reach)[part], color=style.MODEL, alpha=0.2, linewidth=0
            )
        else:
            ax.errorbar(places[part], totals[part], reach[part], fmt="o", color=style.MODEL)
    ax.set(ylim=(0, 1.15 * max((totals + reach).max(), 1e-30)), ylabel="total flux (Jy)")
    return label_stamps(ax, view) if by_night else mark_forecast(ax, view)


def cylinder(ax: Axes, view: View) -> None:
    assert view.ring is not None and view.ring_figures is not None
    movie, (east, north) = view.longest_night, view.ring.centre_uas
    room_uas = min(min(at - axis.min(), axis.max() - at) for axis, at in ((view.grid.x, east), (view.grid.y, north)))
    radius_uas, speeds = min(view.ring.diameter_uas / 2, room_uas), view.ring_figures["pattern_speed"]
    speeds = speeds[np.ptp(view.nights, axis=1).argmax()] if "night" in speeds.dims else speeds
    is_sgra = "SGRA" in view.result.data.source.upper().replace(" ", "").replace("_", "")
    analysis.plot_cylinder(
        analysis.cylinder(movie, radius_uas, centre_uas=(east, north)),
        ax,
        keplerian=analysis.keplerian_speed(radius_uas) if is_sgra else None,
        pattern=speeds.values if speeds.count() > 1 else False,
    )
    if legend := ax.get_legend():
        legend.set_frame_on(True)
    ax.set_xlabel(
        f"{view.time_axis_label}, on a circle of radius {radius_uas / view.uas_per_unit:.3g} {view.angle_unit}"
    )


def space_time(ax: Axes, view: View) -> None:
    """The cylinder plot's counterpart for a field with no ring: one row of the picture against time."""
    widths = np.isfinite(view.frames[0]).sum(1)
    widest = np.flatnonzero(widths == widths.max())
    row = view.frames[:, widest[len(widest) // 2]]
    ax.set_facecolor(BLANK_COLOUR)
    x = np.linspace(view.extent[0], view.extent[1], 2 * row.shape[1] + 1)[1::2]
    ax.pcolormesh(view.times, x, row.T, cmap=view.scale.cmap, vmin=view.scale.low, vmax=view.scale.high)
    if len(view.times) > view.observed:
        ax.axvline(view.data_times[-1], color="white", linestyle="--")
    ax.set(xlabel=view.time_axis_label, ylabel=style.shortened(view.x_label))


def convergence(ax: Axes, view: View) -> None:
    history = view.result.history
    steps, stages = history["step"].values, history["stage"].values
    name = "chi2" if (history["chi2"].values > 0).any() else "loss"
    for stage in dict.fromkeys(stages):
        rows = (stages == stage) & np.isfinite(history[name].values)
        if rows.any():
            ax.plot(
                steps[rows], history[name].values[rows], "o-" if rows.sum() < 40 else "-", markersize=3, label=stage
            )
    if name == "chi2":
        ax.axhline(1, color=style.GREY, linewidth=0.8, linestyle=":")
        style.log_y(ax)
    ax.set(xlabel="step", ylabel="reduced χ²" if name == "chi2" else "loss")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, borderaxespad=0)
