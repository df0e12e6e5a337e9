"""Compiles every Triton kernel for GPUs that are not there, and prints what each binary needs.

    python tests/support/compile_triton.py [--json] [80 89 90]

A stand-in for Triton's driver receives the binaries. Everything above it is real: the package's wrappers (on meta
tensors), the autotuner, the argument types, the compiler and ptxas.
"""

import argparse
import json
import os
import re
import subprocess
import tempfile
from pathlib import Path
from types import SimpleNamespace

os.environ.pop("TRITON_INTERPRET", None)

import numpy as np
import torch
import triton
import triton.testing
from triton.backends.compiler import GPUTarget

from ndmd_fast.fitting.workloads import WORKLOADS
from ndmd_fast.kernels import triton as kernels
from ndmd_fast.kernels.cuda import launchers
from ndmd_fast.kernels.selftest import Size
from ndmd_fast.kernels.triton.launch import CONFIGURATIONS, pinned
from ndmd_fast.kernels.triton.tiles import VERSION

# The most that one block may ask for, from the CUDA programming guide's table of compute capabilities.
SHARED_BYTES_LIMIT = {80: 163 * 1024, 89: 99 * 1024, 90: 227 * 1024}
CUOBJDUMP = Path(triton.__file__).parent / "backends" / "nvidia" / "bin" / "cuobjdump"


def resource_usage(cubin):
    """Registers for each thread, and bytes of stack and local memory, which is where spills go."""
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        report = subprocess.check_output([CUOBJDUMP, "-res-usage", file.name], text=True)
    registers, stack, local = (int(re.search(rf"{name}:(\d+)", report)[1]) for name in ("REG", "STACK", "LOCAL"))
    return registers, stack + local


def argument_name(source, key):
    return key if VERSION < (3, 3) else source.fn.arg_names[key[0]]


class AbsentDriver:
    """Each architecture is a device of its own, numbered by its compute capability."""

    def __init__(self):
        self.architecture, self.utils, self.binaries = None, self, {}

    def get_current_device(self):
        return self.architecture

    def get_current_stream(self, device):
        return 0

    def get_current_target(self):
        return GPUTarget("cuda", self.architecture, 32)

    def get_device_properties(self, device):
        return {"max_shared_mem": 2**30}  # Over the true limit the autotuner would drop a configuration in silence.

    def get_benchmarker(self):
        return time_one_launch

    def launcher_cls(self, source, metadata):
        self._latest = SimpleNamespace(source=source, metadata=metadata)
        return lambda *arguments: None

    def load_binary(self, name, cubin, shared_bytes, device):
        source, metadata = self._latest.source, self._latest.metadata
        registers, spilled_bytes = resource_usage(cubin)
        self.binaries[metadata.hash] = {
            "kernel": name,
            "architecture": device,
            "tile": {argument_name(source, key): value for key, value in source.constants.items()},
            "threads": 32 * metadata.num_warps,
            "registers": registers,
            "spilled_bytes": spilled_bytes,
            "shared_bytes": shared_bytes,
            "shared_bytes_limit": SHARED_BYTES_LIMIT[device],
        }
        return (name, name, registers, spilled_bytes, 1024)[: 4 if VERSION < (3, 4) else 5]

    def unload_module(self, module):
        pass


def launch_every_kernel(frames, npix, components, rows):
    def empty(*shape, dtype=torch.float32):
        return torch.empty(shape, dtype=dtype, device="meta")

    modes, dynamics, vis = empty(components, npix, npix), empty(frames, components), empty(rows, dtype=torch.complex64)
    flat, index, offsets = modes.flatten(1), np.zeros(rows, int), np.linspace(0, rows, frames + 1).astype(int)
    fourier = kernels.prepare_fourier(np.zeros(rows), np.zeros(rows), offsets, npix, modes.dtype, modes.device)
    samples = kernels.prepare_samples(index, index, 1, frames, modes.device)
    kernels.samples_backward(kernels.samples_forward(flat, dynamics, samples, rows), flat, dynamics, samples)
    kernels.nudft_forward(kernels.nudft_backward(vis, fourier, frames, npix), fourier, rows)
    kernels.modal_backward(*kernels.modal_forward(modes, dynamics, fourier, rows), modes, dynamics, fourier)


def launch_the_kernels_of_whole_fits(size):
    for workload in WORKLOADS:
        workload(size, "cuda", torch.device("meta"), torch.float32)()


def variable_offset_types(code):
    """The integer types that are added to pointers, constants aside."""
    constants = set(re.findall(r"(%\w+) = arith\.constant", code))
    additions = re.findall(r"tt\.addptr %\w+, (%\w+) : .*(i\d+)>? loc", code)
    assert len(additions) == code.count("tt.addptr")
    return sorted({kind for offset, kind in additions if offset not in constants})


def time_one_launch(launch, **options):
    launch()
    return [1.0, 1.0, 1.0]


def compile_kernels(architectures):
    """One record for each binary. Sizes of one, multiples of 16 and past 2³¹ would each add more if specialised."""
    driver = AbsentDriver()
    triton.runtime.driver.set_active(driver)
    triton.testing.do_bench, launchers.launch = time_one_launch, lambda *arguments: None
    for driver.architecture in architectures:
        for configuration in range(CONFIGURATIONS):
            with pinned(configuration):
                launch_every_kernel(frames=97, npix=50, components=21, rows=2037)
        for sizes in ((1, 1, 1, 1), (16, 2**16, 16, 16)):  # through the autotuner
            launch_every_kernel(*sizes)
        for size in (
            Size(npix=17, components=3, frames=5, stations=4),
            Size(npix=4, components=1, frames=8, stations=2),
        ):
            launch_the_kernels_of_whole_fits(size)
    for key, binary in driver.binaries.items():
        files = triton.runtime.cache.get_cache_manager(key)
        with open(files.get_file(f"{binary['kernel']}.ttir")) as file:
            code = file.read()
        binary["dot_precisions"] = re.findall(r"tt\.dot [^:]*?(?:inputPrecision = (\w+) )?:", code)
        binary["offset_types"] = variable_offset_types(code)
        binary["atomics"] = code.count("tt.atomic")
    return list(driver.binaries.values())


def print_table(binaries):
    print(f"Triton {triton.__version__}")
    for item in sorted(binaries, key=lambda item: (item["kernel"], str(item["tile"]))):
        print(
            "{kernel:16} sm_{architecture} {threads:4} threads {registers:4} registers {spilled_bytes:3} B spilled "
            "{shared_bytes:6} B shared  {tile}".format(**item)
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", action="store_true")
    parser.add_argument("architectures", nargs="*", type=int, default=list(SHARED_BYTES_LIMIT))
    options = parser.parse_args()
    records = compile_kernels(options.architectures)
    if options.json:
        print(json.dumps(records))
    else:
        print_table(records)
