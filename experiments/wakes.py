"""Cylinder wakes: where does a linear forecast of a nonlinear flow fall to persistence?

Re = 200 and 5,200 are simulated with XLB. The Re = 100 wake is public data, by ppMinions (DMD-for-2D-flow).
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from harness import figures, methods
from harness.cylinder_flow import simulate_wake
from harness.problem import Outcome, Problem, sample_pixels
from harness.run import Run, command_line
from harness.scoring import compare

from ndmd_fast import analysis


def main(argv: list[str] | None = None) -> None:
    parser = command_line(__doc__)
    parser.add_argument("--re100", type=Path, help="NumPy archive of vorticity (t, y, x) with its axes t, y and x")
    parser.add_argument("--reynolds", type=float, nargs="*", default=[200, 5200], help="the flows to simulate")
    arguments = parser.parse_args(argv)
    with Run(arguments) as run:
        public = run.public_data("--re100", arguments.re100, "cylinder/cylinder_re100_grid.npz")
        if wakes := dict(_wakes(run, public, arguments.reynolds)):
            forecast(run, wakes)


def forecast(run: Run, wakes: dict[float, xr.DataArray]) -> None:
    figure, axes = figures.panels(1, len(wakes), 4.2, 3.4)
    rows, curves, networks = [], [], []
    for ax, (reynolds, truth) in zip(axes[0], wakes.items(), strict=True):
        problem = sample_pixels(f"wake at Re = {reynolds:g}", truth, len(truth) // 2 + 1, fraction=1.0)
        networks = networks or [
            run.tune(method, problem)
            for method in (
                methods.paper_recipe(run, sky=False).using(bandwidth=5),
                methods.network(run, "MLP", sky=False, bandwidth=5),
            )
        ]
        dmds = [run.tune(method, problem) for method in (methods.DMD, methods.OPTIMISED_DMD)]
        entrants = [methods.FAST, methods.neural_recipe(run), *networks, *dmds, methods.PERSISTENCE]
        if run.size == "paper":
            entrants[2] = entrants[2].using(modes=150 if reynolds > 1000 else 120)
        scores, movies = compare(run, entrants, problem)
        peak = float(np.ptp(truth[: problem.observed].values))
        psnr = {name: analysis.psnr(movie, truth, peak=peak) for name, movie in movies.items()}
        rows += [row | {"falls_to_persistence_at": _failure(problem, psnr, row["method"])} for row in scores]
        curves += [
            {"problem": problem.name, "time": time} | {name: values[frame] for name, values in psnr.items()}
            for frame, time in enumerate(problem.clock)
        ]
        figures.over_time(ax, problem, psnr, "PSNR (dB)", "linear")
        ax.set_title(problem.name, fontsize="medium")
        ax.legend().remove()
        run.figure(f"wakes_{reynolds:g}_frames", figures.frames(problem, movies))
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=7, fontsize="small")
    run.table("wakes", rows)
    run.table("wakes_over_time", curves)
    run.figure("wakes", figure)


def _wakes(run: Run, public: Path | None, simulated: list[float]) -> Iterator[tuple[float, xr.DataArray]]:
    if public:
        with np.load(public) as archive:
            coarsening = run.pick(7, 3, 1)
            movie = _vorticity(dict(archive))[:: run.pick(6, 2, 1)]
        yield 100, movie.coarsen(x=coarsening, y=coarsening, boundary="trim").mean()
    for reynolds in simulated:
        size = run.pick(
            {"cells": 6, "pixels": 3, "settle": 5, "frames": 21, "step": 0.5},
            {"cells": 28 if reynolds > 1000 else 14, "pixels": 7, "settle": 20, "frames": 101, "step": 0.25},
            {"cells": 96, "pixels": 24, "settle": 60, "frames": 401, "step": 0.125},
        )
        solver = partial(simulate_wake, reynolds=reynolds, **size)
        label = f"flow at Re {reynolds:g}"
        if flow := run.if_installed(label, partial(run.remember, label, size, solver)):
            yield reynolds, _vorticity(flow)


def _vorticity(arrays: Outcome) -> xr.DataArray:
    axes = {"time": arrays["t"], "y": arrays["y"], "x": arrays["x"]}
    return xr.DataArray(arrays["vorticity"].astype(float), axes, tuple(axes))


def _failure(problem: Problem, psnr: dict[str, np.ndarray], method: str) -> float | str:
    """The first forecast time, in observed windows, at which a method is no better than persistence."""
    if method not in psnr or method == methods.PERSISTENCE.name or methods.PERSISTENCE.name not in psnr:
        return ""
    beaten = (problem.clock > 1) & ~(psnr[method] > psnr[methods.PERSISTENCE.name])
    return round(float(problem.clock[beaten.argmax()]), 2) if beaten.any() else "never"


if __name__ == "__main__":
    main()
