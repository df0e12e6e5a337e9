"""What stands between an epoch's image and its data: station gains and noise, whose sizes are learnt."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ndmd_fast import ops
from ndmd_fast.sky.jets.bins import Bins

_LEAST_WIDTH = 0.003  # of a gain's scatter, which never quite vanishes
_LEAST_OFFSET, _WIDEST_OFFSET = 0.015, 0.25
_STEEPEST_FALL = 0.4
_FREE_PHASE = 0.7  # radians; phases that scatter more are taken to be arbitrary
_FIRST_FRACTION = 0.2  # the first image is a single spot, and explains the data no better
_TAIL = 8.0  # degrees of freedom of the Student's t that gives outliers less weight
_PRIOR_FRAMES = 2.0  # a station's scatter leans on that of the others, with the weight of this many frames
_FRACTIONS = np.r_[0, np.geomspace(5e-4, 1, 34)]
_SCALE_STEPS = np.exp(np.sinh(np.linspace(-1, 1, 41) * 5.5) / 16)  # fine near 1, and out to a factor 2,000


@dataclass(frozen=True)
class Beliefs:
    """What is known before the fit. Arrays are (S,); widths of 0 say that there are no gains."""

    amplitude: np.ndarray
    phase: np.ndarray  # radians, or infinite
    learnt: np.ndarray  # False where the widths are to stay as they are
    least_scale: float  # of σ
    thermal_scale: float | None  # that which the scatter between neighbouring rows shows, if it does


class Calibration(NamedTuple):
    loss: float
    model: Tensor  # (N,) with the offsets, but not the gains of each frame
    gains: Tensor  # (N,) the product of a row's two gains, without the offsets
    gradient: Tensor  # (N,) of the loss by `model`
    solution: ops.GainSolution


class Errors:
    """A station's log-amplitude is an offset plus a scatter from frame to frame; its phase scatters or is free.

    The noise of a bin is σ² × scale² + (fraction × amplitude)², and is raised further for outliers.
    """

    def __init__(self, bins: Bins, beliefs: Beliefs, backend: str):
        length = bins.uv.norm(dim=1)
        self.beliefs, self.flux_seen = beliefs, float(bins.vis.abs()[length <= length.quantile(0.05)].mean())
        self.short_baseline = float(length.quantile(0.02))
        self.bins, self.backend, self.learnt = bins, backend, torch.tensor(beliefs.learnt)
        self.amplitude, self.phase = (torch.tensor(each).clamp(min=1e-6) for each in (beliefs.amplitude, beliefs.phase))
        self.offset_width, self.widest_offset = self.amplitude.clone(), self.amplitude.clone()
        self.scale, self.fraction = max(beliefs.least_scale, 1.0), _FIRST_FRACTION
        self.sigma = torch.hypot(bins.sigma * beliefs.least_scale, self.fraction * bins.vis.abs().mean())
        offsets = np.searchsorted(bins.frame.numpy(), np.arange(bins.frames + 1))
        self.plan = ops.plan_gains(bins.ends[0], bins.ends[1], offsets, bins.stations)
        self.slots = bins.frame * bins.stations + bins.ends  # (2, N) places in a table of frames and stations
        self.present = self.slots.flatten().bincount(minlength=bins.frames * bins.stations).view(bins.frames, -1) > 0

    @property
    def excess(self) -> float:
        """The noise that is allowed for, over the thermal noise; 1 if that is not known."""
        return max(float((self.sigma / self.bins.sigma).median()) / (self.beliefs.thermal_scale or math.inf), 1.0)

    def calibrate(self, sky: Tensor, offsets: Tensor, start: Calibration | None) -> Calibration:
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
        return Calibration(total, model.detach(), (first + second.conj()).exp(), gradient, solution)

    def learn_noise(self, fit: Calibration, parameters: float) -> None:
        """The most likely scale and fraction, given residuals that the image's `parameters` and the gains shrank."""
        predicted, count = fit.model * fit.gains, 2 * len(self.sigma)
        kept = max(1 - (parameters + float(fit.solution.dof.sum())) / count, 0.15)
        squares = (self.bins.vis - predicted).abs().square() / kept
        # Half the typical amplitude at least: errors do not vanish in the nulls of a model that is still wrong.
        level = predicted.abs().square() + predicted.abs().median() ** 2 / 4
        self.scale, self.fraction, self.sigma = noise_of(
            squares, self.bins.sigma, level, self.scale, self.beliefs.least_scale
        )

    def learn_gains(self, fit: Calibration, offsets: Tensor, phase_variance: Tensor) -> None:
        """Set the widths of the priors to the scatter of the gains that were found."""
        found = fit.solution.log_gains
        amplitude = self._scatter(found.real, fit.solution.amplitude_variance, self.amplitude)
        self.amplitude = torch.where(self.learnt, amplitude.clamp(max=0.7), self.amplitude)
        if (tied := self.learnt & self.phase.isfinite()).any():
            phase = self._scatter(found.imag, phase_variance, self.phase)
            self.phase = torch.where(tied, torch.where(phase < _FREE_PHASE, phase, torch.inf), self.phase)
        # Most stations are alike, and one may be far off.
        typical = (1.5 * offsets[self.present.any(0)].abs().median()).clamp(min=_LEAST_OFFSET)
        widths = ((3 * torch.minimum(typical, self.widest_offset) ** 2 + offsets**2) / 4).sqrt()
        widths = widths.clamp(max=_WIDEST_OFFSET).maximum(_STEEPEST_FALL * self.offset_width)
        self.offset_width = torch.where(self.learnt, widths, self.offset_width)

    def _scatter(self, found: Tensor, variance: Tensor, width: Tensor) -> Tensor:
        """MacKay's update: the power in the gains over the number of them that the data measure."""
        measured = ((1 - variance / width**2).clamp(0, 1) * self.present).sum(0)
        power = (found.square() * self.present).sum(0)
        typical = (power / measured.clamp(min=1e-3))[self.present.any(0)].median()
        found = ((power + _PRIOR_FRAMES * typical) / (measured + _PRIOR_FRAMES)).sqrt()
        # Early on the noise hides the gains, and a width that has collapsed is slow to recover.
        return torch.maximum(found, _STEEPEST_FALL * width).clamp(min=_LEAST_WIDTH)


def noise_of(
    squares: Tensor, thermal: Tensor, level: Tensor, scale: float, least_scale: float
) -> tuple[float, float, Tensor]:
    """The likeliest scale, fraction and σ for squared residuals, from a guess of the first. `level` is amplitude²."""
    some = slice(None, None, len(squares) // 800 + 1)
    stated, power, misfit = (each[some].float() for each in (thermal.square(), level, squares))

    def cost(scales: np.ndarray, fractions: np.ndarray) -> Tensor:
        first, second = (torch.tensor(each, dtype=torch.float32)[:, None] ** 2 for each in (scales, fractions))
        variance = first * stated + second * power
        return (variance.log() + (_TAIL / 2 + 1) * (misfit / (_TAIL * variance)).log1p()).sum(1)

    for _ in range(3):
        fraction = float(_FRACTIONS[cost(np.array([scale]), _FRACTIONS).argmin()])
        scales = np.maximum(scale * _SCALE_STEPS, least_scale)
        scale = float(scales[cost(scales, np.array([fraction])).argmin()])
    variance = (scale * thermal) ** 2 + fraction**2 * level
    return scale, fraction, (variance * ((_TAIL + squares / variance) / (_TAIL + 2)).clamp(min=1)).sqrt()


class GainProjection:
    """Takes out of a Gauss-Newton matrix what the gains of each frame can absorb.

    Changes of the visibilities are given as (2, N, P): along the model and across it, in units of σ. Amplitude gains
    then touch only the first part, and phase gains only the second.
    """

    def __init__(self, errors: Errors, fit: Calibration):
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
