"""Still images that are positive by construction, fitted several at a time by descent.

An image is flux × softmax(outline + field). The outline is an ellipse of a set width, and the field is Gaussian with
a power law in its cosine coefficients. Beside it stand the resolved-out flux and each station's constant offset,
and on request an orbiting spot. Lengths are in fringes.
"""

import math
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ndmd_fast import ops
from ndmd_fast.model.modes import cosine_features, pixel_centres
from ndmd_fast.search.dense.positive import log_outline
from ndmd_fast.search.descent import descend
from ndmd_fast.sky import spot
from ndmd_fast.sky.imaging import Imaging
from ndmd_fast.sky.likelihood import RADIANS_PER_UAS
from ndmd_fast.sky.rows import Rows
from ndmd_fast.sky.scatter import short_rows

if TYPE_CHECKING:
    from ndmd_fast.kernels.cpu.stills import CompiledStills

_FIELD_RMS = 2.0  # on the suite's still nights, 1.2 gave twice the error
_FINEST = 1.5  # cycles per fringe that the field reaches
_TAIL = 30.0  # e-folds for which the outline is a Gaussian
_HOLE, _HOLE_DEPTH = 0.42, 0.97  # radius in widths of the outline, which makes a ring about one width across
_SHAPE_PRIOR = 0.33  # of the outline's centre, in widths, and of its ellipticity
_OFFSET_TAIL = 3.0  # degrees of freedom of the offsets' Student-t, which leaves room for one bad station
# Of their median, in offsets' widths. Left to the tails, all would drop to make room for a smooth, false glow.
_COMMON_OFFSET = 0.07
_WANDER_RANGE, _FIRST_WANDER = (0.01, 0.5), 0.05
_BAD_STATIONS, _USUAL_WANDER = 2, 0.08  # only so many may wander further than this
# What a unit step of each parameter does, so that descent finds them about equally steep.
_FLUX_STEP, _RESOLVED_STEP, _SHAPE_STEP, _OFFSET_STEP = 0.1, 0.05, 0.1, 0.3
_GAIN_ITERATIONS = 6


class Starts(NamedTuple):
    """B images on their way."""

    position: Tensor  # (B, P)
    width: Tensor  # (B,) FWHM of the outline
    round: Tensor  # (B,) whether the image is held round
    hollow: Tensor  # (B,) whether its outline has a hole

    def take(self, index: Tensor) -> "Starts":
        return Starts(*(each[index] for each in self))

    @classmethod
    def joined(cls, *parts: "Starts") -> "Starts":
        return cls(*map(torch.cat, zip(*parts, strict=True)))


class StillNoise(NamedTuple):
    floor: float  # in units of the typical amplitude
    fraction: float  # of each amplitude
    wander: Tensor  # (S,) of the log-amplitudes from frame to frame


class Fitted(NamedTuple):
    starts: Starts
    loss: Tensor  # (B,) −2 log posterior
    chi2: Tensor  # (B,) reduced
    size: Tensor  # (B,) RMS distance of the flux from its centroid
    misfit: Tensor  # (B, N) |data − model|²
    wander: Tensor  # (B, S) as the gains of each image suggest

    def take(self, index: Tensor) -> "Fitted":
        return Fitted(self.starts.take(index), *(each[index] for each in self[1:]))


class _Parts(NamedTuple):
    flux: Tensor
    resolved: Tensor
    shape: Tensor
    offsets: Tensor
    field: Tensor
    spot: Tensor


class StillModel:
    """The data, and a grid `side` fringes wide about `centre_uas`. It works in units of the RMS amplitude.

    Above `knee` cycles per fringe, the field's power falls as the fourth power. To call all of the flux resolved
    out would cost `resolved_price` in −2 log p. `spot_hours` adds a spot, and is the window of its orbit.
    """

    def __init__(
        self,
        imaging: Imaging,
        fringe_uas: float,
        centre_uas: tuple[float, float],
        side: float,
        npix: int,
        knee: float,
        resolved_price: float,
        spot_hours: tuple[float, float] | None = None,
    ):
        self.fringe_uas, self.centre_uas, self.spot_hours = fringe_uas, centre_uas, spot_hours
        self._resolved_price, self.station_names = resolved_price, imaging.data._index.stations
        data, self.device, self.backend = imaging.data, imaging.options.device, imaging.options.backend
        self.rows, self.side, self.npix, self.fov_uas = Rows.of(data), side, npix, side * fringe_uas
        short, flux = short_rows(data), imaging.flux
        amplitude = np.abs(data.vis)
        self.unit_jy = float(np.sqrt(np.mean(amplitude[~short] ** 2))) or flux.mean_jy
        unit_jy = self.unit_jy * (flux.curve_jy[self.rows.frame] / flux.mean_jy if flux.rule == "frames" else 1.0)
        turn = np.exp(-2j * np.pi * RADIANS_PER_UAS * (data.u * centre_uas[0] + data.v * centre_uas[1]))
        self.observed, self.sigma = self._tensor(data.vis * turn / unit_jy), self._tensor(data.sigma / unit_jy)
        self.short = self._tensor(short).float()
        self._total = float(np.median(amplitude[short])) / self.unit_jy if short.any() else 0.0
        self._spot_rows = self._tensor(spot.spot_rows(data, spot_hours, fringe_uas)) if spot_hours else None
        self._flux_is_known = flux.rule == "frames" and not spot_hours
        first_jy = flux.mean_jy if flux.rule == "frames" else 1.2 * float(np.quantile(amplitude[~short], 0.97))
        self.first_flux = (first_jy or flux.mean_jy) / self.unit_jy

        self.priors, learnt = imaging.search_priors()
        self.stations, self._learnt = len(learnt) * (self.priors is not None), self._tensor(learnt)
        self._offset_scale = (
            self.short[:0] if self.priors is None else _OFFSET_STEP * self.priors.slow_widths[0].float()
        )
        self._ends = self._tensor(self.rows.station1), self._tensor(self.rows.station2)
        self._plans: dict[int, tuple[ops.FourierPlan, ops.GainPlan, Tensor]] = {}

        terms = max(2, min(npix, int(2 * side * _FINEST)))
        wavenumber = torch.arange(terms, device=self.device, dtype=torch.float32) / (2 * side)
        spectrum = 1 / (1 + (wavenumber[:, None] ** 2 + wavenumber**2) / knee**2)
        spectrum[0, 0] = 0
        self._spectrum = spectrum * _FIELD_RMS / spectrum.norm()
        self._part_sizes = [1, 1, 4, self.stations, spectrum.numel(), len(spot.STEPS) * bool(spot_hours)]
        self._cosines = cosine_features(pixel_centres(npix, self.device), terms).float()
        self.axis = (pixel_centres(npix, self.device) * side / 2).float()
        self._radius = torch.hypot(self.axis[:, None], self.axis) * (npix / side)  # in pixels
        rings = torch.arange(int(self._radius.max()) + 2, device=self.device)
        self._rings = (1 - (self._radius.view(-1, 1) - rings).abs()).clamp(min=0)
        self._ring_means = (self._rings / self._rings.sum(0).clamp(min=1e-6)).T

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, device=self.device)

    def first_noise(self, fraction: float) -> StillNoise:
        if self.priors is None:
            return StillNoise(0.0, fraction, self.sigma.new_zeros(0))
        return StillNoise(0.0, fraction, self.priors.amplitude.where(~self._learnt, _FIRST_WANDER))

    def start(
        self, width: float, field: Tensor | None = None, *, held_round: bool = False, hollow: bool = False
    ) -> Starts:
        """An outline of this width, with as much of a log image `field` (n, n) as the prior can hold."""
        position = self.axis.new_zeros(1, sum(self._part_sizes))
        parts = self._parts(position)
        if self._total:
            parts.resolved.fill_(max(1 - self.first_flux / self._total, 0.1) / _RESOLVED_STEP)
        if field is not None:
            parts.field.copy_(self._coefficients(field[None]))
        return Starts(position, self.axis.new_tensor([width]), *self._tensor(np.array([[held_round], [hollow]])))

    def spots(self, starts: Starts) -> Tensor:
        return self._parts(starts.position).spot

    def _coefficients(self, fields: Tensor) -> Tensor:
        cosines = self._cosines.T @ fields @ self._cosines / self.npix**2
        return (cosines * self._spectrum / (self._spectrum**2 + 1e-5)).flatten(1)

    def released(self, starts: Starts) -> Starts:
        """No longer held round or hollow. A hole moves into the field, where the data must pay for it."""
        position, no = starts.position.clone(), torch.zeros_like(starts.round)
        self._parts(position).field.add_(self._coefficients(self._holes(starts)))
        return Starts(position, starts.width, no, no)

    def _holes(self, starts: Starts) -> Tensor:
        inside = torch.exp(
            -(((self.axis[:, None] ** 2 + self.axis**2) / (_HOLE * starts.width[:, None, None]) ** 2) ** 2)
        )
        return torch.log1p(-_HOLE_DEPTH * starts.hollow[:, None, None].float() * inside)

    def shaken(self, starts: Starts, share: float, generator: torch.Generator) -> Starts:
        """With this share of a draw from the prior mixed into each field."""
        position = starts.position.clone()
        field = self._parts(position).field
        field.mul_(math.sqrt(1 - share**2)).add_(
            torch.randn(field.shape, generator=generator, dtype=torch.float32).to(field), alpha=share
        )
        return starts._replace(position=position)

    def _parts(self, position: Tensor) -> _Parts:
        return _Parts(*position.split(self._part_sizes, dim=1))

    def log_outlines(self, starts: Starts) -> Tensor:
        shape = _SHAPE_STEP * self._parts(starts.position).shape * ~starts.round[:, None]
        east, north, stretch, shear = shape.T[..., None, None]
        width = starts.width[:, None, None] / 2.355
        x, y = self.axis / width - 2.355 * east, self.axis[:, None] / width - 2.355 * north
        size = (1 + stretch**2 + shear**2).sqrt()  # keeps the area
        filled = log_outline(0.5 * (size + stretch) * x**2 + 0.5 * (size - stretch) * y**2 + shear * x * y, _TAIL)
        return filled + self._holes(starts) if starts.hollow.any() else filled

    def images(self, starts: Starts) -> Tensor:
        """(B, n, n) flux in each pixel."""
        parts = self._parts(starts.position)
        field = (
            self._cosines @ (parts.field.view(-1, *self._spectrum.shape) * self._spectrum) @ self._cosines.T
        ).flatten(1)
        if starts.round.any():
            field = torch.where(starts.round[:, None], field @ self._rings @ self._ring_means, field)
        flux = self.first_flux * (_FLUX_STEP * (not self._flux_is_known) * parts.flux).exp()
        return ((self.log_outlines(starts).flatten(1) + field).softmax(1) * flux).view(-1, self.npix, self.npix)

    def resolved_share(self, starts: Starts) -> Tensor:
        return bool(self._total) * _RESOLVED_STEP * self._parts(starts.position).resolved[:, 0].abs()

    def resolved(self, starts: Starts) -> Tensor:
        return self._total * self.resolved_share(starts)

    def offsets(self, starts: Starts) -> Tensor:
        """(B, S) of the log-amplitudes."""
        return self._offset_scale * self._parts(starts.position).offsets

    def errors(self, noise: StillNoise) -> Tensor:
        return (self.sigma**2 + (noise.fraction * self.observed.abs()) ** 2 + noise.floor**2).sqrt()

    def fit(self, starts: Starts, noise: StillNoise, steps: int) -> Fitted:
        errors = self.errors(noise).repeat(len(starts.width))

        def losses(position: Tensor) -> Tensor:
            return self._scored(starts._replace(position=position), errors, noise.wander)[0]

        if self.backend == "cpu":
            position, loss, _ = self._descend_compiled(starts, noise, steps)
        else:
            position, loss = descend(losses, starts.position, steps)
        return self._judged(starts._replace(position=position), loss, errors, noise.wander)

    def _descend_compiled(self, starts: Starts, noise: StillNoise, steps: int) -> tuple[Tensor, Tensor, Tensor]:
        widths = self.errors(noise), noise.wander, noise.wander if self.priors is None else self.priors.phase
        shapes = starts.width, self._holes(starts), starts.round
        return self._compiled.descend(starts.position, *shapes, widths, _GAIN_ITERATIONS, steps)

    @cached_property
    def _compiled(self) -> "CompiledStills":
        from ndmd_fast.kernels.cpu import phase_table, stills  # only the cpu back end needs the extension

        rows, pixel = self.rows, self.fov_uas / self.npix * RADIANS_PER_UAS
        phases = phase_table(rows.u * pixel, rows.v * pixel, self.npix)
        grid = stills.StillGrid(
            self.axis, self._cosines, self._spectrum, self._radius, phases, self.short, self._offset_scale
        )
        fluxes = self.first_flux, _FLUX_STEP * (not self._flux_is_known), self._total * _RESOLVED_STEP
        price = self._resolved_price * bool(self._total) * _RESOLVED_STEP
        prior = stills.StillPrior(
            *fluxes, price, _SHAPE_STEP, _SHAPE_PRIOR, _TAIL, _OFFSET_STEP, _OFFSET_TAIL, _COMMON_OFFSET
        )
        ends = np.stack([rows.station1, rows.station2])
        constants = map(self.axis.new_tensor, (spot.STEPS, spot.PRECISIONS))
        table = None if self._spot_rows is None else stills.SpotTable(self._spot_rows, *constants)
        return stills.CompiledStills(grid, prior, table, self.observed, ends, rows.frame_offsets)

    def _scored(self, starts: Starts, errors: Tensor, wander: Tensor) -> tuple[Tensor, Tensor, ops.GainSolution | None]:
        count, parts = len(starts.width), self._parts(starts.position)
        fourier, gain_plan, observed = self._plans_for(count)
        model = ops.nudft(self.images(starts), fourier, backend=self.backend).view(count, -1)
        model = model + self.resolved(starts)[:, None] * self.short
        prior = parts.field.square().sum(1) + (_SHAPE_STEP / _SHAPE_PRIOR * parts.shape).square().sum(1)
        prior = prior + self._resolved_price * self.resolved_share(starts)
        if self._spot_rows is not None:
            model, prior = (
                model + spot.spot_visibilities(parts.spot, self._spot_rows),
                prior + spot.spot_prior(parts.spot),
            )
        if self.priors is None:
            residuals = torch.view_as_real((model.flatten() - observed) / errors)
            return residuals.square().view(count, -1).sum(1) + prior, model, None
        offsets = self.offsets(starts)
        model = model * (offsets[:, self._ends[0]] + offsets[:, self._ends[1]]).exp()
        prior = prior + (_OFFSET_TAIL + 1) * torch.log1p((_OFFSET_STEP * parts.offsets) ** 2 / _OFFSET_TAIL).sum(1)
        prior = prior + (_OFFSET_STEP * parts.offsets.quantile(0.5, dim=1) / _COMMON_OFFSET).square()
        gains = ops.gain_marginal(
            model.flatten(),
            observed,
            errors,
            gain_plan,
            wander,
            self.priors.phase,
            iterations=_GAIN_ITERATIONS,
            backend=self.backend,
        )
        return gains.loss.view(count, -1).sum(1) + prior, model, gains

    def _judged(self, starts: Starts, loss: Tensor, errors: Tensor, wander: Tensor) -> Fitted:
        count, rows = len(loss), len(self.observed)
        _, model, gains = self._scored(starts, errors, wander)
        freedom, suggested = torch.full_like(loss, 2.0 * rows), wander.expand(count, -1)
        if gains is not None:
            log_gains, frame = gains.log_gains.view(count, -1, self.stations), self._tensor(self.rows.frame)
            model = model * (log_gains[:, frame, self._ends[0]] + log_gains[:, frame, self._ends[1]].conj()).exp()
            freedom = (freedom - gains.dof.view(count, -1).sum(1)).clamp(min=1)
            measured = (
                (1 - gains.amplitude_variance.view_as(log_gains) / wander**2).clamp(0, 1).where(log_gains != 0, 0)
            )
            variance = (log_gains.real.square().sum(1) + 2 * _FIRST_WANDER**2) / (measured.sum(1) + 2)
            suggested = variance.sqrt().clamp(*_WANDER_RANGE)
            # A wrong image would otherwise loosen all gains, until only closures were left to object.
            is_worst = suggested.argsort(1, descending=True).argsort(1) < _BAD_STATIONS
            suggested = suggested.where(is_worst, suggested.clamp(max=_USUAL_WANDER)).where(self._learnt, wander)
        misfit = (model - self.observed).abs().square()
        return Fitted(
            starts, loss, (misfit / errors[:rows] ** 2).sum(1) / freedom, self._sizes(starts), misfit, suggested
        )

    def _sizes(self, starts: Starts) -> Tensor:
        images = self.images(starts)
        profiles = torch.stack([images.sum(1), images.sum(2)]) / images.sum((1, 2))[:, None]
        return (profiles @ self.axis**2 - (profiles @ self.axis) ** 2).sum(0).sqrt()

    def _plans_for(self, count: int) -> tuple[ops.FourierPlan, ops.GainPlan, Tensor]:
        """To the kernels, `count` images are that many frames, and their gains that many times the data's frames."""
        if count not in self._plans:
            rows, pixel = self.rows, self.fov_uas / self.npix * RADIANS_PER_UAS
            firsts = len(rows.u) * np.arange(count + 1)
            u, v, first, second = (
                np.tile(a, count) for a in (rows.u * pixel, rows.v * pixel, rows.station1, rows.station2)
            )
            offsets = np.append(firsts[:-1, None] + rows.frame_offsets[:-1], firsts[-1])
            self._plans[count] = (
                ops.plan_fourier(u, v, firsts, self.npix, device=self.device),
                ops.plan_gains(first, second, offsets, len(self._learnt), device=self.device),
                self.observed.repeat(count),
            )
        return self._plans[count]
