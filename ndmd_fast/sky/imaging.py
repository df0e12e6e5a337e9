"""An imaging problem before a field of view and a grid are chosen: what a search for visibilities starts from."""

from dataclasses import replace

import numpy as np
import torch

from ndmd_fast.data import Visibilities, site_of
from ndmd_fast.data.checks import listed
from ndmd_fast.errors import InputError
from ndmd_fast.model import Domain
from ndmd_fast.sky.calibration import Calibration
from ndmd_fast.sky.flux import Flux
from ndmd_fast.sky.gains import StationPriors
from ndmd_fast.sky.likelihood import RADIANS_PER_UAS, VisibilityLikelihood
from ndmd_fast.sky.terms import ClosureTerm
from ndmd_fast.subject import LightCurve, Options

DEFAULT_AMPLITUDE_PRIOR = 0.1
_CLOSURE_PRIOR = 0.5  # gains this loose leave only the closure quantities
_NEGATIVITY_PER_ROW = 30.0


class Imaging:
    """The data, with the user's options worked out for them.

    Attributes:
        modes: As in `fit`, but 0 if there is only one time stamp.
        terms: The weight of each data term.
        amplitude_prior, phase_prior: (S,) in the order of `data._index.stations`.
        prior_given: (S,) True where the user set the prior, which a search should then leave alone.
        beam_uas: The fringe spacing of the longest baseline.
    """

    def __init__(self, data: Visibilities, options: Options, calibration: Calibration | None = None):
        self.data, self.options, self.calibration = data, options, calibration
        self.hours = data._index.times
        if len(self.hours) == 1 and options.modes:
            raise InputError(f"modes={options.modes} needs data at more than one time; use modes=0 for a still image")
        self.modes = 0 if len(self.hours) == 1 else options.modes
        longest = np.hypot(data.u, data.v).max()
        if not longest or not np.abs(data.vis).max():
            raise InputError("every baseline, or every visibility, is zero, so there is nothing to image")
        self.beam_uas = float(1 / longest / RADIANS_PER_UAS)
        self.solves_gains = options.gains is not False
        self.terms = options.data_terms or {"visibility": 1.0}
        self.amplitude_prior, self.phase_prior, self.prior_given = self._station_priors()
        self.flux = self._flux().beside(calibration.resolved_jy if calibration else 0.0)

    def domain(self, fov_uas: float, npix: int) -> Domain:
        edges = (fov_uas / 2, -fov_uas / 2)  # column 0 is east, and row 0 north
        return Domain(
            kind="sky",
            x_edges=edges,
            y_edges=edges,
            shape=(int(npix), int(npix)),
            time_start=float(self.hours[0]),
            time_span=float(np.ptp(self.hours)) or 1.0,
            epoch=str(np.datetime64("1858-11-17T00:00:00") + np.timedelta64(self.data.mjd, "D")),
            value_scale=self.flux.mean_jy,
            light_curve=self.flux.light_curve,
            name="intensity",
            units="Jy/pixel",
            x_name="offset east",
            y_name="offset north",
        )

    def priors(self) -> StationPriors | None:
        return self._priors(self.amplitude_prior, self.phase_prior, ~self.prior_given) if self.solves_gains else None

    def search_priors(self) -> tuple[StationPriors | None, np.ndarray]:
        """Priors for a search, and the stations whose widths it may learn.

        It always works on complex visibilities. For other data terms it frees the gains that they ignore.
        """
        if "visibility" in self.terms:
            return self.priors(), ~self.prior_given
        fixed = np.zeros_like(self.prior_given)
        widths = self.amplitude_prior * self.solves_gains if "amplitude" in self.terms else fixed + _CLOSURE_PRIOR
        return self._priors(widths, fixed + np.inf, fixed), fixed

    def _priors(self, amplitude: np.ndarray, phase: np.ndarray, learnt: np.ndarray) -> StationPriors:
        stations, slow = self.data._index.stations, amplitude[None]
        if self.calibration:
            slow = self.calibration.slow_widths(stations, amplitude, learnt)
            amplitude = np.maximum(amplitude, learnt * self.calibration.wander_of(stations))
        amplitudes, phases, slow_widths = (
            torch.tensor(a, device=self.options.device) for a in (amplitude, phase, slow)
        )
        return StationPriors(amplitudes, phases, len(self.hours), slow_widths)

    def on(self, data: Visibilities, calibration: Calibration | None = None) -> "Imaging":
        """The same task for these rows, averaged or thinned."""
        options = self.options
        if isinstance(options.flux, tuple) and np.ndim(options.flux) == 1:  # one for each of the user's time stamps
            options = replace(options, flux=self.flux.light_curve)
        if isinstance(options.gains, dict):  # thinning may lose a station
            present = {*data._index.stations, *map(site_of, data._index.stations)}
            options = replace(options, gains={name: prior for name, prior in options.gains.items() if name in present})
        return Imaging(data, replace(options, modes=0) if len(data._index.times) == 1 else options, calibration)

    def likelihood(
        self,
        domain: Domain,
        *,
        priors: StationPriors | None = None,
        noise_floor_jy: float = 0.0,
        negativity_weight: float | None = None,
        flux: Flux | None = None,
    ) -> VisibilityLikelihood:
        options = self.options
        if negativity_weight is None:
            negativity_weight = _NEGATIVITY_PER_ROW * len(self.data) / len(self.hours)
        likelihood = VisibilityLikelihood(
            self.data,
            domain,
            flux or self.flux,
            priors=priors or self.priors(),
            terms=self.terms,
            negativity_weight=options.recipe.negativity * negativity_weight,
            device=options.device,
            backend=options.backend,
            noise_floor_jy=noise_floor_jy,
            band_limited=options.recipe.start == "search",
        )
        for name, term in likelihood.terms.items():
            if isinstance(term, ClosureTerm) and not term.independent:
                raise InputError(
                    f"{name} cannot be a data term, as no time stamp has {term.corners} stations that close; "
                    "average the data onto common times, or choose other data_terms"
                )
        return likelihood

    def _station_priors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        stations, gains = self.data._index.stations, self.options.gains
        named = gains if isinstance(gains, dict) else dict.fromkeys(stations, gains) if isinstance(gains, tuple) else {}
        if unknown := sorted(set(named) - {*stations, *map(site_of, stations)}):
            raise InputError(f"gains= names {listed(unknown)}, but the data's stations are {listed(stations, 40)}")
        given = [named.get(station, named.get(site_of(station))) for station in stations]
        amplitude = [DEFAULT_AMPLITUDE_PRIOR if prior is None else prior[0] for prior in given]
        phase = [np.inf if prior is None or prior[1] is None else prior[1] for prior in given]
        return np.array(amplitude), np.array(phase), np.array([prior is not None for prior in given])

    def _flux(self) -> Flux:
        if self.options.flux is not None:
            return Flux.given(self._light_curve(), self.hours)
        measured = Flux.from_shortest_baselines(self.data)
        if not {"visibility", "amplitude"} & set(self.terms):  # closures say nothing of any frame's total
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
