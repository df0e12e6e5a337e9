"""The epochs' images as one movie: components slide to their next place, and a Fourier series in time holds that.

Time runs from 0 to 1 over the data. The series repeats after `PERIOD`; in the rest of it the last epoch's knots
travel on, which is the forecast, and then give way to those that will make the first epoch.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.sky.jets.components import shifted
from ndmd_fast.sky.jets.pyramid import Blobs, Deposit, deposit

PERIOD = 1.5
_MODES_PER_EPOCH, _SPARE_MODES = 4, 6  # with two for each epoch, moving knots ring to 1.4 % of the peak
_MOST_MODES_OF_FEW = 48
_DRAW_STEP = 0.02  # share of a draw by which the images are differenced


@dataclass(frozen=True, eq=False)
class EpochSeries:
    images: list[Tensor]  # the components of each epoch
    times: np.ndarray
    moves: list[tuple[Tensor, Tensor]]  # as `motion.displacements` gives them
    cores: Tensor  # (E, 2)
    wanted_modes: int | None

    @cached_property
    def modes(self) -> int:
        """Enough for the knots to stay sharp, and for neighbouring epochs to be told apart."""
        if len(self.images) == 1 or self.wanted_modes is not None:
            return self.wanted_modes or 0
        usual = _MODES_PER_EPOCH * len(self.images) + _SPARE_MODES
        return max(usual, min(math.ceil(0.75 * PERIOD / np.diff(self.times).min()), _MOST_MODES_OF_FEW))

    @property
    def omega(self) -> Tensor:
        return 2 * math.pi / PERIOD * torch.arange(1, self.modes + 1, dtype=torch.float64)

    @cached_property
    def samples(self) -> np.ndarray:
        """The times at which the movie is drawn, for the series to be fitted to: an even grid, then the epochs."""
        count = 3 * self.modes + 2 if len(self.images) > 1 and self.modes else 0
        return np.r_[self.times[0] + PERIOD * (np.arange(count) + 0.5) / max(count, 1), self.times]

    @cached_property
    def series(self) -> Tensor:
        """(C, samples): from a quantity at `samples` to its rows in a model whose amplitudes are all 1."""
        epochs, count = len(self.times), len(self.samples) - len(self.times)
        if not count:
            return torch.eye(1 + 2 * self.modes, 1, dtype=torch.float64).expand(-1, epochs) / epochs
        phase = torch.tensor(self.samples)[:, None] * self.omega
        basis = torch.column_stack(
            [torch.ones(len(phase), dtype=torch.float32), 2 * torch.stack([phase.cos(), -phase.sin()], 2).flatten(1)]
        )
        # A soft end of the band rings less. The epochs themselves are then met exactly, unless they nearly coincide.
        band = torch.arange(1, self.modes + 1, dtype=torch.float32).repeat_interleave(2) / self.modes
        passed = torch.cat([torch.ones(1, dtype=torch.float32), 0.5 / (1 + 3 * band**8)]).double()
        smooth = torch.cat([passed[:, None] * basis[:count].T / count, basis.new_zeros(len(passed), epochs)], 1)
        at_epochs = basis[count:]
        reply = (passed * torch.cat([torch.ones(1, dtype=torch.float32), 1 / (1 + 3 * band**2)]))[:, None] * at_epochs.T
        kernel = at_epochs @ reply
        likeness = (kernel / kernel[0, 0] - torch.eye(epochs, dtype=torch.float32)).amax(1).clamp(min=0)
        slack = kernel[0, 0] * (1e-6 + 0.2 * likeness**12)
        missing = torch.eye(len(self.samples), dtype=torch.float64)[count:] - at_epochs @ smooth
        return smooth + reply @ torch.linalg.solve(kernel + torch.diag(slack), missing)

    @cached_property
    def frames(self) -> Deposit:
        """The movie at `samples`."""
        count = len(self.samples) - len(self.times)
        parts = [Blobs.of(image, count + epoch) for epoch, image in enumerate(self.images)]
        for number, time in enumerate(self.samples[:count]):
            parts += self._between(time, number)
        return deposit(Blobs.joined(parts))

    def _place(self, time: float) -> tuple[int, float, float]:
        """The gap that holds a time, the share of it that has passed, and the weight of the later epoch."""
        edges = np.r_[self.times, self.times[0] + PERIOD]
        gap = min(int(np.searchsorted(edges, time, "right")) - 1, len(self.times) - 1)
        share = (time - edges[gap]) / (edges[gap + 1] - edges[gap])
        return (
            gap,
            share,
            share if gap < len(self.moves) else float(np.sin(np.pi / 2 * np.clip(2 * share - 0.8, 0, 1)) ** 2),
        )

    def _between(self, time: float, number: int, weights: tuple[float, float] | None = None) -> list[Blobs]:
        gap, share, late = self._place(time)
        lengths = np.diff(self.times, append=self.times[0] + PERIOD)
        before, after = min(gap, len(self.moves) - 1), gap if gap < len(self.moves) else 0
        first = self.moves[gap][0] if gap == before else self.moves[-1][1]
        second = self.moves[gap][1] if gap == after else self.moves[0][0]
        parts, core = [], self.cores[gap].lerp(self.cores[(gap + 1) % len(self.images)], late)
        for epoch, velocity, elapsed, weight in zip(
            (gap, (gap + 1) % len(self.images)),
            (first / lengths[before], second / lengths[after]),
            (share * lengths[gap], (share - 1) * lengths[gap]),
            weights or (1 - late, late),
            strict=True,
        ):
            image = shifted(self.images[epoch], -self.cores[epoch])
            image, velocity = (each[image[:, 0] != 0] for each in (image, velocity))
            moved = shifted(image, velocity * elapsed)
            moved[:, 0] *= weight
            # A knot that has yet to leave the core waits in it.
            moved[(moved[:, 1:3] * image[:, 1:3]).sum(1) < 0, 1:3] = 0
            # What moves faster than the series can follow would ring, so it is blurred instead.
            blur = velocity.norm(dim=1) * min(abs(elapsed), 1.2 / float(self.omega[-1]))
            parts.append(Blobs.of(shifted(moved, core), number, blur))
        return parts

    def deviations(self, draws: list[Tensor], keys: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Posterior draws as images (draws, R, K), and the matrix (C, R) that makes a movie of them.

        There is an image for each epoch, from `draws` of its components, and one for each gap: a random multiple of
        the difference between what its two ends predict for its middle.
        """
        epochs, count = len(self.images), len(draws[0])
        gaps = epochs * (len(self.samples) > epochs)
        images = torch.zeros(count, epochs + gaps, len(keys), dtype=torch.float32)
        for epoch, (image, steps) in enumerate(zip(self.images, draws, strict=True)):
            fitted = Blobs.of(image, 0)
            moved = Blobs.of(
                (image + _DRAW_STEP * steps).flatten(0, 1), torch.arange(count).repeat_interleave(len(image))
            )
            moved = moved._replace(level=fitted.level.repeat(count))
            images[:, epoch] = (deposit(moved).table(count, keys) - deposit(fitted).table(1, keys)) / _DRAW_STEP
        edges = np.r_[self.times, self.times[0] + PERIOD]
        for gap in range(gaps):
            difference = deposit(Blobs.joined(self._between(edges[gap : gap + 2].mean(), 0, (0.3, -0.3)))).table(
                1, keys
            )
            images[:, epochs + gap] = torch.randn(count, 1, generator=generator, dtype=torch.float32) * difference
        shares = torch.zeros(len(self.samples), epochs + gaps, dtype=torch.float64)
        shares[-epochs:, :epochs] = torch.eye(epochs, dtype=torch.float32)
        for row, time in zip(shares[:-epochs], self.samples, strict=False):
            gap, share, late = self._place(time)
            row[gap], row[(gap + 1) % epochs], row[epochs + gap] = 1 - late, late, 4 * share * (1 - share)
        return images, self.series @ shares
