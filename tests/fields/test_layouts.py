"""Sensors wherever and whenever they are, in any units."""

from dataclasses import replace

import numpy as np
import pytest
from sensor_fields import AXIS, TIMES, at_stations, errors, observe, quick_fit, rms, travelling_wave

import ndmd_fast as nd
from ndmd_fast.fields.layout import unwrap_longitudes


def layout(name):
    rng = np.random.default_rng(2)
    x, y = rng.random((2, 60))
    if name == "intermittent":
        frame, site = np.nonzero(rng.random((30, 60)) < 0.4)
        return x[site], y[site], TIMES[frame]
    axis = np.linspace(0, 1, 14)
    return {
        "moving": rng.random((3, 1500)),
        "uneven times": (x, y, rng.random((30, 1))),
        "own clocks": (x, y, TIMES[:, None] + 0.01 * rng.random((30, 60))),
        "seldom together": (x, y, rng.random((30, 60))),
        "outage": (x, y, np.r_[TIMES[:10], TIMES[20:]][:, None]),
        "uneven grid": (axis**1.3, axis[:, None], TIMES[:, None, None]),
    }[name]


@pytest.mark.parametrize(
    "name", ["intermittent", "moving", "uneven times", "own clocks", "seldom together", "outage", "uneven grid"]
)
def test_any_layout_gives_the_field_and_its_forecast(name):
    result = quick_fit(observe(travelling_wave, *layout(name)))
    assert rms(errors(result, travelling_wave, [0.1, 0.5, 0.9, 1.5])) < 0.025


def test_units_and_offsets_change_nothing():
    plain = at_stations()
    start, seconds = np.datetime64("2024-02-28"), np.timedelta64(290_000, "s")
    other = nd.Samples(
        x=5e5 + 2e4 * plain.x,
        y=-4e6 + 2e4 * plain.y,
        time=start + seconds.astype("m8[ms]") * plain.time,
        value=101_325 + 50 * plain.value,
    )
    movie = quick_fit(other).movie([start + 2 * seconds], x=5e5 + 2e4 * AXIS, y=-4e6 + 2e4 * AXIS)
    assert rms((movie.values - 101_325) / 50 - quick_fit(plain).movie([2.0], x=AXIS, y=AXIS).values) < 2e-3


def test_x_and_y_may_have_different_units():
    data = at_stations()
    movie = quick_fit(replace(data, x=1000 * data.x)).movie([0.5], x=1000 * AXIS, y=AXIS)
    assert rms(movie.values - travelling_wave(AXIS, AXIS[:, None], 0.5)) < 0.02


def planet(x, y, t):
    return np.cos(np.radians(y)) * np.cos(np.radians(x) - 9 * t) + np.sin(np.radians(y))


@pytest.mark.parametrize(("west", "lowest"), [(150, -180), (-30, 0)], ids=["date line", "Greenwich"])
def test_stations_may_straddle_the_cut_in_longitude(west, lowest):
    east, north = 60 * np.random.default_rng(0).random((2, 40))
    data = observe(planet, (west + east - lowest) % 360 + lowest, north, TIMES[:, None], geographic=True)
    result = quick_fit(data)
    assert np.ptp(result.movie([0.5]).x.values) < 61
    assert rms(errors(result, planet, 0.5, west + 60 * AXIS - 360, 60 * AXIS)) < 0.01


@pytest.mark.parametrize("grid", [False, True])
def test_a_global_field_closes_around_the_world_and_over_the_poles(grid):
    u, v = np.random.default_rng(0).random((2, 100))
    x, y = 360 * u, np.degrees(np.arcsin(2 * v - 1))
    if grid:
        x, y = (axis.ravel() for axis in np.meshgrid(np.arange(0, 360, 20.0), np.linspace(-90, 90, 10)))
    result = quick_fit(observe(planet, x, y, TIMES[:, None], geographic=True))
    assert np.abs(errors(result, planet, 0.5, np.linspace(-180, 180, 73), np.linspace(-90, 90, 7))).max() < 0.04


def test_unwrapping_keeps_places_and_finds_the_shortest_range():
    rng = np.random.default_rng(0)
    for _ in range(200):
        true = rng.uniform(-360, 360) + rng.uniform(0, 170) * rng.random(6)
        unwrapped, around = unwrap_longitudes(true % 360 - 360 * rng.integers(2, size=6))
        assert not around
        assert np.ptp(unwrapped) == pytest.approx(np.ptp(true))
        assert np.cos(np.radians(unwrapped - true)) == pytest.approx(1)


@pytest.mark.parametrize("count", [1, 2, 5])
def test_a_few_stations_are_forecast_where_they_stand(count):
    result = quick_fit(data := at_stations(count=count))
    assert rms(errors(result, travelling_wave, [0.5, 1.3], data.x[:1], data.y[:1])) < 0.04


@pytest.mark.parametrize("modes", [None, 2])
def test_one_time_gives_a_map(modes):
    result = quick_fit(at_stations(count=80, times=TIMES[:1]), modes=modes)
    assert rms(errors(result, travelling_wave, 0.0)) < 0.03


@pytest.mark.parametrize(("count", "frames", "level"), [(20, 30, -7.0), (20, 30, 0.0), (1, 1, 3e20)])
def test_a_constant_field_stays_constant(count, frames, level):
    data = at_stations(lambda x, y, t: level + 0 * x, count, TIMES[:frames], noise=0)
    result = nd.fit(data, progress=False)
    assert result.movie([0, 5]).values == pytest.approx(level)
    assert not result.warnings


def test_a_field_that_is_the_same_everywhere_stays_so():
    def field(x, y, t):
        return np.cos(17 * t) + 0 * x

    assert rms(errors(quick_fit(at_stations(field, noise=0)), field, [0.5, 1.5])) < 0.002
