import bz2
import gzip
import lzma
import zipfile

import numpy as np
import pytest
import uvfits_files as made
from astropy.io import fits
from numpy.testing import assert_allclose
from uvfits_files import FIRST, HOURS, JD, REFERENCE_HZ, SECOND, U_SECONDS, V_SECONDS, VIS

import ndmd_fast as nd
from ndmd_fast.io import limits

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "obs.uvfits"


def assert_is_the_usual(data, sigma=0.5):
    assert_allclose(data.time, HOURS, atol=1e-5)
    assert_allclose([data.u, data.v], np.array([U_SECONDS, V_SECONDS]) * REFERENCE_HZ, rtol=1e-6)
    assert_allclose(data.vis, VIS, rtol=1e-6)
    assert_allclose(data.sigma, sigma, rtol=1e-6)
    assert [a + b for a, b in zip(data.station1, data.station2, strict=True)] == ["BRFD", "BRHN", "FDHN"] * 2
    assert (data.source, data.ra_deg, data.dec_deg, data.frequency_hz, data.mjd) == ("3C274", 187.7, 12.4, 8e9, 60000)


def numbered(*numbers):
    return np.array(numbers)[FIRST - 1], np.array(numbers)[SECOND - 1]


LAYOUTS = {
    "plain": {},
    "float64": {"dtype": ">f8", "pairs": made.parameters(DATE=JD + HOURS / 24)},
    "date offset": {"pairs": made.parameters(DATE=HOURS / 24), "cards": {"PZERO5": JD}},
    "second date underscored": {"pairs": made.parameters(DATE=[("DATE", np.full(6, JD)), ("_DATE", HOURS / 24)])},
    "scaled wavelengths": {
        "pairs": made.parameters(UU=[("UU---SIN", U_SECONDS * 8e9)], VV=[("VV--", V_SECONDS * 8e9)]),
        "cards": {"PSCAL1": 1 / 8e9, "PSCAL2": 1 / 8e9},
    },
    "wavelengths by name": {
        "pairs": made.parameters(UU=[("UU-L-SIN", U_SECONDS * 8e9)], VV=[("VV-L", V_SECONDS * 8e9)])
    },
    "split u": {"pairs": made.parameters(UU=[("UU", U_SECONDS * 0.75), ("UU", U_SECONDS * 0.25)])},
    "axes reversed": {"order": (3, 2, 1)},
    "LL first": {"stokes": (-2, 1)},
    "linear feeds": {"stokes": (-5, -1)},
    "untyped IF axis": {"cards": {"CTYPE5": ""}},
    "scaled data": {"data": made.cells() / 4, "cards": {"BSCALE": 4.0}},
    "antenna table out of order": {"tables": [made.antennas(("HN", "KP", "BR", "FD"), (3, 9, 1, 2))]},
    "baseline code past 255": {
        "pairs": made.parameters(BASELINE=2048 * numbered(7, 300, 1000)[0] + numbered(7, 300, 1000)[1] + 65536),
        "tables": [made.antennas(numbers=(7, 300, 1000))],
    },
    "antenna parameters": {
        "pairs": made.parameters(BASELINE=None, ANTENNA1=numbered(0, 400, 3000)[0], ANTENNA2=numbered(0, 400, 3000)[1]),
        "tables": [made.antennas(numbers=(0, 400, 3000))],
    },
    "subarrays that number antennas differently": {
        "pairs": made.parameters(BASELINE=np.array([258, 259, 515, 770.01, 769.01, 513.01])),
        "tables": [made.antennas(), made.antennas(numbers=(3, 2, 1), version=2)],
    },
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_visibilities(path, layout):
    assert_is_the_usual(nd.load(made.write(path, **LAYOUTS[layout])))


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_compressed_files(path, pack):
    path.write_bytes(pack(made.write(path).read_bytes()))
    assert_is_the_usual(nd.load(path))
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(nd.InputError, match="truncated"):
        nd.load(path)


def test_zip_of_one_file(path, tmp_path):
    with zipfile.ZipFile(tmp_path / "obs.zip", "w") as archive:
        archive.write(made.write(path), "night/obs.uvfits")
    assert_is_the_usual(nd.load(tmp_path / "obs.zip"))


@pytest.mark.parametrize("stokes", [(-1, -1), (-2, -1), (1, 1), (-6, -1)])
def test_one_hand(path, stokes):
    assert_is_the_usual(nd.load(made.write(path, made.cells(products=1), stokes=stokes)), sigma=2**-0.5)


def test_stokes_i_ignores_q_u_and_v(path):
    data = made.cells(products=4)
    data[:, :, :, 1:, :2] = 99
    assert_is_the_usual(nd.load(made.write(path, data, stokes=(1, 1))), sigma=2**-0.5)


def test_hands_are_weighted_and_flags_obeyed(path):
    data = made.cells(products=4)
    data[:, 0, 0, 1] = [[5, 0, 6], [9, 9, 0], [9, 9, -3], [9, 9, np.inf], [np.nan, 9, 1], [9, 9, np.nan]]
    data[5, 0, 0, 0, 2] = -1
    read = nd.load(made.write(path, data))
    assert_allclose(read.vis, [(2 * VIS[0] + 6 * 5) / 8, *VIS[1:5]])
    assert_allclose(read.sigma**-2, [8, 2, 2, 2, 2])


def test_integer_data_with_a_weight_and_scale_for_each_group(path):
    data = made.cells()[..., :2] * 2
    data[5] = -32768
    pairs = made.parameters(UU=np.arange(6), VV=np.arange(6), DATE=HOURS * 2, WEIGHT=np.full(6, 2), SCALE=np.ones(6))
    cards = {"PSCAL1": 1e-3, "PSCAL2": 1e-3, "PSCAL5": 1 / 48, "PZERO5": JD, "PSCAL7": 0.5, "BLANK": -32768}
    read = nd.load(made.write(path, data, pairs, cards=cards, dtype=">i2"))
    assert_allclose([read.vis, read.sigma, read.time, read.u], [VIS[:5], [0.5] * 5, HOURS[:5], np.arange(5) * 8e6])


@pytest.mark.parametrize("order", [(1, 2, 3), (2, 1, 3), (3, 1, 2)])
@pytest.mark.parametrize(("width", "sideband"), [(-2e6, -1), (2e6, -1), (-2e6, 1)])
def test_each_channel_has_its_own_u_and_v(path, order, width, sideband):
    data = made.cells(ifs=2, channels=3)
    data[..., 0] += np.arange(6).reshape(2, 3, 1)
    bands = made.table("AIPS FQ", FRQSEL=[1], IF_FREQ=[[0, 5e8]], CH_WIDTH=[[1e6, width]], SIDEBAND=[[1, sideband]])
    cards = {f"CRPIX{5 - order.index(2)}": 2}
    read = nd.load(made.write(path, data, tables=[made.antennas(), bands], order=order, cards=cards))
    hz = 8e9 + np.array([-1e6, 0, 1e6, 5.02e8, 5e8, 4.98e8])
    assert_allclose(read.u, np.outer(U_SECONDS, hz).ravel(), rtol=1e-6)
    assert_allclose(read.vis, (VIS[:, None] + np.arange(6)).ravel())
    merged = nd.load(path, merge_channels=True)
    assert_allclose(merged.v, np.outer(V_SECONDS, [8e9, 8.5e9]).ravel(), rtol=1e-6)
    assert_allclose([merged.vis, merged.sigma], [(VIS[:, None] + [1, 4]).ravel(), np.full(12, 12**-0.5)])


def test_frequency_setups(path):
    setups = made.table("AIPS FQ", FRQSEL=[2, 1], IF_FREQ=[1e9, 0.0], CH_WIDTH=[1e6, 1e6])
    pairs = made.parameters(FREQSEL=np.repeat([1, 2], 3))
    assert_allclose(nd.load(made.write(path, None, pairs, [made.antennas(), setups])).channel_hz, [8e9] * 3 + [9e9] * 3)


def test_several_sources_need_a_choice(path):
    columns = {"ID._NO.": [4, 7], "SOURCE": ["3C279", "M87"], "RAEPO": [194.0, 187.7], "DECEPO": [-5.8, 12.4]}
    sources = made.table("AIPS SU", **columns, FREQOFF=[0.0, 1e6])
    made.write(path, None, made.parameters(SOURCE=np.repeat([4, 7], 3)), [made.antennas(), sources])
    with pytest.raises(nd.InputError, match=r"several sources.*3C279, M87 with target="):
        nd.load(path)
    read = nd.load(path, target="m87")
    assert (read.source, read.dec_deg, read.mjd, read.frequency_hz) == ("M87", 12.4, 60001, 8.001e9)
    assert_allclose([read.vis, read.time], [VIS[3:], [0.5] * 3], atol=1e-5)


def test_autocorrelations_are_dropped(path):
    pairs = made.parameters(BASELINE=np.array([257, 258, 514, 259, 771, 515]))
    assert_allclose(nd.load(made.write(path, None, pairs)).vis, VIS[1::2])


def test_antennas_that_share_a_name_stay_apart(path):
    assert nd.load(made.write(path, tables=[made.antennas(("A", "A", ""))])).index.stations == ("3", "A-1", "A-2")


def test_without_an_antenna_table_stations_are_numbers(path):
    with pytest.warns(UserWarning, match="no antenna table"):
        assert nd.load(made.write(path, tables=[])).index.stations == ("1", "2", "3")


def test_an_unapplied_flag_table_is_announced(path):
    with pytest.warns(UserWarning, match="AIPS FG"):
        nd.load(made.write(path, tables=[made.antennas(), made.table("AIPS FG", SOURCE=[0])]))


def test_baselines_of_one_integration_share_a_stamp(path):
    days = (HOURS + np.array([0, 2, -3, 1, 0, 4]) / 3600) / 24
    pairs = made.parameters(DATE=[("DATE", np.full(6, JD)), ("DATE", days)], INTTIM=np.full(6, 30))
    assert_allclose(nd.load(made.write(path, None, pairs)).index.times, [23.5, 24.5], atol=3 / 3600)


REFUSALS = {
    "flagged": {"data": made.cells() * [1, 1, -1]},
    "only RL, LR": {"stokes": (-3, -1)},
    "only Q, U": {"stokes": (2, 1)},
    "only autocorrelations": {"pairs": made.parameters(BASELINE=np.full(6, 257))},
    "no DATE parameter": {"pairs": made.parameters(DATE=None)},
    "no AIPS FQ table": {"data": made.cells(ifs=2)},
    "not in light-seconds": {"pairs": made.parameters(UU=U_SECONDS * 8e9)},
    "truncated: its headers describe": {"cards": {"GCOUNT": 10**15}},
    "GCOUNT is -4": {"cards": {"GCOUNT": -4}},
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_refusals_name_the_file_and_the_cause(path, cause):
    with pytest.raises(nd.InputError, match=f"obs.uvfits: .*{cause}"):
        nd.load(made.write(path, **REFUSALS[cause]))


@pytest.mark.parametrize("kept", [100, 2880, 5800, 8642, 9000, 11525])
def test_truncation_anywhere(path, kept):
    path.write_bytes(made.write(path).read_bytes()[:kept])
    with pytest.raises(nd.InputError, match="truncated"):
        nd.load(path)


def test_a_fits_image_is_not_taken_for_uvfits(path):
    fits.writeto(path, np.zeros((4, 4)))
    with pytest.raises(nd.InputError, match="FITS image"):
        nd.load(path)


def test_size_limits(path, monkeypatch):
    made.write(path, made.cells(channels=4))
    monkeypatch.setattr(limits, "MAX_ROWS", 10)
    with pytest.raises(nd.InputError, match=r"24 visibilities, over the limit.*merge_channels"):
        nd.load(path)
    assert len(nd.load(path, merge_channels=True)) == 6
    path.write_bytes(gzip.compress(path.read_bytes()))
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 5000)
    with pytest.raises(nd.InputError, match="unpacks to more"):
        nd.load(path)


def test_two_bands_get_stations_of_their_own(path, tmp_path):
    both = nd.load([made.write(path), made.write(tmp_path / "hi.uvfits", made.cells() * 2, cards={"CRVAL4": 8.4e9})])
    assert both.index.stations[:2] == ("BR@8.4GHz", "BR@8GHz")
    assert (len(both.average(60)), len(both.index.times), both.frequency_hz) == (12, 2, 8.2e9)
    assert len(both.select(drop_stations="BR")) == 4


def test_two_nights_share_a_clock(path, tmp_path):
    later = made.write(tmp_path / "later.uvfits", cards={"PZERO5": 2.0})
    both = nd.load([later, made.write(path)])
    assert (both.mjd, both.index.stations) == (60000, made.NAMES)
    assert_allclose(both.index.times, [23.5, 24.5, 71.5, 72.5], atol=1e-5)


def test_files_that_do_not_belong_together(path, tmp_path):
    with pytest.raises(nd.InputError, match="count twice"):
        nd.load([made.write(path), path])
    with pytest.raises(nd.InputError, match="different sources"):
        nd.load([path, made.write(tmp_path / "other.uvfits", cards={"OBJECT": "3C279", "CRVAL6": 194.0})])


@pytest.mark.parametrize("name", ["mojave.uvfits", "n23c2_J0905+2052.UVDATA.FITS", "vlbifiles_vis_multichan.vis"])
def test_real_files_against_astropys_own_reading_of_groups(real_data, name):
    read = nd.load(real_data / "uvfits" / name)
    with fits.open(real_data / "uvfits" / name) as file:
        header, groups = file[0].header, file[0].data
        hz = header["CRVAL4"] + file["AIPS FQ"].data["IF FREQ"][0][:, None]
        hz = hz + header["CDELT4"] * np.arange(header["NAXIS4"])
        hands = groups.data[:, 0, 0, :, :, :2].astype(float)
        weight = hands[..., 2].clip(0)
        seen = weight.sum(-1) > 0
        vis = (weight * (hands[..., 0] + 1j * hands[..., 1])).sum(-1)[seen] / weight.sum(-1)[seen]
        u = (groups.par(0)[:, None, None] * hz)[seen]
    assert_allclose(np.sort(read.u), np.sort(u), rtol=1e-6)
    assert_allclose(np.sum(read.vis * read.u / read.sigma**2), np.sum(vis * u * weight.sum(-1)[seen]), rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("1131733552_mini_cotter.uvfits", "flagged"), ("zen.2456865.60537.xy.uvcRREAAM.uvfits", "only XY")],
)
def test_real_files_that_cannot_be_imaged(real_data, name, cause):
    with pytest.raises(nd.InputError, match=cause):
        nd.load(real_data / "uvfits" / name)
