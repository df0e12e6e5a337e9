"""The image of one epoch. It starts as one spot, and gains components while the data demand them."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.data import Visibilities
from ndmd_fast.data.averaging import even_bins
from ndmd_fast.inference.parallel import side_by_side
from ndmd_fast.sky.instrument import GainPriors
from ndmd_fast.sky.jets.bins import Bins
from ndmd_fast.sky.jets.components import brightest_place, round_components, shifted, unit_visibilities, visibilities
from ndmd_fast.sky.jets.ensemble import combined
from ndmd_fast.sky.jets.errors import Errors
from ndmd_fast.sky.jets.growth import Maps, grown
from ndmd_fast.sky.jets.polarisation import polarise
from ndmd_fast.sky.jets.refinement import Estimate, refine, usual_log_size
from ndmd_fast.sky.jets.settings import SETTINGS
from ndmd_fast.sky.preparation import Preparation
from ndmd_fast.subject import Options

Watcher = Callable[[Estimate], None]
_SCAN_HOURS = 0.25


class Epoch:
    """One epoch's data in bins, and where a fit of them begins. `flux_jy` is a total that the user gave."""

    def __init__(
        self, data: Visibilities, fringe_uas: float, priors: GainPriors, options: Options, flux_jy: float | None = None
    ):
        self.data, self.fringe_uas, self.options, self.flux_jy = data, fringe_uas, options, flux_jy
        for reach in SETTINGS.reaches:
            self.prepared = Preparation(data, reach)
            self.bins = bins = Bins.of(data, fringe_uas, self.prepared.still_seconds, SETTINGS.band_share)
            if len(bins) < SETTINGS.most_bins * 2 / 3:
                break
        self.field = options.fov_uas / fringe_uas if options.fov_uas else SETTINGS.widest_field

        origin = torch.zeros(2, dtype=torch.float64)
        peak, is_coherent = _coherent_peak(
            bins, Maps(bins, origin, self.field, options.host_backend, SETTINGS.widths[:1])
        )
        self.priors = priors._replace(phase=np.where(~priors.is_given & is_coherent, SETTINGS.tied_phase, priors.phase))
        place = peak[0, :2] if len(peak) and np.isfinite(self.priors.phase).any() else origin
        self.centre = origin if options.fov_uas else place
        self.spot = round_components(bins.vis.abs().mean()[None], place[None], usual_log_size(origin[:1]).exp())

    def image(self, pairs: int, generator: torch.Generator, watch: Watcher) -> dict[str, np.ndarray]:
        """The fields of an `EpochImage`, and of any `EpochPolarisation`, from up to so many `pairs` of fits.

        `watch` sees the first of each pair after every round.
        """
        data, bins, seconds, band_share = self.data, self.bins, self.prepared.still_seconds, SETTINGS.band_share

        def finished(number: int, check: Callable[[], None]) -> Estimate:
            def seen(estimate: Estimate) -> None:
                check()
                if number % 2 == 0:
                    watch(estimate)

            steps = self.options.recipe.steps
            estimate = self.grow(bins, generator.initial_seed() + 1 + number, seen)
            return refine(estimate, SETTINGS.last_steps if steps is None else steps, 1.0)

        def pair(first: int) -> list[Estimate]:
            return side_by_side([partial(finished, number) for number in (first, first + 1)])

        if len(bins) > SETTINGS.most_bins and seconds < self.prepared.longest_seconds and self.priors.phase.all():
            # Phases change too fast to average. With an image, they can be taken out first.
            data, seconds = self._without_phases(watch), self.prepared.longest_seconds
            bins = Bins.of(data, self.fringe_uas, seconds, band_share)
        fits = pair(0)
        while _is_smeared(fits[0]) and band_share > 3e-4:
            seconds, band_share = seconds / 3, band_share / 3
            if len(bins) < len(finer := Bins.of(data, self.fringe_uas, seconds, band_share)) <= 2 * SETTINGS.most_bins:
                bins = finer
                fits = pair(0)
        if pairs > 1 and len(bins) * len(fits[0].components) ** 2 < SETTINGS.most_work:
            fits += pair(2)

        draws = self.options.recipe.posterior_draws
        image = combined(fits, draws, generator)
        if self.options.stokes == "I":
            return image._asdict()
        best, leaks = min(fits, key=lambda fit: fit.cost), bool(self.priors.amplitude.any() or self.priors.phase.any())
        return image._asdict() | polarise(best, image, leaks, draws, generator)._asdict()

    def grow(self, bins: Bins, seed: int, watch: Watcher, rounds: int = SETTINGS.most_rounds) -> Estimate:
        """The noise is whatever the image does not yet explain, so it falls from round to round."""
        errors, generator = self._errors(bins), torch.Generator().manual_seed(seed)
        offsets = torch.zeros(bins.stations, dtype=torch.float64)
        estimate = Estimate(errors, self.spot, self.spot[:, 3], offsets, self.flux_jy)
        maps = Maps(bins, self.centre, self.field, errors.backend)
        most, lowest, idle = min(SETTINGS.most_components, len(bins) // SETTINGS.bins_per_component), math.inf, 0
        for done in range(rounds):
            estimate = refine(estimate, SETTINGS.steps_per_round, 3.0)
            errors.learn_noise(estimate.fit, 4 * len(estimate.components))
            if done >= 2:
                errors.learn_gains(estimate.fit, estimate.offsets, estimate.projection.phase_variance())
            watch(estimate := estimate.but())
            idle = idle + 1 if estimate.cost > lowest - SETTINGS.progress else 0
            lowest, count = min(estimate.cost, lowest), len(estimate.components)
            if (idle >= 2 and done >= 3) or done == rounds - 1:
                break
            core = brightest_place(estimate.components)
            estimate = grown(estimate, maps, min(2 + count // 3, most - count), core, generator)
        return estimate

    def _errors(self, bins: Bins) -> Errors:
        return Errors(bins, self.priors, self.prepared, self.options.host_backend)

    def _without_phases(self, watch: Watcher) -> Visibilities:
        data, first = self.data, self.grow(self.bins.thinned(SETTINGS.most_bins), 0, watch)
        found = self._errors(self.bins).calibrate(visibilities(first.components, self.bins), first.offsets, None)
        phases = found.solution.log_gains.imag.numpy()[even_bins(data.index.times, self.prepared.still_seconds)]
        return replace(data, **data._divided(data.index.on_baselines(np.exp(1j * phases))))


def _coherent_peak(bins: Bins, maps: Maps) -> tuple[Tensor, bool]:
    """That of the dirty map, and whether so much of the signal adds up there that the phases must be calibrated."""
    amplitude = bins.vis.abs()
    weighted = bins.vis / (bins.sigma / bins.sigma.median()).clamp(min=1) ** 2 / (amplitude + amplitude.median())
    # Arbitrary phases also add up somewhere, by chance: more so, the fewer scans there are.
    turns = np.exp(2j * np.pi * np.random.default_rng(0).random((bins.frames, bins.stations)))
    scan = np.unique(bins.data.index.times // _SCAN_HOURS, return_inverse=True)[1]
    peak, chance = (
        maps.peaks(weighted * each, 1) for each in (1, torch.tensor(bins.data.index.on_baselines(turns[scan])))
    )
    needed = max(SETTINGS.coherent_share * weighted.abs().sum(), SETTINGS.above_chance * chance[:, 3].sum())
    return peak, bool(peak[:, 3].sum() > needed)


def _is_smeared(estimate: Estimate) -> bool:
    """Whether bins are too long for the image. Their loss is taken for a Gaussian, which holds while it is small."""
    components, bins = estimate.components, estimate.errors.bins
    near, far = (unit_visibilities(each, bins).abs() for each in (shifted(components, -components[:, 1:3]), components))
    miss = (0.2 * (near - far) ** 2 / (near + 1e-30)) @ components[:, 0]
    return bool((miss / estimate.errors.sigma).square().mean() > 0.02)
