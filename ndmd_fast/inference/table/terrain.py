"""Fixed patterns, such as that of altitude, that the weather brings out more at some times than at others.

The stations' means alone cannot tell such a pattern from their offsets. Its waxing and waning can, and then it is
mapped with a covariance of its own. The table is taken to be courses (T, R) @ patterns (R, P) plus a rest that has the
usual prior, and all three are learnt in turn, by variational Bayes on the scatter of each band.
"""

import numpy as np

from ndmd_fast.inference.table.basis import Basis
from ndmd_fast.inference.table.hyperparameters import Evidence, Prior
from ndmd_fast.inference.table.settings import SETTINGS
from ndmd_fast.priors.covariance import COMMON, Terrain


def find_terrain(basis: Basis, prior: Prior, evidence: Evidence) -> Terrain | None:
    """None unless the field is somewhat rough, and the table tells the course of at least one pattern well."""
    count = min(SETTINGS.patterns, len(evidence.stations) // SETTINGS.stations_for_a_pattern)
    if not count or not basis.has_continuum:
        return None
    rough, medium, smooth, *_, own = basis.counts @ np.exp(prior.log_amplitudes[:, COMMON + 1 :])
    if smooth > SETTINGS.most_smooth * (rough + medium + smooth + own):
        return None
    factors = _Factors(basis, prior, evidence, count)
    for done in range(SETTINGS.terrain_rounds):
        factors.improve_patterns()
        factors.improve_rest()
        factors.improve_courses()
        if not done and factors.told().max() < SETTINGS.least_told:
            return None
    return factors.terrain()


class _Factors:
    """Attributes:
    patterns, covariances: (R, P) and (R, P, P), their means and covariances.
    readers: (B, P, R) give the expected courses from the stations' coefficients.
    errors, powers: (B, R, R) the covariance of those courses, and their expected squares summed over each band.
    sizes: (R,) the prior variance of each course, in units of `_alone`.
    """

    def __init__(self, basis: Basis, prior: Prior, evidence: Evidence, count: int) -> None:
        self._basis, self._prior, self._stations, self._scatter = basis, prior, evidence.stations, evidence.scatter
        covariance, stations = prior.covariance(basis, evidence.stations), len(evidence.stations)
        self._kernel = covariance.kernels(covariance.positions)[Terrain.KERNEL]
        self._precision = np.linalg.inv(covariance.matrices())
        diagonal = np.einsum("bii->bi", self._precision)
        self._alone = np.median(1 / diagonal, axis=1)  # (B,) the variance of a station that the others do not predict
        # Start from the ways in which the stations most often miss, together, what their neighbours say.
        misses = self._precision / np.sqrt(diagonal * basis.counts[:, None])[:, None]
        together = (misses.transpose(0, 2, 1) @ self._scatter @ misses)[1:].sum(0)
        self.patterns = np.sqrt(stations) * np.linalg.eigh(together)[1].T[::-1][:count]
        self.covariances, self.sizes = np.zeros((count, stations, stations)), np.ones(count)
        self._weights = np.zeros((count, stations + 1))
        self.improve_courses()

    def improve_courses(self) -> None:
        pulls, counts = self._precision @ self.patterns.T, self._basis.counts
        information = self.patterns @ pulls
        diagonal = np.einsum("brr->br", information)
        diagonal += np.einsum("bij,rij->br", self._precision, self.covariances) + 1 / np.outer(self._alone, self.sizes)
        self.errors = np.linalg.inv(information)
        self.readers = pulls @ self.errors
        self.powers = self.readers.transpose(0, 2, 1) @ self._scatter @ self.readers
        self.powers += counts[:, None, None] * self.errors
        # The constant has no say, or the stations' means would make a pattern of their own.
        self.sizes = (np.einsum("brr->br", self.powers) / (counts * self._alone)[:, None])[1:].mean(0)

    def improve_patterns(self) -> None:
        seen, identity = self._scatter @ self.readers, np.eye(len(self._kernel))
        for number, powers in enumerate(self.powers.transpose(1, 0, 2)):
            self.patterns[number] = 0
            pull = np.einsum("bij,bj->i", self._precision, seen[..., number] - powers @ self.patterns)
            information = np.tensordot(powers[:, number], self._precision, 1)
            own = self._own_share(information, pull)
            covariance = self._covariance(own)
            kept = np.linalg.inv(identity + information @ covariance)
            duals = kept @ pull
            self.patterns[number], self.covariances[number] = covariance @ duals, covariance @ kept
            self._weights[number] = np.r_[(1 - own) * duals, SETTINGS.level_variance * duals.sum()]

    def improve_rest(self) -> None:
        explained = self._scatter @ self.readers @ self.patterns
        scatter = self._scatter - explained - explained.transpose(0, 2, 1)
        scatter += self.patterns.T @ self.powers @ self.patterns
        scatter += np.tensordot(np.einsum("brr->br", self.powers), self.covariances, 1)
        self._prior, _ = self._prior.improved(self._basis, [Evidence(self._stations, scatter)], amplitudes_only=True)
        self._precision = np.linalg.inv(self._prior.covariance(self._basis, self._stations).matrices())

    def told(self) -> np.ndarray:
        """(R,) the share of each course's variance that the stations tell, at a typical frequency."""
        counts = self._basis.counts[1:]
        unknown = counts[:, None] * np.einsum("brr->br", self.errors[1:]) / np.einsum("brr->br", self.powers[1:])
        return 1 - counts @ unknown / counts.sum()

    def terrain(self) -> Terrain:
        amplitudes = self._prior.covariance(self._basis, self._stations).amplitudes
        return Terrain(self.patterns, self._weights, self.readers, amplitudes)

    def _covariance(self, own: float) -> np.ndarray:
        return (1 - own) * self._kernel + own * np.eye(len(self._kernel)) + SETTINGS.level_variance

    def _own_share(self, information: np.ndarray, pull: np.ndarray) -> float:
        """How much of a pattern is each station's own: a mean by the evidence, with the pattern's size left free."""
        error = np.linalg.inv(information)
        measured, matrices = error @ pull, [self._covariance(own) + error for own in SETTINGS.own_shares]
        misfits = np.array([measured @ np.linalg.solve(matrix, measured) for matrix in matrices])
        costs = len(pull) * np.log(misfits.clip(1e-300)) + np.linalg.slogdet(matrices)[1]
        return float(np.exp(np.average(np.log(SETTINGS.own_shares), weights=np.exp((costs.min() - costs) / 2))))
