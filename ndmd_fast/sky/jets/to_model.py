"""From the epochs' components to a NeuralDMD model on a field that follows the emission."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.data.epochs import epoch_hours, epoch_slices
from ndmd_fast.model import DirectSpectrum, NeuralDMD, Posterior
from ndmd_fast.model.bumps import BumpModes
from ndmd_fast.sky.imaging import Imaging
from ndmd_fast.sky.instrument import Calibration, Noise, SkyStart
from ndmd_fast.sky.jets.components import covariances, shifted
from ndmd_fast.sky.jets.core import find_cores
from ndmd_fast.sky.jets.ensemble import EpochImage, overlaps
from ndmd_fast.sky.jets.motion import displacements
from ndmd_fast.sky.jets.polarisation import LEAKAGE_DRAWS, EpochPolarisation
from ndmd_fast.sky.jets.pyramid import bumps_of
from ndmd_fast.sky.jets.settings import SETTINGS
from ndmd_fast.sky.jets.timeline import EpochSeries

_PIXELS_PER_FRINGE, _NPIX_RANGE = 4, (64, 384)
_MOST_MODE_VALUES = 1.6e7  # on the default grid, where the spectrum and the saved preview evaluate all the modes
_LEAST_FIELD, _MARGIN = 16.0, 3.0  # fringes


@dataclass(frozen=True, kw_only=True, eq=False)
class JetStart(SkyStart):
    """A finished model: the trainer has nothing to add. `epochs` may be only the first few, after Ctrl-C."""

    epochs: list[EpochImage]
    linear: list[EpochPolarisation]  # empty for Stokes I alone


@torch.no_grad()
def to_model(imaging: Imaging, epochs: list[EpochImage], linear: list[EpochPolarisation]) -> JetStart:
    options, fringe_uas = imaging.options, imaging.beam_uas
    images = [torch.tensor(epoch.components) for epoch in epochs]
    cores, axis = find_cores([image[image[:, 0] > 0] for image in images])
    # One epoch with calibrated phases has a position worth keeping, and without gains there is nothing to move it.
    stays = (len(images) == 1 and epochs[0].has_position) or not imaging.solves_gains
    shifts = -cores * (not stays)
    times = imaging.domain(1.0, 1).scale_time(epoch_hours(imaging.hours)[: len(images)])
    centred = [shifted(image, -core) for image, core in zip(images, cores, strict=True)]
    moves = displacements(centred, times, axis) if len(images) > 1 else []
    images = [shifted(image, shift) for image, shift in zip(images, shifts, strict=True)]
    timeline = EpochSeries(images, times, moves, cores + shifts, options.modes)

    centre, width = (
        (torch.zeros(2, dtype=torch.float32), options.fov_uas / fringe_uas) if options.fov_uas else _field(images)
    )
    finest = min(_PIXELS_PER_FRINGE * width, math.sqrt(_MOST_MODE_VALUES / (1 + 2 * timeline.modes)))
    npix = options.recipe.npix or int(np.clip(16 * math.ceil(finest / 16), *_NPIX_RANGE))
    x_edges, y_edges = (((at + width / 2) * fringe_uas, (at - width / 2) * fringe_uas) for at in centre.tolist())
    flux_jy = float(np.mean([image[:, 0].sum() for image in images]))
    domain = replace(imaging.domain(width * fringe_uas, npix), x_edges=x_edges, y_edges=y_edges, value_scale=flux_jy)

    def modelled(timeline: EpochSeries, draws: list[Tensor]) -> tuple[NeuralDMD, Callable[..., Posterior | None]]:
        """One Stokes parameter."""
        omega = timeline.omega
        weights = timeline.series @ timeline.frames.table(len(timeline.samples), keys) / flux_jy
        spectrum = DirectSpectrum.from_values(0 * omega, omega)

        @torch.no_grad()
        def posterior(*_: NeuralDMD) -> Posterior | None:
            if not len(draws[0]):
                return None
            deviations, mixing = timeline.deviations(draws, keys, torch.Generator().manual_seed(options.seed))
            fixed = torch.zeros(len(deviations), len(omega), dtype=torch.float32)
            # Three digits are plenty for an error bar, and the zeros behind them take no space in a file.
            return Posterior(deviations.div_(flux_jy).bfloat16()[:, :, None], fixed, fixed, bumps, mixing)

        model = NeuralDMD(BumpModes.from_weights(weights, bumps), spectrum, 0 * omega + SETTINGS.fade)
        return model.requires_grad_(False), posterior

    keys = timeline.frames.key.unique()
    bumps = bumps_of(keys)
    bumps = torch.column_stack([centre - bumps[:, :2], bumps[:, 2]]) * 2 / width
    inside = (bumps[:, :2].abs() < 1).all(1)
    keys, bumps = keys[inside], bumps[inside]
    model, posterior = modelled(timeline, [torch.tensor(epoch.draws) for epoch in epochs])
    polarisation = []
    for part in (np.real, np.imag) * bool(linear):  # Q and U ride on the components of I
        own = [
            torch.column_stack([torch.tensor(part(p.linear)), i[:, 1:]]) for p, i in zip(linear, images, strict=True)
        ]
        steps = [_polarised_draws(epoch, each, part) for epoch, each in zip(epochs, linear, strict=True)]
        polarised, drawn = modelled(replace(timeline, images=own, wanted_modes=timeline.modes), steps)
        polarisation.append((polarised, drawn()))

    return JetStart(
        model=model,
        domain=domain,
        posterior=posterior,
        channels=tuple(polarisation),
        linear=linear,
        epochs=epochs,
        instrument=_instrument(imaging, epochs, linear, is_moved=not stays),
        notes={
            "imager": "jet",
            "phases": "calibrated" if all(each.has_position for each in epochs) else "free",
            "epochs": len(images),
            "components": sum(int(image[:, 0].count_nonzero()) for image in images),
            "core_uas": ((cores + shifts).mean(0) * fringe_uas).round(decimals=2).tolist(),
            "jet_angle_deg": math.degrees(math.atan2(*axis.tolist())) % 360,
            "bank_modes": timeline.modes,
        },
    )


def _instrument(
    imaging: Imaging, epochs: list[EpochImage], linear: list[EpochPolarisation], is_moved: bool
) -> Calibration:
    """Each epoch has its own, as receivers change over the years. One that Ctrl-C came before keeps the priors."""
    data, index, priors = imaging.data, imaging.data.index, imaging.gains
    spans, given = epoch_slices(data.time), Calibration.as_given(data, priors)
    scatter, phase = (np.tile(each, (len(spans), 1)) for each in (priors.amplitude, priors.phase))
    sigma, noises = data.sigma.copy(), np.full((len(spans), 2), np.nan)
    leakage = np.full((LEAKAGE_DRAWS, *scatter.shape, 2), complex(np.nan, np.nan))
    for number, (epoch, rows, frames) in enumerate(zip(epochs, spans, epoch_slices(index.times), strict=False)):
        own = np.union1d(index.station1[rows], index.station2[rows])
        given.slow[frames, own], scatter[number, own], phase[number, own] = epoch.offsets, epoch.amplitude, epoch.phase
        noises[number] = epoch.sigma_scale, epoch.fraction
        sigma[rows] = np.sqrt(Noise(*noises[number]).variance(sigma[rows], abs(data.vis[rows])))
        if linear:
            leakage[:, number, own] = linear[number].leakage
    which = slice(None) if spans[1:] else 0
    scale, fraction = noises[which].T
    return replace(
        given,
        scatter=scatter,
        phase=np.full_like(phase, np.inf) if is_moved else phase,
        sigma=sigma,
        figures={"sigma_scale": scale, "systematic_fraction": fraction, "resolved_flux_jy": 0 * scale},
        leakage=leakage[:, which] if linear and imaging.solves_gains else None,
    )


def _polarised_draws(epoch: EpochImage, linear: EpochPolarisation, part: Callable[..., np.ndarray]) -> Tensor:
    """Deviations of Q or U: those of Stokes I times its fractional polarisation, and those of that fraction."""
    draws, units = epoch.draws.copy(), torch.tensor(epoch.components).index_fill(1, torch.tensor(0), 1)
    # Overlapping components trade flux, so each takes the fraction of the image at its place, and not its own.
    near = overlaps(units, units, units.new_zeros(1, 2))[0].view(len(units), -1).numpy()
    shares = near @ linear.linear / (near @ epoch.components[:, 0]).clip(min=1e-300)
    draws[..., 0] = part(shares * draws[..., 0] + linear.linear_draws)
    return torch.tensor(draws)


def _field(images: list[Tensor]) -> tuple[Tensor, float]:
    """The centre and the side of a square around every component, out to where it is a 10,000th of the flux."""
    components = torch.cat([image[image[:, 0] > 0] for image in images])
    share = components[:, :1] * len(images) / components[:, 0].sum()
    reach = covariances(components)[:, ::2].sqrt() * (2 * (share / 1e-4).clamp(min=3).log()).sqrt() + _MARGIN
    low, high = (components[:, 1:3] - reach).amin(0), (components[:, 1:3] + reach).amax(0)
    return (low + high) / 2, max(float((high - low).max()), _LEAST_FIELD)
