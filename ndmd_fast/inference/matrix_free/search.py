"""Let the data choose between sharp lines, a broadband bank, and both."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import torch

from ndmd_fast.inference import lines
from ndmd_fast.inference.matrix_free.problem import Problem
from ndmd_fast.inference.matrix_free.solver import PseudoData, Solver
from ndmd_fast.priors.time_basis import NO_LINES, TimeBasis

_MOST_LINES = 24
_ITERATIONS = 20  # For each solve while the prior is still changing; later solves go on from where it stopped.
_FINAL_ITERATIONS = 150

Report = Callable[[Solver], None]


@dataclass(frozen=True)
class Choice:
    """The chosen solver, and for each of its lines the rate of fade and the errors of α + iω."""

    solver: Solver
    fade: np.ndarray
    rate_errors: np.ndarray

    def to_arrays(self) -> dict[str, np.ndarray]:
        solver = self.solver
        return {
            "lines": solver.basis.lines.view(float),
            "fade": self.fade,
            "errors": self.rate_errors.view(float),
            "mean": solver.mean.cpu().numpy(),
            "variance": solver.variance,
            "scalars": np.array([len(solver.basis.bank), solver.noise, solver.freedom, solver.converged, solver.error]),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], problem: Problem, seed: int) -> Choice:
        bank_modes, noise, freedom, converged, error = arrays["scalars"].tolist()
        basis = TimeBasis.build(problem.clock, arrays["lines"].view(complex), int(bank_modes))
        solver = Solver(problem, basis, torch.ones(problem.count, device=problem.device, dtype=torch.float32), seed)
        solver.start_at(torch.tensor(arrays["mean"], device=problem.device), arrays["variance"], noise)
        solver.freedom, solver.converged, solver.error = freedom, bool(converged), error
        return cls(solver, arrays["fade"], arrays["errors"].view(complex))


def search(problem: Problem, *, modes: int | None, seed: int, report: Report) -> Choice:
    """Find the spectrum, the prior and the posterior mean.

    Args:
        modes: The most dynamic modes to use, or None for no limit.
        report: Called with the present solver after every round.
    """
    count = problem.count
    used = torch.ones(count, device=problem.device, dtype=torch.float32)
    used[np.random.default_rng(seed).permutation(count)[: min(count // 12, 4000)]] = 0
    complete = TimeBasis.build(problem.clock, bank_modes=0 if modes == 0 else problem.bank_modes)
    solver = _settle(Solver(problem, complete, used, seed).start_cold(), report)
    if len(complete) > 1:
        solver = _Contest(solver, report).winner(modes)

    solver.error, solver.used = _error(solver), torch.ones_like(used)
    if problem.noise_known and not solver.understated:
        solver.noise = max(problem.noise_floor, solver.noise / 100)
    for _ in range(1 if problem.observations.linear else 3):
        solver.solve(_FINAL_ITERATIONS if problem.observations.linear else 2 * _ITERATIONS, tolerance=3e-4)
        if solver.converged:
            break
    report(solver)
    if not len(solver.basis.lines):
        return Choice(solver, np.zeros(0), NO_LINES)
    series = lines.Series.from_pseudo_data(solver.pseudo_data(complete), complete)
    return Choice(solver, lines.backtest(series, solver.basis.lines)[0], lines.rate_errors(series, solver.basis.lines))


def _settle(solver: Solver, report: Report, rounds: int = 12) -> Solver:
    """Alternate solving and learning until neither the noise nor the held-out error moves."""
    solver.solve(_ITERATIONS)
    error = _error(solver)
    for number in range(rounds if solver.problem.observations.linear else 2 * rounds):
        noise, previous = solver.noise, error
        solver.learn(_ITERATIONS)
        solver.solve(_ITERATIONS)
        report(solver)
        error = _error(solver)
        settled = number >= min(rounds, 5) - 1 and error > 0.98 * previous and solver.noise > 0.94 * noise
        if settled or error < 5 * lines.NEGLIGIBLE * solver.motion:
            break
    return solver


def _error(solver: Solver) -> float:
    errors = solver.held_out_errors()
    return float(errors.mean()) if len(errors) else solver.noise


def _no_worse(simple: Solver, rich: Solver) -> bool:
    """Whether the held-out measurements fail to show that `rich` is better."""
    difference = simple.held_out_errors() - rich.held_out_errors()
    if len(difference) < 8:
        return simple.noise < 1.5 * rich.noise
    slack = 2 * difference.std() / np.sqrt(len(difference)) + lines.NEGLIGIBLE * rich.motion
    return bool(difference.mean() <= slack)


class _Contest:
    """Sets simpler or sharper spectra against the broadband solution."""

    def __init__(self, broadband: Solver, report: Report) -> None:
        self.broadband, self.report, self.complete = broadband, report, broadband.basis
        self.data, self.series = self._view(broadband)

    def winner(self, most_modes: int | None) -> Solver:
        free = self._free_winner()
        if most_modes is None or len(free.basis.rates) <= most_modes:
            return free
        most = min(most_modes, (len(self.complete) - 1) // 2, 2 * _MOST_LINES)
        sharp = self._lines_only(lines.find_lines(self.series, NO_LINES, most), most)
        if not len(free.basis.bank):
            return sharp
        kept = free.basis.lines[: most_modes // 2]
        return min(sharp, self._with_bank(kept, most_modes - len(kept)), key=_error)

    def _free_winner(self) -> Solver:
        most = min(_MOST_LINES, (len(self.complete) - 1) // 3)
        rates = lines.find_lines(self.series, NO_LINES, most)
        if (self.series.unexplained(rates) < 0.1 or len(rates) < most) and (sharp := self._if_sharp(rates, most)):
            return sharp
        rates = lines.prominent_lines(self.series)
        if not len(rates):
            return self.broadband
        # Where the bank filled long gaps badly, the first search found its errors. Start again from what is sure.
        if self.series.unexplained(rates) < 0.4 and (sharp := self._if_sharp(rates[:most], most)):
            return sharp
        both = self._with_bank(rates, len(self.complete.bank))
        return both if _no_worse(both, self.broadband) else self.broadband

    def _if_sharp(self, rates: np.ndarray, most: int) -> Solver | None:
        """Lines alone if they suffice; lines and the bank if they carry nearly all the motion; or else None."""
        sharp = self._lines_only(rates, most)
        if _error(sharp) < 1.5 * _error(self.broadband) or _no_worse(sharp, self.broadband):
            sharp = self._merged(sharp)
        rates, coherent = sharp.basis.lines, self._coherent(sharp)
        if _no_worse(sharp, self.broadband) and (coherent or len(rates) <= most // 3):
            return sharp
        return self._with_bank(rates, len(self.complete.bank)) if coherent and len(rates) else None

    def _lines_only(self, rates: np.ndarray, most: int, start: Solver | None = None) -> Solver:
        """Alternate the search for lines with the solve. Each sharpens the other's view of the data."""
        solver, data = (start, start.pseudo_data(self.complete)) if start else (self.broadband, self.data)
        best, error = None, np.inf
        for _ in range(12):
            solver = _settle(self._solver(rates, 0).start_from(solver, data), self.report, rounds=1)
            previous, error = error, _error(solver)
            if best is None or error < _error(best) or _no_worse(solver, best):
                best = solver
            if error > 0.9 * previous:
                break
            data, series = self._view(solver)
            rates = lines.find_lines(series, rates, most)
        assert best is not None
        return best

    def _merged(self, solver: Solver) -> Solver:
        """Join lines that are closer than their width, unless held-out data tell them apart.

        Uneven sampling can make one line look like two, and these would beat against each other in the forecast.
        """
        while 1 < len(rates := solver.basis.lines) <= _MOST_LINES // 2:
            rates = rates[np.argsort(rates.imag)]
            closest = int(np.abs(np.diff(rates)).argmin())
            if abs(rates[closest + 1] - rates[closest]) > np.pi:
                break
            joined = np.append(np.delete(rates, [closest, closest + 1]), rates[closest : closest + 2].mean())
            trial = self._lines_only(lines.refine(self._view(solver)[1], joined, joined.real < 0), len(joined), solver)
            if not _no_worse(trial, solver):
                break
            solver = trial
        return solver

    def _with_bank(self, rates: np.ndarray, bank_modes: int) -> Solver:
        return _settle(self._solver(rates, bank_modes).start_from(self.broadband, self.data), self.report, rounds=3)

    def _coherent(self, solver: Solver) -> bool:
        return lines.backtest(self._view(solver)[1], solver.basis.lines)[1] < 0.1

    def _solver(self, rates: np.ndarray, bank_modes: int) -> Solver:
        problem = self.broadband.problem
        return Solver(
            problem, TimeBasis.build(problem.clock, rates, bank_modes), self.broadband.used, self.broadband.seed
        )

    def _view(self, solver: Solver) -> tuple[PseudoData, lines.Series]:
        data = solver.pseudo_data(self.complete)
        return data, lines.Series.from_pseudo_data(data, self.complete)
