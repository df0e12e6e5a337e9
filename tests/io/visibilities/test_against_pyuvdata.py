"""pyuvdata reads what we write, and we read what it writes."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.utils import iers
from numpy.testing import assert_allclose

import ndmd_fast as nd

pyuvdata = pytest.importorskip("pyuvdata")
pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(autouse=True)
def offline():
    with iers.conf.set_temp("auto_download", False):
        yield


def observation(stations):
    u, v, sigma, *parts = np.random.default_rng(0).uniform(0.1, 1, (9, 6))
    vis, rl, lr = np.array(parts[:3]) + 1j * np.array(parts[3:])
    ends = {
        "station1": np.tile(stations[:1] * 2 + stations[1:2], 2),
        "station2": np.tile(stations[1:] + stations[2:], 2),
    }
    cross = {"rl": rl, "lr": lr, "rl_sigma": 2 * sigma, "lr_sigma": 3 * sigma}
    place = {"source": "M87", "ra_deg": 187.7, "dec_deg": 12.4, "mjd": 57854}
    return nd.Visibilities(
        time=np.repeat([1, 2], 3), u=1e9 * u, v=1e9 * v, vis=vis, sigma=sigma, **ends, **cross, **place
    )


@pytest.mark.parametrize("stations", [["AA", "AZ", "LM"], ["A@227.1GHz", "B@227.1GHz", "C@227.1GHz"]])
def test_pyuvdata_reads_our_uvfits(tmp_path, stations):
    ours = observation(stations)
    nd.simulate.write_uvfits(ours, tmp_path / "ours.uvfits")
    theirs = pyuvdata.UVData.from_file(tmp_path / "ours.uvfits")
    # It lists each baseline the other way round.
    assert_allclose(theirs.data_array[:, 0].conj().T, [ours.vis, ours.vis, ours.rl, ours.lr], rtol=1e-6)
    assert_allclose(-theirs.uvw_array[:, :2].T * theirs.freq_array / 299_792_458, [ours.u, ours.v], rtol=1e-6)
    assert_allclose(theirs.nsample_array[:, 0, :2].sum(1), ours.sigma**-2, rtol=1e-6)
    assert_allclose((theirs.time_array - 2_400_000.5 - ours.mjd) * 24, ours.time, atol=1e-5)
    assert list(theirs.telescope.antenna_names) == stations


def test_and_rows_that_share_a_time_and_baseline(tmp_path):
    ours = replace(observation(["AA", "AZ", "LM"]), time=1.0, channel_hz=np.repeat([229e9, 231e9], 3))
    nd.simulate.write_uvfits(ours, tmp_path / "ours.uvfits")
    theirs = pyuvdata.UVData.from_file(tmp_path / "ours.uvfits")
    assert_allclose(theirs.data_array[..., 0][~theirs.flag_array[..., 0]].conj(), ours.vis, rtol=1e-6)
    assert_allclose(theirs.freq_array, [229e9, 231e9])


@pytest.mark.parametrize(("form", "options"), [("uvh5", {}), ("ms", {}), ("ms", {"flip_conj": False})])
def test_we_read_what_it_makes_of_them(tmp_path, form, options):
    pytest.importorskip("casacore" if form == "ms" else "h5py")
    ours = observation(["AA", "AZ", "LM"])
    nd.simulate.write_uvfits(ours, tmp_path / "ours.uvfits")
    theirs = pyuvdata.UVData.from_file(tmp_path / "ours.uvfits")
    getattr(theirs, f"write_{form}")(str(tmp_path / f"theirs.{form}"), **options)
    back = nd.load(tmp_path / f"theirs.{form}")
    places_m = ([each.position_m for each in data.antennas] for data in (back, nd.load(tmp_path / "ours.uvfits")))
    assert_allclose(*places_m, atol=0.01)
    for name in ("time", "u", "v", "vis", "rl", "lr", "ra_deg", "dec_deg", "frequency_hz"):
        assert_allclose(getattr(back, name), getattr(ours, name), rtol=1e-5, err_msg=name)
    assert_allclose(back.rl_sigma / back.sigma, 2, rtol=1e-5)
