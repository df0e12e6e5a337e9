"""RL and LR are read from every basis, and follow their rows through every step."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import uvfits_files as made
from numpy.testing import assert_allclose, assert_array_equal

import ndmd_fast as nd
from ndmd_fast.data.cross_hands import CROSS_COLUMNS
from ndmd_fast.data.visibilities import COLUMNS

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
TOTAL, Q, U, V = made.VIS, made.VIS * (0.1 - 0.05j), made.VIS * (-0.2 + 0.03j), made.VIS * 0.01
BASES = {
    "circular": ((-1, -1), [TOTAL + V, TOTAL - V, Q + 1j * U, Q - 1j * U], 2**-0.5),
    "linear": ((-5, -1), [TOTAL + Q, TOTAL - Q, U + 1j * V, U - 1j * V], 2**-0.5),
    "stokes": ((1, 1), [TOTAL, Q, U, V], 1.0),
}


def cells_of(products, channels=1):
    cells = made.cells(channels=channels, products=4)
    values = np.stack(products, axis=1)[:, None, None]
    cells[..., 0], cells[..., 1] = values.real, values.imag
    return cells


@pytest.fixture
def data(tmp_path):
    cells = cells_of(BASES["circular"][1])
    cells[1, 0, 0, 2, 2], cells[:, 0, 0, 3, 2] = -1, 8
    return nd.load(made.write(tmp_path / "obs.uvfits", cells))


def assert_same_hands(ours, theirs, rtol=1e-6):
    for name in CROSS_COLUMNS:
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=rtol, err_msg=name)


def reversed_baselines(data):
    turned = {"u": -data.u, "v": -data.v, "station1": data.station2, "station2": data.station1, "vis": data.vis.conj()}
    return replace(data, **turned, rl=data.lr.conj(), lr=data.rl.conj(), rl_sigma=data.lr_sigma, lr_sigma=data.rl_sigma)


@pytest.mark.parametrize("basis", BASES)
def test_every_basis_gives_the_same_hands(tmp_path, basis):
    stokes, products, sigma = BASES[basis]
    path = made.write(tmp_path / "obs.uvfits", cells_of(products, channels=4), stokes=stokes)
    read = nd.load(path, merge_channels=True)
    assert_allclose([read.vis, read.rl, read.lr], [TOTAL, Q + 1j * U, Q - 1j * U], rtol=1e-5)
    assert_allclose([read.rl_sigma, read.lr_sigma], sigma / 2)


def test_each_hand_has_its_own_weight_and_flag(data):
    assert (len(data), data.rl[1], data.rl_sigma[1], data._why_no_cross_hands) == (6, 0, np.inf, None)
    assert_allclose([data.rl_sigma[0], data.lr_sigma[1]], [2**-0.5, 8**-0.5])


@pytest.mark.parametrize("weight", [0, 2, np.inf])
def test_zeros_are_no_cross_hands_and_the_cause_outlives_every_step(tmp_path, weight):
    cells = made.cells(products=4)
    cells[:, :, :, 2:] = 0, 0, weight
    read = nd.load(made.write(tmp_path / "obs.uvfits", cells))
    later = nd.Visibilities.from_dataset(replace(read.average(60).select(uv_min=1), history=()).to_dataset())
    assert later.rl is later.lr is later.rl_sigma is later.lr_sigma is None
    assert "zero" in later._why_no_cross_hands
    assert "no cross hands" in nd.load(made.write(tmp_path / "two.uvfits"))._why_no_cross_hands


def test_averaging_turns_baselines_round(data):
    later = replace(reversed_baselines(data), time=data.time + 1e-3)
    both = nd.Visibilities(**{name: np.append(values, later._columns[name]) for name, values in data._columns.items()})
    assert_same_hands(both.average(60), replace(data, rl_sigma=data.rl_sigma / 2**0.5, lr_sigma=data.lr_sigma / 2**0.5))


def test_writing_turns_baselines_round(data, tmp_path):
    nd.simulate.write_uvfits(reversed_baselines(data), tmp_path / "out.uvfits")
    assert_same_hands(nd.load(tmp_path / "out.uvfits"), data)


def test_select_inflate_deblur_and_copies(data):
    assert_array_equal(data.select(time_min=24).lr, data.lr[3:])
    assert_allclose(data.inflate_sigma(0.1).rl_sigma, np.hypot(data.rl_sigma, 0.1 * abs(data.vis)))
    sharp = replace(data, channel_hz=230e9).deblur()
    assert_allclose(
        [sharp.lr / sharp.vis, sharp.lr_sigma / sharp.sigma], [data.lr / data.vis, data.lr_sigma / data.sigma]
    )
    for copy in (nd.Visibilities.from_dataset(data.to_dataset()), pickle.loads(pickle.dumps(data))):
        assert_same_hands(copy, data, rtol=0)
        assert not copy.rl.flags.writeable


def test_joining_flags_the_rows_of_a_file_without_cross_hands(data, tmp_path):
    both = nd.load([made.write(tmp_path / "later.uvfits", cards={"PZERO5": 2.0}), data])
    assert_array_equal(both.lr, np.append(data.lr, np.zeros(6)))
    assert np.isinf(both.lr_sigma[6:]).all()


def test_programs_that_know_only_stokes_i(data):
    assert_same_hands(replace(data, vis=2 * data.vis, sigma=0.1, mjd=5), data)
    assert_array_equal(replace(data, time=-np.arange(6)).rl, data.rl[::-1])
    for rows in (slice(0, 4), [1, 0, 2, 3, 4, 5]):
        other = replace(data, **{name: getattr(data, name)[rows] for name in COLUMNS})
        assert other.rl is None and "replaced" in other._why_no_cross_hands


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"lr": None}, "lack lr"),
        ({"rl": np.ones(2)}, "rl has shape"),
        ({"lr": np.nan}, "finite"),
        ({"rl_sigma": 0}, "positive"),
    ],
)
def test_bad_cross_hands_are_refused(data, change, cause):
    with pytest.raises(nd.InputError, match=cause):
        replace(data, **change)
