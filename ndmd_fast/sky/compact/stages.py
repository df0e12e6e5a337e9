"""The runs of the sampler, from the simplest source that could explain the data to the most general.

Each kind of source is first annealed from the prior on thinned data, where steps are cheap. The one that fits is then
sampled on all the data. A kind that cannot follow the data shows it in the noise that it learns.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ndmd_fast.inference.langevin import GROUP
from ndmd_fast.kernels import chain_count
from ndmd_fast.sky.compact.disc import Disc
from ndmd_fast.sky.compact.draws import Draws
from ndmd_fast.sky.compact.hyperpriors import NORMAL
from ndmd_fast.sky.compact.model import SourceLayout
from ndmd_fast.sky.compact.motion import Continuum, Periodic
from ndmd_fast.sky.compact.nights import Night
from ndmd_fast.sky.compact.observation import Observation
from ndmd_fast.sky.compact.periods import FEWEST_CYCLES, hinted_frequency
from ndmd_fast.sky.compact.runs import Run, Runner, RunPlan
from ndmd_fast.sky.compact.settings import SETTINGS
from ndmd_fast.training import Progress

_STILL_DRAWS, _MOVING_DRAWS = 12, 4  # of each chain, at least


class Stages:
    def __init__(self, observation: Observation, progress: Progress, offer: Callable[[Draws], None]):
        self.seen, self.imaging, self.options = observation, observation.imaging, observation.imaging.options
        usual = chain_count(self.options.backend, self.options.device, SETTINGS.chains)
        self.chains = GROUP * math.ceil((self.options.recipe.chains or usual) / GROUP)
        self.runner = Runner(self.imaging, progress, offer)
        self.is_long = observation.window_hours > SETTINGS.long_hours

    def sample(self) -> Draws:
        still = None if self.imaging.modes else self._still()
        fitted = self._last(still) if still and self._is_still(still) else None
        if fitted and (self.is_long or self.imaging.modes == 0 or self._is_compact(fitted)):
            return fitted.draws
        # On a short track, patches all over a wide field can mimic a compact source that moves.
        continuum = self._continuum(SETTINGS.radii[: 1 if fitted else 2])
        if fitted and not self._is_compact(continuum):
            return fitted.draws
        if still and not fitted and self._is_only_noisy(still, continuum):
            return self._last(still).draws
        if len(self.seen.moving) == 1 and (omega := hinted_frequency(continuum.draws)):
            motion, first = Periodic(SETTINGS.periodic_harmonics, omega), continuum.draws
            periodic = self._first(replace(first.layout, motion=motion, light_curve=motion), first.nights)
            if self._is_periodic(periodic) and self._is_periodic(periodic := self._last(periodic)):
                if _is_rigid(periodic):
                    return periodic.draws
                # Harmonics that are not rigid can mimic turbulence, so they must do as well as the continuum.
                last = self._last(continuum)
                return (periodic if periodic.all_noise < SETTINGS.periodic_excess * last.all_noise else last).draws
        return self._last(continuum).draws

    def _still(self) -> Run:
        """On the narrowest field that holds the source. On a short track, a wider one would only mimic motion."""
        nights = [night.thinned(len(night.data) / SETTINGS.first_rows) for night in self.seen.still]
        curve = None if self.imaging.modes == 0 else self.seen.continuum.slower(4)
        for layout in self._layouts(SETTINGS.radii):
            run = self._first(replace(layout, light_curve=curve), nights)
            if run.draws.rim_share() < SETTINGS.rim_share or not (self.is_long or self._is_still(run)):
                break
        return run

    def _continuum(self, radii: tuple[float, ...]) -> Run:
        motion = self.seen.continuum.slower(2)
        nights = [
            night.thinned(len(night.data.index.times) / motion.pace / SETTINGS.first_frames)
            for night in self.seen.moving
        ]
        for layout in self._layouts(radii):
            run = self._first(replace(layout, motion=motion, light_curve=motion), nights)
            if run.draws.rim_share() < SETTINGS.rim_share:
                break
        return run

    def _is_compact(self, run: Run) -> bool:
        """Whether the first field that was tried holds the source."""
        is_first = bool(self.options.fov_uas) or run.draws.layout.disc.radius == SETTINGS.radii[0]
        return is_first and run.draws.rim_share() < SETTINGS.rim_share

    def _is_still(self, run: Run) -> bool:
        fits = run.noise < (SETTINGS.long_still_noise if self.is_long else SETTINGS.still_noise)
        return self.imaging.modes == 0 or (fits and run.draws.flux_change() < SETTINGS.still_flux_change)

    def _is_only_noisy(self, still: Run, moving: Run) -> bool:
        """Whether motion explains little of what the still source missed, and the rest averages down as white noise."""
        averaged = _rows(self.seen.moving) / _rows(self.seen.still)
        steady = max(run.draws.flux_change() for run in (still, moving)) < SETTINGS.still_flux_change
        return steady and averaged > SETTINGS.explained > averaged * (still.noise / moving.noise) ** 2

    def _is_periodic(self, run: Run) -> bool:
        """Over little more than a cycle anything is periodic, so then the pattern must be rigid too."""
        repeats = np.median(abs(run.draws.values["frequency"])) > 2 * np.pi * FEWEST_CYCLES
        return run.noise < SETTINGS.periodic_noise and bool(repeats or _is_rigid(run))

    def _layouts(self, radii: tuple[float, ...]) -> Iterator[SourceLayout]:
        """Of a still source, on ever wider fields, or on the user's."""
        seen, fov_uas, npix = self.seen, self.options.fov_uas, self.options.recipe.npix
        for radius in (min(fov_uas / 2 / seen.fringe_uas, SETTINGS.radii[-1]),) if fov_uas else radii:
            half = max(npix // 2, 4) if npix else round(SETTINGS.half * max(radius / SETTINGS.radii[0], 0.5) ** 0.7)
            yield SourceLayout(
                seen.fringe_uas, seen.centre_uas, Disc(half, radius), seen.window_hours, seen.continuum.pace
            )

    def _first(self, layout: SourceLayout, nights: list[Night]) -> Run:
        ease = SETTINGS.usual_rows / _rows(self.seen.moving) if layout.motion else 1
        chains, steps = self.chains, SETTINGS.first_steps
        if isinstance(layout.motion, Continuum):
            chains, steps = chains * SETTINGS.first_surplus, SETTINGS.first_continuum_steps
        steps, variance = self._steps(steps, ease), _rows(nights) / SETTINGS.first_information
        start = {"rotation": np.linspace(-1, 1, chains) * SETTINGS.rotation_reach / NORMAL["rotation"]}
        return self.runner.run(
            layout, nights, start, RunPlan("anneal", chains, steps, variance, SETTINGS.first_share, 2)
        )

    def _last(self, first: Run) -> Run:
        layout, motion = first.draws.layout, first.draws.layout.motion
        if motion is None:
            nights, usual, kept = self.seen.still, SETTINGS.still_steps, _STILL_DRAWS
            ease = SETTINGS.usual_still_rows / _rows(nights) * SETTINGS.half / layout.disc.half
        else:
            nights, kept = self.seen.moving, _MOVING_DRAWS
            usual = SETTINGS.periodic_steps if isinstance(motion, Periodic) else SETTINGS.moving_steps
            ease = SETTINGS.usual_rows / _rows(nights)
        motion = self.seen.continuum if isinstance(motion, Continuum) else motion
        layout = replace(layout, motion=motion, light_curve=motion, polarised=self.options.stokes != "I")
        kept = max(kept, math.ceil(self.options.recipe.posterior_draws / self.chains))
        schedule = RunPlan(
            "sample", self.chains, self._steps(usual, ease), SETTINGS.last_noise**2, SETTINGS.last_share, kept
        )
        spaced = np.arange(self.chains) * first.draws.chains // self.chains
        return self.runner.run(layout, nights, {name: each[spaced] for name, each in first.position.items()}, schedule)

    def _steps(self, usual: int, ease: float) -> int:
        """A recipe can only ask for more, since chains that are stopped early give a wrong movie."""
        return max(round(usual * np.clip(math.sqrt(ease), SETTINGS.least_effort, 1)), self.options.recipe.steps or 0)


def _rows(nights: list[Night]) -> float:
    return float(np.mean([len(night.data) for night in nights]))


def _is_rigid(run: Run) -> bool:
    return run.draws.median("not_rigid") < SETTINGS.rigid
