"""The figures that several experiments draw."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from harness.problem import Outcome, Problem
from harness.scoring import RING_RADIUS_UAS
from ndmd_fast import analysis

Movies = Mapping[str, xr.DataArray]


def panels(rows: int, columns: int, width: float, height: float, title: str = "") -> tuple[Figure, np.ndarray]:
    figure = Figure((columns * width, rows * height + 0.3), layout="constrained")
    figure.suptitle(title, fontsize="medium", parse_math=False)
    return figure, figure.subplots(rows, columns, squeeze=False)


def show(ax: Axes, image: xr.DataArray, sky: bool = True, **style: object) -> None:
    """One frame without ticks: the sky with east on the left, anything else with x rising to the right."""
    image = image.sortby("x", ascending=not sky).sortby("y")
    corners = [float(image[name][end]) for name in "xy" for end in (0, -1)]
    ax.imshow(image, origin="lower", extent=corners, **{"cmap": "afmhot"} | style)
    ax.set(xticks=[], yticks=[])


def frames(problem: Problem, movies: Movies) -> Figure:
    """Four frames of the truth and of each method, on one colour scale; two are of the forecast, if there is one."""
    truth, last = problem.truth, problem.observed - 1
    chosen = [last // 4, 3 * last // 4, (3 * last + len(truth)) // 4 + 1, len(truth) - 1]
    if problem.observed == len(truth):
        chosen = [0, last // 3, 2 * last // 3, last]
    aspect = float(np.ptp(truth.x.values) / np.ptp(truth.y.values))
    figure, axes = panels(len(movies) + 1, 4, 1.5 * min(aspect, 2), 1.5 * min(aspect, 2) / aspect, problem.name)
    low, high = np.quantile(truth, [0.002, 0.999])
    style = {"vmin": low, "vmax": high, "cmap": "afmhot" if problem.is_sky else "viridis"}
    if low < -0.3 * high:
        style = {"vmin": -high, "vmax": high, "cmap": "RdBu_r"}
    for row, (name, movie) in zip(axes, {"truth": truth, **movies}.items(), strict=True):
        for ax, index in zip(row, chosen, strict=True):
            show(ax, movie[index], problem.is_sky, **style)
            if movie[index].isnull().all():
                ax.text(0.5, 0.5, "no forecast", ha="center", transform=ax.transAxes, fontsize="small")
        row[0].set_ylabel(name.replace(", ", ",\n"), fontsize="small")
    for ax, index in zip(axes[0], chosen, strict=True):
        ax.set_title(f"{'forecast' if index > last else 'observed'}, t = {problem.clock[index]:.2f}", fontsize="small")
    return figure


def over_time(ax: Axes, problem: Problem, curves: Mapping[str, np.ndarray], label: str, scale: str = "log") -> None:
    for name, values in curves.items():
        ax.plot(problem.clock, values, label=name, linewidth=1.2)
    ax.axvspan(1, problem.clock[-1], color="0.92", zorder=0)
    ax.set(
        xlabel="time, in observed windows (forecast shaded)", ylabel=label, yscale=scale, xlim=(0, problem.clock[-1])
    )
    if curves:
        ax.legend(fontsize="x-small")


def errors(problem: Problem, movies: Movies) -> Figure:
    figure, ((total, dynamic),) = panels(1, 2, 4.8, 3.2, problem.name)
    truth, observed = problem.truth, problem.clock <= 1
    over_time(total, problem, {name: analysis.normalised_error(m, truth) for name, m in movies.items()}, "total error")
    curves = {name: analysis.dynamic_error(movie, truth, observed=observed) for name, movie in movies.items()}
    over_time(dynamic, problem, curves, "dynamic error")
    return figure


def motion(problem: Problem, movies: Movies) -> Figure:
    """Cylinder plots above mean optical flows, over the observed window."""
    past = {name: movie[: problem.observed] for name, movie in {"truth": problem.truth, **movies}.items()}
    past = {name: movie for name, movie in past.items() if np.isfinite(movie).all()}
    figure, axes = panels(2, len(past), 2.6, 2.6, problem.name)
    true_flow = analysis.mean_flow(past["truth"])
    fastest, stride = float(np.hypot(true_flow.vx, true_flow.vy).max()), max(1, problem.truth.sizes["x"] // 16)
    for (above, below), (name, movie) in zip(axes.T, past.items(), strict=True):
        unrolled, flow = analysis.cylinder(movie, RING_RADIUS_UAS), analysis.mean_flow(movie)
        analysis.plot_cylinder(unrolled, above, keplerian=analysis.keplerian_speed(RING_RADIUS_UAS))
        above.set_title(name, fontsize="small")
        above.set_ylabel("position angle (°)" if name == "truth" else "")
        show(below, flow.brightness)
        arrows = flow.isel(x=slice(None, None, stride), y=slice(None, None, stride))
        scale = fastest / (0.09 * problem.fov_uas)
        below.quiver(arrows.x, arrows.y, arrows.vx, arrows.vy, color="cyan", angles="xy", scale_units="xy", scale=scale)
        below.set_xlabel(f"Q = {analysis.flow_similarity(flow, true_flow):.2f}")
    return figure


def modes(outcome: Outcome, title: str, harmonics_of: float | None = None) -> Figure:
    """The spectrum, the static mode, and the real parts of the five strongest dynamic modes."""
    figure = Figure((10, 4.4), layout="constrained")
    figure.suptitle(title, fontsize="medium", parse_math=False)
    grid = figure.add_gridspec(2, 6)
    for columns, name, label in ((slice(3), "amplitude", "amplitude (Jy/pixel)"), (slice(3, 6), "alpha", "α (1/h)")):
        ax = figure.add_subplot(grid[0, columns], xlabel="ω (rad/h)", ylabel=label)
        ax.plot(outcome["omega"], outcome[name], "o")
        if harmonics_of:
            for omega in np.arange(1, outcome["omega"].max(initial=0) / harmonics_of + 0.5) * harmonics_of:
                ax.axvline(omega, color="0.8", zorder=0)
    static = figure.add_subplot(grid[1, 0], xticks=[], yticks=[], xlabel="static")
    static.imshow(outcome["modes"][0].real, cmap="afmhot")
    for column, index in enumerate(np.argsort(-outcome["amplitude"])[:5], start=1):
        ax = figure.add_subplot(grid[1, column], xticks=[], yticks=[], xlabel=f"ω = {outcome['omega'][index]:.2f}")
        image = outcome["modes"][index + 1].real
        ax.imshow(image, cmap="RdBu_r", vmin=-abs(image).max(), vmax=abs(image).max())
    return figure


def against(ax: Axes, table: pd.DataFrame, x: str, y: str, scales: Sequence[str] = ("log", "log")) -> None:
    """One line for each method of a table."""
    if y in table:
        for name, rows in table.dropna(subset=[x, y]).groupby("method", sort=False):
            ax.plot(rows[x], rows[y], "o-", label=name)
        ax.legend(fontsize="x-small")
    ax.set(xlabel=x.replace("_", " "), ylabel=y.replace("_", " "), xscale=scales[0], yscale=scales[1])
    ticks = table[x].dropna().unique()
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.set_xticks([], minor=True)
