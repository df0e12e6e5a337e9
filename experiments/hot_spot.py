"""The paper's orbiting hot spot on ngEHT+: are the frequencies the orbit's harmonics, and does the forecast last?"""

import numpy as np
from harness import figures, methods, sky
from harness.run import Run, command_line
from harness.scoring import compare

from ndmd_fast import simulate

OMEGA = 9.8  # rad/h


def main(argv: list[str] | None = None) -> None:
    with Run(command_line(__doc__).parse_args(argv)) as run:
        orbit(run)


def orbit(run: Run) -> None:
    array, npix = run.pick("ngeht", "ngeht+", "ngeht+"), run.pick(24, 100, 100)
    problem = sky.observe(run, simulate.hot_spot(omega=OMEGA), array, 120.0, npix=npix)
    entrants = [methods.FAST, methods.neural_recipe(run), run.tune(methods.paper_recipe(run, sky=True), problem)]
    network = run.tune(methods.network(run, "MLP", sky=True), problem)
    rows, movies = compare(run, [*entrants, network, methods.TRUE_MEAN], problem)
    run.table("hot_spot", rows)
    run.figure("hot_spot_frames", figures.frames(problem, movies))

    harmonics = []
    for method in entrants:
        if not (outcome := run.solve(method, problem)):
            continue
        run.figure(f"hot_spot_modes_{method.name.split()[1]}", figures.modes(outcome, method.name, OMEGA))
        for index in np.argsort(-outcome["amplitude"]):
            mode = {name: outcome[name][index] for name in ("omega", "alpha", "amplitude")}
            nearest = max(1, round(mode["omega"] / OMEGA))
            miss = mode["omega"] / (nearest * OMEGA) - 1
            harmonics.append({"method": method.name, **mode, "harmonic": nearest, "relative_error": miss})
    run.table("hot_spot_harmonics", harmonics)


if __name__ == "__main__":
    main()
