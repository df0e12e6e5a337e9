"""The image of one epoch. It starts as one spot, and gains components while the data demand them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.data import Visibilities
from ndmd_fast.inference.parallel import side_by_side
from ndmd_fast.sky.jets.bins import Bins, frames_of, multiplied
from ndmd_fast.sky.jets.components import brightest_place, round_components, shifted, unit_visibilities, visibilities
from ndmd_fast.sky.jets.ensemble import combined
from ndmd_fast.sky.jets.errors import Beliefs, Errors
from ndmd_fast.sky.jets.growth import Maps, SearchArea, grown, thinned
from ndmd_fast.sky.jets.polarisation import polarise
from ndmd_fast.sky.jets.refinement import Estimate, refine, usual_log_size
from ndmd_fast.sky.preparation import Preparation

WIDEST_FIELD = 256.0  # fringes
MOST_ROUNDS = 30
# Fringes within which a bin is to lose nothing. They make it two minutes long or, if that gives too many, six.
_REACHES = 9.0, 3.0
_BAND_SHARE = 0.02
_MOST_BINS = 6000
_QUICK_BINS, _QUICK_ROUNDS = 1000, 6
_POOREST_WEIGHTS = 3.0  # by which σ may be too small, if the data cannot tell
_MOST_COMPONENTS = 100
_BINS_PER_COMPONENT = 6  # with fewer, the noise could not be told from the image
_STEPS_PER_ROUND, _LAST_STEPS = 12, 40
_PROGRESS = 8.0  # a fall of the cost in one round that is worth going on for
_MOST_WORK = 8e6  # bins × components², over all the fits of an epoch; that many take about 8 CPU seconds
_TIED_PHASE = 0.3  # radians: the first guess of the scatter of phases that are calibrated
_COHERENT_SHARE = 0.4  # of the signal, which adds up in phase at one place if the phases are calibrated
_ABOVE_CHANCE, _SCAN_HOURS = 1.5, 0.25


@dataclass(frozen=True)
class Task:
    """One epoch's data, and what the user said of them."""

    data: Visibilities
    fringe_uas: float
    amplitude: np.ndarray  # (S,) the widths of the gains' priors
    phase: np.ndarray
    learnt: np.ndarray  # (S,) False where the widths were given
    field_fringes: float | None = None
    flux_jy: float | None = None
    steps: int | None = None
    fits: int = 1
    draws: int = 0
    backend: str = "auto"
    polarised: bool = False


Watcher = Callable[[Estimate], None]


def image_epoch(task: Task, generator: torch.Generator, watch: Watcher) -> dict[str, np.ndarray]:
    """The fields of an `EpochImage`, and of any `EpochPolarisation`.

    `watch` sees the estimate after each round of the first fit and of the third.
    """
    prepared, bins = _binned(task)
    data, seconds, band_share = task.data, prepared.still_seconds, _BAND_SHARE
    beliefs, field, spot = _beginning(task, bins, prepared)

    def grow(bins: Bins, components: Tensor) -> Estimate:
        return _grow(_first_estimate(task, bins, beliefs, components), field, generator, watch)

    steps = _LAST_STEPS if task.steps is None else task.steps

    def finished(number: int, check: Callable[[], None]) -> Estimate:
        def seen(estimate: Estimate) -> None:
            check()
            if number == 2:
                watch(estimate)

        own = torch.Generator().manual_seed(generator.initial_seed() + number)
        return refine(
            _grow(_first_estimate(task, bins, beliefs, spot), field, own, seen) if number else first, steps, 1.0
        )

    # The first fit also settles how the data are binned.
    first = grow(bins.every(math.ceil(len(bins) / _MOST_BINS)), spot)
    if len(bins) > _MOST_BINS:  # phases wander too fast to average; with an image, they can be taken out first
        if seconds < prepared.longest_seconds and task.phase.all():
            data, seconds = _phases_removed(task, bins, seconds, first), prepared.longest_seconds
        bins = Bins.of(data, task.fringe_uas, seconds, band_share)
        first = grow(bins, first.components)
    while _is_smeared(first):
        seconds, band_share = seconds / 3, band_share / 3
        finer = Bins.of(data, task.fringe_uas, seconds, band_share)
        if len(finer) > 2 * _MOST_BINS or band_share < 1e-4:
            break
        if len(finer) > len(bins):
            bins, first = finer, grow(finer, first.components)

    count = np.clip(int(_MOST_WORK / len(bins) / len(first.components) ** 2), 1, task.fits)
    fits = side_by_side([partial(finished, number) for number in range(count)])
    image = combined(fits, task.draws, generator)
    if not task.polarised:
        return image._asdict()
    best, leaks = min(fits, key=lambda fit: fit.cost), bool(task.amplitude.any() or task.phase.any())
    return image._asdict() | polarise(best, image, leaks, task.draws, generator)._asdict()


def quick_look(task: Task, reach_fringes: float) -> tuple[float, float]:
    """The share of the signal that a quick image misses beyond the noise, and that of its flux out of reach."""
    prepared, bins = _binned(task)
    bins = bins.every(math.ceil(len(bins) / _QUICK_BINS))
    beliefs, field, components = _beginning(task, bins, prepared)
    estimate = _grow(
        _first_estimate(task, bins, beliefs, components), field, torch.Generator(), lambda _: None, _QUICK_ROUNDS
    )
    errors, usual = estimate.errors, prepared.sigma_scale if prepared.measured_scale else _POOREST_WEIGHTS
    beyond = max(errors.scale**2 - (1.5 * usual) ** 2, 0) * (bins.sigma.median() / bins.vis.abs().mean()) ** 2
    image = estimate.components
    far = (image[:, 1:3] - brightest_place(image)).norm(dim=1) > reach_fringes
    return math.sqrt(errors.fraction**2 + beyond), float(image[far, 0].sum() / image[:, 0].sum())


def _binned(task: Task) -> tuple[Preparation, Bins]:
    for reach in _REACHES:
        prepared = Preparation(task.data, reach)
        bins = Bins.of(task.data, task.fringe_uas, prepared.still_seconds, _BAND_SHARE)
        if len(bins) < _MOST_BINS * 2 / 3:
            break
    return prepared, bins


def _beginning(task: Task, bins: Bins, prepared: Preparation) -> tuple[Beliefs, SearchArea, Tensor]:
    """Find out whether the phases are calibrated, and if so where the source is."""
    origin = torch.zeros(2, dtype=torch.float64)
    field = SearchArea(origin, task.field_fringes or WIDEST_FIELD)
    amplitude = bins.vis.abs()
    weight = 1 / (bins.sigma / bins.sigma.median()).clamp(min=1) ** 2 / (amplitude + amplitude.median())
    maps = Maps(bins, field, task.backend, (0.15,))
    peaks = maps.peaks(weight * bins.vis, 1)
    # Arbitrary phases also add up somewhere, by chance: more so, the fewer scans there are.
    turns = torch.rand(bins.frames, bins.stations, generator=torch.Generator(), dtype=torch.float64)
    scan = torch.tensor(np.floor(bins.hours.numpy() / _SCAN_HOURS)).unique(return_inverse=True)[1]
    scrambled = bins.vis * (2j * math.pi * (turns[scan, bins.ends[0]] - turns[scan, bins.ends[1]])).exp()
    chance = maps.peaks(weight * scrambled, 1)[:, 3].sum()
    is_coherent = bool(peaks[:, 3].sum() > max(_COHERENT_SHARE * (weight * amplitude).sum(), _ABOVE_CHANCE * chance))
    phase = np.where(task.learnt & is_coherent, _TIED_PHASE, task.phase)
    place = peaks[:1, :2] if len(peaks) and np.isfinite(phase).any() else origin[None]
    # If neighbouring rows do not show the noise, σ may be anything; still, it is not a millionth of the signal.
    least_scale = max(
        0.85 * prepared.sigma_scale if prepared.measured_scale else 0.0, 1e-5 * float((amplitude / bins.sigma).median())
    )
    if task.data.inflated:
        least_scale = max(least_scale, 1.0)
    thermal_scale = prepared.sigma_scale if prepared.measured_scale else None
    components = round_components(amplitude.mean()[None], place, usual_log_size(origin[:1]).exp())
    field = field if task.field_fringes else SearchArea(place[0], field.width)
    return Beliefs(task.amplitude, phase, task.learnt, least_scale, thermal_scale), field, components


def _first_estimate(task: Task, bins: Bins, beliefs: Beliefs, components: Tensor) -> Estimate:
    usual = usual_log_size((components[:, 1:3] - brightest_place(components)).norm(dim=1))
    offsets = torch.zeros(bins.stations, dtype=torch.float64)
    return Estimate(Errors(bins, beliefs, task.backend), components, usual, offsets, task.flux_jy)


def _grow(
    estimate: Estimate, field: SearchArea, generator: torch.Generator, watch: Watcher, rounds: int = MOST_ROUNDS
) -> Estimate:
    """The noise is whatever the image does not yet explain, so it falls from round to round."""
    errors = estimate.errors
    maps, most = (
        Maps(errors.bins, field, errors.backend),
        min(_MOST_COMPONENTS, len(errors.bins) // _BINS_PER_COMPONENT),
    )
    lowest, idle = math.inf, 0
    for done in range(rounds):
        estimate = refine(estimate, _STEPS_PER_ROUND, 3.0)
        errors.learn_noise(estimate.fit, 4 * len(estimate.components))
        if done >= 2:
            errors.learn_gains(estimate.fit, estimate.offsets, estimate.projection.phase_variance())
        estimate = thinned(estimate.but(), field)
        watch(estimate)
        idle = idle + 1 if estimate.cost > lowest - _PROGRESS else 0
        lowest, count = min(estimate.cost, lowest), len(estimate.components)
        if (idle >= 2 and done >= 3) or done == rounds - 1:
            break
        estimate = grown(
            estimate, maps, min(2 + count // 3, most - count), brightest_place(estimate.components), generator
        )
    return estimate


def _phases_removed(task: Task, bins: Bins, seconds: float, estimate: Estimate) -> Visibilities:
    known = estimate.errors
    errors = Errors(
        bins, Beliefs(known.amplitude.numpy(), known.phase.numpy(), task.learnt, known.scale, None), task.backend
    )
    phases = errors.calibrate(visibilities(estimate.components, bins), estimate.offsets, None).solution.log_gains.imag
    index, frame = task.data.index, frames_of(task.data, seconds)
    turn = phases.numpy()[frame, index.station1] - phases.numpy()[frame, index.station2]
    return multiplied(task.data, np.exp(-1j * turn))


def _is_smeared(estimate: Estimate) -> bool:
    """Whether bins are too long for the image. Their loss is taken for a Gaussian, which holds while it is small."""
    components, bins = estimate.components, estimate.errors.bins
    near, far = (unit_visibilities(each, bins).abs() for each in (shifted(components, -components[:, 1:3]), components))
    doubt = (0.2 * (near - far) ** 2 / (near + 1e-30)) @ components[:, 0]
    return bool((doubt / estimate.errors.sigma).square().mean() > 0.02)
