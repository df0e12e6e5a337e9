"""Stokes Q and U of a compact source, with leakage and Faraday rotation. Two short fits serve most tests."""

import base64
import re
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
import xarray as xr
from astropy.io import fits
from PIL import Image, ImageSequence
from small_rings import LEAKAGE, ORDERED, RING, SEEN, fit, leaky_result

import ndmd_fast as nd
from ndmd_fast import analysis, report, simulate
from ndmd_fast.data.faraday import rotation_measure
from ndmd_fast.report import reels

ORBITING = simulate.polarise(simulate.ring_with_spot(), spiral=0.4)
GRID = {"npix": 40, "fov_uas": 120}
RAD_PER_M2 = 5e7  # 100° across the band


def linear(source, hours, **grid):
    q, u = (source.movie(hours, stokes=name, **(grid or GRID)) for name in "QU")
    return analysis.blur(q, 15).values + 1j * analysis.blur(u, 15).values


def error(result, scene, hours):
    ours, true = linear(result, hours), linear(scene, hours)
    return (np.linalg.norm(ours - true) / np.linalg.norm(true)) ** 2


def in_channels(data, rad_per_m2):
    """Each row four times, at frequencies that span 1 %."""
    scale = 1 + np.linspace(-0.005, 0.005, 4).repeat(len(data))
    turn = np.exp(2j * rad_per_m2 * (299_792_458 / data.frequency_hz) ** 2 * (scale**-2 - 1))
    columns = {name: np.tile(each, 4) for name, each in data._columns.items()}
    for name, factor in {"u": scale, "v": scale, "channel_hz": scale, "rl": turn, "lr": 1 / turn}.items():
        columns[name] = columns[name] * factor
    return replace(data, **columns)


def true_figures(scene):
    movies = (scene.movie(13, stokes=name, **GRID)[0] for name in "IQU")
    return analysis.polarisation_figures(*movies, fwhm_uas=20)


@pytest.fixture(scope="module")
def still():
    return leaky_result()


@pytest.fixture(scope="module")
def turning():
    data = in_channels(simulate.observe(ORBITING, cadence_seconds=300), RAD_PER_M2)
    return fit(data, gains=False, stokes="iqu")


def test_a_still_pattern_is_found_through_leakage(still):
    assert error(still, ORDERED, 13) < 0.06 and not still.spectrum.sizes["mode"]
    assert 0.7 < still.chi2_terms["cross_hands"] < 1.3 and "cross hands" not in " ".join(still.warnings)


def test_the_figures_of_a_result_have_a_row_for_each_draw(still):
    ours, true = analysis.polarisation_figures(still, fwhm_uas=20), true_figures(ORDERED)
    assert dict(ours.sizes) == {"draw": len(still.posterior)} and 0 < ours.beta2.std() < 0.02
    assert ours.beta2.median() == pytest.approx(float(true.beta2), rel=0.1)
    assert all(abs(ours[name].median() - true[name]) < 5 for name in ("beta2_angle", "net_angle"))


def test_each_station_has_its_leakage_within_its_errors(still):
    table = still.leakage
    misses = np.array([table["right"], table["left"]]) - LEAKAGE
    assert np.linalg.norm(misses) < 0.4 * np.linalg.norm(LEAKAGE)
    assert 0.3 < np.sqrt(np.mean(abs(misses / [table["right_error"], table["left_error"]]) ** 2) / 2) < 2


def test_calibrated_rows_are_those_of_the_sky_in_every_hand(still):
    ours, true = still.calibrated(), simulate.observe(ORDERED, noise=False, **SEEN)
    np.testing.assert_array_equal([ours.time, ours.u], [still.data.time, still.data.u])
    for name in ("vis", "rl", "lr"):
        before, after = (np.linalg.norm(getattr(each, name) - getattr(true, name)) for each in (still.data, ours))
        assert after < 0.6 * before, name


def test_error_bars_hold_the_truth_and_are_well_under_the_signal(still):
    bright = (total := RING.movie(13, **GRID).values) > 0.1 * total.max()
    true, spread = ORDERED.movie(13, stokes="Q", **GRID).values, still.std(13, stokes="Q", **GRID)
    assert (abs(still.movie(13, stokes="Q", **GRID) - true) < 1.645 * spread).values[bright].mean() > 0.75
    assert np.linalg.norm(spread) < 0.6 * np.linalg.norm(true)
    scatter = still.sample_movies(13, stokes="Q", **GRID) - still.movie(13, stokes="Q", **GRID)
    np.testing.assert_allclose(np.sqrt((scatter**2).mean("draw")).values[bright], spread.values[bright], atol=1e-7)


def test_a_spot_carries_its_polarisation_round_and_into_the_forecast(turning):
    assert error(turning, ORBITING, [12.9, 13.5, 14.5]) < 0.1 and turning.leakage is None


def test_the_rotation_measure_is_reported_and_costs_no_polarisation(turning):
    measure, spread = turning.provenance["notes"]["rotation_measure_rad_per_m2"]
    assert abs(measure - RAD_PER_M2) < 4 * spread < 0.1 * RAD_PER_M2 and "rotation measure" in turning._repr_html_()
    assert turning.chi2_terms["cross_hands"] < 1.5


def test_averaged_channels_keep_their_polarisation():
    data = simulate.observe(ORBITING, cadence_seconds=600)
    merged = in_channels(data, -RAD_PER_M2).average(0, channels=True)
    assert np.linalg.norm(merged.rl) == pytest.approx(np.linalg.norm(data.rl), rel=0.01)
    assert rotation_measure(in_channels(data, 0)) == (0, 0)


def test_one_spectrum_gives_all_three_movies(turning):
    hours, spectrum = turning.times[::4], turning.spectrum
    waves = np.exp(np.outer(hours - hours[0], spectrum.alpha + 1j * spectrum.omega))
    modes = (turning.modes(stokes=name).values for name in "IQU")
    total, q, u = (each[0].real + 2 * np.tensordot(waves, each[1:], 1).real for each in modes)
    assert (np.hypot(q, u) - total).max() < 0.01 * total.max()  # before any cut
    for name, values in zip("IQU", (total, q, u), strict=True):
        np.testing.assert_allclose(values, turning.movie(hours, stokes=name), atol=0.01 * total.max())


def test_an_unpolarised_source_is_said_to_be_so_and_a_flagged_hand_is_ignored():
    data = replace(simulate.observe(simulate.polarise(RING, spiral=0), **SEEN), lr=1e3, lr_sigma=np.inf)
    result = fit(data, modes=0, gains=False, stokes="IQU")
    assert "upper limits" in " ".join(result.warnings)
    assert abs(linear(result, 13)).sum() < 0.02 * RING.movie(13).sum()


def test_hands_that_are_out_of_phase_are_named():
    data = simulate.observe(ORDERED, **SEEN)
    angles = np.random.default_rng(0).uniform(-3, 3, len(data.index.stations))
    turn = np.exp(1j * (angles[data.index.station1] + angles[data.index.station2]))
    result = fit(replace(data, rl=data.rl * turn, lr=data.lr / turn), modes=0, gains=False, stokes="IQU")
    assert "R−L phases" in " ".join(result.warnings)


def test_saved_results_and_exports_carry_q_and_u(turning, tmp_path):
    turning.save(tmp_path / "result.nc")
    opened, hours = nd.open_result(tmp_path / "result.nc"), [13.0, 13.1]
    xr.testing.assert_identical(opened.std(hours, stokes="U"), turning.std(hours, stokes="U"))
    xr.testing.assert_identical(opened.spectrum, turning.spectrum)
    opened.export_movie(tmp_path / "movie.h5", hours, **GRID)
    opened.export_movie(tmp_path / "movie.nc", hours, std=True, **GRID)
    for scene in (
        simulate.load_movie(tmp_path / "movie.h5", stokes="IQU"),
        simulate.load_movie(tmp_path / "movie.nc", stokes="IQU", variable="intensity"),
    ):
        np.testing.assert_allclose(linear(scene, hours), linear(turning, hours), atol=1e-7)


def test_fits_has_q_and_u_on_its_stokes_axis(still, tmp_path):
    still.export_movie(tmp_path / "image.fits", 13, **GRID)
    planes = [still.movie(13, stokes=name, **GRID).values[:, ::-1] for name in "IQU"]
    np.testing.assert_allclose(fits.getdata(tmp_path / "image.fits"), planes, atol=1e-9)


def test_ticks_point_east_of_north():
    frames = np.exp(2j * np.radians([0, 30]))[:, None, None] * np.ones((8, 8))
    north, tilted = (each[0, 2:] - each[0, :2] for each in reels.tick_strokes(frames))
    assert abs(north[0]) < 1e-9 and tilted[0] / tilted[1] == pytest.approx(np.tan(np.radians(30)))  # up and to the left


def test_the_page_and_the_gif_draw_ticks_and_the_loop(turning, tmp_path):
    report.write_report(turning, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    strips = [ElementTree.fromstring(base64.b64decode(each)) for each in re.findall(r'svg\+xml;base64,([^"]+)', page)]
    assert "Mean polarisation" in page and "β₂" in page and [bool(each[0].get("d")) for each in strips] == [True] * 2
    report.write_gif(turning, tmp_path / "movie.gif")
    colour = list(bytes.fromhex(reels.TICK_COLOUR[1:]))
    with Image.open(tmp_path / "movie.gif") as gif:
        first, *_, last = ((np.array(each.convert("RGB")) == colour).all(-1) for each in ImageSequence.Iterator(gif))
    for half in np.array_split(np.array([first, first != last]), 2, axis=2):
        assert half.any((1, 2)).all()


def test_what_cannot_be_polarised_is_refused(still):
    plain = simulate.observe(RING, cadence_seconds=1200)
    zeros = replace(plain, rl=0, lr=0, rl_sigma=1, lr_sigma=1)
    samples = nd.Samples(time=[0, 1], x=[0, 1], y=[0, 1], value=[1, 2])
    for data, stokes, cause in [
        (plain, "IQU", "no cross hands"),
        (zeros, "IQU", "all zero"),
        (samples, "IQU", "does not apply to samples"),
        (still.data, "IQUV", "V is not fitted"),
    ]:
        with pytest.raises(nd.InputError, match=cause):
            nd.fit(data, stokes=stokes)
    with pytest.raises(nd.InputError, match="has no Stokes Q"):
        replace(still, channels={}).movie(stokes="Q")
    with pytest.raises(nd.InputError, match="has no Stokes Q"):
        analysis.polarisation_figures(replace(still, channels={}))
    with pytest.raises(nd.InputError, match="a result alone"):
        analysis.polarisation_figures(still.movie(13))


def test_the_ehts_stokes_i_release_is_refused(real_data):
    with pytest.raises(nd.InputError, match="Stokes I releases"):
        nd.fit(real_data / "eht/SR1_M87_2017_101_lo_hops_netcal_StokesI.uvfits", stokes="IQU")
