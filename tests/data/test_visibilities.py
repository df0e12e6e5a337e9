import pickle
from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ndmd_fast as nd
from ndmd_fast.data.scattering import sgra_kernel
from ndmd_fast.data.visibilities import COLUMNS

pytestmark = pytest.mark.filterwarnings("error")


def observed(seconds, **changes):
    """Three baselines at each of the given times."""
    rows, rng = 3 * len(seconds), np.random.default_rng(0)
    columns = {
        "time": 5 + np.repeat(seconds, 3) / 3600,
        "u": np.tile([1e7, 2e9, 4e9], len(seconds)),
        "v": np.tile([0, 1e9, -3e9], len(seconds)),
        "vis": 1 + 0.1 * (rng.normal(size=rows) + 1j * rng.normal(size=rows)),
        "sigma": rng.uniform(0.05, 0.2, rows),
        "station1": ["AA", "AA", "AP"] * len(seconds),
        "station2": ["AP", "LM", "LM"] * len(seconds),
    }
    return nd.Visibilities(**columns | changes)


def test_rows_are_sorted_copied_and_frozen():
    vis = np.arange(6) + 0j
    data = observed([10, 0], vis=vis)
    vis[:] = 0
    assert_array_equal(data.vis, [3, 4, 5, 0, 1, 2])
    assert_array_equal(data.index.offsets, [0, 3, 6])
    assert_array_equal(np.array(data.index.stations)[data.index.station2], data.station2)
    with pytest.raises(FrozenInstanceError):
        data.u = data.v
    for copy in (data, pickle.loads(pickle.dumps(data))):
        assert not any(getattr(copy, name).flags.writeable for name in COLUMNS)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"sigma": [1, 0, 1]}, r"sigma must be positive.*sigma\[1\] is 0"),
        ({"vis": [1, np.nan, 1]}, "vis must be finite"),
        ({"u": [1, 2]}, "u has shape"),
        ({"v": ["a", "b", "c"]}, "v must hold real numbers"),
        ({"station2": ["AA", "LM", "LM"]}, "autocorrelations"),
        ({"mjd": 57850.5}, "whole day"),
        ({"vis": []}, "at least one row"),
    ],
)
def test_bad_arrays(changes, cause):
    with pytest.raises(nd.InputError, match=cause):
        observed([0], **changes)


def test_average_weights_by_inverse_variance():
    data = observed(np.arange(0, 120, 10))
    mean, weight = data.average(seconds=60), data.sigma.reshape(2, 6, 3) ** -2
    assert_allclose(mean.vis, np.average(data.vis.reshape(2, 6, 3), axis=1, weights=weight).ravel())
    assert_allclose(mean.sigma, weight.sum(1).ravel() ** -0.5)
    assert_allclose(mean.index.times, 5 + np.array([25, 85]) / 3600)


def test_baselines_with_gaps_still_share_the_bins_stamp():
    data = observed(np.arange(0, 60, 10))
    assert len(data._take(np.array([0, 4, 17]), "thinned").average(60).index.times) == 1


def test_bins_start_with_each_scan_and_forgive_rounded_stamps():
    seconds = np.concatenate([np.arange(0, 120, 10), 1015 + np.arange(0, 60, 10)])
    seconds = seconds + np.random.default_rng(1).uniform(-0.005, 0.005, 18)
    assert_allclose(observed(seconds, sigma=6**0.5).average(60).sigma, np.ones(9))


def test_a_baseline_listed_both_ways_round():
    ways = {"station1": ["A", "B"], "station2": ["B", "A"]}
    mean = nd.Visibilities(time=[0, 1e-3], u=[5, -5], v=[1, -1], vis=[1 + 2j, 1 - 2j], sigma=1, **ways).average(60)
    assert (list(mean.u), list(mean.vis), list(mean.station1)) == ([5], [1 + 2j], ["A"])


def test_channels_stay_apart_unless_merged():
    low = observed([0, 10], sigma=1)
    hz = np.repeat([100e9, 110e9], 6)
    both = {name: np.tile(getattr(low, name), 2) for name in COLUMNS}
    both = nd.Visibilities(**both | {"channel_hz": hz, "u": both["u"] * hz / 100e9})
    assert_allclose(np.sort(both.average(60).u), [1e7, 1.1e7, 2e9, 2.2e9, 4e9, 4.4e9])
    merged = both.average(channels=True)
    assert_allclose(merged.u, 1.05 * low.u)
    assert len(merged.average(60)) == 3


def test_incoherent_phases_are_announced():
    phases = np.random.default_rng(2).uniform(0, 2 * np.pi, 72)
    with pytest.warns(UserWarning, match="averaging lost"):
        observed(np.arange(0, 240, 10), vis=np.exp(1j * phases)).average(60)


def test_noise_alone_is_not_taken_for_lost_coherence():
    noise = np.random.default_rng(3).normal(size=(3000, 2)) @ [1, 1j]
    assert np.std(observed(np.arange(1000), vis=noise, sigma=1).average(10).vis.real) == pytest.approx(
        10**-0.5, rel=0.15
    )


def test_inflate_sigma_adds_in_quadrature():
    assert_allclose(observed([0], vis=[200j] * 3, sigma=3).inflate_sigma(fraction=0.02, jy=12).sigma, 13)


@pytest.mark.parametrize(
    ("conditions", "rows"),
    [
        ({"uv_min": 1e8}, 4),
        ({"uv_min": 1e7, "uv_max": 3e9}, 4),
        ({"time_min": 5.5}, 3),
        ({"time_max": 5, "drop_stations": ["LM"]}, 1),
        ({"stations": "AA, LM"}, 2),
    ],
)
def test_select(conditions, rows):
    assert len(observed([0, 3600]).select(**conditions)) == rows


def test_deblur_divides_by_the_kernel_at_each_rows_frequency():
    data = observed([0], u=[4e9, -6e9, 0], v=[1e9, 3e9, 0], channel_hz=[200e9, 230e9, 230e9])
    kernel = sgra_kernel(data.u, data.v, data.channel_hz)
    assert kernel.min() < 0.6
    assert_allclose([data.vis / data.deblur().vis, data.sigma / data.deblur().sigma], [kernel] * 2)


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        (lambda data: data.average(-1), "seconds must be a positive number"),
        (lambda data: data.inflate_sigma(fraction=2), "for 2% pass 0.02"),
        (lambda data: data.select(uv_max=8), "uv runs from 1e\\+07"),
        (lambda data: data.select(drop_stations="ALMA"), "no station ALMA; the data have AA, AP, LM"),
        (lambda data: data.deblur().average(60).deblur(), "already deblurred"),
        (lambda data: replace(data, channel_hz=5e9).deblur(), "leaves no signal"),
    ],
)
def test_bad_steps(step, cause):
    with pytest.raises(nd.InputError, match=cause):
        step(observed([0]))


def test_a_file_keeps_everything(tmp_path):
    data = observed([0, 10], source="Sgr A*", mjd=57850, ra_deg=266.4).select(uv_min=1e8).deblur()
    data.to_dataset().to_netcdf(tmp_path / "vis.nc", engine="h5netcdf")
    again = nd.load(tmp_path / "vis.nc")
    for name in (*COLUMNS, "source", "mjd", "ra_deg", "frequency_hz"):
        assert_array_equal(getattr(again, name), getattr(data, name))
    assert again.history[1:] == ("select(uv_min=100000000)", "deblur()")
