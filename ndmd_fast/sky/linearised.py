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
_AMPLITUDE_RANGE = (0.005, 0.3)
_FLOOR_DECAY = 0.6  # with gains, falling faster would lock in those of a model that is still poor
_NEGLIGIBLE_FLOOR, _LOW_FLOOR, _HIGH_FLOOR = 0.001, 0.005, 0.02  # shares of the flux
_STEP_SLACK = 20.0  # by which a step may worsen −2 log p, beyond the freedom that it used
_BORROWED_FRAMES = 10  # the weight of the other stations in one station's width


class VisibilityProblem:
    """A `Linearisable` over the rows of `likelihood`, in units of the flux. It never changes.

    With `priors`, the stations' constant offsets are its own columns, and the `learnt` widths follow the data.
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
        self.first_noise = Noise(0.0, widths, torch.zeros_like(widths))
        self.slides = priors is not None and bool(priors.phase.isinf().all())  # the data are blind to a shift
        if priors is not None:
            self.priors, self.learnt = priors, self._tensor(np.asarray(learnt))
            self.gain_plan = ops.plan_gains(
                rows.station1, rows.station2, rows.frame_offsets, len(widths), device=self.device
            )
            self.first, self.second = self._tensor(rows.station1), self._tensor(rows.station2)
            self.offset_map = torch.diag(priors.offset_width)
            if not self.total_known:  # a common offset would only trade against the flux
                pull = 1 / priors.offset_width
                self.offset_map -= torch.outer(torch.ones_like(pull), pull) / pull.square().sum()

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, device=self.device)

    def errors(self, floor: float) -> Tensor:
        return (self.sigma**2 + floor**2).sqrt()

    def transform(self, image: Tensor) -> Tensor:
        return ops.nudft(image[None], self._plan, backend=self.backend)

    def respond(self, images: Tensor) -> Responses:
        return Responses(images, torch.stack([self.transform(image) for image in images]).T.contiguous())

    def solve_gains(self, prediction: Tensor, noise: Noise) -> ops.GainSolution:
        shifted = prediction * (noise.offsets[self.first] + noise.offsets[self.second]).exp().float()
        errors, priors = self.errors(noise.floor), (noise.widths, self.priors.phase)
        return ops.gain_marginal(shifted, self.observed, errors, self.gain_plan, *priors, backend=self.backend)

    def loss(self, prediction: Tensor, noise: Noise) -> Tensor:
        """−2 log p, up to a constant that depends on the floor; differentiable."""
        if self.exact:
            return torch.view_as_real((prediction - self.observed) / self.errors(noise.floor)).square().sum()
        return self.solve_gains(prediction, noise).loss.sum()

    def about(self, prediction: Tensor, noise: Noise) -> "_Calibrated":
        return (_Calibrated if self.exact else _Uncalibrated)(self, prediction, noise)


class _Calibrated:
    floor_decay = 0.0

    def __init__(self, problem: VisibilityProblem, prediction: Tensor, noise: Noise):
        self.problem, self.prediction, self.noise = problem, prediction, noise
        measured, self.freedom = self._measure()
        self.misfit = (measured - problem.observed).abs().square()

    def _measure(self) -> tuple[Tensor, float]:
        """What the array would record, and the χ² that noise alone would leave."""
        return self.prediction, 2.0 * len(self.prediction)

    def chi2(self, floor: float) -> float:
        return float((self.misfit / (self.problem.sigma**2 + floor**2)).sum()) / self.freedom

    def grams(self, responses: Responses, *, pooled: bool) -> FrameGrams:
        problem, own = self.problem, len(self.noise.offsets)
        errors, columns = problem.errors(self.noise.floor), len(responses.images) + own
        sums = errors.new_zeros(1 if pooled else len(problem.times), columns + 1, columns + 1)
        step = max(1, _CHUNK_ELEMENTS // (columns * max(2 * problem.padded.shape[1], 0 if pooled else columns // 2)))
        for start in range(0, len(problem.padded), step):
            frames = slice(start, start + step)
            longest = problem.counts[frames].max()
            rows = problem.padded[frames, :longest]
            weight = problem.present[frames, :longest] / errors[rows]
            table = self._whitened(frames, rows, responses.predictions[rows], weight)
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
        return FrameGrams(times, sums[:, :-1, :-1].contiguous(), sums[:, -1, :-1].clone(), float(sums[:, -1, -1].sum()))

    def _whitened(self, frames: slice, rows: Tensor, responses: Tensor, weight: Tensor) -> Tensor:
        """Real rows [X y] of unit noise for each of these frames: (frames, rows, columns + 1)."""
        table = weight.new_empty(len(rows), 2, rows.shape[1], responses.shape[-1] + 1)
        table[..., :-1] = torch.view_as_real(responses).movedim(-1, 1)
        table[..., -1] = torch.view_as_real(self.problem.observed[rows]).movedim(-1, 1)
        return table.mul_(weight[:, None, :, None]).flatten(1, 2)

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
        return self.problem.about(target, self.noise)

    def _learnt_widths(self, wary: bool) -> Tensor:
        return self.noise.widths


class _Uncalibrated(_Calibrated):
    floor_decay = _FLOOR_DECAY

    def _measure(self) -> tuple[Tensor, float]:
        problem = self.problem
        self.gains = problem.solve_gains(self.prediction, self.noise)
        table, frame = (self.gains.log_gains + self.noise.offsets).exp(), problem.gain_plan.frame_index
        measured = self.prediction * table[frame, problem.first] * table[frame, problem.second].conj()
        return measured, max(1.0, 2 * len(measured) - float(self.gains.dof.sum()))

    def _whitened(self, frames: slice, rows: Tensor, responses: Tensor, weight: Tensor) -> Tensor:
        """Each row is turned to make the model real: amplitudes then move its real part, phases its imaginary."""
        problem, noise, phase_prior = self.problem, self.noise, self.problem.priors.phase
        log_gains, first, second = (
            self.gains.log_gains[frames] + noise.offsets,
            problem.first[rows],
            problem.second[rows],
        )
        log_gain, model = log_gains.gather(1, first) + log_gains.gather(1, second).conj(), self.prediction[rows]
        weight = weight * log_gain.real.exp()
        turn, strength = torch.polar(weight, -model.angle().double()), (weight * model.abs())[..., None]
        first, second = (torch.nn.functional.one_hot(end, len(phase_prior)) * strength for end in (first, second))
        turned = responses * turn[..., None].to(responses.dtype)
        target = (turn * problem.observed[rows] * torch.exp(-log_gain))[..., None]
        # Priors pull towards no gain at all; the trust on a free phase pulls towards its present value.
        bound = phase_prior.isfinite()
        amplitude_pull = strength * log_gain.real[..., None]
        phase_pull = (first - second) @ (log_gains.imag * bound)[..., None]
        offsets = (first + second) @ problem.offset_map
        amplitudes = torch.cat([turned.real, offsets, target.real + amplitude_pull], -1)
        phases = torch.cat([turned.imag, torch.zeros_like(offsets), target.imag + phase_pull], -1)
        return torch.cat(
            [
                *_integrated_out(amplitudes, (first + second) * noise.widths),
                *_integrated_out(phases, (first - second) * phase_prior.where(bound, _PHASE_TRUST)),
            ],
            1,
        )

    def _stepped(self, target: Tensor, own: Tensor, fitted: float) -> _Calibrated:
        """Halve the step while it makes the true likelihood worse by more than a change of prior could explain."""
        limit, start = float(self.gains.loss.sum()) + _STEP_SLACK + fitted, self.noise.offsets
        for share in (1, 0.5, 0.25, 0.125):
            noise = replace(self.noise, offsets=start + share * (self.problem.offset_map @ own - start))
            trial = _Uncalibrated(self.problem, self.prediction + share * (target - self.prediction), noise)
            if float(trial.gains.loss.sum()) <= limit:
                break
        return trial

    def _learnt_widths(self, wary: bool) -> Tensor:
        gains, learnt, first_prior = self.gains, self.problem.learnt, self.problem.priors.offset_width
        measured = (1 - gains.amplitude_variance / self.noise.widths**2).clamp(0, 1)
        measured, scatter = measured.where(gains.log_gains != 0, 0).sum(0), gains.log_gains.real.square().sum(0)
        # A station with few frames borrows from the others, and a short observation keeps its prior.
        typical = (scatter[learnt].sum() + first_prior[learnt].square().sum()) / (measured + 1)[learnt].sum()
        variance = (scatter + _BORROWED_FRAMES * typical) / (measured + _BORROWED_FRAMES)
        # Frames are taken as independent, so a gain that drifts must count for more, or it would pass for motion.
        amplitudes = gains.log_gains.real[:, learnt]
        memory = (amplitudes[1:] * amplitudes[:-1]).sum() / amplitudes.square().sum().clamp_min(1e-30)
        memory = memory.clamp(0, 0.9 * wary)
        width = (variance * (1 + memory) / (1 - memory)).sqrt().clamp(*_AMPLITUDE_RANGE)
        return width.where(learnt, self.noise.widths)


def _integrated_out(table: Tensor, jacobian: Tensor) -> tuple[Tensor, Tensor]:
    """Rows whose Gram matrix is the Schur complement over unit normal unknowns that act through `jacobian`.

    They are the residual at the best unknowns, and those unknowns: as a sum of squares, rounding keeps it definite.
    """
    hessian = jacobian.mT @ jacobian
    hessian.diagonal(dim1=1, dim2=2).mul_(1 + 1e-13).add_(1)
    best = torch.linalg.inv(hessian) @ (jacobian.mT @ table)
    return torch.baddbmm(table, jacobian, best, alpha=-1), best
