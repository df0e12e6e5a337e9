"""Fits through a user's operator."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from sensor_fields import quick_fit, rms

import ndmd_fast as nd
from ndmd_fast.fields.operator_likelihood import Tangent
from ndmd_fast.inference.matrix_free import search

SIDE, FRAMES = 16, 24
TIMES = np.arange(36) / 10
_Y, _X = np.mgrid[-1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j]
TRUTH = 0.5 + np.exp(-((_X - 0.2 * np.cos(7 * TIMES)[:, None, None]) ** 2 + _Y**2) / 0.3)
MOTION = rms(TRUTH - TRUTH.mean(0))
MASK = torch.tensor(np.random.default_rng(0).random((FRAMES, SIDE, SIDE)) < 0.25)
ROWS = torch.tensor(np.random.default_rng(0).random((FRAMES, SIDE)).argsort()[:, :5])


def scanner(frames):
    return torch.fft.fft2(frames, norm="ortho")[torch.arange(FRAMES)[:, None], ROWS]


def measured(operator, scale=1.0, noise=0.002, **options):
    value = operator(torch.tensor(scale * TRUTH[:FRAMES], dtype=torch.float32)).numpy()
    parts = noise * rms(value) * np.random.default_rng(1).normal(size=(2, *value.shape))
    value = value + (parts[0] + 1j * parts[1] if np.iscomplexobj(value) else parts[0])
    return nd.Measurements(operator=operator, value=value, time=TIMES[:FRAMES], shape=(SIDE, SIDE), **options)


@pytest.mark.parametrize(
    ("operator", "scale", "kind"),
    [
        (scanner, 1e-6, "linear"),
        (lambda frames: 40 + frames[MASK].double(), 1e3, "linear"),
        (lambda frames: frames[MASK] ** 2, 1e3, "nonlinear"),
        (lambda frames: frames.log_()[MASK], 1.0, "nonlinear"),
        (lambda frames: torch.exp(1j * frames)[MASK], 1.0, "nonlinear"),
    ],
    ids=["undersampled MRI", "affine", "square", "logarithm in place", "phase"],
)
def test_the_movie_is_recovered_and_forecast(operator, scale, kind):
    result = quick_fit(data := measured(operator, scale))
    assert result.provenance["notes"]["operator"] == kind
    assert rms(result.movie(TIMES).values / scale - TRUTH) < 0.15 * MOTION
    assert rms(result.prediction - data.value) < 0.004 * rms(data.value)


@pytest.mark.parametrize("bend", [lambda z: z, lambda z: z + 0.1 * z * z.abs()], ids=["linear", "nonlinear"])
def test_complex_frames_give_a_complex_movie_and_are_saved(bend, tmp_path):
    truth = TRUTH * np.exp(1j * (1 + _X + _Y**2))
    value = scanner(bend(torch.tensor(truth[:FRAMES]))).numpy()
    value += 0.002 * np.random.default_rng(1).normal(size=(*value.shape, 2)) @ [1, 1j]
    data = nd.Measurements(
        operator=lambda frames: scanner(bend(frames)),
        value=value,
        time=TIMES[:FRAMES],
        shape=(SIDE, SIDE),
        initial=0.5j,
        dtype=complex,
    )
    result = quick_fit(data, recipe=nd.Recipe(posterior_draws=4))
    assert rms(abs(result.movie(TIMES).values - truth)) < 0.15 * MOTION
    assert result.provenance["notes"]["estimated_sigma"] == pytest.approx(0.002, rel=0.3)
    result.save(tmp_path / "fit.nc")
    saved = nd.open_result(tmp_path / "fit.nc")
    assert saved.data.dtype is complex and saved.data.initial[0, 0] == 0.5j
    np.testing.assert_array_equal(saved.sample_movies(2), result.sample_movies(2))
    with pytest.raises(nd.InputError, match="only real frames"):
        quick_fit(data, recipe="neural")


def test_edges_and_local_motion_get_the_local_prior_and_error_bars_that_hold(monkeypatch):
    rng, (y, x) = np.random.default_rng(0), np.mgrid[-1:1:32j, -1:1:32j]
    radius = 0.25 + 0.05 * rng.normal(size=(10, 1, 1))
    truth = 0.4 * (np.maximum(abs(x), abs(y)) < 0.8) + 0.6 / (1 + np.exp((np.hypot(x - 0.2, y) - radius) / 0.02))
    seen = (rng.random((10, 32, 1)) < 0.3) | (abs(np.fft.fftfreq(32, 1 / 32))[:, None] < 2)
    value = np.fft.fft2(truth * np.exp(1j * x), norm="ortho") + 0.01 * rng.normal(size=(10, 32, 32, 2)) @ [1, 1j]
    data = nd.Measurements(
        operator=lambda frames: torch.fft.fft2(frames, norm="ortho"),
        value=np.where(seen, value, np.nan),
        time=np.arange(10),
        shape=(32, 32),
        dtype=complex,
    )
    result = quick_fit(data, recipe=nd.Recipe(posterior_draws=8))
    error = rms(abs(result.movie().values - truth * np.exp(1j * x)))
    assert result.provenance["notes"]["prior"] == "local"
    assert result.provenance["notes"]["estimated_sigma"] == pytest.approx(0.01, rel=0.3)
    assert 0.6 < error / rms(result.std().values) < 1.5
    monkeypatch.setattr(search, "SETTINGS", replace(search.SETTINGS, fewest_judged=10**9))
    assert error < 0.7 * rms(abs(quick_fit(data).movie().values - truth * np.exp(1j * x)))


def test_an_initial_frame_chooses_between_solutions():
    result = quick_fit(measured(lambda frames: frames[MASK] ** 2, initial=-TRUTH.mean(0)))
    assert rms(result.movie(TIMES).values + TRUTH) < 0.15 * MOTION


def test_gaps_sigma_holdout_and_saving(tmp_path):
    data = measured(scanner, noise=0.01)
    value = data.value.copy()
    value[3] = np.nan
    result = quick_fit(
        replace(data, value=value, sigma=0.01 * rms(data.value)), holdout=0.1, recipe=nd.Recipe(posterior_draws=4)
    )
    assert result.chi2 == pytest.approx(1, abs=0.15)
    assert result.holdout.attrs["rmse"] < 0.05 * result.holdout.attrs["baseline_rmse"]

    result.save(tmp_path / "fit.nc")
    saved = nd.open_result(tmp_path / "fit.nc")
    np.testing.assert_array_equal(saved.data.value, value)
    np.testing.assert_array_equal(saved.prediction, result.prediction)
    np.testing.assert_array_equal(saved.std(TIMES), result.std(TIMES))
    with pytest.raises(nd.InputError, match="no operator"):
        quick_fit(saved.data)


def test_frames_reach_the_operator_in_the_order_of_their_times():
    data = measured(lambda frames: frames[MASK])
    backwards = replace(data, operator=lambda frames: frames.flip(0)[MASK], time=data.time[::-1])
    assert rms(quick_fit(backwards).movie(TIMES).values - TRUTH) < 0.15 * MOTION


@pytest.mark.filterwarnings("ignore::ndmd_fast.FitWarning")
def test_the_papers_networks_learn_through_an_operator():
    recipe = replace(nd.Recipe.named("paper"), width=24, blocks=1, steps=300, learning_rate=0.01)
    result = quick_fit(measured(lambda frames: torch.exp(1j * frames)[MASK]), recipe=recipe, modes=2)
    assert rms(result.movie(TIMES[:FRAMES]).values - TRUTH[:FRAMES]) < 0.95 * MOTION  # better than any still image


class _OnceDifferentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.sin()

    @staticmethod
    def backward(ctx, gradient):
        return torch.tensor(gradient.detach().numpy() * np.cos(ctx.saved_tensors[0].detach().numpy()))


@pytest.mark.parametrize("sine", [torch.sin, _OnceDifferentiable.apply])
def test_the_tangent_is_right_even_without_second_derivatives(sine):
    point, direction = torch.randn(2, 50, generator=torch.Generator().manual_seed(0))
    tangent = Tangent(lambda x: sine(x) + x, point)
    for product in (tangent.push, tangent.pull):
        torch.testing.assert_close(product(direction), (point.cos() + 1) * direction, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"operator": 3}, "must be a function"),
        ({"operator": lambda frames: frames}, "but value has shape"),
        ({"operator": lambda frames: scanner(frames).abs()}, "returns real numbers"),
        ({"operator": lambda frames: scanner(frames.detach())}, "not differentiable"),
        ({"operator": lambda frames: frames.numpy()}, "operator failed"),
        ({"operator": lambda frames: [frames]}, "one torch tensor"),
        ({"operator": lambda frames: scanner(frames.log()), "initial": -1}, "NaN or infinity"),
        ({"shape": 16}, r"must be \(ny, nx\)"),
        ({"sigma": [1, 2]}, "sigma has shape"),
        ({"sigma": 0}, "positive"),
        ({"value": [np.nan]}, "no measurements"),
        ({"dtype": int}, "float or complex"),
        ({"initial": 1j}, "initial"),
        ({"time": []}, "one entry for each frame"),
    ],
)
def test_faults_are_named(change, message):
    with pytest.raises(nd.InputError, match=message):
        quick_fit(replace(measured(scanner), **change))
