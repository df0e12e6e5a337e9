"""Fits of Q and U. Stokes I is fitted once, and most tests put other cross hands under it."""

import base64
import re
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
import simulated_gpu
import torch
import xarray as xr
from astropy.io import fits
from PIL import Image, ImageSequence

import ndmd_fast as nd
from ndmd_fast import analysis, report, simulate
from ndmd_fast.report import ticks
from ndmd_fast.sky.polarised import search
from ndmd_fast.sky.polarised.stage import with_polarisation
from ndmd_fast.subject import Options
from ndmd_fast.training import Progress

RING = simulate.still_ring(centre_uas=(9, -5))
ORDERED = simulate.polarise(RING, spiral=0.3, pitch_deg=35, uniform=0.1, angle_deg=-20)
SEEN = {"array": "ngeht", "cadence_seconds": 300, "gains": simulate.GainErrors(phase_rad=0.1)}
GRID = {"npix": 40, "fov_uas": 120}
OMEGA = 9.0


def linear(source, hours, **grid):
    q, u = (source.movie(hours, stokes=name, **(grid or GRID)) for name in "QU")
    return analysis.blur(q, 15).values + 1j * analysis.blur(u, 15).values


def error(result, scene, hours):
    ours, true = linear(result, hours), linear(scene, hours)
    return (np.linalg.norm(ours - true) / np.linalg.norm(true)) ** 2


def turned(data, angle):
    """With Q + iU multiplied by exp(i angle) in each row."""
    return replace(data, rl=data.rl * np.exp(1j * angle), lr=data.lr * np.exp(-1j * angle))


def refitted(still, data, progress=None, **options):
    total = replace(still, data=data, polarisation=None, warnings=())
    return with_polarisation(total, Options(**options), progress or Progress(visible=False))


@pytest.fixture(scope="module")
def still():
    return nd.fit(simulate.observe(ORDERED, **SEEN), gains=(0.1, 0.1), stokes="IQU", progress=False)


@pytest.fixture(scope="module")
def turning(still):
    """Every tick turns, on a ring that stays as it is."""
    return refitted(still, turned(still.data, OMEGA * (still.data.time - 13)))


def test_a_still_pattern_off_the_centre(still):
    assert error(still, ORDERED, 13) < 0.06 and not still.spectrum.sizes["mode"] and not still.warnings
    assert 0.8 < still.chi2_terms["cross_hands"] < 1.3
    ours, true = (
        analysis.polarisation_figures(*(each.movie(13, stokes=name, **GRID) for name in "IQU"), fwhm_uas=20).squeeze()
        for each in (still, ORDERED)
    )
    assert ours.beta2 == pytest.approx(float(true.beta2), rel=0.1)
    assert abs(ours.beta2_angle - true.beta2_angle) < 4 and abs(ours.net_angle - true.net_angle) < 4


def test_error_bars_hold_the_truth_and_are_well_under_the_signal(still):
    bright = (total := RING.movie(13, **GRID).values) > 0.1 * total.max()
    true, spread = ORDERED.movie(13, stokes="Q", **GRID).values, still.std(13, stokes="Q", **GRID)
    assert (abs(still.movie(13, stokes="Q", **GRID) - true) < 1.645 * spread).values[bright].mean() > 0.75
    assert np.linalg.norm(spread) < 0.6 * np.linalg.norm(true)
    scatter = still.sample_movies(13, stokes="Q", **GRID) - still.movie(13, stokes="Q", **GRID)
    np.testing.assert_allclose(np.sqrt((scatter**2).mean("draw")).values[bright], spread.values[bright], atol=1e-7)


def test_q_and_u_may_move_when_i_does_not_and_are_forecast(still, turning):
    strongest = turning.spectrum.isel(mode=0)
    assert (
        strongest.omega == pytest.approx(OMEGA, rel=0.01) and strongest.amplitude == 0 < strongest.polarised_amplitude
    )
    hours = np.array([12.8, 13.7, 14.6])
    true = linear(ORDERED, hours) * np.exp(1j * OMEGA * (hours - 13))[:, None, None]
    assert np.linalg.norm(linear(turning, hours) - true) ** 2 < 0.06 * np.linalg.norm(true) ** 2
    xr.testing.assert_equal(turning.movie(hours), still.movie(hours))


def test_a_spot_carries_its_polarisation_round():
    scene = simulate.polarise(simulate.ring_with_spot(), spiral=0.4)
    result = nd.fit(simulate.observe(scene, cadence_seconds=240), gains=False, stokes="iqu", progress=False)
    assert error(result, scene, [12.9, 13.5, 14.5]) < 0.05
    assert_modes_give_the_movies(result)


def sums_of_modes(result, hours):
    """I, and Q + iU."""
    waves = np.exp(np.outer(hours - result.times[0], result.spectrum.alpha + 1j * result.spectrum.omega))
    modes = (result.modes(stokes=name).values for name in "IQU")
    total, q, u = (each[0].real + 2 * np.tensordot(waves, each[1:], 1).real for each in modes)
    return total, q + 1j * u


def assert_modes_give_the_movies(result):
    hours = result.times[::4]
    total, linear = sums_of_modes(result, hours)
    held = np.exp(1j * np.angle(linear)) * np.minimum(abs(linear), total.clip(0))
    for name, values in zip("IQU", (total, held.real, held.imag), strict=True):
        np.testing.assert_allclose(values, result.movie(hours, stokes=name), atol=1e-3 * values.max())


def test_one_spectrum_serves_all_three(turning):
    assert_modes_give_the_movies(turning)


def test_polarised_light_stays_under_the_total(still):
    result = refitted(
        still, simulate.observe(simulate.polarise(RING, spiral=1, disorder=0.5, omega=0), **SEEN), modes=0
    )
    total, linear = sums_of_modes(result, result.times[:1])
    assert abs(linear).sum() > 0.6 * total.sum()
    assert (abs(linear) - total.clip(0)).clip(0).sum() < 0.02 * abs(linear).sum()  # before any cut


def test_what_outshines_stokes_i_is_cut_and_keeps_its_angle(still):
    bright = replace(still.polarisation, modes=9 * still.polarisation.modes, carried=9 * still.polarisation.carried)
    total, q, u = (replace(still, polarisation=bright).movie(15, stokes=name).values for name in "IQU")
    before = still.movie(15, stokes="Q").values + 1j * still.movie(15, stokes="U").values
    expected = np.exp(1j * np.angle(before)) * np.minimum(9 * abs(before), total.clip(0))
    assert (9 * abs(before) > total).mean() > 0.2
    np.testing.assert_allclose(q + 1j * u, expected, atol=1e-4 * total.max())


def test_lines_that_outshine_stokes_i_do_not_win(still, turning, monkeypatch):
    def inflated(*arguments):
        best = best_motion(*arguments)
        return replace(best, whitened=30 * best.whitened)

    best_motion = search.motion.best_motion
    monkeypatch.setattr(search.motion, "best_motion", inflated)
    monkeypatch.setattr(search, "ROUNDS", search.ROUNDS[:2])
    kinds = [each.provenance["notes"]["polarised_own_motion"] for each in (turning, refitted(still, turning.data))]
    assert kinds[0] != kinds[1] == "broadband"


def test_one_hand_is_enough_and_flagged_values_are_ignored(still):
    assert error(refitted(still, replace(still.data, lr=1e3, lr_sigma=np.inf), modes=0), ORDERED, 13) < 0.15


def test_leakage_is_named_and_is_not_taken_for_motion(still):
    result = refitted(still, simulate.observe(ORDERED, flaws=simulate.Flaws(leakage=0.08), **SEEN))
    assert "leaks" in result.warnings[0] and not result.spectrum.sizes["mode"]


def test_uncorrected_feeds_are_named(still):
    index = still.data._index
    angles = np.random.default_rng(0).uniform(-1.5, 1.5, len(index.stations))
    result = refitted(still, turned(still.data, angles[index.station1] + angles[index.station2]), modes=0)
    assert "feeds' rotation" in result.warnings[0]


def test_an_unpolarised_source_is_said_to_be_so(still):
    result = refitted(still, simulate.observe(simulate.polarise(RING, spiral=0), **SEEN), modes=0)
    assert "upper limits" in result.warnings[0]
    assert abs(linear(result, 13)).sum() < 0.02 * RING.movie(13).sum()


def test_no_tensor_strays_from_a_simulated_gpu(still, monkeypatch):
    monkeypatch.setattr(search, "ROUNDS", [search.Round(10, 40, 1, 0.5)] * 3)
    gpu = simulated_gpu.install(monkeypatch)
    with gpu:
        result = refitted(still, still.data, modes=1, device=torch.device("cuda", 0), backend="reference")
    assert not gpu.faults, "\n".join(sorted(gpu.faults))
    assert np.isfinite(result.std(13, stokes="Q")).all()


def test_ctrl_c_keeps_what_there_is(still):
    class Impatient(Progress):
        def advance(self, *_, **__):
            raise KeyboardInterrupt

    result = refitted(still, still.data, Impatient(visible=False))
    assert (
        result.provenance["interrupted"] and "interrupted" in result.warnings[-1] and error(result, ORDERED, 13) < 0.1
    )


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


def test_one_stamp_a_light_curve_and_a_set_number_of_modes(still):
    instant = nd.fit(still.data.select(time_max=12.61), flux=2.3, stokes="IQU", progress=False)
    assert instant.movie(npix=1, stokes="Q").item() == pytest.approx(
        ORDERED.movie(13, stokes="Q").sum().item(), rel=0.3
    )
    assert refitted(still, still.data, modes=2).spectrum.sizes["mode"] == 2


def test_ticks_point_east_of_north():
    frames = np.exp(2j * np.radians([0, 30]))[:, None, None] * np.ones((8, 8))
    north, tilted = (each[0, 2:] - each[0, :2] for each in ticks.tick_strokes(frames))
    assert abs(north[0]) < 1e-9 and tilted[0] / tilted[1] == pytest.approx(np.tan(np.radians(30)))  # up and to the left


def test_the_page_and_the_gif_draw_ticks_and_the_loop(turning, tmp_path):
    report.write_report(turning, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    strips = [ElementTree.fromstring(base64.b64decode(each)) for each in re.findall(r'svg\+xml;base64,([^"]+)', page)]
    assert "Mean polarisation" in page and "β₂" in page and [bool(each[0].get("d")) for each in strips] == [True] * 2
    report.write_gif(turning, tmp_path / "movie.gif")
    colour = list(bytes.fromhex(ticks.TICK_COLOUR[1:]))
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
        replace(still, polarisation=None).movie(stokes="Q")


def test_the_ehts_stokes_i_release_is_refused(real_data):
    with pytest.raises(nd.InputError, match="Stokes I releases"):
        nd.fit(real_data / "eht/SR1_M87_2017_101_lo_hops_netcal_StokesI.uvfits", stokes="IQU")
