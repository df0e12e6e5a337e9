"""A few problems of each random suite of fields in benchmarks/."""

import numpy as np
import pytest

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_small_networks_are_mapped_better_than_by_kriging_with_intervals_that_hold(suite):
    networks = suite("network_suite")
    scores = [networks.score([networks.trial(networks.simulate(seed))], power=1) for seed in range(0, 32, 4)]
    assert np.median([each["space"] for each in scores]) < 1
    assert 0.85 < np.mean([each["cover"] for each in scores]) < 0.94


def test_spectra_have_few_false_lines_and_forecasts_near_the_best_possible(suite):
    scores = [suite("spectrum_suite").trial(seed)[1] for seed in range(7)]
    assert sum(each["false"] > 0 for each in scores) <= 1  # moving sensors can mislead the search
    assert np.median([each["ahead"] for each in scores]) < 1.2
    assert 0.85 < np.mean([each["cover"] for each in scores]) < 0.96
