"""A fit leaves the program around it alone, and does not depend on its settings."""

import dataclasses
import re
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial

import matplotlib
import numpy as np
import pytest
import small_jets
import torch
from small_fields import measurements, sensors
from small_fits import observation
from threadpoolctl import threadpool_info, threadpool_limits

import ndmd_fast as nd
from ndmd_fast.host import silenced
from ndmd_fast.kernels.threads import kernel_threads, torch_on_one_thread
from ndmd_fast.model.threads import one_blas_thread
from ndmd_fast.report.style import drawing

pytestmark = pytest.mark.filterwarnings("ignore::ndmd_fast.FitWarning")


def scattered():
    x, y, time = np.random.default_rng(0).random((3, 300))
    return nd.Samples(x=x, y=y, time=time, value=np.sin(4 * x + y - 9 * time))


DATA = {
    "sky": partial(observation, gains=True),
    "jet": lambda: small_jets.observe(small_jets.knots()),
    "stations": sensors,
    "scattered": scattered,
    "operator": lambda: dataclasses.replace(measurements(), sigma=None),
}


def in_another_thread(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


def torch_settings():
    counts = re.findall(r"_get_max_threads\(\) : (\d+)", torch.__config__.parallel_info())
    return torch.get_default_dtype(), torch.get_num_threads(), set(counts), torch.initial_seed()


@pytest.mark.parametrize("kind", DATA)
def test_a_fit_on_two_threads_neither_changes_nor_heeds_the_hosts_settings(kind, two_threads, request):
    data = DATA[kind]()
    expected = nd.fit(data, progress=False)
    request.addfinalizer(partial(torch.set_default_dtype, torch.float32))
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(7)
    before, random_state, seen, ended = torch_settings(), torch.get_rng_state(), set(), threading.Event()

    def watch():
        while not ended.wait(0.005):
            seen.add(in_another_thread(torch_settings) == before)

    with ThreadPoolExecutor(1) as pool:
        pool.submit(watch)
        try:
            found = nd.fit(data, progress=False)
        finally:
            ended.set()
    assert seen == {True} and torch_settings() == before and torch.equal(torch.get_rng_state(), random_state)
    assert found.provenance["threads"] == 2
    assert found.movie(npix=8).identical(expected.movie(npix=8)) and found.std(npix=8).identical(expected.std(npix=8))


def test_only_the_calling_thread_is_held_to_one(two_threads):
    with torch_on_one_thread():
        assert torch_settings()[1:3] == (1, {"1"}) and kernel_threads() == 2
        assert in_another_thread(torch_settings)[1:3] == (2, {"2"})
    assert torch_settings()[1:3] == (2, {"2"})


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each.get("threading_layer") == "pthreads"}


def around_an_overlap(setting, read):
    """What is read while only the second of two threads still needs the setting, and then when none does."""
    with ThreadPoolExecutor(1) as other, ExitStack() as second:
        with setting():
            other.submit(second.enter_context, setting()).result()
        during = read()
        other.submit(second.close).result()
    return during, read()


def test_openblas_gets_its_threads_back_when_the_last_of_two_fits_ends():
    with one_blas_thread():  # loads SciPy's
        if not blas_threads():
            pytest.skip("NumPy has no OpenBLAS")
    with threadpool_limits(2, "blas"):
        with one_blas_thread():
            assert blas_threads() == {1}
        assert around_an_overlap(one_blas_thread, blas_threads) == ({1}, {2})


def test_matplotlib_gets_its_settings_back_when_the_last_of_two_reports_ends():
    with matplotlib.rc_context({"font.size": 31}):
        assert around_an_overlap(drawing, lambda: matplotlib.rcParams["font.size"]) == (9, 31)


def test_warnings_are_silenced_for_one_thread_and_one_category():
    with pytest.warns(Warning) as heard:
        with silenced(UserWarning):
            warnings.warn("silenced", stacklevel=1)
            warnings.warn("of another kind", RuntimeWarning, stacklevel=1)
            in_another_thread(lambda: warnings.warn("of another thread", stacklevel=1))
        warnings.warn("afterwards", stacklevel=1)
    assert [str(each.message) for each in heard] == ["of another kind", "of another thread", "afterwards"]


FORKING = """
import multiprocessing, numpy as np, torch
torch.set_num_threads(2)
torch.ones(1 << 20).sin()  # starts OpenMP's threads

def job():
    import ndmd_fast as nd
    x, y, time = np.random.default_rng(0).random((3, 300))
    result = nd.fit(nd.Samples(x=x, y=y, time=time, value=np.sin(4 * x + y - 9 * time)), progress=False)
    return float(result.movie(0.5, npix=400).std())

def in_pool():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(job).get(300)

x, y = np.mgrid[:1:50j, :1:50j]
np.testing.assert_allclose([in_pool(), job(), in_pool()], np.sin(4 * x + y - 4.5).std(), atol=0.03)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely")
def test_a_forked_pool_fits_whether_or_not_its_parent_has(tmp_path):
    subprocess.run([sys.executable, "-c", FORKING], check=True, cwd=tmp_path)
