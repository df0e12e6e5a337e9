"""Why an image should not be trusted, and what to change."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch

from ndmd_fast.data import Visibilities
from ndmd_fast.errors import InputError
from ndmd_fast.model import pixel_centres
from ndmd_fast.sky.flux import Flux
from ndmd_fast.sky.imaging import Imaging
from ndmd_fast.sky.instrument import SkyStart
from ndmd_fast.sky.scales import detected_fringe_uas
from ndmd_fast.sky.scatter import short_rows
from ndmd_fast.subject import Assessment
from ndmd_fast.training import Start

POOR_CHI2 = 2.0
# Of each amplitude. The sampler's noise has heavy tails and differs between baselines, which one σ for each row leaves
# out. So a fit that misses by less is not called poor.
_ALLOWED_MISS = 0.03
_LOW_CHI2 = 0.1
_LARGE_NOISE = 0.07  # beyond the thermal, in amplitudes; the EHT's files need 1 to 5 %
# The draws' mean squared distance from their mean, as a share of it, at half a fringe. On the suite, a movie's error
# is about twice that, and a still image's under it.
_UNDECIDED_MOVIE, _UNDECIDED_IMAGE = 0.04, 0.08
_RIM_SHARE = 0.15
_FEWEST_FREE = 100  # independent numbers in the data, for an image that is more than its prior
_SGR_A_DEG, _NEAR_DEG = (266.41682, -29.00784), 0.01
_LEAST_SEEN, _LENGTH_GROUPS = 0.32, 30  # on the suite, wide sources of which less was seen had errors over 0.3
_DETECTION = 4.0  # standard deviations


def require_detection(data: Visibilities) -> None:
    """Averaged data, with the right σ."""
    apart = ~short_rows(data)
    power = np.abs(data.vis[apart] / data.sigma[apart]) ** 2 / 2  # noise alone gives 1 ± 1
    if power.mean() < 1 + _DETECTION / np.sqrt(len(power)) and power.max() < np.log(len(power)) + 2 * _DETECTION:
        raise InputError(
            f"{data.source or 'the source'} is not detected: the visibilities are no larger than their noise, so there "
            "is nothing to image. Check that the file was fringe-fitted, and that its weights are right"
        )


def scattering_hint(data: Visibilities) -> str | None:
    near = np.hypot(data.ra_deg - _SGR_A_DEG[0], data.dec_deg - _SGR_A_DEG[1]) < _NEAR_DEG
    named = re.sub(r"[^a-z]", "", data.source.lower()) in ("sgra", "sgrastar")
    if not (near or named) or data.deblurred or data.simulated:
        return None
    return (
        "These are data of Sgr A*, and were not deblurred here. Unless that was done before, the movie shows the "
        "source through interstellar scattering; data.deblur(), or --deblur, takes out its blur."
    )


def missing_spacings(imaging: Imaging) -> Iterator[str]:
    """For a wide source. There all chains can agree on a wrong image, so their spread is no guide."""
    data, apart = imaging.data, ~short_rows(imaging.data)
    power = np.abs(data.vis[apart]) ** 2 - 2 * data.sigma[apart] ** 2
    groups = np.array_split(np.argsort(np.hypot(data.u, data.v)[apart]), min(_LENGTH_GROUPS, len(power)))
    seen_jy = math.sqrt(max(0.0, *(np.median(power[group]) for group in groups)))
    if (share := seen_jy / imaging.flux.mean_jy) < _LEAST_SEEN:
        yield (
            f"The source is wide, and no baseline between two sites sees more than {share:.0%} of its flux. So the "
            "data leave its extent and its faint parts undecided, by more than the error bars say; sharp, bright "
            "features are safer. What would settle it: shorter baselines."
        )


def advise(imaging: Imaging, start: Start, assessment: Assessment) -> Iterator[str]:
    """On a fit of a compact source."""
    notes, vis = {**start.notes, **assessment.notes}, imaging.data.vis
    if (chi2 := notes["learnt_chi2"]) > 1 and isinstance(start, SkyStart) and "visibility" in imaging.terms:
        misses = abs(vis - assessment.prediction) / np.hypot(start.instrument.sigma, _ALLOWED_MISS * abs(vis))
        chi2 = max(np.square(misses).sum() / max(notes["degrees_of_freedom"], 1), 1)
    pixel_uas = notes.get("pixel_uas", notes["fov_uas"] / notes["npix"])
    stations, freedom = len(imaging.data.index.stations), notes["degrees_of_freedom"]
    remedies = "; or ".join(_remedies(imaging))
    if not chi2 <= POOR_CHI2:
        against = " even against the noise that it learnt" * ("learnt_noise" in notes)
        yield f"The fit is poor: reduced χ² is {chi2:.3g}{against}, where 1 is good. Try to {remedies}."
    elif (fraction := notes.get("learnt_noise", 0)) > _LARGE_NOISE:
        yield (
            f"The fit is poor: it has to put {fraction:.0%} of each amplitude down to systematic error, which may be "
            f"motion or structure that it missed. Try to {remedies}."
        )
    if (sites := _site_count(imaging.data)) < 4:
        few = "Three stations give three baselines" if sites == 3 else "Two stations give one baseline"
        few += ", if those at one site count as one" * (sites < stations)
        yield f"{few}. That cannot make an image, and this one is little more than its prior."
    elif len(imaging.hours) == 1 and freedom < _FEWEST_FREE:
        yield (
            f"One time stamp of {stations} stations holds only about {max(freedom, 0):.0f} independent numbers, so the "
            "image is little more than its prior. Fit a longer stretch, over which the Earth turns the baselines."
        )
    elif freedom < 0.2 * len(imaging.data):
        yield (
            "The gains absorb nearly all of the data, since few time stamps have three stations, so the image is "
            "little more than its prior. Average the data onto common times, or, if they are calibrated, "
            "pass gains=False."
        )
    elif chi2 < _LOW_CHI2:
        yield (
            f"Reduced χ² is only {chi2:.2g}: σ is far larger than the scatter of the data, so the image is smoother "
            "and its error bars wider than they need be. Inflate σ less, or check the file's weights."
        )
    yield from _undecided(imaging, notes)
    if pixel_uas > (fringe_uas := detected_fringe_uas(imaging)) / 2:
        yield (
            f"Pixels of {pixel_uas:.3g} µas are too coarse for fringes of {fringe_uas:.3g} µas. "
            "Lower fov_uas=, raise the recipe's npix=, or drop the longest baselines."
        )
    if notes["fov_uas"] < imaging.beam_uas:
        yield (
            f"The field of view, {notes['fov_uas']:.3g} µas, is smaller than the array's resolution, "
            f"{imaging.beam_uas:.3g} µas. Raise fov_uas= (in microarcseconds), or leave it out."
        )
    elif (share := notes["rim_share"] if "rim_share" in notes else _rim_share(imaging, start)) > _RIM_SHARE:
        yield (
            f"{share:.0%} of the flux lies at the rim of the field, so the source may not fit in "
            f"{notes['fov_uas']:.3g} µas. Raise fov_uas=, or leave it out."
        )


def _site_count(data: Visibilities) -> int:
    index, short = data.index, short_rows(data)
    return len(index.stations) - len(np.unique(np.maximum(index.station1, index.station2)[short]))


def _undecided(imaging: Imaging, notes: Mapping[str, Any]) -> Iterator[str]:
    moves = notes.get("motion") != "still"
    if (spread := notes.get("spread", 0)) < (_UNDECIDED_MOVIE if moves else _UNDECIDED_IMAGE):
        return
    what = "the source's shape and its motion" if moves else "the source's shape"
    cures = ["more stations, or a second band"] + ["a longer track"] * (not moves)
    cures += ["phases that are calibrated (then pass gains=False)"] * imaging.solves_gains
    cures += ["the flux of the compact source (flux=)"] * (imaging.solves_gains and imaging.options.flux is None)
    check = "Trust only what stands in sample_movies() and in any rivals too"
    if imaging.options.recipe.name != "fast":
        check = "recipe='fast' gives error bars and rivals that show how"
    yield (
        f"The data leave {what} undecided: {'movies' if moves else 'images'} that fit them differ from this one by "
        f"about {math.sqrt(spread):.0%} (RMS, at half the array's resolution). {check}. "
        f"What would settle it: {'; or '.join(cures)}."
    )


def polarisation_warnings(spread: float, noise: float) -> Iterator[str]:
    """`spread` is the variance of Q + iU over its mean's square, and `noise` the cross hands', in amplitudes."""
    if noise > _LARGE_NOISE:
        yield (
            "The cross hands fit no polarised sky, as when the stations' R−L phases have not been aligned, or the file "
            "names the wrong mounts. So do not trust Q and U: correct those, and fit again."
        )
    elif spread > 1:
        yield "The cross hands show no polarisation above their noise, so Q and U are upper limits: read their std."


def _rim_share(imaging: Imaging, start: Start) -> float:
    """The share of the mean image in the outer sixteenth on each side, where a blank field would have 23 %."""
    model, axis = start.model, pixel_centres(start.domain.shape[0], start.model.fade.device)
    dynamics = model.dynamics(torch.tensor(start.domain.scale_time(imaging.hours), device=axis.device))
    rim, image = max(len(axis) // 16, 1), torch.tensordot(dynamics.mean(0), model.modes.on_grid(axis, axis), 1).relu()
    return float(1 - image[rim:-rim, rim:-rim].sum() / image.sum().clamp(min=1e-30))


def _remedies(imaging: Imaging) -> Iterator[str]:
    options = imaging.options
    if not imaging.solves_gains:
        yield "solve for station gains (gains=True)"
    else:
        yield "widen the gain priors, if a station's amplitude may be far off (gains=0.5)"
    if options.flux is not None:
        measured = Flux.from_shortest_baselines(imaging.data)
        if measured.rule == "mean" and abs(measured.mean_jy / imaging.flux.mean_jy - 1) > 0.1:
            yield (
                f"leave out flux=, or drop the shortest baselines (select, with uv_min=), which measure "
                f"{measured.mean_jy:.3g} Jy and not {imaging.flux.mean_jy:.3g}"
            )
    if options.modes is not None and len(imaging.hours) > 1:
        yield f"allow more motion than modes={options.modes}"
    if options.fov_uas is not None:
        yield f"widen the field beyond fov_uas={options.fov_uas:g}"
    else:
        yield "set a wider field with fov_uas="
    if options.recipe.name != "fast":
        yield "take more steps, or recipe='fast'"
    if options.recipe.name == "paper":
        yield "allow for systematic error, which σ seldom includes (inflate_sigma, with fraction=0.02)"
    else:
        yield "drop a station or a stretch of time whose residuals stand out (select)"
