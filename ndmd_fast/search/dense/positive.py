"""A search whose mean image is positive by construction, and is the envelope of the moving modes.

The mean is outline × exp(field), with a Gaussian field. Each step linearises the exponential, and solves for the
field with the motion and the gains integrated out. It errs in other ways than `rounds`, whose static mode is linear.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ndmd_fast.search.dense import motion
from ndmd_fast.search.dense.basis import Kernel, blur, plain_basis, polar_basis
from ndmd_fast.search.dense.candidate import Candidate
from ndmd_fast.search.dense.envelope import centre_of_symmetry
from ndmd_fast.search.dense.evidence import tune
from ndmd_fast.search.dense.hypothesis import Hypothesis
from ndmd_fast.search.dense.problem import Beginning, Linearisable, Linearised, Responses
from ndmd_fast.search.dense.rounds import Search
from ndmd_fast.search.dense.solve import Solution, solve
from ndmd_fast.search.parallel import Steps

# Functions in the basis and atoms: early steps only need the outline.
EARLY_SIZE, LATE_SIZE = (70, 250), (110, 450)
LARGEST_CHANGE = 0.6  # RMS of a step of the field, where the source shines; beyond, the exponential is not linear
LARGEST_FALL, LARGEST_RISE = 1.5, 1.0  # of the field at any one place
_FAINTEST = 1e-4  # of the peak, in the envelope
_GLOW = 0.003  # of the peak: stands in where a linear image was zero or negative
_TAIL = 8.0
_FLOOR_DECAY = 0.6  # more and slower steps gave no better movies


def log_outline(half_squares: Tensor, tail: float) -> Tensor:
    """From half the squared distance from its centre, in σ. It falls as a Gaussian for `tail` e-folds, then slower."""
    return -tail * ((1 + 2 * half_squares / tail).sqrt() - 1)


@dataclass(frozen=True)
class _State:
    outline: Tensor  # both are logarithms
    field: Tensor
    about: Linearised
    hypothesis: Hypothesis | None
    polar: bool
    kernel: Kernel
    cost: float = math.inf  # of the step that led here


@dataclass(frozen=True)
class PositiveSearch:
    """`length` is the prior's smoothness in pixels, and `band` the highest frequency."""

    problem: Linearisable
    length: float
    band: float
    kernels: tuple[Kernel, ...]  # the first to begin with; the evidence picks among them near the end

    def afresh(self, beginning: Beginning) -> Steps[Candidate]:
        """From a still image alone: a bank, with or without rotation as the evidence says."""
        about, outline = (
            self.problem.about(self.problem.transform(beginning.image), beginning.noise),
            beginning.outline.log(),
        )
        trials = []
        for polar in (False, True):
            start = _State(outline, beginning.image.log() - outline, about, None, polar, self.kernels[0])
            trials.append((yield from self._steps(start, 2, EARLY_SIZE)))
        state = min(trials, key=lambda trial: trial.cost)
        if not self.problem.exact:  # gains need many small steps, under a falling floor
            state = yield from self._steps(state, 4, EARLY_SIZE)
        return (yield from self._last_steps(state))

    def after(self, other: Search) -> Steps[Candidate]:
        """From the mean image, the gains and the kind of motion that another search has found."""
        image = blur(other.image, 0.5 * self.length)
        image = image + _GLOW * image.max()
        hypothesis = replace(other.hypothesis, static=Hypothesis.expected(True).static, logarithmic=True)
        outline = _outline_of(image)
        state = _State(outline, image.log() - outline, other.about, hypothesis, other.choices.polar, self.kernels[0])
        return replace((yield from self._last_steps(state)), decoherence=other.choices.decoherence)

    def _steps(self, state: _State, count: int, size: tuple[int, int]) -> Steps[_State]:
        for step in range(count):
            state = self._step(state, size, tuning=step % 2 == 0)[0]
            yield
        return state

    def _last_steps(self, state: _State) -> Steps[Candidate]:
        trials = []
        for kernel in self.kernels:
            trials.append((yield from self._steps(replace(state, kernel=kernel), 1, LATE_SIZE)))
        state = self._step(min(trials, key=lambda trial: trial.cost), LATE_SIZE, tuning=False)[0]
        yield
        last = self._step(state, LATE_SIZE, tuning=True)[1]
        last.solution.grams.memo.clear()
        return last

    def _step(self, state: _State, size: tuple[int, int], tuning: bool) -> tuple[_State, Candidate]:
        image = (state.outline + state.field).exp()
        level = (image * state.field).sum() / image.sum()  # the flux has no prior, so it moves to the outline
        outline, field, envelope = state.outline + level, state.field - level, image + _FAINTEST * image.max()
        base = image * (1 - field)
        solution, responses = self._solved(state, envelope, base, size, tuning)

        functions = solution.atoms.basis.functions
        change = (
            torch.tensordot(solution.mode_weights[0, : len(functions)].real.float(), functions, 1) / envelope - field
        )
        stride = ((image * change**2).sum() / image.sum()).sqrt()
        field = field + (change * (LARGEST_CHANGE / stride).clamp(max=1)).clamp(-LARGEST_FALL, LARGEST_RISE)
        about = state.about.moved(responses, solution.step(fixed=1), decay=_FLOOR_DECAY, wary=False)
        hypothesis = solution.hypothesis
        decoherence = hypothesis.widths if hypothesis.kind == "broadband" else (0.0, 0.0)
        candidate = Candidate(solution, base, about, decoherence)
        return _State(outline, field, about, hypothesis, state.polar, state.kernel, candidate.cost), candidate

    def _solved(
        self, state: _State, envelope: Tensor, base: Tensor, size: tuple[int, int], tuning: bool
    ) -> tuple[Solution, Responses]:
        count, atoms = size
        if state.polar:
            centre = centre_of_symmetry(envelope, self.length, self.problem.backend)
            basis = polar_basis(envelope, self.length, state.kernel, count, centre)
        else:
            basis = plain_basis(envelope, self.length, state.kernel, count)
        responses = self.problem.respond(torch.cat([base[None], basis.functions]))
        grams = state.about.grams(responses, pooled=False, fixed=1)
        if state.hypothesis is None:
            start = motion.first_broadband(grams, basis, self.band, atoms, Hypothesis.expected(True))
            return tune(start, 4, atoms), responses
        return tune(solve(grams, basis, state.hypothesis, atoms), int(tuning), atoms), responses


def _outline_of(image: Tensor) -> Tensor:
    """The log of an ellipse a little tighter than the image's second moments, which its glow inflates."""
    axis = torch.arange(len(image)).to(image)
    places, weight = torch.cartesian_prod(axis, axis), (image / image.sum()).flatten()
    places = places - weight @ places
    precision = torch.linalg.inv(0.7 * places.T @ (weight[:, None] * places))
    return log_outline(0.5 * ((places @ precision) * places).sum(1), _TAIL).view_as(image)
