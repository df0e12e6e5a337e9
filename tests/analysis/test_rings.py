import dataclasses

import numpy as np
import pytest
import xarray as xr
from small_fields import sensor_result
from small_jets import still_result
from small_rings import nights_result

import ndmd_fast as nd
from ndmd_fast import simulate
from ndmd_fast.analysis import ring_figures, rings

GRID, HOURS = {"npix": 64, "fov_uas": 160}, np.linspace(12.6, 14.2, 40)


@pytest.mark.parametrize(("size_uas", "angle_deg", "centre_uas"), [(42, 170, (0, 0)), (60, 350, (14, -9))])
def test_a_lopsided_ring_anywhere_in_the_frame(size_uas, angle_deg, centre_uas):
    scene = simulate.still_ring(size_uas=size_uas, angle_deg=angle_deg, centre_uas=centre_uas, asymmetry=0.6)
    image = scene.movie(13, **GRID)[0]
    for each in (image, image.sortby(["x", "y"]).transpose()):
        figures = ring_figures(each).squeeze("draw")
        assert figures.diameter_uas == pytest.approx(size_uas, abs=0.3)
        assert figures.width_uas == pytest.approx(2.355 * 0.12 * size_uas, rel=0.03)
        assert figures.angle_deg == pytest.approx(angle_deg, abs=1)
        assert figures.asymmetry == pytest.approx(0.6 / 2, abs=0.01) and np.isnan(figures.pattern_speed)


@pytest.mark.parametrize("omega", [5.5, -2.0])
def test_the_speed_of_a_spot_has_its_sign(omega):
    movie = simulate.ring_with_spot(omega=omega, centre_uas=(-10, 6)).movie(HOURS, **GRID)
    assert ring_figures(movie).pattern_speed.item() == pytest.approx(omega, rel=0.02)


@pytest.mark.parametrize("scene", [simulate.double_source(), simulate.jet(), simulate.still_ring(width=2)])
def test_what_is_no_ring_gets_nan_and_a_message(scene):
    with pytest.warns(UserWarning, match="the source is no ring"):
        assert ring_figures(scene.movie(HOURS, **GRID)).to_array().isnull().all()


def test_a_result_has_a_row_for_each_night_and_draw():
    figures = ring_figures(nights_result())
    assert dict(figures.sizes) == {"night": 2, "draw": 16} and str(figures.night[1].values)[:10] == "2017-04-13"
    assert figures.diameter_uas.median("draw").values == pytest.approx([50, 56], abs=2)
    assert (figures.diameter_uas.std("draw") > 0).all() and figures.pattern_speed.isnull().all()
    assert ring_figures(dataclasses.replace(nights_result(), posterior=None)).sizes["draw"] == 1


def test_a_draw_that_is_no_ring_still_has_a_pattern_speed():
    ring, spot = (scene.movie(HOURS, **GRID) for scene in (simulate.ring_with_spot(), simulate.hot_spot(omega=1)))
    kept, lost = rings._figures(xr.concat([ring, spot], "draw"), rings.find_ring(ring))
    assert np.isfinite(kept).all() and np.isnan(lost[:4]).all() and lost[4] == pytest.approx(1, rel=0.05)


def test_a_jet_is_no_ring_and_a_map_is_refused():
    with pytest.warns(UserWarning, match="no ring"):
        assert ring_figures(still_result()).diameter_uas.isnull().all()
    with pytest.raises(nd.InputError, match="fit of visibilities"):
        ring_figures(sensor_result())
