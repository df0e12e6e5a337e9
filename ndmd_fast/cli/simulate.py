"""`ndmd simulate`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from ndmd_fast import simulate
from ndmd_fast.cli import flags
from ndmd_fast.cli.console import protect_inputs, refuse_existing
from ndmd_fast.cli.parser import SCENES
from ndmd_fast.errors import InputError
from ndmd_fast.simulate.movie_files import files_of

_SCHEDULE = ("target", "cadence_seconds", "scan_minutes", "gap_minutes", "bandwidth_hz")


def run(args: Namespace) -> int:
    protect_inputs([flags.path(args.array), *_movie_files(args.movie)], [args.output])
    refuse_existing(args.output, overwrite=args.overwrite)
    if args.array.lower() not in simulate.ARRAYS and Path(args.array).exists():
        _refuse(_given(args, *_SCHEDULE), "coverage that is copied from a file")
    scene = _scene(args)
    if args.scatter:
        scene = simulate.scatter(scene, seed=args.seed)
    options = _given(args, *_SCHEDULE, "array", "start_hours", "duration_hours", "fractional_noise")
    if args.target:
        options["target"] = {"sgra": simulate.SGR_A, "m87": simulate.M87}[args.target]
    data = simulate.observe(scene, noise=args.noise, gains=args.gains, seed=args.seed, **options)
    simulate.write_uvfits(data, args.output, overwrite=args.overwrite)
    print(f"Wrote {args.output}: {repr(data).strip('<>')}")
    return 0


def _movie_files(names: list[str]) -> list[Path]:
    """Folders and patterns stand for the frames in them."""
    try:
        return [path for name in names for path in files_of(name)]
    except InputError:  # a built-in scene, or an error that the reader will raise
        return []


def _scene(args: Namespace) -> simulate.Scene:
    name = args.movie[0]
    layout = _given(args, "fov_uas", "frame_seconds", "variable", "movie_start_hours")
    if len(args.movie) == 1 and name in SCENES and not Path(name).is_file():
        _refuse(layout, f"the built-in scene {name}")
        scene = getattr(simulate, name)(**_given(args, "flux_jy"))
        return simulate.polarise(scene) if args.stokes == "IQU" else scene
    layout |= {"start_hours": layout.pop("movie_start_hours", None), "stokes": args.stokes or "I"}
    return simulate.load_movie(args.movie if len(args.movie) > 1 else name, flux_jy=args.flux_jy, **layout)


def _given(args: Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(args, name)) is not None}


def _refuse(options: dict[str, Any], what: str) -> None:
    for name in options:
        raise InputError(f"--{name.replace('_', '-')} does not apply to {what}; leave it out")
