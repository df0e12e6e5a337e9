from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

from ndmd_fast import InputError, analysis, simulate

RING = simulate.still_ring(asymmetry=0, centre_uas=(14, -9))
SHORT = {"cadence_seconds": 600}


def stokes(scene, hours=13.0, **grid):
    return [scene.movie(hours, stokes=name, **grid) for name in "IQU"]


def test_uniform_ticks_give_cross_hands_in_proportion_to_stokes_i():
    scene = simulate.polarise(RING, spiral=0, uniform=0.3, angle_deg=30)
    data, fraction = simulate.observe(scene, noise=False, gains=True, **SHORT), 0.3 * np.exp(1j * np.radians(60))
    np.testing.assert_allclose([data.rl, data.lr], np.outer([fraction, fraction.conj()], data.vis), atol=1e-12)
    figures = analysis.polarisation_figures(*stokes(scene)).squeeze()
    assert [figures.net_fraction, figures.mean_fraction, figures.net_angle] == pytest.approx([0.3, 0.3, 30])
    assert figures.beta2 < 0.01


@pytest.mark.parametrize("pitch_deg", [0, 40, -70])
def test_a_spiral_on_a_ring_is_all_beta2(pitch_deg):
    figures = analysis.polarisation_figures(*stokes(simulate.polarise(RING, spiral=0.3, pitch_deg=pitch_deg))).squeeze()
    assert figures.beta2 == pytest.approx(0.28, abs=0.01) and figures.net_fraction < 1e-3
    assert figures.beta2_angle == pytest.approx(2 * pitch_deg, abs=0.5)


def test_blurring_lowers_the_mean_fraction_and_keeps_the_net():
    movies = stokes(simulate.polarise(RING, uniform=0.05, disorder=0.3), [13, 14])
    sharp, soft = (analysis.polarisation_figures(*movies, fwhm_uas=width) for width in (0, 20))
    np.testing.assert_allclose(soft.net_fraction, sharp.net_fraction, rtol=1e-3)
    assert soft.sizes == {"time": 2} and (soft.mean_fraction < 0.8 * sharp.mean_fraction).all()


def test_an_orbiting_spot_turns_the_total_twice():
    hours = np.linspace(0, 2 * np.pi / 9.8, 20)
    _, q, u = stokes(simulate.polarise(simulate.hot_spot()), hours, npix=32)
    assert np.ptp(np.unwrap(np.angle((q + 1j * u).sum(["x", "y"])))) == pytest.approx(4 * np.pi)


def test_turbulent_polarisation_moves_under_a_still_stokes_i_and_stays_below_it():
    total, q, u = stokes(simulate.polarise(RING, spiral=0.7, disorder=0.8), [13, 13.5])
    assert (np.hypot(q, u) <= total).all() and abs(q[0] - q[1]).max() > 0.2 * total.max()
    frozen = simulate.polarise(RING, disorder=0.5, omega=0).movie([13, 14], stokes="Q")
    np.testing.assert_array_equal(*frozen)


def test_cross_hands_have_their_own_noise_and_leave_stokes_i_as_it_was():
    scene, options = simulate.polarise(RING), {"cadence_seconds": 300, "gains": True}
    plain, data, clean = (
        simulate.observe(each, noise=noise, **options) for each, noise in [(RING, True), (scene, True), (scene, False)]
    )
    np.testing.assert_array_equal(plain.vis, data.vis)
    noise = np.array([(data.rl - clean.rl) / data.rl_sigma, (data.lr - clean.lr) / data.lr_sigma])
    np.testing.assert_allclose(np.cov(np.r_[noise.real, noise.imag]), np.eye(4), atol=0.2)


def test_copied_coverage_keeps_the_flags_of_cross_hands_and_none_of_their_values():
    scene = simulate.polarise(RING)
    template = simulate.observe(scene, **SHORT)
    template = replace(template, lr_sigma=np.where(template.station2 == "SPT", np.inf, 0.1))
    np.testing.assert_array_equal(
        simulate.observe(scene, array=template, fractional_noise=0).lr_sigma, template.lr_sigma
    )
    assert simulate.observe(RING, array=template).rl is None


def test_leakage_polarises_an_unpolarised_source():
    scene, flaws = simulate.polarise(RING, spiral=0), simulate.Flaws(leakage=0.05)
    data = simulate.observe(scene, array="ngeht+", noise=False, flaws=flaws, duration_hours=0)
    assert np.sqrt(np.mean(abs(data.rl / data.vis) ** 2)) == pytest.approx(0.05 * 2**0.5, rel=0.25)


def test_a_users_polarised_movie():
    movies = stokes(simulate.polarise(RING, disorder=0.2), [13, 14])
    layout = {"fov_uas": RING.fov_uas, "frame_seconds": 3600, "start_hours": 13}
    for source in (xr.Dataset(dict(zip("IQU", movies, strict=True))), np.stack(movies, 1)):
        scene = simulate.load_movie(source, stokes="IQU", flux_jy=4.6, **layout)
        np.testing.assert_allclose(stokes(scene, [13, 14]), 2 * np.array(movies), rtol=1e-3, atol=1e-12)
    with pytest.raises(InputError, match="holds no Q and U"):
        simulate.load_movie(movies[0], stokes="IQU")


def test_bad_requests():
    with pytest.raises(InputError, match="has no Stokes Q"):
        RING.movie(13, stokes="Q")
    with pytest.raises(InputError, match="for 20 % pass"):
        simulate.polarise(RING, spiral=20)
    with pytest.raises(InputError, match="different"):
        analysis.polarisation_figures(RING.movie(13), RING.movie(13, fov_uas=90), RING.movie(13))
