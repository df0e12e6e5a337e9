"""Learn the prior and the lines from a few patches of the table, by expectation and maximisation."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ndmd_fast.inference.kriging.patches import Patches
from ndmd_fast.inference.kriging.variogram import Variogram
from ndmd_fast.inference.line_search import Lines, find_lines
from ndmd_fast.inference.table import harmonics
from ndmd_fast.inference.table.basis import Basis
from ndmd_fast.inference.table.completion import Completion
from ndmd_fast.inference.table.hyperparameters import Prior, first_prior, level_stiffness
from ndmd_fast.inference.table.settings import SETTINGS
from ndmd_fast.inference.table.stacking import Blend, choose_blend
from ndmd_fast.inference.table.table import Table
from ndmd_fast.model.threads import one_blas_thread
from ndmd_fast.priors.time_basis import NO_LINES


@dataclass(frozen=True, eq=False)
class Solution:
    """The prior, and for each line of the basis the errors of α + iω."""

    basis: Basis
    prior: Prior
    rate_errors: np.ndarray
    blend: Blend = Blend()  # noqa: RUF009 (a tuple)

    def to_arrays(self) -> dict[str, np.ndarray]:
        own = {"lines": self.basis.lines.view(float), "errors": self.rate_errors.view(float)}
        kriging_share, variogram = self.blend
        scalars = np.array([self.basis.continuum, kriging_share, *variogram], float)
        return self.prior.to_arrays() | own | {"scalars": scalars}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], table: Table) -> "Solution":
        continuum, share, smooth, length, nugget = arrays["scalars"].tolist()
        blend = Blend(share, Variogram(smooth, length, nugget))
        basis = Basis(table, arrays["lines"].view(complex), continuum=bool(continuum))
        errors = arrays["errors"].view(complex)
        return cls(basis, Prior.from_arrays(arrays), errors, blend)


Report = Callable[[Solution, float], None]  # the present solution, and the mean square of its misses over the noise


@one_blas_thread()
def search(table: Table, *, modes: int | None, seed: int, report: Report, lines: Lines | None = None) -> Solution:
    """`modes` is the most lines, or None for no limit. If `lines` are given, no others are sought."""
    learner = _Learner(table, seed, report)
    learner.settle(SETTINGS.most_rounds)
    if lines is None:
        lines = _choose_lines(learner, modes)
    else:
        learner.change_basis(lines.rates, continuum=True)
    learner.settle(SETTINGS.most_rounds)
    if all(harmonics.leaves_only_noise(part, learner.prior) for part in learner.parts):
        learner.change_basis(lines.rates, continuum=False)
        learner.settle(SETTINGS.most_rounds // 2)
    prior = learner.prior.with_white_noise(learner.basis, learner.parts[-1].precision)
    return Solution(learner.basis, prior, lines.errors, choose_blend(learner.parts[-1], prior))


def _choose_lines(learner: "_Learner", most: int | None) -> Lines:
    """Put the lines in the learner's basis."""
    lines, empty = Lines(), 1 - learner.parts[0].seen[~learner.basis.table.spacers].mean()
    for _ in range(1 + 4 * (empty > 0.01)):  # gaps that the lines have filled show the lines better
        found = find_lines(harmonics.series_of(learner.parts[0], learner.prior), lines.rates, most)
        if found.agree(lines):
            break
        learner.change_basis(found.rates, continuum=True)
        learner.settle(SETTINGS.most_rounds // (8 if len(lines.rates) else 4))
        lines, power = found, np.exp(learner.prior.log_amplitudes).sum(1) * learner.basis.counts
        if power[1 : 1 + len(lines.rates)].sum() < 0.5 * power[1:].sum() and empty < 0.3:
            break
    return lines._replace(errors=lines.errors / np.sqrt(learner.parts[0].seen.mean()))


class _Learner:
    def __init__(self, table: Table, seed: int, report: Report) -> None:
        self.basis, self._report, self._calm = Basis(table, NO_LINES), report, 0
        rng, everyone = np.random.default_rng(seed), np.arange(len(table.places))
        patches = Patches(table.places[:, :3]).all
        groups = [everyone]
        if len(patches) > 1:
            # Patches show the small scales, and stations from all over the network show the large ones.
            chosen = np.linspace(0, len(patches), 2 * SETTINGS.learning_patches + 1)[1::2].astype(int)
            groups = [rng.permutation(everyone)[: SETTINGS.learning_stations]]
            groups += [patches[number].members[: SETTINGS.learning_stations] for number in chosen]
        draws = int(np.clip(SETTINGS.learning_draws // (len(table.clock.times) * sum(map(len, groups))), 1, 24))
        self.parts = [Completion(self.basis, group, draws, seed + k) for k, group in enumerate(groups)]
        self.prior = first_prior(self.basis, groups[0], self.parts[0].filled)

    def solution(self) -> Solution:
        return Solution(self.basis, self.prior, 0 * self.basis.lines)

    def settle(self, rounds: int) -> None:
        if self._calm == 2:
            return
        empty = 1 - np.mean([part.seen.mean() for part in self.parts])
        enough = 0.05 + SETTINGS.least_gain * sum(part.seen.sum() for part in self.parts)
        drift = np.zeros_like(self.prior.numbers)
        for _ in range(rounds):
            before = self.prior
            self._solve()
            evidence = [part.evidence() for part in self.parts]
            log_levels = before.log_levels.copy()
            for part in self.parts:
                moved = before.log_levels[:, part.stations] + part.review(before)
                # What the stations have in common is the amplitudes' to learn. Else the two trade it for many rounds.
                log_levels[:, part.stations] = moved - np.average(moved, 1, level_stiffness(moved), keepdims=True)
            improved, gain = replace(before, log_levels=log_levels).improved(self.basis, evidence)
            step = improved.numbers - before.numbers
            self.prior = improved.moved(
                min(SETTINGS.momentum, empty) * np.where(step * drift > 0, drift, 0).clip(-1, 1)
            )
            drift = self.prior.numbers - before.numbers
            self._report(self.solution(), self.parts[0].misfit(self.prior))
            self._calm = (self._calm + 1) * (gain < enough * (1 - empty))
            if self._calm == 2:
                break
        self._solve()

    def change_basis(self, rates: np.ndarray, *, continuum: bool) -> None:
        """Each band starts with the mix of the band that held its frequencies, at its own power."""
        old, new = self.basis, Basis(self.basis.table, rates, continuum=continuum)
        logs = self.prior.log_amplitudes
        if np.array_equal(rates, old.lines):
            self.prior = self.prior.with_amplitudes(logs[: len(new.bands)])
        else:
            orders = new.orders[[band.start - new.sharp for band in new.bands[new.first_continuum_band :]]]
            omega = np.r_[rates.imag, new.frequencies(orders)]
            source = np.r_[0, old.band_of(omega)]
            if len(rates) == len(old.lines):
                source[: new.first_continuum_band] = np.arange(new.first_continuum_band)
            coefficients = new.analyse(self.parts[0].drawn())
            power = np.array([np.mean(coefficients[band] ** 2) for band in new.bands])
            signal = np.maximum(power - self.prior.white, 0.05 * power) + 1e-12
            logs = logs[source]
            logs[1:] += np.log(signal / np.exp(logs).sum(1))[1:, None]
            self.prior = self.prior.with_amplitudes(logs)
        self.basis, self._calm = new, 0
        for part in self.parts:
            part.basis = new

    def _solve(self) -> None:
        for part in self.parts:
            part.solve(self.prior, SETTINGS.iterations, tolerance=0.02)
