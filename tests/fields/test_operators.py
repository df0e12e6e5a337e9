"""Fits through a user's operator."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from sensor_fields import quick_fit, rms

import ndmd_fast as nd
from ndmd_fast.fields.operator_likelihood import Tangent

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
        ({"time": []}, "one entry for each frame"),
    ],
)
def test_faults_are_named(change, message):
    with pytest.raises(nd.InputError, match=message):
        quick_fit(replace(measured(scanner), **change))
