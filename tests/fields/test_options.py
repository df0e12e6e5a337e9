"""Sigma, holdout, recipes, checkpoints and saved fits of samples."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from sensor_fields import AXIS, TIMES, at_stations, errors, on_the_move, quick_fit, rms, travelling_wave

import ndmd_fast as nd
from ndmd_fast.fields import search, stations


def test_sigma_weights_each_sample():
    data = at_stations(noise=0)
    rng = np.random.default_rng(0)
    sigma = np.where(rng.random(len(data)) < 0.3, 2.0, 0.02)
    result = quick_fit(replace(data, value=data.value + sigma * rng.normal(size=len(data)), sigma=sigma))
    assert rms(errors(result, travelling_wave, TIMES)) < 0.02
    assert result.chi2 == pytest.approx(1, abs=0.15)


def test_a_sigma_that_is_too_small_is_reported_and_not_chased():
    with pytest.warns(nd.FitWarning, match="sigma is too small"):
        result = quick_fit(at_stations(noise=0.1, sigma=0.01))
    assert rms(errors(result, travelling_wave, TIMES)) < 0.04


def test_pure_noise_is_reported():
    with pytest.warns(nd.FitWarning, match="no better than a constant"):
        quick_fit(at_stations(lambda x, y, t: 0 * x, count=100, noise=1))


def test_holdout_scores_stations_that_the_fit_never_saw(tmp_path):
    data = at_stations(count=60, noise=0.05)
    result = quick_fit(data, holdout=0.2)
    table = result.holdout
    assert table.attrs["stations"] == 12 and table.sizes["sample"] == 12 * len(TIMES)
    assert table.attrs["rmse"] == pytest.approx(rms(table.prediction - table.value))
    assert 0.045 < table.attrs["rmse"] < 0.1 < 0.4 < table.attrs["baseline_rmse"]
    assert len(result.prediction) == len(data)

    shifted = replace(data, value=data.value + 5 * np.isin(data.x, table.x))
    assert quick_fit(shifted, holdout=0.2).holdout.prediction.values == pytest.approx(table.prediction.values)

    result.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(nd.open_result(tmp_path / "fit.nc").holdout, table)


def test_holdout_scores_a_fit_with_a_set_number_of_modes():
    assert quick_fit(at_stations(count=30), modes=1, holdout=0.2).holdout.attrs["rmse"] < 0.1


def test_holdout_needs_two_stations():
    with pytest.raises(nd.InputError, match="at least two stations"):
        quick_fit(at_stations(count=1), holdout=0.5)


@pytest.mark.filterwarnings("ignore::ndmd_fast.FitWarning")
@pytest.mark.parametrize("batches", [1, 3])
def test_the_papers_networks_learn_from_samples(batches):
    def field(x, y, t):
        return np.sin(3 * x + 1) * np.cos(2 * y) + 0.5 * np.cos(2 * x - 3 * t)

    recipe = replace(nd.Recipe.named("paper"), width=24, blocks=1, steps=300, learning_rate=0.01, batches=batches)
    result = quick_fit(at_stations(field), recipe=recipe, modes=1)
    assert rms(errors(result, field, TIMES)) < 0.15


@pytest.mark.parametrize(
    ("module", "last_step", "moving"), [(search, "Converter", True), (stations, "to_model", False)]
)
def test_a_resumed_fit_skips_the_search_and_ends_the_same(tmp_path, monkeypatch, module, last_step, moving):
    def interrupt_once(*arguments):
        monkeypatch.undo()
        raise KeyboardInterrupt

    data, options = at_stations(), {"recipe": nd.Recipe(posterior_draws=4), "checkpoint": tmp_path / "state"}
    data = on_the_move() if moving else data
    whole = quick_fit(data, **options)
    monkeypatch.setattr(module, last_step, interrupt_once)
    with pytest.warns(nd.FitWarning, match="interrupted"):
        stopped = quick_fit(data, **options)
    assert rms(errors(stopped, travelling_wave, TIMES)) < 0.02

    monkeypatch.setattr(module, "search", None)
    resumed = quick_fit(data, resume=True, **options)
    for method in ("movie", "std"):
        xr.testing.assert_equal(*(getattr(fit, method)([0.5, 2], x=AXIS, y=AXIS) for fit in (resumed, whole)))


def test_back_ends_agree():
    data = on_the_move()
    reference, default = (quick_fit(data, backend=name).prediction for name in ("reference", "auto"))
    assert rms(reference - default) < 1e-3
