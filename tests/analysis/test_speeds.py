import numpy as np
import pytest
import xarray as xr
from small_jets import SPEED, series_result

import ndmd_fast as nd
from ndmd_fast import analysis

AXIS = np.linspace(12e3, -12e3, 161)


def knot_movie(seed, knots, epochs=10, jitter_mas=0.04):
    """`knots` are (distance in mas at the start, mas a year)."""
    rng = np.random.default_rng(seed)
    years, angle, frames = np.cumsum(rng.uniform(0.15, 0.45, epochs)), rng.uniform(0, 2 * np.pi), []
    for year in years - years[0]:
        along = 1e3 * np.array([0, *(start + speed * year + rng.normal(0, jitter_mas) for start, speed in knots)])
        along = along[along >= 0]
        east, north = (np.exp(-0.5 * ((AXIS[:, None] - along * f(angle)) / 160) ** 2) for f in (np.sin, np.cos))
        frames.append(north * np.exp(-along / 4e3) @ east.T)
    dates = np.datetime64("2015-01-01") + (365.25 * 86400 * (years - years[0])).astype("m8[s]")
    return xr.DataArray(np.array(frames), {"time": dates, "y": AXIS, "x": AXIS}, ("time", "y", "x"))


def test_speeds_of_knots_come_with_errors_of_the_right_size():
    misses = []
    for seed in range(8):
        found = analysis.apparent_speeds(knot_movie(seed, [(1.3, 0), (2.6, 0.8), (5, 1.9)]), beam_uas=400)
        assert found.sizes["feature"] == 3 and found["epochs"].min() >= 9 and np.isnat(found["ejection"][0])
        misses += ((found["speed"] - [0, 0.8, 1.9]) / found["speed_error"]).values.tolist()
    assert 0.5 < np.sqrt(np.mean(np.square(misses))) < 1.4


def test_a_knot_is_traced_back_to_its_ejection():
    found = analysis.apparent_speeds(knot_movie(0, [(-1.5, 3)]), beam_uas=400)
    assert found.sizes["feature"] == 1 and np.isnan(found["distance"][0, 0])
    assert abs(found["ejection"].values[0] - np.datetime64("2015-07-02")) < np.timedelta64(12, "D")


def test_a_bare_core_has_no_features_and_two_epochs_no_speeds():
    assert analysis.apparent_speeds(knot_movie(0, [])).sizes["feature"] == 0
    with pytest.raises(nd.InputError, match="three or more epochs"):
        analysis.apparent_speeds(knot_movie(0, [(2, 1)], epochs=2))


def test_a_fit_is_measured_at_its_epochs():
    found = analysis.apparent_speeds(series_result())
    assert found["speed"].values == pytest.approx([SPEED, SPEED], abs=0.04) and found.sizes["time"] == 4
    assert found.attrs["angle_deg"] == pytest.approx(110, abs=2)
