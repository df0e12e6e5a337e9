"""The data as the sampler takes them: night by night, with σ put right, and averaged for a still or a movie."""

import math
from functools import cached_property

import numpy as np

from ndmd_fast.data import Visibilities
from ndmd_fast.data.epochs import night_slices
from ndmd_fast.data.units import RADIANS_PER_UAS
from ndmd_fast.sky.advice import require_detection
from ndmd_fast.sky.compact.motion import Continuum
from ndmd_fast.sky.compact.nights import Night
from ndmd_fast.sky.imaging import Imaging
from ndmd_fast.sky.preparation import Preparation
from ndmd_fast.sky.scales import SkyScales
from ndmd_fast.sky.scatter import short_length

_STEPS_IN_AN_HOUR, _FEWEST_STEPS = 13.6, 2
_STEPS_POWER = 0.6  # of the hours: a long track is followed less closely, to bound its cost
_CYCLES_IN_A_STEP = 0.65
_FORECAST_HOURS, _FORECAST_WINDOWS = 2.0, (0.25, 1.25)


class Observation:
    def __init__(self, imaging: Imaging):
        data, self.imaging = imaging.data, imaging
        data, nights = imaging.derotated, night_slices(data.time)
        self.preparations = [Preparation(data._take(rows, "one night") if nights[1:] else data) for rows in nights]
        largest = max(self.preparations, key=lambda each: len(each.raw)).still
        require_detection(largest)
        scales = SkyScales.of(imaging.on(largest))
        self.fringe_uas, self.centre_uas = (
            scales.fringe_uas,
            (0.0, 0.0) if imaging.options.fov_uas else scales.centre_uas,
        )
        self.window_hours = max(float(np.ptp(each.raw.time)) for each in self.preparations) or 1.0

    @cached_property
    def still(self) -> list[Night]:
        return [self._night(each.raw, each.still) for each in self.preparations]

    @cached_property
    def moving(self) -> list[Night]:
        return [self._night(each.raw, each.moving) for each in self.preparations]

    @cached_property
    def continuum(self) -> Continuum:
        """It has 18 steps in 1.6 h, and no more than the time stamps can hold."""
        stamps = max(len(each.raw.index.times) for each in self.preparations)
        pace = max(min(_STEPS_IN_AN_HOUR * max(self.window_hours, 1) ** _STEPS_POWER, stamps / 2.5), _FEWEST_STEPS)
        period = 1 + float(np.clip(_FORECAST_HOURS / self.window_hours, *_FORECAST_WINDOWS))
        return Continuum(math.ceil(_CYCLES_IN_A_STEP * pace * period), period, pace)

    def _night(self, raw: Visibilities, data: Visibilities) -> Night:
        imaging, amplitude = self.imaging, abs(data.vis)
        is_short = np.hypot(data.u, data.v) < short_length(data)
        if imaging.options.flux is not None:
            unit_jy = imaging.flux.at(data.index.times).mean()
        else:
            unit_jy = np.median(amplitude[is_short]) if is_short.any() else np.quantile(amplitude, 0.97)
        uv, stations = (
            np.c_[data.u, data.v] * RADIANS_PER_UAS * self.fringe_uas,
            np.searchsorted(imaging.data.index.stations, data.index.stations),
        )
        return Night(data, uv, is_short, float(raw.time[[0, -1]].mean()), float(unit_jy or amplitude.max()), stations)
