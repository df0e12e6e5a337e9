"""The pieces of the jet imager, against direct sums and finite differences."""

import numpy as np
import pytest
import torch
from small_jets import knots, observe

from ndmd_fast.model import pixel_centres
from ndmd_fast.model.bumps import BumpModes
from ndmd_fast.sky.instrument import GainPriors
from ndmd_fast.sky.jets.bins import Bins
from ndmd_fast.sky.jets.components import brightness, jacobian, round_components, visibilities
from ndmd_fast.sky.jets.core import find_cores
from ndmd_fast.sky.jets.errors import Errors
from ndmd_fast.sky.jets.motion import displacements
from ndmd_fast.sky.jets.pyramid import Blobs, bumps_of, deposit
from ndmd_fast.sky.jets.refinement import Estimate
from ndmd_fast.sky.preparation import Preparation
from ndmd_fast.subject import Options


def random_components(seed, count=4):
    components = torch.randn(count, 6, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    components[:, 0], components[:, 3] = components[:, 0].exp(), components[:, 3] / 2 - 1.2
    return components


def spots(*rows):
    rows = torch.tensor(rows, dtype=torch.float64)
    return round_components(rows[:, 0], rows[:, 1:3], rows[:, 3])


def test_the_jacobian_matches_finite_differences():
    bins, components = Bins.of(observe(knots()), 480.0, 120.0, 0.02), random_components(0)
    components[:, 1:3] *= 20  # so far out that the bins' length matters
    found = jacobian(components, bins, torch.ones_like(bins.vis))
    for column, step in enumerate(1e-6 * torch.eye(components.numel()).view(-1, *components.shape).double()):
        slope = (visibilities(components + step, bins) - visibilities(components - step, bins)) / 2e-6
        assert torch.allclose(torch.complex(*found[:, :, column]), slope, atol=1e-6)


def test_bins_predict_what_averaging_takes_from_a_distant_spot():
    bins = Bins.of(observe(np.array([[1, 12, 5, 0.0144]]), sigma=1e-9), 480.0, 120.0, 0.02)
    model = visibilities(spots([1, 25, 5 / 0.48, 1e-6]), bins)
    assert bins.vis.abs().min() < 0.95 and (model - bins.vis).abs().max() < 0.003


def test_the_gradient_is_that_of_the_loss_with_the_gains_integrated_out():
    bins = Bins.of(observe(knots(), free_phases=True), 480.0, 120.0, 0.02)
    errors = Errors(bins, GainPriors.of(bins.data.index.stations, Options()), Preparation(bins.data), "auto")
    errors.sigma = bins.sigma
    components = spots(*(knots() / [1, 0.48, 0.48, 0.4]).tolist())
    estimate = Estimate(errors, components, components[:, 3] + 0.3, torch.zeros(9, dtype=torch.float64))
    step = 2e-3 * torch.randn(len(estimate.reach), generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    fall = (estimate.stepped(-step).loss - estimate.stepped(step).loss) / 4
    assert fall == pytest.approx(float(estimate.quadratic[1] @ (step * estimate.reach)), rel=0.03)


@pytest.mark.parametrize("seed", range(4))
def test_bumps_keep_the_flux_and_shape_of_any_gaussians(seed):
    components = random_components(seed)
    laid = deposit(Blobs.of(components, 0))
    keys = laid.key.unique()
    modes = BumpModes.from_weights(laid.table(1, keys), bumps_of(keys) / 12)
    points = components[:, 1:3].repeat(50, 1) + 0.3 * torch.randn(200, 2, generator=torch.Generator().manual_seed(0))
    expected = brightness(components, points, 0.0).sum(1) * 24**2
    with torch.no_grad():
        assert (modes(points / 12)[0] - expected).abs().max() < 0.02 * expected.max()
        for count in (7, 64):  # pixels far wider than the bumps still hold their flux
            image = modes.on_grid(pixel_centres(count), pixel_centres(count))
            assert image.min() >= 0 and float(image.mean()) == pytest.approx(float(components[:, 0].sum()), rel=1e-4)


def test_the_core_is_upstream_even_if_a_knot_outshines_it():
    cores, axis = find_cores([spots([0.5, -1.5, 0, 0.05], [1, 0, 0, 0.1], [0.3, 4, 0.5, 0.6], [0.1, 9, 1, 1.5])])
    assert np.allclose(cores[0], [-1.5, 0], atol=0.02) and axis[0] > 0.95


def test_a_source_with_two_sides_has_its_core_at_the_peak():
    cores, _ = find_cores([spots([1, 0, 0, 0.05], [0.3, -1.5, 0, 0.1], [0.3, 6, 0, 0.8], [0.25, -6, 0, 0.8])])
    assert np.allclose(cores[0], 0, atol=0.02)


def test_a_knot_moves_past_a_feature_that_stays():
    images = [spots([1, 0, 0, 0.05], [0.2, 0, 2, 0.15], [0.2, 0, 6 + 2 * time, 0.3]) for time in (0, 1, 1.5, 3)]
    for gap, (forward, backward) in zip(
        (1, 0.5, 1.5), displacements(images, np.array([0, 1, 1.5, 3]), torch.tensor([0.0, 1]).double()), strict=True
    ):
        assert np.allclose(forward, [[0, 0], [0, 0], [0, 2 * gap]], atol=0.2) and np.allclose(
            forward, backward, atol=0.2
        )
