"""Every GPU kernel goes through the real compilers, for each architecture that the package is meant for."""

import json
import os
import re
import shutil
import subprocess
import sys
from collections import Counter
from importlib import import_module
from pathlib import Path

import cuda_on_host
import pytest

from ndmd_fast.kernels.cuda import launchers

ARCHITECTURES = (80, 89, 90)
WITHOUT_PRODUCTS = {"sample_products", "spectrum_forward", "spectrum_backward", "adam_move"}


def test_triton_kernels_compile_within_limits():
    pytest.importorskip("triton")
    from ndmd_fast.kernels.triton import launch, tiles

    script = Path(cuda_on_host.__file__).with_name("compile_triton.py")
    environment = os.environ | {"TRITON_DISABLE_LINE_INFO": "1"}
    command = [sys.executable, script, "--json", *map(str, ARCHITECTURES)]
    binaries = json.loads(subprocess.check_output(command, env=environment, text=True))

    files = Path(launch.__file__).parent.glob("*_kernels.py")
    members = [member for file in files for member in vars(import_module(f"{launch.__package__}.{file.stem}")).values()]
    counts = {member.name: len(member.configs) for member in members if isinstance(member, launch.Kernel)}
    assert max(counts.values()) == launch.CONFIGURATIONS
    expected = {(name, target): count for name, count in counts.items() for target in ARCHITECTURES}
    assert Counter((binary["kernel"], binary["architecture"]) for binary in binaries) == expected
    for binary in binaries:
        # Before 3.8 a brick cannot have fewer than 16 frames, and the largest kernel runs short of registers.
        cramped = tiles.VERSION < (3, 8) and binary["kernel"] == "modal_backward"
        assert binary["spilled_bytes"] <= (512 if cramped else 0), binary
        assert binary["shared_bytes"] <= binary["shared_bytes_limit"], binary
        assert binary["threads"] * binary["registers"] <= 65536, binary
        assert binary["offset_types"] == ["i64"], binary
        assert binary["atomics"] == 0, binary
        precision = "tf32" if tiles._SPLIT_BY_HAND else "tf32x3"
        assert set(binary["dot_precisions"]) == (set() if binary["kernel"] in WITHOUT_PRODUCTS else {precision}), binary


def test_configurations_that_are_alike_are_not_timed_against_each_other():
    triton = pytest.importorskip("triton")
    from ndmd_fast.kernels.triton import fourier_kernels, launch

    first = fourier_kernels.nudft_adjoint.configs[0]
    twice = launch.kernel(
        first, triton.Config(**{"kwargs": first.kwargs, "num_warps": 8, "num_stages": 1, "maxnreg": 255})
    )
    assert twice(fourier_kernels.nudft_adjoint.jitted.fn).configs == [first]


def assert_no_spills(ptxas_report, binaries):
    spilled = re.findall(r"(\d+) bytes (?:stack frame|spill stores|spill loads)", ptxas_report)
    assert spilled == ["0"] * 3 * binaries, ptxas_report


def test_cuda_source_compiles_with_nvcc(tmp_path):
    if not shutil.which("nvcc"):
        pytest.skip("nvcc is not installed")
    targets = ",".join(f"sm_{architecture}" for architecture in ARCHITECTURES)
    options = ["-std=c++17", "-arch=compute_80", f"-code={targets}", "-fatbin", "-Xptxas=-v", "-Werror=all-warnings"]
    command = ["nvcc", *options, cuda_on_host.SOURCES / "library.cu", "-o", tmp_path / "gains.fatbin"]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert_no_spills(run.stderr, len(ARCHITECTURES) * len(launchers.HEADERS))


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("kernel", launchers.HEADERS)
def test_shipped_cuda_source_compiles_with_nvrtc(kernel, architecture):
    nvrtc = pytest.importorskip("cupy.cuda").nvrtc
    try:
        program = nvrtc.createProgram(launchers.kernel_source(kernel), f"{kernel}.cu", [], [])
    except (RuntimeError, OSError) as error:
        pytest.skip(f"install nvidia-cuda-nvrtc: {error}")
    options = [*launchers.NVRTC_OPTIONS, f"-arch=sm_{architecture}", "--ptxas-options=-v", "--no-cache"]
    try:
        nvrtc.compileProgram(program, options)
    except nvrtc.NVRTCError:
        pytest.fail(nvrtc.getProgramLog(program))
    assert kernel.encode() in nvrtc.getCUBIN(program)
    assert_no_spills(nvrtc.getProgramLog(program), 1)


def test_an_installed_package_holds_the_source_and_the_library_that_nvcc_built():
    folder = Path(launchers.__file__).parent
    if folder.is_relative_to(cuda_on_host.SOURCES.parents[1] / "ndmd_fast"):
        pytest.skip("the package is imported from the checkout")
    assert all((folder / name).is_file() for names in launchers.HEADERS.values() for name in names)
    if shutil.which("nvcc"):
        with pytest.raises(RuntimeError, match="CUDA reports"):  # It loads, and CUDA refuses the device.
            launchers.LibraryLauncher(device=999)
