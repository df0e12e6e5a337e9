"""A rival that is wired up wrongly flatters us, so each must solve a problem that suits it."""

from argparse import Namespace

import numpy as np
import pytest
import xarray as xr
from harness.problem import Problem, sample_pixels
from harness.run import Method, Run
from rivals import dmd, interpolation, networks, pixel_dmd, resolve_movie, starwarps

from ndmd_fast import analysis, simulate


@pytest.fixture(scope="module")
def crescent():
    """Lopsided and off-centre, so that a flip, a transposition or a half-pixel shift would show."""
    scene = simulate.still_ring(width=0.2, asymmetry=0.9, angle_deg=110, centre_uas=(5, -3))
    data = simulate.observe(scene, array="ngeht+", cadence_seconds=1920)
    return Problem("crescent", data, scene.movie(12.6 + np.arange(5) * 8 / 15, 32, 120), 4)


@pytest.fixture(scope="module")
def wave():
    t, y, x = np.arange(30)[:, None, None], np.linspace(0, 1, 12)[:, None], np.linspace(0, 2, 16)
    axes = {"time": t.ravel() * 1.0, "y": y.ravel(), "x": x}
    return xr.DataArray(3 + np.sin(2 * x + y - 0.3 * t), axes, tuple(axes))


@pytest.mark.parametrize(
    ("needs", "rival", "settings"),
    [
        ("torch", pixel_dmd.total_variation, {"steps": 200, "weight": 10.0}),
        (
            "torch",
            networks.space_time_network,
            {"backbone": "MLP", "steps": 150, "learning_rate": 0.01, "width": 16, "blocks": 1, "bandwidth": 1},
        ),
        ("ehtim", starwarps.star_warps, {"change": 0.01, "falloff": 3}),
        ("resolve", resolve_movie.resolve_movie, {"bins": 4, "iterations": 3, "fluctuations": 0.7}),
    ],
)
def test_sky_rivals_image_a_crescent(crescent, needs, rival, settings):
    pytest.importorskip(needs)
    movie = rival(crescent, npix=16, **settings)["movie"]
    assert analysis.normalised_error(movie, crescent.truth)[:4].max() < 0.03


@pytest.mark.parametrize("backbone", ["MLP", "SIREN", "MFN", "FFM"])
def test_backbones_fit_a_travelling_wave(wave, backbone):
    size = {"steps": 150, "learning_rate": 0.01, "width": 16, "blocks": 1, "bandwidth": 1}
    movie = networks.space_time_network(sample_pixels("wave", wave, 20, 0.3), backbone=backbone, **size)["movie"]
    assert analysis.rmse(movie, wave)[:20].mean() < 0.15


@pytest.mark.parametrize("rival", [dmd.classical, dmd.optimised])
@pytest.mark.parametrize(("fraction", "limit"), [(1.0, 1e-5), (0.5, 0.05)])
def test_dmd_forecasts_a_travelling_wave(wave, rival, fraction, limit):
    pytest.importorskip("pydmd")
    assert analysis.rmse(rival(sample_pixels("wave", wave, 20, fraction), rank=3)["movie"], wave).max() < limit


def test_3d_var_takes_four_fifths_of_an_even_innovation(wave):
    rising = wave[0].drop_vars("time") + wave.time
    problem = sample_pixels("rising", rising.transpose("time", ...), 20, 0.3)
    movie = interpolation.three_d_var(problem, sigma_pixels=3)["movie"]
    np.testing.assert_allclose(movie[[10, 25]] - wave.values[0], np.broadcast_to([[[8.0]], [[15.2]]], (2, 12, 16)))


def test_tuning_picks_the_best_setting_and_repeats_no_work(wave, tmp_path):
    calls = []

    def offset(problem, by):
        calls.append(by)
        return {"movie": problem.truth.values + by}

    method = Method("offset", offset, {"by": 2.0}, {"by": (-9.0, np.nan, -0.5, 1.0, 2.0, 3.0, 4.0)})
    for _ in range(2):
        run = Run(Namespace(size="default", output=tmp_path, skip=[]))
        assert run.tune(method, sample_pixels("wave", wave, 20, 0.3)).settings == {"by": -0.5}
    assert sorted(np.nan_to_num(calls)) == [-0.5, 0, 1, 2, 3]
    run.solve(method.using(by=1.0), sample_pixels("wave", wave, 20, 0.3, seed=1))
    assert len(calls) == 6
    assert [method.using(by=by).at_edge for by in (3.0, 4.0)] == [[], ["by"]]
