"""The search for Q + iU = I(x, t) m(x) + modes of its own.

The first part is *carried* by Stokes I through a fixed field of fractional polarisation m. It costs few unknowns, and
is the whole of a spot that orbits through ordered fields. Modes that move on their own have to beat it, with
imperfect feeds on its side.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.search.dense import motion
from ndmd_fast.search.dense.basis import ROUGH_KERNEL, Basis, plain_basis, polar_basis
from ndmd_fast.search.dense.envelope import learn_envelope
from ndmd_fast.search.dense.evidence import occam_cost, tune
from ndmd_fast.search.dense.hypothesis import Hypothesis
from ndmd_fast.search.dense.problem import FrameGrams
from ndmd_fast.search.dense.solve import Solution, solve
from ndmd_fast.sky.polarised.basis import PolarisedBasis, polarised_basis
from ndmd_fast.sky.polarised.hands import calibrated, learnt
from ndmd_fast.sky.polarised.instrument import imbalance_design, leakage_design
from ndmd_fast.sky.polarised.problem import CrossHandProblem, Noise, both_hands, free_polarisation
from ndmd_fast.sky.polarised.window import Transform, Window

LENGTH_IN_FRINGES = 0.3
CAUTION = 0.35  # see `learn_envelope`
CARRIER_FUNCTIONS = 24
STILL_FUNCTIONS, STILL_ROUNDS = 140, 3
FIRST_NOISE = Noise(0.003, 0.01, 0.01)
# Prior widths of the unknowns beside the modes, before the data have spoken. The order is that of their columns.
FIRST_WIDTHS = {"carried": 0.15, "outside": 0.1, "leakage": 0.01, "imbalance": 0.02}
INSTRUMENT = ("leakage", "imbalance")
INSTRUMENT_MARGIN = 20.0  # in −2 log evidence, by which its terms must explain a moving fit's residual to be kept
LARGEST_WIDTH = 0.5


class Round(NamedTuple):
    functions: int  # for each of Q and U
    atoms: int
    steps: int  # of tuning


ROUNDS = (Round(50, 300, 3), Round(70, 450, 2), Round(90, 800, 1))
STEPS = 1 + len(ROUNDS)


class Design(NamedTuple):
    basis: PolarisedBasis
    responses: Tensor  # (N, 2, K)


@dataclass(frozen=True)
class Found:
    """A solution, with what it assumed and what its residual then taught."""

    solution: Solution
    columns: Mapping[str, slice]  # of each group of unknowns beside the modes
    widths: Mapping[str, float]
    sky: Tensor  # the prediction, without the instrument's part
    prediction: Tensor
    next_noise: Noise
    next_widths: Mapping[str, float]
    decoherence: tuple[float, float] = (0.0, 0.0)

    def values(self, group: str, whitened: Tensor) -> Tensor:
        """A group's unknowns (..., count) in their own units."""
        return self.solution.atoms.mode_weights(whitened)[..., 0, self.columns[group]].real * self.widths[group]


class Search:
    """`modes` is the number of Q and U's own modes, if the user has set it."""

    def __init__(self, window: Window, modes: int | None):
        data = calibrated(window)
        hours, self.window, self.transform = data._index.times, window, Transform(window, data)
        self.modes, self.span_hours = modes if len(hours) > 1 else 0, float(np.ptp(hours))
        self.problem = CrossHandProblem(
            data,
            window.times(hours),
            gains=window.result.gains is not None,
            systematic=learnt(window.result, "systematic_fraction", 0.0),
            device=window.device,
        )
        steps = self.problem.times.diff()
        self.band = math.pi / max(float(steps.median()), 1e-3) if len(steps) else 0.0
        self.length = LENGTH_IN_FRINGES * window.fringe_pixels
        self.envelope = learn_envelope(window.image, self.length, CAUTION)
        self._scalars = plain_basis(self.envelope.values, self.length, ROUGH_KERNEL, STILL_FUNCTIONS)
        self._responses = self.transform.images(self._scalars.functions)

        self.fractions = self._scalars.functions[:CARRIER_FUNCTIONS] / self.envelope.values
        frames = torch.tensordot(window.dynamics(hours), window.modes, 1)
        carried = torch.stack([self.transform.frames(frames * fraction) for fraction in self.fractions], 1)
        # What Stokes I predicts beyond this window, resolved-out flux above all, gets one fractional polarisation.
        outside = self.problem.total - self.transform.movie(window.modes, window.shown_dynamics(hours))
        self._fixed = {
            "carried": free_polarisation(carried),
            "outside": free_polarisation(outside[:, None]),
            "leakage": leakage_design(self.problem, self.span_hours),
        }

    def run(self, offer: Callable[[Found], None]) -> Found:
        """`offer` is called with the best so far after each of `STEPS` steps."""
        still = self._still()
        offer(still)
        moving = None if self.modes == 0 else self._moving(still, offer)
        return moving if moving is not None and self._beats(moving, still) else still

    def _still(self) -> Found:
        design = self._plain(STILL_FUNCTIONS)
        hypothesis, sky, noise, widths = Hypothesis(), 0 * self.problem.observed, FIRST_NOISE, dict(FIRST_WIDTHS)
        for _ in range(STILL_ROUNDS):
            found = self._solved(design, sky, noise, widths, _tuner(hypothesis, 10**4, 3), pooled=True)
            hypothesis, sky, noise = found.solution.hypothesis, found.sky, found.next_noise
            widths = dict(found.next_widths)
        return found

    def _moving(self, still: Found, offer: Callable[[Found], None]) -> Found | None:
        first, second, last = ROUNDS
        # The still fit has called all motion noise, and would hide it.
        noise = Noise(*np.minimum(still.next_noise, 2 * np.array(FIRST_NOISE)).tolist())
        widths = {name: width for name, width in FIRST_WIDTHS.items() if name not in INSTRUMENT}

        def begin(grams: FrameGrams, basis: PolarisedBasis) -> Solution:
            return tune(motion.first_broadband(grams, basis, self.band, first.atoms), first.steps, first.atoms)

        kinds = self._plain, self._polar
        starts = [(self._solved(kind(first.functions), still.sky, noise, widths, begin), kind) for kind in kinds]
        found, kind = min(starts, key=lambda start: start[0].solution.cost)
        if self.modes is None and motion.is_still(found.solution, self.band, first.atoms):
            return None
        offer(still)

        decoherence = (0.0, 0.0)

        def choose(grams: FrameGrams, basis: PolarisedBasis) -> Solution:
            nonlocal decoherence
            bank = _tuner(found.solution.hypothesis, second.atoms, second.steps)(grams, basis)
            best = motion.best_motion(bank, self.band, second.atoms)
            decoherence = bank.hypothesis.widths if best is bank else (0.0, 0.0)
            if self.modes:
                return _tuner(motion.with_mode_count(best, self.modes), second.atoms, 3)(grams, basis)
            return motion.with_room_to_forget(best, self.band, second.atoms) if best is bank else best

        found = self._again(found, kind(second.functions), choose)
        offer(replace(found, decoherence=decoherence) if self._beats(found, still) else still)
        found = self._again(found, kind(last.functions), _tuner(found.solution.hypothesis, last.atoms, last.steps))
        return replace(found, decoherence=decoherence)

    def _beats(self, moving: Found, still: Found) -> bool:
        lead = occam_cost(still.solution, self.band) - occam_cost(moving.solution, self.band)
        return bool(self.modes) or lead > motion.MOTION_MARGIN

    def _plain(self, count: int) -> Design:
        full, first = self._scalars, slice(count)
        basis = polarised_basis(
            Basis(full.functions[first], full.log_variance[first], full.wavenumber[first], full.order[first])
        )
        return Design(basis, both_hands(self._responses[:, :count], basis.mixing))

    def _polar(self, count: int) -> Design:
        basis = polarised_basis(
            polar_basis(self.envelope.values, self.length, ROUGH_KERNEL, count, self.envelope.centre)
        )
        return Design(basis, both_hands(self.transform.images(basis.scalars), basis.mixing))

    def _again(self, found: Found, design: Design, solver: "Solver") -> Found:
        widths = dict(found.next_widths)
        if not set(INSTRUMENT) & set(widths):
            widths |= self._instrument_in_residual(found)
        return self._solved(design, found.sky, found.next_noise, widths, solver)

    def _instrument_in_residual(self, found: Found) -> dict[str, float]:
        """The widths of the instrument's terms, if they explain much of what the sky has left. They slow a solve."""
        widths = {}
        for name in INSTRUMENT:
            design = self._group(name, found.sky)
            grams = self.problem.grams(design, found.sky, found.next_noise, pooled=True, known=found.prediction)
            curvature, rotation = torch.linalg.eigh(grams.total)
            variance = torch.logspace(-3, math.log10(LARGEST_WIDTH), 20).to(curvature)[:, None] ** 2
            seen = 1 + variance * curvature.clamp_min(0)
            gain = (variance * (grams.projection @ rotation) ** 2 / seen - seen.log()).sum(1)
            if gain.max() > INSTRUMENT_MARGIN:
                widths[name] = max(float(variance[gain.argmax()].sqrt()), FIRST_WIDTHS[name])
        return widths

    def _group(self, name: str, sky: Tensor) -> Tensor:
        return imbalance_design(self.problem, self.span_hours, sky) if name == "imbalance" else self._fixed[name]

    def _solved(
        self,
        design: Design,
        about: Tensor,
        noise: Noise,
        widths: dict[str, float],
        solver: "Solver",
        pooled: bool = False,
    ) -> Found:
        groups = {name: self._group(name, about) * widths[name] for name in FIRST_WIDTHS if name in widths}
        ends = np.cumsum([len(design.basis), *(group.shape[-1] for group in groups.values())]).tolist()
        columns = {name: slice(*ends[number : number + 2]) for number, name in enumerate(groups)}
        matrix = torch.cat([design.responses, *groups.values()], -1)
        solution = solver(self.problem.grams(matrix, about, noise, pooled=pooled), design.basis)

        of_sky = slice(columns["outside"].stop)
        sky = self.problem.predict(matrix[..., of_sky], solution.trajectories[:, of_sky])
        prediction = self.problem.predict(matrix, solution.trajectories)
        next_noise = self.problem.likeliest_noise(sky, prediction, float(solution.determined.sum()), noise)
        next_widths = {name: _likelier_width(solution, columns[name], widths[name]) for name in groups}
        next_widths["outside"] = widths["outside"]  # two numbers cannot teach their own prior
        return Found(solution, columns, widths, sky, prediction, next_noise, next_widths)


Solver = Callable[[FrameGrams, PolarisedBasis], Solution]


def _tuner(hypothesis: Hypothesis, atoms: int, steps: int) -> Solver:
    # A forecast multiplies any error in a frequency, so those are tuned well inside their error bars.
    if hypothesis.coherent:
        return lambda grams, basis: tune(solve(grams, basis, hypothesis, atoms), steps + 1, atoms, 0.2)
    return lambda grams, basis: tune(solve(grams, basis, hypothesis, atoms), steps, atoms)


def _likelier_width(solution: Solution, columns: slice, width: float) -> float:
    """MacKay's update: the mean square of the unknowns, over as many as the data decide."""
    inside = (solution.atoms.column >= columns.start) & (solution.atoms.column < columns.stop)
    power, determined = solution.whitened.view(-1, 2)[inside].square().sum(), solution.determined[inside].sum()
    return min(width * math.sqrt(float((power + 0.5) / (determined + 0.5))), LARGEST_WIDTH)
