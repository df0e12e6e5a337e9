"""The best components and station offsets for one epoch, by Levenberg-Marquardt with the gains integrated out."""

import math

import torch
from torch import Tensor

from ndmd_fast.caching import cached_property
from ndmd_fast.sky.jets.components import PARAMETERS, jacobian, unit_visibilities, visibilities
from ndmd_fast.sky.jets.errors import Errors, GainFit, GainProjection
from ndmd_fast.sky.jets.settings import SETTINGS

_FLUX_TOLERANCE = 1e-3  # how closely a total flux that the user gave is kept
_LEAST_DAMPING, _MOST_DAMPING = 0.3, 1e9


def usual_log_size(distance: Tensor) -> Tensor:
    return (SETTINGS.size_at_core + SETTINGS.opening * distance).log()


class Estimate:
    """Components (K, 6) and offsets (S,), with their loss under the present `errors` and its derivatives.

    `usual_sizes` (K,) are the centres of the priors on log size. Vectors hold the components, then the offsets.
    """

    def __init__(
        self,
        errors: Errors,
        components: Tensor,
        usual_sizes: Tensor,
        offsets: Tensor,
        flux_jy: float | None = None,
        start: GainFit | None = None,
    ):
        self.errors, self.components, self.usual_sizes = errors, components, usual_sizes
        self.offsets, self.flux_jy = offsets, flux_jy
        self.fit = errors.calibrate(visibilities(components, errors.bins), offsets, start)
        self._straying, self._straying_slopes = _straying(components, usual_sizes, errors)
        self._flux_weight = (_FLUX_TOLERANCE * flux_jy) ** -2 if flux_jy else 0.0
        self._excess = float(components[:, 0].sum()) - (flux_jy or 0.0)
        self.loss = self.fit.loss + float(self._straying.square().sum()) + self._flux_weight * self._excess**2

    def but(self, components: Tensor | None = None, usual_sizes: Tensor | None = None) -> "Estimate":
        """With other components, or just under errors that have changed."""
        components = self.components if components is None else components
        usual_sizes = self.usual_sizes if usual_sizes is None else usual_sizes
        return Estimate(self.errors, components, usual_sizes, self.offsets, self.flux_jy, self.fit)

    @property
    def chi2(self) -> float:
        """Reduced, against the σ that the user gave."""
        bins, fit = self.errors.bins, self.fit
        squares = ((bins.vis - fit.model * fit.gains).abs() / bins.sigma).square().sum()
        return float(squares / (2 * len(bins) - fit.solution.dof.sum()).clamp(min=1))

    @property
    def cost(self) -> float:
        """About −2 log evidence, so that estimates with other errors and other components can be compared."""
        widths = 4 * self.errors.sigma.log().sum() + 2 * self.errors.offset_width.log().sum()
        return self.loss + float(widths) + SETTINGS.component_cost * len(self.components)

    @cached_property
    def projection(self) -> GainProjection:
        return GainProjection(self.errors, self.fit)

    @cached_property
    def factor(self) -> Tensor:
        """Turns a change of the sky's visibilities into the form that `projection` takes."""
        return self.projection.factor * self.offsets[self.errors.bins.ends].sum(0).exp()

    @cached_property
    def pull(self) -> Tensor:
        """The residuals that the gains cannot absorb, in the same form: (2, N). Minus half the gradient."""
        pull = -self.fit.gradient / 2 / self.projection.factor.conj()
        return torch.stack([pull.real, pull.imag]).nan_to_num(0.0, 0.0, 0.0)

    @cached_property
    def changes(self) -> tuple[Tensor, Tensor]:
        """What each parameter does to the data, (2N, P), and the part of that which the gains absorb."""
        bins = self.errors.bins
        by_offset = torch.zeros(2, len(bins.vis), bins.stations, dtype=torch.float64)
        by_offset[0].scatter_(1, bins.ends.T, self.projection.snr[:, None].expand(-1, 2))
        changes = torch.cat([jacobian(self.components, bins, self.factor), by_offset], 2)
        return changes.flatten(0, 1), self.projection.absorbed(changes)

    def changes_by(self, others: Tensor) -> tuple[Tensor, Tensor]:
        """The same for the fluxes of components that the image does not have."""
        unit = unit_visibilities(others, self.errors.bins) * self.factor[:, None]
        changes = torch.stack([unit.real, unit.imag])
        return changes.flatten(0, 1), self.projection.absorbed(changes)

    @cached_property
    def quadratic(self) -> tuple[Tensor, Tensor]:
        """Half the Gauss-Newton matrix, and minus half the gradient."""
        changes, absorbed = self.changes
        slopes, offset_precision = self._straying_slopes, self.errors.offset_width**-2
        matrix = _gram(changes) - _gram(absorbed) + torch.block_diag(*(slopes.mT @ slopes), offset_precision.diag())
        uphill = torch.cat([(self._straying[:, None] @ slopes).flatten(), self.offsets * offset_precision])
        downhill = self.pull.flatten() @ changes - uphill
        fluxes = slice(0, self.components.numel(), PARAMETERS)
        matrix[fluxes, fluxes] += self._flux_weight
        downhill[fluxes] -= self._flux_weight * self._excess
        return matrix, downhill

    @cached_property
    def reach(self) -> Tensor:
        """For each parameter, about the largest step over which the image changes linearly."""
        reach = torch.ones_like(self.components)
        reach[:, 0] = self.components[:, 0]
        reach[:, 1:3] = (self.components[:, 3:4].exp() ** 2 + SETTINGS.size_at_core**2).sqrt()
        return torch.cat([reach.flatten(), torch.ones_like(self.offsets)])

    def factorise(self, damping: float) -> Tensor:
        """The Cholesky factor of the damped matrix, for steps in units of `reach`."""
        scaled = self.quadratic[0] * self.reach * self.reach[:, None]
        return torch.linalg.cholesky(scaled + torch.diag(damping + 1e-11 * scaled.diagonal().abs()))

    def stepped(self, step: Tensor) -> "Estimate":
        """`step` is in units of `reach`. Flux and area change linearly, as the data see them, but stay positive."""
        count = self.components.numel()
        relative = step[:count].view(-1, PARAMETERS).clamp(-3, 3)
        moved = self.components + relative * self.reach[:count].view(-1, PARAMETERS)
        moved[:, 0] = self.components[:, 0] * _positive(relative[:, 0])
        moved[:, 3] = self.components[:, 3] + _positive(2 * relative[:, 3]).log() / 2
        return Estimate(self.errors, moved, self.usual_sizes, self.offsets + step[count:], self.flux_jy, self.fit)


def refine(estimate: Estimate, steps: int, enough: float) -> Estimate:
    """Take up to `steps` steps; stop after two in a row that lower the loss by less than `enough`."""
    damping, small = 30.0, 0
    for _ in range(steps):
        downhill = (estimate.quadratic[1] * estimate.reach)[:, None]
        while True:
            trial = estimate.stepped(torch.cholesky_solve(downhill, estimate.factorise(damping))[:, 0])
            if trial.loss < estimate.loss:
                break
            if (damping := 5 * damping) > _MOST_DAMPING:
                return estimate
        small = small + 1 if estimate.loss - trial.loss < enough else 0
        estimate, damping = trial, max(damping / 3, _LEAST_DAMPING)
        if small == 2:
            break
    return estimate


def _straying(components: Tensor, usual_sizes: Tensor, errors: Errors) -> tuple[Tensor, Tensor]:
    """How far flux, size and elongation lie from their priors, in σ: (K, 4), and its derivatives (K, 4, 6)."""
    flux, size = components[:, 0], components[:, 3]
    # A component that even the short baselines resolve could otherwise hold any flux, to mend their errors.
    exponent = 2 * (math.pi * errors.short_baseline * size.exp()) ** 2
    hidden = -torch.expm1(-exponent)
    slopes = components.new_zeros(len(components), 4, PARAMETERS)
    slopes[:, 0, 0] = (1 + hidden**2 / SETTINGS.hidden_share) / errors.flux_seen
    slopes[:, 0, 3] = flux * 4 * hidden * (1 - hidden) * exponent / SETTINGS.hidden_share / errors.flux_seen
    slopes[:, 1, 3] = slopes[:, 2, 4] = slopes[:, 3, 5] = 1 / SETTINGS.shape_spread
    shapes = torch.column_stack([size - usual_sizes, components[:, 4:]]) / SETTINGS.shape_spread
    return torch.column_stack([flux * slopes[:, 0, 0], shapes]), slopes


def _positive(change: Tensor) -> Tensor:
    """1 + change, bent away from zero."""
    return torch.where(change > -0.5, 1 + change, 0.5 * (2 * change + 1).clamp(-3, 0).exp())


def _gram(columns: Tensor) -> Tensor:
    """columnsᵀ columns, without computing most of the mirror half."""
    count = columns.shape[1]
    gram, width = columns.new_zeros(count, count), max(count // 4 + 1, 64)
    for first in range(0, count, width):
        gram[first : first + width, first:] = columns[:, first : first + width].T @ columns[:, first:]
    return gram.triu() + gram.triu(1).T
