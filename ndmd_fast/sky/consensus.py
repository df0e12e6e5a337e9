"""From the searches' candidates to one answer: their mean, its error bars, and its rivals."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.model import Posterior
from ndmd_fast.search.dense.basis import blur, gaussian_matrix
from ndmd_fast.search.dense.candidate import Candidate
from ndmd_fast.search.dense.ensemble import RESOLUTION, Ensemble, distance, negative_share
from ndmd_fast.search.dense.handover import SolvedModes, onto_modes
from ndmd_fast.sky.advice import missing_spacings
from ndmd_fast.sky.field import Field
from ndmd_fast.sky.handover import Findings, hand_over_one, hand_over_sketch
from ndmd_fast.sky.sketch import Sketch
from ndmd_fast.training import Start

# The searches' priors differ and have seen the data, so their evidence is only a rough guide. On the suite, a movie's
# error grew about as much with its negative part as with its lag in −2 log evidence. Its weight falls with both.
_LEAST_LAG, _LAG_POWER, _LEAST_NEGATIVE = 50.0, 2.0, 0.0007
# The more the lead's own posterior spreads beyond this, the less the lags mean: their power falls, and up to this
# share of their median is forgiven.
_OPEN_SPREAD, _FORGIVEN = 0.008, 0.4
_DOUBT_POWER = 0.7  # of the weights, in the error bars, where the data leave the movie open
_PLAUSIBLE, _AS_WELL = 0.15, 1.6  # a rival has this share of the largest weight, and at most this times the lead's χ²
_UNSEEN_SLACK, _UNSEEN_DOUBT_POWER = 0.1, 0.3  # for the cross hands: the share of their median lag that is forgiven
_LEADS = 400.0  # while the linear search lags by less, its modes carry the mean
_DETAIL, _OPEN_DETAIL = 0.5, 1.0  # unresolved over the finest seen: under a rough prior, and more if the movie is open
_SLIDING_DOUBT = 0.4  # widens the draws of an open movie under free phases, where all starts slide its frames alike
_WIDER_DOUBT = 0.15  # weight in the error bars of an image that fits better by being wider than the data demand
_FEWEST_EFFECTIVE = 2.5  # starts: fewer say too little of their own spread to be corrected for
_SPOT_SPREAD = 0.012  # the usual error of an image with its spot, on the suite
_JUDGED_FRAMES = 32
_GOLDEN = (math.sqrt(5) - 1) / 2


class _Member(NamedTuple):
    source: Candidate | Sketch
    movie: Tensor
    weight: float  # in the mean
    doubt: float  # in the error bars
    plausible: bool


@torch.no_grad()
def hand_over_together(findings: Findings, candidates: list[Candidate]) -> Start:
    """`candidates` are the linear search's, then for a source that moves the positive searches'."""
    field, smooth = findings.field, candidates[0].smooth
    moves = bool(candidates[0].solution.hypothesis.modes)
    candidates = _lead_first(candidates, field.imaging.modes)
    lead, device = candidates[0], field.problem.device
    frames = int(np.clip(float(lead.solution.atoms.omega[lead.solution.atoms.mode].abs().max()), 48, 512))
    times = torch.linspace(0, 1, frames if moves else 1, dtype=torch.float64, device=device)
    within = _own_spread(lead, field.length)
    decided = 1 / (1 + within / _OPEN_SPREAD)
    members = _moving_members(candidates, times, decided) if moves else _still_members(findings, lead, times)
    if field.spotted:
        members = _with_spot(field, members, times, within)
    sources, movies = [member.source for member in members], [member.movie for member in members]
    resolved_jy = [
        field.problem.resolved_jy(each.about.noise) if isinstance(each, Candidate) else each.resolved_jy
        for each in sources
    ]
    weights, doubts, plausible = (
        torch.tensor(column, dtype=torch.float32, device=device) for column in list(zip(*members, strict=True))[2:]
    )
    ensemble, doubts = Ensemble.of(movies, weights, field.length, field.slides), doubts / doubts.sum()

    shift = ensemble.mean - movies[0]
    start = hand_over_one(findings, lead, shift.mean(0), float(ensemble.shares @ weights.new_tensor(resolved_jy)))
    model, modes = start.model, cast(SolvedModes, start.model.modes)
    modes.base = modes.base + modes.scale * onto_modes(model, times, shift)
    modes.centred_on_start = bool(field.spotted)  # else its prior would slide the frames onto the spot after all
    # The truth is one more such movie, and so lies further from the mean than those that it was made of.
    count = max(1 / float(doubts.square().sum()), _FEWEST_EFFECTIVE)
    between = modes.scale * math.sqrt((count + 1) / (count - 1)) * onto_modes(model, times, ensemble.deviations)
    share = _OPEN_DETAIL * (1 - decided) ** 2 + _DETAIL * (not smooth)
    detail = modes.scale * share * _unresolved_detail(ensemble.mean, field.length)
    widening = 1 + _SLIDING_DOUBT * (1 - decided) ** 4 * (moves and field.slides)

    steady = ensemble.deviations.mean(1, keepdim=True)
    rivals = (sources[k] for k in ensemble.rivals(plausible.bool(), field.length))
    starts = (
        hand_over_one(findings, each) if isinstance(each, Candidate) else hand_over_sketch(findings, each)
        for each in rivals
    )
    return replace(
        start,
        draw_meanwhile=partial(_posterior, start, between, doubts, detail, widening, field),
        warnings=tuple(missing_spacings(field.imaging)) if findings.exploration.wide else (),
        rivals=tuple(replace(rival, draw_meanwhile=None) for rival in starts),
        notes={
            **start.notes,
            "starts": len(members),
            "spread_between_starts": float(doubts @ ensemble.distances),
            "spread_of_mean_image": float(doubts @ distance(ensemble.mean + steady, ensemble.mean, field.length)),
            "spread_within_start": within,
        },
    )


def _lead_first(candidates: list[Candidate], modes: int | None) -> list[Candidate]:
    """The one whose modes carry the mean: the linear search's, unless another is far better or moves otherwise."""

    def cost(candidate: Candidate) -> float:
        return candidate.cost + candidate.unseen_cost

    linear, others = candidates[0], [each for each in candidates[1:] if math.isfinite(cost(each))]
    best = min([linear, *others], key=cost)
    same_kind = linear.solution.hypothesis.kind == best.solution.hypothesis.kind
    lead = linear if modes or (same_kind and cost(linear) - cost(best) < _LEADS) else best
    return sorted([linear, *others], key=lambda each: each is not lead)


def _moving_members(candidates: list[Candidate], times: Tensor, decided: float) -> list[_Member]:
    movies, costs = [each.movie(times) for each in candidates], np.array([each.cost for each in candidates])
    lags, negative = costs - costs.min(), np.array([negative_share(movie) for movie in movies])
    lags = lags + _LEAST_LAG + _FORGIVEN * (1 - decided) * np.median(lags)
    weights = lags ** (-_LAG_POWER * decided) / (negative + _LEAST_NEGATIVE)
    weights *= decided + (1 - decided) * np.array([each.independence for each in candidates])
    power, limit = _DOUBT_POWER + (1 - _DOUBT_POWER) * decided, _AS_WELL * max(candidates[0].about.chi2(0), 1)
    # No prior has seen those other data, so their evidence is not forgiven. It counts for less in the error bars.
    unseen = np.array([each.unseen_cost for each in candidates])
    support = (unseen - unseen.min() + _LEAST_LAG + _UNSEEN_SLACK * np.median(unseen - unseen.min())) ** -_LAG_POWER
    weights, doubts = weights * support, weights**power * support**_UNSEEN_DOUBT_POWER
    likely = doubts > _PLAUSIBLE**power * doubts.max()
    return [
        _Member(each, movie, float(weight), float(doubt), bool(fits and each.about.chi2(0) < limit))
        for each, movie, weight, doubt, fits in zip(
            candidates, movies, weights / weights.max(), doubts / doubts.max(), likely, strict=True
        )
    ]


def _with_spot(field: Field, members: list[_Member], times: Tensor, within: float) -> list[_Member]:
    """The still image with its spot joins them, and counts for more the less the search could decide."""
    assert field.spotted
    odds = (within / _SPOT_SPREAD) ** 2
    weight, doubt = (
        odds * sum(each.weight for each in members),
        odds**_DOUBT_POWER * sum(each.doubt for each in members),
    )
    others = [each._replace(plausible=each.plausible and odds < 1) for each in members]
    return [*others, _Member(field.spotted, field.movie(field.spotted, times), weight, doubt, False)]


def _own_spread(candidate: Candidate, length: float) -> float:
    """The distance from its movie to the draws of its posterior."""
    solution = candidate.solution
    frames, functions = (
        slice(None, None, len(solution.grams.times) // _JUDGED_FRAMES + 1),
        solution.atoms.basis.functions,
    )
    movie = candidate.movie(solution.grams.times[frames])
    drawn = torch.tensordot(solution.step().wobble[:, frames, : len(functions)].float(), functions, 1)
    return float(distance(movie + drawn, movie, length).mean())


def _still_members(findings: Findings, linear: Candidate, times: Tensor) -> list[_Member]:
    """The positive images together weigh as much as the linear one."""
    stills, wider, placed = findings.exploration.stills, findings.exploration.wider, findings.field.placed
    return [
        _Member(linear, linear.movie(times), 1.0, 1.0, True),
        *(_Member(each, placed(each).image[None], 1 / len(stills), 1 / len(stills), True) for each in stills),
        *(_Member(each, placed(each).image[None], 0.0, _WIDER_DOUBT, True) for each in wider),
    ]


def _unresolved_detail(movie: Tensor, length: float) -> Tensor:
    """(n, n) the RMS of what is finer than the data can see, taken to be that of the finest scale that they do see."""
    finest = movie - blur(movie, RESOLUTION * length)
    return blur(finest.square().mean(0), RESOLUTION * length).sqrt()


def _posterior(
    start: Start, between: Tensor, weights: Tensor, detail: Tensor, widening: float, field: Field
) -> Posterior | None:
    """Each draw of the lead's own posterior is moved to one of the members, and given fine detail at random."""
    assert start.draw_meanwhile
    if (own := start.draw_meanwhile()) is None:
        return None
    length, seed = field.length, field.imaging.options.seed
    places = (torch.arange(len(own)).float() * _GOLDEN + 0.5) % 1  # the first few draws are in proportion too
    chosen = torch.searchsorted(weights.cumsum(0).cpu(), places).clamp(max=len(weights) - 1)
    modes, detail, members = own.modes, detail.cpu(), torch.eye(len(weights), dtype=torch.float32)[chosen]
    modes.view(len(own), -1).addmm_(members, between.cpu().flatten(1), beta=widening, alpha=widening)
    smoother = gaussian_matrix(len(detail), 0.4 * length, detail)
    white = torch.randn(len(own), *detail.shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float32)
    fine = smoother @ white @ smoother
    fine = fine - blur(fine, RESOLUTION * length)
    modes[:, 0] += detail * fine / fine.std()
    return replace(own, modes=modes)
