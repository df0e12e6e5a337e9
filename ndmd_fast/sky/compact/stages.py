"""The runs of the sampler, from the simplest source that could explain the data to the most general.

Each kind of source is first annealed from the prior on thinned data, where steps are cheap. The one that fits is then
sampled on all the data. A kind that cannot follow the data shows it in the noise that it learns.
"""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ndmd_fast.inference.annealing import anneal
from ndmd_fast.inference.langevin import GROUP, Sampler
from ndmd_fast.sky.compact.disc import Disc
from ndmd_fast.sky.compact.draws import Draws
from ndmd_fast.sky.compact.hyperpriors import NORMAL
from ndmd_fast.sky.compact.model import USUAL_RADIUS, Layout, Model
from ndmd_fast.sky.compact.motion import Continuum, Periodic
from ndmd_fast.sky.compact.nights import Night
from ndmd_fast.sky.compact.observation import Observation
from ndmd_fast.sky.compact.periods import hinted_frequency
from ndmd_fast.training import Progress


@dataclass(frozen=True)
class Settings:
    chains: int = 16
    only: bool = False
    radii: tuple[float, ...] = (USUAL_RADIUS, 5.5, 10.0)  # of the fields that are tried, in fringes
    pixels_per_fringe: float = 4.4
    rim_share: float = 0.12  # of the flux; with more, the next field is tried
    first_rows: int = 400  # of a night, to which a still source's data are thinned at first
    first_frames: int = 28  # and a moving one's
    first_steps: int = 1200
    still_steps: int = 6000
    moving_steps: int = 1500
    levels: int = 30  # of added noise in a run
    least_information: float = 100.0  # Σ (typical amplitude / added noise)² over a night, at the start
    second_noise: float = 0.1  # added to all the data at first, in typical amplitudes
    warm_share: float = 0.3
    lag: float = 3.0  # in square roots of the number of visibilities
    rotation_reach: float = 1.1  # the chains start with rotations spread evenly up to this
    still_noise: float = 0.02  # in typical amplitudes: the floor that a still source may need
    long_still_noise: float = 0.05  # the same, on a track so long that a still image cannot mimic motion
    long_hours: float = 3.0
    usual_systematic: float = 0.05  # more counts as noise too
    still_flux_change: float = 0.03
    explained: float = 2.0
    periodic_harmonics: int = 8
    periodic_noise: float = 0.015


SETTINGS = Settings()


class Run(NamedTuple):
    draws: Draws
    position: Mapping[str, np.ndarray]

    @property
    def noise(self) -> float:
        """Beyond the usual, in typical amplitudes."""
        return math.hypot(
            self.draws.median("floor"), max(self.draws.median("systematic") - SETTINGS.usual_systematic, 0)
        )


class Stages:
    """`offer` is shown the chains as they go."""

    def __init__(self, observation: Observation, progress: Progress, offer: Callable[[Draws], None]):
        self.observation, self.imaging, self.progress, self.offer = observation, observation.imaging, progress, offer
        self.options, self.log = self.imaging.options, []
        self.chains = GROUP * math.ceil((self.options.recipe.chains or SETTINGS.chains) / GROUP)

    def sample(self) -> Draws:
        still = None if self.imaging.modes or SETTINGS.only else self._still()
        if still and self._is_still(still):
            return self._finished(still, self.observation.still, SETTINGS.still_steps).draws
        continuum, nights = self._continuum(), self.observation.moving
        if SETTINGS.only:
            return self._finished(continuum, nights, SETTINGS.moving_steps).draws
        if still and self._is_only_noisy(still, continuum):
            return self._finished(still, self.observation.still, SETTINGS.still_steps).draws
        omega = hinted_frequency(continuum.draws) if len(nights) == 1 else None
        if omega is not None:
            motion = Periodic(SETTINGS.periodic_harmonics, omega)
            periodic = self._first(
                replace(continuum.draws.layout, motion=motion, light_curve=motion), continuum.draws.nights
            )
            if periodic.noise < SETTINGS.periodic_noise:
                periodic = self._finished(periodic, nights, SETTINGS.moving_steps)
                if periodic.noise < SETTINGS.periodic_noise:
                    return periodic.draws
        return self._finished(continuum, nights, SETTINGS.moving_steps).draws

    def _layouts(self) -> list[Layout]:
        """Of a still source, on ever wider fields."""
        seen, options, layouts = self.observation, self.options, []
        radii = [min(options.fov_uas / 2 / seen.fringe_uas, SETTINGS.radii[-1])] if options.fov_uas else SETTINGS.radii
        for radius in radii:
            half = round(SETTINGS.pixels_per_fringe * USUAL_RADIUS * max(radius / USUAL_RADIUS, 0.5) ** 0.7)
            disc = Disc(max(options.recipe.npix // 2, 4) if options.recipe.npix else half, radius)
            layouts.append(
                Layout(
                    seen.fringe_uas,
                    seen.centre_uas,
                    disc,
                    seen.window_hours,
                    seen.harmonics,
                    None,
                    None,
                    options.stokes != "I",
                )
            )
        return layouts

    def _still(self) -> Run:
        """On the narrowest field that holds the source. On a short track, a wider one would only mimic motion."""
        nights = [night.thinned(len(night.data) / SETTINGS.first_rows) for night in self.observation.still]
        curve = None if self.imaging.modes == 0 else Continuum(SETTINGS.periodic_harmonics, self.observation.harmonics)
        for layout in self._layouts():
            run = self._first(replace(layout, light_curve=curve), nights)
            if run.draws.rim_share() < SETTINGS.rim_share or not (self._is_long or self._is_still(run)):
                break
        return run

    @property
    def _is_long(self) -> bool:
        return self.observation.window_hours > SETTINGS.long_hours

    def _is_still(self, run: Run) -> bool:
        fits = run.noise < (SETTINGS.long_still_noise if self._is_long else SETTINGS.still_noise)
        return self.imaging.modes == 0 or (fits and run.draws.flux_change() < SETTINGS.still_flux_change)

    def _is_only_noisy(self, still: Run, moving: Run) -> bool:
        """Whether motion explains little of what the still source missed, and the rest averages down as white noise."""
        seen = self.observation
        averaged = sum(len(night.data) for night in seen.moving) / sum(len(night.data) for night in seen.still)
        steady = max(run.draws.flux_change() for run in (still, moving)) < SETTINGS.still_flux_change
        return (
            steady
            and averaged > SETTINGS.explained
            and still.noise**2 * averaged < SETTINGS.explained * moving.noise**2
        )

    def _continuum(self) -> Run:
        nights = [
            night.thinned(len(night.frame_hours) / SETTINGS.first_frames / (self.observation.harmonics / 18))
            for night in self.observation.moving
        ]
        motion = Continuum(math.ceil(self.observation.harmonics / 2), self.observation.harmonics)
        for layout in self._layouts()[:2]:
            run = self._first(replace(layout, motion=motion, light_curve=motion), nights)
            if run.draws.rim_share() < SETTINGS.rim_share:
                break
        return run

    def _first(self, layout: Layout, nights: list[Night]) -> Run:
        rows = np.mean([len(night.data) for night in nights])
        start = {"rotation": np.linspace(-1, 1, self.chains) * SETTINGS.rotation_reach / NORMAL["rotation"]}
        steps = min(SETTINGS.first_steps, self.options.recipe.steps or SETTINGS.first_steps)
        return self._run(
            "anneal", replace(layout, polarised=False), nights, start, rows / SETTINGS.least_information, 0.85, steps, 2
        )._replace()

    def _finished(self, first: Run, nights: list[Night], steps: int) -> Run:
        motion = first.draws.layout.motion
        motion = Continuum(motion.pace, motion.pace) if isinstance(motion, Continuum) else motion
        layout = replace(first.draws.layout, motion=motion, light_curve=motion, polarised=self.options.stokes != "I")
        kept = max(4 if motion else 12, math.ceil(self.options.recipe.posterior_draws / self.chains))
        steps = steps if self.options.recipe.steps is None else self.options.recipe.steps
        return self._run(
            "sample", layout, nights, first.position, SETTINGS.second_noise**2, SETTINGS.warm_share, steps, kept
        )

    def _run(
        self,
        stage: str,
        layout: Layout,
        nights: list[Night],
        start: Mapping[str, np.ndarray],
        variance: float,
        share: float,
        steps: int,
        kept: int,
    ) -> Run:
        """Anneal from `variance` over this `share` of the steps, and then keep draws from the later half of the rest."""
        number = len(self.log)

        def compute() -> dict[str, np.ndarray]:
            model, random = Model(self.imaging, layout, nights), np.random.default_rng([self.options.seed, number])
            sampler = Sampler(model.graph, self.chains, random, self.options.backend, self.options.device, start)
            levels = max(min(SETTINGS.levels, steps), 2 * kept)
            least = min(np.median([night.least_variance for night in nights]), variance)
            variances = np.zeros(levels)
            variances[: round(share * levels)] = np.geomspace(variance, least, round(share * levels))
            marks = np.linspace(levels - 1, min((share + 0.3 * (1 - share)) * levels, levels - kept), kept).round()
            self.progress.stage(stage, levels)
            draws: list[dict[str, np.ndarray]] = []
            for level, parents in enumerate(
                anneal(sampler, model.added, variances, max(steps // levels, 1), SETTINGS.lag * model.values**0.5)
            ):
                sampler.evaluate()
                latest = {name: sampler.read(nodes) for name, nodes in model.recorded.items()}
                draws = [{name: values[parents] for name, values in each.items()} for each in draws] + [latest] * (
                    level in marks
                )
                self.offer(Draws(layout, nights, latest, self.chains))
                self.progress.advance(chi2=float(np.median(latest["chi2"])))
            found = {f"draws {name}": np.concatenate([each[name] for each in draws]) for name in model.recorded}
            return found | {f"position {name}": values for name, values in sampler.position().items()}

        import time

        t = time.process_time()
        arrays = self.progress.remember(f"run {number}", compute)
        values, position = (
            {name.removeprefix(part): each for name, each in arrays.items() if name.startswith(part)}
            for part in ("draws ", "position ")
        )
        run = Run(Draws(layout, nights, values, self.chains), position)
        self.log.append(
            "%s%.0f%s n%.3f f%.3f l%.3f r%.2f %.1f"
            % (
                stage[0],
                layout.disc.radius,
                type(layout.motion).__name__[:4]
                + ("%.2f" % run.draws.median("frequency") if isinstance(layout.motion, Periodic) else ""),
                run.noise,
                run.draws.median("systematic"),
                run.draws.flux_change(),
                run.draws.rim_share(),
                time.process_time() - t,
            )
        )
        return run
