"""Visibilities for the spectrum search. Unknown gains are linearised, and integrated out frame by frame."""

from bisect import bisect_left

import numpy as np
import torch
from torch import Tensor

from ndmd_fast import ops
from ndmd_fast.search.dense.problem import FrameGrams
from ndmd_fast.sky.gains import StationPriors
from ndmd_fast.sky.likelihood import VisibilityLikelihood

MOST_FRAMES = 1024  # more are pooled into this many time bins, which bounds the memory of the Gram matrices
TOLERATED_CHI2 = 1.1  # above this, the floor rises
_CHUNK_ELEMENTS = 1 << 18  # a chunk of frames stays in the cache
_FLOORS = (0.0, *np.geomspace(1e-4, 1, 60).tolist())
_TOTAL_SIGMA = 0.002  # how closely a known flux holds each frame's total
_PHASE_TRUST = 1.0  # radians that a free phase may move in one solve: the linearisation fails beyond
_AMPLITUDE_RANGE = (0.005, 0.3)


class CalibratedVisibilities:
    """A `Linearisable` over the rows of `likelihood`, in units of the flux."""

    exact, slides = True, False
    _floor_decay = 0.0

    def __init__(self, likelihood: VisibilityLikelihood) -> None:
        rows, plan, flux = likelihood.rows, likelihood.plan, likelihood.flux
        self.device, self.backend, self.floor = plan.device, likelihood.backend, 0.0
        self._total_known = flux.rule == "frames"
        unit_jy = self._tensor(flux.curve_jy[rows.frame] if self._total_known else np.array(flux.mean_jy))
        self.observed, self.sigma = self._tensor(rows.vis) / unit_jy, likelihood.sigma / unit_jy
        self._plan = ops.plan_fourier(
            plan.u_cycles_per_pixel, plan.v_cycles_per_pixel, [0, plan.rows], plan.npix, device=self.device
        )
        times, counts = likelihood.times.cpu().numpy(), np.diff(rows.frame_offsets)
        bins = np.arange(len(times))
        if len(times) > MOST_FRAMES:
            bins = np.unique(np.round(times * (MOST_FRAMES - 1)), return_inverse=True)[1]
        self._times = self._tensor(np.bincount(bins, times * counts) / np.bincount(bins, counts))
        self._frame_bin, self._row_bin = self._tensor(bins), self._tensor(bins[rows.frame])
        padded = rows.frame_offsets[:-1, None] + np.arange(counts.max())
        self._present = self._tensor(padded < rows.frame_offsets[1:, None])
        self._padded, self._counts = self._tensor(padded.clip(max=plan.rows - 1)), counts
        self._seen: list[tuple[Tensor, Tensor]] = []
        self._own_columns = 0

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, device=self.device)

    @property
    def noise(self) -> Tensor:
        return (self.sigma**2 + self.floor**2).sqrt()

    def transform(self, image: Tensor) -> Tensor:
        return ops.nudft(image[None], self._plan, backend=self.backend)

    def _responses(self, images: Tensor) -> Tensor:
        """(N, K). The search goes back and forth between two sets of images, so the last two are kept."""
        for known, responses in self._seen:
            if known is images:
                return responses
        responses = torch.stack([self.transform(image) for image in images]).T.contiguous()
        self._seen = [*self._seen[-1:], (images, responses)]
        return responses

    def loss(self, prediction: Tensor) -> Tensor:
        return torch.view_as_real((prediction - self.observed) / self.noise).square().sum()

    def settle(self, prediction: Tensor) -> float:
        self.prediction = prediction
        measured, self._freedom = self._measure(prediction)
        self._misfit = (measured - self.observed).abs().square()
        return self._chi2(self.floor) / self._freedom

    def _measure(self, prediction: Tensor) -> tuple[Tensor, float]:
        """What the array would record, and the χ² that noise alone would leave."""
        return prediction, 2.0 * len(prediction)

    def _chi2(self, floor: float) -> float:
        return float((self._misfit / (self.sigma**2 + floor**2)).sum())

    def grams(self, images: Tensor, *, pooled: bool) -> FrameGrams:
        responses, noise, columns = self._responses(images), self.noise, len(images) + self._own_columns
        sums = noise.new_zeros(1 if pooled else len(self._times), columns + 1, columns + 1)
        step = max(1, _CHUNK_ELEMENTS // (columns * max(2 * self._padded.shape[1], 0 if pooled else columns // 2)))
        for start in range(0, len(self._padded), step):
            frames = slice(start, start + step)
            longest = self._counts[frames].max()
            rows = self._padded[frames, :longest]
            table = self._whitened(frames, rows, responses[rows], self._present[frames, :longest] / noise[rows])
            if pooled:
                sums[0].addmm_(table.flatten(0, 1).T, table.flatten(0, 1))
            elif len(self._times) == len(self._padded):
                torch.bmm(table.mT, table, out=sums[frames])
            else:
                sums.index_add_(0, self._frame_bin[frames], table.mT @ table)
        if self._total_known:
            row = torch.cat([images.sum((1, 2)).double(), noise.new_zeros(self._own_columns), noise.new_ones(1)])
            sums += torch.outer(row, row) / _TOTAL_SIGMA**2
        times = noise.new_full((1,), 0.5) if pooled else self._times
        return FrameGrams(times, sums[:, :-1, :-1].contiguous(), sums[:, -1, :-1].clone(), float(sums[:, -1, -1].sum()))

    def _whitened(self, frames: slice, rows: Tensor, responses: Tensor, weight: Tensor) -> Tensor:
        """Real rows [X y] of unit noise for each of these frames: (frames, rows, columns + 1)."""
        table = weight.new_empty(len(rows), 2, rows.shape[1], responses.shape[-1] + 1)
        table[..., :-1] = torch.view_as_real(responses).movedim(-1, 1)
        table[..., -1] = torch.view_as_real(self.observed[rows]).movedim(-1, 1)
        return table.mul_(weight[:, None, :, None]).flatten(1, 2)

    def move(self, images: Tensor, trajectories: Tensor, fitted: float, *, wary: bool) -> float:
        weights = trajectories[:, : len(images)].float().expand(len(self._times), -1)[self._row_bin]
        target = torch.view_as_complex((weights[:, None] @ torch.view_as_real(self._responses(images)))[:, 0])
        self.settle(self._safe_step(target, trajectories[0, len(images) :], fitted))
        allowed = TOLERATED_CHI2 * max(self._freedom - fitted, 0.3 * self._freedom)
        needed = _FLOORS[bisect_left(_FLOORS[:-1], True, key=lambda floor: self._chi2(floor) <= allowed)]
        annealed = self.floor * self._floor_decay
        self.floor = max(needed, annealed if annealed > 1e-3 else 0.0)
        return self._chi2(0) / self._freedom

    def _safe_step(self, target: Tensor, own: Tensor, fitted: float) -> Tensor:
        return target

    def state(self) -> dict[str, Tensor]:
        return {"prediction": self.prediction, "noise_floor": self.sigma.new_tensor(self.floor)}

    def restore(self, state: dict[str, Tensor]) -> None:
        self.floor = float(state["noise_floor"])
        self.settle(state["prediction"])


class UncalibratedVisibilities(CalibratedVisibilities):
    """The stations' constant offsets are its own columns. The widths of the `learnt` priors follow the data."""

    exact = False
    _floor_decay = 0.6  # falling faster would lock in the gains of a model that is still poor

    def __init__(self, likelihood: VisibilityLikelihood, priors: StationPriors, learnt: np.ndarray) -> None:
        super().__init__(likelihood)
        rows, self._own_columns = likelihood.rows, len(learnt)
        self.amplitude_prior, self._phase_prior, self._learnt = (
            priors.amplitude.clone(),
            priors.phase,
            self._tensor(learnt),
        )
        self.slides = bool(priors.phase.isinf().all())
        self._first_prior, self.offsets = priors.offset_width, torch.zeros_like(self.amplitude_prior)
        self._gain_plan = ops.plan_gains(
            rows.station1, rows.station2, rows.frame_offsets, len(learnt), device=self.device
        )
        self._first, self._second = self._tensor(rows.station1), self._tensor(rows.station2)
        self._offset_map = torch.diag(priors.offset_width)
        if not self._total_known:  # a common offset would only trade against the flux
            pull = 1 / priors.offset_width
            self._offset_map -= torch.outer(torch.ones_like(pull), pull) / pull.square().sum()

    def _solve_gains(self, prediction: Tensor) -> ops.GainSolution:
        shifted = prediction * (self.offsets[self._first] + self.offsets[self._second]).exp().float()
        priors = self.amplitude_prior, self._phase_prior
        return ops.gain_marginal(shifted, self.observed, self.noise, self._gain_plan, *priors, backend=self.backend)

    def loss(self, prediction: Tensor) -> Tensor:
        return self._solve_gains(prediction).loss.sum()

    def _measure(self, prediction: Tensor) -> tuple[Tensor, float]:
        self._gains = self._solve_gains(prediction)
        table, frame = (self._gains.log_gains + self.offsets).exp(), self._gain_plan.frame_index
        measured = prediction * table[frame, self._first] * table[frame, self._second].conj()
        return measured, max(1.0, 2 * len(prediction) - float(self._gains.dof.sum()))

    def _whitened(self, frames: slice, rows: Tensor, responses: Tensor, weight: Tensor) -> Tensor:
        """Each row is turned to make the model real: amplitudes then move its real part, phases its imaginary."""
        log_gains, first, second = self._gains.log_gains[frames] + self.offsets, self._first[rows], self._second[rows]
        log_gain, model = log_gains.gather(1, first) + log_gains.gather(1, second).conj(), self.prediction[rows]
        weight = weight * log_gain.real.exp()
        turn, strength = torch.polar(weight, -model.angle().double()), (weight * model.abs())[..., None]
        first, second = (torch.nn.functional.one_hot(end, self._own_columns) * strength for end in (first, second))
        turned = responses * turn[..., None].to(responses.dtype)
        target = (turn * self.observed[rows] * torch.exp(-log_gain))[..., None]
        # Priors pull towards no gain at all; the trust on a free phase pulls towards its present value.
        bound = self._phase_prior.isfinite()
        amplitude_pull = strength * log_gain.real[..., None]
        phase_pull = (first - second) @ (log_gains.imag * bound)[..., None]
        offsets = (first + second) @ self._offset_map
        amplitudes = torch.cat([turned.real, offsets, target.real + amplitude_pull], -1)
        phases = torch.cat([turned.imag, torch.zeros_like(offsets), target.imag + phase_pull], -1)
        return torch.cat(
            [
                *_integrated_out(amplitudes, (first + second) * self.amplitude_prior),
                *_integrated_out(phases, (first - second) * self._phase_prior.where(bound, _PHASE_TRUST)),
            ],
            1,
        )

    def _safe_step(self, target: Tensor, own: Tensor, fitted: float) -> Tensor:
        """Halve the step while it makes the true likelihood worse by more than a change of prior could explain."""
        limit = float(self._gains.loss.sum()) + 20 + fitted
        offset_step, start, share = self._offset_map @ own - self.offsets, self.offsets, 1.0
        while True:
            self.offsets, trial = start + share * offset_step, self.prediction + share * (target - self.prediction)
            if share < 0.2 or float(self.loss(trial)) <= limit:
                return trial
            share /= 2

    def move(self, images: Tensor, trajectories: Tensor, fitted: float, *, wary: bool) -> float:
        earlier_floor, chi2 = self.floor, super().move(images, trajectories, fitted, wary=wary)
        # Until the floor is low or steady, the gains hide the faults of the model, and their scatter says little.
        if self.floor <= 0.005 or (self.floor <= 0.02 and self.floor == earlier_floor):
            self._learn_priors(wary)
        self.settle(self.prediction)
        return chi2

    def _learn_priors(self, wary: bool) -> None:
        gains, learnt = self._gains, self._learnt
        measured = (1 - gains.amplitude_variance / self.amplitude_prior**2).clamp(0, 1)
        measured, scatter = measured.where(gains.log_gains != 0, 0).sum(0), gains.log_gains.real.square().sum(0)
        # A station with few frames borrows from the others, and a short observation keeps its prior.
        typical = (scatter[learnt].sum() + self._first_prior[learnt].square().sum()) / (measured + 1)[learnt].sum()
        variance = (scatter + 10 * typical) / (measured + 10)
        # Frames are taken as independent, so a gain that drifts must count for more, or it would pass for motion.
        amplitudes = gains.log_gains.real[:, learnt]
        memory = ((amplitudes[1:] * amplitudes[:-1]).sum() / amplitudes.square().sum().clamp_min(1e-30)).clamp(
            0, 0.9 * wary
        )
        width = (variance * (1 + memory) / (1 - memory)).sqrt().clamp(*_AMPLITUDE_RANGE)
        self.amplitude_prior = width.where(learnt, self.amplitude_prior)

    def state(self) -> dict[str, Tensor]:
        return super().state() | {"offsets": self.offsets, "noise_of_amplitudes": self.amplitude_prior}

    def restore(self, state: dict[str, Tensor]) -> None:
        self.offsets, self.amplitude_prior = state["offsets"], state["noise_of_amplitudes"]
        super().restore(state)


def _integrated_out(table: Tensor, jacobian: Tensor) -> tuple[Tensor, Tensor]:
    """Rows whose Gram matrix is the Schur complement over unit normal unknowns that act through `jacobian`.

    They are the residual at the best unknowns, and those unknowns: as a sum of squares, rounding keeps it definite.
    """
    hessian = jacobian.mT @ jacobian
    hessian.diagonal(dim1=1, dim2=2).mul_(1 + 1e-13).add_(1)
    best = torch.linalg.inv(hessian) @ (jacobian.mT @ table)
    return torch.baddbmm(table, jacobian, best, alpha=-1), best
