"""The cross hands as a quadratic form, with what Stokes I leaves unknown of the gains integrated out frame by frame.

Values at the data are complex (N, 2): RL and LR. A design (N, 2, K) holds one such for each real unknown.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from ndmd_fast.data import Visibilities
from ndmd_fast.kernels import resolve_backend
from ndmd_fast.kernels.reference.dense import packed
from ndmd_fast.search.dense.problem import FrameGrams
from ndmd_fast.sky.polarised.hands import cross_hands

_MOST_BINS = 160  # more frames are pooled into this many, which bounds the memory of the Gram matrices
_CHUNK_ELEMENTS = 1 << 20
_AMPLITUDE_WIDTH, _PHASE_WIDTH = 0.1, 1.0  # of a gain that Stokes I does not measure; beyond a radian nothing is linear
_LEAST_NOISE, _MOST_NOISE = 1e-5, 1.0
_ROWS_FOR_NOISE = 900  # enough for three levels to a few per cent
_LEAST_FREEDOM = 0.3  # of the data, which is taken to be left to the residual


class Noise(NamedTuple):
    """Errors beyond the thermal ones, each added in quadrature."""

    floor: float  # in the cross hands, as a share of the flux: for what the model cannot follow
    fraction: float  # in the cross hands, as a share of each baseline's Stokes I
    total_error: float  # of the model of Stokes I, as a share of the flux. The gains have absorbed it


def both_hands(responses: Tensor, mixing: Tensor) -> Tensor:
    """The design of Q + iU = images @ mixing, from the responses (N, J) to those real images."""
    return torch.stack([responses @ mixing, responses @ mixing.conj()], 1)


def free_polarisation(responses: Tensor) -> Tensor:
    """The design of a Q and then of a U in the shape of each image: (N, J) -> (N, 2, 2J)."""
    return torch.stack([torch.cat([responses, sign * responses], 1) for sign in (1j, -1j)], 1)


class CrossHandProblem:
    """`systematic` is the share of each amplitude that does not close, as Stokes I has learnt it."""

    def __init__(
        self,
        data: Visibilities,
        times: Tensor,
        *,
        gains: bool,
        systematic: float,
        device: torch.device,
        backend: str = "auto",
    ):
        def tensor(values: np.ndarray) -> Tensor:
            return torch.tensor(values, device=device)

        index, self.gains, self.systematic = data._index, gains, systematic
        self.backend = resolve_backend(backend, device)
        self.observed, self.sigma = map(tensor, cross_hands(data))
        self.total, self.count = tensor(data.vis), 2 * int(self.sigma.isfinite().sum())
        self._total_variance = tensor(data.sigma**2 + (systematic * abs(data.vis)) ** 2)
        self.first, self.second = (tensor(np.eye(len(index.stations))[end]) for end in (index.station1, index.station2))

        padded = index.offsets[:-1, None] + np.arange(np.diff(index.offsets).max())
        self._present, self._padded = tensor(padded < index.offsets[1:, None]), tensor(padded.clip(max=len(data) - 1))
        bins, stamps = np.arange(len(times)), times.numpy()
        if len(bins) > _MOST_BINS:
            bins = np.unique(np.round(stamps * (_MOST_BINS - 1)), return_inverse=True)[1]
        self.times = tensor(np.bincount(bins, stamps) / np.bincount(bins))
        self._frame_bin, self._row_bin = tensor(bins), tensor(bins[index.frame])
        self.row_times = tensor(stamps[index.frame])

    def predict(self, design: Tensor, trajectories: Tensor) -> Tensor:
        """From weights (1 or T, K)."""
        weights = trajectories.expand(len(self.times), -1)[self._row_bin]
        return torch.view_as_complex((weights[:, None, None] @ torch.view_as_real(design))[:, :, 0])

    def grams(
        self, design: Tensor, about: Tensor, noise: Noise, *, pooled: bool, known: Tensor | None = None
    ) -> FrameGrams:
        """The form about a prediction, for the data less a `known` part. Its energy makes noise levels comparable."""
        weight, log_determinant = self._weights(about, noise)
        columns, target = design.shape[-1], self.observed if known is None else self.observed - known
        sums = weight.new_zeros(1 if pooled else len(self.times), columns + 1, columns + 1)
        step = max(1, _CHUNK_ELEMENTS // (columns * max(4 * self._padded.shape[1], 0 if pooled else columns)))
        for start in range(0, len(self._padded), step):
            frames = slice(start, start + step)
            rows = self._padded[frames]
            table = self._real_rows(torch.cat([design[rows], target[rows, :, None]], -1), weight, frames)
            absorbed, price = self._absorbed(table, about, weight, noise, frames)
            log_determinant += price
            if pooled:
                table, absorbed = table.flatten(0, 1), absorbed.flatten(0, 1)
                sums[0].addmm_(table.T, table).addmm_(absorbed.T, absorbed, alpha=-1)
            else:
                sums.index_add_(
                    0, self._frame_bin[frames], (table.mT @ table).baddbmm_(absorbed.mT, absorbed, alpha=-1)
                )
        times = weight.new_full((1,), 0.5) if pooled else self.times
        energy = float(sums[:, -1, -1].sum()) + log_determinant
        return FrameGrams(
            times, packed(sums)[:, : -columns - 1].contiguous(), sums[:, -1, :-1].clone(), energy, self.backend
        )

    def misfit(
        self, about: Tensor, prediction: Tensor, noise: Noise, frames: slice = slice(None)
    ) -> tuple[float, float]:
        """χ² at the best gains, and the log-determinant of the data's covariance."""
        weight, log_determinant = self._weights(about, noise, frames)
        table = self._real_rows((self.observed - prediction)[self._padded[frames], :, None], weight, frames)
        absorbed, price = self._absorbed(table, about, weight, noise, frames)
        return float(table.square().sum() - absorbed.square().sum()), log_determinant + price

    def likeliest_noise(self, about: Tensor, prediction: Tensor, fitted: float, start: Noise) -> Noise:
        """For the residual of a prediction that used up `fitted` degrees of freedom."""
        shrinkage = max(1 - fitted / self.count, _LEAST_FREEDOM)
        frames = slice(None, None, max(1, len(self.total) // _ROWS_FOR_NOISE))

        def cost(logs: np.ndarray) -> float:
            chi2, log_determinant = self.misfit(about, prediction, Noise(*np.exp(logs).tolist()), frames)
            return chi2 / shrinkage + log_determinant

        # The cost is flat below the thermal noise, so a level that has sunk is lifted to where it can be judged.
        logs = np.log(np.maximum(start, 0.1 * float(self.sigma[self.sigma.isfinite()].median())).clip(max=0.5))
        options = {"maxfev": 30, "initial_simplex": np.r_[[logs], logs - np.eye(3)], "fatol": 2.0, "xatol": 1.0}
        bounds = [(math.log(_LEAST_NOISE) - 1, math.log(_MOST_NOISE))] * 3
        logs = optimize.minimize(cost, logs.clip(*bounds[0]), method="Nelder-Mead", bounds=bounds, options=options).x
        return Noise(*np.exp(logs).tolist())

    def _weights(self, about: Tensor, noise: Noise, frames: slice = slice(None)) -> tuple[Tensor, float]:
        extra = (
            noise.floor**2 + (noise.fraction * self.total.abs()[:, None]) ** 2 + (self.systematic * about.abs()) ** 2
        )
        variance = self.sigma**2 + extra
        logs = variance.log().nan_to_num(posinf=0).sum(1)[self._padded[frames]] * self._present[frames]
        return variance.rsqrt(), 2 * float(logs.sum())

    def _real_rows(self, values: Tensor, weight: Tensor, frames: slice) -> Tensor:
        """Complex (frames, rows, 2, K) -> real rows of unit noise (frames, 4 × rows, K)."""
        weight = weight[self._padded[frames]] * self._present[frames, :, None]
        return torch.stack([values.real, values.imag], 3).mul_(weight[..., None, None]).flatten(1, 3)

    def _absorbed(
        self, table: Tensor, about: Tensor, weight: Tensor, noise: Noise, frames: slice
    ) -> tuple[Tensor, float]:
        """Rows whose Gram matrix is the part of the table's that gains explain, and the log of their Occam factor."""
        if not self.gains:
            return table[:, :0], 0.0
        rows = self._padded[frames]
        both, between = self.first[rows] + self.second[rows], self.first[rows] - self.second[rows]
        jacobian = self._real_rows(
            about[rows, :, None] * torch.cat([both, 1j * between], -1)[:, :, None], weight, frames
        )
        strength = self._present[frames] * self.total[rows].abs() ** 2
        strength = (strength / (self._total_variance[rows] + noise.total_error**2))[..., None]
        stations = both.shape[-1]
        precision = table.new_zeros(len(rows), 2 * stations, 2 * stations)
        for part, ends, width in (
            (slice(stations), both, _AMPLITUDE_WIDTH),
            (slice(stations, None), between, _PHASE_WIDTH),
        ):
            precision[:, part, part] = ends.mT @ (strength * ends)
            precision[:, part, part].diagonal(dim1=1, dim2=2).add_(width**-2)
        before, after = torch.linalg.cholesky(torch.stack([precision, precision + jacobian.mT @ jacobian]))
        price = 2 * (after.diagonal(dim1=1, dim2=2) / before.diagonal(dim1=1, dim2=2)).log().sum()
        return torch.linalg.solve_triangular(after, jacobian.mT @ table, upper=False), float(price)
