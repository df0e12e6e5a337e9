import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from small_fits import lattice_model

from ndmd_fast.model import DirectSpectrum, LatticeModes, ModeNetwork, NeuralDMD, SpectrumNetworks, pixel_centres
from ndmd_fast.model.zernike import zernike_modes
from ndmd_fast.result.storage import describe_model, rebuild_model

ALPHA, OMEGA, B = np.array([0.0, -3.0]), np.array([7.0, 150.0]), np.array([1.5, 0.3 - 0.2j, -0.1j])
POINTS = 2 * torch.rand(9, 2, generator=torch.Generator().manual_seed(0)) - 1


def assigned(kind):
    spectrum = kind(2)
    spectrum.assign(ALPHA, OMEGA, B)
    return spectrum


@pytest.mark.parametrize("kind", [SpectrumNetworks, DirectSpectrum])
def test_the_model_is_the_papers_sum_of_conjugate_pairs(kind):
    model = NeuralDMD(ModeNetwork(5, width=8, blocks=1), assigned(kind)).requires_grad_(False)
    times, rows = np.linspace(0, 3, 7), model.modes(POINTS).double().numpy()
    waves = B[1:] * np.exp((ALPHA + 1j * OMEGA) * times[:, None])
    expected = B[0].real * rows[0] + 2 * (waves @ (rows[1::2] + 1j * rows[2::2])).real
    np.testing.assert_allclose(model(POINTS, torch.tensor(times)), expected, atol=1e-6)


def test_the_default_network_has_the_papers_size():
    encoding, block, read_out = (10 + 1) * 256, 2 * (256 + 1) * 256, (256 + 1) * 21
    assert sum(p.numel() for p in ModeNetwork(21).parameters()) == encoding + 4 * block + read_out


def test_spectrum_networks_keep_their_bounds_whatever_their_weights():
    networks = SpectrumNetworks(20).requires_grad_(False)
    networks.rates.last.weight *= 1e3
    alpha, omega, modulus, *_ = networks()
    assert -200 <= alpha.min() < -199 and alpha.max() <= 0 and omega.min() >= 0 and 199 < omega.max() <= 200
    assert (modulus > 0).all()
    with pytest.raises(ValueError, match="only rates from 0 to 200"):
        SpectrumNetworks(1).assign([0.0], [201.0])


def test_phases_stay_exact_far_into_the_forecast():
    dynamics = lattice_model(torch.ones(3, 2, 2), [199.7]).dynamics(torch.tensor([1e5], dtype=torch.float64))
    assert dynamics[0, 1].item() == pytest.approx(2 * np.cos(199.7e5), abs=1e-6)


def test_modes_fade_only_outside_the_window_and_do_not_explode_before_it():
    model = lattice_model(torch.ones(3, 2, 2), [5.0], alpha=[-1.0], fade=[2.0])
    sizes = model.dynamics(torch.tensor([-1, 0, 0.5, 1, 1.5]))[:, 1:].norm(dim=1) / 2
    np.testing.assert_allclose(sizes.log(), [-2, 0, -0.5, -1, -2.5], atol=1e-6)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.integers(1, 20), st.integers(1, 20))
def test_a_lattice_takes_its_values_at_the_pixel_centres(ny, nx):
    values = torch.randn(3, ny, nx, generator=torch.Generator().manual_seed(ny * nx))
    found = LatticeModes.from_values(values).on_grid(pixel_centres(nx), pixel_centres(ny))
    torch.testing.assert_close(found, values, atol=1e-5, rtol=0)


def test_a_lattice_interpolates_a_smooth_image_and_holds_its_edge():
    def blob(x, y):
        return torch.exp(-((x - 0.1) ** 2 + (y + 0.2) ** 2) / 0.05)

    modes = LatticeModes.from_values(blob(pixel_centres(24), pixel_centres(30)[:, None])[None])
    torch.testing.assert_close(modes(POINTS)[0], blob(*POINTS.T), atol=1e-4, rtol=0)
    assert modes(torch.tensor([[1.9, -0.2]])) == modes(torch.tensor([[1.0, -0.2]]))


@pytest.mark.parametrize("field", [ModeNetwork(3, width=8), LatticeModes.from_values(torch.arange(60.0).view(3, 4, 5))])
def test_grids_and_scattered_points_agree(field):
    on_grid = field.on_grid(POINTS[:, 0], POINTS[:, 1])
    torch.testing.assert_close(on_grid.diagonal(dim1=1, dim2=2), field(POINTS), atol=1e-4, rtol=1e-5)


def test_zernike_modes_are_nearly_orthogonal_on_their_disk():
    rows = zernike_modes(10, pixel_centres(64), 0.6).flatten(1)
    modes = torch.cat([rows[:1] + 0j, torch.complex(rows[1::2], rows[2::2])])
    modes = modes / modes.norm(dim=1, keepdim=True)
    assert ((modes @ modes.conj().T).abs() - torch.eye(11)).abs().max() < 0.3  # the soft rim mixes radial orders


@pytest.mark.parametrize("count", [0, 2])
@pytest.mark.parametrize("spectrum", [SpectrumNetworks, DirectSpectrum])
def test_a_model_comes_back_from_plain_data(spectrum, count):
    model = NeuralDMD(ModeNetwork(1 + 2 * count, width=8, seed=5), spectrum(count), torch.ones(count))
    model.spectrum.assign(ALPHA[:count], OMEGA[:count], B[: 1 + count])
    times = torch.linspace(0, 2, 5)
    assert torch.equal(rebuild_model(*describe_model(model))(POINTS, times), model(POINTS, times))
