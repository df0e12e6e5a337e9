"""Jets through `fit`."""

import dataclasses

import numpy as np
import pytest
import torch
from small_fits import observation
from small_jets import ANGLE, MAS, YEARS, fit, flux_near, knots, observe, series, series_result, still_result

import ndmd_fast as nd
from ndmd_fast.result.jet_traits import distinct_times
from ndmd_fast.sky import jets
from ndmd_fast.sky.imaging import Imaging
from ndmd_fast.sky.jets import epoch
from ndmd_fast.subject import Options


def first_frame(result, **grid):
    return result.movie(result.times[0], **grid)[0]


def test_a_calibrated_jet_stays_where_it_is_in_a_field_that_follows_it():
    result = still_result()
    image = first_frame(result)
    for flux, east, north, _ in knots():
        assert flux_near(image, east - 1, north + 2) == pytest.approx(flux, rel=0.12)
    assert image.min() >= 0 and result.spectrum.sizes["mode"] == 0 and not result.warnings
    assert np.mean(result.domain.x_edges) > 500 and result.provenance["notes"]["phases"] == "calibrated"
    assert result.provenance["notes"]["jet_angle_deg"] == pytest.approx(110, abs=3)


def test_chi2_is_against_the_given_sigma_and_the_scale_is_learnt():
    result = still_result()
    assert result.chi2 == pytest.approx(4, rel=0.1) and float(result.noise["sigma_scale"]) == pytest.approx(2, rel=0.15)


@pytest.mark.parametrize("make", [still_result, series_result])
def test_the_prediction_is_the_transform_of_the_movie_times_the_gains(make):
    result = make()
    rows = np.arange(0, len(result.data), 97)
    data, movie = result.data, result.movie(result.data.time[rows], npix=400)
    east, north = (
        np.exp(2j * np.pi * MAS / 1e3 * np.outer(k[rows], movie[name])) for k, name in ((data.u, "x"), (data.v, "y"))
    )
    first, second = (
        np.diag(result.gains.sel(time=data.time[rows], station=each[rows])) for each in (data.station1, data.station2)
    )
    expected = np.einsum("ty,tyx,tx->t", north, movie.values, east, optimize=True) * first * second.conj()
    assert np.abs(result.prediction[rows] - expected).max() < 0.02


def test_error_bars_are_of_the_size_of_the_errors():
    result = still_result()
    draws = result.sample_movies(result.times[0])[:, 0]
    for flux, east, north, _ in knots()[:2]:
        spread = np.std([flux_near(draw, east - 1, north + 2) for draw in draws])
        assert abs(flux_near(first_frame(result), east - 1, north + 2) - flux) < 4 * spread < 0.15 * flux


def test_knots_move_between_epochs_and_are_not_cross_faded():
    result = series_result()
    epochs = distinct_times(result)
    frame = result.movie(epochs[1:3].mean())[0]
    flux, east, north, _ = knots(np.mean(YEARS[1:3]))[1]
    assert flux_near(frame, east, north, 0.35) > 0.75 * flux  # its places at the two epochs are 0.54 mas away
    assert flux_near(frame, 0, 0) == pytest.approx(1.115, rel=0.05) and frame.min() > -0.005 * frame.max()
    assert result.chi2 < 1.2 and result.noise.sizes["epoch"] == 4 and not result.warnings
    assert np.allclose(result.movie(epochs).sum(("y", "x")), [knots(year)[:, 0].sum() for year in YEARS], rtol=0.04)


def test_modes_and_spectrum_give_the_series_back():
    result = series_result()
    hours, modes = np.linspace(result.times[0], result.times[-1], 5), result.modes(48).values
    waves = np.exp(1j * np.outer(hours - hours[0], result.spectrum["omega"]))
    movie = result.movie(hours, 48).values
    assert np.abs(modes[0].real + 2 * np.tensordot(waves, modes[1:], 1).real - movie).max() < 1e-4 * movie.max()


def test_a_series_is_saved_whole_and_small_and_takes_dates(tmp_path):
    result = series_result()
    result.save(tmp_path / "jet.nc")
    again = nd.open_result(tmp_path / "jet.nc")
    assert (tmp_path / "jet.nc").stat().st_size < 3e6 and again.noise.equals(result.noise)
    assert again.std("2011-03-01", 32).identical(result.std("2011-03-01", 32))
    assert np.allclose(again.movie("2011-01-01", 32), result.movie(365 * 24, 32))


def test_ctrl_c_keeps_the_epochs_that_are_done_and_resumes_to_the_same_fit(tmp_path, monkeypatch):
    data, imaged, image = series().select(time_max=24 * 400), [], epoch.Epoch.image

    def counted(task, *rest):
        imaged.append(task)
        if len(imaged) == 2:
            raise KeyboardInterrupt
        return image(task, *rest)

    monkeypatch.setattr(epoch.Epoch, "image", counted)
    stopped = fit(data, checkpoint=tmp_path / "state")
    assert stopped.provenance["interrupted"] and flux_near(first_frame(stopped), 0, 0) == pytest.approx(1, rel=0.05)
    resumed = fit(data, checkpoint=tmp_path / "state", resume=True)
    assert len(imaged) == 3 and resumed.movie(npix=32).identical(fit(data).movie(npix=32))


def test_fits_side_by_side_give_the_image_and_the_history_of_one_thread():
    before, results = torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            results.append(fit(observe(knots(), free_phases=True)))
    finally:
        torch.set_num_threads(before)
    alone, together = (first_frame(result, npix=32).values for result in results)
    np.testing.assert_allclose(together, alone, atol=1e-5 * alone.max())
    np.testing.assert_allclose(*(result.history.chi2 for result in results), rtol=1e-6)


def test_phases_too_fast_to_average_are_taken_out_of_large_data_first(monkeypatch):
    data, index = observe(knots()), observe(knots()).index
    turns = np.exp(2j * np.pi * np.random.default_rng(0).random((len(index.times), len(index.stations))))
    monkeypatch.setattr(epoch, "SETTINGS", dataclasses.replace(epoch.SETTINGS, most_bins=len(data) // 2))
    result = fit(dataclasses.replace(data, vis=data.vis * index.on_baselines(turns)), imager="jet")
    assert flux_near(first_frame(result), *knots()[1, 1:3]) == pytest.approx(0.3, rel=0.1) and result.chi2 < 1.2


def test_bins_are_shortened_for_a_compact_knot_far_from_the_core():
    result = fit(observe(np.array([[1, 0, 0, 0.04], [0.5, 50, 20, 0.04]])), imager="jet", gains=False)
    assert result.chi2 < 1.2


def test_options_are_kept():
    recipe = nd.Recipe(npix=48, posterior_draws=0, steps=2)
    result = fit(observe(knots()), fov_uas=16e3, flux=2.66, recipe=recipe)
    image = first_frame(result)
    assert result.domain.x_edges == pytest.approx((8e3, -8e3)) and result.domain.shape == (48, 48)
    assert float(image.sum()) == pytest.approx(2.66, rel=1e-3) and flux_near(image, 0, 0) == pytest.approx(2, rel=0.05)
    assert result.posterior is None and result.chi2 < 1.2


def test_calibrated_data_need_no_gains_and_closures_need_no_phases():
    plain = fit(observe(knots()), gains=False)
    assert plain.gains is None and plain.chi2 < 1.15
    closed = fit(observe(knots(), free_phases=True), data_terms="closure_phase,log_closure_amplitude", flux=1.33)
    assert flux_near(first_frame(closed), *knots()[1, 1:3]) == pytest.approx(0.3, rel=0.1) and closed.chi2 < 1.3


def test_noise_alone_and_a_field_too_small_are_warned_of():
    empty = nd.load([observe(knots() * [0, 1, 1, 1], day=day) for day in (0, 90)])
    assert "hardly detect" in " ".join(fit(empty, imager="jet").warnings)
    assert "fov_uas" in " ".join(fit(observe(knots()), fov_uas=2e3).warnings)


def test_an_epoch_that_cannot_be_imaged_is_named():
    good, later = observe(knots()), observe(knots(), day=365)
    assert "2011-01-01 have under 4 stations" in fit(nd.load([good, later.select(stations="S0,S1")])).warnings[0]
    both = nd.load([good, later])
    with pytest.raises(nd.InputError, match="2011-01-01 is zero"):
        fit(dataclasses.replace(both, vis=both.vis * (both.time < 24)))


def test_which_data_are_taken_for_jets():
    def orbiting(hour):
        return np.array([[1, 0, 0, 0.05], [0.5, np.sin(2 * hour + ANGLE), np.cos(2 * hour + ANGLE), 0.1]])

    def suits(data):
        return jets.suits(Imaging(data, Options()))

    night = observation(gains=True)
    assert suits(observe(knots(), free_phases=True)) and suits(series()) and not suits(observe(orbiting))
    assert not suits(night) and not suits(nd.load([night, dataclasses.replace(night, mjd=night.mjd + 4)]))


def test_the_jet_of_m87_points_west_north_west(real_data):
    result = fit(real_data / "uvfits/mojave.uvfits")
    assert result.provenance["notes"]["jet_angle_deg"] == pytest.approx(289, abs=5)
    assert result.chi2 < 2 and not result.warnings and float(first_frame(result).sum()) == pytest.approx(2.9, rel=0.1)
