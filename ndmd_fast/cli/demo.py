"""`ndmd demo`: the whole product on a scene whose truth is known."""

import math
from argparse import Namespace
from dataclasses import replace

from ndmd_fast import analysis, simulate
from ndmd_fast.cli.console import print_facts, protect_inputs, refuse_existing
from ndmd_fast.cli.fit import check_folder, exit_status, fit_into, write_files
from ndmd_fast.cli.flags import path
from ndmd_fast.report.film import Reel
from ndmd_fast.report.folder import OUTPUTS, REPORT
from ndmd_fast.report.page import film_of
from ndmd_fast.report.screen import colour_scale
from ndmd_fast.report.summary import write_comparison

OBSERVATION, FIGURE, ANIMATION = "observation.uvfits", "demo.png", "demo.gif"
_ORBIT_MINUTES = 70.0
_FOV_UAS = 120.0
_FORECAST_HOURS = 0.8


def run(args: Namespace) -> int:
    folder = args.output
    check_folder(folder)
    outputs = [folder / name for name in (*OUTPUTS, FIGURE, ANIMATION)]
    protect_inputs([path(args.array)], [folder / OBSERVATION])
    refuse_existing(*outputs, folder / OBSERVATION, overwrite=args.overwrite)
    scene = simulate.ring_with_spot(omega=2 * math.pi * 60 / _ORBIT_MINUTES)
    data = simulate.observe(scene, array=args.array, gains=args.gains, seed=args.seed)
    simulate.write_uvfits(replace(data, source="Simulated ring"), folder / OBSERVATION, overwrite=True)
    print(f"Simulated a {scene.name}, observed by {args.array}" + " with unknown gains" * args.gains)

    settings = {"fov_uas": _FOV_UAS, "gains": args.gains, "seed": args.seed}
    result, save = fit_into(folder, [folder / OBSERVATION], settings, overwrite=True, resume=False, quiet=args.quiet)
    view = write_files(result, folder, save, forecast=_FORECAST_HOURS)

    movie = result.movie(view.times)
    truth = scene.movie(view.times, movie.sizes["x"], _FOV_UAS)
    if args.gains:  # unknown phases leave the position on the sky unmeasured
        movie = analysis.align(movie, truth)
    true_frames, frames = view.arrange(truth), view.arrange(movie)
    scale = colour_scale(true_frames, is_sky=True)
    write_comparison(view, true_frames, frames, folder / FIGURE)
    film = film_of(view, Reel("Truth", true_frames, scale), Reel("Reconstruction", frames, scale))
    film.every(2).write_gif(folder / ANIMATION)

    errors, omega = analysis.normalised_error(movie, truth), result.spectrum["omega"].values
    found = f"{2 * math.pi * 60 / omega[0]:.1f} min" if len(omega) else "none found"
    print()
    print_facts(
        {
            "strongest period": f"{found}; the spot orbits in {_ORBIT_MINUTES:.1f} min",
            "error against truth": f"{errors[: view.observed].mean():.2g} while observed, "
            f"{errors[view.observed :].mean():.2g} in the {_FORECAST_HOURS} h forecast (relative squared error)",
            "look at": f"{folder / FIGURE}, {folder / ANIMATION} and {folder / REPORT}",
        }
    )
    return exit_status(result, advice="Run it again with --overwrite.")
