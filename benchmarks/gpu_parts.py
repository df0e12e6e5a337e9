"""The parts of on_gpu.py. Each prints rows of its table as it goes, so that a crash loses none that are done."""

import os
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import rivals
import torch
from measuring import describe_machine, duration
from problems import NGEHT_PLUS, Size, fourier_plan, make_step, modal_arguments, nudft_arguments

import ndmd_fast as nd
from ndmd_fast import ops
from ndmd_fast.fitting.devices import on_device
from ndmd_fast.fitting.workloads import WORKLOADS
from ndmd_fast.inference.langevin import Sampler
from ndmd_fast.kernels import chain_count, describe_backends, selftest
from ndmd_fast.kernels.graphs import EAGER_STEPS, repeatable
from ndmd_fast.sky import subject
from ndmd_fast.sky.compact.settings import SETTINGS
from ndmd_fast.sky.compact.stages import Stages
from ndmd_fast.subject import Options
from ndmd_fast.training import Progress
from ndmd_fast.training.objective import Objective
from ndmd_fast.training.step import Stepper

INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"
DEVICE, CPU = torch.device("cpu" if INTERPRETED else "cuda:0"), torch.device("cpu")
FOV_UAS, SCENE = 160, nd.simulate.ring_with_spot()
TINY_NETWORKS = {"npix": 8, "steps": 4, "width": 16, "blocks": 1, "zernike_steps": 1} if INTERPRETED else {}
PAPER = replace(nd.Recipe.named("paper"), **TINY_NETWORKS)
TINY_SAMPLER = nd.Recipe(chains=8, npix=8, posterior_draws=8)

misses = []


def observed(array="eht2017", tiny=INTERPRETED):
    return nd.simulate.observe(SCENE, array=array, gains=True, cadence_seconds=3000 if tiny else 60)


def few_steps():
    """In each run of the sampler, which no recipe can ask for."""
    return mock.patch.object(Stages, "_steps", return_value=8)


def row(what, who, seconds=None, ours=None, checked=""):
    timed = seconds is not None and not INTERPRETED
    cells = what, who, duration(seconds) if timed else "", f"{seconds / ours:.3g}×" if timed and ours else "", checked
    print("| " + " | ".join(cells) + " |")


def held(what, error, limit):
    """A cell for the table. The part goes on after a miss, and fails at its end."""
    if not error < limit:
        misses.append(f"{what} is {error:.1e}, over {limit:g}")
    return f"{what} {error:.2g}" + ("" if error < limit else ": TOO LARGE")


def difference(found, expected):
    found, expected = (torch.as_tensor(each).detach().cpu() for each in (found, expected))
    return float((found - expected).norm() / expected.norm())


def seconds_of(call, repeats=20):
    """For each call, as the best of three runs that do not wait between calls."""
    runs = []
    for count in (1,) if INTERPRETED else (EAGER_STEPS + 2, repeats, repeats, repeats):
        began = time.perf_counter()
        for _ in range(count):
            call()
        if not INTERPRETED:
            torch.cuda.synchronize()
        runs.append((time.perf_counter() - began) / count)
    return min(runs[-3:])


def best_seconds(call, repeats=20):
    """Eagerly or from a graph, whichever is faster. A rival that cannot be captured runs eagerly."""
    with warnings.catch_warnings(action="ignore"):
        return min(seconds_of(each, repeats) for each in (call, repeatable(call, DEVICE)))


def machine():
    print(f"- {describe_machine()}\n- CUDA {torch.version.cuda or 'none'}; 'cuda' is {describe_backends()['cuda']}")


def kernels():
    for operation in (*selftest._OPERATIONS, *WORKLOADS):
        what, size = f"`{selftest.name_of(operation)}`", selftest._TIMED
        try:
            checked = held("error against float64", selftest._check_and_time(operation, "cuda", DEVICE)[0], 1e-5)
            measure = seconds_of if callable(operation) else best_seconds  # those see to their own graphs
            row(what, "ours", ours := measure(selftest._call(operation, size, "cuda", DEVICE)), checked=checked)
            row(what, "plain torch", measure(selftest._call(operation, size, "reference", DEVICE), 3), ours)
        except Exception as fault:  # the next kernel may well work
            misses.append(f"{selftest.name_of(operation)} raised {selftest._describe(fault)}")
            row(what, "ours", checked=f"FAILED: {type(fault).__name__}")


def compiled_kernels():
    size = Size(8, 2, 5, 3) if INTERPRETED else NGEHT_PLUS
    for function, arguments, rival in (
        (ops.nudft, nudft_arguments, rivals.compiled_separable),
        (ops.modal_visibilities, modal_arguments, rivals.compiled_modal),
    ):
        contenders = partial(function, plan=fourier_plan(size, DEVICE), backend="cuda"), rival(size, DEVICE)
        mine, theirs = (make_step(each, *arguments(size), DEVICE) for each in contenders)
        what, error = f"`{function.__name__}`, {size.npix}² pixels", max(map(difference, mine(), theirs()))
        row(what, "ours", ours := best_seconds(mine), checked=held("difference", error, 1e-5))
        row(what, "compiled torch", best_seconds(theirs), ours)


def compile_instructions(twin):
    """One at a time, and for any size: whole, the program would copy all its nodes at each of 500 instructions."""
    torch._dynamo.config.cache_size_limit = 64
    for number, step in enumerate(twin._steps):
        if isinstance(step, partial) and step.func.__name__ in ("_sums", "_misfit"):
            twin._steps[number] = partial(torch.compile(step.func, dynamic=True), *step.args)


def moving_source(data):
    """The graph that a default fit samples last."""
    recipe = TINY_SAMPLER if INTERPRETED else replace(TINY_SAMPLER, npix=None)
    with few_steps(), mock.patch.object(Sampler, "__init__", autospec=True, side_effect=Sampler.__init__) as made:
        nd.fit(data, modes=1, fov_uas=FOV_UAS, recipe=recipe, imager="compact", device="cpu", progress=False)
    return made.call_args.args[1]


def sampler_step(compiled=False):
    for array in ("eht2017",) if INTERPRETED or compiled else ("eht2017", "ngeht"):
        graph, count = moving_source(observed(array)), chain_count("cuda", DEVICE, SETTINGS.chains)
        mine, twin = (
            Sampler(graph, count, np.random.default_rng(0), name, DEVICE, {}) for name in ("cuda", "reference")
        )
        if compiled:
            compile_instructions(twin._chains)
        mine.evaluate(), twin.evaluate()
        what = f"Sampler's step, {array}, {count} chains"
        error = difference(*(each.read(each.program.parameters + each.program.adjoints) for each in (mine, twin)))

        def state(sampler):
            ones = np.ones((sampler.count, len(sampler.program.parameters)), np.float32)
            keys, watched = np.arange(sampler.count, dtype=np.int32), torch.zeros(1, dtype=torch.long, device=DEVICE)
            return *map(sampler._grouped, (ones, ones, 1e-3 * ones, 0.01 * ones[:, 0], keys, ones[:, :1])), watched

        steps = 2 if INTERPRETED else 50
        ours = seconds_of(partial(mine._chains.advance, state(mine), steps, 0.1, 0.8, 0.05), 2) / steps
        row(what, "ours", ours, checked=held("difference in the gradient", error, 1e-4))
        theirs = best_seconds(partial(twin._chains.advance, state(twin), 2, 0.1, 0.8, 0.05), 2) / 2
        row(what, "compiled torch" if compiled else "plain torch", theirs, ours)
        row(what, "ours, with the host's work between calls", seconds_of(partial(mine.advance, steps), 2) / steps, ours)


def paper_step(compiled=False):
    losses, ours = [], None
    for backend in ("cuda", "reference"):
        options = Options(recipe=replace(PAPER, zernike_steps=0), fov_uas=FOV_UAS, device=DEVICE, backend=backend)
        with on_device(options):
            start = subject.begin(observed(), options, Progress(visible=False))
            if compiled and ours:
                start.model.modes._rows = torch.compile(start.model.modes._rows)
                start.model.dynamics = torch.compile(start.model.dynamics)
            stepper = Stepper(Objective(start.model, start.likelihood, None, 1), start.schedule)
            seconds = best_seconds(partial(stepper.step, 0))
        losses.append(stepper.log[:2, 0])
        who = "ours" if ours is None else "compiled torch" if compiled else "plain torch"
        row(
            "Paper's step",
            who,
            seconds,
            ours,
            held("difference in the loss", difference(*losses), 1e-4) if ours else "",
        )
        ours = seconds


def fitted(data, backend, **options):
    """The result, its movie, and the seconds that the fit took."""
    began = time.perf_counter()
    result = nd.fit(data, device=CPU if backend == "cpu" else DEVICE, backend=backend, progress=False, **options)
    seconds = time.perf_counter() - began
    assert result.provenance["backend"] == backend
    return result, result.movie(np.unique(data.time)[::8], npix=32, fov_uas=FOV_UAS), seconds


def follows_the_cpu(what, data, **options):
    """This also compiles and checks the kernels, which the timed fits should not pay for."""
    with few_steps():
        movies = [fitted(data, backend, fov_uas=FOV_UAS, **options)[1].values for backend in ("cuda", "cpu")]
    row(what, "ours", checked=held("difference from the CPU's movie", difference(*movies), 1e-3))


def whole_fit(what, rivals, recipe, **options):
    """Plain torch gets as many chains as ours did, and the CPU its own default."""
    data, ours, errors = observed(), None, {}
    truth = SCENE.movie(np.unique(data.time)[::8], npix=32, fov_uas=FOV_UAS)
    names = {"cuda": "ours", "reference": "plain torch", "cpu": f"the CPU, {torch.get_num_threads()} thread(s)"}
    for backend in ("cuda", *rivals):
        chains = recipe.chains or chain_count("cpu" if backend == "cpu" else "cuda", DEVICE, SETTINGS.chains)
        own = replace(recipe, chains=chains) if recipe.name == "fast" else recipe
        result, movie, seconds = fitted(data, backend, recipe=own, **options)
        errors[backend] = float(nd.analysis.normalised_error(nd.analysis.align(movie, truth), truth).mean())
        checked = f"χ² {result.chi2:.3g}, error {errors[backend]:.3f}"
        if ours:
            checked += ", " + held("ours over this", errors["cuda"] / errors[backend], 2)
        row(what + f", {chains} chains" * (recipe.name == "fast"), names[backend], seconds, ours, checked)
        ours = ours or seconds


def default_fit(plain=False):
    follows_the_cpu("A few steps of the default fit", observed(tiny=True), modes=1, recipe=TINY_SAMPLER)
    recipe = TINY_SAMPLER if INTERPRETED else nd.Recipe()
    whole_fit("Default fit of 1.6 h with gains", ["reference" if plain else "cpu"], recipe)


def paper_fit(plain=False):
    few = replace(PAPER, steps=min(PAPER.steps, 6), zernike_steps=min(PAPER.zernike_steps, 5))
    follows_the_cpu("A few steps of the paper's recipe", observed(), recipe=few)
    whole_fit(f"Paper's recipe, {PAPER.steps:,} steps", ["reference"] * plain, PAPER, fov_uas=FOV_UAS)


def neural_fit():
    recipe = replace(nd.Recipe.named("neural"), **TINY_NETWORKS)
    if INTERPRETED:  # its scan is meant for the C++ kernels
        Options.host_backend = "cpu"
    whole_fit("Neural recipe, with its scan on the CPU", [], recipe, fov_uas=FOV_UAS)


def interpret(folder):
    sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
    import cuda_on_host
    import pytest
    import triton_audit

    cuda_on_host.install(patch := pytest.MonkeyPatch(), cuda_on_host.build_library(folder))
    triton_audit.install(patch)
    few_steps().start()
    selftest._TINY = selftest._TINY_GAINS = selftest._TIMED = selftest.Size(npix=6, components=2, frames=2, stations=4)


if __name__ == "__main__":
    if not INTERPRETED and not torch.cuda.is_available():
        sys.exit("torch finds no GPU; --interpret tries the command without one")
    warnings.simplefilter("ignore", nd.FitWarning)
    # Either would put another's time under our name.
    warnings.filterwarnings("error", "Falling back|the step runs without a CUDA graph")
    with tempfile.TemporaryDirectory() as scratch:
        if INTERPRETED:
            interpret(Path(scratch))
        steps = {f"compiled_{step.__name__}": partial(step, compiled=True) for step in (sampler_step, paper_step)}
        fits = {f"plain_{fit.__name__}": partial(fit, plain=True) for fit in (default_fit, paper_fit)}
        (globals() | steps | fits)[sys.argv[1]]()
    sys.exit("; ".join(misses) or 0)
