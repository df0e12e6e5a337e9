"""The one model of a compact source and its instrument, as a potential for the sampler."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ndmd_fast.data.units import RADIANS_PER_UAS
from ndmd_fast.ops.graph import Array, Graph, complex_product, concatenate, phasor, stack
from ndmd_fast.sky.compact import instrument, source
from ndmd_fast.sky.compact.disc import PIXEL_WIDTH, Disc, Functions
from ndmd_fast.sky.compact.hyperpriors import Hyperparameters
from ndmd_fast.sky.compact.motion import Motion
from ndmd_fast.sky.compact.nights import Night
from ndmd_fast.sky.compact.settings import SETTINGS
from ndmd_fast.sky.imaging import Imaging


@dataclass(frozen=True, eq=False)
class SourceLayout:
    """Where the model lives, and which of its parts are there."""

    fringe_uas: float
    centre_uas: tuple[float, float]
    disc: Disc
    window_hours: float  # of the longest night
    pace: float  # of the continuum
    light_curve: Motion | None = None
    motion: Motion | None = None
    polarised: bool = False

    @cached_property
    def still(self) -> Functions:
        return self.disc.functions(SETTINGS.still_cycles * min(1, SETTINGS.radii[0] / self.disc.radius) ** 0.6)

    @cached_property
    def moving(self) -> Functions:
        return self.disc.functions(SETTINGS.moving_cycles * min(1, SETTINGS.radii[0] / self.disc.radius) ** 0.6)

    def times(self, night: Night, hours: np.ndarray) -> np.ndarray:
        return (hours - night.middle_hours) / self.window_hours


class Model:
    """`added` is the node of the variance that annealing adds, in typical amplitudes; `recorded` has a draw's."""

    def __init__(self, imaging: Imaging, layout: SourceLayout, nights: list[Night]):
        self.imaging, self.layout, self.nights, self.graph = imaging, layout, nights, Graph()
        self._hyper = hyper = Hyperparameters(self.graph)
        self.recorded, self._added, self.values = hyper.recorded, self.graph.allocate(), 0
        gaps_hours = np.diff([night.middle_hours for night in nights])
        polarised = source.still_polarisation(hyper, layout.still, gaps_hours) if layout.polarised else None
        weights = source.with_polarisation(source.still_weights(hyper, layout.still, gaps_hours), polarised, 1)
        shared = source.envelope(hyper, layout.disc).reshape(1, 4, -1)
        if layout.polarised:
            even = np.outer([1, 0, 0, 0], np.ones(len(layout.disc.x)))
            shared = concatenate([shared, hyper("net_polarisation", 2).reshape(2, 1, 1) * even])
        misfits = [
            self._add_night(number, night, shared.stored() + source.on_quadrant(layout.still, weights[number]))
            for number, night in enumerate(nights)
        ]
        hyper.record("chi2", stack(misfits).sum() * (1 / self.values))
        self.added = self._added.nodes

    def _add_night(self, number: int, night: Night, still: Array) -> Array:
        hyper, layout, imaging, data = self._hyper, self.layout, self.imaging, night.data
        index, times = data.index, layout.times(night, data.index.times)
        stokes, log_total = self._visibilities(number, night, hyper.record(f"still {number}", still))

        log_flux, gains = hyper.log(f"flux {number}"), self.graph.array(np.zeros(len(data)))
        if imaging.options.flux is not None:
            log_flux = self.graph.array(0.0)
        true_flux = log_flux
        if imaging.solves_gains or imaging.frees_amplitudes:
            amplitudes, common = instrument.log_amplitudes(hyper, imaging, night, number, times, layout.pace)
            if imaging.options.flux is None:  # the data hold only the product, so that is the parameter
                true_flux = log_flux - 2 * common
            else:
                amplitudes = amplitudes + common
            gains = (amplitudes[index.frame, index.station1] + amplitudes[index.frame, index.station2]).stored()
        if not {"visibility", "amplitude", "log_closure_amplitude"} & set(imaging.terms):
            gains = gains + 0.5 * self.graph.normal(f"amplitudes {number} {len(data)}", len(data))
        hyper.record(f"log flux {number}", true_flux)
        level = log_flux - log_total
        if imaging.options.flux is not None:
            level = level + np.log(imaging.flux.at(index.times) / night.unit_jy)
        elif layout.light_curve:
            level = level + layout.light_curve.log_flux(hyper, number, times)
        stokes = stokes * (level[index.frame] + gains).exp().reshape(-1, 1, 1)

        if night.is_short.any():  # flux that is far wider than the field
            shares = (
                concatenate([self.graph.array([1.0]), hyper("resolved_polarisation", 2)])
                if layout.polarised
                else np.ones(1)
            )
            outside = (log_flux + gains[night.is_short]).exp().reshape(-1, 1) * (hyper(f"resolved {number}") * shares)
            stokes = stokes + outside[night.is_short.cumsum() - 1, :, None] * np.outer(night.is_short, [1, 0])[:, None]
        model, observed, sigma = stokes[:, :1], data.vis[:, None], data.sigma[:, None]
        variances = [instrument.variances(hyper, imaging, night, data.sigma)]
        if layout.polarised and data.rl is not None:
            model = concatenate(
                [model, instrument.cross_hands(hyper, imaging, night, number, times, layout.pace, stokes)], 1
            )
            observed, sigma = np.c_[observed, data.rl, data.lr], np.c_[sigma, data.rl_sigma, data.lr_sigma]
            variances += [
                instrument.variances(hyper, imaging, night, np.nan_to_num(each, posinf=0), "cross_")
                for each in sigma.T[1:]
            ]
        turn = np.exp(-2j * np.pi * RADIANS_PER_UAS * np.c_[data.u, data.v] @ layout.centre_uas) / night.unit_jy
        tails = (hyper("outliers") * self.graph.normal(f"outliers {number} {len(data)}", len(data), 1)).exp()
        variance, self.values = (
            stack(variances, 1) * tails + self._added * night.typical**2,
            self.values + np.isfinite(sigma).sum(),
        )
        return instrument.add_likelihood(imaging, night, model, variance, observed * turn[:, None], np.isfinite(sigma))

    def _visibilities(self, number: int, night: Night, still: Array) -> tuple[Array, Array]:
        """Those of the fields at each row (N, channels, complex), and the log of each time stamp's total."""
        hyper, layout, disc, motion = self._hyper, self.layout, self.layout.disc, self.layout.motion
        points = night.points(motion is not None)
        if motion:
            polarised = source.moving_polarisation(hyper, layout.moving, motion, number) if layout.polarised else None
            weights = source.with_polarisation(
                source.moving_weights(hyper, layout.moving, motion, number), polarised, 1
            )
            weights = motion.waves(hyper, layout.times(night, night.frame_hours)) @ hyper.record(
                f"moving {number}", weights
            )
            tables = layout.moving.ends, layout.moving.table
        else:
            weights, tables = self.graph.allocate(2, len(still), 0), (np.zeros(4, int), np.zeros((len(disc.x), 0)))
        frames = self.graph.visibilities(
            still, weights, disc.line_ends, *tables, points.cycles * disc.pixel, points.counts
        )
        log_total = frames[:, 0, 0, 0].log()[night.frame_of_stamp * (motion is not None)]
        if not self.imaging.slides:
            centre, cycles = hyper(f"centre {number}", 2), points.cycles[:, None]
            frames = complex_product(frames, phasor((centre * (2 * np.pi * cycles)).sum()))
        response = np.exp(-2 * (np.pi * PIXEL_WIDTH * disc.pixel) ** 2 * (night.uv**2).sum(1))
        return frames[points.frame, :, points.point] * np.c_[response, response * points.sign][:, None], log_total
