"""The terms of which the cross hands are made, and one solve for all of them.

Q + iU has modes of its own, whose prior the dense search tunes. Beside them stand groups of unknowns that are constant
in time, each with one prior width:

    carried    I(x, t) m(x): Stokes I seen through a fixed field of fractional polarisation
    stirred    the same for the moving part of I alone, since a flare is often polarised unlike the rest
    outside    one fraction for what I predicts beyond the window, resolved-out flux above all
    leakage, imbalance    the instrument's
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.search.dense.basis import ROUGH_KERNEL, Basis, blur, plain_basis, polar_basis
from ndmd_fast.search.dense.envelope import Envelope, learn_envelope
from ndmd_fast.search.dense.problem import FrameGrams
from ndmd_fast.search.dense.solve import Solution
from ndmd_fast.sky.polarised.basis import PolarisedBasis, polarised_basis
from ndmd_fast.sky.polarised.hands import calibrated, learnt
from ndmd_fast.sky.polarised.instrument import imbalance_design, leakage_design
from ndmd_fast.sky.polarised.problem import CrossHandProblem, Noise, both_hands, free_polarisation
from ndmd_fast.sky.polarised.window import Transform, Window

# Before the data have spoken. The order is that of the columns.
FIRST_WIDTHS = {"carried": 0.15, "stirred": 0.15, "outside": 0.1, "leakage": 0.01, "imbalance": 0.02}
INSTRUMENT = ("leakage", "imbalance")
_LARGEST_WIDTH = 0.5
_INSTRUMENT_MARGIN = 20.0  # in −2 log evidence, by which its terms must explain a residual to be taken on
_LENGTH_IN_FRINGES = 0.3
_STILL_CAUTION = 0.35  # see `learn_envelope`
STILL_FUNCTIONS, _CARRIED_FUNCTIONS, _STIRRED_FUNCTIONS = 140, 24, 16  # for each of Q and U
_HEADROOM, _DARKEST = 20.0, 1e-3  # the envelope's cap: times the blurred Stokes I, and as a share of its peak
_SAMPLED_FRAMES = 48

Solver = Callable[[FrameGrams, Basis], Solution]


class Design(NamedTuple):
    basis: PolarisedBasis
    responses: Tensor  # (N, 2, K)


class Beliefs(NamedTuple):
    """What a solve starts from."""

    sky: Tensor  # the prediction to linearise about, without the instrument's part
    noise: Noise
    widths: Mapping[str, float]  # of the groups that take part


@dataclass(frozen=True)
class Found:
    """A solution, with the widths that it assumed and what its residual then taught."""

    solution: Solution
    columns: Mapping[str, slice]
    widths: Mapping[str, float]
    prediction: Tensor
    learnt: Beliefs
    decoherence: tuple[float, float] = (0.0, 0.0)

    def values(self, group: str, whitened: Tensor) -> Tensor:
        """A group's unknowns (..., count) in their own units."""
        return self.solution.atoms.mode_weights(whitened)[..., 0, self.columns[group]].real * self.widths[group]


class Terms:
    """All that stays the same from one solve to the next.

    Attributes:
        length: The prior's smoothness in pixels.
        still_design: Many functions under the mean of Stokes I.
        frames: Stokes I at some of the observed times.
    """

    def __init__(self, window: Window):
        data = calibrated(window)
        hours, self.window, self._transform = data._index.times, window, Transform(window, data)
        self.problem = CrossHandProblem(
            data,
            window.times(hours),
            gains=window.result.gains is not None,
            systematic=learnt(window.result, "systematic_fraction", 0.0),
            device=window.device,
            backend=window.backend,
        )
        self.length, self._span_hours = _LENGTH_IN_FRINGES * window.fringe_pixels, float(np.ptp(hours))
        envelope = self._envelope(window.image, self.length, _STILL_CAUTION).values
        scalars = plain_basis(envelope, self.length, ROUGH_KERNEL, STILL_FUNCTIONS)
        self.still_design, self._fractions = self._design(scalars), scalars.functions[:_CARRIED_FUNCTIONS] / envelope

        frames, stride = torch.tensordot(window.dynamics(hours), window.modes, 1), len(hours) // _SAMPLED_FRAMES + 1
        self.frames, self._times = frames[::stride], window.times(hours[::stride]).to(window.device)
        self._mean = frames.mean(0)
        carried, stirred = (
            torch.stack([self._transform.frames(light * fraction) for fraction in self._fractions[:count]], 1)
            for light, count in ((frames, _CARRIED_FUNCTIONS), (frames - self._mean, _STIRRED_FUNCTIONS))
        )
        outside = self.problem.total - self._transform.movie(window.modes, window.shown_dynamics(hours))
        groups = {
            "carried": free_polarisation(carried),
            "stirred": free_polarisation(stirred),
            "outside": free_polarisation(outside[:, None]),
            "leakage": leakage_design(self.problem, self._span_hours),
        }
        self._groups = {name: group.to(torch.complex64) for name, group in groups.items()}

    def design(self, image: Tensor, count: int, caution: float, *, polar: bool, stretch: float = 1.0) -> Design:
        """`count` functions for each of Q and U, which live where `image` is bright. `stretch` smooths them."""
        length = stretch * self.length
        envelope = self._envelope(image, length, caution)
        if polar:
            return self._design(polar_basis(envelope.values, length, ROUGH_KERNEL, count, envelope.centre))
        return self._design(plain_basis(envelope.values, length, ROUGH_KERNEL, count))

    def solve(
        self, design: Design, beliefs: Beliefs, solver: Solver, *, pooled: bool = False, known: Tensor | None = None
    ) -> Found:
        """`known` is a part of the data that is taken as given."""
        about, noise, widths = beliefs
        groups = {name: self._group(name, about) * widths[name] for name in FIRST_WIDTHS if name in widths}
        ends = np.cumsum([len(design.basis), *(group.shape[-1] for group in groups.values())]).tolist()
        columns = {name: slice(*ends[number : number + 2]) for number, name in enumerate(groups)}
        matrix = torch.cat([design.responses, *groups.values()], -1)
        solution = solver(self.problem.grams(matrix, about, noise, pooled=pooled, known=known), design.basis)

        of_sky = slice(columns["outside"].stop)
        sky = self.problem.predict(matrix[..., of_sky], solution.trajectories[:, of_sky])
        prediction = self.problem.predict(matrix, solution.trajectories) + (0 if known is None else known)
        noise = self.problem.likeliest_noise(sky, prediction, float(solution.determined.sum()), noise)
        likelier = {name: _likelier_width(solution, columns[name], widths[name]) for name in groups}
        likelier["outside"] = widths["outside"]  # two numbers cannot teach their own prior
        return Found(solution, columns, widths, prediction, Beliefs(sky, noise, likelier))

    def with_instrument(self, found: Found) -> Beliefs:
        """The instrument's terms slow a moving solve, so they join only if they explain much of its residual."""
        sky, noise, widths = found.learnt
        for name in (name for name in INSTRUMENT if name not in widths):
            grams = self.problem.grams(self._group(name, sky), sky, noise, pooled=True, known=found.prediction)
            curvature, rotation = torch.linalg.eigh(grams.total)
            variance = (
                torch.logspace(-3, math.log10(_LARGEST_WIDTH), 20, dtype=torch.float32).to(curvature)[:, None] ** 2
            )
            seen = 1 + variance * curvature.clamp_min(0)
            gain = (variance * (grams.projection @ rotation) ** 2 / seen - seen.log()).sum(1)
            if gain.max() > _INSTRUMENT_MARGIN:
                widths = {**widths, name: max(float(variance[gain.argmax()].sqrt()), FIRST_WIDTHS[name])}
        return Beliefs(sky, noise, widths)

    def carried(self, found: Found, whitened: Tensor) -> tuple[Tensor, Tensor]:
        """Both groups that Stokes I carries, as I × a fraction + a still image: (..., 2, n, n) each."""
        weights = (found.values(group, whitened).unflatten(-1, (2, -1)).float() for group in ("carried", "stirred"))
        carried, stirred = (torch.tensordot(each, self._fractions[: each.shape[-1]], 1) for each in weights)
        return carried + stirred, -self._mean * stirred

    def movie(self, found: Found) -> Tensor:
        """Q and U at the times of `frames`: (T, 2, n, n)."""
        fraction, still = self.carried(found, found.solution.whitened)
        return found.solution.movie(self._times).unflatten(1, (2, -1)) + self.frames[:, None] * fraction + still

    def excess(self, solution: Solution) -> float:
        """The share of the polarised light in the modes of their own that lies above Stokes I."""
        size = solution.movie(self._times).unflatten(1, (2, -1)).square().sum(1).sqrt()
        return float((size - self.frames.clamp_min(0)).clamp_min(0).sum() / size.sum().clamp_min(1e-30))

    def _envelope(self, image: Tensor, length: float, caution: float) -> Envelope:
        """Never far above Stokes I: in a jet's wide field, most functions would otherwise go to empty sky."""
        envelope = learn_envelope(image, length, caution, self.problem.backend)
        soft = blur(self.window.image, 2 * length)
        values = 1 / (1 / envelope.values + 1 / (_HEADROOM * soft + _DARKEST * soft.max()))
        return Envelope(values / values.sum(), envelope.centre)

    def _design(self, scalars: Basis) -> Design:
        basis = polarised_basis(scalars)
        return Design(basis, both_hands(self._transform.images(scalars.functions), basis.mixing))

    def _group(self, name: str, sky: Tensor) -> Tensor:
        if name == "imbalance":
            return imbalance_design(self.problem, self._span_hours, sky).to(torch.complex64)
        return self._groups[name]


def _likelier_width(solution: Solution, columns: slice, width: float) -> float:
    """MacKay's update: the mean square of the unknowns, over as many as the data decide."""
    inside = (solution.atoms.column >= columns.start) & (solution.atoms.column < columns.stop)
    power, determined = solution.whitened.view(-1, 2)[inside].square().sum(), solution.determined[inside].sum()
    return min(width * math.sqrt(float((power + 0.5) / (determined + 0.5))), _LARGEST_WIDTH)
