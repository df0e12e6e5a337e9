"""The kernels that train the paper's networks, against the plain torch that they stand in for."""

import pytest
import simulated_gpu
import torch

import ndmd_fast as nd
from ndmd_fast import simulate
from ndmd_fast.fitting.devices import on_device
from ndmd_fast.kernels import cpu
from ndmd_fast.kernels.graphs import EAGER_STEPS
from ndmd_fast.model import ModeNetwork, NeuralDMD, SpectrumNetworks
from ndmd_fast.ops.networks import ResidualBlock, fused_kernels, fusing
from ndmd_fast.sky import subject
from ndmd_fast.subject import Options
from ndmd_fast.training import Progress, Schedule, train
from ndmd_fast.training.optimisers import Adam


def random(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(sum(shape)))


def assert_close(found, expected, tolerance):
    for ours, exact in zip(found, expected, strict=True):
        assert (ours.cpu() - exact.cpu()).norm() <= tolerance * exact.norm().cpu()


@pytest.mark.parametrize(("rows", "width"), [(1, 16), (300, 80)])
@pytest.mark.parametrize("kernels", ["triton", "baseline", "avx2", "avx512"])
def test_a_residual_block(rows, width, kernels, request, monkeypatch):
    if kernels != "triton":
        monkeypatch.setattr(
            cpu, "level", cpu.native.levels.get(kernels) or pytest.skip(f"this processor has no {kernels}")
        )
    name, device = ("triton", request.getfixturevalue("triton_device")) if kernels == "triton" else ("cpu", "cpu")
    block = ModeNetwork(1, width=width, blocks=1).blocks[0].double()
    given, grad = [random(rows, width).requires_grad_(), *block.parameters()], random(width, rows).T
    exact = given[0] + block(given[0])
    single = [each.detach().float().to(device).requires_grad_() for each in given]
    ours = ResidualBlock.apply(fused_kernels(name), *single)
    found = ours, *torch.autograd.grad(ours, single, grad.float().to(device))
    assert_close(found, (exact, *torch.autograd.grad(exact, given, grad)), 1e-5)


def test_a_width_that_the_kernels_do_not_take_stays_with_torch(triton_device, monkeypatch):
    monkeypatch.setattr(ResidualBlock, "apply", None)
    network, points = ModeNetwork(3, width=24, blocks=1).to(triton_device), random(5, 2).to(triton_device)
    expected = network(points)
    with fusing(triton_device):
        assert torch.equal(network(points), expected)


@pytest.mark.parametrize("count", [0, 3, 16])
def test_spectrum_and_dynamics_at_thousands_of_turns_and_outside_the_window(count, triton_device):
    omega, b = (
        torch.linspace(1, 2e4, count, dtype=torch.float64),
        torch.logspace(0, -12, 1 + count, dtype=torch.float64),
    )
    spectrum = SpectrumNetworks.near(
        -0.1 - omega / 1e4, omega, b * torch.exp(1j * torch.arange(1 + count)), max_rate=3e4 + 0.1, seed=1
    )
    model = NeuralDMD(ModeNetwork(1, width=1, blocks=0), spectrum, random(count).abs()).to(triton_device)
    times = torch.linspace(-0.5, 1.5, 40, dtype=torch.float64, device=triton_device)
    parameters, grad = [each for each in spectrum.parameters() if each.numel()], random(40, 1 + 2 * count).float()

    def computed(device):
        with fusing(device):
            dynamics = model.dynamics(times)
        return *dynamics.T, *torch.autograd.grad(dynamics, parameters, grad.to(triton_device), materialize_grads=True)

    assert_close(computed(triton_device), computed(None), 2e-6)


@pytest.mark.filterwarnings("ignore:invalid value encountered in cast")
def test_a_frequency_of_nan_reaches_the_dynamics(triton_device):
    model = NeuralDMD(ModeNetwork(1, width=1, blocks=0), SpectrumNetworks(2)).to(triton_device)
    model.spectrum.rates.last.bias.data[3] = torch.nan
    with fusing(triton_device):
        assert model.dynamics(model.fade.new_ones(1))[0].isnan().tolist() == [False, False, False, True, True]


@pytest.mark.parametrize("squares", [{}, {4: [slice(3, 19)]}], ids=["plain", "muon"])
def test_adam_through_plateaus_and_steps_that_are_not_finite(squares, triton_device):
    schedule = Schedule(steps=12, warmup_steps=3, cooling_steps=4, plateau_steps=2, anneal_steps=1, matrix_rate=3.0)
    losses = torch.tensor(
        [9, 10, 8, 8, 8, 8, torch.nan, 7, 6, torch.inf, 5, 5], dtype=torch.float64, device=triton_device
    )
    gradients, best = random(12, 1100).to(triton_device), random(1100).to(triton_device)
    gradients[8, 5] = torch.inf
    ours, twin = (Adam(0 * best, schedule, squares) for _ in range(2))
    for loss, gradient in zip(losses, gradients, strict=True):
        with fusing(triton_device):
            ours.advance(loss, gradient, best)
        twin.advance(loss, gradient, best)
        assert torch.equal(ours.pace, twin.pace)
        assert_close(
            *([each.position - best, each.mean, each.square] for each in (ours, twin)), 1e-9 if squares else 1e-12
        )
    assert twin.rate <= schedule.learning_rate / 8


def test_the_launches_of_a_step_of_the_paper_recipe(monkeypatch):
    """At full size. Views and allocations launch nothing, and every other operator counts as one."""
    gpu, data = simulated_gpu.install(monkeypatch), simulate.observe(simulate.ring_with_spot(), gains=True)
    gpu.take_launches(monkeypatch, run=False)
    recipe = nd.Recipe(start="zernike", npix=64, steps=EAGER_STEPS + 1, zernike_steps=0)
    options = Options(recipe=recipe, fov_uas=160, device=simulated_gpu.GPU, backend="cuda")
    with gpu, on_device(options):
        start = subject.begin(data, options, Progress(visible=False))
        train(start.model, start.likelihood, start.schedule)
    names = [getattr(operator, "__name__", "") for operator, *_ in gpu.graphs[0].operators]
    assert not gpu.faults
    assert names.count("ours") == 30
    assert sum("empty" not in name for name in names) <= 145
