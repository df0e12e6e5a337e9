"""How often do the 90 % intervals of a default fit hold the truth?  python benchmarks/calibration.py [--gains]"""

import argparse
import warnings

import numpy as np
import pandas as pd

import ndmd_fast as nd
from ndmd_fast import analysis, simulate

Z_90 = 1.645
FOV_UAS, NPIX = 160.0, 48
KINDS = ("ring with a spot", "ring with a spot", "turbulent disk")


def trial(seed: int, gains: bool) -> dict[str, object]:
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    omega, size_uas = rng.choice([-1, 1]) * rng.uniform(4, 10), rng.uniform(44, 56)
    if kind == "turbulent disk":
        shape = {"contrast": rng.uniform(0.4, 0.7), "width": rng.uniform(0.1, 0.16)}
        scene = simulate.turbulent_disk(omega=0.6 * omega, size_uas=size_uas, seed=seed, **shape)
    else:
        shape = {"spot_fraction": rng.uniform(0.08, 0.25), "asymmetry": rng.uniform(0, 0.6)}
        scene = simulate.ring_with_spot(omega=omega, size_uas=size_uas, **shape)
    data = simulate.observe(scene, cadence_seconds=120, gains=gains, seed=seed)
    result = nd.fit(data, fov_uas=FOV_UAS, gains=gains, seed=seed, progress=False)

    row: dict[str, object] = {"scene": kind}
    for label, hours in (("window", result.times[::8]), ("forecast", result.times[-1] + np.array([0.2, 0.6, 1.2]))):
        truth, movie = scene.movie(hours, npix=NPIX, fov_uas=FOV_UAS), result.movie(hours, npix=NPIX)
        if gains:  # position is not measured, so the truth is moved onto the fit, with one shift for all frames
            truth = analysis.align(truth, movie)
        source = truth.values > 0.1 * truth.values.max((1, 2), keepdims=True)
        row[label] = np.mean((abs(movie.values - truth.values) < Z_90 * result.std(hours, npix=NPIX).values)[source])
    if kind != "turbulent disk":
        nearest = result.spectrum.isel(mode=int(np.abs(result.spectrum.omega.values - abs(omega)).argmin()))
        row["frequency"] = float(abs(nearest.omega - abs(omega)) < Z_90 * nearest.omega_error)
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gains", action="store_true", help="observe and fit with unknown station gains")
    parser.add_argument("--count", type=int, default=30)
    parser.add_argument("--first-seed", type=int, default=1000)
    options = parser.parse_args()
    warnings.simplefilter("ignore", nd.FitWarning)
    rows = []
    for seed in range(options.first_seed, options.first_seed + options.count):
        rows.append(trial(seed, options.gains))
        print(seed, rows[-1], flush=True)
    table = pd.DataFrame(rows)
    print(pd.concat([table, table.assign(scene="all")]).groupby("scene").mean().round(2))


if __name__ == "__main__":
    main()
