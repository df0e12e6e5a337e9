import sys
from types import SimpleNamespace

import numpy as np
import pytest

from ndmd_fast import InputError, analysis, simulate


@pytest.fixture(scope="module")
def truth():
    return simulate.ring_with_spot().movie(np.arange(8) / 7, npix=40)


def test_scores_of_known_errors(truth):
    span = float(truth.max() - truth.min())
    np.testing.assert_allclose(analysis.rmse(truth + 0.01 * span, truth), 0.01 * span)
    np.testing.assert_allclose(analysis.psnr(truth + 0.01 * span, truth), 40)
    np.testing.assert_allclose(analysis.psnr(truth + 0.1, truth, peak=1), 20)
    np.testing.assert_allclose(analysis.normalised_error(1.5 * truth, truth), 0.25)
    np.testing.assert_allclose(analysis.cross_correlation(1 - 3 * truth, truth), -1)


def test_dynamic_error_sees_only_motion(truth):
    assert analysis.dynamic_error(truth + 5 * truth[0], truth).max() < 1e-20
    assert analysis.dynamic_error(truth.mean("time"), truth).mean() == pytest.approx(1)
    assert analysis.dynamic_error(truth[0], truth, observed=np.arange(8) < 3)[:3].mean() == pytest.approx(1)
    assert np.isnan(analysis.dynamic_error(truth, truth[0])).all()


def test_ssim_agrees_with_a_direct_sum_over_windows():
    rng = np.random.default_rng(0)
    true = rng.random((13, 12))
    ours = 0.8 * true + 0.2 * rng.random(true.shape)
    window = np.exp(-0.5 * (np.arange(-5, 6) / 1.5) ** 2)
    weights, scores = np.outer(window, window).ravel(), []
    for row, column in np.ndindex(3, 2):
        patches = [each[row : row + 11, column : column + 11].ravel() for each in (ours, true)]
        a, b = np.average(patches, axis=1, weights=weights)
        cov = np.cov(patches, aweights=weights, ddof=0)
        scores.append((2 * a * b + 1e-4) * (2 * cov[0, 1] + 9e-4) / (a * a + b * b + 1e-4) / (cov.trace() + 9e-4))
    assert analysis.ssim(ours, true, peak=1) == pytest.approx([np.mean(scores)])


def test_movies_on_different_grids_are_refused(truth):
    with pytest.raises(InputError, match="shapes"):
        analysis.rmse(truth[:3], truth)
    with pytest.raises(InputError, match="different x"):
        analysis.rmse(truth.sortby("x"), truth)


def test_lpips_is_reported_missing_and_never_replaced(truth, monkeypatch):
    def offline(**_):
        raise OSError("no weights")

    for package in (None, SimpleNamespace(LPIPS=offline)):
        monkeypatch.setitem(sys.modules, "lpips", package)
        with pytest.raises(ImportError, match="LPIPS is unavailable"):
            analysis.lpips(truth, truth)


def test_lpips_hands_over_grey_images_between_minus_one_and_one(truth, monkeypatch):
    seen = []
    network = SimpleNamespace(LPIPS=lambda **_: lambda ours, true: seen.append(true) or 0.5)
    monkeypatch.setitem(sys.modules, "lpips", network)
    assert len(analysis.lpips(truth, truth)) == 8
    assert seen[0].shape == (1, 3, 40, 40)
    assert (min(each.min() for each in seen), max(each.max() for each in seen)) == (-1, 1)


def test_blur_adds_the_beams_variance_along_its_axes():
    spot = simulate.hot_spot(size_uas=25).movie(0, npix=81, fov_uas=240)
    blurred = analysis.blur(spot, 30, minor_uas=10, angle_deg=45)[0]
    east, north = blurred.x, blurred.y - 12.5
    assert blurred.sum() == pytest.approx(1)
    for offset, fwhm in ((east + north, 30), (east - north, 10)):
        assert (blurred * offset**2 / 2).sum() == pytest.approx(25 + (fwhm / 2.3548) ** 2, rel=1e-3)


def test_align_undoes_shifts_and_forgives_wobble_only_when_asked(truth):
    shifted = simulate.ring_with_spot(centre_uas=(9, -13)).movie(truth.time, npix=40, fov_uas=160)
    assert analysis.normalised_error(analysis.align(shifted, truth), truth).max() < 1e-3
    shifted[::2] = truth[::2]
    assert analysis.normalised_error(analysis.align(shifted, truth), truth).max() > 0.1
    assert analysis.normalised_error(analysis.align(shifted, truth, each_frame=True), truth).max() < 1e-3
