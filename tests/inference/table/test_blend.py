"""The maps that are blended with the learnt prior's: ordinary kriging, and in results of format 2 a closer one."""

from dataclasses import replace

import numpy as np
import pytest
from sensor_fields import at_stations, quick_fit, turbulence

from ndmd_fast.fields.tabulation import tabulate
from ndmd_fast.inference.kriging.modes import close_covariance
from ndmd_fast.inference.table.completion import Completion
from ndmd_fast.inference.table.search import Solution, search
from ndmd_fast.inference.table.stacking import choose_blend
from ndmd_fast.priors.covariance import COMMON, KERNELS, LOCAL
from ndmd_fast.result.storage import describe_model, rebuild_model

DATA = at_stations(turbulence, count=60, times=np.linspace(0, 1, 48), noise=0.3)


@pytest.fixture(scope="module")
def solution():
    return search(
        tabulate(DATA.x, DATA.y, DATA.time, DATA.value, None, False).table, modes=None, seed=0, report=lambda *_: None
    )


@pytest.fixture(scope="module")
def model():
    return quick_fit(DATA).model


def test_kriging_takes_over_as_the_prior_overrates_the_stations_own_variance(solution):
    step = np.zeros_like(solution.prior.log_amplitudes)
    step[:, LOCAL] = np.log(30)
    prior = solution.prior.moved(np.r_[step.ravel(), np.log(30), np.zeros(5)])
    share = choose_blend(Completion(solution.basis, np.arange(60), 0, 0), prior).kriging_share
    assert solution.blend.kriging_share < 0.5 < share


def test_a_checkpoint_keeps_the_blend(solution):
    blend, table = solution.blend._replace(kriging_share=0.4), solution.basis.table
    arrays = replace(solution, blend=blend).to_arrays()
    assert Solution.from_arrays(arrays, table).blend == blend


def test_the_close_map_is_blended_in_between_the_stations_and_not_at_them(model):
    config, weights = describe_model(model)
    config["modes"].pop("close_share")  # as in results that were saved without one
    learnt = rebuild_model(config, weights).modes
    config["modes"]["close_share"] = 0.4
    blended = rebuild_model(config, weights).modes

    between, covariance = learnt.place(np.random.default_rng(0).uniform(-0.8, 0.8, (20, 2))), learnt.covariance
    band, values = learnt.array("bands")[-1], learnt.array("values")[0, -1]
    mix = covariance.amplitudes[band]
    cross = np.tensordot(mix[KERNELS], covariance.kernels(between.positions), 1) + mix[COMMON]
    far, close = (
        cross @ np.linalg.solve(c.matrices()[band], values) for c in (covariance, close_covariance(covariance))
    )
    expected = (1 - learnt.array("plain")[0]) * 0.4 * (close - far)
    found = blended.krige(between)[-1] - learnt.krige(between)[-1]
    assert np.linalg.norm(found - expected) < 1e-3 * np.linalg.norm(expected)

    stations = replace(between, positions=covariance.positions, station=np.arange(60))
    np.testing.assert_allclose(blended.krige(stations), learnt.krige(stations), atol=1e-5)
