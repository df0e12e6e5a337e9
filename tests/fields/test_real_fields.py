"""Real weather and a simulated wake, from the public test data."""

import numpy as np
import pytest
import xarray as xr
from scipy.interpolate import RBFInterpolator
from sensor_fields import quick_fit, rms

import ndmd_fast as nd


def test_wind_beats_a_spline_through_each_hour(real_data):
    era5 = xr.open_dataset(real_data / "era5/wind_bechevinski_2019-10-01.nc").isel(time=slice(400, 496))
    truth = np.hypot(era5.u10, era5.v10).values.reshape(96, -1)
    x, y = (axis.ravel().astype(float) for axis in np.meshgrid(era5.longitude, era5.latitude))
    rng = np.random.default_rng(0)
    seen = (rng.random(truth.shape) < 0.5) & (rng.random(len(x)) < 0.1)
    hour, site = np.nonzero(seen)
    value = truth[seen] + 0.5 * rng.normal(size=len(hour))
    result = quick_fit(nd.Samples(x=x[site], y=y[site], time=era5.time.values[hour], value=value, geographic=True))
    movie = result.movie(era5.time.values, x=era5.longitude.values, y=era5.latitude.values).values

    places = np.c_[x * np.cos(np.radians(y.mean())), y]
    spline = [RBFInterpolator(places[seen[h]], value[hour == h], smoothing=0.1)(places) for h in range(96)]
    assert rms(movie.reshape(truth.shape) - truth) < 0.85 * rms(spline - truth)


def test_temperatures_are_predicted_at_stations_left_out(real_data):
    table = quick_fit(real_data / "stations/noaa_tmax_summer_1993.csv", holdout=0.1).holdout
    assert table.attrs["rmse"] < 0.45 * table.attrs["baseline_rmse"]


def test_a_wake_is_forecast_from_a_tenth_of_its_pixels(real_data):
    wake = np.load(real_data / "cylinder/cylinder_re100_grid.npz")
    t, y, x, truth = wake["t"][::2], wake["y"][::2], wake["x"][::2], wake["vorticity"][::2, ::2, ::2]
    frame, row, column = seen = np.nonzero(np.random.default_rng(0).random(truth[:50].shape) < 0.1)
    result = quick_fit(nd.Samples(x=x[column], y=y[row], time=t[frame], value=truth[seen]))
    assert rms(result.movie(t[50:], x=x, y=y).values - truth[50:]) < 0.3 * rms(truth - truth.mean(0))
    strouhal = result.spectrum.omega.values[result.spectrum.amplitude.values.argmax()] / (2 * np.pi)
    assert strouhal == pytest.approx(0.15, rel=0.02)
