"""Black-hole problems: 1.6 h observed and 1.4 h to forecast."""

import argparse
import hashlib
from dataclasses import replace

import numpy as np

from harness.problem import Problem
from harness.run import Run
from ndmd_fast import simulate

START_HOURS, OBSERVED_MINUTES, FORECAST_MINUTES = 12.6, 96, 84
INCLINATION_DEG = {"face-on": 0.0, "edge-on": 80.0}


def add_movie_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("a GRMHD movie of 3 h or more, in place of the turbulent stand-in")
    group.add_argument("--movie", help="eht-imaging HDF5, FITS frames or NetCDF")
    group.add_argument("--movie-fov", type=float, metavar="UAS", help="its width, if it does not say")
    group.add_argument("--frame-seconds", type=float, help="the time between its frames, if it does not say")
    group.add_argument("--flux", type=float, metavar="JY", help="rescale it to this mean flux")
    parser.add_argument("--fov", type=float, default=120.0, metavar="UAS", help="field of view to fit and score")


def scattered_scene(run: Run, arguments: argparse.Namespace, view: str = "face-on") -> simulate.Scene:
    """The user's movie, or else the stand-in, behind the scattering screen."""
    scene = simulate.turbulent_disk(inclination_deg=INCLINATION_DEG[view], seed=101)
    if arguments.movie:
        scene = simulate.load_movie(
            arguments.movie,
            fov_uas=arguments.movie_fov,
            frame_seconds=arguments.frame_seconds,
            start_hours=START_HOURS,
            flux_jy=arguments.flux,
        )
    # A third more sky than is scored, on the same pixels, keeps the scattered halo in the data.
    npix = _scored_npix(run) + 2 * (_scored_npix(run) // 6)
    fov_uas, hours = arguments.fov * npix / _scored_npix(run), _hours(run)
    key = hashlib.sha256(scene.movie(hours[[0, -1]], npix, fov_uas).values.tobytes()).hexdigest()
    stored = run.remember(
        f"scattering {view}",
        key,
        lambda: {"frames": simulate.scatter(scene, npix=2 * npix).movie(hours, npix, fov_uas).values},
    )
    frame_seconds = (hours[1] - hours[0]) * 3600
    frozen = simulate.load_movie(stored["frames"], fov_uas=fov_uas, frame_seconds=frame_seconds)
    return replace(frozen, name=scene.name if arguments.movie else f"{view} stand-in")


def observe(
    run: Run,
    scene: simulate.Scene,
    array: str,
    fov_uas: float,
    *,
    gains: bool = False,
    noise: float = 0.02,
    npix: int | None = None,
) -> Problem:
    hours = _hours(run)
    data = simulate.observe(
        scene,
        array=array,
        start_hours=START_HOURS,
        duration_hours=OBSERVED_MINUTES / 60,
        cadence_seconds=60 * _cadence_minutes(run),
        fractional_noise=noise,
        gains=gains,
        seed=101,
    )
    name = f"{scene.name}, {array}{', gains' if gains else ''}"
    truth = scene.movie(hours, npix or _scored_npix(run), fov_uas)
    return Problem(name, data, truth, OBSERVED_MINUTES // _cadence_minutes(run) + 1, gains)


def _cadence_minutes(run: Run) -> int:
    return run.pick(6, 1, 1)


def _scored_npix(run: Run) -> int:
    return run.pick(24, 48, 100)


def _hours(run: Run) -> np.ndarray:
    return START_HOURS + np.arange(0, OBSERVED_MINUTES + FORECAST_MINUTES + 1, _cadence_minutes(run)) / 60
