"""`sky.instrument` for one epoch of a jet. Its hyperparameters are those of the highest evidence (empirical Bayes)."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ndmd_fast import ops
from ndmd_fast.sky.instrument import OFFSET_TAIL, USUAL_AMPLITUDE, GainPriors, Noise
from ndmd_fast.sky.jets.bins import Bins
from ndmd_fast.sky.jets.settings import SETTINGS
from ndmd_fast.sky.preparation import Preparation

_FRACTIONS = np.r_[0, np.geomspace(5e-4, 1, 34)]
_SCALE_STEPS = np.exp(np.sinh(np.linspace(-1, 1, 41) * 5.5) / 16)  # fine near 1, and out to a factor 2,000


class GainFit(NamedTuple):
    loss: float
    model: Tensor  # (N,) with the offsets, but not the gains of each frame
    gains: Tensor  # (N,) the product of a row's two gains, without the offsets
    gradient: Tensor  # (N,) of the loss by `model`
    solution: ops.GainSolution


class Errors:
    """The widths of the gains' priors, and the noise, as they stand in one fit."""

    def __init__(self, bins: Bins, priors: GainPriors, prepared: Preparation, backend: str):
        length, amplitude = bins.uv.norm(dim=1), bins.vis.abs()
        self.bins, self.backend, self.learnt = bins, backend, torch.tensor(~priors.is_given)
        self.flux_seen = float(amplitude[length <= length.quantile(0.05)].mean())
        self.short_baseline = float(length.quantile(0.02))
        self.amplitude, self.phase = (torch.tensor(each).clamp(min=1e-6) for each in (priors.amplitude, priors.phase))
        self.offset_width = self.amplitude.clone()
        # If neighbouring rows do not show the noise, σ may be anything; still, it is not a millionth of the signal.
        self.thermal_scale = prepared.sigma_scale if prepared.measured_scale else 0.0
        least = 1e-5 * float((amplitude / bins.sigma).median())
        self.least_scale = max(0.85 * self.thermal_scale, least, float(prepared.raw.inflated))
        self.noise = Noise(max(self.least_scale, 1.0), SETTINGS.first_systematic)
        self.sigma = Noise(self.least_scale, SETTINGS.first_systematic).variance(bins.sigma, amplitude.mean()).sqrt()
        offsets = np.searchsorted(bins.frame.numpy(), np.arange(bins.frames + 1))
        self.plan = ops.plan_gains(bins.ends[0], bins.ends[1], offsets, bins.stations)
        self.slots = bins.frame * bins.stations + bins.ends  # (2, N) places in a table of frames and stations
        self.present = self.slots.flatten().bincount(minlength=bins.frames * bins.stations).view(bins.frames, -1) > 0

    @property
    def excess(self) -> float:
        """The noise that is allowed for, over the thermal noise; 1 if that is not known."""
        return max(float((self.sigma / self.bins.sigma).median()) / (self.thermal_scale or math.inf), 1.0)

    def calibrate(self, sky: Tensor, offsets: Tensor, start: GainFit | None) -> GainFit:
        """The best gains for the visibilities `sky`, and the loss with the gains integrated out."""
        with torch.enable_grad():
            model = (sky * offsets[self.bins.ends].sum(0).exp()).requires_grad_()
            solution = ops.gain_marginal(
                *(model, self.bins.vis, self.sigma, self.plan, self.amplitude, self.phase),
                start=None if start is None else start.solution.log_gains,
                iterations=12,
                backend=self.backend,
            )
            (gradient,) = torch.autograd.grad(loss := solution.loss.sum(), model)
        first, second = solution.log_gains.flatten()[self.slots]
        total = float(loss.detach() + (offsets / self.offset_width).square().sum())
        return GainFit(total, model.detach(), (first + second.conj()).exp(), gradient, solution)

    def learn_noise(self, fit: GainFit, parameters: float) -> None:
        predicted, used = fit.model * fit.gains, parameters + float(fit.solution.dof.sum())
        misses = self.bins.vis - predicted
        self.noise, self.sigma = self.noise_of(misses, used, self.bins.sigma, predicted.abs(), self.noise.scale)

    def noise_of(self, misses: Tensor, used: float, sigma: Tensor, level: Tensor, scale: float) -> tuple[Noise, Tensor]:
        """The likeliest noise, from a guess of its `scale`; and the σ that it gives, raised for outliers.

        A fit with `used` degrees of freedom has shrunk the `misses`. `level` is the amplitude of Stokes I.
        """
        squares, tail = misses.abs().square() / max(1 - used / (2 * len(misses)), 0.15), SETTINGS.noise_tail
        some, half = slice(None, None, len(squares) // 800 + 1), float(level.median()) / 2
        stated, amplitude, misfit = (each[some].float() for each in (sigma, level, squares))

        def best(scales: np.ndarray | float, fractions: np.ndarray | float) -> tuple[float, float]:
            tried = np.array(np.broadcast_arrays(scales, fractions))
            first, second = torch.tensor(tried, dtype=torch.float32)[..., None]
            # The floor keeps errors from vanishing in the nulls of a model that is still wrong.
            variance = Noise(first, second, second * half).variance(stated, amplitude)
            cost = (variance.log() + (tail / 2 + 1) * (misfit / (tail * variance)).log1p()).sum(1)
            return tuple(tried[:, int(cost.argmin())].tolist())

        for _ in range(3):
            scale, fraction = best(np.maximum(scale * _SCALE_STEPS, self.least_scale), best(scale, _FRACTIONS)[1])
        noise = Noise(scale, fraction, fraction * half)
        variance = noise.variance(sigma, level)
        return noise, (variance * ((tail + squares / variance) / (tail + 2)).clamp(min=1)).sqrt()

    def learn_gains(self, fit: GainFit, offsets: Tensor, phase_variance: Tensor) -> None:
        """Set the widths of the priors to the scatter of the gains that were found."""
        found = fit.solution.log_gains
        amplitude = self._scatter(found.real, fit.solution.amplitude_variance, self.amplitude)
        self.amplitude = torch.where(self.learnt, amplitude.clamp(max=0.7), self.amplitude)
        phase, is_tied = self._scatter(found.imag, phase_variance, self.phase), self.learnt & self.phase.isfinite()
        self.phase = torch.where(is_tied, phase.where(phase < SETTINGS.free_phase, torch.inf), self.phase)
        # The Gaussian that stands in for a Student-t of the typical offset's scale.
        typical = (1.5 * offsets[self.present.any(0)].abs().median()).clamp(SETTINGS.least_offset, USUAL_AMPLITUDE)
        widths = ((OFFSET_TAIL * typical**2 + offsets**2) / (OFFSET_TAIL + 1)).sqrt()
        self.offset_width = torch.where(self.learnt, widths.clamp(max=SETTINGS.widest_offset), self.offset_width)

    def _scatter(self, found: Tensor, variance: Tensor, width: Tensor) -> Tensor:
        """MacKay's update: the power in the gains over how many the data measure. The typical station counts as two."""
        measured = ((1 - variance / width**2).clamp(0, 1) * self.present).sum(0)
        power = (found.square() * self.present).sum(0)
        typical = (power / measured.clamp(min=1e-3))[self.present.any(0)].median()
        return ((power + 2 * typical) / (measured + 2)).sqrt().clamp(min=SETTINGS.least_scatter)


class GainProjection:
    """Takes out of a Gauss-Newton matrix what the gains of each frame can absorb.

    Changes of the visibilities are given as (2, N, P): along the model and across it, in units of σ. Amplitude gains
    then touch only the first part, and phase gains only the second.
    """

    def __init__(self, errors: Errors, fit: GainFit):
        bins, self.slots = errors.bins, errors.slots
        self.table = bins.frames, bins.stations
        self.snr = (fit.model * fit.gains).abs() / errors.sigma
        self.factor = fit.gains.abs() / errors.sigma * fit.model.sgn().conj()  # from a change of `fit.model`
        normal = torch.zeros(2, bins.frames * bins.stations, bins.stations, dtype=torch.float64)
        for own in range(2):
            for other in range(2):
                for part, sign in enumerate((1, 1 if own == other else -1)):
                    normal[part].index_put_((self.slots[own], bins.ends[other]), sign * self.snr**2, accumulate=True)
        normal = normal.unflatten(1, self.table)
        precision = torch.stack([errors.amplitude, errors.phase.clamp(max=3)])[:, None] ** -2
        normal += torch.diag_embed(precision + 1e-12 * normal.diagonal(0, 2, 3))
        identity = torch.eye(bins.stations, dtype=torch.float64)
        self.whitener = torch.linalg.solve_triangular(torch.linalg.cholesky(normal), identity, upper=False)

    def phase_variance(self) -> Tensor:
        return self.whitener[1].square().sum(1)

    def absorbed(self, changes: Tensor) -> Tensor:
        """A (2 T S, P), such that the projected matrix is changesᵀ changes − Aᵀ A."""
        sums = changes.new_zeros(2, self.table[0] * self.table[1], changes.shape[2])
        for part, sign in enumerate((1, -1)):
            weighted = changes[part] * self.snr[:, None]
            sums[part].index_add_(0, self.slots[0], weighted).index_add_(0, self.slots[1], weighted, alpha=sign)
        return (self.whitener @ sums.unflatten(1, self.table)).flatten(0, 2)
