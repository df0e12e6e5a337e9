"""What lets several searches run at once: the batched descent, the team of threads, and the mean of their movies."""

import threading
from functools import partial
from types import SimpleNamespace

import pytest
import torch
from small_fits import observation

import ndmd_fast as nd
from ndmd_fast import simulate
from ndmd_fast.caching import cached_property
from ndmd_fast.kernels.threads import kernel_threads, torch_on_one_thread
from ndmd_fast.search.dense.ensemble import Ensemble, laid_on
from ndmd_fast.search.dense.problem import Beginning
from ndmd_fast.search.dense.rounds import Search
from ndmd_fast.search.descent import descend
from ndmd_fast.search.parallel import Guess, Team, in_one_step, team_for
from ndmd_fast.sky.imaging import Imaging
from ndmd_fast.sky.linearised import VisibilityProblem
from ndmd_fast.subject import Options
from ndmd_fast.training import Progress

CPU = torch.device("cpu")


def blob(row, column, width=2.0):
    axis = torch.arange(24.0)
    return torch.exp(-0.5 * ((axis[:, None] - row) ** 2 + (axis - column) ** 2) / width**2)


def test_each_problem_of_a_batch_descends_to_its_own_minimum():
    best = torch.tensor([1.0, -0.5, 2.0])

    def valleys(position):
        x, y = position.T
        return (x - best) ** 2 + 20 * (y - x**2) ** 2

    position, loss = descend(valleys, torch.zeros(3, 2), 80)
    torch.testing.assert_close(position, torch.stack([best, best**2], 1), atol=2e-3, rtol=0)
    assert loss.max() < 1e-6


def test_a_free_thread_helps_the_kernels_and_an_error_stops_the_team(two_threads):
    begun, stopped = threading.Event(), []

    def endless():
        begun.set()
        try:
            while True:
                team.pause()
        finally:
            stopped.append(True)

    with pytest.raises(KeyboardInterrupt), team_for(CPU) as team:
        assert (torch.get_num_threads(), kernel_threads()) == (1, 2)
        team.begin([in_one_step(endless)])
        begun.wait()
        assert kernel_threads() == 1
        raise KeyboardInterrupt
    assert stopped and torch.get_num_threads() == 2


def counted(name, steps, log):
    for _ in range(steps):
        log.append(name)
        yield
    return 1 / steps


def test_tasks_take_turns_and_an_error_reaches_only_whoever_asked_for_its_task():
    team, log = Team(), []
    sound, failing = team.begin([counted("a", 3, log), counted("b", 1, log)]), team.begin([counted("c", 0, log)])
    assert sound() == [1 / 3, 1] and "".join(log) == "abaa"
    with pytest.raises(ZeroDivisionError):
        failing()


def test_a_team_of_many_threads_does_each_step_once(two_threads):
    torch.set_num_threads(9)
    log = []
    with team_for(CPU) as team:
        assert team.begin([counted(k, k, log) for k in range(1, 60)])() == [1 / k for k in range(1, 60)]
        assert kernel_threads() == 9
    assert all(log.count(k) == k for k in range(1, 60))


def test_teams_in_turn_use_the_same_helpers(two_threads):
    def helper():
        meeting, seen = threading.Barrier(2, timeout=30), set()

        def meet():
            meeting.wait()
            seen.add(threading.current_thread())

        with team_for(CPU) as team:
            team.begin([in_one_step(meet), in_one_step(meet)])()
        (other,) = seen - {threading.current_thread()}
        return other

    helpers = [helper() for _ in range(30)]
    assert all(each.is_alive() for each in helpers) and len(set(helpers)) < 15


def test_two_threads_fill_the_same_property_of_two_objects_at_once(two_threads):
    meeting = threading.Barrier(2, timeout=30)

    class Costly:
        @cached_property
        def arrival(self):
            return meeting.wait()

    pair = Costly(), Costly()
    with team_for(CPU) as team:
        arrivals = team.begin([in_one_step(partial(getattr, each, "arrival")) for each in pair])()
    assert sorted(arrivals) == [0, 1] and arrivals == [each.arrival for each in pair]


def test_the_kernels_keep_their_threads_while_torch_has_one(two_threads):
    with pytest.raises(ZeroDivisionError), torch_on_one_thread():
        assert (torch.get_num_threads(), kernel_threads()) == (1, 2)
        raise ZeroDivisionError
    with torch_on_one_thread(when=False):
        assert torch.get_num_threads() == 2


def test_two_searches_on_one_problem_do_not_touch_each_other(two_threads):
    imaging = Imaging(observation(gains=True), Options(backend="reference", modes=0))
    problem = VisibilityProblem(imaging.likelihood(imaging.domain(160, 24)), *imaging.search_priors())

    def search(width):
        image = blob(11.5, 11.5, width) / blob(11.5, 11.5, width).sum()
        beginning = Beginning(image, image, problem.first_noise)
        found = Search(problem, 1.5, 10.0, 0).run([beginning], True, Progress(visible=False), id, id)
        return found.solution.mean_image()

    with torch.no_grad(), team_for(CPU) as team:
        alone = [search(2.0), search(4.0)]
        together = team.begin([in_one_step(lambda: search(2.0)), in_one_step(lambda: search(4.0))])()
    assert all(map(torch.equal, alone, together)) and not torch.equal(*alone)


def test_a_frame_is_laid_on_another_to_a_fraction_of_a_pixel():
    assert (laid_on(blob(8.3, 14.6)[None], blob(12, 11)[None]) - blob(12, 11)).abs().max() < 0.01


def test_an_unlike_movie_is_a_rival_and_stays_out_of_the_mean():
    movies = [each[None] for each in (blob(12, 12), 1.1 * blob(12, 12), blob(12, 5), blob(12, 5.1))]
    ensemble = Ensemble.of(movies, torch.tensor([1.0, 1.0, 0.5, 0.5]), 1.5, slides=False)
    torch.testing.assert_close(ensemble.mean, 1.05 * movies[0], atol=1e-3, rtol=0)
    assert ensemble.rivals(torch.ones(4, dtype=torch.bool), 1.5) == [2]
    assert ensemble.rivals(torch.tensor([True, True, False, False]), 1.5) == []


def test_a_movie_that_has_run_wild_is_not_taken_for_the_most_central():
    generator = torch.Generator().manual_seed(0)
    sane, wild = torch.rand(4, 16, 16, generator=generator), 300 * torch.randn(4, 16, 16, generator=generator)
    ensemble = Ensemble.of([sane, 1.1 * sane, wild], torch.tensor([1.0, 1.0, 0.01]), 1.5, slides=False)
    torch.testing.assert_close(ensemble.mean, 1.05 * sane, atol=1e-3, rtol=0)


def test_a_guess_runs_only_on_a_free_helper(two_threads):
    begun, release, ran = threading.Event(), threading.Event(), []

    def held():
        begun.set()
        return release.wait()

    with team_for(CPU) as team:
        taken = team.ahead(held)
        begun.wait()
        late, dropped = (team.ahead(lambda: ran.append(True)) for _ in range(2))
        dropped.drop()
        assert late.take() is None
        release.set()
        assert (taken.take(), taken.take(), dropped.take()) == (True, None, None)
    assert not ran and Team().ahead(held).take() is None


def test_a_round_that_is_done_ahead_gives_the_same_movie(two_threads, monkeypatch):
    def at_once(team, task):
        guesses.append(done := task())
        return SimpleNamespace(take=partial(next, iter([done]), None))

    data, guesses, results = simulate.observe(simulate.turbulent_disk(), cadence_seconds=300), [], []
    for ahead in (at_once, lambda team, _: Guess(None, team)):
        monkeypatch.setattr(Team, "ahead", ahead)
        results.append(nd.fit(data, gains=False, progress=False))
    assert len(guesses) == 1 and results[0].provenance["notes"]["motion"] == "broadband"
    assert results[0].movie().equals(results[1].movie()) and results[0].history.equals(results[1].history)
