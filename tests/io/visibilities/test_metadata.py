"""Frames, feed angles, coarse dates and zeros, as UVFITS files and tables have them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import uvfits_files as made
from astropy.io import fits
from numpy.testing import assert_allclose

import ndmd_fast as nd

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
B1950_DEG, J2000_DEG = (186.638533, 2.328694), (187.277915, 2.052388)  # of 3C 273
POLARISED = 0.2 + 0.1j


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.uvfits"


@pytest.fixture(scope="module")
def ring():
    return nd.simulate.observe(nd.simulate.polarise(nd.simulate.still_ring()), cadence_seconds=300)


def as_table(data, **changes):
    columns = {name: getattr(data, name) for name in ("time", "station1", "station2", "u", "v", "vis", "sigma")}
    return pd.DataFrame(columns | changes)


@pytest.mark.parametrize("cards", [{"EPOCH": 1950.0}, {"EQUINOX": "B1950", "EPOCH": 1987.3}, {"RADESYS": "FK4"}])
def test_b1950_in_the_header(path, cards):
    data = nd.load(made.write(path, cards=cards | {"CRVAL6": B1950_DEG[0], "CRVAL7": B1950_DEG[1]}))
    assert_allclose([data.ra_deg, data.dec_deg], J2000_DEG, atol=3e-4)


@pytest.mark.parametrize(("header", "epoch", "place"), [(2000, 1950.0, B1950_DEG), (1950, 2000.0, J2000_DEG)])
def test_the_table_of_sources_has_its_own_equinox(path, header, epoch, place):
    sources = made.table("AIPS SU", SOURCE=["3C273"], RAEPO=place[:1], DECEPO=place[1:], EPOCH=[epoch])
    data = nd.load(made.write(path, tables=[made.antennas(), sources], cards={"EPOCH": header}))
    assert_allclose([data.ra_deg, data.dec_deg], J2000_DEG, atol=3e-4)


def test_u_and_v_turn_with_the_north(path):
    data = nd.load(made.write(path, cards={"EPOCH": 1950.0, "CRVAL6": 90.0, "CRVAL7": 0.0}))
    # In fifty years the pole moved 0.278° towards 0 h, which from 6 h lies to the west.
    turn_deg = np.angle((data.v + 1j * data.u) / (made.V_SECONDS + 1j * made.U_SECONDS), deg=True)
    assert_allclose(turn_deg, 0.278, atol=1e-3)


def test_an_apparent_place(path):
    data = nd.load(made.write(path, cards={"RADESYS": "GAPPT", "CRVAL6": 180.0, "CRVAL7": 0.0}))
    # 23.15 years of precession, at 46.1″ and 20.0″ a year; nutation and aberration add under 30″.
    assert_allclose([data.ra_deg, data.dec_deg], [180 - 0.2966, 0.1289], atol=0.008)


def test_an_unknown_frame_is_refused(path):
    with pytest.raises(nd.InputError, match="frame 'mars'"):
        nd.load(made.write(path, cards={"RADESYS": "MARS"}))


def linear(path, x_deg, y_deg, mount, stated_y_deg=None, products=4):
    a, b = np.radians([[x_deg, y_deg, x_deg, y_deg], [x_deg, y_deg, y_deg, x_deg]])
    cells = made.cells(products=4)
    cells[..., :2] *= (np.cos(a - b) + (POLARISED * np.exp(-1j * (a + b))).real)[:, None]
    cells[0, ..., 2:, 2] = 0
    feeds = {"POLTYA": "X", "POLAA": x_deg, "POLAB": y_deg if stated_y_deg is None else stated_y_deg, "MNTSTA": mount}
    table = made.antennas(**{name: [value] * 3 for name, value in feeds.items()})
    return made.write(path, cells[..., :products, :], tables=[table], stokes=(-5, -1))


@pytest.mark.parametrize("feeds", [(90, 0, 0), (45, 135, 1), (-30, -120, 7), (20, 110, 1, 20), (0, 90, 0, 0)])
def test_linear_feeds_are_brought_to_the_skys_axes(path, feeds):
    data = nd.load(linear(path, *feeds))
    assert_allclose(data.vis, made.VIS, rtol=1e-5)  # even in the first row, whose cross hands are flagged
    assert_allclose(data.rl[1:], POLARISED * made.VIS[1:], rtol=1e-5)
    assert_allclose(data.rl_sigma, [np.inf] + [0.5**0.5] * 5, rtol=1e-5)


def test_an_angle_on_a_mount_that_turns_is_named_if_it_matters(path):
    with pytest.warns(UserWarning, match="feeds of BR, FD, HN are set at an angle"):
        nd.load(linear(path, 45, 135, 0))
    assert_allclose(nd.load(linear(path, 45, 135, 0, products=2)).vis, made.VIS, rtol=1e-5)


def test_dates_in_single_precision_are_refused(ring, path):
    nd.simulate.write_uvfits(ring, path)
    with fits.open(path, mode="update") as file:
        day, fraction = (file[0].data.field(at) for at in (4, 5))
        day[:], fraction[:] = day + fraction, 0
    table = as_table(ring, time=(ring.mjd + 2_400_000.5 + ring.time / 24).astype("f4"))
    for source, options in ((path, {}), (table, {"frequency_hz": 2e11})):
        with pytest.raises(nd.InputError, match="dates are too coarse"):
            nd.load(source, **options)


def test_round_times_are_not_taken_for_coarse_ones(path):
    data = nd.simulate.observe(nd.simulate.still_ring(), start_hours=6, duration_hours=48, cadence_seconds=6 * 3600)
    twice = {name: np.tile(values, 2) for name, values in data._columns.items()}
    scale = np.repeat([1, 1.01], len(data))
    nd.simulate.write_uvfits(replace(data, **twice | {"u": scale * twice["u"], "v": scale * twice["v"]}), path)
    assert_allclose(nd.load(path).index.times, data.index.times)


def test_zeros_are_left_out(ring, path):
    lost = ring.time == ring.time[0]
    holed = replace(ring, vis=np.where(lost, 0, ring.vis), rl=np.where(ring.time == ring.time[-1], 0, ring.rl))
    nd.simulate.write_uvfits(holed, path)
    for source, options in ((as_table(holed), {"frequency_hz": 2e11}), (path, {})):
        with pytest.warns(UserWarning, match="exactly zero"):
            data = nd.load(source, **options)
        assert_allclose(abs(data.vis), abs(ring.vis[~lost]), rtol=1e-6)
    assert ((np.isinf(data.rl_sigma) | np.isinf(data.lr_sigma)) == (data.time == data.time[-1])).all()


def test_a_zero_in_one_hand_or_channel_does_not_dilute_the_others(path):
    cells = made.cells(channels=2)
    cells[:3, 0, :, 0, :2] = cells[3:, 0, 1, :, :2] = 0
    with pytest.warns(UserWarning, match="left out 12 unflagged"):
        data = nd.load(made.write(path, cells), merge_channels=True)
    assert_allclose([data.vis, data.sigma], [made.VIS, np.full(6, 0.5)])


def test_a_file_of_zeros_among_others_is_left_out(ring):
    with pytest.warns(UserWarning, match="1 of 2 files"):
        assert len(nd.load([replace(ring, vis=0 * ring.vis, mjd=ring.mjd - 1), ring])) == len(ring)


def test_coverage_with_nothing_but_zeros_can_be_observed(ring, path):
    nd.simulate.write_uvfits(replace(ring, vis=0 * ring.vis, rl=0, lr=0), path)
    assert len(nd.simulate.observe(nd.simulate.still_ring(), array=path)) == len(ring)


def test_hands_of_unequal_amplitude_are_named(ring, path):
    nd.simulate.write_uvfits(ring, path)
    with fits.open(path, mode="update") as file:
        file[0].data.data[..., 0, :2] *= 3
    with pytest.warns(UserWarning, match="RR and LL differ in amplitude"):
        nd.load(path)
    with fits.open(path, mode="update") as file:  # noise whose weights are far too high is not mistaken for that
        cells = file[0].data.data
        cells[..., :2] = 100 * np.random.default_rng(0).normal(size=cells[..., :2].shape)
    nd.load(path)


def test_a_simulation_with_its_feed_rotation_in_the_amplitudes(real_data):
    with pytest.warns(UserWarning, match="RR and LL differ in amplitude"):
        nd.load(real_data / "uvfits/ngehtsim_datafile_0000_230GHz.uvfits")
