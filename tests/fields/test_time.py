"""One model of time, whatever the solver: growth, decay, long gaps, forecasts, and plain arrays."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from scipy.signal import lfilter
from sensor_fields import AXIS, TIMES, at_stations, errors, observe, on_the_move, quick_fit, rms, turbulence

import ndmd_fast as nd

RATES = np.array([3 + 25j, -4])


def unstable(x, y, t):
    return 0.1 * np.exp(3 * t) * np.cos(4 * x - 2 * y - 25 * t) + np.exp(-4 * t) * np.cos(3 * x * y)


def lines_of(result):
    return result.spectrum.dropna("mode", subset=["alpha_error"])


def through_an_operator(field):
    frames = field(AXIS, AXIS[:, None], TIMES[:, None, None])
    values = np.fft.fft2(frames + 0.02 * np.random.default_rng(0).normal(size=frames.shape))
    return nd.Measurements(operator=torch.fft.fft2, value=values, time=TIMES, shape=(12, 12))


def whole_frames(field):
    return observe(field, AXIS, AXIS[:, None], TIMES[:, None, None])


@pytest.mark.parametrize("read", [at_stations, on_the_move, whole_frames, through_an_operator])
def test_growth_and_a_real_decay_are_found_by_every_solver(read, tmp_path):
    nd.fit(read(unstable), recipe=nd.Recipe(posterior_draws=8), progress=False).save(tmp_path / "fit.nc")
    result = nd.open_result(tmp_path / "fit.nc")
    spectrum = result.spectrum.sortby("omega", ascending=False)
    assert (np.abs(spectrum.alpha - RATES.real) < 4 * spectrum.alpha_error).all() and spectrum.alpha_error.max() < 0.1
    assert spectrum.omega.values == pytest.approx(RATES.imag, abs=0.05)
    where = {} if read is through_an_operator else {"x": AXIS, "y": AXIS}
    truth = unstable(AXIS, AXIS[:, None], 1.3)
    assert rms(result.movie([1.3], **where).values - truth) < 0.04 * rms(truth)
    spread = result.std([1.0, 1.5], **where).mean(["y", "x"]).values
    assert spread[1] > 3 * spread[0]


def test_peaks_and_storms_of_a_continuum_are_not_lines():
    found = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        shocks = rng.normal(size=500) * np.where(np.arange(500) > 470, 5, 1)  # a storm at the very end
        pole = 0.93 * np.exp(1j * rng.uniform(0, 1) * (seed % 2))
        series = lfilter([1], [1, -pole], shocks).real[100:]
        found += list(lines_of(nd.fit(series, progress=False)).alpha.values)
    assert len(found) <= 1 and max(found, default=0) <= 0


def test_the_next_step_is_as_good_as_the_true_autoregression_and_intervals_hold():
    series = lfilter([1], [1, -1.6, 0.8], np.random.default_rng(0).normal(size=900))
    misses, best, inside = [], [], []
    for end in range(400, 880, 24):
        found = nd.fit(series[end - 400 : end], progress=False).predict(x=0, y=0, time=np.arange(400, 420))
        misses.append(found.value.values[0] - series[end])
        best.append(1.6 * series[end - 1] - 0.8 * series[end - 2] - series[end])
        inside.append((found.low < series[end : end + 20]) & (series[end : end + 20] < found.high))
    assert rms(misses) < 1.1 * rms(best)
    assert 0.85 < np.mean(inside) < 0.97


@pytest.mark.parametrize(
    "read", [partial(at_stations, count=40), partial(on_the_move, count=4000)], ids=["table", "moving"]
)
@pytest.mark.parametrize("early", [40, 1], ids=["two campaigns", "a stray date"])
def test_a_long_gap_costs_no_modes(read, early, tmp_path):
    def field(x, y, t):
        return 0.3 * turbulence(x, y, t) + np.cos(2 * x + y - 70 * t)

    times = np.r_[np.arange(early) - 10**7, :60] / 60
    nd.fit(read(field, times=times), recipe=nd.Recipe(posterior_draws=8), progress=False).save(tmp_path / "fit.nc")
    result = nd.open_result(tmp_path / "fit.nc")
    spectrum = result.spectrum
    assert spectrum.sizes["mode"] < 3 * len(times)
    assert abs(spectrum.omega[0] - 70) < 4 * spectrum.omega_error[0] < 1
    assert rms(errors(result, field, times[-80:])) < 0.1
    assert result.std(times[-80:], x=AXIS, y=AXIS).mean() < 0.1 < result.std([-5.0], x=AXIS, y=AXIS).mean()
    modes, rates = result.modes(x=AXIS, y=AXIS).values, (spectrum.alpha + 1j * spectrum.omega).values
    summed = modes[0] + 2 * np.tensordot(np.exp(np.outer(times - times[0], rates)), modes[1:], 1)
    assert np.abs(summed.real - result.movie(times, x=AXIS, y=AXIS)).max() < 1e-3


def test_lines_alone_keep_their_error_bars_across_a_gap():
    result = nd.fit(at_stations(count=20, times=np.r_[TIMES, 3000 + TIMES]), progress=False)
    assert abs(result.spectrum.omega.item() - 17) < 4 * result.spectrum.omega_error.item()
    near, between = result.predict(x=result.data.x[0], y=result.data.y[0], time=[3001.2, 1500])["std"].values
    assert near < 0.02 < 0.2 < between


def test_naming_the_number_of_modes_keeps_the_stations():
    free, named = (quick_fit(at_stations(count=30), modes=modes) for modes in (None, 2))
    xr.testing.assert_allclose(named.noise, free.noise)


@pytest.mark.parametrize("shape", [(), (70,), (9, 8)])
def test_plain_snapshots_fit(shape):
    rng, steps = np.random.default_rng(1), np.arange(110).reshape(-1, *[1] * len(shape))
    truth = np.exp(0.01 * steps) * np.cos(0.5 * steps + rng.uniform(0, 7, shape))
    result = quick_fit((truth + 0.02 * rng.normal(size=truth.shape))[:100])
    assert rms(result.movie(np.arange(100, 110)).values.reshape(10, *shape) - truth[100:]) < 0.03


def test_a_single_series_needs_no_position():
    series = pd.Series(np.arange(5.0), pd.date_range("2024-01-01", periods=5), name="level")
    for source in (series, series.rename_axis("time").reset_index(), series.rename_axis("time").to_xarray()):
        assert np.array_equal(nd.load(source).time, series.index)
    with pytest.raises(nd.InputError, match=r"\(time, y, x\), not of shape"):
        nd.load(np.zeros((2, 2, 2, 2)))


def test_a_real_tide_is_forecast_a_month_ahead(real_data):
    stored = np.load(real_data / "fields/dutch_tides.npz")
    time, level = stored["time"].astype("M8[s]")[:2880], stored["value"][:2880, 0]
    found = quick_fit(pd.Series(level[:2160], time[:2160]), recipe="fast").predict(x=0, y=0, time=time[2160:])
    assert rms(found.value - level[2160:]) < 0.3 * level.std()
