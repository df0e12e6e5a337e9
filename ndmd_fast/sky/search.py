"""The fast recipe for a compact source: prepare the data, look for a still image, then search from several starts."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import chain

import torch

from ndmd_fast.data.checks import warn
from ndmd_fast.model.threads import one_blas_thread
from ndmd_fast.search.dense.basis import ROUGH_KERNEL, SMOOTH_KERNEL, Kernel
from ndmd_fast.search.dense.candidate import Candidate
from ndmd_fast.search.dense.ensemble import Ensemble
from ndmd_fast.search.dense.positive import PositiveSearch
from ndmd_fast.search.dense.rounds import ROUNDS, Search
from ndmd_fast.search.parallel import Steps, Team, in_one_step, team_for
from ndmd_fast.sky.advice import require_detection, scattering_hint
from ndmd_fast.sky.consensus import hand_over_together
from ndmd_fast.sky.exploration import FLOORS, explore
from ndmd_fast.sky.field import Field
from ndmd_fast.sky.handover import Findings, hand_over_one
from ndmd_fast.sky.imaging import Imaging
from ndmd_fast.sky.preparation import Preparation
from ndmd_fast.sky.sketch import Exploration
from ndmd_fast.training import Progress, Start

_MOST_TRIVIAL_FRACTION = 0.03  # closures that show more are those of one bad baseline, or of a null
_LEADER_SHARE, _FOLLOWER_SHARE = 0.7, 0.2  # the linear search and the one that goes on from it are about one opinion
_MOST_SPARSE_STATIONS = 10  # the smooth kernel helped on the ngEHT, which has 11, and not on the 2017 array
_STILL_HELD, _MOVING_HELD = 0.97, 0.95  # share of the first image's flux that the field holds


@one_blas_thread(scipy_too=False)  # its idle threads spin on the cores that the team needs
def search(user: Imaging, progress: Progress) -> Start:
    preparation = Preparation(user.data)
    require_detection(preparation.still)
    if hint := scattering_hint(user.data):
        warn(hint)
    progress.stage("search", len(FLOORS) + 1 + 3 * len(ROUNDS))
    with torch.no_grad(), team_for(user.options.device) as team:
        seen = progress.remember("stills", lambda: explore(user, preparation, progress).to_arrays())
        findings = _findings(user, preparation, Exploration.from_arrays(seen))
        field, exploration = findings.field, findings.exploration
        positive = PositiveSearch(field.problem, field.length, field.band, _positive_kernels(field))
        afresh = [_unless_it_fails(positive.afresh(field.loosely_placed(each)[1])) for each in exploration.beginnings]
        begun = [] if exploration.stills else [team.begin(afresh)]  # otherwise they wait to hear whether it moves

        def offer(found: Candidate) -> None:
            progress.offer(partial(hand_over_one, findings, found))

        def follow(linear: Search) -> Steps[Candidate]:
            return replace((yield from positive.after(linear)), independence=_FOLLOWER_SHARE)

        def decided(linear: Search) -> None:
            if linear.hypothesis.modes:
                begun.append(team.begin([*afresh * (not begun), _unless_it_fails(follow(linear))]))

        offer(lead := _linear_search(findings, team, progress, offer, decided))
        others = [finish() for finish in reversed(begun)] if lead.solution.hypothesis.modes else []
        candidates = [replace(lead, independence=_LEADER_SHARE), *filter(None, chain(*others))]
        if user.options.stokes != "I" and len(candidates) > 1 and field.slides and not field.spotted:
            from ndmd_fast.sky.polarised.judge import judged

            candidates = team.begin([in_one_step(partial(judged, field, each)) for each in candidates])()
    return hand_over_together(findings, candidates)


def _positive_kernels(field: Field) -> tuple[Kernel, ...]:
    """With gains the evidence often picks the worse. On a dense array the rough one makes knots of their errors."""
    if field.problem.exact:
        return ROUGH_KERNEL, SMOOTH_KERNEL
    return (ROUGH_KERNEL if len(field.imaging.data._index.stations) <= _MOST_SPARSE_STATIONS else SMOOTH_KERNEL,)


def _unless_it_fails(steps: Steps[Candidate]) -> Steps[Candidate | None]:
    """A further start may run wild, and the fit can do without it."""
    try:
        return (yield from steps)
    except (FloatingPointError, torch.linalg.LinAlgError):
        return None


def _findings(user: Imaging, preparation: Preparation, exploration: Exploration) -> Findings:
    """The averaged data with their systematic error, on a field that suits the source."""
    trivial = preparation.systematic
    if exploration.settled:
        fraction = added = min(exploration.fraction, 0.1)
    elif exploration.stills:
        # Such errors last for minutes. Taken as fresh in every frame, they would pass for faint motion.
        fraction = (
            min(exploration.fraction, trivial.at_most) if trivial.fraction or math.isinf(trivial.at_most) else 0.0
        )
        added = fraction * math.sqrt(preparation.frames_per_error)
    else:
        fraction = added = min(trivial.fraction, _MOST_TRIVIAL_FRACTION)
    data = preparation.still if exploration.settled else preparation.moving
    sketches = exploration.stills[:1] or exploration.beginnings
    calibration = replace(sketches[0].calibration, resolved_jy=max(each.resolved_jy for each in sketches))
    imaging = user.on(data.inflate_sigma(min(added, 0.2)), calibration)
    field = Field(imaging, sketches, _STILL_HELD if exploration.stills else _MOVING_HELD)
    seconds = preparation.still_seconds if exploration.settled else preparation.moving_seconds
    return Findings(field, exploration, preparation.sigma_scale, fraction, seconds)


def _linear_search(
    findings: Findings,
    team: Team,
    progress: Progress,
    offer: Callable[[Candidate], None],
    decided: Callable[[Search], None],
) -> Candidate:
    """The search that also chooses the kind of motion."""
    field, exploration = findings.field, findings.exploration
    if exploration.stills:
        placed = [field.placed(sketch) for sketch in exploration.stills]
        images = [each.image[None] for each in placed]
        together = Ensemble.of(images, images[0].new_ones(len(images)), field.length, field.slides)
        beginnings = [placed[0]._replace(outline=together.mean[0])]
    else:
        beginnings = [field.loosely_placed(sketch)[0] for sketch in exploration.beginnings]
    finder = Search(field.problem, field.length, field.band, 0 if exploration.settled else field.imaging.modes, team)
    return finder.run(beginnings, bool(exploration.stills), progress, offer, decided)
