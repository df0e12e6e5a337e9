import signal

import numpy as np
import pytest
import torch
from small_fits import lattice_model

from ndmd_fast import InputError, Recipe
from ndmd_fast.likelihood import Likelihood, Score
from ndmd_fast.training import Progress, Schedule, train
from ndmd_fast.training.checkpoint import Checkpoint


class Function(Likelihood):
    """Any function of the model's weights."""

    def __init__(self, function):
        super().__init__()
        self.function, self.times = function, torch.zeros(1)

    def locate(self, field):
        return field.weights.flatten().double()

    def forward(self, modes, dynamics):
        loss = self.function(modes)
        return Score(loss, loss.detach())


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def minimise(function, schedule, size=6, **options):
    model, progress = lattice_model(torch.zeros(1, 1, size)), Progress(visible=False)
    model.modes.requires_grad_(True)
    converged = train(model, Function(function), schedule, progress=progress, **options)
    return model.modes.weights.detach().flatten(), progress.history(), converged


def test_adam_takes_the_same_steps_as_torchs():
    x = torch.zeros(6, dtype=torch.float64, requires_grad=True)
    optimiser, losses = torch.optim.Adam([x], lr=0.01), []
    for _ in range(50):
        optimiser.zero_grad()
        losses.append(rosenbrock(x))
        losses[-1].backward()
        optimiser.step()
    _, history, _ = minimise(rosenbrock, Schedule(steps=50, learning_rate=0.01))
    np.testing.assert_allclose(history["loss"], torch.stack(losses).detach(), rtol=1e-5)


def test_adam_warms_up_and_halves_its_rate_on_a_plateau():
    x, _, _ = minimise(torch.sum, Schedule(steps=5, learning_rate=1.0, warmup_steps=10))
    np.testing.assert_allclose(x, -(0.1 + 0.2 + 0.3 + 0.4), rtol=1e-6)
    _, history, _ = minimise(lambda x: 1 + 0 * x.sum(), Schedule(steps=25, learning_rate=1.0, plateau_steps=10))
    assert history["learning_rate"].values.tolist() == [1] * 11 + [0.5] * 10 + [0.25] * 4


def test_lbfgs_solves_a_curved_valley_and_stops():
    x, history, converged = minimise(rosenbrock, Schedule(steps=500, method="lbfgs", tolerance=1e-9))
    np.testing.assert_allclose(x, 1, atol=1e-4)
    assert converged and history.sizes["step"] <= 120


@pytest.mark.parametrize("method", ["adam", "lbfgs"])
def test_a_run_steps_back_from_where_the_loss_is_not_finite(method):
    def walled(x):
        return (-1e-2 * (0.05 - x).log() - x).sum()  # least at 0.04, and undefined past 0.05

    x, history, _ = minimise(walled, Schedule(steps=150, method=method, learning_rate=0.1))
    assert history["loss"].isnull().any()
    np.testing.assert_allclose(x, 0.04, atol=1e-3)


def test_a_run_that_only_makes_things_worse_changes_nothing():
    x, history, _ = minimise(lambda x: (x - 1e-3).abs().sum(), Schedule(steps=4, learning_rate=10.0))
    assert history["loss"][-1] > history["loss"][0] and not x.any()


def test_the_penalty_pulls_on_the_solution():
    def penalty(model):
        return 3 * model.modes.weights.square().sum()

    x, _, _ = minimise(lambda x: (x - 1).square().sum(), Schedule(steps=20, method="lbfgs"), penalty=penalty)
    np.testing.assert_allclose(x, 0.25, atol=1e-4)


def test_a_run_cut_short_is_not_called_converged():
    assert not minimise(lambda x: (x - 1).square().sum(), Schedule(steps=30, learning_rate=0.02))[2]


@pytest.mark.parametrize("method", ["adam", "lbfgs"])
def test_a_run_resumed_after_ctrl_c_ends_where_an_unbroken_one_does(method, tmp_path):
    schedule, calls = Schedule(steps=40, method=method, learning_rate=0.05, plateau_steps=3), []

    def interrupting(x):
        calls.append(None)
        if len(calls) == 18:
            signal.raise_signal(signal.SIGINT)
        return rosenbrock(x)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            minimise(interrupting, schedule, checkpoint=Checkpoint(tmp_path / "c", {"data": "a"}, resume=False))
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    resumed = minimise(interrupting, schedule, checkpoint=Checkpoint(tmp_path / "c", {"data": "a"}, resume=True))
    unbroken = minimise(rosenbrock, schedule)
    assert len(calls) == 40 + 3  # no step was repeated: each run scores its start, and the second checks its checkpoint
    assert torch.equal(resumed[0], unbroken[0]) and resumed[1].identical(unbroken[1])


@pytest.mark.parametrize("size", [6, 7])
def test_a_checkpoint_of_another_objective_is_not_resumed(size, tmp_path):
    def run(function, size):
        checkpoint = Checkpoint(tmp_path / "c", {"data": "a"}, resume=True)
        return minimise(function, Schedule(steps=15, method="lbfgs"), size, checkpoint=checkpoint)[0]

    run(lambda x: (x - 3).square().sum(), 6)
    with pytest.warns(UserWarning, match="training starts again"):
        np.testing.assert_allclose(run(lambda x: (x + 3).square().sum(), size), -3, atol=1e-4)


def test_a_resumed_search_skips_what_it_remembered(tmp_path):
    def run(value):
        progress = Progress(False, Checkpoint(tmp_path / "c", {"data": "a"}, resume=True))

        def compute():
            progress.stage("search", 1)
            progress.advance(chi2=value)
            return {"found": np.array([value])}

        return progress.remember("round", compute)["found"].item(), progress.history()["chi2"].values.tolist()

    assert run(1.0) == run(2.0) == (1.0, [1.0])


def test_the_bar_shows_chi2_and_the_time_left(capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    progress = Progress()
    progress.stage("train", 10)
    progress.advance(5, chi2=1.25)
    progress._bar.refresh()
    progress.close()
    assert "left, χ² 1.25" in capsys.readouterr().err


def test_the_paper_recipe_has_the_papers_settings():
    paper = Recipe.named("paper")
    assert (paper.steps, paper.learning_rate, paper.plateau_steps) == (12_000, 1e-4, 1000)
    assert (paper.width, paper.blocks, paper.bandwidth, paper.max_rate) == (256, 4, 2, 200)


@pytest.mark.parametrize(
    "change", [{"steps": -1}, {"npix": 2.5}, {"width": None}, {"start": "disk"}, {"learning_rate": float("nan")}]
)
def test_a_bad_recipe_names_its_field(change):
    with pytest.raises(InputError, match=next(iter(change))):
        Recipe(**change)
