"""Where device="auto" sends a fit, on a simulated GPU, and that torch's default device has no say."""

from dataclasses import replace

import numpy as np
import pytest
import simulated_gpu
import small_jets
import torch

import ndmd_fast as nd
from ndmd_fast import simulate
from ndmd_fast.fields import search
from ndmd_fast.fitting import devices
from ndmd_fast.fitting.isolation import full_float32
from ndmd_fast.fitting.options import checked_options
from ndmd_fast.kernels import selftest
from ndmd_fast.subject import Options

pytestmark = pytest.mark.filterwarnings("ignore::ndmd_fast.FitWarning")

NETWORKS = nd.Recipe(start="random", npix=8, steps=3, width=8, blocks=1)
SEARCH = nd.Recipe(npix=12, steps=3)


def masked(mask):
    value = np.cos(np.arange(4.0)[:, None, None] + np.arange(6) / 3 + np.zeros((6, 1))) * np.eye(6)
    return nd.Measurements(operator=lambda frames: frames * mask, value=value, time=range(4), shape=(6, 6), sigma=0.1)


@pytest.fixture(scope="module")
def sky():
    return simulate.observe(simulate.ring_with_spot(), cadence_seconds=1800)


def stations(count=12, times=8):
    (x, y), time = np.random.default_rng(0).random((2, count)).repeat(times, 1), np.tile(np.arange(times * 1.0), count)
    return nd.Samples(x=x, y=y, time=time, value=np.sin(3 * x + y - 0.7 * time))


@pytest.fixture
def gpu(monkeypatch):
    """With the GPU back ends, whose kernels do nothing."""
    gpu = simulated_gpu.install(monkeypatch)
    gpu.take_launches(monkeypatch, run=False)
    return gpu


def placed(data, **given):
    given = vars(Options()) | {"device": "auto", "backend": "auto"} | given
    options = devices.placed(data, checked_options(**given), given["device"], given["backend"])
    with devices.on_device(options):
        return options.device.type, options.backend


@pytest.mark.parametrize(
    ("is_sky", "given", "expected", "checked"),
    [
        (True, {}, ("cuda", "cuda"), ["sampler"]),
        (True, {"device": "cuda"}, ("cuda", "cuda"), ["sampler"]),
        (True, {"imager": "jet"}, ("cpu", "cpu"), []),
        (True, {"backend": "cpu"}, ("cpu", "cpu"), []),
        (True, {"recipe": NETWORKS}, ("cuda", "cuda"), ["networks"]),
        (True, {"recipe": NETWORKS, "backend": "reference"}, ("cuda", "reference"), []),
        (False, {}, ("cpu", "cpu"), []),
        (False, {"backend": "triton"}, ("cuda", "triton"), []),
        (False, {"recipe": NETWORKS, "backend": "cpu"}, ("cpu", "cpu"), []),
    ],
)
def test_auto_takes_a_gpu_for_work_that_suits_one_and_checks_only_that(is_sky, given, expected, checked, gpu, sky):
    assert placed(sky if is_sky else stations(), **given) == expected
    assert gpu.checked == checked


@pytest.mark.parametrize(
    ("device", "expected", "message"),
    [("auto", ("cpu", "cpu"), "stays on the CPU"), ("cuda", ("cuda", "reference"), "slower 'reference'")],
)
def test_a_sampler_that_fails_its_check_is_passed_over_aloud(device, expected, message, gpu, sky, monkeypatch):
    monkeypatch.setattr(selftest, "first_use_check", lambda *arguments: "it is off")
    with pytest.warns(RuntimeWarning, match=f"{message}.*it is off"):
        assert placed(sky, device=device) == expected


def test_data_that_turn_out_to_be_a_jet_leave_the_gpu_alone(gpu):
    assert placed(small_jets.observe(small_jets.knots())) == ("cpu", "cpu")
    assert not gpu.checked


def test_a_forked_process_leaves_the_gpu_alone(gpu, sky, monkeypatch):
    monkeypatch.setattr(devices, "is_forked", lambda: True)
    assert placed(sky) == ("cpu", "cpu")


def test_the_provenance_names_no_gpu_that_did_no_work(gpu):
    with gpu:
        result = nd.fit(stations(), device="cuda", progress=False)
    assert "stations" in result.provenance["notes"] and not gpu.launches
    assert (result.provenance["device"], result.provenance["backend"]) == ("cpu", "cpu")


@pytest.mark.parametrize(("kind", "scan_device"), [("samples", "cpu"), ("anywhere", "cpu"), ("on the GPU", "cuda")])
def test_the_neural_scan_of_a_field_is_on_the_cpu_if_it_can_be(kind, scan_device, monkeypatch):
    def noted(problem, likelihood, *rest):
        seen.append(likelihood.times.device.type)
        return first_model(problem, likelihood, *rest)

    def fitted(device, home):
        data = stations() if kind == "samples" else masked(torch.eye(6, device=home))
        data = replace(data, operator=lambda frames: frames.tril().triu()) if kind == "anywhere" else data
        recipe = replace(nd.Recipe.named("neural"), steps=5, width=8)
        return nd.fit(data, modes=1, recipe=recipe, device=device, backend="reference", progress=False)

    first_model, seen = search.first_model, []
    expected = fitted("cpu", "cpu")
    monkeypatch.setattr(search, "first_model", noted)
    with simulated_gpu.install(monkeypatch) as gpu:
        gpu.raises_on_mixing = True
        found = fitted("auto", "cuda")
    assert not gpu.faults and gpu.replays
    assert (seen, found.provenance["device"]) == ([scan_device], "cuda:0")
    np.testing.assert_allclose(found.prediction, expected.prediction, atol=1e-3)


def tf32_settings():
    cudnn, found = torch.backends.cudnn, []
    readers = torch.get_float32_matmul_precision, lambda: cudnn.allow_tf32
    for read in (*readers, lambda: cudnn.conv.fp32_precision, lambda: torch.backends.cuda.matmul.fp32_precision):
        try:
            found.append(read())
        except (RuntimeError, AttributeError):
            found.append(None)
    return found


def test_an_operator_on_a_gpu_runs_without_tf32(monkeypatch):
    seen, before = set(), tf32_settings()

    def operator(frames):
        seen.add(torch.backends.cudnn.allow_tf32)
        return frames

    with simulated_gpu.install(monkeypatch):
        data = replace(masked(None), operator=operator)
        nd.fit(data, modes=0, recipe=NETWORKS, device="cuda", backend="reference", progress=False)
    assert seen == {False} and torch.backends.cudnn.allow_tf32 and tf32_settings() == before


@pytest.mark.parametrize("switch", ["old", "new"])
def test_tf32_is_off_however_it_was_turned_on_and_comes_back(switch):
    if switch == "new" and not hasattr(torch.backends.cudnn, "conv"):
        pytest.skip("this torch has only the old switches")
    try:
        if switch == "old":
            torch.set_float32_matmul_precision("medium")
        else:
            torch.backends.cuda.matmul.fp32_precision = "tf32"
        before = tf32_settings()
        with full_float32(simulated_gpu.GPU):
            assert not {"medium", "tf32", True} & set(tf32_settings())
        assert tf32_settings() == before
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize(("recipe", "home"), [(NETWORKS, "cpu"), (SEARCH, "cuda:0")])
def test_auto_follows_the_tensors_of_an_operator(recipe, home, monkeypatch):
    with simulated_gpu.install(monkeypatch) as gpu:
        gpu.raises_on_mixing = True
        result = nd.fit(masked(torch.eye(6, device=home)), modes=1, recipe=recipe, backend="reference", progress=False)
    assert result.provenance["device"] == home


@pytest.mark.parametrize("kind", ["operator", "visibilities"])
def test_the_callers_default_device_stays_out_of_a_fit(kind):
    sky = kind == "visibilities"
    data = simulate.observe(simulate.ring_with_spot(), cadence_seconds=1800) if sky else masked(torch.eye(6))
    options = {"modes": 1, "recipe": NETWORKS if sky else SEARCH, "device": "cpu", "progress": False}
    expected = nd.fit(data, **options)
    torch.set_default_device("meta")
    try:
        found = nd.fit(data, **options)
        assert torch.empty(0).is_meta
    finally:
        torch.set_default_device(None)
    assert found.chi2 == expected.chi2
