import numpy as np
import pytest
from small_fields import sensor_result
from small_fits import sky_result
from small_jets import ANGLE, YEARS, knots, series_result, still_result

import ndmd_fast as nd
from ndmd_fast.analysis import components


def test_each_knot_keeps_its_label_and_has_its_figures_within_their_errors():
    table = components(series_result())
    assert table.feature.values.tolist() == ["C0", "C1", "C2"] and str(table.time[0].values)[:10] == "2010-01-01"
    flux, east, north, sigma = np.moveaxis([knots(year) for year in YEARS], -1, 0)
    size = 2.3548 * sigma
    truths = {"flux_jy": flux, "east_mas": east, "north_mas": north, "size_mas": size}
    truths["temperature_k"] = 1.222e12 * flux / (15 * size) ** 2
    for name, truth in truths.items():
        misses = ((table[name] - truth) / table[f"{name}_error"]).values[:, 1:]
        assert abs(misses).max() < 4 and misses.std() > 0.1, name
    np.testing.assert_allclose(table.flux_jy, flux, rtol=0.2)
    np.testing.assert_allclose(table.angle_deg[:, 1:], np.degrees(ANGLE), atol=1)


def test_places_count_from_the_core_wherever_it_lies():
    table = components(still_result()).squeeze("time")
    np.testing.assert_allclose(table.distance_mas, [0, 1.5, 5], atol=0.05)


@pytest.mark.parametrize("make", [sky_result, sensor_result])
def test_movies_and_maps_are_refused(make):
    with pytest.raises(nd.InputError, match="still within each night"):
        components(make())
