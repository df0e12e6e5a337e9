"""Stokes Q and U of jets, and the leakage."""

import dataclasses

import numpy as np
import pytest
from small_jets import FRACTIONS, LEAKAGE, fit, flux_near, knots, observe, polarised, polarised_result

import ndmd_fast as nd
from ndmd_fast.result.jet_traits import distinct_times


def linear_near(result, hour, east_mas, north_mas, radius_mas=0.7):
    q, u = (flux_near(result.movie(hour, stokes=name)[0], east_mas, north_mas, radius_mas) for name in "QU")
    return q + 1j * u


def leakage_in_errors(table, truth):
    misses = np.array([table["right"], table["left"]]) - truth
    return np.sqrt(np.mean(abs(misses / [table["right_error"], table["left_error"]]) ** 2) / 2)


def test_each_knot_has_its_polarisation_and_each_station_its_leakage():
    result = polarised_result()
    for fraction, (flux, east, north, _) in zip(FRACTIONS[:2], knots(), strict=False):
        assert linear_near(result, result.times[0], east, north) == pytest.approx(fraction * flux, abs=0.004)
    assert 0.5 < leakage_in_errors(result.leakage, LEAKAGE) < 1.5 and result.leakage["right_error"].max() < 0.003
    assert result.chi2_terms["cross_hands"] == pytest.approx(1, abs=0.1) and not result.warnings


def test_the_error_of_the_polarised_flux_is_of_the_size_of_the_noise():
    result = polarised_result()
    totals = result.sample_movies(result.times[0], stokes="Q").sum(("time", "y", "x"))
    assert abs(totals.mean() - (FRACTIONS @ knots()[:, 0]).real) < 3 * totals.std() < 0.03


def test_the_modes_themselves_never_outshine_stokes_i():
    result = fit(polarised(knots(), [0.1, 1.5j, 0]), stokes="IQU", gains=False)
    total, q, u = (result.modes(stokes=name).values[0].real for name in "IQU")
    assert (np.hypot(q, u) - total).max() < 1e-5 * total.max() and u.sum() > 0.25 and result.leakage is None


def test_polarisation_travels_with_its_knot_and_each_epoch_has_its_own_leakage(tmp_path):
    epochs = [
        polarised(knots(year), FRACTIONS, LEAKAGE * (1 - 2 * year), free_phases=True, day=365 * year) for year in (0, 1)
    ]
    bare = observe(knots(2), free_phases=True, day=730).select(drop_stations="S0")
    fit(nd.load([*epochs, bare]), stokes="IQU", recipe=nd.Recipe(posterior_draws=4)).save(tmp_path / "jet.nc")
    result = nd.open_result(tmp_path / "jet.nc")
    between = linear_near(result, distinct_times(result)[:2].mean(), *knots(0.5)[1, 1:3], 0.4)
    assert between == pytest.approx(0.3 * FRACTIONS[1], abs=0.015)
    assert all(leakage_in_errors(result.leakage.isel(epoch=k), (1 - 2 * k) * LEAKAGE) < 1.5 for k in (0, 1))
    assert result.chi2_terms["cross_hands"] < 1.15 and np.isnan(result.leakage["right"][2, 0])
    (warning,) = result.warnings
    assert "upper limits" in warning and "2012-01-01" in warning and "2011" not in warning


def test_faraday_rotation_is_taken_out_before_the_channels_are_merged():
    data, shares = polarised(knots(), FRACTIONS), np.linspace(-0.004, 0.004, 4)[:, None]
    columns = {name: np.tile(each, 4) for name, each in data._columns.items()}
    turn = np.exp(250j * shares).repeat(len(data))
    columns |= {
        "rl": columns["rl"] * turn,
        "lr": columns["lr"] / turn,
        "channel_hz": (data.channel_hz * (1 + shares)).ravel(),
    }
    result = fit(dataclasses.replace(data, **columns), stokes="IQU", imager="jet", recipe=nd.Recipe(posterior_draws=0))
    assert linear_near(result, data.time[0], *knots()[1, 1:3]) == pytest.approx(0.3 * FRACTIONS[1], abs=0.004)


def test_hands_that_are_out_of_phase_are_warned_of():
    result = fit(polarised(knots(), FRACTIONS, ratio_rad=1.5, sigma=0.003), stokes="IQU")
    assert "R−L phases" in " ".join(result.warnings)
