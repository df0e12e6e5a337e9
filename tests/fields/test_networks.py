"""Networks with the flaws of real ones: offsets, unequal noise, wild readings, gaps, long records, awkward layouts."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from sensor_fields import AXIS, TIMES, at_stations, errors, observe, quick_fit, rms, travelling_wave, turbulence

import ndmd_fast as nd
from ndmd_fast.inference.kriging import patches

STEPS = np.linspace(0, 1, 64)


@pytest.fixture(scope="module")
def flawed():
    rng = np.random.default_rng(0)
    (x, y), offsets, sigma = rng.random((2, 50)), 0.5 * rng.normal(size=50), np.where(np.arange(50) < 10, 0.5, 0.1)
    value = turbulence(x, y, STEPS[:, None]) + offsets + sigma * rng.normal(size=(64, 50))
    value[rng.integers(64, size=12), np.arange(20, 32)] = -9999
    seen = np.ones(value.shape, bool)
    seen[20:50, 40:45] = False
    step, site = np.nonzero(seen)
    data = nd.Samples(x=x[site], y=y[site], time=STEPS[step], value=value[seen])
    return nd.fit(data, progress=False), offsets[np.argsort(x)], sigma[np.argsort(x)]


def test_offsets_noise_levels_and_wild_readings_are_found(flawed):
    result, offsets, sigma = flawed
    noise = result.noise.sortby("x")
    assert np.corrcoef(noise.offset, offsets)[0, 1] > 0.85
    assert rms(np.log(noise.sigma / sigma)) < 0.35
    assert 12 <= noise.wild.sum() <= 15
    assert rms(errors(result, turbulence, STEPS)) < 0.25


def test_a_stations_gap_is_filled_with_its_own_offset(flawed):
    result, offsets, _ = flawed
    noise = result.noise.sortby("x")
    for station in np.flatnonzero(noise.readings < 64):
        x, y = noise.x.values[station], noise.y.values[station]
        found = result.predict(x=x, y=y, time=STEPS[20:50])
        assert rms(found.value - turbulence(x, y, STEPS[20:50]) - offsets[station]) < 0.2
        assert found["std"].mean() > result.predict(x=x, y=y, time=STEPS[:15])["std"].mean()


def test_drawn_movies_spread_as_far_as_the_error_bars(flawed):
    result, where = flawed[0], {"time": [0.1, 0.5, 1.02, 2.0], "x": AXIS, "y": AXIS}
    deviations = (result.sample_movies(**where, count=16) - result.movie(**where)) / result.std(**where)
    assert np.sqrt((deviations**2).mean(["draw", "y", "x"])).values == pytest.approx(1, abs=0.25)


def test_a_network_survives_a_file_and_a_pickle(flawed, tmp_path):
    result, where = flawed[0], {"x": AXIS, "y": AXIS, "time": 1.2 * AXIS}
    result.save(tmp_path / "fit.nc")
    for copy in (nd.open_result(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(result))):
        assert copy.predict(**where).identical(result.predict(**where))
        assert copy.noise.identical(result.noise)


def test_a_long_record_keeps_its_fastest_changes_and_its_cycle():
    rng = np.random.default_rng(0)
    (x, y), days = rng.random((2, 12)), np.r_[:1500, 1600:2400].astype(float)
    level, slope = rng.normal(size=(2, len(days), 1))
    truth = level + slope * x + 2 * np.cos(2 * np.pi * days[:, None] / 7)
    value = truth + 0.05 * rng.normal(size=truth.shape)
    result = nd.fit(nd.Samples(x=x[2:], y=y[2:], time=days[:, None], value=value[:, 2:]), progress=False)
    assert rms(result.predict(x=x[0], y=y[0], time=days).value - truth[:, 0]) < 0.06
    assert 2 * np.pi / result.spectrum.omega.values[0] == pytest.approx(7, rel=1e-3)
    modes, spectrum = result.modes(x=x[:3], y=y[:3]).values, result.spectrum
    summed = modes[0] + 2 * np.tensordot(np.exp(1j * np.outer(days[::50], spectrum.omega)), modes[1:], 1)
    assert np.abs(summed.real - result.movie(days[::50], x=x[:3], y=y[:3])).max() < 1e-3
    outage = result.predict(x=x[0], y=y[0], time=np.arange(1520.0, 1580))
    assert rms(outage.value - 2 * np.cos(2 * np.pi * outage.time / 7)) < 0.3
    assert 0.8 < rms(outage["std"]) / np.hypot(1, x[0]) < 1.4


@pytest.mark.parametrize("times", ["uneven", "jittered", "random"])
def test_broadband_change_is_followed_at_any_times(times):
    rng = np.random.default_rng(0)
    when = {
        "uneven": np.sort(rng.random(48))[:, None],
        "jittered": STEPS[:, None] + 0.004 * rng.random((64, 30)),
        "random": rng.random((50, 30)),
    }[times]
    data = observe(turbulence, *rng.random((2, 30)), when, noise=0.05)
    result = quick_fit(data)
    assert rms(result.prediction - turbulence(data.x, data.y, data.time)) < 0.06
    assert rms(errors(result, turbulence, data.time[::97])) < 0.2


def test_patches_map_as_well_as_one_whole(monkeypatch):
    data = at_stations(turbulence, count=100, times=STEPS[:24], noise=0.1)
    whole = quick_fit(data)
    for name, count in (("WHOLE_STATIONS", 50), ("_CORE_STATIONS", 25), ("_PATCH_STATIONS", 70)):
        monkeypatch.setattr(patches, name, count)
    parts = nd.fit(data, progress=False)
    assert len(parts.model.modes.patches.all) == 4
    assert rms(errors(parts, turbulence, STEPS[:24])) < 1.2 * rms(errors(whole, turbulence, STEPS[:24]))
    across = parts.movie([0.2], x=np.linspace(0, 1, 2000), y=[0.4]).values
    assert np.abs(np.diff(across)).max() < 0.01


def test_kriging_takes_over_where_the_prior_does_not_hold():
    """In one corner old wells close and new ones open, just as the water there rises."""
    rng = np.random.default_rng(0)
    x, y = np.c_[rng.random((2, 14)) * [[0.6], [1]], 0.8 + 0.2 * rng.random((2, 10))]
    late = np.arange(24)[:, None] >= 15
    value = rng.normal(size=(24, 1)) + 3 * late * (x > 0.8) + 0.05 * rng.normal(size=(24, 24))
    step, site = np.nonzero((x < 0.8) | (late == (np.arange(24) % 2 == 0)))
    result = quick_fit(nd.Samples(x=x[site], y=y[site], time=step, value=value[step, site]))
    corner = result.movie(np.arange(24), x=[0.9], y=[0.9]).values.ravel() - value[:, :14].mean(1)
    assert rms(corner - 3 * late.ravel()) < 0.3


@pytest.mark.parametrize("modes", [None, 1])
def test_sensors_in_close_pairs_map_as_well_as_those_that_share_a_place(modes):
    x, y = np.tile(np.random.default_rng(0).random((2, 20)), 2)
    shared, close = (
        rms(errors(quick_fit(observe(travelling_wave, east, y, TIMES[:, None]), modes=modes), travelling_wave, TIMES))
        for east in (x, x + 1e-4 * (np.arange(40) < 20))
    )
    assert close < 1.5 * shared


@pytest.mark.filterwarnings("ignore:the grid reaches far")
@pytest.mark.parametrize("slope", [0, 1])
def test_error_bars_grow_away_from_a_line_of_sensors(slope):
    along = np.random.default_rng(0).random(25)
    result = nd.fit(observe(travelling_wave, along, slope * along, TIMES[:, None]), progress=False)
    on, off = result.std([0.5], x=[0.5], y=[0.5 * slope, 0.5 * slope + 0.4]).values.ravel()
    assert off > 5 * on
    assert rms(errors(result, travelling_wave, 1.2, AXIS[5:6], slope * AXIS[5:6])) < 0.02


@pytest.mark.parametrize("modes", [None, 1])
def test_a_huge_constant_changes_the_forecast_by_that_constant(modes):
    data = at_stations(count=30)
    plain, raised = (
        quick_fit(replace(data, value=data.value + offset), modes=modes).movie([1.2], x=AXIS, y=AXIS) - offset
        for offset in (0, 1e9)
    )
    assert rms(raised - plain) < 2e-3


def test_holdout_sets_the_fit_beside_kriging_and_inverse_distance():
    table = nd.fit(at_stations(turbulence, count=40, times=STEPS, noise=0.2), holdout=0.25, progress=False).holdout
    scores = table.attrs
    assert scores["rmse"] < scores["kriging_rmse"] < scores["inverse_distance_rmse"] < scores["baseline_rmse"]
    assert scores["kriging_mae"] == pytest.approx(np.abs(table.kriging - table.value).mean())
    assert 0.84 < scores["coverage"] < 0.96


def test_real_dust_is_mapped_better_than_by_kriging(real_data):
    stored = np.load(real_data / "networks/california_pm10.npz")
    step, site = np.nonzero(np.isfinite(stored["value"][:60]))
    where = {"x": stored["x"][site], "y": stored["y"][site], "time": stored["time"][step]}
    data = nd.Samples(**where, value=stored["value"][step, site], geographic=True)
    scores = quick_fit(data, transform="auto", holdout=0.3).holdout.attrs
    assert scores["mae"] < min(scores["kriging_mae"], scores["inverse_distance_mae"])
