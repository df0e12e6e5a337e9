"""Builds csrc/cuda against the stand-in runtime of host_cuda/, and runs launches in a sanitized process."""

import contextlib
import io
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch

from ndmd_fast.kernels import cuda
from ndmd_fast.kernels.cuda import launchers

SOURCES = Path(__file__).parents[2] / "csrc" / "cuda"
RUNTIME = Path(__file__).parent / "host_cuda"


def build(source, output, *flags):
    if not shutil.which("g++"):
        pytest.skip("g++ is needed to run the CUDA kernel on host threads")
    options = [
        "-std=c++20",
        "-O1",
        "-pthread",
        "-fno-strict-aliasing",
        "-Wall",
        "-Wextra",
        "-Werror",
        "-Wno-unknown-pragmas",
        f"-I{RUNTIME}",
        f"-I{SOURCES}",
        *flags,
    ]
    subprocess.run(["g++", *options, "-x", "c++", source, "-o", output], check=True)
    return output


def build_library(folder):
    return build(SOURCES / "library.cu", folder / "libndmd_cuda.so", "-shared", "-fPIC")


def install(monkeypatch, library):
    monkeypatch.setattr(launchers, "_library_path", lambda: str(library))
    monkeypatch.setattr(launchers, "_current_stream", lambda tensor: (0, 0))
    monkeypatch.setattr(torch.cuda, "device", contextlib.nullcontext)
    monkeypatch.setattr(cuda, "unavailable", lambda device: None)
    monkeypatch.setattr(cuda, "describe", lambda: "CUDA gain solver and sampler, on host threads")
    monkeypatch.setattr("ndmd_fast.kernels.cuda.chains.THREADS", 3)  # a real barrier is slow, and any number will do


def constants(kernel):
    declared = re.findall(r"\b([A-Z_]{3,}) = ([\d.e-]+)", launchers.kernel_source(kernel))
    return {name: float(value) for name, value in declared}


def build_sanitized(sanitizers, folder):
    flags = f"-fsanitize={sanitizers}", "-fno-sanitize-recover=all", "-g1"
    return build(RUNTIME / "run_launch.cpp", folder / "run_launch", *flags)


def launch_through(program, **environment):
    """A stand-in for `launchers.launch` that raises RuntimeError with the report of a sanitizer."""

    def launch(kernel, shape, tensors, numbers):
        arrays = [np.empty(0) if tensor is None else tensor.detach().numpy() for tensor in tensors]
        buffers = b"".join(launchers.packed([item.nbytes]) + item.tobytes() for item in arrays)
        request = launchers.packed([*shape, len(arrays)]) + buffers + launchers.packed(numbers)
        variables = os.environ | {"TSAN_OPTIONS": "halt_on_error=1"} | environment
        run = subprocess.run([program, kernel], input=request, capture_output=True, env=variables, timeout=300)
        if run.returncode or run.stderr:
            raise RuntimeError(run.stderr.decode())
        reply = io.BytesIO(run.stdout)
        for array in arrays:
            array[...] = np.frombuffer(reply.read(array.nbytes), array.dtype).reshape(array.shape)

    return launch
