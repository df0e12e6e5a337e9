from dataclasses import replace

import numpy as np
import pytest
import uvfits_files as made
from numpy.testing import assert_allclose

import ndmd_fast as nd

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def night(seed, ghz=15.3, mjd=55000, hours=(1.0, 2.0), **changes):
    """Three baselines every ten seconds, for a minute from each of `hours`."""
    rng, time = np.random.default_rng(seed), np.repeat(np.add.outer(hours, np.arange(6) / 360).ravel(), 3)
    u, v, real, imaginary = rng.normal(size=(4, len(time)))
    ends = {"station1": np.resize(["A", "A", "B"], len(time)), "station2": np.resize(["B", "C", "C"], len(time))}
    place = {"source": "3C 111", "ra_deg": 64.59, "dec_deg": 38.03} | changes
    return nd.Visibilities(
        time=time,
        u=1e8 * u,
        v=1e8 * v,
        vis=real + 1j * imaginary,
        sigma=1,
        frequency_hz=ghz * 1e9,
        mjd=mjd,
        **ends,
        **place,
    )


def marks(data):
    return {name.partition("@")[2] for name in data.index.stations}


def test_epochs_whose_frequencies_differ_slightly_are_one_band():
    joined = nd.load([night(0, 15.36, 55400), night(1, 15.3), night(2, 15.24, 55001)])
    assert joined.index.stations == ("A", "B", "C")
    assert_allclose([joined.frequency_hz, *np.unique(joined.channel_hz)], [15.3e9, 15.24e9, 15.3e9, 15.36e9])


def test_simultaneous_bands_keep_their_marks_through_the_epochs():
    joined = nd.load(
        [night(0, 8.1), night(1, 8.4), night(2, 8.42, 56000), night(3, 8.11, 56000), night(4, 8.39, 57000)]
    )
    assert marks(joined) == {"8.1GHz", "8.4GHz"}
    assert marks(joined.select(time_min=24 * 1500)) == {"8.4GHz"}


@pytest.mark.parametrize("mjd", [55000, 56000])
def test_bands_far_apart(mjd):
    with pytest.raises(nd.InputError, match=r"bands far apart, 15.3 and 22 GHz"):
        nd.load([night(0), night(1, 22, mjd)])


def test_sources_are_told_by_position_and_else_by_name():
    assert len(nd.load([night(0), night(1, mjd=56000, source="0415+379", ra_deg=64.59 + 1e-6)])) == 72
    unplaced = {"ra_deg": 0, "dec_deg": 0}
    assert len(nd.load([night(0), night(1, mjd=56000, source="3c111", **unplaced)])) == 72
    with pytest.raises(nd.InputError, match="different sources"):
        nd.load([night(0, **unplaced), night(1, mjd=56000, source="3C 120", **unplaced)])


@pytest.mark.parametrize(("mjd", "arcsec"), [(55000, 0.05), (56000, 10)])
def test_two_pointings_of_one_name(mjd, arcsec):
    with pytest.warns(UserWarning, match=f"phase centres lie up to {arcsec} arcsec apart"):
        nd.load([night(0), night(1, mjd=mjd, hours=(3.0,), dec_deg=38.03 + arcsec / 3600)])


def test_one_night_given_twice(tmp_path):
    data = night(0)
    nd.simulate.write_uvfits(data, tmp_path / "copy.uvfits")
    for copy in (tmp_path / "copy.uvfits", data.select(time_min=1.5), replace(data, mjd=54999, time=data.time + 24)):
        with pytest.raises(nd.InputError, match="count twice"):
            nd.load([data, copy])
    for version in (night(1), replace(data, vis=np.ones(36)).average(30)):
        with pytest.warns(UserWarning, match="same baselines at the same times"):
            nd.load([data, version])
    assert len(nd.load([data, night(1, hours=(1.5, 2.5))])) == 72


def test_a_file_with_nothing_in_it_does_not_spoil_the_list(tmp_path):
    flagged = made.write(tmp_path / "flagged.uvfits", made.cells() * [1, 1, 0])
    (tmp_path / "blank").touch()
    with pytest.warns(UserWarning, match="left out 2 of 3 files.*flagged.uvfits"):
        assert len(nd.load([flagged, night(0), tmp_path / "blank"])) == 36
    with pytest.raises(nd.InputError, match="none of the 2 files"):
        nd.load([flagged, tmp_path / "blank"])
    flagged.write_bytes(flagged.read_bytes()[:5800])
    with pytest.raises(nd.InputError, match="truncated"):
        nd.load([flagged, night(0)])
