"""The first look at a source: still images from many starts, as compact as the data allow.

They decide whether the source can be still, and give the searches their beginnings, field and calibration.
"""

import math
from bisect import bisect_left
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.data import Visibilities
from ndmd_fast.sky.imaging import Imaging
from ndmd_fast.sky.orbit import fit_orbit
from ndmd_fast.sky.orbit_scan import scan_orbits
from ndmd_fast.sky.preparation import Preparation
from ndmd_fast.sky.scales import Scales
from ndmd_fast.sky.sketch import Exploration, Sketch
from ndmd_fast.sky.still import Fitted, Starts, StillModel, StillNoise
from ndmd_fast.training import Progress


@dataclass(frozen=True)
class _Level:
    widths: tuple[float, ...]  # of the outlines, in fringes
    side: float  # of the field
    pixels_per_fringe: float
    knee: float  # of the field's spectrum, in cycles per fringe
    tries_rings: bool  # on a wide field, a round start leaves circles in the image of a jet


COMPACT = _Level((0.75, 1.1, 1.7, 2.7), side=10.0, pixels_per_fringe=4.0, knee=0.3, tries_rings=True)
WIDE = _Level((4.0, 6.0, 9.0), side=18.0, pixels_per_fringe=3.3, knee=0.25, tries_rings=False)
# Added noise, in typical amplitudes. Bright, coarse structure settles first, before weak data can mislead.
FLOORS = (0.5, 0.2, 0.08, 0.03, 0.01, 0.0)
_STEPS, _LAST_STEPS = 30, 80
_OTHER_STARTS = 3  # beside the plain one of each width
_POLISHED, _GENERATIONS = 4, 3  # more generations fit the noise with false knots
_WORTH_GOING_ON = 0.95  # a generation must lower some χ² to this share
_FAINT = 0.05  # of the peak
_SHAKE = 0.7  # share of a random start's field that is drawn from the prior
_ROUND_FLOORS = 2  # for this many floors, the round starts stay round
_MOST_ROWS, _FEWEST_FRAMES = 600, 12
_ALLOWED_FRACTION = (0.01, 0.035)  # systematic error that a still source is granted, within what closures allow
_FRACTIONS = (0.0, *np.geomspace(0.002, 0.3, 45).tolist())  # that are tried for what it needs
# Over this long the Earth turns so far that a still image cannot mimic motion, so one that comes close is believed.
LONG_HOURS, _MOST_FRACTION = 3.0, 0.07
_FITS, _FAILS = 1.25, 1.5  # reduced χ²
_DEMANDED = 1.3  # a wider image must lower χ² by this factor
_WIDE_DEMANDED = 1.15  # and the wide grid, which is only tried when the widest compact outline was demanded
_SAME_SIZE = 1.25
_RESOLVED_PRICE = 100.0  # for all of the flux: a moving source's glow would pass for it
_WIDTH_PRICE = 4.0  # in −2 log p for each e-fold of the width, while the floor still hides the detail
# In −2 log p. Where no image fits, the descents are unfinished or the noise is wrong, and so small leads mean little.
_RIVAL_MARGIN, _MARGIN_PER_ROW = 60.0, 2.0


def explore(imaging: Imaging, preparation: Preparation, progress: Progress) -> Exploration:
    explorer = _Explorer(imaging.on(_thinned(preparation.still)), preparation.systematic.at_most, progress)
    may_move = imaging.modes != 0
    patient = not may_move or np.ptp(imaging.hours) > LONG_HOURS
    descent = compact = explorer.polish(explorer.anneal(COMPACT, patient))
    user_field = (imaging.options.fov_uas or math.inf) / explorer.fringe_uas
    hopeless = len(descent.stages) == 1  # no compact image resembles the data
    if user_field > COMPACT.side and (hopeless or (patient and descent.wants_room)):
        wide = explorer.polish(explorer.anneal(WIDE, patient, descent if patient else None))
        descent = wide if wide.best_chi2(len(descent.stages)) * _WIDE_DEMANDED < descent.best_chi2() else descent
    finished = len(descent.stages) == len(FLOORS)
    fraction = descent.needed_fraction()
    fits = finished and (descent.best_chi2() < _FITS or (patient and fraction < _MOST_FRACTION))
    if may_move and not fits and not hopeless:  # a wider image only made more false structure of the motion
        descent = compact
    stills, wider = descent.stills() if fits or (finished and not may_move) else ([], [])
    seeks_orbit = may_move and not stills and explorer.free_phases
    orbit = explorer.orbit(imaging.on(preparation.moving), descent) if seeks_orbit else None
    return Exploration(
        stills=stills,
        wider=wider,
        beginnings=[orbit] if orbit else descent.beginnings(),
        fraction=fraction,
        settled=not may_move or (fits and patient and not imaging.modes),
        wide=descent is not compact,
    )


def _thinned(data: Visibilities) -> Visibilities:
    """Phases that cannot be averaged leave many frames, and a first look needs few."""
    index = data._index
    stride = min(math.ceil(len(data) / _MOST_ROWS), len(index.times) // _FEWEST_FRAMES)
    return data if stride <= 1 else data._take(index.frame % stride == stride // 2, "thinned")


@dataclass(frozen=True)
class _Descent:
    """The images of one grid after each floor."""

    model: StillModel
    stages: list[tuple[StillNoise, Fitted]]

    def best_chi2(self, stage: int = 0) -> float:
        return float(self.stages[min(stage, len(self.stages)) - 1][1].chi2.min())

    def demanded(self) -> Tensor:
        """Which of the last images are no wider than the data demand."""
        fitted = self.stages[-1][1]
        good = fitted.chi2 <= _DEMANDED * max(self.best_chi2(), 0.85)
        return fitted.size <= _SAME_SIZE * fitted.size[good].min()

    def ranked(self) -> Tensor:
        fitted = self.stages[-1][1]
        return fitted.loss.where(self.demanded(), torch.inf).argsort()[: int(self.demanded().sum())]

    @property
    def wants_room(self) -> bool:
        width = self.stages[-1][1].starts.width
        return self.best_chi2() > _FITS or bool(width[self.ranked()[0]] == width.max())

    def needed_fraction(self) -> float:
        """The systematic error with which the best image would have a reduced χ² of 1."""
        (noise, fitted), best = self.stages[-1], self.ranked()[0]
        misfit = fitted.misfit[best] * fitted.chi2[best] / (fitted.misfit[best] / self.model.errors(noise) ** 2).sum()

        def suffices(fraction: float) -> bool:
            return bool((misfit / self.model.errors(noise._replace(floor=0.0, fraction=fraction)) ** 2).sum() < 1.0)

        return _FRACTIONS[bisect_left(_FRACTIONS[:-1], True, key=suffices)]

    def stills(self) -> tuple[list[Sketch], list[Sketch]]:
        """The compact images that fit about as well as the best of them, and the best image if it is wider."""
        fitted, ranked = self.stages[-1][1], self.ranked()
        margin = _RIVAL_MARGIN + _MARGIN_PER_ROW * len(self.model.observed) * max(self.best_chi2() - 1, 0)
        close = ranked[fitted.loss[ranked] < fitted.loss[ranked[0]] + margin]
        wider = [best] if not self.demanded()[best := fitted.loss.argmin()] else []
        return [self._sketch(-1, index) for index in close], [self._sketch(-1, index) for index in wider]

    def beginnings(self) -> list[Sketch]:
        """For a source that moves. Fitted closely, a still image turns motion into false structure.

        Free phases let each frame slide, and a still fit slides them all onto the brightest moving feature. A round
        image cannot, so it keeps the frames in place. Filled and hollow ones differ in the signs of their
        visibilities, which descent does not change, so both are tried.
        """
        stage = max(
            [0, *(k for k, (noise, fitted) in enumerate(self.stages) if fitted.chi2.min() < 0.8 and noise.floor > 0.02)]
        )
        chosen = []
        for kind, at in enumerate((stage, *[min(stage, _ROUND_FLOORS - 1)] * 2)):
            fitted = self.stages[at][1]
            cost = fitted.loss + _WIDTH_PRICE * fitted.starts.width.log()
            among = (fitted.starts.round.int() + fitted.starts.hollow == kind).nonzero()[:, 0]
            if len(among):
                chosen.append(self._sketch(at, among[cost[among].argmin()]))
        return chosen

    def _sketch(self, stage: int, index: Tensor) -> Sketch:
        noise, fitted = self.stages[stage]
        return Sketch.of(self.model, noise, fitted.take(index[None]))


class _Explorer:
    def __init__(self, imaging: Imaging, most_fraction: float, progress: Progress):
        scales = Scales.of(imaging)
        self.imaging, self.progress, self.fringe_uas, self.centre_uas = (
            imaging,
            progress,
            scales.fringe_uas,
            scales.centre_uas,
        )
        self.free_phases, self.fraction = scales.free_phases, float(np.clip(most_fraction, *_ALLOWED_FRACTION))
        self.generator = torch.Generator().manual_seed(imaging.options.seed)

    def anneal(self, level: _Level, patient: bool, earlier: _Descent | None = None) -> _Descent:
        """Lower the floor: to nothing if `patient`, and else until no still image fits."""
        model = self._model(self.imaging, level, 0 if patient else _RESOLVED_PRICE)
        starts = Starts.joined(
            *(start for width in level.widths for start in self._starts(model, width, level.tries_rings))
        )
        noise, stages = model.first_noise(self.fraction), []
        for number, floor in enumerate(FLOORS):
            if number == _ROUND_FLOORS:
                starts = model.released(starts)
                if earlier:
                    starts = Starts.joined(starts, self._carried(earlier, earlier.ranked()[0], model, level.widths[1]))
            noise = noise._replace(floor=floor)
            fitted = model.fit(starts, noise, _STEPS)
            stages.append((noise, fitted))
            self.progress.advance(chi2=float(fitted.chi2.min()))
            if not patient and fitted.chi2.min() > _FAILS:
                break
            noise = noise._replace(wander=fitted.wander[fitted.loss.argmin()])
            starts = fitted.starts.take(_best_of_each_width(fitted, 2)) if number >= _ROUND_FLOORS else fitted.starts
        return _Descent(model, stages)

    def _model(
        self, imaging: Imaging, level: _Level, resolved_price: float, spot_hours: tuple[float, float] | None = None
    ) -> StillModel:
        side = min(level.side, max((imaging.options.fov_uas or math.inf) / self.fringe_uas, 3.0))
        npix = 4 * math.ceil(side * level.pixels_per_fringe / 4)
        return StillModel(imaging, self.fringe_uas, self.centre_uas, side, npix, level.knee, resolved_price, spot_hours)

    def orbit(self, moving: Imaging, stills: _Descent) -> Sketch | None:
        """A still image with an orbiting spot, if that is what the data show."""
        if (orbits := scan_orbits(moving.data, self.fringe_uas, self.generator, moving.options.backend)) is None:
            return None
        window = float(moving.hours[0]), float(moving.hours[-1])
        model = self._model(moving.on(_thinned(moving.data)), COMPACT, _RESOLVED_PRICE, window)
        still_floor = stills.stages[-1][0].floor
        return fit_orbit(model, orbits, model.first_noise(self.fraction), still_floor, stills.best_chi2())

    def polish(self, descent: _Descent) -> _Descent:
        """Go on with the best compact images and the best of all, until none gains much."""
        if len(descent.stages) < len(FLOORS):
            return descent
        model, (noise, fitted) = descent.model, descent.stages[-1]
        chosen = torch.cat([descent.ranked()[:_POLISHED], fitted.loss.argsort()[:2]]).unique()
        fitted = model.fit(fitted.starts.take(chosen), noise, _LAST_STEPS)
        for _ in range(_GENERATIONS):
            descent = replace(descent, stages=[*descent.stages[:-1], (noise, fitted)])
            noise = noise._replace(wander=fitted.wander[fitted.loss.argmin()])
            before, fitted = fitted.chi2, self._next_generation(descent, noise)
            self.progress.advance(0, chi2=float(fitted.chi2.min()))
            if (fitted.chi2 > _WORTH_GOING_ON * before)[fitted.loss.argsort()[:3]].all():
                break
        return replace(descent, stages=[*descent.stages[:-1], (noise, fitted)])

    def _next_generation(self, descent: _Descent, noise: StillNoise) -> Fitted:
        """Each image is tried anew from its bright parts, and only its own offspring can replace it.

        So the images stay independent, and their differences show what the data leave open.
        """
        model, parents = descent.model, descent.stages[-1][1].starts
        count = len(parents.width)
        if self.free_phases:
            trimmed = Starts.joined(
                *(self._carried(descent, k, model, float(parents.width[k])) for k in torch.arange(count))
            )
            young = Starts.joined(trimmed, model.shaken(trimmed, _SHAKE, self.generator))
            for floor in FLOORS[1:-1]:
                young = model.fit(young, noise._replace(floor=floor), _STEPS).starts
            parents = Starts.joined(parents, young)
        fitted = model.fit(parents, noise, _LAST_STEPS)
        return fitted.take(fitted.loss.view(-1, count).argmin(0) * count + torch.arange(count, device=model.device))

    def _starts(self, model: StillModel, width: float, rings: bool) -> list[Starts]:
        """Free phases bring local minima, so then a round, a hollow and a random image join the plain one."""
        plain = model.start(width)
        if not self.free_phases:
            return [plain]
        rounds = [model.start(width, held_round=True, hollow=hollow) for hollow in (False, True) if rings]
        return [
            plain,
            *rounds,
            *(model.shaken(plain, _SHAKE, self.generator) for _ in range(_OTHER_STARTS - len(rounds))),
        ]

    def _carried(self, earlier: _Descent, index: Tensor, model: StillModel, width: float) -> Starts:
        """An earlier image as a start, without its faint structure, which is mostly a trace of where it began."""
        sketch = earlier._sketch(-1, index)
        middle_uas = sketch.centroid_uas() if self.free_phases else sketch.centre_uas
        image = sketch.on_grid(model.fov_uas, model.npix, middle_uas)[0].to(model.device)
        outline = model.log_outlines(model.start(width))[0].clamp(min=-7)
        field = ((image / image.max() - _FAINT).clamp(min=0) / outline.exp() + _FAINT).log()
        return model.start(width, field - field.mean())


def _best_of_each_width(fitted: Fitted, count: int) -> Tensor:
    order = fitted.loss.argsort()
    widths = fitted.starts.width[order]
    return order[(widths[:, None] == widths).tril().sum(1) <= count]
