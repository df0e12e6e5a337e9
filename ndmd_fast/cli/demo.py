"""`ndmd demo`: the whole product on a scene whose truth is known."""

import math
from argparse import Namespace
from dataclasses import replace

from ndmd_fast import analysis, simulate
from ndmd_fast.cli.console import print_facts
from ndmd_fast.cli.fit import exit_status, fit_into, save_all
from ndmd_fast.cli.flags import path
from ndmd_fast.cli.folder import claim
from ndmd_fast.report.folder import DEMO_ANIMATION, DEMO_FIGURE, DEMO_SOURCE, OBSERVATION, REPORT
from ndmd_fast.report.page import film_of
from ndmd_fast.report.reels import Reel
from ndmd_fast.report.summary import write_comparison

_ORBIT_MINUTES = 70.0
_FOV_UAS = 120.0
_FORECAST_HOURS = 0.8


def run(args: Namespace) -> int:
    folder = args.output
    claim(folder, [path(args.array)], OBSERVATION, DEMO_FIGURE, DEMO_ANIMATION, replacing=args.overwrite)
    scene = simulate.ring_with_spot(omega=2 * math.pi * 60 / _ORBIT_MINUTES)
    data = simulate.observe(scene, array=args.array, gains=args.gains, seed=args.seed)
    simulate.write_uvfits(replace(data, source=DEMO_SOURCE), folder / OBSERVATION, overwrite=True)
    print(f"Simulated a {scene.name}, observed by {args.array}" + " with unknown gains" * args.gains)

    settings = {"fov_uas": _FOV_UAS, "gains": args.gains, "seed": args.seed}
    result = fit_into(folder, [folder / OBSERVATION], settings, resume=False, quiet=args.quiet)
    view = save_all(result, folder, forecast=_FORECAST_HOURS)

    movie = result.movie(view.times)
    truth = scene.movie(view.times, movie.sizes["x"], _FOV_UAS)
    if args.gains:  # unknown phases leave the position on the sky unmeasured
        movie = analysis.align(movie, truth)
    true_frames, frames = view.arrange(truth), view.arrange(movie)
    scale = view.scale_of(true_frames)
    write_comparison(view, true_frames, frames, folder / DEMO_FIGURE)
    reels = Reel("Truth", true_frames, scale, view.value_label), Reel("Reconstruction", frames, scale, view.value_label)
    film_of(view, *reels).write_gif(folder / DEMO_ANIMATION, stride=2)

    errors, omega = analysis.normalised_error(movie, truth), result.spectrum["omega"].values
    found = f"{2 * math.pi * 60 / omega[0]:.1f} min" if len(omega) else "none found"
    print()
    print_facts(
        {
            "strongest period": f"{found}; the spot orbits in {_ORBIT_MINUTES:.1f} min",
            "error against truth": f"{errors[: view.observed].mean():.2g} while observed, "
            f"{errors[view.observed :].mean():.2g} in the {_FORECAST_HOURS} h forecast (relative squared error)",
            "look at": f"{folder / DEMO_FIGURE}, {folder / DEMO_ANIMATION} and {folder / REPORT}",
        }
    )
    return exit_status(result, advice="Run it again with --overwrite.")
