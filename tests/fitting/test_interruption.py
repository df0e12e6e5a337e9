import dataclasses
import signal
import subprocess
import sys

import numpy as np
import pytest
from small_fits import observation, quiet_fit, sky_result, tiny_recipe

import ndmd_fast as nd
from ndmd_fast.training import Progress
from ndmd_fast.training.step import Stepper

KILLED_AFTER_STEP_25 = """
import os, signal, sys
sys.path[:] = {path!r}
from small_fits import observation, quiet_fit, tiny_recipe
from ndmd_fast.training import Progress
from ndmd_fast.training.step import Stepper

def step_or_die(self, batch, step=Stepper.step):
    if self.count == 25:
        assert "torch._dynamo" not in sys.modules, "importing it takes a large part of the time of a default fit"
        os.kill(os.getpid(), signal.SIGKILL)
    step(self, batch)

Stepper.step = step_or_die
quiet_fit(observation(gains=True), recipe=tiny_recipe(batches=2, anneal=0.5), checkpoint={checkpoint!r})
"""


@pytest.fixture
def steps_taken(monkeypatch):
    """The numbers of the steps that see the data. A number put in `.interrupt_at` gets a Ctrl-C."""

    class Steps(list):
        interrupt_at = None

    taken, step = Steps(), Stepper.step

    def counted(self, batch):
        if self.warm_starts:
            taken.append(int(self.count))
            if taken[-1] == taken.interrupt_at:
                signal.raise_signal(signal.SIGINT)
        step(self, batch)

    monkeypatch.setattr(Stepper, "step", counted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield taken
    signal.signal(signal.SIGINT, previous)


@pytest.fixture
def interrupted(steps_taken, tmp_path):
    steps_taken.interrupt_at = 14
    result = quiet_fit(observation(gains=True), checkpoint=tmp_path / "checkpoint")
    steps_taken.interrupt_at = None
    steps_taken.clear()
    return result


def assert_same_fit(found, expected):
    assert found.movie().identical(expected.movie()) and found.gains.identical(expected.gains)
    assert found.history.identical(expected.history) and found.chi2 == expected.chi2


def test_ctrl_c_keeps_the_best_fit_so_far_and_can_be_resumed(interrupted, steps_taken, tmp_path):
    assert interrupted.provenance["interrupted"] and "interrupted" in interrupted.warnings[0]
    history = interrupted.history
    assert history.sizes["step"] == 15
    assert interrupted.chi2 <= history["chi2"].values[np.argmin(history["loss"].values)] < history["chi2"][0]

    resumed = quiet_fit(observation(gains=True), checkpoint=tmp_path / "checkpoint", resume=True)
    assert steps_taken == list(range(15, 30)) and not list(tmp_path.iterdir())
    assert_same_fit(resumed, sky_result())


def test_a_fit_resumed_after_kill_9_ends_as_an_unbroken_one(steps_taken, tmp_path):
    checkpoint, options = str(tmp_path / "checkpoint"), {"recipe": tiny_recipe(batches=2, anneal=0.5)}
    script = KILLED_AFTER_STEP_25.format(path=sys.path, checkpoint=checkpoint)
    assert subprocess.run([sys.executable, "-P", "-c", script]).returncode == -signal.SIGKILL
    resumed = quiet_fit(observation(gains=True), checkpoint=checkpoint, resume=True, **options)
    assert steps_taken[0] >= 10
    assert_same_fit(resumed, quiet_fit(observation(gains=True), **options))


def test_a_checkpoint_serves_only_the_fit_that_wrote_it(interrupted, tmp_path):
    data, path = observation(gains=True), tmp_path / "checkpoint"
    content = path.read_bytes()
    for other, options, message in [
        (dataclasses.replace(data, sigma=data.sigma * 1.001), {"resume": True}, "different data"),
        (data, {"resume": True, "seed": 1, "modes": 3}, "different modes, seed"),
        (data, {"resume": True, "recipe": tiny_recipe(steps=31)}, "different recipe"),
        (data, {}, "exists; resume"),
    ]:
        with pytest.raises(nd.InputError, match=message):
            quiet_fit(other, checkpoint=path, **options)
    assert path.read_bytes() == content

    for damaged in (content[:-100], content[:5000] + b"12345678" + content[5008:], b"", b"notes"):
        path.write_bytes(damaged)
        with pytest.raises(nd.InputError, match="damaged or is not a checkpoint"):
            quiet_fit(data, checkpoint=path, resume=True)


def test_a_checkpoint_that_cannot_be_written_is_refused_before_the_fit(steps_taken, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(nd.InputError, match=r"the checkpoint .* cannot be written"):
        quiet_fit(observation(gains=True), checkpoint=tmp_path / "file" / "checkpoint")
    assert not steps_taken


def test_ctrl_c_during_the_sampling_keeps_its_best_model(monkeypatch):
    offer = Progress.offer

    def offer_and_interrupt(self, make_start):
        offer(self, make_start)
        raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "offer", offer_and_interrupt)
    result = quiet_fit(observation(), recipe="fast", modes=None, gains=False)
    assert result.provenance["interrupted"] and result.posterior is None
    assert result.movie().sum(["y", "x"]).mean() == pytest.approx(abs(observation().vis).max(), rel=0.2)


def test_the_sampler_resumes_after_its_last_whole_run(monkeypatch, tmp_path):
    def run(**options):
        return quiet_fit(observation(gains=True), recipe=nd.Recipe(chains=8, posterior_draws=2), modes=0, **options)

    def noted(self, name, *arguments, stage=Progress.stage):
        stages.append(name)
        if stages == ["anneal", "sample"]:
            raise KeyboardInterrupt
        stage(self, name, *arguments)

    unbroken, stages = run(), []
    monkeypatch.setattr(Progress, "stage", noted)
    assert run(checkpoint=tmp_path / "checkpoint").provenance["interrupted"]
    resumed = run(checkpoint=tmp_path / "checkpoint", resume=True)
    assert stages.count("anneal") == 1 and resumed.std().identical(unbroken.std())
    assert resumed.movie().identical(unbroken.movie()) and resumed.gains.identical(unbroken.gains)
