"""`ndmd render`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from ndmd_fast.cli.console import check_output
from ndmd_fast.cli.times import requested_times
from ndmd_fast.data.checks import warn
from ndmd_fast.data.epochs import dates_of
from ndmd_fast.errors import InputError
from ndmd_fast.io.loading import load_map
from ndmd_fast.io.units import converted
from ndmd_fast.report.display import time_text
from ndmd_fast.report.film import Film
from ndmd_fast.report.folder import RENDERING, result_file
from ndmd_fast.report.screen import Screen
from ndmd_fast.result import Result, export, open_result
from ndmd_fast.result.grid import Grid
from ndmd_fast.result.jet_traits import is_jet

_SUFFIXES = (*export.NETCDF, *export.HDF5, *export.FITS, *export.DIFMAP, ".gif")
_MOST_AXIS_POINTS = 100_000
_MOST_GIF_FRAMES = 2000


def run(args: Namespace) -> int:
    source = result_file(args.result)
    path = args.output or source.with_name(RENDERING)
    check_output(path, _SUFFIXES, [source, *(Path(text) for _, text in args.covariates)], overwrite=args.overwrite)
    if (args.x is None) != (args.y is None) or (args.x and (args.npix or args.fov_uas)):
        raise InputError("give both --x and --y, or else --npix and --fov-uas")
    grid: dict[str, Any] = {
        "npix": args.npix,
        "x": _axis("x", args.x),
        "y": _axis("y", args.y),
        "fov_uas": args.fov_uas,
    }
    result = open_result(source)
    grid = _with_covariates(grid, result, dict(args.covariates))
    times = requested_times(result, args, export.default_times(result, path))
    beam = args.beam is not None and (tuple(args.beam) or True)
    if beam and path.suffix.lower() not in export.FITS:
        raise InputError("--beam needs a FITS file; end the name in .fits")
    if path.suffix.lower() == ".gif":
        _film(result, times, grid, with_std=args.std).write_gif(path)
    else:
        result.export_movie(path, times, **grid, std=args.std, overwrite=args.overwrite, beam=beam)
    frames = f"{len(times):,} frame{'s' * (len(times) > 1)}"
    ends = np.array([times.min(), times.max()])
    first, last = map(time_text, dates_of(result.data.mjd, ends).astype("M8[m]") if is_jet(result) else ends)
    print(f"Wrote {path}: {frames} {f'from {first} to' if len(times) > 1 else 'at'} {last}")
    return 0


def _axis(name: str, given: list[float] | None) -> np.ndarray | None:
    if given is None:
        return None
    first, last, count = given
    if not count.is_integer() or not 1 <= count <= _MOST_AXIS_POINTS or (first == last) != (count == 1):
        raise InputError(
            f"--{name} takes the first and last coordinates and then how many, up to {_MOST_AXIS_POINTS:,}, "
            f"as in --{name} -10 10 41"
        )
    return np.linspace(first, last, int(count))


def _with_covariates(grid: dict[str, Any], result: Result, given: dict[str, str]) -> dict[str, Any]:
    """Each is a number, or the file of a map, which then sets the grid."""
    covariates: dict[str, Any] = {}
    for name, text in given.items():
        try:
            covariates[name] = float(text)
        except ValueError:
            x, y, values, units = load_map(Path(text).expanduser(), name, result.domain.x_name, result.domain.y_name)
            if grid["npix"] or not (
                grid["x"] is None or (np.array_equal(grid["x"], x) and np.array_equal(grid["y"], y))
            ):
                raise InputError(
                    f"{text} sets the grid; leave out --npix, --x and --y, and maps on other grids"
                ) from None
            wanted = getattr(result.data, "covariate_units", {}).get(name, "")
            grid, covariates[name] = grid | {"x": x, "y": y}, converted(values, units, wanted, text)
    return grid | {"covariates": covariates}


def _film(result: Result, times: np.ndarray, grid: dict[str, Any], *, with_std: bool) -> Film:
    if with_std:
        raise InputError("--std needs a NetCDF or FITS file; end the name in .nc or .fits")
    if len(times) > _MOST_GIF_FRAMES:
        raise InputError(
            f"{len(times):,} frames are too many for a GIF; ask for up to {_MOST_GIF_FRAMES:,} with --frames"
        )
    covariates = grid.pop("covariates")
    own = None if all(value is None for value in grid.values()) else Grid(result.domain, **grid)
    if (screen := Screen(result, own, covariates)).assumed:
        warn(f"{screen.assumed}; give a number or a map with covariates=")
    linear, scaled = screen.linear_frames(times), result.domain.scale_time
    forecast = scaled(times) > scaled(result.times[-1]) + 1e-6
    return Film(screen, screen.reels_of(screen.movie(times), linear), times, forecast, linear)
