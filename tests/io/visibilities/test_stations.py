"""What files say of their telescopes and of what was done to the data, and that our own files keep it."""

from dataclasses import replace

import numpy as np
import pytest
import uvfits_files as made
from astropy.io import fits
from numpy.testing import assert_allclose

import ndmd_fast as nd
from ndmd_fast.data import Antenna

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
KEPT = ("antennas", "bandwidth_hz", "inflated", "deblurred", "simulated")


@pytest.fixture(scope="module")
def data():
    data = nd.simulate.observe(nd.simulate.still_ring(), cadence_seconds=900, bandwidth_hz=5e8)
    first, second, *others = sorted(data.antennas, key=lambda each: each.name)
    antennas = [replace(first, mount="alt-az+nasmyth-l", feed_deg=45), replace(second, mount="other"), *others]
    return replace(data, antennas=[each for each in antennas if each.name in data.index.stations])


def kept(data):
    return {name: getattr(data, name) for name in KEPT}


@pytest.mark.parametrize("step", [lambda data: data, lambda data: data.inflate_sigma(0.1), nd.Visibilities.deblur])
def test_steps_and_our_own_files_keep_the_fields(data, step, tmp_path):
    data = replace(step(data).select(uv_min=1).average(60), history=())
    nd.simulate.write_uvfits(data, tmp_path / "a.uvfits")
    data.to_dataset().to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    assert kept(nd.load(tmp_path / "a.uvfits")) == kept(nd.load(tmp_path / "a.nc")) == kept(data)
    assert data.bandwidth_hz == 5e8 == fits.getdata(tmp_path / "a.uvfits", "AIPS FQ")["TOTAL BANDWIDTH"][0]


def test_each_step_sets_its_own_mark(data):
    marks = [
        (each.inflated, each.deblurred) for each in (data.inflate_sigma(), data.inflate_sigma(jy=1), data.deblur())
    ]
    assert marks == [(False, False), (True, False), (False, True)]
    with pytest.raises(nd.InputError, match="already deblurred"):
        replace(data.deblur(), history=()).deblur()


def test_a_dataset_of_an_earlier_release_gets_its_marks_from_its_steps(data):
    dataset = data.inflate_sigma(0.1).to_dataset()
    dataset.attrs = {name: value for name, value in dataset.attrs.items() if name not in KEPT}
    assert kept(nd.Visibilities.from_dataset(dataset)) == dict(zip(KEPT, [(), 0, True, False, True], strict=True))


def test_joining_keeps_the_fullest_description(data):
    blank = replace(data, mjd=data.mjd - 1, antennas=[Antenna("ALMA", mount="equatorial")], bandwidth_hz=0)
    assert kept(nd.load([blank, data.inflate_sigma(0.1)])) == kept(data) | {"inflated": True}
    with pytest.raises(nd.InputError, match="only some of the data are deblurred"):
        nd.load([blank, data.deblur()])


def test_bands_share_their_telescope(data, tmp_path):
    both = nd.load([data, replace(data, frequency_hz=232e9, channel_hz=232e9, vis=2 * data.vis)])
    nd.simulate.write_uvfits(both, tmp_path / "a.uvfits")
    assert nd.load(tmp_path / "a.uvfits").antennas == data.antennas
    assert_allclose(both._feed_rotation_rad()[:, ::2], data._feed_rotation_rad())


def test_merged_channels_add_their_widths(tmp_path):
    path = made.write(tmp_path / "a.uvfits", made.cells(channels=4))
    forms = nd.load(path), nd.load(path).average(channels=True), nd.load(path, merge_channels=True)
    assert [each.bandwidth_hz for each in forms] == [1e6, 4e6, 4e6]


def test_offsets_from_an_arrays_centre_have_x_in_its_meridian(tmp_path):
    table = made.antennas(STABXYZ=100 * np.eye(3), MNTSTA=[1, 4, 99])
    table.header.update(ARRAYX=0.0, ARRAYY=6.4e6, ARRAYZ=0.0)
    antennas = nd.load(made.write(tmp_path / "a.uvfits", tables=[table])).antennas
    offsets_m = [[0, 100, 0], [-100, 0, 0], [0, 0, 100]]
    assert_allclose(np.subtract([each.position_m for each in antennas], [0, 6.4e6, 0]), offsets_m, atol=1e-6)
    assert [each.mount for each in antennas] == ["equatorial", "alt-az+nasmyth-r", "other"]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_table_that_does_not_say_which_way_y_points(data, sign, tmp_path):
    nd.simulate.write_uvfits(data, tmp_path / "a.uvfits")
    with fits.open(tmp_path / "a.uvfits", mode="update") as file:
        del file["AIPS AN"].header["XYZHAND"]
        file["AIPS AN"].data["STABXYZ"][:, 1] *= sign
    assert nd.load(tmp_path / "a.uvfits").antennas == data.antennas


@pytest.mark.parametrize("name", ["uvfits/vlbifiles_vis_multichan.vis", "jets/3C111_Q_2014_05_08.uvf"])
@pytest.mark.filterwarnings("ignore")
def test_the_vlba_stands_in_america(real_data, name, tmp_path):
    nd.simulate.write_uvfits(nd.load(real_data / name), tmp_path / "a.uvfits")
    table = fits.getdata(tmp_path / "a.uvfits", "AIPS AN")
    assert_allclose(table["STABXYZ"][table["ANNAME"] == "BR"], [[-2112065, -3705357, 4726814]], atol=2)
