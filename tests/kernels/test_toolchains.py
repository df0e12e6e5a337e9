"""The C++ kernels, built by the project's own CMake files for other compilers, processors and systems."""

import platform
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

import pytest

ROOT = Path(__file__).parents[2]


class Toolchain(NamedTuple):
    compiler: str
    options: tuple[str, ...] = ()
    runner: tuple[str, ...] = ()


def cross(system, processor):
    return f"-DCMAKE_SYSTEM_NAME={system}", f"-DCMAKE_SYSTEM_PROCESSOR={processor}"


QEMU = ("qemu-aarch64", "-L", "/usr/aarch64-linux-gnu")
TOOLCHAINS = {
    # One level is enough to show a race, and the sanitizer's compile is slow.
    "thread sanitizer": Toolchain("g++", ("-DCMAKE_CXX_FLAGS=-fsanitize=thread", "-DNDMD_HAS_X86_LEVELS=OFF")),
    "clang": Toolchain("clang++"),
    "aarch64 gcc": Toolchain("aarch64-linux-gnu-g++", cross("Linux", "aarch64"), QEMU),
    "aarch64 clang": Toolchain(
        "clang++", (*cross("Linux", "aarch64"), "-DCMAKE_CXX_COMPILER_TARGET=aarch64-linux-gnu"), QEMU
    ),
    "windows": Toolchain("x86_64-w64-mingw32-g++-posix", cross("Windows", "AMD64"), ("wine",)),
}


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.skipif(platform.system() != "Linux", reason="these toolchains are Linux's")
@pytest.mark.parametrize("name", TOOLCHAINS)
def test_the_kernels_pass_their_checks(name, tmp_path):
    compiler, options, runner = TOOLCHAINS[name]
    needed = ["cmake", compiler, *(["aarch64-linux-gnu-g++"] if runner is QEMU else [])]
    if missing := [tool for tool in needed if not shutil.which(tool)]:
        pytest.skip(f"install {' and '.join(missing)}")
    program = f"-DNDMD_CHECK_PROGRAM={ROOT / 'tests' / 'support' / 'check_kernels.cpp'}"
    run("cmake", "-S", ROOT, "-B", tmp_path, f"-DCMAKE_CXX_COMPILER={compiler}", "-DNDMD_CUDA=OFF", program, *options)
    run("cmake", "--build", tmp_path)
    if runner and not shutil.which(runner[0]):
        pytest.skip(f"it compiles; install {runner[0]} to run it")
    (built,) = (tmp_path / "csrc" / "cpu").glob("check_kernels*")
    assert "checked baseline" in run(*runner, built)
