"""Visibilities for the spectrum search. Unknown gains are linearised, and integrated out frame by frame."""

from bisect import bisect_left
from copy import copy
from dataclasses import replace
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from ndmd_fast import ops
from ndmd_fast.kernels import dense_kernels
from ndmd_fast.kernels.reference.dense import packed
from ndmd_fast.kernels.reference.grams import StationTerms, TurnedRows
from ndmd_fast.kernels.reference.rows import RowGains
from ndmd_fast.search.dense.host import host, placed
from ndmd_fast.search.dense.problem import FrameGrams, Noise, Responses, Step
from ndmd_fast.sky.gains import StationPriors
from ndmd_fast.sky.likelihood import VisibilityLikelihood
from ndmd_fast.sky.responses import Responder

MOST_FRAMES = 1024  # more are pooled into this many time bins, which bounds the memory of the Gram matrices
TOLERATED_CHI2 = 1.1  # above this, the floor rises
_FLOORS = (0.0, *np.geomspace(1e-4, 1, 60).tolist())
_TOTAL_SIGMA = 0.002  # how closely a known flux holds each frame's total
_PHASE_TRUST = 1.0  # radians that a free phase may move in one solve: the linearisation fails beyond
_REFERENCE_WIDTH = 0.1  # radians by which a phase may stray from its reference
_AMPLITUDE_RANGE = (0.005, 0.5)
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
        self._responder = Responder(plan.u_cycles_per_pixel, plan.v_cycles_per_pixel, plan.npix, self.device)
        times, counts = likelihood.times.cpu().numpy(), np.diff(rows.frame_offsets)
        bins = np.arange(len(times))
        if len(times) > MOST_FRAMES:
            bins = np.unique(np.round(times * (MOST_FRAMES - 1)), return_inverse=True)[1]
        self.times = self._tensor(np.bincount(bins, times * counts) / np.bincount(bins, counts))
        self.frame_offsets = self._tensor(rows.frame_offsets)
        self.bin_offsets = self._tensor(np.searchsorted(bins, np.arange(bins[-1] + 2)))
        self._bin_rows = self.frame_offsets[self.bin_offsets]

        widths = self.sigma.new_zeros(0) if priors is None else priors.amplitude.clone()
        self._resolved_jy, self.resolved = flux.resolved_jy, (likelihood.resolved_jy / unit_jy).float()
        self._resolved_columns = int(flux.resolved_jy > 0)
        own = self._resolved_columns + (0 if priors is None else priors.slow_widths.numel())
        self.first_noise = Noise(0.0, widths, widths.new_zeros(own), widths.new_zeros(own - self._resolved_columns))
        if priors is not None:
            self.priors, self.phase_prior, self.learnt = priors, priors.phase, self._tensor(np.asarray(learnt))
            self.gain_plan = ops.plan_gains(
                rows.station1, rows.station2, rows.frame_offsets, len(widths), device=self.device
            )
            self.first, self.second = self._tensor(rows.station1), self._tensor(rows.station2)
            self.frame, self.baselines = self.gain_plan.frame_index, torch.stack([self.first, self.second], 1)
            self.slow_terms = priors.slow_terms(likelihood.times)
            self.slow_maps = torch.diag_embed(priors.slow_widths)  # (K, S, S): from own columns to slow weights
            if not self.total_known:  # a common offset would only trade against the flux
                pull = 1 / priors.slow_widths[0]
                self.slow_maps[0] -= torch.outer(torch.ones_like(pull), pull) / pull.square().sum()
            self.slow_columns = (self.slow_terms[:, None, :, None] * self.slow_maps.transpose(0, 1)).flatten(2)

    def referenced_to(self, prediction: Tensor, noise: Noise) -> "VisibilityProblem":
        """With the phases held near those that suit a trusted prediction, and the amplitudes to its scatter."""
        other, about = copy(self), _Uncalibrated(self, prediction, noise)
        phases = about.gains.log_gains.imag
        other.observed = self.observed * (1j * (phases[self.frame, self.second] - phases[self.frame, self.first])).exp()
        other.phase_prior, other.learnt = self.phase_prior.clamp(max=_REFERENCE_WIDTH), torch.zeros_like(self.learnt)
        other.first_noise = replace(self.first_noise, widths=about._learnt_widths(wary=False))
        return other

    def row_gains(self, prediction: Tensor, noise: Noise) -> Tensor:
        """(N,) the likeliest g₁ g₂*."""
        about = _Uncalibrated(self, prediction, noise)
        return self.kernels.with_gains(torch.ones_like(self.observed), about.row_gains)

    @property
    def kernels(self) -> ModuleType:
        return dense_kernels(self.backend)

    def slow_weights(self, noise: Noise) -> Tensor:
        """(K, S)"""
        return (self.slow_maps @ noise.offsets[self._resolved_columns :].view(len(self.slow_maps), -1, 1))[..., 0]

    def resolved_jy(self, noise: Noise) -> float:
        return max(self._resolved_jy * self._resolved_factor(noise), 0.0)

    def _resolved_factor(self, noise: Noise) -> float:
        return 1 + _RESOLVED_DOUBT * float(noise.offsets[0]) if self._resolved_columns else 1.0

    def with_resolved(self, prediction: Tensor, noise: Noise) -> Tensor:
        return prediction + self._resolved_factor(noise) * self.resolved if self._resolved_columns else prediction

    def resolved_column(self) -> Tensor | None:
        return _RESOLVED_DOUBT * self.resolved.double() if self._resolved_columns else None

    def noise_at(self, floor: float, offsets: np.ndarray, resolved_jy: float) -> Noise:
        """To begin with, given the stations' constant offsets."""
        own = self.first_noise.offsets.clone()
        if self._resolved_columns:
            own[0] = (resolved_jy / self._resolved_jy - 1) / _RESOLVED_DOUBT
        if not self.exact:
            own[self._resolved_columns :][: len(offsets)] = self._tensor(offsets) / self.priors.slow_widths[0]
        return replace(self.first_noise, floor=floor, offsets=own)

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, device=self.device)

    def errors(self, floor: float) -> Tensor:
        return (self.sigma**2 + floor**2).sqrt()

    def transform(self, image: Tensor) -> Tensor:
        return self._responder(image[None])[:, 0]

    def respond(self, images: Tensor) -> Responses:
        return Responses(images, self._responder(images))

    def predicted(self, responses: Responses, trajectories: Tensor) -> Tensor:
        """Weights (B, T or 1, columns) -> the images' visibilities (N, B)."""
        weights = trajectories[..., : len(responses.images)].transpose(0, 1)
        offsets = self._bin_rows[:: 1 if len(weights) > 1 else len(self.times)]
        return self.kernels.weighted_sums(responses.predictions, offsets, weights)

    def about(self, prediction: Tensor, noise: Noise) -> "_Calibrated":
        return (_Calibrated if self.exact else _Uncalibrated)(self, prediction, noise)


class _Calibrated:
    def __init__(self, problem: VisibilityProblem, prediction: Tensor, noise: Noise):
        self.problem, self.prediction, self.noise = problem, prediction, noise
        self.model, self.errors = problem.with_resolved(prediction, noise), problem.errors(noise.floor)
        self.measured, self.freedom = self._measure()

    def _measure(self) -> tuple[Tensor, float]:
        """What the array would record, and the χ² that noise alone would leave."""
        return self.model, 2.0 * len(self.model)

    def chi2(self, floor: float) -> float:
        problem = self.problem
        return float(problem.kernels.misfit(self.measured, problem.observed, problem.sigma, floor)) / self.freedom

    def grams(self, responses: Responses, *, pooled: bool, fixed: int = 0) -> FrameGrams:
        problem, errors, (turn, target, terms) = self.problem, self.errors, self._turned()
        known = problem.resolved + responses.predictions[:, :fixed].sum(1) if fixed else problem.resolved
        target = target.addcmul(turn, known, value=-1)  # the part of the model that no column carries
        bins = problem.bin_offsets[:: len(problem.times) if pooled else 1].contiguous()
        columns = responses.predictions[:, fixed:], problem.resolved_column()
        rows = TurnedRows(*columns, turn, target, problem.frame_offsets, bins)
        triangles, projection, energy, volume = problem.kernels.frame_grams(rows, terms)
        if problem.total_known:
            totals = responses.images.sum((1, 2)).double()
            row = torch.nn.functional.pad(totals[fixed:], (0, len(self.noise.offsets))) / _TOTAL_SIGMA
            wanted = (1 - totals[:fixed].sum()) / _TOTAL_SIGMA
            triangles += packed(torch.outer(row, row))
            projection, energy = projection + wanted * row, energy + wanted**2
        if terms is not None:
            pull = (self.noise.leverage.view(len(problem.slow_maps), 1, -1) @ problem.slow_maps).flatten()
            projection[0, -len(pull) :] -= pull
            energy[0] -= 2 * pull @ self.noise.offsets[-len(pull) :]
        times = errors.new_full((1,), 0.5) if pooled else problem.times
        normaliser = float(4 * errors.log().sum() + volume.sum())
        return FrameGrams(times, triangles, projection, float(energy.sum()), problem.backend, normaliser)

    def _turned(self) -> tuple[Tensor, Tensor, StationTerms | None]:
        """The turn and the target of `TurnedRows`."""
        return 1 / self.errors + 0j, self.problem.observed / self.errors, None

    def moved(self, responses: Responses, step: Step, *, decay: float, wary: bool) -> "_Calibrated":
        problem, (trajectories, fitted, wobble) = self.problem, step
        predicted = problem.predicted(
            responses, trajectories[None] if problem.exact else torch.cat([trajectories[None], wobble])
        )
        there = self._stepped(predicted[:, 0].contiguous(), trajectories[0, len(responses.images) :], fitted)
        allowed = TOLERATED_CHI2 * max(1 - fitted / there.freedom, 0.3)
        needed = _FLOORS[bisect_left(_FLOORS[:-1], True, key=lambda floor: there.chi2(floor) <= allowed)]
        annealed = self.noise.floor * decay * (not problem.exact)
        floor = max(needed, annealed if annealed > _NEGLIGIBLE_FLOOR else 0.0)
        # Until the floor is low or steady, the gains hide the faults of the model, and their scatter says little.
        settled = floor <= _LOW_FLOOR or (floor <= _HIGH_FLOOR and floor == self.noise.floor)
        widths = there._learnt_widths(wary) if settled else there.noise.widths
        noise = replace(
            there.noise,
            floor=floor,
            widths=widths,
            leverage=self._leverage(predicted[:, 1:], wobble[:, 0, len(responses.images) :].T),
        )
        return problem.about(there.prediction, noise)

    def _leverage(self, moves: Tensor, own: Tensor) -> Tensor:
        return self.noise.leverage

    def _stepped(self, target: Tensor, own: Tensor, fitted: float) -> "_Calibrated":
        return self.problem.about(target, replace(self.noise, offsets=own))

    def _learnt_widths(self, wary: bool) -> Tensor:
        return self.noise.widths


class _Uncalibrated(_Calibrated):
    def _measure(self) -> tuple[Tensor, float]:
        problem, noise = self.problem, self.noise
        self.slow = problem.slow_terms @ problem.slow_weights(noise)
        rows, priors = (problem.baselines, problem.frame_offsets), (noise.widths, problem.phase_prior)
        shifted = problem.kernels.with_gains(self.model, RowGains(self.slow, *rows))
        self.gains = ops.gain_marginal(
            shifted, problem.observed, self.errors, problem.gain_plan, *priors, backend=problem.backend
        )
        self.row_gains = RowGains(self.gains.log_gains + self.slow, *rows)
        measured = problem.kernels.with_gains(self.model, self.row_gains)
        return measured, max(1.0, 2 * len(measured) - float(host(self.gains.dof).sum()))

    def _turned(self) -> tuple[Tensor, Tensor, StationTerms]:
        problem, bound = self.problem, np.isfinite(host(self.problem.phase_prior))
        rows = self.model, problem.observed, self.errors, self.row_gains, placed(bound, self.model)
        turn, target, strength = problem.kernels.turned_rows(*rows)
        widths = np.stack([host(self.noise.widths), np.where(bound, host(problem.phase_prior), _PHASE_TRUST)])
        return turn, target, StationTerms(problem.baselines, strength, placed(widths, turn), problem.slow_columns)

    def _leverage(self, moves: Tensor, own: Tensor) -> Tensor:
        """The degrees of freedom that each station's rows decide, on the slow terms, from draws of the posterior:
        their changes of the images' visibilities (N, draws), and of the own columns.

        A larger gain lets smaller weights explain the data, which their prior likes. It also makes the data decide
        more, which the evidence charges for. Without that charge, a remote station's gain comes out 30 % too large.
        """
        problem, resolved = self.problem, self.problem.resolved_column()
        turn, _, terms = self._turned()
        moves = moves if resolved is None else moves + resolved[:, None] * own[0]
        slow = (terms.slow @ own[-terms.slow.shape[2] :])[problem.frame[:, None], terms.baselines].sum(1)
        moves = turn[:, None] * moves + terms.strength[:, None] * slow
        left = problem.kernels.power_left(moves, problem.frame_offsets, terms) / moves.shape[1]
        by_frame = torch.zeros_like(self.slow)
        for station in terms.baselines.T:
            by_frame.index_put_((problem.frame, station), left, accumulate=True)
        return (problem.slow_terms.T @ by_frame).flatten()

    def _stepped(self, target: Tensor, own: Tensor, fitted: float) -> _Calibrated:
        """Halve the step while it makes the true likelihood worse by more than a change of prior could explain."""
        limit, start = float(self.gains.loss.sum()) + _STEP_SLACK + fitted, self.noise.offsets
        for share in (1, 0.5, 0.25, 0.125):
            noise = replace(self.noise, offsets=start + share * (own - start))
            trial = _Uncalibrated(self.problem, self.prediction + share * (target - self.prediction), noise)
            if float(trial.gains.loss.sum()) <= limit:
                break
        return trial

    @np.errstate(divide="ignore", invalid="ignore")  # a station whose gain is fixed has no width, and learns none
    def _learnt_widths(self, wary: bool) -> Tensor:
        logs, widths, learnt = host(self.gains.log_gains), host(self.noise.widths), host(self.problem.learnt)
        measured = (1 - host(self.gains.amplitude_variance) / widths**2).clip(0, 1)
        measured, scatter = (measured * (logs != 0)).sum(0), np.square(logs.real).sum(0)
        # A station with few frames borrows from the others, and a short observation keeps its prior.
        alone = np.sort(((scatter + host(self.problem.priors.amplitude) ** 2) / (measured + 1))[learnt])
        typical = alone[(len(alone) - 1) // 2] if len(alone) else 0.0
        borrowed = min(_BORROWED_FRAMES, len(logs) / 10)
        variance = (scatter + borrowed * typical) / (measured + borrowed)
        # Frames are taken as independent, so a gain that drifts must count for more, or it would pass for motion.
        amplitudes = logs.real[:, learnt]
        memory = (amplitudes[1:] * amplitudes[:-1]).sum() / max(np.square(amplitudes).sum(), 1e-30)
        memory = min(max(memory, 0), 0.9 * wary)
        width = np.sqrt(variance * (1 + memory) / (1 - memory)).clip(*_AMPLITUDE_RANGE)
        return placed(np.where(learnt, width, widths), self.noise.widths)
