"""The search from start to end: rounds that alternate between the envelope and the spectrum."""

import json
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import asdict, dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.search.dense import motion
from ndmd_fast.search.dense.basis import EARLY_KERNEL, ROUGH_KERNEL, SMOOTH_KERNEL, Basis, plain_basis, polar_basis
from ndmd_fast.search.dense.candidate import Candidate
from ndmd_fast.search.dense.ensemble import negative_share
from ndmd_fast.search.dense.envelope import learn_envelope, typical_image
from ndmd_fast.search.dense.evidence import solved_and_tuned, tune
from ndmd_fast.search.dense.hypothesis import Hypothesis
from ndmd_fast.search.dense.problem import Beginning, Linearisable, Linearised, Noise, Responses
from ndmd_fast.search.dense.solve import Solution, solve
from ndmd_fast.search.parallel import Guess, Team
from ndmd_fast.training.progress import Progress

TRUSTED_CAUTION = 0.2  # after a still image that fits: a wider envelope would lose what positivity found
SMOOTH_CAUTION = 0.45  # goes with the smooth kernel
# In −2 log evidence. A sharp envelope has seen the data already, so it has to win by a little.
SHARPNESS_MARGIN = 5.0
# And by this much for each unknown that calibrated data decide in a bank, or it would split a broad ring in two.
SHARPNESS_PRICE = 0.4
FLOOR_DECAY = 0.76  # with gains, falling faster would lock in those of a model that is still poor
TUNED = 3  # one relinearisation in this many also tunes the hypothesis
SETTLED = 5.0  # a relinearisation that changes the evidence by less is the last of its round
DECISIVE = 200.0  # a lead of the rotation prior that a later round never overturned
MOST_ADDED_NEGATIVE = 0.1  # of a movie's power. A few lines can win with huge amplitudes that cancel in the data
UNEXPLAINED_FLOOR = 0.003  # of the flux: while more is left, and every atom is in use, the budget grows
BUDGET_GROWTH, LARGEST_BUDGET = 1.8, 3.2  # the largest keeps a solve to about 4,500 unknowns


@dataclass(frozen=True)
class Round:
    caution: float  # see `learn_envelope`
    functions: int  # in the basis; twice as many for a still image
    atoms: int
    steps: int  # of tuning
    relinearisations: int  # at most, where the likelihood is not exact
    choose: str = ""


ROUNDS = (
    Round(1.0, 70, 250, 3, 4, "basis"),
    Round(0.6, 90, 300, 3, 7, "basis"),
    Round(0.3, 110, 400, 2, 7, "motion"),
    Round(0.0, 120, 450, 2, 7, "smoothness"),
    Round(0.0, 130, 700, 1, 5),
)
STILL_ROUNDS = (ROUNDS[0], *ROUNDS[3:])  # after a still image that can be trusted, the envelope has little to learn


@dataclass
class Choices:
    """What the data have decided so far."""

    moving: bool
    nearly_still: bool = False
    polar_lead: float = 0.0  # how far the basis that knows rotation is ahead of the plain one
    smooth: bool = False
    hints_of_detail: bool = False  # smooth only for the price of sharpness, so the error bars must allow for detail
    budget: float = 1.0  # multiplies the atoms of a round, and grows while they leave the data unexplained
    decoherence: tuple[float, float] = (0.0, 0.0)  # the spectrum's width and its growth, unless the source repeats

    @property
    def polar(self) -> bool:
        return self.moving and self.polar_lead > 0


class Search:
    """`length` is the prior's smoothness in pixels, `band` the highest frequency, `modes` their number if it is set."""

    def __init__(self, problem: Linearisable, length: float, band: float, modes: int | None, team: Team | None = None):
        self.problem, self.length, self.band, self.modes = problem, length, band, modes
        self.choices, self.hypothesis, self.image = (
            Choices(moving=modes != 0),
            Hypothesis(),
            torch.zeros(0, dtype=torch.float32),
        )
        self.about: Linearised
        self._seen: list[Responses] = []
        self._team = team or Team()
        self._guess: Guess[tuple[Search, Solution]] = Guess(None, self._team)

    def run(
        self,
        beginnings: list[Beginning],
        nearly_still: bool,
        progress: Progress,
        offer: Callable[[Candidate], None],
        decided: Callable[["Search"], None],
    ) -> Candidate:
        """`nearly_still` says that a still image fits, and can be trusted.

        `offer` is called after each round, and `decided` with a copy of the search before the last, which only refines.
        """

        rounds = STILL_ROUNDS if nearly_still and self.modes == 0 else ROUNDS

        def step(plan: Round) -> dict[str, np.ndarray]:
            first = plan is ROUNDS[0]
            solution = self._begin(beginnings, nearly_still, progress) if first else self._round(plan, progress)
            solution.set_aside()
            offer(self._candidate(solution))
            return self._state()

        # A resumed fit skips the finished rounds. An unbroken one restores too, so that both end alike.
        for index, plan in enumerate(rounds[:-1]):
            self._restore(progress.remember(f"search {index}", partial(step, plan)), beginnings[0].image.device)
        decided(copy(self))
        return self._candidate(self._round(rounds[-1], progress))

    def _candidate(self, solution: Solution) -> Candidate:
        smooth = self.choices.smooth and not self.choices.hints_of_detail
        return Candidate(solution, torch.zeros_like(self.image), self.about, self.choices.decoherence, smooth)

    def _begin(self, beginnings: list[Beginning], nearly_still: bool, progress: Progress) -> Solution:
        """The first round, from each beginning. The evidence picks one, at noise levels common to all."""
        outcomes = []
        for beginning in beginnings:
            search = Search(self.problem, self.length, self.band, self.modes, self._team)
            search.choices.nearly_still, search.image = nearly_still, beginning.outline
            search.about = self.problem.about(self.problem.transform(beginning.image), beginning.noise)
            outcomes.append((search, search._round(ROUNDS[0], progress)))
        floor = max(search.about.noise.floor for search, _ in outcomes)

        def cost(outcome: tuple[Search, Solution]) -> float:
            search, basis = copy(outcome[0]), outcome[1].atoms.basis
            common = replace(search.about.noise, floor=floor, widths=beginnings[0].noise.widths)
            search.about = self.problem.about(search.about.prediction, common)
            return search._solved(basis, ROUNDS[0].atoms, 0).cost

        best, solution = min(outcomes, key=cost) if len(outcomes) > 1 else outcomes[0]
        vars(self).update(vars(best))
        return solution

    def _round(self, plan: Round, progress: Progress) -> Solution:
        if done := self._guess.take():
            vars(self).update(vars(done[0]))
            progress.advance(3, chi2=self.about.chi2(0.0))
            return done[1]
        following, plan = ROUNDS[ROUNDS.index(plan) + 1 :], replace(plan, atoms=int(plan.atoms * self.choices.budget))
        if plan.choose == "basis" and self.choices.moving and self.choices.polar_lead < DECISIVE:
            solution = self._choose_basis(plan)
        else:
            solution = self._solved(self._basis(plan, self.image, self.choices.polar), plan.atoms, plan.steps)
        if plan.choose == "smoothness":
            solution = self._choose_smoothness(solution, plan)
        for count in range(0 if self.problem.exact else plan.relinearisations):
            self._adopt(solution)
            basis, before = solution.atoms.basis, solution.evidence_cost
            del solution  # its factor is the largest thing in a fit, and the next needs the room
            solution = self._solved(basis, plan.atoms, int(count % TUNED == 0))
            if abs(before - solution.evidence_cost) < SETTLED:
                break
        if plan.choose == "motion" and self.choices.moving:
            solution = self._choose_motion(solution, plan, following[0])
        return self._end_round(solution, plan, progress)

    def _end_round(self, solution: Solution, plan: Round, progress: Progress) -> Solution:
        progress.advance(3, chi2=self._adopt(solution))
        if self.about.noise.floor > UNEXPLAINED_FLOOR and len(solution.atoms) == plan.atoms and plan.caution < 1:
            self.choices.budget = min(BUDGET_GROWTH * self.choices.budget, LARGEST_BUDGET)
        return solution

    def _basis(self, plan: Round, image: Tensor, polar: bool) -> Basis:
        choices = self.choices
        caution = (
            SMOOTH_CAUTION if choices.smooth else min(plan.caution, TRUSTED_CAUTION if choices.nearly_still else 1)
        )
        envelope = learn_envelope(image, self.length, caution, self.problem.backend)
        kernel = SMOOTH_KERNEL if choices.smooth else EARLY_KERNEL if plan.caution else ROUGH_KERNEL
        size = plan.functions * (1 if choices.moving else 2)
        if polar:
            return polar_basis(envelope.values, self.length, kernel, size, envelope.centre)
        return plain_basis(envelope.values, self.length, kernel, size)

    def _solved(self, basis: Basis, atoms: int, steps: int) -> Solution:
        self._team.pause()
        grams = self.about.grams(self._responses(basis), pooled=not self.choices.moving)
        if self.choices.moving and (not self.hypothesis.modes or bool(basis.pairs) != self.choices.polar):
            return tune(motion.first_broadband(grams, basis, self.band, atoms), steps + 2, atoms)
        return solved_and_tuned(grams, basis, self.hypothesis, atoms, steps)

    def _choose_basis(self, plan: Round) -> Solution:
        plain = self._solved(self._basis(plan, self.image, False), plan.atoms, plan.steps)
        plain.grams.memo.clear()
        # Rotation needs its centre, so until that is found it starts from the newest image.
        image = self.image if self.choices.polar else self._typical(plain)
        polar = self._solved(self._basis(plan, image, True), plan.atoms, plan.steps)
        self.choices.polar_lead = plain.cost - polar.cost
        return polar if self.choices.polar else plain

    def _choose_smoothness(self, sharp: Solution, plan: Round) -> Solution:
        self.choices.smooth = True
        sharp.set_aside()
        smooth = self._solved(self._basis(plan, self.image, self.choices.polar), plan.atoms, plan.steps)
        priced = self.problem.exact and sharp.hypothesis.kind == "broadband"
        price = SHARPNESS_PRICE * float(sharp.determined.sum()) if priced else 0.0
        self.choices.smooth = smooth.cost < sharp.cost + SHARPNESS_MARGIN + price
        self.choices.hints_of_detail = smooth.cost >= sharp.cost + SHARPNESS_MARGIN
        return smooth if self.choices.smooth else sharp

    def _choose_motion(self, broadband: Solution, plan: Round, following: Round) -> Solution:
        atoms = plan.atoms
        if self.modes is None and motion.is_still(broadband, self.band, atoms):
            self.choices.moving = False
            return motion.without_motion(broadband, atoms)

        def go_on_meanwhile() -> None:
            if self.modes is None:
                twin = copy(self)
                twin.choices = replace(self.choices)
                self._guess = self._team.ahead(partial(twin._go_on_with, broadband, plan, following))

        best = motion.best_motion(broadband, self.band, atoms, go_on_meanwhile)
        if best is not broadband and _negative(best) > _negative(broadband) + MOST_ADDED_NEGATIVE:
            best = broadband
        if best is broadband:
            self.choices.decoherence = best.hypothesis.widths
        else:
            self._guess.drop()
        if self.modes:
            return tune(solve(best.grams, best.atoms.basis, motion.with_mode_count(best, self.modes), atoms), 3, atoms)
        return motion.with_room_to_forget(best, self.band, atoms) if best is broadband else best

    def _go_on_with(self, broadband: Solution, plan: Round, following: Round) -> tuple["Search", Solution]:
        """End this round as if the bank had won it, and do the next."""
        self.choices.decoherence, unseen = broadband.hypothesis.widths, Progress(visible=False)
        self._end_round(motion.with_room_to_forget(broadband, self.band, plan.atoms), plan, unseen)
        self._restore(self._state(), self.image.device)
        (solution := self._round(following, unseen)).set_aside()
        return self, solution

    def _typical(self, solution: Solution) -> Tensor:
        image = typical_image(solution)
        return image if image.max() > 0 else self.image  # the gains can absorb all that one baseline sees

    def _adopt(self, solution: Solution) -> float:
        self.hypothesis, self.image = solution.hypothesis, self._typical(solution)
        responses, wary = self._responses(solution.atoms.basis), self.choices.nearly_still and self.choices.moving
        self.about = self.about.moved(responses, solution.step(), decay=FLOOR_DECAY, wary=wary)
        return self.about.chi2(0.0)

    def _responses(self, basis: Basis) -> Responses:
        """A round goes back and forth between two bases, so the last two are kept."""
        for known in self._seen:
            if known.images is basis.functions:
                return known
        self._seen = [*self._seen[-1:], self.problem.respond(basis.functions)]
        return self._seen[-1]

    def _state(self) -> dict[str, np.ndarray]:
        tensors = vars(self.about.noise) | {"prediction": self.about.prediction, "image": self.image}
        floor = tensors.pop("floor")
        text = json.dumps([asdict(self.choices), asdict(self.hypothesis), floor])
        return {name: value.cpu().numpy() for name, value in tensors.items()} | {"decided": np.array(text)}

    def _restore(self, saved: Mapping[str, np.ndarray], device: torch.device) -> None:
        state = dict(saved)
        choices, hypothesis, floor = json.loads(str(state.pop("decided")))
        self.choices, self.hypothesis = Choices(**choices), Hypothesis.from_json(hypothesis)
        tensors = {name: torch.tensor(value, device=device) for name, value in state.items()}
        self.image, prediction = tensors.pop("image"), tensors.pop("prediction")
        self.about = self.problem.about(prediction, Noise(floor, **tensors))


def _negative(solution: Solution) -> float:
    times = solution.grams.times
    return negative_share(solution.movie(times[:: len(times) // 16 + 1]))
