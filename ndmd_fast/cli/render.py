"""`ndmd render`."""

from argparse import Namespace
from typing import Any

import numpy as np

from ndmd_fast.cli.console import protect_inputs, refuse_existing
from ndmd_fast.cli.times import requested_times
from ndmd_fast.data.epochs import dates_of
from ndmd_fast.errors import InputError
from ndmd_fast.report.display import time_text, title_of
from ndmd_fast.report.film import Film, Reel
from ndmd_fast.report.folder import RENDERING, result_file
from ndmd_fast.report.screen import Screen
from ndmd_fast.report.view import linear_frames
from ndmd_fast.result import Result, export, open_result
from ndmd_fast.result.grid import Grid
from ndmd_fast.result.jet_traits import is_jet

_SUFFIXES = (*export.NETCDF, *export.HDF5, *export.FITS, *export.DIFMAP, ".gif")
_MOST_AXIS_POINTS = 100_000
_MOST_GIF_FRAMES = 2000


def run(args: Namespace) -> int:
    source = result_file(args.result)
    path = args.output or source.with_name(RENDERING)
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{path}: the name must end in .nc (NetCDF), .fits, .h5 or .hdf5 (eht-imaging), .mod or .gif")
    protect_inputs([source], [path])
    refuse_existing(path, overwrite=args.overwrite)
    if (args.x is None) != (args.y is None) or (args.x and (args.npix or args.fov_uas)):
        raise InputError("give both --x and --y, or else --npix and --fov-uas")
    grid = {"npix": args.npix, "x": _axis("x", args.x), "y": _axis("y", args.y), "fov_uas": args.fov_uas}
    result = open_result(source)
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


def _film(result: Result, times: np.ndarray, grid: dict[str, Any], *, with_std: bool) -> Film:
    if with_std:
        raise InputError("--std needs a NetCDF or FITS file; end the name in .nc or .fits")
    if len(times) > _MOST_GIF_FRAMES:
        raise InputError(
            f"{len(times):,} frames are too many for a GIF; ask for up to {_MOST_GIF_FRAMES:,} with --frames"
        )
    screen = Screen(result, None if all(value is None for value in grid.values()) else Grid(result.domain, **grid))
    frames = screen.movie(times)
    reel = Reel(title_of(result.data), frames, screen.scale_of(frames))
    end = result.domain.scale_time(result.times[-1])
    forecast = result.domain.scale_time(times) > end + 1e-6
    return Film(screen, [reel], times, forecast, linear_frames(result, screen, times))
