"""A result at scattered points."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from sensor_fields import AXIS, at_stations, on_the_move, rms, turbulence
from small_fields import START, sensor_result
from small_fits import sky_result

import ndmd_fast as nd
from ndmd_fast.inference.kriging import posterior as kriged_posterior
from ndmd_fast.inference.kriging import tiles
from ndmd_fast.result import pointwise, prediction

STEPS = np.linspace(0, 1, 48)


@cache
def fitted(kind):
    recipe = nd.Recipe(posterior_draws=12)
    read, count = (on_the_move, 1700) if kind == "lattice" else (at_stations, 36)
    return nd.fit(read(turbulence, count=count, times=STEPS, noise=0.2), recipe=recipe, progress=False)


@pytest.mark.parametrize("kind", ["kriged", "lattice"])
def test_points_agree_with_the_movie_and_its_error_bars(kind):
    result, times = fitted(kind), np.array([-0.1, 0.3, 0.51, 1.1])
    t, y, x = (axis.ravel() for axis in np.meshgrid(times, AXIS, AXIS, indexing="ij"))
    found = result.predict(x=x, y=y, time=t)
    assert found.value.values == pytest.approx(result.movie(times, x=AXIS, y=AXIS).values.ravel(), abs=1e-4)
    assert found["std"].values == pytest.approx(result.std(times, x=AXIS, y=AXIS).values.ravel(), rel=1e-3)
    data = result.data
    assert result.predict(x=data.x, y=data.y, time=data.time).value.values == pytest.approx(result.prediction, abs=1e-4)


@pytest.mark.parametrize("kind", ["kriged", "lattice"])
@pytest.mark.parametrize("distinct_times", [5, 3000])
def test_the_fast_ways_for_many_points_agree_with_the_direct_sum(kind, distinct_times, monkeypatch):
    result, rng = fitted(kind), np.random.default_rng(0)
    (x, y), t = rng.random((2, 3000)), np.resize(rng.uniform(-0.2, 1.5, distinct_times), 3000)
    exact = result.predict(x=x, y=y, time=t)
    monkeypatch.setattr(pointwise, "_DIRECT_WORK", 0)
    monkeypatch.setattr(prediction, "_MOST_EXACT_VALUES", 0)
    found, domain = result.predict(x=x, y=y, time=t), result.domain
    modes = result.model.modes(torch.tensor(np.c_[domain.scale_x(x), domain.scale_y(y)]))
    direct = (result.model.dynamics(torch.tensor(t)) * modes.T).sum(1).numpy()
    assert np.abs(found.value - domain.value_offset - domain.value_scale * direct).max() < 2e-4
    assert rms(found["std"] / exact["std"] - 1) < 0.08


@cache
def network(noise, geographic):
    """With gaps. On the globe it reaches over the date line, and nearly to the pole."""
    data = at_stations(turbulence, count=70, times=STEPS[:20], noise=noise)
    x, y = (150 + 90 * data.x, 30 + 59 * data.y) if geographic else (data.x, data.y)
    kept = np.random.default_rng(0).random(len(x)) < 0.9
    data = nd.Samples(x=x[kept], y=y[kept], time=data.time[kept], value=data.value[kept], geographic=geographic)
    return nd.fit(data, progress=False)


@pytest.mark.parametrize(
    ("noise", "geographic", "layout"),
    [(0.2, False, "line"), (0.2, False, "stations"), (0.2, True, "spread"), (0.01, False, "spread")],
)
def test_tiles_of_many_places_agree_with_the_sum_over_all_stations(noise, geographic, layout, monkeypatch):
    result, rng, made = network(noise, geographic), np.random.default_rng(0), []
    data = result.data
    x, y, t = (rng.uniform(axis.min(), axis.max(), 40_000) for axis in (data.x, data.y, data.time))
    if layout == "line":
        y[:] = 0.4
    elif layout == "stations":
        x[: len(data)], y[: len(data)] = data.x, data.y

    def recorded(*arguments):
        made.append(list(tiles.tiles(*arguments)))
        return made[-1]

    for module in (pointwise, kriged_posterior):
        monkeypatch.setattr(module, "tiles", recorded)
    found = result.predict(x=x, y=y, time=t).isel(point=slice(1000))
    in_tiles = [sum(len(tile.rows) for tile in each if not tile.near.all()) for each in made]
    assert (min(in_tiles) > 30_000) == (noise > 0.1)  # with little noise, tiles fail their check
    exact = result.predict(x=x[:1000], y=y[:1000], time=t[:1000])
    assert all(tile.near.all() for each in made[2:] for tile in each)
    assert np.abs((found.value - exact.value) / exact["std"]).max() < 0.03
    assert found["std"].values == pytest.approx(exact["std"].values, rel=5e-3)


@pytest.mark.parametrize("kind", ["kriged", "lattice"])
@pytest.mark.parametrize("coverage", [0.5, 0.9])
def test_intervals_hold_their_share_of_new_readings(kind, coverage):
    rng = np.random.default_rng(1)
    x, y, t = rng.random((3, 1500))
    found = fitted(kind).predict(x=x, y=y, time=t, coverage=coverage)
    reading = turbulence(x, y, t) + 0.2 * rng.normal(size=1500)
    assert ((found.low < reading) & (reading < found.high)).mean() == pytest.approx(coverage, abs=0.07)


@pytest.mark.parametrize("kind", ["kriged", "lattice"])
def test_far_points_get_a_warning_and_wide_intervals(kind):
    with pytest.warns(UserWarning, match="1 of 2 points lie far outside"):
        near, far = fitted(kind).predict(x=[0.5, 6.0], y=0.5, time=0.5)["std"].values
    assert far > max(0.7, 4 * near)


def test_a_fit_without_error_bars_still_gives_values():
    with pytest.warns(UserWarning, match="no error bars"):
        found = replace(sensor_result(), posterior=None).predict(x=-175, y=45, time="2020-03-01T05:00")
    assert found.value.item() == pytest.approx(10 + np.sin(37 - 4), abs=0.05)
    assert np.isnan([found[name].item() for name in ("std", "low", "high")]).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": [175, 176, 177], "y": [44, 45]}, "x has 3, y has 2"),
        ({"x": [175, np.nan]}, r"x\[1\] is nan"),
        ({"x": np.zeros((2, 2))}, "flat list"),
        ({"x": []}, "flat list"),
        ({"x": 45, "y": 175}, "latitude"),
        ({"time": 3.0}, "give dates"),
        ({"time": np.timedelta64(3, "h")}, "must hold dates"),
        ({"time": np.datetime64("NaT", "s")}, "missing"),
        ({"coverage": 90}, "between 0 and 1"),
    ],
)
def test_faults_are_named(change, message):
    with pytest.raises(nd.InputError, match=message):
        sensor_result().predict(**{"x": 175, "y": 45, "time": START} | change)


def test_the_sky_is_refused():
    with pytest.raises(nd.InputError, match="use movie"):
        sky_result().predict(x=0, y=0, time=0)
