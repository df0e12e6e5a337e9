import math

import numpy as np
import pytest

from ndmd_fast import InputError, simulate
from ndmd_fast.simulate.coverage import scan_numbers

SCENE = simulate.hot_spot(omega=0, size_uas=10)
SCANS = {"scan_minutes": 3, "gap_minutes": 3, "fractional_noise": 0}


def observed(noise=False, **flaws):
    return simulate.observe(SCENE, noise=noise, flaws=simulate.Flaws(**flaws) if flaws else None, **SCANS)


def test_scans_end_at_gaps_and_are_never_long():
    assert scan_numbers(np.array([0, 1, 2, 9, 10, 30]) / 60).tolist() == [0, 0, 0, 1, 1, 2]
    assert np.bincount(scan_numbers(np.arange(60) / 60)).tolist() == [15] * 4
    assert scan_numbers(np.array([3.0])).tolist() == [0]


def test_no_flaws_change_nothing():
    plain, same = (simulate.observe(SCENE, gains=True, flaws=flaws, **SCANS) for flaws in (None, simulate.Flaws()))
    np.testing.assert_array_equal(plain.vis, same.vis)


def test_the_noise_is_sigma_scale_times_the_stated_sigma():
    data = observed(noise=True, sigma_scale=2.5)
    assert np.std((data.vis - observed().vis).real / data.sigma) == pytest.approx(2.5, rel=0.08)


@pytest.mark.parametrize(("hours", "values"), [(0, 17), (math.inf, 1)])
def test_a_baseline_keeps_its_error_for_a_scan_or_longer(hours, values):
    data = observed(systematic_fraction=0.03, systematic_hours=hours)
    errors = data.vis / observed().vis - 1
    assert np.std([errors.real, errors.imag]) == pytest.approx(0.03, rel=0.3)
    assert len(np.unique(errors[(data.station1 == "ALMA") & (data.station2 == "LMT")].round(10))) == values


def test_only_baselines_inside_a_site_see_the_halo():
    data = observed(resolved_flux_jy=0.6)
    np.testing.assert_allclose(data.vis - observed().vis, 0.6 * (np.hypot(data.u, data.v) < 1e7), atol=0.01)


def test_stations_miss_whole_scans():
    full, data = observed(), observed(missing_fraction=0.2)
    assert len(data) / len(full) == pytest.approx(0.8**2, abs=0.12)
    times, counts = np.unique(data.time, return_counts=True)
    assert not np.diff(counts)[np.diff(scan_numbers(times)) == 0].any()


def test_gains_with_scatter_coherent_scans_and_a_bad_station():
    hours = (np.arange(20)[:, None] * 600 + np.arange(20) * 10).ravel() / 3600
    errors = simulate.GainErrors(offset=0, drift=0, scatter=0.02, coherent_scans=True, worse={"B": 5})
    gains = errors.draw(hours, ["A", "B"])
    np.testing.assert_allclose(np.log(abs(gains)).std(0), [0.02, 0.1], rtol=0.12)
    phases = np.angle(gains).reshape(20, 20, 2)
    assert np.ptp(phases, axis=1).max() < 1e-12 and phases.std() > 1
    with pytest.raises(InputError, match="worse names B"):
        errors.draw(hours, ["A", "C"])


@pytest.mark.parametrize("flaw", [{"sigma_scale": 0}, {"systematic_fraction": 2}, {"missing_fraction": -1}])
def test_impossible_flaws_are_refused(flaw):
    with pytest.raises(InputError, match=next(iter(flaw))):
        simulate.Flaws(**flaw)
