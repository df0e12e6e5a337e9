"""Noise and sparsity sweeps, ablations over five seeds, and the three recipes.

Without --movie the truth is a turbulent stand-in, a sheared random field. It is not a GRMHD simulation.
"""

import argparse
import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
from harness import figures, methods, sky
from harness.ours import neural_dmd
from harness.problem import Problem
from harness.run import Method, Run, command_line
from harness.scoring import compare

from ndmd_fast import Visibilities, simulate

SUMMARISED = ["error", "dynamic_error", "forecast_error", "rmse_over_peak", "psnr", "ssim", "lpips", "chi2"]


def main(argv: list[str] | None = None) -> None:
    parser = command_line(__doc__)
    sky.add_movie_options(parser)
    parser.add_argument("--part", choices=["sweeps", "ablations", "recipes"], help="run only this part")
    arguments = parser.parse_args(argv)
    with Run(arguments) as run:
        vary(run, arguments)


def vary(run: Run, arguments: argparse.Namespace) -> None:
    scene = sky.scattered_scene(run, arguments)
    problem = sky.observe(run, scene, "eht2017", arguments.fov)
    if arguments.part in (None, "sweeps"):
        sweep(run, scene, problem)
    if arguments.part in (None, "ablations"):
        ablate(run, problem)
    if arguments.part in (None, "recipes"):
        compare_recipes(run, problem)


def sweep(run: Run, scene: simulate.Scene, base: Problem) -> None:
    rivals = [methods.paper_recipe(run, sky=True), methods.network(run, "MLP", sky=True), methods.optimised_dmd_tv(run)]
    entrants = [methods.FAST, methods.neural_recipe(run), *(run.tune(method, base) for method in rivals)]
    rows = []
    for noise in run.pick((0.2,), (0.02, 0.1, 0.3), (0.02, 0.05, 0.1, 0.2, 0.3, 0.5)):
        problem = sky.observe(run, scene, "eht2017", base.fov_uas, noise=noise)
        rows += [{"fractional_noise": noise} | row for row in compare(run, entrants, problem)[0]]
    dense = sky.observe(run, scene, "ngeht+", base.fov_uas)
    for count in run.pick((20,), (5, 20, 60), (5, 10, 20, 40, 80, 150)):
        problem = replace(dense, name=f"{dense.name}, {count} a frame", data=_thinned(dense, count))
        rows += [{"visibilities_per_frame": count} | row for row in compare(run, entrants, problem)[0]]
    table = run.table("sweeps", rows)
    figure, axes = figures.panels(1, 2, 4.5, 3.2, scene.name)
    for ax, column in zip(axes[0], ("fractional_noise", "visibilities_per_frame"), strict=True):
        figures.against(ax, table, column, "error")
    run.figure("sweeps", figure)


def ablate(run: Run, problem: Problem) -> None:
    untuned = methods.paper_recipe(run, sky=True)
    paper = run.tune(untuned, problem)
    changes = [{"bandwidth": 10}, {"start": "random"}, {"modes": 2}, {"modes": 5}, {"modes": 20}]
    variants = {methods.FAST.name: methods.FAST, paper.name: paper}
    variants |= {f"{paper.name}, {k}={v}": paper.using(**change) for change in changes for k, v in change.items()}
    # Free Ω and b are a rival, so they are tuned afresh.
    variants[f"{paper.name}, spectrum=direct"] = run.tune(untuned.using(spectrum="direct"), problem)
    for backbone in ("MLP", "SIREN", "MFN", "FFM"):
        tuned = run.tune(methods.network(run, backbone, sky=True), problem)
        variants |= {backbone: tuned, f"{backbone}, bandwidth=10": tuned.using(bandwidth=10)}
    rows = []
    for seed, (name, method) in itertools.product(range(run.pick(1, 5, 5)), variants.items()):
        # Seed 0 is each method's default, and so shares the runs made for tuning.
        (row,), _ = compare(run, [method.using(seed=seed) if seed else method], problem)
        rows.append({"variant": name, "seed": seed} | row)
    scores = run.table("ablations_by_seed", rows).set_index("variant").reindex(columns=SUMMARISED)
    summary = scores.apply(pd.to_numeric, errors="coerce").groupby("variant", sort=False).agg(["mean", "std"])
    summary.columns = [f"{score}_{statistic}" for score, statistic in summary.columns]
    summary.insert(0, "seeds", scores["error"].groupby("variant", sort=False).count())
    summary = run.table("ablations", summary.dropna(axis=1, how="all").reset_index())
    figure, ((ax,),) = figures.panels(1, 1, 7, 4.5, problem.name)
    ax.barh(summary["variant"], summary["error_mean"], xerr=summary.get("error_std"))
    ax.set(xlabel="normalised error, mean and spread over seeds")
    ax.invert_yaxis()
    run.figure("ablations", figure)


def compare_recipes(run: Run, problem: Problem) -> None:
    """The paper's own networks, rate and 12,000 steps. Below the paper's size only the grid is smaller."""
    size = run.pick({"npix": 8, "steps": 5, "zernike_steps": 5}, {"npix": 32}, {"npix": 100})
    full = Method("NeuralDMD, paper recipe in full", neural_dmd, {"recipe": "paper"} | size)
    rows, movies = compare(run, [methods.FAST, methods.neural_recipe(run), full], problem)
    run.table("recipes", rows)
    run.figure("recipes", figures.frames(problem, movies))


def _thinned(problem: Problem, count: int) -> Visibilities:
    """`count` baselines of each frame, drawn at random."""
    data, rng = problem.data, np.random.default_rng(0)
    rows = np.concatenate(
        [rng.permutation(np.flatnonzero(problem.frame == t))[:count] for t in range(problem.observed)]
    )
    columns = ("time", "u", "v", "vis", "sigma", "station1", "station2", "channel_hz")
    return replace(data, **{name: getattr(data, name)[rows] for name in columns})


if __name__ == "__main__":
    main()
