"""Fixed patterns that wax and wane, and their map between the stations."""

from dataclasses import replace

import numpy as np
import pytest

import ndmd_fast as nd
from ndmd_fast.inference.table.settings import SETTINGS
from ndmd_fast.priors.covariance import correlations, distances
from ndmd_fast.result.storage import describe_model, rebuild_model

KNOWN, UNSEEN, STEPS = 70, 150, 120


def network(seed, hills):
    """Broad weather, large offsets, and small hills whose effect changes from day to day."""
    rng = np.random.default_rng(seed)
    places = rng.random((KNOWN + UNSEEN, 2))
    kernels = correlations(distances(places, places), np.array([1.0, 0.1, 0.7]))
    rough, medium, smooth = np.linalg.cholesky(kernels + 1e-8 * np.eye(len(places))).transpose(0, 2, 1)
    weather = sum(
        size * rng.normal(size=(STEPS, len(places))) @ root for size, root in [(0.2, rough), (0.3, medium), (1, smooth)]
    )
    height, offsets = rng.normal(size=len(places)) @ medium, rng.normal(size=len(places))
    field = weather + hills * (2 + rng.normal(size=(STEPS, 1))) * height
    readings = field + offsets + 0.1 * rng.normal(size=field.shape)
    return places, field, readings


def fitted(places, readings):
    x, y = places[:KNOWN].T
    return nd.fit(
        nd.Samples(x=x, y=y, time=np.arange(float(STEPS))[:, None], value=readings[:, :KNOWN]), progress=False
    )


def predicted(result, places):
    x, y, time = np.broadcast_arrays(*places.T, np.arange(float(STEPS))[:, None])
    return result.predict(x=x.ravel(), y=y.ravel(), time=time.ravel()).value.values.reshape(x.shape)


@pytest.fixture(scope="module")
def hilly():
    networks = [network(seed, hills=0.5) for seed in range(3)]
    return [(places, field, readings, fitted(places, readings)) for places, field, readings in networks]


def test_hills_that_wax_and_wane_are_mapped_better_between_the_stations_and_alike_at_them(hilly, monkeypatch):
    monkeypatch.setattr("ndmd_fast.inference.table.to_model.find_terrain", lambda *_: None)
    ratios = []
    for places, field, readings, result in hilly:
        without = fitted(places, readings)
        assert result.provenance["notes"]["terrain"]
        assert not without.provenance["notes"]["terrain"]
        found, plain = (predicted(each, places) for each in (result, without))
        np.testing.assert_allclose(found[:, :KNOWN], plain[:, :KNOWN], atol=1e-3)
        ratios.append(np.linalg.norm((found - field)[:, KNOWN:]) / np.linalg.norm((plain - field)[:, KNOWN:]))
    assert np.mean(ratios) < 0.95


def test_a_saved_result_keeps_its_terrain(hilly, tmp_path):
    places, _, _, result = hilly[0]
    result.save(tmp_path / "fit.nc")
    np.testing.assert_allclose(
        predicted(nd.open_result(tmp_path / "fit.nc"), places), predicted(result, places), atol=1e-6
    )


def test_offsets_alone_make_no_terrain_and_are_saved_as_before():
    places, _, readings = network(0, hills=0)
    model = fitted(places, readings).model
    config, weights = describe_model(model)
    assert "patterns" not in config["modes"]
    assert rebuild_model(config, weights).modes.terrain is None


def test_a_clean_smooth_field_of_a_few_modes_is_left_to_the_prior(monkeypatch):
    monkeypatch.setattr("ndmd_fast.inference.table.terrain.SETTINGS", replace(SETTINGS, least_told=0))
    rng = np.random.default_rng(0)
    places = rng.random((KNOWN, 2))
    readings = rng.normal(size=(STEPS, 3)) @ np.cos(4 * rng.normal(size=(3, 2)) @ places.T + [[0], [1], [2]])
    assert fitted(places, readings + 0.01 * rng.normal(size=readings.shape)).model.modes.terrain is None
