"""Plots of visibilities against the model."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ndmd_fast.report import style
from ndmd_fast.report.display import residuals
from ndmd_fast.report.view import View
from ndmd_fast.sky.closure_sets import find_closures

_TRIANGLES_SHOWN, _STATIONS_SHOWN = 6, 24
_MOST_CLOSURES = 200_000
_TRIVIAL_SHARE = 0.02  # a triangle with a leg shorter than this share of its longest closes to zero whatever the sky


def _baselines(view: View) -> tuple[np.ndarray, np.ndarray, str]:
    data = view.result.data
    longest = np.hypot(data.u, data.v).max()
    size, unit = next((each for each in ((1e9, "Gλ"), (1e6, "Mλ"), (1e3, "kλ")) if longest >= each[0]), (1.0, "λ"))
    return data.u / size, data.v / size, unit


def _against_length(ax: Axes, view: View) -> tuple[np.ndarray, np.ndarray]:
    u, v, unit = _baselines(view)
    rows = style.thinned(len(u))
    ax.set_xlabel(f"baseline length ({unit})")
    return rows, np.hypot(u, v)[rows]


def coverage(ax: Axes, view: View) -> None:
    u, v, unit = _baselines(view)
    rows, reach = style.thinned(len(u)), 1.06 * np.hypot(u, v).max()
    both = np.outer([1, -1], u[rows]), np.outer([1, -1], v[rows])
    shown = ax.scatter(*both, c=np.tile(view.on_axis(view.result.data.time[rows]), 2), s=4, linewidths=0)
    ax.set(xlim=(reach, -reach), ylim=(-reach, reach), xlabel=f"u, east ({unit})", ylabel=f"v, north ({unit})")
    style.add_colour_bar(ax, shown, view.time_axis_label)


def amplitudes(ax: Axes, view: View) -> None:
    rows, length = _against_length(ax, view)
    observed = np.abs(view.result.data.vis[rows])
    style.dots(ax, length, observed, size=1.4, label="data")
    style.dots(ax, length, np.abs(view.result.prediction[rows]), style.MODEL, size=0.8, label="model")
    if observed.max() > 0:
        ax.set_ylim(0.5 * np.quantile(observed[observed > 0], 0.003), 1.5 * observed.max())
        style.log_y(ax)
    ax.set_ylabel("amplitude (Jy)")
    ax.legend(loc="upper right", markerscale=2)


def residuals_by_length(ax: Axes, view: View) -> None:
    rows, length = _against_length(ax, view)
    scaled = residuals(view.result)[rows] / view.result.data.sigma[rows]
    style.dots(ax, np.tile(length, 2), np.r_[scaled.real, scaled.imag])
    ax.axhline(0, color=style.INK, linewidth=0.8)
    ax.set_ylabel("(data − model) / σ")


def label_stamps(ax: Axes, view: View) -> None:
    count = len(view.nights)
    ax.set_xlabel(view.time_axis_label if count == 1 else "epoch" if view.is_series else "night")
    if count > 1:
        shown = range(0, count, -(-count // 3))
        ax.set_xticks(shown, [view.time_label(view.nights[each].mean()).split()[0] for each in shown])
        ax.set_xlim(-0.5, count - 0.5)


def _panels(titles: list[str], columns: int, height: float, y_label: str, view: View) -> tuple[Figure, list[Axes]]:
    """Small plots against time that share their axes."""
    rows, width = -(-len(titles) // columns), 9.9 / columns
    figure, axes = style.new_figure(10.8, rows * (height + 0.32) + 0.45), []
    first, last = view.stamp_places(view.data_times[[0, -1]])
    margin = 0.03 * (last - first) or 0.1
    for number, title in enumerate(titles):
        row, column = divmod(number, columns)
        ax = style.place(figure, 0.75 + column * width, 0.28 + row * (height + 0.32), width - 0.15, height)
        style.set_title(ax, title, fontsize=9)
        ax.set_xlim(first - margin, last + margin)
        ax.xaxis.set_visible(number + columns >= len(titles))
        ax.yaxis.set_visible(not column)
        ax.locator_params(nbins=4)
        ax.set_ylabel(y_label)
        label_stamps(ax, view)
        axes.append(ax)
    return figure, axes


def closure_phases_figure(view: View) -> Figure | None:
    """The triangles that say the most: often measured, well measured, and with no leg inside one site."""
    data = view.result.data
    legs, signs, _ = find_closures(data, 3, _MOST_CLOSURES)
    if not len(legs):
        return None
    index, lengths = data.index, np.hypot(data.u, data.v)[legs]
    corners = np.sort(np.c_[index.station1[legs], index.station2[legs]])[:, ::2]
    triangles, which = np.unique(corners, axis=0, return_inverse=True)
    which = which.ravel()
    error = np.sqrt(np.square(data.sigma[legs] / np.maximum(np.abs(data.vis[legs]), 1e-3 * data.sigma[legs])).sum(1))
    worth = np.where(lengths.min(1) > _TRIVIAL_SHARE * lengths.max(1), 1, 1e-6) / (error + 0.1)
    chosen = np.argsort(-np.bincount(which, worth), kind="stable")[:_TRIANGLES_SHOWN]
    titles = ["–".join(index.stations[corner] for corner in triangles[each]) for each in chosen]
    figure, axes = _panels(titles, 3, 1.45, "closure phase (°)", view)
    for ax, triangle in zip(axes, chosen, strict=True):
        rows = np.flatnonzero(which == triangle)
        rows = rows[:: len(rows) // 250 + 1]  # with more, the model's dots are too small to see
        hours = view.stamp_places(data.time[legs[rows, 0]])
        observed, model = (
            np.angle(np.exp(1j * (signs[rows] * np.angle(vis[legs[rows]])).sum(1)), deg=True)
            for vis in (data.vis, view.result.prediction)
        )
        reach = np.degrees(error[rows]).clip(max=180)
        ax.vlines(hours, observed - reach, observed + reach, color=style.DATA, alpha=0.25, linewidth=0.8)
        style.dots(ax, hours, observed, size=0.8, label="data")
        style.dots(ax, hours, model, style.MODEL, size=0.55, label="model")
        ax.axhline(0, color=style.GREY, linewidth=0.6, linestyle=":")
        ax.set(ylim=(-190, 190), yticks=range(-180, 181, 90))
    axes[0].legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=2, markerscale=2, borderaxespad=0)
    return figure


def gains_figure(view: View) -> Figure | None:
    """The amplitudes of the stations that stray furthest from 1, and the phases of all as an image."""
    if (gains := view.result.gains) is None:
        return None
    gains = gains.isel(time=slice(None, None, gains.sizes["time"] // 600 + 1)).dropna("station", how="all")
    straying = np.nanmean(np.abs(np.abs(gains.values) - 1), axis=0)
    gains = gains.isel(station=np.sort(np.argsort(-straying)[:_STATIONS_SHOWN]))
    hours, names, values = view.stamp_places(gains["time"].values), gains["station"].values.tolist(), gains.values
    height = max(1.9, 0.16 * len(names))
    figure = style.new_figure(10.8, height + 0.8)
    reach = max(float(np.nanquantile(np.abs(np.abs(values) - 1), 0.99)), 0.01)
    parts = (
        ("amplitude", np.abs(values), "coolwarm", max(1 - reach, 0), 1 + min(reach, 1)),
        ("phase (°)", np.angle(values, deg=True), "twilight_shifted", -180, 180),
    )
    # Each time stamp is a bar of the usual cadence, so that gaps between scans stay empty.
    gaps = np.diff(hours)
    visible = max(np.median(gaps), np.ptp(hours) / 250) if len(gaps) else 0.1  # thinner bars fall between pixels
    half = np.minimum(np.r_[gaps, np.inf], visible) / 2
    edges = np.maximum.accumulate(np.c_[hours - half, hours + half].ravel())
    for column, (label, part, cmap, low, high) in enumerate(parts):
        ax = style.place(figure, 1.1 + 5.3 * column, 0.28, 3.55, height)
        cells = np.full((len(names), len(edges) - 1), np.nan)
        cells[:, ::2] = part.T
        shown = ax.pcolormesh(edges, np.arange(len(names) + 1) - 0.5, cells, cmap=cmap, vmin=low, vmax=high)
        ax.set_yticks(range(len(names)), [style.shortened(name, 14) for name in names])
        ax.set_ylim(len(names) - 0.5, -0.5)
        label_stamps(ax, view)
        style.set_title(ax, label.split()[0].capitalize())
        style.add_colour_bar(ax, shown, label)
    return figure
