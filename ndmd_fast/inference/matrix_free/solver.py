"""The linear-Gaussian solve for one basis in time, and the learning of its prior.

The coefficients of a Gaussian process are found by conjugate gradients, and its hyperparameters by empirical Bayes. The
evidence needs traces of the posterior covariance, and these come from a replica: data simulated from the current prior
and solved in the same way. The prior is right when the replica's solution has as much power in each band as the data's,
and leaves as large a residual.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import special

from ndmd_fast.inference.conjugate_gradients import conjugate_gradients
from ndmd_fast.inference.lines import NEGLIGIBLE, Series
from ndmd_fast.inference.matrix_free.preconditioner import Preconditioner
from ndmd_fast.inference.matrix_free.problem import SETTINGS, Problem
from ndmd_fast.inference.matrix_free.whittle import fit_variances
from ndmd_fast.priors.bands import Bands
from ndmd_fast.priors.clock import Clock
from ndmd_fast.priors.time_basis import TimeBasis

LinearMap = Callable[[torch.Tensor], torch.Tensor]


@dataclass(frozen=True)
class PseudoData:
    """The data as a complete movie `design @ coefficients`, with independent noise in each spatial function."""

    design: np.ndarray  # (T, n)
    coefficients: torch.Tensor  # (n, C, Ky, Kx)
    noise: torch.Tensor  # (C, Ky, Kx) variance of a coefficient
    relevance: torch.Tensor  # (C, Ky, Kx) in [0, 1]: how far motion stands above that noise

    def series(self, clock: Clock, precision: float = NEGLIGIBLE) -> Series:
        """The patterns that stand above the noise, in units of it."""
        root = np.sqrt(clock.weights / len(clock.times))[:, None]
        design = root * (self.design - np.average(self.design, 0, clock.weights))
        sizes, axes = np.linalg.eigh(design.T @ design)
        sizes, axes = np.sqrt(sizes[kept := sizes >= 1e-12 * sizes[-1]]), axes[:, kept]
        coefficients = (self.coefficients * torch.sqrt(self.relevance / self.noise)).flatten(1)
        reduced = (coefficients.new_tensor((axes * sizes).T) @ coefficients).double()
        energy, vectors = np.linalg.eigh((reduced @ reduced.T).cpu().numpy())
        count = max((energy > (float(self.relevance.sum()) ** 0.5 + clock.size**0.5) ** 2).sum(), 1)
        courses = design @ (axes / sizes @ (vectors * np.sqrt(energy.clip(0) / clock.size))[:, : -count - 1 : -1])
        return Series.of(clock, courses / root, 1.0, precision)


class Solver:
    """The posterior of the coefficients (J, C, Ky, Kx) of `basis` × the problem's space.

    Attributes:
        used: (N,) one for each measurement that is fitted, zero for those held out.
        functions: (T, J) of time, each of unit mean square.
        mean: The posterior mean.
        variance: The prior variance of each band.
        noise: The variance of the scaled measurements' noise.
        band_noise: The variance with which the data measure one coefficient of each band.
        understated: Whether the data asked for more noise than the floor.
        freedom: The effective number of parameters.
        error: The mean squared error at the measurements that were held out during the search.
        view: What the search has made of the finished solution.
    """

    def __init__(self, problem: Problem, basis: TimeBasis, used: torch.Tensor, seed: int) -> None:
        self.problem, self.basis, self.used, self.seed = problem, basis, used, seed
        self.functions, self._tensor = _functions(basis), problem.space.tensor
        size = self.functions.shape[1]
        groups = np.repeat(np.arange(len(basis.counts)), basis.counts)[:size]
        self.bands = Bands(groups, basis.first_continuum_band, problem.space.shape, problem.effects)
        self.dynamics = self._tensor(self.functions)
        self.mean = torch.zeros(size, *problem.space.shape, device=problem.device, dtype=torch.float32)
        self.variance = self.bands.red_spectrum(SETTINGS.falls)
        self.noise = 1.0
        self.band_noise = np.ones(self.bands.shape)
        self.freedom = 0.0
        self.error = np.nan
        self.iterations = 0
        self.understated = False
        self.converged = False
        self._rng = np.random.default_rng(seed)
        self._replica = torch.zeros_like(self.mean)
        self.view: tuple[PseudoData, Series] | None = None
        self._gain: torch.Tensor | None = None

    @cached_property
    def _replica_signs(self) -> torch.Tensor:
        """Signs in place of Gaussian draws: the same covariance, and no scatter in the replica's power."""
        return self._normal(self.mean.shape).sign()

    @cached_property
    def _replica_noise(self) -> torch.Tensor:
        return self._normal(self.used.shape).sign()

    def start_cold(self) -> Solver:
        """Begin by calling everything noise. From there the noise falls to the largest value that the data allow."""
        self.noise = max(float(self.residuals().square().mean()), self.problem.noise_floor)
        if self.problem.initial is not None:
            self.mean[0] = self.problem.space.analyse(self.problem.initial)
        self._linearise()
        return self

    def start_at(self, mean: torch.Tensor, variance: np.ndarray, noise: float) -> None:
        self.mean, self.variance, self.noise = mean, variance, noise
        self._linearise()

    def start_from(self, other: Solver, data: PseudoData) -> Solver:
        """Begin at the Wiener filter of another solver's view of the data."""
        weights = self.problem.clock.weights[:, None] / len(self.functions)
        measured = torch.tensordot(self._tensor(self.functions.T @ (weights * data.design)), data.coefficients, 1)
        self.noise, self._gain = other.noise, other._gain
        self.band_noise = self.bands.mean(data.noise.expand_as(measured))
        self.variance = fit_variances(self.bands, self.bands.mean(measured.square()), self.band_noise, self.variance)
        if not self.problem.whole_frames:  # The view is faint where data are few, so the other's prior carries over.
            carried = self.bands.mean(torch.tensordot(self._overlap(other).square(), other.prior_scale().square(), 1))
            self.variance = np.maximum(self.variance, carried)
        share = self._spread(self.variance / (self.variance + self.band_noise))
        self.mean = share * measured
        if not self.problem.whole_frames:
            self._replica = share * self._replica_signs
        self._linearise()
        return self

    def measure_directly(self) -> PseudoData:
        """Of whole frames. Sets the noise to the power of the quietest bands, since every band holds it."""
        self._linearise()
        gain = float(self._diagonal().max())
        measured = _adjoint(self._respond, self.mean, self._target) / gain
        power, counts, floor = self.bands.mean(measured.square()), self.bands.counts, self.problem.noise_floor
        level = (power * counts / special.chdtri(counts, 1 - 1e-3 / counts.size)).min()  # each band's upper limit
        for _ in range(4):
            level = np.average(power, weights=counts * (power <= level * (1 + 3 * np.sqrt(2 / counts))))
        self.noise = max(gain * level, floor)
        self.noise = floor if self.problem.noise_known and self.noise < 1.2 * floor else self.noise
        noise, moving = self.noise / gain, power[min(1, len(power) - 1) :].max(0, keepdims=True)
        relevance = self._spread((1 - noise / moving.clip(noise)).repeat(len(power), axis=0))[0]
        return PseudoData(self.functions, measured, torch.full_like(relevance, noise), relevance)

    def solve(self, iterations: int | None = None, tolerance: float | None = None) -> None:
        """Move `mean` to the posterior mean; for nonlinear data, towards it by up to three Gauss-Newton steps."""
        scale = self.prior_scale()
        for _ in range(3):
            whitened, self.converged = self._conjugate_gradients(self._target, self.mean / scale, iterations, tolerance)
            if self.problem.observations.linear:
                self.mean = scale * whitened
                return
            before, step = self._objective(self.mean, scale), scale * whitened - self.mean
            length = next((t for t in 0.5 ** np.arange(8) if self._objective(self.mean + t * step, scale) <= before), 0)
            self.mean = self.mean + length * step
            settled = before - self._objective(self.mean, scale) < 0.02 * len(self.used)
            self.converged &= settled
            self._linearise()
            if settled:
                return

    def learn(self) -> None:
        """Update the prior and the noise from the present solution. `solve` must follow."""
        scale = self.prior_scale()
        replica_data = self._respond(scale * self._replica_signs) + self.noise**0.5 * self._replica_noise
        self._replica, _ = self._conjugate_gradients(replica_data, self._replica)
        replica_misfit = float((self.used * (replica_data - self._respond(scale * self._replica))).square().sum())
        misfit = float((self.used * self.residuals()).square().sum())
        count = float(self.used.sum())
        self.freedom = float(np.clip(count - replica_misfit / self.noise, 0, count - 1))

        # One replica says little of a band with few coefficients: there the diagonal approximation steadies it.
        trust = self.bands.counts / (self.bands.counts + 4)
        signal = (
            self.variance
            * self.bands.mean(self._diagonal().expand_as(scale))
            / self.noise
            * (1 - self.freedom / count) ** 0.5
        )
        found = trust * self.bands.mean(self._replica.square()) + (1 - trust) * signal / (1 + signal) + 1e-30
        missed = trust * self.bands.mean((self._replica_signs - self._replica).square()) + (1 - trust) / (1 + signal)
        self.band_noise = self.variance * missed / found
        power = (self.variance + self.band_noise) * self.bands.mean((self.mean / scale).square()) / found

        errors = self.held_out_errors()
        worthwhile = SETTINGS.least_noise * float(errors.mean()) if len(errors) >= 16 else 0.0
        unexplained = misfit / (count - self.freedom)
        self.understated = unexplained > 1.2 * max(worthwhile, self.problem.noise_floor)
        # For nonlinear data, noise that falls slowly is the damping that keeps steps within reach of the tangent.
        fall = SETTINGS.noise_falls[not self.problem.observations.linear]
        noise = max(unexplained, self.noise / fall, self.problem.noise_floor, worthwhile)
        # A weak band shows mostly the noise, and must not claim again what the new noise explains.
        ratios = power / (self.variance + self.band_noise)
        pooled = np.average(ratios, weights=self.bands.counts / (1 + signal) ** 2) * noise / max(unexplained, 1e-30)
        variance = fit_variances(self.bands, power, self.band_noise * (signal + pooled) / (signal + 1), self.variance)
        # Its variance is then a small difference, and may move only a little further than its power asks.
        reach = SETTINGS.reach + 4 * abs(np.log(ratios + 1e-30))
        # Bands that alias on to each other all claim the same excess. Near the end, full steps would overshoot.
        pace = 1 if noise < 0.3 * self.noise else SETTINGS.pace
        variance = self.variance * np.exp(pace * np.log(variance / self.variance).clip(-reach, reach))
        band_noise = self.band_noise * noise / self.noise
        kept = (variance / (variance + band_noise)) / (self.variance / (self.variance + self.band_noise))
        self.mean = self.mean * self._spread(kept.clip(max=1))
        self.variance, self.band_noise, self.noise = variance, band_noise, noise

    def draw(self, iterations: int) -> torch.Tensor:
        """One draw of the deviation from the posterior mean: the error that the solve makes on simulated data."""
        scale, truth = self.prior_scale(), self._normal(self.mean.shape)
        if self.problem.whole_frames:
            return truth * (scale**-2 + self._diagonal() / self.noise) ** -0.5
        data = self._respond(scale * truth) + self.noise**0.5 * self._normal(self.used.shape)
        return scale * (
            truth - self._conjugate_gradients(data, torch.zeros_like(truth), iterations, SETTINGS.tolerance[0])[0]
        )

    def residuals(self) -> torch.Tensor:
        return self.problem.observations.residuals(self.problem.space.expand(self.mean), self.dynamics)

    def held_out_errors(self) -> np.ndarray:
        """Squared error of each measurement that is not fitted."""
        return self.residuals()[self.used == 0].double().square().cpu().numpy()

    def pseudo_data(self, complete: TimeBasis) -> PseudoData:
        """The solution plus its residuals, projected back on to every function of the basis `complete`."""
        dynamics = self._tensor(functions := _functions(complete))
        blank = self.mean.new_zeros(functions.shape[1], *self.mean.shape[1:])
        score = _adjoint(
            lambda x: self._response(self.problem.space.expand(x), dynamics),
            blank,
            self.used * self.residuals() / self.noise,
        )
        typical = np.exp(np.average(np.log(self.band_noise), axis=0, weights=self.bands.counts))
        moving = self.variance[1:].max(0) if len(self.variance) > 1 else self.variance[0]
        noise, relevance = (
            self._spread(np.broadcast_to(table, self.bands.shape).copy())[0]
            for table in (typical, moving / (moving + typical))
        )
        # Undoing more shrinkage than this would amplify what the conjugate gradients left unsolved.
        step = torch.minimum(noise, 3 * self.noise / self._diagonal())
        return PseudoData(
            np.concatenate([self.functions, functions], axis=1),
            torch.cat([self.mean, step * score]),
            noise,
            relevance,
        )

    @property
    def motion(self) -> float:
        """The mean square that the dynamic part of the solution adds to a scaled measurement."""
        return float((self.mean.square() * self._diagonal())[1:].sum()) / len(self.used)

    def prior_scale(self) -> torch.Tensor:
        """The prior standard deviation of each coefficient."""
        return self._spread(np.sqrt(self.variance))

    def _conjugate_gradients(
        self, target: torch.Tensor, start: torch.Tensor, iterations: int | None = None, tolerance: float | None = None
    ) -> tuple[torch.Tensor, bool]:
        """Minimise |target − A s u|² / noise + |u|² over u, where s is the prior's scale.

        Stops once the objective is within about `tolerance` for each degree of freedom of its least value.
        """
        iterations, tolerance = self._effort(iterations, tolerance)
        scale, weight = self.prior_scale(), self.used / self.noise
        preconditioner = Preconditioner(scale, self._diagonal() / self.noise, self.dynamics, self.problem.gaps)
        enough = tolerance * max(float((1 - preconditioner.diagonal).sum()), 1)
        if self.problem.weight is None and self.problem.is_small:
            # An operator has gaps that no diagonal shows. The root is slower, but does not stall in them.
            preconditioner.diagonal.sqrt_()

        def pull(whitened: torch.Tensor, data: torch.Tensor | float) -> torch.Tensor:
            with torch.enable_grad():
                coefficients = (scale * whitened).requires_grad_()
                model = self._respond(coefficients)
            return pull_back(model, coefficients, weight * (data - model.detach())).mul_(scale).sub_(whitened)

        solution = start.clone()
        steps = conjugate_gradients(
            lambda x: pull(x, 0.0).neg_(), preconditioner, solution, pull(solution, target), dot
        )
        for done, (size, fall) in enumerate(steps):
            if (converged := size < 1e-6 * enough or max(size, fall) < enough) or done == iterations:
                break
            self.iterations += 1
        return solution, converged or size < 30 * enough

    def _effort(self, iterations: int | None, tolerance: float | None) -> tuple[int, float]:
        small = self.problem.is_small
        return iterations or SETTINGS.iterations[small], tolerance or SETTINGS.tolerance[small]

    def _overlap(self, other: Solver) -> torch.Tensor:
        """(J, J') the coefficients of another's functions of time on these."""
        return self._tensor(self.functions.T * self.problem.clock.weights @ other.functions / len(self.functions))

    def _diagonal(self) -> torch.Tensor:
        """(C, Ky, Kx) the diagonal of AᵀA, approximately, which is the same for each function of time."""
        if self._gain is None:
            self._gain = self._measure_gain()
        return self._gain

    def _measure_gain(self) -> torch.Tensor:
        """How strongly the data respond to each spatial function."""
        if self.problem.weight is not None:
            return self._tensor(self.problem.weight)[:, None, None].expand_as(self.mean[0])
        probes = max(1, 48 // len(self.mean))
        gain = torch.stack(
            [_adjoint(self._respond, self.mean, self._normal(self.used.shape)).square().mean(0) for _ in range(probes)]
        ).mean(0)
        return gain + 1e-8 * gain.mean() + 1e-20

    def _linearise(self) -> None:
        self._response, self._target = self.problem.observations.linearise(
            self.problem.space.expand(self.mean), self.dynamics
        )
        if not self.problem.observations.linear:
            self._gain = None

    def _objective(self, coefficients: torch.Tensor, scale: torch.Tensor) -> float:
        misfit = self.used * self.problem.observations.residuals(self.problem.space.expand(coefficients), self.dynamics)
        return dot(misfit, misfit) / self.noise + float((coefficients / scale).square().sum())

    def _respond(self, coefficients: torch.Tensor) -> torch.Tensor:
        return self._response(self.problem.space.expand(coefficients), self.dynamics)

    def _spread(self, table: np.ndarray) -> torch.Tensor:
        return self.bands.spread(table, self.problem.device)

    def _normal(self, shape: torch.Size) -> torch.Tensor:
        return self._tensor(self._rng.standard_normal(tuple(shape), dtype=np.float32))


def _functions(basis: TimeBasis) -> np.ndarray:
    clock, size = basis.clock, basis.size if basis.continuum else basis.sharp
    return basis.synthesise(np.eye(basis.size, size)) * np.sqrt(len(clock.times) / clock.weights)[:, None]


def dot(first: torch.Tensor, second: torch.Tensor) -> float:
    return float(torch.dot(first.reshape(-1), second.reshape(-1)))


def _adjoint(linear: LinearMap, like: torch.Tensor, vector: torch.Tensor) -> torch.Tensor:
    with torch.enable_grad():
        point = torch.zeros_like(like, requires_grad=True)
        return pull_back(linear(point), point, vector)


def pull_back(output: torch.Tensor, point: torch.Tensor, vector: torch.Tensor) -> torch.Tensor:
    """Jᵀ vector. Passed as `grad_outputs`, the vector would make torch import SymPy, which takes a second."""
    with torch.enable_grad():
        return torch.autograd.grad(torch.dot(output.flatten(), vector.flatten()), point, retain_graph=True)[0]
