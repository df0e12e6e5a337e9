import numpy as np
import pytest
from matplotlib.figure import Figure

from ndmd_fast import InputError, analysis, simulate

HOURS = np.arange(40) / 60


def test_cylinder_finds_the_ring_and_counts_angles_east_of_north():
    movie = simulate.still_ring(angle_deg=100, centre_uas=(10, -5)).movie([0, 1, 2])
    for oriented in (movie, movie.sortby(["x", "y"])):
        unrolled = analysis.cylinder(oriented, centre_uas=(10, -5))
        assert unrolled.attrs["radius_uas"] == pytest.approx(25, abs=0.4)
        assert unrolled[0].idxmax() == pytest.approx(100, abs=2)
        assert np.isnan(analysis.pattern_speed(unrolled))
    with pytest.raises(InputError, match="inside the frame"):
        analysis.cylinder(movie, 200)


@pytest.mark.parametrize("omega", [2.0, -9.8, 60.0])
@pytest.mark.parametrize("hours", [HOURS, np.r_[HOURS[:10], HOURS[25:]]], ids=["even", "gap"])
def test_pattern_speed_of_a_spot_on_a_lopsided_ring(omega, hours):
    movie = simulate.ring_with_spot(omega=omega, asymmetry=0.6).movie(hours, npix=48)
    assert analysis.pattern_speed(analysis.cylinder(movie)) == pytest.approx(omega, rel=0.01)


def test_pattern_speed_of_turbulence():
    movie = simulate.turbulent_disk(omega=-6).movie(np.arange(97) / 60, npix=48)
    assert analysis.pattern_speed(analysis.cylinder(movie, 25)) == pytest.approx(-6, rel=0.1)


def test_keplerian_period_at_the_innermost_stable_orbit():
    # Six gravitational radii of 4.845 µas; the period is 2π 6^1.5 GM/c³ = 30.3 minutes.
    assert 2 * np.pi / analysis.keplerian_speed(6 * 4.845) * 60 == pytest.approx(30.32, rel=1e-3)


def test_plot_draws_both_lines_the_way_the_pattern_turns():
    unrolled = analysis.cylinder(simulate.hot_spot(omega=-4).movie(HOURS, npix=32))
    ax = analysis.plot_cylinder(unrolled, Figure().subplots(), keplerian=15)
    slopes = [np.radians(np.nanmedian(np.diff(line.get_ydata()))) * 60 for line in ax.lines]
    assert slopes == pytest.approx([-4, -15], rel=0.01)


def test_flow_has_the_speed_and_direction_of_an_orbit():
    def flow(omega):
        return analysis.mean_flow(simulate.hot_spot(omega=omega).movie(HOURS, npix=48))

    true = flow(9.8)
    north = true.sel(x=0, y=25, method="nearest")
    assert (north.vx, north.vy) == pytest.approx((245, 0), abs=30)
    assert analysis.flow_similarity(flow(12), true) > 0.98
    assert analysis.flow_similarity(flow(-9.8), true) < -0.98
    assert analysis.flow_similarity(flow(0), true) == 0
