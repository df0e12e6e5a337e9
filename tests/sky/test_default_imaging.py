"""The default fit of visibilities, with no tuning, on scenes whose truth is known and on real data."""

import dataclasses
from functools import cache

import numpy as np
import pytest
from seeds import usually

import ndmd_fast as nd
from ndmd_fast import analysis, simulate

CADENCE_SECONDS = 180  # a third of the usual frames


def errors(result, scene, hours, aligned=False):
    """Mean normalised error of the frames at these times."""
    movie = result.movie(hours, npix=48)
    truth = scene.movie(hours, npix=48, fov_uas=result.provenance["notes"]["fov_uas"])
    return float(
        np.mean(analysis.normalised_error(analysis.align(movie, truth, each_frame=True) if aligned else movie, truth))
    )


def fitted(scene, *, gains=False, fit=None, **observing):
    data = simulate.observe(scene, gains=gains, **{"cadence_seconds": CADENCE_SECONDS} | observing)
    return nd.fit(data, gains=gains, progress=False, **fit or {})


@cache
def ring_fit():
    return fitted(simulate.ring_with_spot(), fit={"fov_uas": 160})


def test_an_orbit_is_found_and_forecast_for_many_turns():
    result, scene = ring_fit(), simulate.ring_with_spot()
    assert errors(result, scene, result.times) < 0.01
    assert errors(result, scene, result.times + 10) < 0.02
    orbit = result.spectrum.isel(mode=0)
    assert abs(orbit.omega - 5.5) < 4 * orbit.omega_error < 0.1
    assert not result.spectrum.fade.any()
    assert 0.8 < result.chi2 < 1.2
    assert not result.warnings


def test_error_bars_cover_the_truth_without_being_idle():
    result = ring_fit()
    truth = simulate.ring_with_spot().movie(result.times, npix=48, fov_uas=160).values
    misses = (abs(result.movie(npix=48) - truth) / result.std(npix=48)).values[truth > 0.1 * truth.max()]
    assert (misses < 1.645).mean() > 0.8
    assert np.median(misses) > 0.05  # this ring lacks the fine texture that the prior allows for


def test_turbulence_is_followed_and_its_forecast_fades():
    scene = simulate.turbulent_disk(seed=11, contrast=0.5)
    result = fitted(scene, fit={"fov_uas": 160})
    assert errors(result, scene, result.times) < 0.1
    late = result.movie(result.times[-1] + np.array([6.0, 6.3]))
    assert abs(late[1] - late[0]).max() < 0.02 * late.max()
    assert abs(late[0] - result.modes()[0].real).max() < 0.02 * late.max()
    spread = result.std(np.array([result.times.mean(), result.times[-1] + 2])).sum(("y", "x"))
    assert spread[1] > 1.5 * spread[0]


def test_a_turbulent_disk_that_turns_more_than_once_is_not_taken_for_periodic():
    scene = simulate.turbulent_disk()
    result = fitted(scene, fit={"fov_uas": 160}, array="ngeht", cadence_seconds=60)
    assert result.provenance["notes"]["motion"] == "broadband" and errors(result, scene, result.times[::8]) < 0.1


def test_a_smooth_inclined_disk_is_not_broken_into_knots():
    pytest.importorskip("ehtim")
    scene = simulate.scatter(simulate.turbulent_disk(inclination_deg=80, seed=3), npix=64)
    result = fitted(scene, fit={"fov_uas": 120}, array="ngeht+", cadence_seconds=300, fractional_noise=0.02)
    assert errors(result, scene, result.times[::4]) < 0.03


@pytest.mark.parametrize("gains", [False, True])
def test_a_still_source_gets_no_motion(gains):
    result = fitted(simulate.still_ring(), gains=gains, fit={"fov_uas": 160})
    assert result.spectrum.sizes["mode"] == 0
    assert errors(result, simulate.still_ring(), result.times[:1], aligned=gains) < 0.04


def test_an_orbit_is_found_through_unknown_gains():
    scene = simulate.ring_with_spot(omega=-6.5)

    def is_found(seed):
        result = fitted(scene, gains=True, fit={"fov_uas": 160, "seed": seed})
        error = errors(result, scene, result.times, aligned=True)
        return error < 0.05 and abs(result.spectrum.omega[:3] / 6.5 - 1).min() < 0.02

    assert usually(is_found)


@pytest.mark.filterwarnings("ignore::ndmd_fast.FitWarning")
def test_faint_motion_is_not_mistaken_for_patches_all_over_the_field():
    """Like Sgr A* in 2017. A still image of scattered patches fits these data best, and leads to an error of 0.3."""
    shape = {"inclination_deg": 40, "angle_deg": 193, "width": 0.16, "contrast": 0.27}
    scene = simulate.turbulent_disk(seed=201, omega=-2.5, coherence_hours=1.3, **shape)
    data = simulate.observe(scene, gains=True, seed=201).inflate_sigma(fraction=0.03, jy=0.02)
    hours = data.index.times[::8]
    assert usually(lambda seed: errors(nd.fit(data, fov_uas=120, seed=seed, progress=False), scene, hours, True) < 0.1)


SHRUNK = dataclasses.replace(simulate.SGR_A, frequency_hz=simulate.SGR_A.frequency_hz / 10)
OTHER_SCENES = {
    "ten times larger and fainter": (simulate.ring_with_spot(size_uas=500, flux_jy=0.23), {"target": SHRUNK}),
    "ten times longer": (
        simulate.ring_with_spot(omega=2.0),
        {"start_hours": 4, "duration_hours": 16, "cadence_seconds": 600},
    ),
    "off-centre, with gaps": (simulate.ring_with_spot(centre_uas=(25, -18)), {"scan_minutes": 9, "gap_minutes": 9}),
}


@pytest.mark.parametrize("name", OTHER_SCENES)
def test_the_defaults_hold_with_no_field_of_view_given(name):
    scene, observing = OTHER_SCENES[name]
    result = fitted(scene, **observing)
    assert errors(result, scene, np.linspace(result.times[0], result.times[-1], 23)) < 0.03


@pytest.mark.filterwarnings("ignore:The fit is poor")
@pytest.mark.parametrize(("modes", "most"), [(2, 0.06), (20, 0.03)])
def test_a_source_that_is_no_ring_with_a_set_number_of_modes(modes, most):
    result = fitted(simulate.double_source(), cadence_seconds=400, fit={"modes": modes, "recipe": nd.Recipe(chains=8)})
    assert result.spectrum.sizes["mode"] == modes
    assert errors(result, simulate.double_source(), result.times) < most


def test_closures_alone_give_the_ring():
    options = {"modes": 0, "fov_uas": 160, "data_terms": ["closure_phase", "log_closure_amplitude"]}
    result = fitted(simulate.still_ring(), gains=True, array="ngeht", cadence_seconds=600, fit=options)
    assert errors(result, simulate.still_ring(), result.times[:1], aligned=True) < 0.05


def test_m87_is_a_ring_that_is_bright_in_the_south(real_data):
    data = nd.load(real_data / "eht/SR1_M87_2017_101_hi_hops_netcal_StokesI.uvfits")
    data = data.average(seconds=60).inflate_sigma(fraction=0.02).select(uv_min=1e8)
    result = nd.fit(data, fov_uas=160, modes=0, flux=0.6, progress=False)
    ring = simulate.still_ring(size_uas=42, flux_jy=0.6, angle_deg=170).movie([0.0], npix=64, fov_uas=160)
    image = analysis.align(result.movie(result.times[:1], npix=64), ring)
    assert float(np.mean(analysis.cross_correlation(image, ring))) > 0.9
    assert (
        image[0, 32:].where(ring[0, 32:].values > 0.1 * ring.values.max()).sum()
        > image[0, :32].where(ring[0, :32].values > 0.1 * ring.values.max()).sum()
    )
    assert result.chi2_terms["closure_phase"] < 1.5
