"""Random skies, observed with the flaws of real files, and how well a default fit recovers them.

python benchmarks/sky_suite.py 0:20          # fit seeds 0 to 19
python benchmarks/sky_suite.py 0:20 --list   # only say what they are
"""

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import ndimage
from sky_sources import REACH, draw_source, log_uniform

import ndmd_fast as nd
from ndmd_fast import analysis, simulate
from ndmd_fast.analysis.images import _best_shift
from ndmd_fast.data.units import RADIANS_PER_UAS
from ndmd_fast.simulate.flaws import without_missing
from ndmd_fast.simulate.gains import remember
from ndmd_fast.simulate.pixels import PixelScene, interpolate_in_time
from ndmd_fast.simulate.scene import sky_axis

Z_90 = 1.645
BAD_ERROR, GOOD_ERROR = 0.2, 0.05  # a fit above the first should warn, and one below the second should not
_TRUE_NPIX, _TRUE_FRAMES, _SCORED_FRAMES = 128, 97, 24


@dataclass(frozen=True)
class Problem:
    data: nd.Visibilities
    scene: simulate.Scene  # the compact source, without the resolved-out flux
    fov_uas: float  # holds the source; for scoring, not for the fit
    fringe_uas: float
    moves: bool
    gains: bool  # whether they are unknown: `fit(data, gains=problem.gains)`
    gain_errors: simulate.GainErrors | None
    flaws: simulate.Flaws
    kind: str  # "night", "eht2017" or "ngeht"
    description: str
    omega: float  # the source's pace in rad/h
    observe: Callable[..., nd.Visibilities]  # another scene, in the same way


def problem(seed: int) -> Problem:
    rng = np.random.default_rng([seed, 2017])
    kind = str(rng.choice(["night", "eht2017", "ngeht"], p=[0.4, 0.4, 0.2]))
    night = kind == "night"
    moves, gains = bool(rng.random() < (0.15 if night else 0.85)), bool(night or rng.random() < 0.65)
    rows = coverage(rng, kind)
    fringe_uas = 1 / np.hypot(rows.u, rows.v).max() / RADIANS_PER_UAS
    # Most sources that such arrays are pointed at span about two fringes.
    fringes = rng.uniform(1.6, 2.6) if rng.random() < 0.5 else log_uniform(rng, 1.2, 6)
    if night and not moves and seed % 3 == 0:  # a whole night can image a larger one
        fringes = log_uniform(np.random.default_rng(seed), 4, 11)
    flux_jy = log_uniform(rng, 0.2, 8)
    omega = moves * rng.choice([-1, 1]) * log_uniform(rng, 5, 20) / np.ptp(rows.time)
    if night and not moves and seed % 4 == 1:  # three nights, over which the source turns by about a radian
        rows, moves, omega = nd.load([replace(rows, mjd=rows.mjd + days) for days in (0, 1, 5)]), True, 0.008
    scene = _scene(rng, rows.time, fringes * fringe_uas, flux_jy, omega)

    # The array's own sensitivity is that for a source of `like_jy`.
    like_jy = log_uniform(rng, 0.25, 3) if night else log_uniform(rng, 0.7, 8)
    flaws = _flaws(rng, night, flux_jy)
    rows = replace(rows, sigma=rows.sigma * flux_jy / like_jy)
    errors = _gain_errors(rng, without_missing(rows, flaws, seed), night) if gains else None
    fraction = 0.0 if night else float(rng.choice([0, 0.01, 0.02]))
    observe = partial(simulate.observe, array=rows, fractional_noise=fraction, gains=errors or False, seed=seed)
    data = observe(scene, flaws=flaws)

    bad = "".join(f", {name} ×{factor:.1f}" for name, factor in errors.worse.items()) if errors else ""
    description = (
        f"{kind}, {len({*data.station1, *data.station2})} stations: {'moving' if moves else 'still'} {scene.name}, "
        f"{fringes:.1f} fringes, {flux_jy:.2f} + {flaws.resolved_flux_jy:.2f} Jy, "
        f"median S/N {np.median(abs(data.vis) / data.sigma) / flaws.sigma_scale:.1f}, σ ×{flaws.sigma_scale:.2f}, "
        f"{flaws.systematic_fraction:.1%} systematic, {'gains' if gains else 'calibrated'}{bad}"
    )
    fov_uas = max(scene.fov_uas, 6 * fringe_uas)
    return Problem(data, scene, fov_uas, fringe_uas, moves, gains, errors, flaws, kind, description, omega, observe)


def coverage(rng, kind: str) -> nd.Visibilities:
    """Times, baselines and thermal sigmas. Now and then a station is absent throughout."""
    if kind == "night":
        scan_minutes, target = rng.uniform(3, 6), replace(simulate.M87, dec_deg=rng.uniform(0, 25))
        options = {"start_hours": rng.uniform(0.5, 2), "duration_hours": rng.uniform(5, 7), "cadence_seconds": 10}
        options |= {"scan_minutes": scan_minutes, "gap_minutes": rng.uniform(8, 22), "target": target}
    else:
        options = {"start_hours": 12.6 + rng.uniform(-0.4, 0.2), "duration_hours": 1.6, "cadence_seconds": 60}
        if rng.random() < 0.4:
            options |= {"scan_minutes": rng.uniform(7, 12), "gap_minutes": rng.uniform(2, 6)}
    stations = list(simulate.ARRAYS["ngeht" if kind == "ngeht" else "eht2017"])
    if rng.random() < 0.25:
        stations.pop(rng.integers(len(stations)))
    blank = PixelScene("blank", lambda hours: np.zeros((len(hours), 2, 2)), *[sky_axis(2, 1)] * 2, None, None)
    return simulate.observe(blank, array=stations, noise=False, **options)


def _scene(rng, hours, size_uas, flux_jy, omega) -> simulate.Scene:
    axis = sky_axis(_TRUE_NPIX, 2 * REACH)
    frames_at, name = draw_source(rng, axis, omega)
    times = np.linspace(hours[0], hours[-1], _TRUE_FRAMES if omega else 1)
    frames = frames_at(times - hours[0])
    frames = frames * flux_jy / frames.sum((1, 2)).mean()
    if omega and rng.random() < 0.3:  # a light curve that changes by up to 20 % within minutes
        curve = rng.normal(size=len(times))
        remember(curve, times, np.ptp(times) * log_uniform(rng, 0.03, 0.3))
        frames, name = frames * np.exp(rng.uniform(0.05, 0.2) * curve)[:, None, None], f"{name} and a light curve"
    span = (hours[0], hours[-1])
    return PixelScene(name, interpolate_in_time(name, times, frames), axis * size_uas, axis * size_uas, span, None)


def _flaws(rng, night: bool, flux_jy: float) -> simulate.Flaws:
    def sometimes(chance, value, otherwise=0.0):
        return float(value) if rng.random() < chance else otherwise

    return simulate.Flaws(
        sigma_scale=sometimes(0.4, log_uniform(rng, 0.6, 2.5), 1.0),
        systematic_fraction=sometimes(0.9 if night else 0.5, rng.uniform(0.004, 0.03)),
        systematic_hours=float(rng.choice([0, 0, 1, np.inf])),
        resolved_flux_jy=sometimes(0.7 if night else 0.25, flux_jy * log_uniform(rng, 0.1, 1.5)),
        missing_fraction=sometimes(0.6, rng.uniform(0.02, 0.15)),
    )


def _gain_errors(rng, rows, night: bool) -> simulate.GainErrors:
    bad = str(rng.choice(sorted({*rows.station1, *rows.station2})))
    return simulate.GainErrors(
        offset=rng.uniform(0.03, 0.12),
        drift=rng.uniform(0.01, 0.06),
        drift_hours=log_uniform(rng, 0.2, 2),
        scatter=log_uniform(rng, 0.002, 0.02),
        coherent_scans=bool(rng.random() < (0.85 if night else 0.3)),
        worse={bad: rng.uniform(2.5, 5)} if rng.random() < 0.5 else {},
    )


def scored_grid(problem: Problem) -> tuple[np.ndarray, dict]:
    """The times, and the grid as keywords of `movie`, on which a fit is judged."""
    times = np.unique(problem.data.time)
    npix = 2 * int(np.clip(3 * problem.fov_uas / problem.fringe_uas, 24, 48))
    return times[:: len(times) // _SCORED_FRAMES + 1], {"npix": npix, "fov_uas": problem.fov_uas}


def shifts_onto(truth, movie) -> list:
    """For each frame, the shift in pixels that lays it on the truth."""
    return [_best_shift(cross) for cross in np.fft.fft2(truth) * np.fft.fft2(movie).conj()]


def shifted(movie, shifts):
    moved = [ndimage.fourier_shift(each, shift) for each, shift in zip(np.fft.fft2(movie), shifts, strict=True)]
    return movie.copy(data=np.fft.ifft2(moved).real)


def motion_match(movie, truth) -> float:
    """The correlation of the moving parts of two movies, real or complex."""
    ours, true = (np.asarray(each) - np.asarray(each).mean(0) for each in (movie, truth))
    return float(np.vdot(ours, true).real / (np.linalg.norm(ours) * np.linalg.norm(true) + 1e-30))


def score(problem: Problem, result: nd.Result) -> dict[str, float]:
    """Figures at a resolution of half a fringe. With unknown gains, each frame is first shifted onto the truth.

    error: |fit − truth|² / |truth|². motion: the correlation of the moving parts, if the truth moves.
    invented: the moving part's share of the fit, if the truth is still. flux: the fit's over the truth's.
    cover: the share of bright pixels, unblurred, that lie inside the 90 % interval.
    """
    times, grid = scored_grid(problem)
    truth, movie = problem.scene.movie(times, **grid), result.movie(times, **grid).astype(float)
    spread = result.std(times, **grid) if result.posterior is not None else movie * np.nan
    raw = analysis.blur(movie, problem.fringe_uas / 2).values
    if problem.gains:
        shifts = shifts_onto(truth, movie)
        movie, spread = shifted(movie, shifts), shifted(spread, shifts)
    soft, soft_truth = (analysis.blur(each, problem.fringe_uas / 2).values for each in (movie, truth))
    bright = truth.values > 0.1 * truth.values.max((1, 2), keepdims=True)
    inside = abs(movie.values - truth.values) < Z_90 * spread.values
    return {
        "error": float(analysis.normalised_error(soft, soft_truth).mean()),
        "motion": motion_match(soft, soft_truth) if problem.moves else np.nan,
        "invented": np.nan if problem.moves else float(np.linalg.norm(raw - raw.mean(0)) / np.linalg.norm(raw)),
        "flux": float(soft.sum() / soft_truth.sum()),
        "cover": float(inside[bright].mean()) if result.posterior is not None else np.nan,
        "warned": float(bool(result.warnings)),
    }


def summary(table: pd.DataFrame) -> pd.DataFrame:
    """Means by kind; geometric for the error. silent: bad fits with no warning. alarms: good fits with one."""
    warned = table.warned > 0
    table = table.assign(silent=~warned & (table.error > BAD_ERROR), alarms=warned & (table.error < GOOD_ERROR))
    groups = pd.concat([table, table.assign(kind="all")]).groupby("kind")
    means = groups.mean().assign(error=groups.error.agg(lambda errors: np.exp(np.log(errors).mean())))
    return means.assign(silent=groups.silent.sum(), alarms=groups.alarms.sum(), count=groups.size())


def show(seed: int, figures: dict[str, float], case: Problem) -> None:
    shown = (f"{name}={value:.3g}" for name, value in figures.items() if np.isfinite(value))
    print(f"{seed:4}", *shown, "|", case.description, flush=True)


def seeds(text: str) -> range:
    first, _, end = text.partition(":")
    return range(int(first), int(end or int(first) + 1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("seeds", type=seeds, nargs="+", help="such as 7, or 0:20")
    parser.add_argument("--kind", choices=["night", "eht2017", "ngeht"], help="skip the other kinds")
    parser.add_argument("--list", action="store_true", help="describe the problems and fit none")
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore", nd.FitWarning)
    for seed in (seed for span in options.seeds for seed in span):
        case, figures = problem(seed), {}
        if options.kind not in (None, case.kind):
            continue
        if not options.list:
            start = time.process_time()
            result = nd.fit(case.data, gains=case.gains, progress=False)
            seconds = time.process_time() - start
            figures = score(case, result) | {"cpu_seconds": seconds}
            rows.append(figures | {"kind": case.kind})
        show(seed, figures, case)
    if rows:
        print(summary(pd.DataFrame(rows)).round(3).to_string())


if __name__ == "__main__":
    main()
