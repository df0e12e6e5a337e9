"""Files of format version 1 must open, and mean the same, for good. Never write these two again."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import ndmd_fast as nd

HERE = Path(__file__).parent


def test_a_fast_fit_with_gains_a_light_curve_and_a_posterior():
    result = nd.open_result(HERE / "version1_fast.nc")
    frames = [[0.333075, 0.629615, 0.795650, 0.274993], [0.337255, 0.707781, 0.798577, 0.256387]]
    np.testing.assert_allclose(result.movie([13, 15], npix=2).values.reshape(2, 4), frames, rtol=1e-4)
    np.testing.assert_allclose(
        result.std(15, npix=2).values.ravel(), [0.212682, 0.132282, 0.101566, 0.208846], rtol=1e-4
    )
    assert [result.spectrum[name].item() for name in ("omega", "omega_error")] == pytest.approx([6.9317717, 0.2068201])
    assert result.gains.sel(station="LMT")[1].item() == pytest.approx(-2.4181864 - 0.2211320j)
    assert (len(result.data), result.recipe.name, len(result.warnings)) == (189, "fast", 2)


def test_a_fit_of_the_papers_networks():
    result = nd.open_result(HERE / "version1_paper.nc")
    frames = [[1.451607, 0.431775, 0.521811, -0.494167], [1.438336, 0.423158, 0.537748, -0.473432]]
    np.testing.assert_allclose(result.movie([13, 15], npix=2).values.reshape(2, 4), frames, rtol=1e-4)
    assert (result.spectrum["omega"].item(), result.chi2) == pytest.approx((30.0395987, 453.126264))
    # The movie at the top of the file was worked out when it was written.
    np.testing.assert_allclose(result.movie(), xr.load_dataset(HERE / "version1_paper.nc")["movie"], atol=1e-7)
