"""Faults of users' operators, which are put right or named."""

import copy
import pickle
import threading
from dataclasses import replace

import numpy as np
import pytest
import torch
from sensor_fields import quick_fit, rms

import ndmd_fast as nd

TIMES = np.arange(16) / 10
Y, X = np.mgrid[-1:1:10j, -1:1:10j]
TRUTH = 0.5 + np.exp(-(X**2 + Y**2) / 0.3) * (1 + 0.3 * np.cos(7 * TIMES)[:, None, None])
MASK = np.random.default_rng(0).random((16, 10, 1)) < 0.5
NOISE = 0.01 * np.random.default_rng(1).normal(size=(*TRUTH.shape, 2)) @ [1, 1j]


def fourier(frames):
    return torch.fft.fft2(frames, norm="ortho")


def scan(frames=TRUTH, operator=fourier, fill=np.nan):
    value = np.where(MASK, np.fft.fft2(frames, norm="ortho") + NOISE, fill)
    return nd.Measurements(operator=operator, value=value, time=TIMES, shape=(10, 10))


def with_backward(change):
    """The identity, with a backward pass that is changed so."""

    class Identity(torch.autograd.Function):
        forward = staticmethod(lambda _, frames: frames.clone())
        backward = staticmethod(lambda _, gradient: change(gradient))

    return Identity.apply


def test_entries_that_the_operator_zeroes_are_no_measurements():
    result = quick_fit(scan(operator=lambda frames: fourier(frames) * torch.tensor(MASK), fill=0))
    assert result.provenance["notes"]["estimated_sigma"] == pytest.approx(0.01, rel=0.1)
    assert result.provenance["notes"]["ignored_values"] == 10 * (~MASK).sum()
    assert not result.warnings


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (scan(fill=0), "exactly zero"),
        (scan(TRUTH * np.exp(0.2j * (1 + X))), "dtype=complex"),
        (scan(operator=lambda f: fourier(with_backward(lambda g: g + 0.3 * g.roll(1, 2))(f))), "not the adjoint"),
    ],
)
def test_silent_faults_are_named(data, message):
    with pytest.warns(nd.FitWarning) as said:
        quick_fit(data, modes=0)
    assert any(message in str(each.message) for each in said)


@pytest.mark.parametrize(("factor", "bend"), [(0.01, lambda f: f), (-30, lambda f: f), (0.01, torch.square)])
def test_a_backward_pass_of_the_wrong_size_is_put_right(factor, bend):
    scaled = with_backward(lambda gradient: factor * gradient)
    data = scan(bend(torch.tensor(TRUTH)).numpy(), lambda frames: fourier(bend(scaled(frames))))
    result = quick_fit(data)
    assert result.provenance["notes"]["gradient_factor"] == pytest.approx(1 / factor, rel=0.02)
    assert rms(result.movie(TIMES).values - TRUTH) < 0.01


@pytest.mark.parametrize(
    ("operator", "message"),
    [(lambda f: 0 * fourier(f), "same output"), (lambda f: fourier(with_backward(torch.zeros_like)(f)), "is zero")],
)
def test_an_operator_that_cannot_be_fitted_is_refused(operator, message):
    with pytest.raises(nd.InputError, match=message):
        quick_fit(scan(operator=operator))


def test_a_result_goes_to_another_process_whatever_its_operator():
    result, lock = quick_fit(scan(operator=lambda frames: fourier(frames)), modes=0), threading.Lock()
    sent = pickle.loads(pickle.dumps(result))
    np.testing.assert_array_equal(sent.movie(), result.movie())
    torch.testing.assert_close(sent.data.operator(torch.ones(2, 2)), fourier(torch.ones(2, 2)))
    locked = replace(result.data, operator=lambda frames: lock and frames)
    assert pickle.loads(pickle.dumps(locked)).operator is None
    assert copy.copy(locked).operator is copy.deepcopy(locked).operator is locked.operator
