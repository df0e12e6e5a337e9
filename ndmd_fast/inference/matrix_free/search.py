"""Solve for a continuum alone, seek lines in that solution, and keep the continuum only if it predicts better."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import torch

from ndmd_fast.inference.line_search import Lines, find_lines, with_one_more
from ndmd_fast.inference.lines import NEGLIGIBLE, LineFit, Series
from ndmd_fast.inference.matrix_free.local import LocalSolver
from ndmd_fast.inference.matrix_free.problem import SETTINGS, Problem
from ndmd_fast.inference.matrix_free.solver import PseudoData, Solver
from ndmd_fast.priors.time_basis import TimeBasis

Report = Callable[[Solver], None]


@dataclass(frozen=True)
class Choice:
    """The chosen solver, and for each of its lines the errors of α + iω."""

    solver: Solver
    errors: np.ndarray

    def to_arrays(self) -> dict[str, np.ndarray]:
        solver = self.solver
        return {
            "lines": solver.basis.lines.view(float),
            "errors": self.errors.view(float),
            "mean": solver.mean.cpu().numpy(),
            "variance": solver.variance,
            "scalars": np.array([solver.basis.continuum, solver.noise, solver.freedom, solver.converged, solver.error]),
        } | ({"local_variance": solver.local_variance.cpu().numpy()} if isinstance(solver, LocalSolver) else {})

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], problem: Problem, seed: int) -> Choice:
        continuum, noise, freedom, converged, error = arrays["scalars"].tolist()
        basis = TimeBasis(problem.clock, arrays["lines"].view(complex), continuum=bool(continuum))
        kind = LocalSolver if "local_variance" in arrays else Solver
        solver = kind(problem, basis, torch.ones(problem.count, device=problem.device, dtype=torch.float32), seed)
        solver.start_at(torch.tensor(arrays["mean"], device=problem.device), arrays["variance"], noise)
        if isinstance(solver, LocalSolver):
            solver.local_variance = problem.space.tensor(arrays["local_variance"])
            solver.find_phase()
        solver.freedom, solver.converged, solver.error = freedom, bool(converged), error
        return cls(solver, arrays["errors"].view(complex))


def search(problem: Problem, *, modes: int | None, seed: int, report: Report, lines: Lines | None = None) -> Choice:
    """Find the lines, the prior and the posterior mean.

    Args:
        modes: The most lines, or None for no limit.
        report: Called with the present solver after every round.
        lines: If given, they are taken as they are.
    """
    count, linear = problem.count, problem.observations.linear
    used = torch.ones(count, device=problem.device, dtype=torch.float32)
    if problem.whole_frames:
        return _at_once(problem, used, modes, seed, report, lines)
    used[np.random.default_rng(seed).permutation(count)[: min(count // 12, SETTINGS.most_held_out)]] = 0
    broad = Solver(problem, TimeBasis(problem.clock), used, seed).start_cold()
    if problem.weight is None:  # A copy, as in the transform of a real image, would give a held-out value away.
        _, value, copies = broad.residuals().abs().unique(return_inverse=True, return_counts=True)
        used[(copies[value] == 2) & torch.isin(value, value[used == 0])] = 0
    image = problem.weight is None and linear and count >= SETTINGS.fewest_judged
    _settle(broad, report, SETTINGS.fewest_rounds[problem.is_small])
    selection, lines = _LineSelection(broad, modes, report), lines if problem.clock.size > 1 else Lines()
    solver, lines = selection.best() if lines is None else (selection.given(lines), lines)
    solver = _with_local_prior(solver, broad, report) if image else solver

    solver.error, solver.used = _error(solver), torch.ones_like(used)
    if problem.noise_known and not solver.understated:
        solver.noise = max(problem.noise_floor, solver.noise / 100)
    for _ in range(1 if linear else 3):
        solver.solve(SETTINGS.final_iterations if linear else SETTINGS.iterations[1], SETTINGS.final_tolerance)
        if solver.converged:
            break
    report(solver)
    return Choice(solver, lines.errors)


def _at_once(
    problem: Problem, used: torch.Tensor, modes: int | None, seed: int, report: Report, lines: Lines | None
) -> Choice:
    """The posterior of whole frames is a Wiener filter, and a continuum shows as power beyond the noise's."""
    blank = Solver(problem, TimeBasis(problem.clock), used, seed)
    data = blank.measure_directly()
    if problem.clock.size == 1:
        lines = Lines()
    elif lines is None:
        lines = find_lines(data.series(problem.clock, SETTINGS.precision_of_whole_frames), most=modes)
    solver = Solver(problem, TimeBasis(problem.clock, lines.rates), used, seed).start_from(blank, data)
    first, counts = solver.basis.first_continuum_band, solver.bands.counts
    power = solver.bands.mean(solver.mean.square()) * (1 + solver.band_noise / solver.variance) ** 2
    excess = (power / solver.band_noise)[first:].clip(1)
    deviance = (counts[first:] * (excess - 1 - np.log(excess))).sum()  # of noise alone: a half for each band
    motion = (counts * (power - solver.band_noise))[1:].sum((1, 2, 3))
    if deviance < excess.size / 2 + 5 * excess.size**0.5 or motion[first - 1 :].sum() < NEGLIGIBLE * motion.sum():
        solver = Solver(problem, TimeBasis(problem.clock, lines.rates, continuum=False), used, seed).start_from(
            blank, data
        )
    solver.freedom = float((solver.bands.counts * solver.variance / (solver.variance + solver.band_noise)).sum())
    solver.converged, solver.error = True, solver.noise
    report(solver)
    return Choice(solver, lines.errors)


def _with_local_prior(stationary: Solver, broad: Solver, report: Report) -> Solver:
    """The same lines beside a continuum, under the local prior, unless the `stationary` solution predicts as well."""
    local = LocalSolver(broad.problem, TimeBasis(broad.problem.clock, stationary.basis.lines), broad.used, broad.seed)
    _settle(local.start_near(stationary if stationary.basis.continuum else broad), report, SETTINGS.fewest_local_rounds)
    # By absolute errors, since a few squares may outweigh the rest, as those at the centre of k-space do.
    gains = stationary.held_out_errors() ** 0.5 - local.held_out_errors() ** 0.5
    return local if gains.mean() > 2 * gains.std() / len(gains) ** 0.5 else stationary


def _settle(solver: Solver, report: Report, fewest: int, most: int = SETTINGS.most_rounds) -> Solver:
    """Alternate solving and learning until neither the noise nor the held-out error moves."""
    solver.solve()
    error, steady = _error(solver), SETTINGS.steady_noise[solver.problem.is_small]
    for number in range(most if solver.problem.observations.linear else 2 * most):
        noise, previous = solver.noise, error
        solver.learn()
        solver.solve()
        report(solver)
        error = _error(solver)
        settled = number + 1 >= fewest and error > SETTINGS.steady_error * previous and solver.noise > steady * noise
        if settled or error < 5 * NEGLIGIBLE * solver.motion:
            break
    return solver


def _error(solver: Solver) -> float:
    errors = solver.held_out_errors()
    return float(errors.mean()) if len(errors) else solver.noise


def _no_worse(simple: Solver, rich: Solver, slack: float = 2.0) -> bool:
    """Whether the held-out measurements fail to show that `rich` is better, by `slack` standard errors."""
    difference = simple.held_out_errors() - rich.held_out_errors()
    if len(difference) < 8:
        return simple.noise < 1.5 * rich.noise
    # A few large errors can make the standard error as large as any difference.
    margin = min(slack * difference.std() / np.sqrt(len(difference)), 0.25 * _error(rich))
    return bool(difference.mean() <= margin + NEGLIGIBLE * rich.motion)


class _LineSelection:
    """Sets solutions with lines against that of a continuum alone."""

    def __init__(self, broad: Solver, most: int | None, report: Report) -> None:
        self.broad, self.most, self.report = broad, most, report

    def given(self, lines: Lines) -> Solver:
        """With these lines, and with a continuum if that predicts better."""
        if not len(lines.rates):
            return self.broad
        sharp, both = (self._solved(self.broad, lines, continuum=continuum) for continuum in (False, True))
        sharp = _settle(sharp, self.report, 1, 3)
        return sharp if _no_worse(sharp, both) else both

    def best(self) -> tuple[Solver, Lines]:
        # Sparse data show the motion blurred, like a continuum, until its lines are in the basis. So they go first.
        series = self._view(self.broad)[1]
        sharp, lines = None, find_lines(series, most=self.most, white=True)
        # A line holds two patterns, so a few of them must leave at least the rest.
        power, few = series.values.var(0), min(SETTINGS.few_lines, (series.clock.size - 1) // 3)
        hopeful = (power - series.floor)[2 * few :].sum() / power.sum() * self.broad.motion < _error(self.broad)
        if (len(lines.rates) < SETTINGS.few_lines and hopeful) or _unexplained(series, lines) < 0.1:
            solver, lines = self._alternate(self.broad, lines, continuum=False)
            if len(lines.rates) <= SETTINGS.most_tried_lines and _error(solver) < 2 * _error(self.broad):
                thin = self.broad.problem.is_small or _no_worse(solver, self.broad)
                solver, lines = self._extended(*(self._thinned(solver, lines) if thin else (solver, lines)))
            if _no_worse(solver, self.broad):
                sharp, kept = (solver, lines), find_lines(self._view(solver)[1], lines.rates, self.most)
                if kept.agree(lines):
                    return solver, lines._replace(errors=kept.errors)
                if _no_worse(trial := self._solved(solver, kept, continuum=False), solver, slack=1):
                    return self._thinned(trial, kept) if (kept.rates.real > 0).any() else (trial, kept)
                if len(kept.rates) >= len(lines.rates):
                    return sharp
        best, lines = (self.broad, Lines()), find_lines(series, most=self.most)
        if len(lines.rates):
            both = self._alternate(self.broad, lines, continuum=True)
            best = both if _no_worse(both[0], self.broad) else best
        return best if sharp is None or _error(sharp[0]) > SETTINGS.clear_gain * _error(best[0]) else sharp

    def _alternate(self, solver: Solver, lines: Lines, *, continuum: bool) -> tuple[Solver, Lines]:
        """Solve for the modes and seek the lines in turn. Each sharpens the other's view of the data."""
        best, error = None, np.inf
        for _ in range(SETTINGS.most_alternations):
            solver = self._solved(solver, lines, continuum=continuum)
            previous, error = error, _error(solver)
            if best is None or error < _error(best[0]) or _no_worse(solver, best[0]):
                best = solver, lines
            if error > 0.9 * previous:
                break
            before, lines = lines, find_lines(self._view(solver)[1], lines.rates, self.most, white=not continuum)
            if lines.agree(before):
                return (solver, before._replace(errors=lines.errors)) if best[0] is solver else best
        assert best is not None
        return best

    def _thinned(self, solver: Solver, lines: Lines) -> tuple[Solver, Lines]:
        """Without the lines that held-out data do not ask for. Where nothing is measured, a line confirms itself.

        Those that grow are tried first, and must be clearly wanted; then the weakest, until one is sorely missed.
        """
        grows = lines.rates.real > 0
        for rate in np.r_[lines.rates[grows], lines.rates[1:][~grows[1:]][::-1]]:
            fewer = Lines(*(each[lines.rates != rate] for each in lines))
            if _no_worse(trial := self._solved(solver, fewer, continuum=False), solver, 3 if rate.real > 0 else 0):
                solver, lines = trial, fewer
            elif rate.real <= 0 and _error(trial) > 2 * _error(solver):
                break
        return solver, lines

    def _extended(self, solver: Solver, lines: Lines) -> tuple[Solver, Lines]:
        """With the lines that held-out data ask for, though they are too blurred to have the evidence yet."""
        while len(lines.rates) < min(self.most or np.inf, solver.problem.clock.size // 3 - 1):
            more = with_one_more(self._view(solver)[1], lines.rates)
            if _error(trial := self._solved(solver, more, continuum=False)) > SETTINGS.clear_gain * _error(solver):
                break
            solver, lines = trial, more
        return solver, lines

    def _solved(self, start: Solver, lines: Lines, *, continuum: bool) -> Solver:
        problem = start.problem
        solver = Solver(problem, TimeBasis(problem.clock, lines.rates, continuum=continuum), start.used, start.seed)
        return _settle(solver.start_from(start, self._view(start)[0]), self.report, 1, 3 if continuum else 1)

    def _view(self, solver: Solver) -> tuple[PseudoData, Series]:
        if solver.view is None:
            data = solver.pseudo_data(self.broad.basis)
            solver.view = data, data.series(solver.problem.clock)
        return solver.view


def _unexplained(series: Series, lines: Lines) -> float:
    """The share of the motion, noise apart, that the lines leave."""
    left = LineFit(series, lines.rates).residual.var(0) - series.floor
    return float(left.sum() / series.values.var(0).sum())
