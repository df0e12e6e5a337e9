import dataclasses

import numpy as np
import pandas as pd
import pytest
import torch
from small_fits import FOV_UAS, observation, quiet_fit, sky_result, tiny_recipe

import ndmd_fast as nd


def test_the_same_seed_gives_the_same_result_whatever_the_callers_torch_settings():
    expected, threads = sky_result(), torch.get_num_threads()
    torch.rand(3)
    torch_state, numpy_state = torch.get_rng_state(), np.random.get_state()[1].copy()
    torch.set_default_dtype(torch.float64)
    try:
        with torch.inference_mode(), torch.autocast("cpu"):
            found = quiet_fit(observation(gains=True))
            movie = found.movie()
            assert not torch.is_grad_enabled() and torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)
    assert movie.identical(expected.movie()) and found.history.identical(expected.history)
    assert torch.equal(torch.get_rng_state(), torch_state) and (np.random.get_state()[1] == numpy_state).all()
    assert torch.get_num_threads() == threads
    assert not quiet_fit(observation(gains=True), seed=1).movie().equals(movie)


@pytest.mark.parametrize(
    "change",
    [{"spectrum": "direct"}, {"start": "random"}, {"bandwidth": 0}, {"bandwidth": 4}, {"batches": 3}, {"anneal": 0.3}],
    ids=str,
)
def test_each_variant_of_the_papers_recipe_trains(change):
    before, after = (quiet_fit(observation(gains=True), recipe=tiny_recipe(steps=n, **change)) for n in (0, 30))
    assert after.chi2 < 0.9 * before.chi2 and after.chi2 != sky_result().chi2


def test_closures_alone_do_not_see_the_gains():
    terms = "closure_phase, log_closure_amplitude"
    clean = observation()
    turned = np.exp(1j * (np.char.str_len(clean.station1) - np.char.str_len(clean.station2)) * clean.time)
    fits = [
        quiet_fit(d, data_terms=terms, flux=2.0) for d in (clean, dataclasses.replace(clean, vis=clean.vis * turned))
    ]
    np.testing.assert_allclose(fits[0].movie(), fits[1].movie(), atol=1e-5)
    assert fits[0].chi2 == pytest.approx(np.mean([fits[0].chi2_terms[name] for name in terms.split(", ")]))
    assert fits[0].chi2 < 0.8 * fits[0].history["chi2"][0]


def test_each_station_can_have_its_own_prior():
    data = observation(gains=True)
    data = data._take((data.time > 13.1) | ((data.station1 != "SPT") & (data.station2 != "SPT")), "SPT comes late")
    gains = quiet_fit(data, gains={"ALMA": 0, "LMT": (0.5, 0.0)}, recipe=tiny_recipe(steps=0)).gains
    np.testing.assert_allclose(abs(gains.sel(station="ALMA")), 1, atol=1e-5)
    np.testing.assert_allclose(np.angle(gains.sel(station="LMT")), 0, atol=1e-3)
    assert abs(gains.sel(station="LMT")).std() > 0.01
    assert (gains.isnull() == (gains["time"] < 13.1) & (gains["station"] == "SPT")).all()


def test_a_light_curve_may_be_a_pair_a_table_a_series_or_one_value_for_each_time():
    hours = np.unique(observation().time)
    series = pd.Series(hours - 11, hours)
    for flux in ((hours, hours - 11), np.c_[hours, hours - 11][::-1], series, series.to_xarray(), hours - 11):
        result = quiet_fit(observation(), flux=flux, gains=False, recipe=tiny_recipe(steps=0, start="random"))
        np.testing.assert_allclose(result.movie(npix=4).sum(["y", "x"]), hours - 11, rtol=1e-5)


def test_one_time_stamp_gives_a_still_image_in_a_field_that_holds_the_source(tmp_path):
    result = quiet_fit(observation().select(time_max=12.7), modes=None, fov_uas=None)
    assert result.spectrum.sizes["mode"] == 0 and 90 < result.provenance["notes"]["fov_uas"] < 250
    result.save(tmp_path / "still.nc")
    movie = nd.open_result(tmp_path / "still.nc").movie([0, 20])
    np.testing.assert_array_equal(movie[0], movie[1])


def test_a_poor_unconverged_fit_says_so_and_what_to_change():
    with pytest.warns(nd.FitWarning) as raised:
        result = nd.fit(
            observation(), fov_uas=FOV_UAS, gains=False, flux=0.6, recipe=tiny_recipe(steps=8), progress=False
        )
    assert tuple(str(w.message) for w in raised if w.category is nd.FitWarning) == result.warnings
    poor = next(text for text in result.warnings if "is poor" in text)
    assert "gains=True" in poor and "leave out flux=" in poor and "inflate_sigma" in poor
    assert any("did not converge" in text for text in quiet_fit(observation(), gains=False).warnings)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"fov_uas": 1000}, "too coarse"), ({"fov_uas": 0.16}, "smaller than the array's resolution")],
)
def test_a_field_that_does_not_suit_the_array_is_flagged(options, message):
    assert any(message in text for text in quiet_fit(observation(), recipe=tiny_recipe(steps=0), **options).warnings)


def test_baselines_that_share_no_time_stamps_are_flagged():
    data = observation()
    data = dataclasses.replace(data, time=data.time + 1e-6 * np.arange(len(data)))
    result = quiet_fit(data, recipe=tiny_recipe(steps=0))
    assert any("gains absorb" in text for text in result.warnings) and np.isnan(result.chi2_terms["closure_phase"])
    with pytest.raises(nd.InputError, match="no time stamp has 3 stations"):
        quiet_fit(data, data_terms="closure_phase")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"modes": -1}, "modes must be a whole number"),
        ({"modes": 2.5}, "modes must be a whole number"),
        ({"fov_uas": 0}, "fov_uas must be a positive"),
        ({"seed": None}, "seed must be"),
        ({"recipe": "quick"}, "'fast', 'neural', 'paper' or a Recipe"),
        ({"device": "gpu"}, "device must be"),
        ({"device": "cuda:99"}, "not available"),
        ({"backend": "fortran"}, "unknown"),
        ({"gains": {"XX": 0.1}}, "names XX, but the data's stations are ALMA"),
        ({"gains": {"LMT": 15}}, "for 15 % pass 0.15"),
        ({"gains": 0}, "ambiguous"),
        ({"gains": "no"}, "prior width"),
        ({"flux": -1}, "flux must be a positive"),
        ({"flux": "auto"}, "flux must be a total"),
        ({"flux": [1, 2, 3]}, "3 values for the data's 9 time stamps"),
        ({"flux": ([57850.5, 57850.6], [1, 2])}, "hours from 0 UT"),
        ({"flux": ([12, 15], [1, np.nan])}, "missing"),
        ({"data_terms": "cphase"}, "closure_phase"),
        ({"holdout": 0.1}, "does not apply to visibilities"),
        ({"resume": True}, "needs checkpoint="),
    ],
    ids=lambda value: str(value) if isinstance(value, dict) else "",
)
def test_a_bad_option_is_refused_with_its_cause(options, message):
    with pytest.raises(nd.InputError, match=message):
        quiet_fit(observation(), **options)
