"""Simulation-based calibration: the sampler on data from its own prior.  python benchmarks/calibration.py [--gains]

If the sampler is exact, the truth's rank among the draws is uniform, so half of the truths lie in the 50 % intervals.
"""

import argparse
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

from ndmd_fast.sky.compact.hyperpriors import LOG_NORMAL, NORMAL
from ndmd_fast.sky.compact.motion import Continuum
from ndmd_fast.sky.compact.runs import Runner, RunPlan
from ndmd_fast.sky.compact.settings import SETTINGS
from ndmd_fast.training import Progress

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
from small_models import observe_own_prior, small_model


def ranks(seed: int, gains: bool, steps: int) -> dict[str, np.ndarray]:
    """The share of the draws that lie below the truth, for the hyperparameters and the weights of the fields."""
    model = small_model(Continuum(6, 2.0, 5), half=8, cadence_seconds=300, gains=gains, seed=seed)
    truth = observe_own_prior(model, np.random.default_rng(seed))
    runner = Runner(model.imaging, Progress(False, None), lambda draws: None)
    variance = len(model.nights[0].data) / SETTINGS.first_information
    first = RunPlan(
        "anneal",
        SETTINGS.first_surplus * SETTINGS.chains,
        SETTINGS.first_continuum_steps,
        variance,
        SETTINGS.first_share,
        2,
    )
    last = RunPlan("sample", SETTINGS.chains, steps, SETTINGS.last_noise**2, SETTINGS.last_share, 4)
    with mock.patch(
        "ndmd_fast.sky.compact.runs.Model", return_value=model
    ):  # a new one would have the nights' own data
        ended = runner.run(model.layout, model.nights, {}, first).position
        start = {name: each[:: SETTINGS.first_surplus] for name, each in ended.items()}
        draws = runner.run(model.layout, model.nights, start, last).draws
    below = {name: (values < truth[name]).mean(0).ravel() for name, values in draws.values.items()}
    hyperparameters = [below[name] for name in below if name in LOG_NORMAL | NORMAL and below[name].size == 1]
    return {"hyperparameters": np.concatenate(hyperparameters)} | {
        label: below[f"{name} 0"]
        for label, name in (("motion", "moving"), ("light curve", "curve"), ("flux", "log flux"))
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--gains", action="store_true")
    parser.add_argument("--trials", type=int, default=60)
    parser.add_argument("--steps", type=int, default=SETTINGS.moving_steps)
    options = parser.parse_args()
    trials = [ranks(seed, options.gains, options.steps) for seed in range(options.trials)]
    table = {
        name: {
            f"{level:.0%}": np.mean([np.mean(abs(each[name] - 0.5) < level / 2) for each in trials])
            for level in (0.5, 0.9)
        }
        for name in trials[0]
    }
    print(pd.DataFrame(table).round(2).to_string())


if __name__ == "__main__":
    main()
