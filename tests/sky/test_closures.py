import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from small_fits import FOV_UAS, observation, quiet_fit

import ndmd_fast as nd
from ndmd_fast.sky.closure_sets import find_closures
from ndmd_fast.sky.terms import ClosureTerm

CPU = torch.device("cpu")


def random_rows(rng, stations, frames=3, channels=1, kept=1.0):
    """Baselines in any order and either direction, with unit visibilities."""
    pairs = np.tile(np.transpose(np.triu_indices(stations, 1)), (frames * channels, 1))
    frame = np.repeat(np.arange(frames), len(pairs) // frames)
    order = np.lexsort((rng.random(len(frame)), frame))[rng.random(len(frame)) < kept]
    first, second = rng.permuted(pairs[order], axis=1).T
    u, names = rng.random(len(order)), {"station1": 100 + first, "station2": 100 + second}
    return nd.Visibilities(time=frame[order], u=u, v=1, vis=np.ones(len(u)), sigma=0.01, **names)


def chi2(rows, model, corners, most=10**6):
    return ClosureTerm(rows, CPU, corners, most)(torch.tensor(model), torch.tensor(rows.sigma))[1].item()


@pytest.mark.parametrize(("corners", "each", "independent"), [(3, 20, 10), (4, 45, 9)])
def test_a_full_array_closes_as_often_as_theory_says(corners, each, independent):
    closures = find_closures(random_rows(np.random.default_rng(0), 6, frames=3, channels=2), corners, 10**6)
    assert (len(closures.legs), closures.independent) == (6 * each, 6 * independent)
    assert len(np.unique(closures.legs, axis=0)) == len(closures.legs)


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(
    st.integers(0, 999), st.integers(7, 12), st.integers(1, 3), st.sampled_from([3, 4]), st.sampled_from([300, 10**6])
)
def test_closures_are_blind_to_gains(seed, stations, channels, corners, most):
    rng = np.random.default_rng(seed)
    rows = random_rows(rng, stations, channels=channels, kept=0.85)
    gains = np.exp(rng.normal(size=(3, stations)) + 6j * rng.random((3, stations)))
    corrupted = rows.index.on_baselines(gains)
    assert chi2(rows, corrupted, corners, most) < 1e-9
    assert chi2(rows, corrupted * np.exp((1 + 1j) * rng.random(len(corrupted))), corners, most) > 10


@pytest.mark.parametrize("corners", [3, 4])
def test_a_sample_of_closures_estimates_them_all(corners):
    rng = np.random.default_rng(1)
    rows = random_rows(rng, 20, frames=12)
    model = 1 + (0.01 + 0.002 * rows.time) * (rng.normal(size=len(rows.u)) + 1j * rng.normal(size=len(rows.u)))
    assert chi2(rows, model, corners, most=10_000) == pytest.approx(chi2(rows, model, corners), rel=0.05)


def test_the_closures_of_a_large_array_are_limited_in_number():
    closures = find_closures(random_rows(np.random.default_rng(0), 88), 4, 30_000)
    assert len(closures.legs) == 30_000


def test_data_that_close_nothing_have_no_closure_chi2():
    rows = random_rows(np.random.default_rng(0), 2)
    assert math.isnan(chi2(rows, rows.vis, 3)) and math.isnan(chi2(rows, rows.vis, 4))


@pytest.mark.filterwarnings("ignore")
def test_chi2_terms_agree_with_ehtims_for_the_exported_movie(tmp_path):
    ehtim = pytest.importorskip("ehtim")
    data = observation(cadence_seconds=1800)
    # ehtim cannot form closures from data whose time stamps all hold equally many rows.
    data = data._take((data.time > data.time[0]) | ((data.station1 != "SPT") & (data.station2 != "SPT")), "thinned")
    result = quiet_fit(data, gains=False, modes=0)
    result.export_movie(tmp_path / "movie.hdf5", npix=result.recipe.npix)
    nd.simulate.write_uvfits(data, tmp_path / "data.uvfits")

    obs = ehtim.obsdata.load_uvfits(str(tmp_path / "data.uvfits"))
    movie = ehtim.movie.load_hdf5(str(tmp_path / "movie.hdf5"), pulse=ehtim.observing.pulses.deltaPulse2D)
    assert movie.psize * movie.xdim / ehtim.RADPERUAS == pytest.approx(FOV_UAS)
    assert (movie.ra, movie.dec, movie.rf, movie.mjd) == pytest.approx((obs.ra, obs.dec, obs.rf, obs.mjd))
    assert obs.chisq(movie, ttype="direct") == pytest.approx(result.chi2, rel=1e-3)
    image = movie.get_image(data.time[1])
    for ours, theirs in {"amplitude": "amp", "closure_phase": "cphase", "log_closure_amplitude": "logcamp"}.items():
        expected = obs.chisq(image, dtype=theirs, ttype="direct", maxset=True, debias=theirs == "amp")
        assert result.chi2_terms[ours] == pytest.approx(expected, rel=1e-3), ours
