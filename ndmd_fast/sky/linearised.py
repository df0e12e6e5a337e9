"""Visibilities for the spectrum search. Unknown gains are linearised, and integrated out frame by frame."""

from bisect import bisect_left
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ndmd_fast import ops
from ndmd_fast.search.dense.problem import FrameGrams, Noise, Responses
from ndmd_fast.sky.gains import StationPriors
from ndmd_fast.sky.likelihood import VisibilityLikelihood

MOST_FRAMES = 1024  # more are pooled into this many time bins, which bounds the memory of the Gram matrices
TOLERATED_CHI2 = 1.1  # above this, the floor rises
_CHUNK_ELEMENTS = 1 << 18  # a chunk of frames stays in the cache
_FLOORS = (0.0, *np.geomspace(1e-4, 1, 60).tolist())
_TOTAL_SIGMA = 0.002  # how closely a known flux holds each frame's total
_PHASE_TRUST = 1.0  # radians that a free phase may move in one solve: the linearisation fails beyond
_AMPLITUDE_RANGE = (0.005, 0.5)
_FLOOR_DECAY = 0.6  # with gains, falling faster would lock in those of a model that is still poor
_NEGLIGIBLE_FLOOR, _LOW_FLOOR, _HIGH_FLOOR = 0.001, 0.005, 0.02  # shares of the flux
_RESOLVED_DOUBT = 0.4  # relative width of the prior about what the still image left over
_STEP_SLACK = 20.0  # by which a step may worsen −2 log p, beyond the freedom that it used
_BORROWED_FRAMES = 10  # the most weight that the typical station has in each one's width


class VisibilityProblem:
    """A `Linearisable` over the rows of `likelihood`, in units of the flux. It never changes.

    Its own columns are any resolved-out flux and, with `priors`, the stations' offsets and drifts. The `learnt`
    widths of their scatter follow the data.
    """

    def __init__(
        self, likelihood: VisibilityLikelihood, priors: StationPriors | None = None, learnt: np.ndarray | None = None
    ) -> None:
        rows, plan, flux = likelihood.rows, likelihood.plan, likelihood.flux
        self.device, self.backend, self.exact = plan.device, likelihood.backend, priors is None
        self.total_known = flux.rule == "frames"
        unit_jy = self._tensor(flux.curve_jy[rows.frame] if self.total_known else np.array(flux.mean_jy))
        self.observed, self.sigma = self._tensor(rows.vis) / unit_jy, likelihood.sigma / unit_jy
        self._plan = ops.plan_fourier(
            plan.u_cycles_per_pixel, plan.v_cycles_per_pixel, [0, plan.rows], plan.npix, device=self.device
        )
        times, counts = likelihood.times.cpu().numpy(), np.diff(rows.frame_offsets)
        bins = np.arange(len(times))
        if len(times) > MOST_FRAMES:
            bins = np.unique(np.round(times * (MOST_FRAMES - 1)), return_inverse=True)[1]
        self.times = self._tensor(np.bincount(bins, times * counts) / np.bincount(bins, counts))
        self.frame_bin, self.row_bin = self._tensor(bins), self._tensor(bins[rows.frame])
        padded = rows.frame_offsets[:-1, None] + np.arange(counts.max())
        self.present = self._tensor(padded < rows.frame_offsets[1:, None])
        self.padded, self.counts = self._tensor(padded.clip(max=plan.rows - 1)), counts

        widths = self.sigma.new_zeros(0) if priors is None else priors.amplitude.clone()
        self._resolved_jy, self._resolved = flux.resolved_jy, (likelihood.resolved_jy / unit_jy).float()
        self._resolved_columns = int(flux.resolved_jy > 0)
        own = self._resolved_columns + (0 if priors is None else priors.slow_widths.numel())
        self.first_noise = Noise(0.0, widths, widths.new_zeros(own))
        if priors is not None:
            self.priors, self.learnt = priors, self._tensor(np.asarray(learnt))
            self.gain_plan = ops.plan_gains(
                rows.station1, rows.station2, rows.frame_offsets, len(widths), device=self.device
            )
            self.first, self.second = self._tensor(rows.station1), self._tensor(rows.station2)
            self.frame = self.gain_plan.frame_index
            self.slow_terms = priors.slow_terms(likelihood.times)
            self.slow_maps = torch.diag_embed(priors.slow_widths)  # (K, S, S): from own columns to slow weights
            if not self.total_known:  # a common offset would only trade against the flux
                pull = 1 / priors.slow_widths[0]
                self.slow_maps[0] -= torch.outer(torch.ones_like(pull), pull) / pull.square().sum()

    def slow_weights(self, noise: Noise) -> Tensor:
        """(K, S)"""
        return (self.slow_maps @ noise.offsets[self._resolved_columns :].view(len(self.slow_maps), -1, 1))[..., 0]

    def resolved_jy(self, noise: Noise) -> float:
        return max(self._resolved_jy * self._resolved_factor(noise), 0.0)

    def _resolved_factor(self, noise: Noise) -> float:
        return 1 + _RESOLVED_DOUBT * float(noise.offsets[0]) if self._resolved_columns else 1.0

    def with_resolved(self, prediction: Tensor, noise: Noise) -> Tensor:
        return prediction + self._resolved_factor(noise) * self._resolved if self._resolved_columns else prediction

    def resolved_part(self, rows: Tensor, responses: Tensor) -> tuple[Tensor, Tensor | float]:
        """The responses at these rows with the resolved-out flux as a further column, and that flux's prior mean."""
        if not self._resolved_columns:
            return responses, 0.0
        return torch.cat([responses, _RESOLVED_DOUBT * self._resolved[rows, None]], -1), self._resolved[rows]

    def noise_at(self, floor: float, offsets: np.ndarray) -> Noise:
        """To begin with, given the stations' constant offsets."""
        own = self.first_noise.offsets.clone()
        if not self.exact:
            own[self._resolved_columns :][: len(offsets)] = self._tensor(offsets) / self.priors.slow_widths[0]
        return replace(self.first_noise, floor=floor, offsets=own)

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, device=self.device)

    def errors(self, floor: float) -> Tensor:
        return (self.sigma**2 + floor**2).sqrt()

    def transform(self, image: Tensor) -> Tensor:
        return ops.nudft(image[None], self._plan, backend=self.backend)

    def respond(self, images: Tensor) -> Responses:
        return Responses(images, torch.stack([self.transform(image) for image in images]).T.contiguous())

    def about(self, prediction: Tensor, noise: Noise) -> "_Calibrated":
        return (_Calibrated if self.exact else _Uncalibrated)(self, prediction, noise)


class _Calibrated:
    floor_decay = 0.0

    def __init__(self, problem: VisibilityProblem, prediction: Tensor, noise: Noise):
        self.problem, self.prediction, self.noise = problem, prediction, noise
        self.model = problem.with_resolved(prediction, noise)
        measured, self.freedom = self._measure()
        self.misfit = (measured - problem.observed).abs().square()

    def _measure(self) -> tuple[Tensor, float]:
        """What the array would record, and the χ² that noise alone would leave."""
        return self.model, 2.0 * len(self.model)

    def chi2(self, floor: float) -> float:
        return float((self.misfit / (self.problem.sigma**2 + floor**2)).sum()) / self.freedom

    def grams(self, responses: Responses, *, pooled: bool) -> FrameGrams:
        problem, own = self.problem, len(self.noise.offsets)
        errors, columns = problem.errors(self.noise.floor), len(responses.images) + own
        sums = errors.new_zeros(1 if pooled else len(problem.times), columns + 1, columns + 1)
        step = max(1, _CHUNK_ELEMENTS // (columns * max(2 * problem.padded.shape[1], 0 if pooled else columns // 2)))
        normaliser = 4 * float(errors.log().sum())
        for start in range(0, len(problem.padded), step):
            frames = slice(start, start + step)
            longest = problem.counts[frames].max()
            rows = problem.padded[frames, :longest]
            weight = problem.present[frames, :longest] / errors[rows]
            table, volume = self._whitened(
                frames, rows, *problem.resolved_part(rows, responses.predictions[rows]), weight
            )
            normaliser += volume
            if pooled:
                sums[0].addmm_(table.flatten(0, 1).T, table.flatten(0, 1))
            elif len(problem.times) == len(problem.padded):
                torch.bmm(table.mT, table, out=sums[frames])
            else:
                sums.index_add_(0, problem.frame_bin[frames], table.mT @ table)
        if problem.total_known:
            row = torch.cat([responses.images.sum((1, 2)).double(), errors.new_zeros(own), errors.new_ones(1)])
            sums += torch.outer(row, row) / _TOTAL_SIGMA**2
        times = errors.new_full((1,), 0.5) if pooled else problem.times
        gram, projection = sums[:, :-1, :-1].contiguous(), sums[:, -1, :-1].clone()
        return FrameGrams(times, gram, projection, float(sums[:, -1, -1].sum()), normaliser)

    def _whitened(
        self, frames: slice, rows: Tensor, responses: Tensor, known: Tensor | float, weight: Tensor
    ) -> tuple[Tensor, float]:
        """Real rows [X y] of unit noise for each of these frames: (frames, rows, columns + 1).

        Also the log volume of what was integrated out. `known` is the part of the model that no column carries.
        """
        table = weight.new_empty(len(rows), 2, rows.shape[1], responses.shape[-1] + 1)
        table[..., :-1] = torch.view_as_real(responses).movedim(-1, 1)
        table[..., -1] = torch.view_as_real(self.problem.observed[rows] - known).movedim(-1, 1)
        return table.mul_(weight[:, None, :, None]).flatten(1, 2), 0.0

    def moved(self, responses: Responses, trajectories: Tensor, fitted: float, *, wary: bool) -> "_Calibrated":
        problem, count = self.problem, len(responses.images)
        weights = trajectories[:, :count].float().expand(len(problem.times), -1)[problem.row_bin]
        target = torch.view_as_complex((weights[:, None] @ torch.view_as_real(responses.predictions))[:, 0])
        there = self._stepped(target, trajectories[0, count:], fitted)
        allowed = TOLERATED_CHI2 * max(1 - fitted / there.freedom, 0.3)
        needed = _FLOORS[bisect_left(_FLOORS[:-1], True, key=lambda floor: there.chi2(floor) <= allowed)]
        annealed = self.noise.floor * self.floor_decay
        floor = max(needed, annealed if annealed > _NEGLIGIBLE_FLOOR else 0.0)
        # Until the floor is low or steady, the gains hide the faults of the model, and their scatter says little.
        settled = floor <= _LOW_FLOOR or (floor <= _HIGH_FLOOR and floor == self.noise.floor)
        widths = there._learnt_widths(wary) if settled else there.noise.widths
        return problem.about(there.prediction, replace(there.noise, floor=floor, widths=widths))

    def _stepped(self, target: Tensor, own: Tensor, fitted: float) -> "_Calibrated":
        return self.problem.about(target, replace(self.noise, offsets=own))

    def _learnt_widths(self, wary: bool) -> Tensor:
        return self.noise.widths


class _Uncalibrated(_Calibrated):
    floor_decay = _FLOOR_DECAY

    def _measure(self) -> tuple[Tensor, float]:
        problem, noise = self.problem, self.noise
        first, second = (problem.frame, problem.first), (problem.frame, problem.second)
        self.slow = slow = problem.slow_terms @ problem.slow_weights(noise)
        shifted, errors = self.model * (slow[first] + slow[second]).exp().float(), problem.errors(noise.floor)
        priors = noise.widths, problem.priors.phase
        self.gains = ops.gain_marginal(
            shifted, problem.observed, errors, problem.gain_plan, *priors, backend=problem.backend
        )
        table = self.gains.log_gains.exp()
        measured = shifted * table[first] * table[second].conj()
        return measured, max(1.0, 2 * len(measured) - float(self.gains.dof.sum()))

    def _whitened(
        self, frames: slice, rows: Tensor, responses: Tensor, known: Tensor | float, weight: Tensor
    ) -> tuple[Tensor, float]:
        """Each row is turned to make the model real: amplitudes then move its real part, phases its imaginary."""
        problem, noise, phase_prior = self.problem, self.noise, self.problem.priors.phase
        log_gains, first, second = (
            self.gains.log_gains[frames] + self.slow[frames],
            problem.first[rows],
            problem.second[rows],
        )
        log_gain, model = log_gains.gather(1, first) + log_gains.gather(1, second).conj(), self.model[rows]
        weight = weight * log_gain.real.exp()
        turn, strength = torch.polar(weight, -model.angle().double()), (weight * model.abs())[..., None]
        first, second = (torch.nn.functional.one_hot(end, len(phase_prior)) * strength for end in (first, second))
        turned = responses * turn[..., None].to(responses.dtype)
        target = (turn * (problem.observed[rows] * torch.exp(-log_gain) - known))[..., None]
        # Priors pull towards no gain at all; the trust on a free phase pulls towards its present value.
        bound = phase_prior.isfinite()
        amplitude_pull = strength * log_gain.real[..., None]
        phase_pull = (first - second) @ (log_gains.imag * bound)[..., None]
        slow = (problem.slow_terms[frames, None, :, None] * problem.slow_maps.transpose(0, 1)).flatten(2)
        slow = (first + second) @ slow
        amplitudes = torch.cat([turned.real, slow, target.real + amplitude_pull], -1)
        phases = torch.cat([turned.imag, torch.zeros_like(slow), target.imag + phase_pull], -1)
        *by_amplitude, amplitude_volume = _integrated_out(amplitudes, (first + second) * noise.widths)
        *by_phase, phase_volume = _integrated_out(phases, (first - second) * phase_prior.where(bound, _PHASE_TRUST))
        return torch.cat([*by_amplitude, *by_phase], 1), float(amplitude_volume + phase_volume)

    def _stepped(self, target: Tensor, own: Tensor, fitted: float) -> _Calibrated:
        """Halve the step while it makes the true likelihood worse by more than a change of prior could explain."""
        limit, start = float(self.gains.loss.sum()) + _STEP_SLACK + fitted, self.noise.offsets
        for share in (1, 0.5, 0.25, 0.125):
            noise = replace(self.noise, offsets=start + share * (own - start))
            trial = _Uncalibrated(self.problem, self.prediction + share * (target - self.prediction), noise)
            if float(trial.gains.loss.sum()) <= limit:
                break
        return trial

    def _learnt_widths(self, wary: bool) -> Tensor:
        gains, learnt, first_prior = self.gains, self.problem.learnt, self.problem.priors.amplitude
        measured = (1 - gains.amplitude_variance / self.noise.widths**2).clamp(0, 1)
        measured, scatter = measured.where(gains.log_gains != 0, 0).sum(0), gains.log_gains.real.square().sum(0)
        # A station with few frames borrows from the others, and a short observation keeps its prior.
        typical = ((scatter + first_prior**2) / (measured + 1))[learnt].median() if learnt.any() else 0.0
        borrowed = min(_BORROWED_FRAMES, len(gains.log_gains) / 10)
        variance = (scatter + borrowed * typical) / (measured + borrowed)
        # Frames are taken as independent, so a gain that drifts must count for more, or it would pass for motion.
        amplitudes = gains.log_gains.real[:, learnt]
        memory = (amplitudes[1:] * amplitudes[:-1]).sum() / amplitudes.square().sum().clamp_min(1e-30)
        memory = memory.clamp(0, 0.9 * wary)
        width = (variance * (1 + memory) / (1 - memory)).sqrt().clamp(*_AMPLITUDE_RANGE)
        return width.where(learnt, self.noise.widths)


def _integrated_out(table: Tensor, jacobian: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Rows whose Gram matrix is the Schur complement over unit normal unknowns that act through `jacobian`.

    They are the residual at the best unknowns, and those unknowns: as a sum of squares, rounding keeps it definite.
    Last comes the log-determinant of the unknowns' precision.
    """
    hessian = jacobian.mT @ jacobian
    hessian.diagonal(dim1=1, dim2=2).mul_(1 + 1e-13).add_(1)
    best = torch.linalg.inv(hessian) @ (jacobian.mT @ table)
    return torch.baddbmm(table, jacobian, best, alpha=-1), best, torch.linalg.slogdet(hessian)[1].sum()
