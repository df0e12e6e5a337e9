"""What the one model of a compact source promises: its draws, its modes, its nights and its imager."""

import dataclasses
from functools import cache

import numpy as np
import pytest

import ndmd_fast as nd
from ndmd_fast import analysis, simulate

pytestmark = pytest.mark.filterwarnings("ignore::ndmd_fast.FitWarning")
FEW = nd.Recipe(chains=8)
GRID = {"npix": 32, "fov_uas": 128}


def night(angle_deg=170, flux_jy=0.6, seed=0):
    ring = simulate.still_ring(size_uas=42, flux_jy=flux_jy, angle_deg=angle_deg)
    track = {"target": simulate.M87, "start_hours": 1, "duration_hours": 6, "cadence_seconds": 1200}
    return ring, simulate.observe(ring, gains=True, seed=seed, **track)


@cache
def night_fit(seed=0):
    return nd.fit(night()[1], recipe=FEW, seed=seed, progress=False)


def match(movie, truth):
    movie, truth = (analysis.blur(each, 12) for each in (movie, truth))
    return float(np.mean(analysis.cross_correlation(analysis.align(movie, truth), truth)))


def test_another_seed_gives_other_draws_of_the_same_image():
    first, second = night_fit(0), night_fit(1)
    assert not np.allclose(*(each.sample_movies(2.0, **GRID) for each in (first, second)), rtol=0.01)
    assert match(first.movie([2.0], **GRID), second.movie([2.0], **GRID)) > 0.98


def test_the_named_frequency_does_not_matter():
    data = night()[1]
    other = dataclasses.replace(data, frequency_hz=15e9, channel_hz=data.channel_hz * 15e9 / data.frequency_hz)
    result = nd.fit(other, recipe=FEW, progress=False)
    assert result.provenance["notes"]["imager"] == "compact"
    assert match(result.movie([2.0], **GRID), night_fit().movie([2.0], **GRID)) > 0.98


def test_few_steps_in_a_recipe_do_not_stop_the_chains_early():
    result = nd.fit(night()[1], recipe=dataclasses.replace(FEW, steps=5), progress=False)
    assert result.movie([2.0]).identical(night_fit().movie([2.0]))


def test_nights_a_year_apart_each_keep_their_own_image_and_flux():
    (first, data), (second, later) = night(), night(angle_deg=250, flux_jy=0.9, seed=1)
    result = nd.fit(nd.load([data, dataclasses.replace(later, mjd=later.mjd + 365)]), recipe=FEW, progress=False)
    for ring, other, hours, flux_jy in ((first, second, 4.0, 0.6), (second, first, 4.0 + 24 * 365, 0.9)):
        frame = result.movie([hours], **GRID)
        own, others = (match(frame, each.movie([hours], **GRID)) for each in (ring, other))
        assert own > max(0.95, others) and float(frame.sum()) == pytest.approx(flux_jy, rel=0.2)


def test_a_light_curve_is_followed_and_the_modes_give_the_movie_back():
    data = simulate.observe(simulate.still_ring(flux_jy=2.0), cadence_seconds=240, fractional_noise=0)
    hours = np.unique(data.time)

    def curve(time):
        return 1 + 0.15 * np.sin(9 * time) * np.cos(4 * time)

    result = nd.fit(dataclasses.replace(data, vis=data.vis * curve(data.time)), gains=False, recipe=FEW, progress=False)
    movie, modes, spectrum = result.movie(hours), result.modes().values, result.spectrum
    np.testing.assert_allclose(movie.sum(("y", "x")), 2 * curve(hours), rtol=0.05)
    waves = np.exp(np.outer(hours - hours[0], spectrum["alpha"] + 1j * spectrum["omega"]))
    summed = modes[0].real + 2 * np.tensordot(waves, modes[1:], 1).real
    np.testing.assert_allclose(summed, movie, atol=1e-4 * float(movie.max()))
