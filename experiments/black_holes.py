"""Black-hole movies on three arrays: 1.6 h fitted and 1.4 h forecast, scattered, with and without gains.

Without --movie the truth is a turbulent stand-in, a sheared random field. It is not a GRMHD simulation.
"""

import argparse
import itertools

import xarray as xr
from harness import figures, methods, sky
from harness.problem import Problem
from harness.run import Run, command_line
from harness.scoring import Row, compare

from ndmd_fast import analysis

ARRAYS = ("eht2017", "ngeht", "ngeht+")


def main(argv: list[str] | None = None) -> None:
    parser = command_line(__doc__)
    sky.add_movie_options(parser)
    arguments = parser.parse_args(argv)
    with Run(arguments) as run:
        image(run, arguments)


def image(run: Run, arguments: argparse.Namespace) -> None:
    views = ["face-on"] if arguments.movie or run.size == "quick" else list(sky.INCLINATION_DEG)
    scenes = {view: sky.scattered_scene(run, arguments, view) for view in views}

    first = sky.observe(run, scenes["face-on"], "eht2017", arguments.fov)
    first_with_gains = sky.observe(run, scenes["face-on"], "eht2017", arguments.fov, gains=True)
    any_data = [
        methods.paper_recipe(run, sky=True),
        methods.network(run, "MLP", sky=True),
        methods.optimised_dmd_tv(run),
    ]
    rivals = {False: [run.tune(each, first) for each in (*any_data, methods.star_warps(run), methods.resolve(run))]}
    rivals[True] = [run.tune(each, first_with_gains) for each in rivals[False][: len(any_data)]]

    scores, curves, blurred = [], [], []
    for view, array, gains in itertools.product(views, run.pick(ARRAYS[:1], ARRAYS, ARRAYS), (False, True)):
        problem = sky.observe(run, scenes[view], array, arguments.fov, gains=gains)
        rows, movies = compare(
            run, [methods.FAST, methods.neural_recipe(run), *rivals[gains], methods.TRUE_MEAN], problem
        )
        movies.pop(methods.TRUE_MEAN.name, None)
        scores += rows
        for name, movie in movies.items():
            curves += _error_over_time(problem, name, movie)
            blurred += _error_against_blur(problem, name, movie)
        stem = f"black_holes_{view}_{array}{'_gains' if gains else ''}"
        if not (gains and run.size == "quick"):
            for draw in (figures.frames, figures.errors, figures.motion):
                run.figure(f"{stem}_{draw.__name__}", draw(problem, movies))
            if ours := run.solve(methods.FAST, problem):
                run.figure(f"{stem}_modes", figures.modes(ours, problem.name))

    run.table("black_holes", scores)
    run.table("black_holes_over_time", curves)
    table = run.table("black_holes_blur", blurred)
    figure, axes = figures.panels(1, 1, 5, 3.4, first.name)
    figures.against(axes[0, 0], table[table.problem == first.name], "blur_uas", "error", ("linear", "log"))
    run.figure("black_holes_blur", figure)


def _error_over_time(problem: Problem, method: str, movie: xr.DataArray) -> list[Row]:
    total = analysis.normalised_error(movie, problem.truth)
    dynamic = analysis.dynamic_error(movie, problem.truth, observed=problem.clock <= 1)
    return [
        {"problem": problem.name, "method": method, "hours": hours, "error": error, "dynamic_error": moving}
        for hours, error, moving in zip(problem.truth.time.values, total, dynamic, strict=True)
    ]


def _error_against_blur(problem: Problem, method: str, movie: xr.DataArray) -> list[Row]:
    rows = []
    for fwhm_uas in range(0, 30, 5):
        ours, true = (analysis.blur(each[: problem.observed], fwhm_uas) for each in (movie, problem.truth))
        error = analysis.normalised_error(ours, true).mean()
        rows.append({"problem": problem.name, "method": method, "blur_uas": fwhm_uas, "error": error})
    return rows


if __name__ == "__main__":
    main()
