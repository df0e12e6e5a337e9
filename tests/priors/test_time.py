"""The clock, the basis in time and the autoregression, against dense algebra."""

import numpy as np
import pytest
from scipy import linalg, signal

from ndmd_fast.priors.clock import Clock
from ndmd_fast.priors.continuum import Autoregression, foreseen_innovations
from ndmd_fast.priors.time_basis import TimeBasis, oscillations

LINES = np.array([11j, -0.5 + 23j, 2.0, 8 + 40j])
RANDOM = np.random.default_rng(0).random(200)
CLOCKS = {
    "even": Clock.of(np.linspace(0, 1, 20)),
    "long": Clock.of(np.linspace(0, 1, 301)),
    "uneven": Clock.of(np.sort(RANDOM[:30])),
    "weighted and coarse": Clock.of(np.sort(RANDOM), 0.5 + RANDOM, size=24),
}


@pytest.mark.parametrize("clock", CLOCKS.values(), ids=CLOCKS)
def test_the_basis_is_orthonormal_and_begins_with_the_lines(clock):
    basis = TimeBasis(clock, LINES)
    functions = basis.synthesise(np.eye(basis.size))
    np.testing.assert_allclose(basis.analyse(functions), np.eye(basis.size), atol=1e-10)
    np.testing.assert_allclose(functions.T @ functions, np.eye(basis.size), atol=1e-10)
    dynamics = oscillations(clock.times, LINES) * np.r_[1, np.tile([2, -2], len(LINES))]
    np.testing.assert_allclose(np.sqrt(clock.weights)[:, None] * dynamics @ basis.mixing, functions[:, :8], atol=1e-8)


def test_only_gaps_that_dwarf_the_readings_part_a_record():
    assert len(Clock.of(np.r_[:100, 200:300] / 299).stretches) == 1
    parted = Clock.of(np.r_[0, 10**9 : 10**9 + 100] / (10**9 + 99))
    assert parted.even and len(parted.stretches) == 2 and parted.ages.max() == 99


def test_whitening_is_the_inverse_cholesky_factor_in_each_stretch():
    process = Autoregression(np.array([0.9, -0.6, 0.3]))
    covariance = linalg.toeplitz(np.fft.irfft(process.spectrum(4096))[:12])
    ages, factor = np.r_[:12, :2], linalg.block_diag(*map(np.linalg.cholesky, (covariance, covariance[:2, :2])))
    np.testing.assert_allclose(process.whiten(factor, ages), np.eye(14), atol=1e-9)
    assert process.log_volume(ages) == pytest.approx(np.log(factor.diagonal()).sum())


def test_the_order_follows_the_data():
    shocks, ages = np.random.default_rng(0).normal(size=(2000, 1)), np.arange(2000)
    assert np.abs(Autoregression.fit(shocks, [slice(0, 1)], ages, 0)[0].reflections).sum() < 0.1
    found = Autoregression.fit(signal.lfilter([1], [1, -1.6, 0.9], shocks, axis=0), [slice(0, 1)], ages, 0)[
        0
    ].reflections
    assert found[:2] == pytest.approx([1.6 / 1.9, -0.9], abs=0.03) and np.abs(found[2:]).max(initial=0) < 0.06


def test_a_pattern_that_follows_another_is_foreseen():
    leader, other = np.random.default_rng(0).normal(size=(2, 603))
    foreseen = foreseen_innovations(np.c_[leader[3:], leader[:-3] + 0.1 * other[3:]])
    assert foreseen[:3, 1] == pytest.approx(leader[-3:], abs=0.1)
    assert np.abs(foreseen[:, 0]).max() < 0.2
