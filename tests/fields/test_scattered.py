"""Covariates, several variables and gaps, in samples that form no table."""

import numpy as np
import pytest
from sensor_fields import quick_fit, rms

import ndmd_fast as nd


def ocean(x, y, t, depth):
    """The effect of depth differs from place to place, and changes with time."""
    return np.cos(3 * x + 2 * y - 9 * t) + depth * (1 + 0.5 * x + 0.4 * np.cos(9 * t))


def readings(layout, rng):
    x, y, t = rng.random((3, 600))
    if layout == "floats":
        return x, y, t, rng.choice([-1.0, 0, 1], 600)
    if layout == "profiles":
        return np.broadcast_arrays(x[:200], y[:200], t[:200], np.linspace(-1, 1, 4)[:, None])
    if layout == "stations":
        return np.broadcast_arrays(x[:50], y[:50], np.linspace(0, 1, 12)[:, None], rng.uniform(-1, 1, (12, 50)))
    t, y, x = np.mgrid[0:1:12j, 0:1:10j, 0:1:10j]
    return x, y, t, np.sin(9 * x * y + 5 * y)


@pytest.mark.parametrize("layout", ["floats", "profiles", "stations", "grid"])
def test_a_covariate_may_act_differently_at_each_place_and_time(layout):
    rng = np.random.default_rng(0)
    x, y, t, depth = map(np.ravel, readings(layout, rng))
    value = ocean(x, y, t, depth) + 0.03 * rng.normal(size=len(x))
    result = quick_fit(nd.Samples(x=x, y=y, time=t, value=value, covariates={"depth": depth}))
    x, y, t, depth = rng.uniform(0.1, 0.9, (4, 100))
    found = result.predict(x=x, y=y, time=t, covariates={"depth": depth})
    assert rms(found.value.values - ocean(x, y, t, depth)) < 0.04


def test_an_idle_covariate_does_no_harm_and_its_fit_is_saved(tmp_path):
    rng = np.random.default_rng(1)
    (x, y, t, idle), axis = rng.random((4, 800)), np.linspace(0.1, 0.9, 7)
    data = {"x": x, "y": y, "time": t, "value": ocean(x, y, t, 0) + 0.1 * rng.normal(size=800)}
    plain = quick_fit(nd.Samples(**data)).movie(axis, x=axis, y=axis)
    result = quick_fit(nd.Samples(**data, covariates={"idle": idle}), recipe=nd.Recipe(posterior_draws=8))
    result.save(tmp_path / "fit.nc")
    saved, at = nd.open_result(tmp_path / "fit.nc"), {"x": axis, "y": axis, "covariates": {"idle": rng.random((7, 7))}}
    truth = ocean(axis, axis[:, None], axis[:, None, None], 0)
    error = rms(saved.movie(axis, **at).values - truth)
    assert error < 1.25 * rms(plain.values - truth)
    assert 0.5 < error / rms(saved.std(axis, **at).values) < 1.5
    np.testing.assert_array_equal(saved.std(axis, **at), result.std(axis, **at))


def test_moving_sensors_of_two_variables_share_their_lines():
    rng = np.random.default_rng(2)
    x, y, t = rng.random((3, 900))
    u, v = np.array([np.cos(3 * x - 14 * t), np.cos(2 * y - 31 * t)]) + 0.05 * rng.normal(size=(2, 900))
    result = quick_fit(nd.Samples(x=x, y=y, time=t, value={"u": u, "v": np.where(t < 0.8, v, np.nan)}))
    assert sorted(result.spectrum.omega.values) == pytest.approx([14, 31], abs=0.1)
    ahead = result.predict(x=0.5, y=0.5, time=1.1).value.values.ravel()
    assert ahead == pytest.approx([np.cos(1.5 - 15.4), np.cos(1 - 34.1)], abs=0.06)


def test_a_wide_cloud_is_filled_from_its_edges():
    rng = np.random.default_rng(3)
    t, y, x = np.mgrid[0:1:4j, 0:1:40j, 0:1:48j]
    waves = rng.normal(size=(4, 4, 30, 1, 1)) * (k := np.geomspace(1, 40, 30)[:, None, None])
    truth = (np.cos(waves[0] * x[:, None] + waves[1] * y[:, None] + 9 * waves[2]) / k**1.5).sum(1)
    seen = np.hypot(x - 0.3 - 0.4 * t, y - 0.5) > 0.22
    value = truth + 0.003 * rng.normal(size=x.shape)
    result = quick_fit(nd.Samples(x=x[seen], y=y[seen], time=t[seen], value=value[seen]))
    movie = result.movie(t[:, 0, 0], x=x[0, 0], y=y[0, :, 0]).values
    assert rms((movie - truth)[~seen]) < 0.1 * truth.std()


def test_slow_standing_waves_without_noise_are_found_on_a_large_sparse_grid():
    """At first the evidence finds no line in so short and clean a record, and lines must be tried all the same."""
    t, y, x = np.meshgrid(np.arange(37) / 24, *[np.linspace(0, 1, 72)] * 2, indexing="ij")
    waves = [(4, 3), (3, 2), (2, 1)]
    truth = sum(np.sin(m * np.pi * x) * np.sin(n * np.pi * y) * np.cos(np.pi * np.hypot(m, n) * t) for m, n in waves)
    seen = (np.random.default_rng(5).random(t.shape) < 0.12) & (t <= 1)
    result = quick_fit(nd.Samples(x=x[seen], y=y[seen], time=t[seen], value=truth[seen]))
    assert rms(result.movie(t[25:, 0, 0], x=x[0, 0], y=y[0, :, 0]).values - truth[25:]) < 0.01
