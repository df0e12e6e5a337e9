"""Ray-traced black holes set in motion, as files of visibilities beside their true movies. There is no forecast.

The public ones are the still models that come with eht-imaging, stirred by random eddies or given an orbiting spot.
They are not GRMHD movies. A folder of your own holds NAME_eht2017.uvfits, NAME_eht2017_gains.uvfits and NAME.truth.npz,
with `movie` (time, Stokes, y, x) in Jy/pixel, north up and east left, its `hours` and its `fov_uas`.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr
from harness import figures, methods
from harness.problem import Problem
from harness.run import Run, command_line
from harness.scoring import as_movie, describe

import ndmd_fast as nd
from ndmd_fast import analysis

BLUR_UAS = 12.0  # half a fringe of the 2017 array
FIELD_UAS = 150.0  # holds 95 % of the flux of the public ones


def main(argv: list[str] | None = None) -> None:
    parser = command_line(__doc__)
    parser.add_argument("--flows", type=Path, help="folder of movies and their observations")
    arguments = parser.parse_args(argv)
    with Run(arguments) as run:
        if folder := run.public_data("--flows", arguments.flows, "../acceptance/flows"):
            names = sorted(path.name.removesuffix("_eht2017.uvfits") for path in folder.glob("*_eht2017.uvfits"))
            if not names:
                parser.error(f"{folder} holds no file named NAME_eht2017.uvfits")
            image(run, folder, names[: run.pick(1, None, None)])


def image(run: Run, folder: Path, names: list[str]) -> None:
    first, rows = read_flow(folder, names[0], False, every=run.pick(8, 1, 1))[0], []
    networks = [methods.paper_recipe(run, sky=True), methods.network(run, "MLP", sky=True)]
    npix = run.pick(12, 20, 100)  # as fine as on the stand-in
    networks = [run.tune(method.using(npix=npix), first) for method in networks]
    rivals = [*networks, run.tune(methods.star_warps(run), first)]
    for gains in run.pick((False,), (False, True), (False, True)):
        entrants = [methods.FAST, methods.neural_recipe(run), *([] if gains else rivals), methods.TRUE_MEAN]
        for name in names:
            problem, known = read_flow(folder, name, gains, every=run.pick(8, 1, 1))
            truth, movies = problem.truth[known], {}
            for method in entrants:
                row, outcome = {"problem": problem.name, "method": method.name}, run.solve(method, problem)
                if outcome is not None:
                    movie = movies[method.name] = as_movie(outcome, problem)[known]
                    soft = [analysis.blur(each, BLUR_UAS) for each in (movie, truth)]
                    row["error"] = analysis.normalised_error(movie, truth).mean()
                    row["blurred_error"] = analysis.normalised_error(*soft).mean()
                rows.append(row | describe(run, method, outcome))
            run.figure(
                f"flows_{name}{'_gains' * gains}",
                figures.frames(replace(problem, truth=truth, observed=len(truth)), movies),
            )
    run.table("flows", rows)


def read_flow(folder: Path, name: str, gains: bool, every: int) -> tuple[Problem, np.ndarray]:
    """The problem, its truth interpolated onto `every` n-th time stamp; and the frames that are not interpolated."""
    data = nd.load(folder / f"{name}_eht2017{'_gains' * gains}.uvfits")
    stamps = np.unique(data.time)[::every]
    columns, kept = ("time", "u", "v", "vis", "sigma", "station1", "station2", "channel_hz"), np.isin(data.time, stamps)
    with np.load(folder / f"{name}.truth.npz") as stored:
        frames, hours, fov_uas = stored["movie"][:, 0].astype(float), stored["hours"], float(stored["fov_uas"])
    axis = (frames.shape[-1] / 2 - 0.5 - np.arange(frames.shape[-1])) * fov_uas / frames.shape[-1]
    truth = xr.DataArray(frames, {"time": hours, "y": axis, "x": axis}, ("time", "y", "x"))
    truth = truth.isel(x=abs(axis) < FIELD_UAS / 2, y=abs(axis) < FIELD_UAS / 2)
    truth = truth.interp(time=stamps.clip(hours[0], hours[-1])).assign_coords(time=stamps)
    data = replace(data, **{column: getattr(data, column)[kept] for column in columns})
    problem = Problem(f"{name}, eht2017{', gains' * gains}", data, truth, len(stamps), gains)
    return problem, abs(stamps[:, None] - hours).min(1) < 1 / 3600


if __name__ == "__main__":
    main()
