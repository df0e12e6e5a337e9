import numpy as np
import pytest
import torch
from small_fits import FOV_UAS, imaging_likelihood, lattice_model, observation

import ndmd_fast as nd
from ndmd_fast.model import pixel_centres
from ndmd_fast.sky.flux import Flux
from ndmd_fast.sky.terms import TERM_NAMES

FLUX_JY = 0.8
RING = nd.simulate.still_ring(flux_jy=FLUX_JY, centre_uas=(8, -5))


def true_model(likelihood):
    image = RING.movie([0.0], npix=len(likelihood.axis), fov_uas=FOV_UAS).values
    return lattice_model(image * image.size / likelihood.domain.value_scale)


def pulsing_model():
    """A blob whose own total is far from the data's, and varies."""
    blob = torch.exp(-(pixel_centres(16) ** 2 + pixel_centres(16)[:, None] ** 2) / 0.05)
    return lattice_model(torch.stack([30 * blob, 3 * blob, 0 * blob]), [9.0])


def frame_totals(likelihood):
    """From the intra-site baselines, which see the whole flux."""
    model, data = pulsing_model(), likelihood.imaging.data
    predicted = likelihood.predict(likelihood.locate(model.modes), model.dynamics(likelihood.times))[0].abs().numpy()
    shortest = [np.argmin(np.where(data.time == t, np.hypot(data.u, data.v), np.inf)) for t in data.index.times]
    return predicted[shortest]


@pytest.mark.parametrize("gains", [False, True])
@pytest.mark.parametrize("term", TERM_NAMES)
def test_the_truth_scores_one(term, gains):
    data = nd.simulate.observe(RING, gains=gains, cadence_seconds=120)
    likelihood = imaging_likelihood(data, npix=48, gains=gains, data_terms={term: 1.0}, flux=FLUX_JY)
    with torch.no_grad():
        chi2 = likelihood.score(true_model(likelihood)).chi2.item()
    # Gain errors in the amplitudes are a few draws, one a station, so their χ² scatters widely.
    assert 0.2 < chi2 < 3 if gains and term == "amplitude" else 0.8 < chi2 < 1.2


def test_a_number_or_a_light_curve_fixes_every_frame():
    hours = np.unique(observation().time)
    np.testing.assert_allclose(frame_totals(imaging_likelihood(observation(), flux=1.5)), 1.5, rtol=1e-4)
    likelihood = imaging_likelihood(observation(), flux=((12.0, 15.0), (1.0, 4.0)))
    np.testing.assert_allclose(frame_totals(likelihood), hours - 11, rtol=1e-4)


def test_with_gains_only_the_mean_flux_is_fixed_and_without_them_nothing():
    flux_jy = nd.simulate.ring_with_spot().movie([13.0], npix=32).values.sum()
    totals = frame_totals(imaging_likelihood(observation()))
    assert totals.mean() == pytest.approx(flux_jy, rel=0.02) and totals.std() > 0.1 * flux_jy
    own_total = 30 * np.pi * 0.05 / 4
    free = frame_totals(imaging_likelihood(observation(), gains=False))
    assert free.mean() == pytest.approx(own_total * flux_jy, rel=0.05)


def test_baselines_that_resolve_the_source_do_not_fix_its_flux():
    assert Flux.from_shortest_baselines(observation()).rule == "mean"
    assert Flux.from_shortest_baselines(observation().select(uv_min=1e8)).rule == "free"


@pytest.mark.parametrize("gains", [False, True])
def test_batches_add_up_to_the_whole(monkeypatch, gains):
    likelihood, model = imaging_likelihood(observation(gains), gains=gains, flux=2.0), pulsing_model()
    monkeypatch.setattr("ndmd_fast.sky.likelihood._FLUX_PIN", np.inf)  # it acts on a batch's own mean
    with torch.no_grad():
        parts = sum(batch.score(model).loss for batch in likelihood.split(4))
        assert parts.item() == pytest.approx(likelihood.score(model).loss.item(), rel=1e-5)


def test_negative_brightness_costs_its_mean_square():
    likelihood, image = imaging_likelihood(observation(), gains=False), torch.ones(1, 16, 16)
    image[0, :4] = -2
    with_penalty = likelihood.score(lattice_model(image)).loss
    weight, likelihood.negativity_weight = likelihood.negativity_weight, 0.0
    extra = with_penalty - likelihood.score(lattice_model(image)).loss
    assert extra.item() == pytest.approx(weight * len(likelihood.times), rel=1e-4)
