"""The data decide whether the feeds' rotation is still in them."""

import warnings

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose
from small_jets import FRACTIONS, knots, polarised

import ndmd_fast as nd


def written(path, is_rotated):
    data = polarised(knots(), FRACTIONS, free_phases=True)
    nd.simulate.write_uvfits(data, path)
    angles, index = data._feed_rotation_rad(), data.index
    first, second = angles[index.frame, index.station1], angles[index.frame, index.station2]
    turns = is_rotated * np.array([second - first, first - second, -first - second, first + second]).T
    with fits.open(path, mode="update") as file:
        cells = file[0].data.data[:, 0, 0, 0, 0]
        noise = 0.003 * np.random.default_rng(0).normal(size=(*turns.shape, 2)) @ [1, 1j]
        values = (cells[..., :2] @ [1, 1j] + noise) * np.exp(1j * turns)
        cells[..., 0], cells[..., 1] = values.real, values.imag
    return data


def assert_same(back, data, is_rotated):
    assert ("rotation of the feeds" in str(back.history)) == is_rotated
    assert_allclose([back.vis, back.rl, back.lr], [data.vis, data.rl, data.lr], atol=0.02)


@pytest.mark.parametrize("is_rotated", [True, False])
def test_uvfits(tmp_path, is_rotated):
    data = written(tmp_path / "a.uvfits", is_rotated)
    assert_same(nd.load(tmp_path / "a.uvfits"), data, is_rotated)


@pytest.mark.parametrize(("form", "module"), [("uvh5", "h5py"), ("ms", "casacore")])
def test_what_pyuvdata_makes_of_it(tmp_path, form, module):
    pyuvdata, iers, _ = map(pytest.importorskip, ("pyuvdata", "astropy.utils.iers", module))
    data = written(tmp_path / "a.uvfits", True)
    with warnings.catch_warnings(action="ignore"), iers.conf.set_temp("auto_download", False):
        getattr(pyuvdata.UVData.from_file(tmp_path / "a.uvfits"), f"write_{form}")(str(tmp_path / f"a.{form}"))
    assert_same(nd.load(tmp_path / f"a.{form}"), data, True)


def test_real_files_that_were_corrected_are_left_alone(real_data):
    for path in [*real_data.glob("eht/SR2_M87*"), real_data / "uvfits/mojave.uvfits"]:
        assert "rotation of the feeds" not in str(nd.load(path).history)
