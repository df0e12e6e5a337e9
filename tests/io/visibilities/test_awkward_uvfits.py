"""Weights, hands and headers that are easily misread."""

import numpy as np
import pytest
import uvfits_files as made
from numpy.testing import assert_allclose
from uvfits_files import FIRST, HOURS, JD, SECOND, VIS

import ndmd_fast as nd
from ndmd_fast.io.visibilities import coherence
from ndmd_fast.io.visibilities.hands import Weighted

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "obs.uvfits"


def turned(cells, phase):
    values = (cells[..., 0] + 1j * cells[..., 1]) * np.exp(1j * phase)
    return np.stack([values.real, values.imag, cells[..., 2]], axis=-1)


def dated(hours):
    return [("DATE", np.full(6, JD)), ("DATE", hours / 24)]


@pytest.mark.parametrize(("card", "scale"), [("=25", 25), (" = -2.5D+01 / CMPLX WTS", -25), (" =  .04", 0.04)])
def test_the_last_weight_scale_in_the_history_counts(path, card, scale):
    cells = made.cells() / [1, 1, scale]
    cells[5, ..., 2] *= -1
    read = nd.load(made.write(path, cells, history=["AIPS WTSCAL = 7", f"AIPS WTSCAL{card}", "FITLD WTSCAL = 9"]))
    assert_allclose(read.sigma, [0.5] * 5)


@pytest.mark.parametrize(("convention", "factor"), [("sum", 2), ("avg", 1)])
def test_hands_that_add_up_to_stokes_i(path, convention, factor):
    read = nd.load(made.write(path, stokes=(-5, -1), cards={"POLCONV": convention}))
    assert_allclose([read.vis, read.sigma], [factor * VIS, [factor / 2] * 6])


def test_x_feeds_that_point_east(path):
    values = np.outer(VIS, [0.9, 1.1, 0.2, 0.2])[:, None, None]
    cells = np.stack([values.real, values.imag, np.ones(values.shape)], axis=-1)
    table = made.antennas(POLTYA=["X"] * 3, POLAA=[90.0] * 3, POLAB=[0.0] * 3)
    assert_allclose(nd.load(made.write(path, cells, tables=[table], stokes=(-5, -1))).rl, VIS * (0.1 + 0.2j), rtol=1e-5)


@pytest.mark.parametrize("linear", [[1], [2], [1, 3]])
def test_stations_with_linear_feeds_among_circular_ones(path, linear):
    polarised = 0.1 + 0.2j
    sky = np.array([[1, polarised], [polarised.conjugate(), 1]])
    jones = {n: np.array([[1, 1], [-1j, 1j]]) / 2**0.5 if n in linear else np.eye(2) for n in (1, 2, 3)}
    seen = np.array([jones[a] @ sky @ jones[b].conj().T for a, b in zip(FIRST, SECOND, strict=True)])
    values = (VIS[:, None] * seen.reshape(6, 4)[:, [0, 3, 1, 2]])[:, None, None]
    cells = np.stack([values.real, values.imag, np.ones(values.shape)], axis=-1)
    table = made.antennas(POLTYA=["X" if n in linear else "R" for n in (1, 2, 3)])
    with pytest.warns(UserWarning, match="linear against circular.*converted"):
        read = nd.load(made.write(path, cells, tables=[table]))
    assert_allclose([read.vis, read.rl, read.sigma], [VIS, VIS * polarised, [2**-0.5] * 6], rtol=1e-5)
    with pytest.warns(UserWarning, match="without all four products"):
        nd.load(made.write(path, tables=[table]))


def test_converted_data_whose_table_still_says_linear(path):
    cells = made.cells(products=4)
    cells[:, :, :, 2:, :2] *= 0.1
    assert_allclose(nd.load(made.write(path, cells, tables=[made.antennas(POLTYA=["X", "R", "R"])])).vis, VIS)


def test_hands_out_of_phase(path):
    made.write(path, turned(made.cells(), np.array([0, 2.0])))
    with pytest.warns(UserWarning, match="RR and LL are out of phase.* 4[56]% of the amplitude.*value='RR'"):
        nd.load(path)
    assert_allclose(nd.load(path, value="rr").vis, VIS)
    with pytest.raises(nd.InputError, match="choose among RR, LL"):
        nd.load(path, value="RL")


def test_a_delay_across_channels(path):
    made.write(path, turned(made.cells(channels=16), 0.3 * np.arange(16)[:, None]))
    assert_allclose(abs(nd.load(path).vis), np.repeat(abs(VIS), 16), rtol=1e-6)
    with pytest.warns(UserWarning, match="merging channels lost about 7.% of the amplitude"):
        nd.load(path, merge_channels=True)


@pytest.mark.parametrize("terms", [2, 8, 128])
@pytest.mark.parametrize("snr", [0, 1, 3, 6, 30])
def test_noise_is_not_taken_for_lost_amplitude_whatever_the_weights(terms, snr):
    noise = np.random.default_rng(terms).normal(size=(500, terms, 2)) @ [1, 1j]
    signal, weight = snr / terms**0.5, np.full(noise.shape, 1e6)
    baseline = np.arange(500) % 10
    noise[baseline < 2] *= 20
    assert not coherence.describe(coherence.losses(Weighted(signal + noise, weight), baseline))
    if snr == 30:
        assert coherence.describe(coherence.losses(Weighted(signal * 1j ** np.arange(terms) + noise, weight), baseline))


@pytest.mark.parametrize(
    ("step", "width", "sideband"), [(1e6, 1e6, -1), (1e6, -1e6, 1), (-1e6, 1e6, 1), (-1e6, -1e6, -1)]
)
def test_one_lower_sideband(path, step, width, sideband):
    band = made.table("AIPS FQ", FRQSEL=[1], IF_FREQ=[0.0], CH_WIDTH=[width], SIDEBAND=[sideband])
    read = nd.load(made.write(path, made.cells(channels=3), tables=[made.antennas(), band], cards={"CDELT4": step}))
    assert_allclose([*read.channel_hz[:3], read.frequency_hz], [8e9, 7.999e9, 7.998e9, 7.999e9], rtol=1e-12)


def test_the_frequency_is_the_centre_of_the_band_whatever_is_flagged(path):
    cells = made.cells(channels=5)
    cells[:, :, :2, :, 2] = 0
    assert nd.load(made.write(path, cells)).frequency_hz == 8.002e9


def test_bands_far_apart_in_one_file(path):
    bands = made.table("AIPS FQ", FRQSEL=[1], IF_FREQ=[[-5.7e9, 0, 1e8]], CH_WIDTH=[[1e6] * 3])
    made.write(path, made.cells(ifs=3), tables=[made.antennas(), bands])
    with pytest.warns(UserWarning, match="bands far apart, 2.3 and 8 GHz"):
        nd.load(path)
    for where in ("spw=1-2", {"spw": [1, 2]}):
        assert nd.load(path, where=where).frequency_hz == 8.05e9
    with pytest.raises(nd.InputError, match="numbered 0, 1, 2"):
        nd.load(path, where="spw=3")


@pytest.mark.parametrize(("reference", "hours"), [("2023-02-25", 2), ("2023-02-27", 50), ("2023-02-", 2)])
def test_subarrays_that_dbcon_offset(path, reference, hours):
    second = made.antennas(version=2)
    second.header["RDATE"] = reference
    pairs = made.parameters(BASELINE=256 * FIRST + SECOND + np.repeat([0, 0.01], 3), DATE=dated(np.repeat([1, 122], 3)))
    with pytest.warns(UserWarning, match="subarray"):
        read = nd.load(made.write(path, None, pairs, [made.antennas(), second], cards={"DATE-OBS": "2023-02-25"}))
    assert_allclose(read.index.times, [1, hours], atol=1e-4)


def test_staggered_stamps_with_no_integration_time(path):
    pairs = made.parameters(DATE=dated(np.array([0, 2, 3, 10, 12, 13]) / 3600))
    assert len(nd.load(made.write(path, None, pairs)).index.times) == 2


def test_an_antenna_that_the_table_lacks(path):
    with pytest.warns(UserWarning, match="antennas 3 are not in"):
        assert nd.load(made.write(path, tables=[made.antennas(("3", "4"), (1, 2))])).index.stations == ("#3", "3", "4")


@pytest.mark.parametrize("date", ["2021-01-01", "2023-03-25T01:00:00", "25/02/97"])
def test_a_header_date_that_disagrees(path, date):
    with pytest.warns(UserWarning, match="DATE-OBS.*dated from 2023-02-25"):
        assert_allclose(nd.load(made.write(path, cards={"DATE-OBS": date})).time, HOURS, atol=1e-5)
    assert nd.load(made.write(path, cards={"DATE-OBS": "2023-02-24"})).mjd == 60000


def test_calibration_tables_that_were_never_applied(path):
    blank = made.table("AIPS CL", REAL1=[1.0], IMAG1=[0.0])
    nd.load(made.write(path, tables=[made.antennas(), blank]))
    for table in (
        made.table("AIPS CL", REAL1=[3.0]),
        made.table("AIPS CL", 2, TIME=[0.0]),
        made.table("AIPS BL", A=[1]),
    ):
        with pytest.warns(UserWarning, match=table.name):
            nd.load(made.write(path, tables=[made.antennas(), table]))


def test_two_pointings_of_one_name(path):
    def write(arcsec):
        columns = {"ID._NO.": [1, 2], "SOURCE": ["M87"] * 2, "RAEPO": [187.7] * 2, "DECEPO": [12, 12 + arcsec / 3600]}
        pairs = made.parameters(SOURCE=np.repeat([1, 2], 3))
        return made.write(path, None, pairs, [made.antennas(), made.table("AIPS SU", **columns)])

    assert len(nd.load(write(0.0))) == 6
    with pytest.raises(nd.InputError, match=r"phase centres lie up to 0.5 arcsec apart.*target='#1'"):
        nd.load(write(0.5), target="M87")
    for target in ("#2", 2):
        assert_allclose(nd.load(path, target=target).vis, VIS[3:])
