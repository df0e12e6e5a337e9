import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ndmd_fast as nd
from ndmd_fast.io import limits

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
HZ, UVW = np.array([8e9, 8.1e9, 8.4e9]), np.arange(1.0, 13).reshape(4, 3) * 100
VIS = np.arange(1, 13).reshape(4, 3) * (1 + 2j)


def write(path, **changes):
    """Names use __ for /, and None leaves one out."""
    header = {"time_array": 2459000.5 + np.array([1, 1, 2, 2]) / 24, "uvw_array": UVW, "integration_time": [10.0] * 4}
    header |= {"ant_1_array": [0, 7, 0, 0], "ant_2_array": [7, 7, 7, 9], "antenna_numbers": [9, 0, 7]}
    header |= {"antenna_names": [b"HN", b"BR", b"FD"], "freq_array": HZ, "polarization_array": [-5, -6]}
    header |= {"spw_array": [3, 4], "flex_spw_id_array": [3, 3, 4], "phase_center_id_array": [1] * 4}
    centre = {"cat_name": b"M87", "cat_type": b"sidereal", "cat_lon": np.pi, "cat_lat": np.pi / 6}
    header |= {f"phase_center_catalog__1__{name}": value for name, value in centre.items()}
    data = {
        "visdata": np.stack([VIS, VIS], -1),
        "nsamples": np.full((4, 3, 2), 2.0),
        "flags": np.zeros((4, 3, 2), bool),
    }
    with h5py.File(path, "w") as file:
        for name, values in (header | data | changes).items():
            if values is not None and not ("catalog__1" in name and "phase_type" in changes):
                file[f"{'Data' if name in data else 'Header'}/{name.replace('__', '/')}"] = values
    return path


def test_rows_take_the_signs_of_uvfits(tmp_path):
    flags = np.zeros((4, 3, 2), bool)
    flags[3] = True
    data = nd.load(write(tmp_path / "obs", flags=flags))
    assert (data.source, data.ra_deg, data.mjd, data.index.stations) == ("M87", 180, 59000, ("BR", "FD"))
    assert_allclose(np.sort(data.vis), VIS[[0, 2]].ravel().conj())
    assert_allclose(np.sort(-data.v), np.outer(UVW[[0, 2], 1], HZ).ravel() / 299_792_458)
    assert_allclose([*data.sigma, *data.index.times], [0.5] * 6 + [1, 2], rtol=1e-7)
    assert set(nd.load(tmp_path / "obs", where="spw=4").channel_hz) == {8.4e9}


def test_longer_integrations_and_wider_channels_weigh_more(tmp_path):
    data = nd.load(write(tmp_path / "obs", integration_time=[10.0, 10, 10, 40], channel_width=[1e6, 1e6, 9e6]))
    assert_allclose(data.sigma[np.argsort(abs(data.vis))], 0.5 / np.outer([1, 1, 2], [1, 1, 3]).ravel())


def test_telescopes(tmp_path):
    place = {"longitude": 90.0, "latitude": 0.0, "altitude": 0.0, "antenna_positions": np.eye(3)}
    feeds = {"feed_array": [[b"y", b"x"]] * 3, "feed_angle": [[0, np.pi / 2]] * 3, "mount_type": [b"fixed"] * 3}
    antenna = nd.load(write(tmp_path / "obs", **place, **feeds)).antennas[0]
    assert (antenna.name, antenna.mount, antenna.feed_deg) == ("BR", "fixed", 90)
    assert_allclose(antenna.position_m, [0, 6378138, 0], atol=1e-6)


def test_a_centre_in_b1950(tmp_path):
    centre = {
        "cat_lon": np.radians(186.638533),
        "cat_lat": np.radians(2.328694),
        "cat_frame": b"fk4",
        "cat_epoch": 1950,
    }
    data = nd.load(write(tmp_path / "obs", **{f"phase_center_catalog__1__{key}": centre[key] for key in centre}))
    assert_allclose([data.ra_deg, data.dec_deg], [187.277915, 2.052388], atol=3e-4)  # 3C 273


def test_the_first_version_of_the_format(tmp_path):
    integers = np.zeros((4, 1, 3, 2), [("r", "i4"), ("i", "i4")])
    integers["r"], integers["i"] = VIS.real[:, None, :, None], VIS.imag[:, None, :, None]
    old = {"visdata": integers, "freq_array": HZ[None], "flex_spw_id_array": None, "phase_center_id_array": None}
    with pytest.warns(UserWarning, match="not phased"):
        data = nd.load(
            write(tmp_path / "obs", **old, phase_type=b"drift", object_name=b"zenith", pol_convention=b"sum")
        )
    assert_allclose(data.vis, 2 * VIS[[0, 2, 3]].ravel().conj())


def test_refusals(tmp_path, monkeypatch):
    link = h5py.ExternalLink(write(tmp_path / "other"), "Data/visdata")
    for change, cause in (
        ({"visdata": link}, "another file"),
        ({"uvw_array": None}, "no uvw_array"),
        ({"flags": [0]}, "sizes"),
    ):
        with pytest.raises(nd.InputError, match=cause):
            nd.load(write(tmp_path / "obs", **change))
    with h5py.File(write(tmp_path / "obs", time_array=None), "a") as file:
        file.create_dataset("Header/time_array", (10**12,), float, chunks=(10,))
    with pytest.raises(nd.InputError, match="more than a file"):
        nd.load(tmp_path / "obs")
    monkeypatch.setattr(limits, "MAX_ROWS", 10)
    with pytest.raises(nd.InputError, match="12 visibilities, over the limit"):
        nd.load(tmp_path / "other")
