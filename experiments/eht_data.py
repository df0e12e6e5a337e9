"""Real data of 2017: M87 in both bands, and how far the Sgr A* movie depends on what is assumed.

There is no truth to score against. The data are the Event Horizon Telescope Collaboration's.
"""

import itertools
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from harness import figures, methods
from harness.ours import fit
from harness.problem import Outcome
from harness.run import Run, command_line
from scipy import signal

import ndmd_fast as nd
from ndmd_fast import analysis

M87 = "eht/SR1_M87_2017_101_{}_hops_netcal_StokesI.uvfits"
SGR_A = "eht/ER6_SGRA_2017_097_lo_hops_netcal-LMTcal-besttime_StokesI.uvfits"
FOV_UAS, NPIX = 160.0, 64


def main(argv: list[str] | None = None) -> None:
    parser = command_line(__doc__)
    parser.add_argument("--m87", type=Path, nargs="+", help="UVFITS files of M87, each imaged alone")
    parser.add_argument("--sgra", type=Path, help="UVFITS file of Sgr A*")
    arguments = parser.parse_args(argv)
    with Run(arguments) as run:
        named = [(path, "") for path in arguments.m87 or []] or [(None, M87.format(band)) for band in ("lo", "hi")]
        if m87 := [path for given, default in named if (path := run.public_data("--m87", given, default))]:
            image_m87(run, m87[: run.pick(1, None, None)])
        if sgr_a := run.public_data("--sgra", arguments.sgra, SGR_A):
            vary_sgr_a(run, sgr_a)


def image_m87(run: Run, paths: list[Path]) -> None:
    """The raw files, with no options."""
    recipes = run.pick(["fast"], ["fast", "neural"], ["fast", "neural"])
    figure, axes = figures.panels(len(recipes), len(paths), 3.2, 3.2, "M87 (data: EHT Collaboration)")
    rows = []
    for ax, (recipe, path) in zip(axes.flat, itertools.product(recipes, paths), strict=True):
        data = nd.load(path)
        data = data.select(time_min=3.5, time_max=5) if run.size == "quick" else data
        outcome = _fitted(run, f"{path.name} {recipe}", data, fov_uas=None, recipe=recipe)
        movie = _movie(outcome)
        rows.append({"file": path.name, "recipe": recipe} | _quality(outcome) | _ring(movie))
        figures.show(ax, movie.mean("time"), vmin=0)
        ax.set_xlabel(f"{recipe} recipe, {data.frequency_hz / 1e9:.0f} GHz, {FOV_UAS:.0f} µas across")
    run.table("m87", rows)
    run.figure("m87", figure)


def vary_sgr_a(run: Run, path: Path) -> None:
    """The same data under assumptions that a careful user might make, each compared with the first."""
    averaged = nd.load(path).average(seconds=60)
    averaged = averaged.select(time_max=averaged.time[0] + 0.3) if run.size == "quick" else averaged
    usual = averaged.inflate_sigma(fraction=0.02, jy=0.01).deblur()
    paper = methods.paper_recipe(run, sky=True).settings | {"anneal": 0.5}
    paper = replace(nd.Recipe.named(paper.pop("recipe")), **paper)
    variants: dict[str, tuple[nd.Visibilities, dict[str, Any]]] = {
        "default": (usual, {}),
        "paper recipe, disk of 80 µas": (usual, {"recipe": paper}),
        "paper recipe, disk of 56 µas": (usual, {"recipe": replace(paper, disk_radius=0.35)}),
        "neural recipe": (usual, {"recipe": "neural"}),
        "field of 120 µas": (usual, {"fov_uas": 120.0}),
        "5 % systematic error": (averaged.inflate_sigma(fraction=0.05, jy=0.02).deblur(), {}),
        "3 modes": (usual, {"modes": 3}),
    }
    variants = dict(list(variants.items())[: run.pick(2, None, None)])
    figure, axes = figures.panels(
        2, len(variants), 2.3, 2.3, "Sgr A* under different assumptions (data: EHT Collaboration)"
    )
    rows, reference = [], None
    for (above, below), (name, (data, options)) in zip(axes.T, variants.items(), strict=True):
        outcome = _fitted(run, f"Sgr A* {name}", data, **options)
        movie = _movie(outcome)
        reference = movie if reference is None else reference
        movie = analysis.align(movie, reference)
        unrolled = analysis.cylinder(movie, 25.0, centre_uas=_centre(movie))
        row = {"assumption": name, "modes": len(outcome["omega"])} | _quality(outcome)
        row |= {"strongest_omega": [*outcome["omega"], np.nan][0], "pattern_speed": analysis.pattern_speed(unrolled)}
        rows.append(row | _agreement(movie, reference))
        figures.show(above, movie.mean("time"), vmin=0)
        above.set_title(name, fontsize="small")
        analysis.plot_cylinder(unrolled, below).set_ylabel("position angle (°)" if name == "default" else "")
    run.table("sgra", rows)
    run.figure("sgra", figure)


def _fitted(run: Run, label: str, data: nd.Visibilities, **options: Any) -> Outcome:
    key = (data.vis.tobytes(), data.sigma.tobytes(), options)
    return run.remember(label, key, partial(_fit, data, {"fov_uas": FOV_UAS} | options))


def _fit(data: nd.Visibilities, options: dict[str, Any]) -> Outcome:
    result = fit(data, **options)
    movie = result.movie(npix=NPIX, fov_uas=FOV_UAS)
    scores = {"chi2": result.chi2, "warnings": len(result.warnings)} | result.chi2_terms
    arrays = {"movie": movie, "time": movie.time, "axis": movie.x, "omega": result.spectrum["omega"]}
    return {name: np.asarray(values) for name, values in (arrays | scores).items()}


def _movie(outcome: Outcome) -> xr.DataArray:
    axes = {"time": outcome["time"], "y": outcome["axis"], "x": outcome["axis"]}
    return xr.DataArray(outcome["movie"].astype(float), axes, tuple(axes))


def _quality(outcome: Outcome) -> dict[str, float]:
    return {name: float(outcome[name]) for name in ("chi2", "closure_phase", "log_closure_amplitude", "warnings")}


def _centre(movie: xr.DataArray) -> tuple[float, float]:
    """The middle (east, north) of the part of the mean image that is over a fifth of its peak."""
    image = movie.mean("time")
    rows, columns = np.nonzero(image.values > 0.2 * image.values.max())
    return float(image.x[columns].mean()), float(image.y[rows].mean())


def _ring(movie: xr.DataArray) -> dict[str, float]:
    """The circle along which the mean image, at 8 µas resolution, is most evenly bright."""
    image = analysis.blur(movie.mean("time"), 8.0)
    pixel, rows, columns = FOV_UAS / NPIX, *np.indices((NPIX + 1, NPIX + 1)) - NPIX // 2
    radii = np.arange(12, 40, 0.5)
    rims = [np.exp(-((np.hypot(rows, columns) - radius / pixel) ** 2)) for radius in radii]
    # The geometric mean round the circle, unlike the plain one, is not won by a single bright knot.
    logarithm = np.log(image.values.clip(0.02 * float(image.max())))
    evenness = np.array([signal.fftconvolve(logarithm - logarithm.min(), rim / rim.sum(), "same") for rim in rims])
    index, row, column = np.unravel_index(evenness.argmax(), evenness.shape)
    east, north = float(image.x[column]), float(image.y[row])
    rim = analysis.cylinder(image.expand_dims(time=[0.0]), radii[index], centre_uas=(east, north))[0]
    return {
        "diameter_uas": 2 * radii[index],
        "bright_side_deg": np.angle(complex((rim * np.exp(1j * np.radians(rim.angle))).sum()), deg=True) % 360,
        "centre_over_rim": float(image[row, column] / rim.mean()),
    }


def _agreement(movie: xr.DataArray, reference: xr.DataArray) -> dict[str, float]:
    """Correlations with the reference: of the mean images, and of the moving parts at 15 µas resolution."""
    ours, theirs = (analysis.blur(each - each.mean("time"), 15.0).values.reshape(1, -1) for each in (movie, reference))
    return {
        "mean_image_correlation": analysis.cross_correlation(movie.mean("time"), reference.mean("time"))[0],
        "motion_correlation": analysis.cross_correlation(ours, theirs)[0],
    }


if __name__ == "__main__":
    main()
