"""An imaging problem before a field of view and a grid are chosen: what every fit of visibilities starts from."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ndmd_fast.data import Visibilities, site_of
from ndmd_fast.data.epochs import dates_of
from ndmd_fast.data.faraday import derotated_hands, rotation_measure
from ndmd_fast.data.units import RADIANS_PER_UAS
from ndmd_fast.errors import InputError
from ndmd_fast.model import Domain
from ndmd_fast.sky.flux import Flux
from ndmd_fast.sky.instrument import GainPriors
from ndmd_fast.subject import LightCurve, Options


class Imaging:
    """The data, with the user's options worked out for them.

    Attributes:
        modes: As in `fit`, but 0 if there is only one time stamp.
        terms: The weight of each data term.
        beam_uas: The fringe spacing of the longest baseline.
    """

    def __init__(self, data: Visibilities, options: Options):
        self.data, self.options = data, options
        self.hours = data.index.times
        if len(self.hours) == 1 and options.modes:
            raise InputError(f"modes={options.modes} needs data at more than one time; use modes=0 for a still image")
        self.modes = 0 if len(self.hours) == 1 else options.modes
        longest = np.hypot(data.u, data.v).max()
        if not longest or not np.abs(data.vis).max():
            raise InputError("every baseline, or every visibility, is zero, so there is nothing to image")
        self.beam_uas = float(1 / longest / RADIANS_PER_UAS)
        self.solves_gains = options.gains is not False
        self.terms = options.data_terms or {"visibility": 1.0}
        self.gains = GainPriors.of(data.index.stations, options)
        self.flux = self._flux()

    @cached_property
    def rotation_measure(self) -> tuple[float, float]:
        return rotation_measure(self.data) if self.options.stokes != "I" else (0.0, 0.0)

    @cached_property
    def derotated(self) -> Visibilities:
        """The data with the cross hands that are to be fitted, if any, turned to the angle of the band's centre."""
        if self.data.rl is None:
            return self.data
        hands = derotated_hands(self.data, self.rotation_measure[0])
        return replace(self.data, **(hands if self.options.stokes != "I" else dict.fromkeys(hands)))

    @property
    def slides(self) -> bool:
        """Whether the data are blind to a shift of the image."""
        return bool(np.isfinite(self.gains.phase).sum() < 2)

    @property
    def frees_amplitudes(self) -> bool:
        return not {"visibility", "amplitude"} & set(self.terms)

    def domain(self, fov_uas: float, npix: int) -> Domain:
        edges = (fov_uas / 2, -fov_uas / 2)  # column 0 is east, and row 0 north
        return Domain(
            kind="sky",
            x_edges=edges,
            y_edges=edges,
            shape=(int(npix), int(npix)),
            time_start=float(self.hours[0]),
            time_span=float(np.ptp(self.hours)) or 1.0,
            epoch=str(dates_of(self.data.mjd, 0).astype("datetime64[s]")),
            value_scale=self.flux.mean_jy,
            light_curve=self.flux.light_curve,
            name="intensity",
            units="Jy/pixel",
            x_name="offset east",
            y_name="offset north",
        )

    def on(self, data: Visibilities) -> "Imaging":
        """The same task for these rows, averaged or thinned."""
        options = self.options
        if isinstance(options.flux, tuple) and np.ndim(options.flux) == 1:  # one for each of the user's time stamps
            options = replace(options, flux=self.flux.light_curve)
        if isinstance(options.gains, dict):  # thinning may lose a station
            present = {*data.index.stations, *map(site_of, data.index.stations)}
            options = replace(options, gains={name: prior for name, prior in options.gains.items() if name in present})
        return Imaging(data, replace(options, modes=0) if len(data.index.times) == 1 else options)

    def _flux(self) -> Flux:
        if self.options.flux is not None:
            return Flux.given(self._light_curve(), self.hours)
        measured = Flux.from_shortest_baselines(self.data)
        if self.frees_amplitudes:  # closures say nothing of any frame's total
            return Flux.given(((float(self.hours[0]),), (measured.mean_jy,)), self.hours)
        return measured if self.solves_gains else replace(measured, rule="free")

    def _light_curve(self) -> LightCurve:
        hours, given = self.hours, np.array(self.options.flux)
        if given.ndim == 0:
            return (float(hours[0]),), (float(given),)
        if given.ndim == 1:
            if len(given) != len(hours):
                raise InputError(
                    f"flux has {len(given)} values for the data's {len(hours)} time stamps; "
                    "give one for each, or a light curve (hours, Jy)"
                )
            given = np.stack([hours, given])
        slack = 0.05 * np.ptp(hours) + np.diff(given[0]).min(initial=np.ptp(given[0]))
        if given[0, 0] > hours[0] + slack or given[0, -1] < hours[-1] - slack:
            raise InputError(
                f"the light curve in flux= runs from {given[0, 0]:g} to {given[0, -1]:g} h, but the data from "
                f"{hours[0]:g} to {hours[-1]:g} h; give its times in hours from 0 UT of MJD {self.data.mjd}"
            )
        return tuple(given[0].tolist()), tuple(given[1].tolist())
