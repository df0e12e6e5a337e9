import dataclasses

import numpy as np
import pandas as pd
import pytest
import torch
from small_fits import FOV_UAS, lattice_model, map_result, observation, quiet_fit, sky_result, with_posterior

from ndmd_fast import InputError
from ndmd_fast.model import Posterior

VALUES = (
    torch.randn(7, 4, 6, generator=torch.Generator().manual_seed(0))
    * torch.tensor([1, 1, 1, 9, 9, 3, 3])[:, None, None]
)
HOURS = np.datetime64("2020-03-01") + np.arange(0, 40, 3) * np.timedelta64(1, "h")


def waves(**options):
    model = lattice_model(VALUES, [3.0, -20.0, 0.4], alpha=[0, -2.0, -0.5], fade=options.pop("fade", None))
    return map_result(model, **{"value_scale": 2.0, "value_offset": 280.0} | options)


@pytest.mark.parametrize("npix", [1, 5, 16, 33, 100])
def test_flux_is_the_same_on_any_grid(npix):
    result = sky_result()
    np.testing.assert_allclose(
        result.movie(npix=npix).sum(["y", "x"]), result.movie(npix=16).sum(["y", "x"]), rtol=1e-5
    )


def test_the_sky_is_dark_outside_the_field_and_east_is_column_0():
    result = sky_result()
    movie, wide = result.movie(13.0, npix=16), result.movie(13.0, npix=32, fov_uas=2 * FOV_UAS)
    assert movie.dims == ("time", "y", "x") and movie["x"][0] == movie["y"][0] == 75
    np.testing.assert_allclose(wide[:, 8:24, 8:24], movie, atol=1e-7)
    assert np.count_nonzero(wide) == 16 * 16
    assert not result.movie(13.0, x=[500, 510], y=[0, 10]).any()
    np.testing.assert_allclose(result.movie(13.0, x=movie["x"][::-1], y=movie["y"]), movie[..., ::-1], atol=1e-7)


@pytest.mark.parametrize("flux", [None, 1.5, ([12.0, 15.0], [1.0, 4.0])])
def test_the_movie_and_the_gains_give_the_prediction(flux):
    data = observation(gains=True)
    result = sky_result() if flux is None else quiet_fit(data, flux=flux)
    frames = result.movie(data.time, npix=16)
    east, north = (np.exp(2j * np.pi * f[:, None] * np.radians(frames["x"].values / 3600e6)) for f in (data.u, data.v))
    gains = result.gains.to_series()
    first, second = (gains[list(zip(data.time, s, strict=True))].values for s in (data.station1, data.station2))
    expected = first * second.conj() * np.einsum("ky,kyx,kx->k", north, frames.values, east)
    np.testing.assert_allclose(result.prediction, expected, atol=2e-5)
    if flux is not None:
        np.testing.assert_allclose(result.movie([13, 20]).sum(["y", "x"]), 1.5 if flux == 1.5 else [2, 4], rtol=1e-5)


def test_modes_and_spectrum_rebuild_the_movie():
    result = waves()
    modes, spectrum = result.modes().values, result.spectrum
    np.testing.assert_allclose(spectrum["omega"], [2.0, 0.04, 0.3])
    growth = np.exp(np.outer(np.arange(0, 40, 3), spectrum["alpha"] + 1j * spectrum["omega"]))
    np.testing.assert_allclose(modes[0] + 2 * np.tensordot(growth, modes[1:], 1).real, result.movie(HOURS), rtol=1e-5)


def test_amplitude_is_the_rms_that_a_mode_adds():
    spectrum, modes, hours = waves().spectrum, waves().modes().values[1:], np.linspace(0, 10, 4001)
    growth = np.exp(np.outer(spectrum["alpha"] + 1j * spectrum["omega"], hours))
    added = 2 * (growth[:, :, None, None] * modes[:, None]).real
    np.testing.assert_allclose(spectrum["amplitude"], np.sqrt((added**2).mean((1, 2, 3))), rtol=1e-3)


def test_times_and_longitudes_may_be_written_in_any_usual_way():
    result = waves()
    expected = result.movie(HOURS[1], x=[175, 195], y=[45]).values
    for time in ("2020-03-01T03:00", pd.Timestamp("2020-03-01 04:00+01:00"), pd.DatetimeIndex(HOURS[1:2])):
        np.testing.assert_array_equal(result.movie(time, x=[175, -165], y=[45]), expected)
    dated = sky_result().movie(np.datetime64("2017-04-07T13:00"))
    np.testing.assert_array_equal(dated, sky_result().movie(13.0))


def test_the_spread_is_that_of_the_draws():
    result = with_posterior(sky_result())
    draws = result.sample_movies(npix=12)
    assert draws.dims == ("draw", "time", "y", "x") and draws[:2].equals(result.sample_movies(npix=12, count=2))
    expected = np.sqrt(((draws - result.movie(npix=12)) ** 2).mean("draw"))
    np.testing.assert_allclose(result.std(npix=12), expected, rtol=1e-4)
    np.testing.assert_allclose(
        np.sort(result.spectrum["omega_error"]) * 1.6, np.sort((result.posterior.omega**2).mean(0) ** 0.5)
    )


def test_what_fades_from_the_forecast_comes_back_as_spread():
    model = lattice_model(VALUES[:3], [3.0], fade=[2.0])
    result = map_result(model, Posterior(torch.zeros(200, 3, 2, 2), torch.zeros(200, 1), torch.zeros(200, 1)))
    spread = np.sqrt((result.std(HOURS) ** 2).mean(["y", "x"])).values
    assert not spread[:4].any() and spread[4] < spread[6]
    assert spread[-1] == pytest.approx(2 * VALUES[1:3].square().mean().sqrt().item(), rel=0.1)
    np.testing.assert_allclose(result.movie(HOURS[-1])[0], VALUES[0], atol=0.03)


def test_an_error_in_frequency_grows_into_the_forecast():
    errors = torch.tensor([[0.05], [-0.05]])
    result = map_result(lattice_model(VALUES[:3], [3.0]), Posterior(torch.zeros(2, 3, 2, 2), errors, 0 * errors))
    assert (np.diff(result.std(HOURS[::4]).mean(["y", "x"])) > 0).all()


def test_a_grid_far_from_the_data_is_flagged():
    with pytest.warns(UserWarning, match="far beyond the data"):
        waves().movie(x=[45], y=[175])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.movie(3.0), "give dates"),
        (lambda r: r.movie("3 March"), "cannot read times"),
        (lambda r: r.movie(np.datetime64("NaT")), "missing"),
        (lambda r: r.movie([]), "flat list"),
        (lambda r: r.movie(npix=0), "npix"),
        (lambda r: r.movie(npix=20_000), "limit"),
        (lambda r: r.movie(x=[180]), "both x= and y="),
        (lambda r: r.movie(x=[[180]], y=[50]), "axis of a grid"),
        (lambda r: r.movie(fov_uas=100), "only to fits of visibilities"),
        (lambda r: r.std(), "no error bars"),
        (lambda r: with_posterior(r).sample_movies(count=5), "from 1 to 4"),
        (lambda r: dataclasses.replace(r, domain=dataclasses.replace(r.domain, epoch=None)).movie(), "plain numbers"),
    ],
)
def test_a_bad_request_says_what_is_wrong(call, message):
    with pytest.raises(InputError, match=message):
        call(waves())
