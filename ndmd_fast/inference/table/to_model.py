"""From a learnt prior to a NeuralDMD model, its error bars, and what the table says of each station."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ndmd_fast.inference.continuation import Continuation, assemble, strongest_modes
from ndmd_fast.inference.kriging.modes import KrigedModes
from ndmd_fast.inference.kriging.patches import Patch, Patches
from ndmd_fast.inference.kriging.posterior import COVERAGES, KrigedPosterior
from ndmd_fast.inference.table.completion import Completion
from ndmd_fast.inference.table.search import Solution
from ndmd_fast.inference.table.settings import SETTINGS
from ndmd_fast.inference.table.stacking import filled_by_time
from ndmd_fast.inference.table.terrain import find_terrain
from ndmd_fast.model import NeuralDMD
from ndmd_fast.model.threads import one_blas_thread
from ndmd_fast.priors.covariance import BandCovariance, Terrain

MakeModes = Callable[..., KrigedModes]  # takes the arrays of `KrigedModes`, with a metric for the table's places


@dataclass(frozen=True, eq=False)
class Findings:
    """Attributes:
    offsets, noise: (P,) each station's lasting difference from the field around it, and its noise variance.
    outliers: (T, P) the readings that were mostly left out.
    unexplained: The mean square error of a reading that is predicted from all the others.
    terrain: Whether fixed patterns were found, and mapped apart.
    """

    model: NeuralDMD
    posterior: KrigedPosterior | None
    offsets: np.ndarray
    noise: np.ndarray
    outliers: np.ndarray
    unexplained: float
    converged: bool
    terrain: bool


@one_blas_thread()
def to_model(
    solution: Solution, make_modes: MakeModes, count: int | None, draws: int, seed: int, advance: Callable[[], None]
) -> Findings:
    """Go through the patches. The model has `count` dynamic modes if that is given, and a posterior if `draws`."""
    sweep = _Sweep(solution, count, seed)
    patches = Patches(solution.prior.covariance(solution.basis).positions).all
    for patch in patches:
        sweep.visit(patch, len(patches))
        advance()
    model = sweep.model(make_modes)
    posterior = sweep.posterior(model, draws) if draws else None
    noise = sweep.prior.covariance(solution.basis).noise
    terrain = sweep.terrain is not None
    return Findings(model, posterior, sweep.offsets, noise, sweep.outliers, sweep.unexplained, sweep.converged, terrain)


class _Sweep:
    """Gathers what each patch says of its own stations."""

    def __init__(self, solution: Solution, count: int | None, seed: int) -> None:
        self.solution, self.basis, self._seed = solution, solution.basis, seed
        self.prior = replace(solution.prior, log_levels=solution.prior.log_levels.copy())
        shape, self._most = self.basis.table.values.shape, None if count is None else count - len(self.basis.lines)
        self.fourier: Continuation | None = None
        self.sharp = np.zeros((1 + bool(solution.blend.kriging_share), self.basis.sharp, shape[1]), np.float32)
        self.waves, self.unknown, self.gaps = self.sharp[:, :0], np.zeros(0), np.zeros((2, *shape), np.float32)
        self.offsets, self.outliers = np.zeros(shape[1]), np.zeros(shape, bool)
        self.unexplained, self.converged = 0.0, True
        self.terrain: Terrain | None = None
        self._misses: list[np.ndarray] = []

    def visit(self, patch: Patch, patches: int) -> None:
        basis, core, own = self.basis, patch.core, slice(patch.own)
        times, stations = basis.table.values.shape
        draws = int(np.clip(SETTINGS.drawn_values // (times * len(patch.members) * patches), 2, 32))
        part = Completion(basis, patch.members, draws, self._seed)
        for _ in range(SETTINGS.reviews):
            part.solve(self.prior, 30 if patches == 1 else 10, tolerance=0.03)
            self.prior.log_levels[:, patch.members] += part.review(self.prior)
        part.solve(self.prior, 200 if patches == 1 else 40, tolerance=0.003)
        covariance = self.prior.covariance(basis, patch.members)
        if patches == 1:
            self.terrain = find_terrain(basis, self.prior, part.evidence())

        self.offsets[core] = (covariance.local[0] * (part.precision[0] @ part.filled.mean(0)))[own]
        tables = [part.filled]
        if self.solution.blend.kriging_share:
            places = basis.table.places[patch.members] * self.prior.scales
            tables.append(filled_by_time(part, self.solution.blend.variogram, places))
        self._add_rows(np.stack([part.drawn(), *tables], axis=1), patch, covariance)
        if part.errors.size:
            self._add_gaps(part, patch, covariance)
        self.outliers[:, core] = part.outliers[:, own] > 0
        self.unexplained += part.unexplained() * patch.own / stations
        self.converged &= part.converged
        misses = self._left_out_misses(part)[:, own][part.seen[:, own]]
        self._misses.append(misses[:: 1 + len(misses) * patches // SETTINGS.most_misses])

    def _add_rows(self, tables: np.ndarray, patch: Patch, covariance: BandCovariance) -> None:
        """The rows of the modes at the patch's own stations, for all but the first of some full tables (T, n, P)."""
        basis, clock, own = self.basis, self.basis.table.observed, slice(patch.own)
        coefficients = basis.analyse(tables)
        self.sharp[..., patch.core] = coefficients[: basis.sharp, 1:, own].transpose(1, 0, 2)
        if not basis.has_continuum:
            return
        coefficients[: basis.sharp] = 0
        series = basis.synthesise(coefficients)[~basis.table.spacers]
        first = basis.first_continuum_band
        expected = np.tensordot(basis.counts[first:], covariance.matrices()[first:], 1)
        # The table's own principal components, drawn towards the prior's where it has few rows for its stations.
        patterns = np.linalg.eigh(series[:, 0].T @ series[:, 0] + 5 * (len(expected) / len(series)) ** 2 * expected)[1][
            :, ::-1
        ]
        courses = np.tensordot(series, patterns, 1)
        if self.fourier is None:
            # Readings that all but coincide differ by their noise, which only fine ticks can hold.
            fine = min(
                1.5 * clock.step / np.diff(clock.times).min(), max(SETTINGS.most_ticks_for_a_time, 256 / clock.size)
            )
            self.fourier = Continuation(clock, courses[:, 0, 0], len(self.offsets), fine, self._most)
            self.waves = np.zeros((len(self.sharp), 2 * len(self.fourier.omega), len(self.offsets)), np.float32)
            self.unknown = np.zeros(len(self.fourier.ticks))
        rows, unknown = self.fourier.modes(courses, covariance.noise @ patterns**2)
        self.waves[..., patch.core] = np.tensordot(rows, patterns[own].T, 1).transpose(1, 0, 2)
        self.unknown += unknown * patch.own / len(self.offsets)

    def _add_gaps(self, part: Completion, patch: Patch, covariance: BandCovariance) -> None:
        """Filter the errors of the filled table as the modes filter the table itself."""
        basis, own = self.basis, slice(patch.own)
        pulls = basis.per_band(part.precision[..., own], basis.analyse(part.errors))
        local = np.repeat(covariance.local[:, own], basis.counts, axis=0)[:, None]
        at_station = part.errors[..., own] - covariance.noise[own] * basis.synthesise(pulls)
        beside = at_station - basis.synthesise(local * pulls)
        self.gaps[..., patch.core] = np.mean(np.square([beside, at_station]), axis=2)

    def _left_out_misses(self, part: Completion) -> np.ndarray:
        """(T, P) how far each reading is from what the other stations say, in the units of a new site's error bar."""
        basis, covariance = self.basis, self.prior.covariance(self.basis, part.stations)
        diagonal, table = np.einsum("bii->bi", part.precision), part.drawn()
        misses = basis.filter(part.precision / diagonal[:, None], table) + part.readings - table
        own = covariance.local + covariance.noise
        typical = own.mean(1, keepdims=True)
        return np.abs(misses) / np.sqrt(basis.counts @ ((1 / diagonal - own).clip(0) + typical) / len(table))

    def model(self, make_modes: MakeModes) -> NeuralDMD:
        basis, blend = self.basis, self.solution.blend
        kept, rows, share = strongest_modes(np.square(self.waves[0], dtype=float).sum(1), self._most)
        omega, self.unknown = self.fourier.omega[kept] if self.fourier else np.zeros(0), 1 - share * (1 - self.unknown)
        lines = np.pad(basis.lines, (0, max((self._most or 0) - len(omega), 0)))
        spare, sharp = 2 * (len(lines) - len(basis.lines)), 1 + 2 * len(lines)
        modes = make_modes(
            values=np.hstack([np.pad(self.sharp, [(0, 0), (0, sharp - basis.sharp), (0, 0)]), self.waves[:, rows]]),
            bands=np.r_[
                np.repeat(np.arange(len(basis.counts)), basis.counts)[: basis.sharp],
                np.zeros(sharp - basis.sharp, int),
                np.repeat(basis.band_of(omega), 2),
            ],
            mixing=np.pad(basis.mixing, [(0, spare), (0, sharp - basis.sharp)]),
            metric=self.prior.metric,
            unstretch=np.linalg.inv(self.prior.metric) * self.prior.scales,
            plain=np.array([blend.kriging_share, *blend.variogram], float),
            terrain=self.terrain,
            **vars(self.prior.covariance(basis)),
        )
        return assemble(modes, lines, omega, self.fourier, basis.table.observed)

    def posterior(self, model: NeuralDMD, draws: int) -> KrigedPosterior:
        basis, table = self.basis, self.basis.table
        errors = self.solution.rate_errors
        return KrigedPosterior(
            draws=np.array(draws),
            band_shares=basis.counts / len(table.clock.times),
            times=table.clock.times[~table.spacers],
            gaps=self.gaps[:, ~table.spacers] if self.gaps.any() else self.gaps[:, :1],
            ticks=self.fourier.ticks if self.fourier else np.zeros(0),
            unknown=self.unknown,
            omega_error=np.pad(errors.imag, (0, len(model.fade) - len(errors))),
            alpha_error=errors.real,
            multiples=self._multiples(),
            seed=np.array(self._seed),
            station_multiples=special.stdtrit(SETTINGS.freedom, (1 + COVERAGES) / 2),
        )

    def _multiples(self) -> np.ndarray:
        """The standard deviations that cover each share of new readings: as at stations left out, if they are many."""
        misses, stations = np.concatenate(self._misses), len(self.offsets)
        # A station's misses go together, through its offset, so the stations are what there are few of.
        normal = special.stdtrit(stations + 4, (1 + COVERAGES) / 2)
        trust = (stations - 1) / (stations + 9) * len(misses) / (len(misses) + 3 / (1 - COVERAGES))
        levels = COVERAGES + (1 - COVERAGES) * 3 / (stations + 10)  # a new site may be worse than any of them
        return np.maximum.accumulate(trust * np.quantile(misses, levels) + (1 - trust) * normal)
