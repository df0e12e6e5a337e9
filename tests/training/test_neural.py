"""The neural recipe, on problems that a few hundred steps can solve."""

import dataclasses
import signal
from functools import cache
from unittest import mock

import numpy as np
import pytest
import simulated_gpu
import small_fields
import small_jets
import torch
from small_fits import observation, quiet_fit

import ndmd_fast as nd
from ndmd_fast import analysis, simulate
from ndmd_fast.model import ModeNetwork, SpectrumNetworks
from ndmd_fast.sky.compact import runs
from ndmd_fast.training.optimisers import orthogonalised
from ndmd_fast.training.step import Stepper

pytestmark = pytest.mark.filterwarnings("ignore::ndmd_fast.FitWarning")


def small(**changes):
    return dataclasses.replace(nd.Recipe.named("neural"), **{"width": 24, "blocks": 1, "steps": 120} | changes)


def sky_fit(**options):
    data = observation(gains=True, cadence_seconds=360)
    return quiet_fit(data, recipe=small(npix=20), modes=None, fov_uas=120, **options)


unbroken = cache(sky_fit)


def test_the_networks_image_a_moving_source_through_gains():
    result = unbroken()
    assert isinstance(result.model.modes, ModeNetwork) and isinstance(result.model.spectrum, SpectrumNetworks)
    truth = simulate.ring_with_spot().movie(result.times, 32, 120)
    movie = analysis.align(result.movie(npix=32), truth, each_frame=True)
    assert analysis.normalised_error(*(analysis.blur(each, 12) for each in (movie, truth))).mean() < 0.05
    assert result.modes(npix=32)[0].real.min() > 0
    assert result.gains is not None and "sigma_scale" in result.noise


def test_it_saves_and_says_that_it_has_no_error_bars(tmp_path):
    result = unbroken()
    result.save(tmp_path / "result.nc")
    opened = nd.open_result(tmp_path / "result.nc")
    assert opened.recipe == result.recipe and opened.recipe.name == "neural"
    assert opened.movie([13.0, 15.0]).identical(result.movie([13.0, 15.0]))
    with pytest.raises(nd.InputError, match="no error bars"):
        opened.std()


def test_it_resumes_once_the_gains_are_free(monkeypatch, tmp_path):
    expected, taken, step = unbroken(), [], Stepper.step

    def counted(self, batch):
        taken.append(int(self.count))
        if len(taken) == 100:
            signal.raise_signal(signal.SIGINT)
        step(self, batch)

    monkeypatch.setattr(Stepper, "step", counted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert sky_fit(checkpoint=tmp_path / "checkpoint").provenance["interrupted"]
    finally:
        signal.signal(signal.SIGINT, previous)
    resumed = sky_fit(checkpoint=tmp_path / "checkpoint", resume=True)
    assert taken == [*range(90), *range(30)]
    assert resumed.movie().identical(expected.movie())


def test_it_learns_flux_that_only_the_shortest_baselines_see():
    flaws = simulate.Flaws(resolved_flux_jy=1.5)
    data = simulate.observe(simulate.still_ring(), cadence_seconds=720, flaws=flaws)
    result = quiet_fit(data, recipe=small(npix=20, batches=2), gains=False, modes=0, fov_uas=120)
    assert float(result.noise["resolved_flux_jy"]) == pytest.approx(1.5, abs=0.15)
    short = np.hypot(data.u, data.v) < 1e7
    assert abs(result.prediction[short]).mean() == pytest.approx(abs(data.vis[short]).mean(), rel=0.01)


def test_a_jet_is_refused():
    with pytest.raises(nd.InputError, match="use recipe='fast'"):
        nd.fit(small_jets.observe(small_jets.knots()), recipe="neural", progress=False)


def test_sensors_forecast_a_wave():
    data = small_fields.sensors()
    result = nd.fit(data, recipe=small(steps=200), transform="log", progress=False)
    later = np.full(24, small_fields.START + np.timedelta64(14, "h"))
    with pytest.warns(UserWarning, match="no error bars"):
        found = result.predict(x=data.x[:24], y=data.y[:24], time=later)["value"].values
    assert np.sqrt(np.mean((found - small_fields.wave(data.x[:24] % 360, data.y[:24], 14)) ** 2)) < 0.1


def test_an_operator_with_values_held_out():
    result = nd.fit(small_fields.measurements(), recipe=small(width=48, steps=300), holdout=0.1, progress=False)
    assert isinstance(result.model.modes, ModeNetwork)
    assert result.holdout.attrs["rmse"] < 0.03  # three times the noise
    assert result.spectrum["omega"][0] == pytest.approx(0.8, rel=0.01)


def test_it_scans_on_the_cpu_and_trains_on_the_gpu(monkeypatch):
    data, options = observation(cadence_seconds=1800), {"fov_uas": 120, "modes": 0, "backend": "reference"}
    with simulated_gpu.install(monkeypatch) as gpu, mock.patch.object(runs, "Sampler", wraps=runs.Sampler) as made:
        result = nd.fit(data, recipe=small(npix=12, steps=20), progress=False, **options)
    assert not gpu.faults and gpu.replays
    assert {call.args[3:5] for call in made.call_args_list} == {("cpu", torch.device("cpu"))}
    assert result.provenance["device"] == "cuda:0"


def test_only_a_scan_may_choose_the_bandwidth():
    assert nd.Recipe.named("neural").bandwidth is None
    with pytest.raises(nd.InputError, match="bandwidth must be a whole number"):
        nd.Recipe(start="zernike", bandwidth=None)


def test_orthogonalising_evens_out_the_singular_values():
    left, right = torch.linalg.qr(torch.randn(2, 8, 8, generator=torch.Generator().manual_seed(0)))[0]
    evened = left.T @ orthogonalised((left * torch.logspace(3, 1, 8) @ right)[None])[0] @ right.T
    torch.testing.assert_close(evened, torch.diag(evened.diagonal().clamp(0.6, 1.25)), atol=1e-3, rtol=0)
