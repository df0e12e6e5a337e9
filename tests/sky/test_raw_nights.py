"""Nights with the flaws of real files, fitted with no options: what is learnt, and what is said."""

import dataclasses
import warnings
from functools import cache

import numpy as np
import pytest
import torch
from seeds import usually

import ndmd_fast as nd
from ndmd_fast import analysis, report, simulate
from ndmd_fast.data.averaging import even_bins
from ndmd_fast.report.findings import describe_findings
from ndmd_fast.sky.advice import scattering_hint
from ndmd_fast.sky.preparation import Preparation

RING = simulate.still_ring(size_uas=42, flux_jy=0.6, angle_deg=170)
FLAWS = simulate.Flaws(sigma_scale=1.6, systematic_fraction=0.02, resolved_flux_jy=0.5)
GAINS = simulate.GainErrors(offset=0.06, drift=0.02, scatter=0.005, coherent_scans=True, worse={"LMT": 5})
NIGHT = {"start_hours": 1, "duration_hours": 6, "cadence_seconds": 10, "scan_minutes": 3, "gap_minutes": 17}
GRID = {"npix": 48, "fov_uas": 144}
FEW = nd.Recipe(chains=8)


@cache
def night(flaws=FLAWS):
    return simulate.observe(RING, target=simulate.M87, gains=GAINS, flaws=flaws, fractional_noise=0, seed=1, **NIGHT)


@cache
def night_fit():
    return nd.fit(night(), progress=False)


def match(result, other):
    image, other = (analysis.blur(each, 10) for each in (result.movie(result.times[:1], **GRID), other))
    return float(np.mean(analysis.cross_correlation(analysis.align(image, other), other)))


def quietly(data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return nd.fit(data, progress=False, **options)


def test_a_raw_night_gives_the_still_ring_and_its_noise():
    result, noise = night_fit(), night_fit().noise
    assert match(result, RING.movie([1.0], **GRID)) > 0.95
    assert result.spectrum.sizes["mode"] == 0 and not result.warnings
    assert float(noise.sigma_scale) == pytest.approx(1.6, rel=0.08)
    assert 0.005 < noise.systematic_fraction < 0.04
    assert float(noise.resolved_flux_jy) == pytest.approx(0.5, abs=0.2)
    assert noise.averaged_seconds > 100


def test_the_result_speaks_of_the_users_own_rows():
    result, data = night_fit(), night()
    assert result.data is data and len(result.prediction) == len(data)
    assert result.gains.sizes["time"] == len(np.unique(data.time))
    misfit = np.sum(abs(result.prediction - data.vis) ** 2 / data.sigma**2)
    assert result.chi2 == pytest.approx(misfit / result.provenance["notes"]["degrees_of_freedom"], rel=1e-6)
    assert result.chi2 > 0.8 * 1.6**2  # against the stated σ


def test_data_prepared_by_hand_give_the_same_image():
    prepared = night().average(seconds=60).inflate_sigma(fraction=0.02)
    assert match(nd.fit(prepared, progress=False), night_fit().movie([1.0], **GRID)) > 0.98


def test_the_findings_are_said_in_words_and_hold_no_motion(tmp_path):
    facts = describe_findings(night_fit())
    assert facts["motion"].startswith("none") and "times the stated σ" in facts["noise"]
    assert "Jy" in facts["resolved-out flux"]
    report.write_report(night_fit(), tmp_path / "page.html", npix=32)
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert facts["noise"] in page and "Cylinder plot" not in page and "Periods" not in page


def test_an_honest_sigma_is_left_alone():
    preparation = Preparation(night(simulate.Flaws()))
    assert preparation.sigma_scale == 1


def test_phases_that_change_within_a_scan_are_not_averaged():
    incoherent = dataclasses.replace(GAINS, coherent_scans=False)
    data = simulate.observe(RING, target=simulate.M87, gains=incoherent, seed=1, **NIGHT | {"duration_hours": 2})
    assert Preparation(data).still_seconds == 0


def test_bins_are_even_and_never_cross_a_scan():
    hours = np.r_[np.arange(30), 100 + np.arange(9)] * 10 / 3600
    assert np.bincount(even_bins(hours, 120)).tolist() == [10, 10, 10, 9]


def test_unlike_chains_raise_a_warning_and_become_rivals(tmp_path):
    """Strong turbulence, seen for 1.6 h through unknown gains. Chains always differ, and for some seeds form groups."""
    scene = simulate.turbulent_disk(seed=8, contrast=0.9, inclination_deg=60, size_uas=70)
    data = simulate.observe(scene, gains=True, cadence_seconds=300, seed=8)
    for seed in range(6):
        result = quietly(data, seed=seed, modes=10, fov_uas=180)
        assert any("undecided" in text and "What would settle it" in text for text in result.warnings)
        if result.rivals:
            break
    assert result.rivals and all(rival.chi2 < 3 * result.chi2 for rival in result.rivals)
    result.save(tmp_path / "fit.nc")
    again = nd.open_result(tmp_path / "fit.nc")
    assert again.noise.identical(result.noise)
    for rival, opened in zip(result.rivals, again.rivals, strict=True):
        np.testing.assert_array_equal(rival.movie(npix=16), opened.movie(npix=16))
    report.write_report(again, tmp_path / "page.html", npix=24)
    assert 'alt="Rivals"' in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_a_remote_stations_gain_is_not_inflated():
    """Larger gains would let smaller modes explain the data."""
    scene = simulate.turbulent_disk(seed=5, contrast=0.6)
    data = simulate.observe(scene, cadence_seconds=120, seed=5)  # the true gains are 1
    assert usually(lambda seed: abs(quietly(data, seed=seed, recipe=FEW).noise.gain_offset).max() < 0.12)


def test_the_number_of_threads_does_not_change_the_fit():
    data, before, movies = simulate.observe(simulate.ring_with_spot(), cadence_seconds=600), torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            movies.append(quietly(data, gains=False, modes=0).movie(npix=24).values)
            assert torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(before)
    np.testing.assert_allclose(*movies, atol=1e-5 * movies[0].max())


def test_data_that_cannot_make_an_image_say_why():
    data = simulate.observe(RING, cadence_seconds=300)
    for cause, part in {
        "Two stations": data.select(stations=["ALMA", "SPT"]),
        "Three stations": data.select(stations=["ALMA", "LMT", "SPT"]),
        "One time stamp": data.select(time_max=data.time[0]),
    }.items():
        assert cause in " ".join(quietly(part, recipe=FEW).warnings)
    noise = np.random.default_rng(0).normal(size=2 * len(data)).view(complex) * data.sigma
    with pytest.raises(nd.InputError, match="not detected"):
        nd.fit(dataclasses.replace(data, vis=noise), progress=False)


def test_sgr_a_gets_a_hint_until_it_is_deblurred():
    data = dataclasses.replace(simulate.observe(RING, cadence_seconds=900), simulated=False)
    with pytest.warns(UserWarning, match="not deblurred") as caught:
        assert "hint" in describe_findings(nd.fit(data, modes=0, gains=False, recipe=FEW, progress=False))
    assert caught[0].filename == __file__
    assert scattering_hint(data.deblur()) is None


@pytest.mark.parametrize("name", ["SR1_M87_2017_096_lo", "SR1_M87_2017_101_hi"])
def test_m87_from_the_raw_file(name, real_data):
    result = nd.fit(real_data / f"eht/{name}_hops_netcal_StokesI.uvfits", progress=False)
    assert match(result, RING.movie([0.0], **GRID)) > 0.9
    assert result.spectrum.sizes["mode"] == 0 and not result.warnings
    assert 0.1 < result.noise.resolved_flux_jy < 0.9  # the data hold it only loosely
