"""Why an image should not be trusted, and what to change."""

from collections.abc import Iterator

import numpy as np

from ndmd_fast.sky.flux import Flux
from ndmd_fast.sky.imaging import Imaging
from ndmd_fast.sky.scales import detected_fringe_uas
from ndmd_fast.subject import Assessment

_POOR_CHI2 = 2.0
_LOW_CHI2 = 0.1


def advise(imaging: Imaging, assessment: Assessment, mean_image: np.ndarray) -> Iterator[str]:
    chi2, notes = assessment.chi2, assessment.notes
    pixel_uas = notes["fov_uas"] / notes["npix"]
    if not chi2 <= _POOR_CHI2:
        yield f"The fit is poor: reduced χ² is {chi2:.3g}, where 1 is good. Try to {'; or '.join(_remedies(imaging))}."
    if notes["degrees_of_freedom"] < 0.2 * len(imaging.data):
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
    elif (share := _rim_share(mean_image)) > 0.15:
        yield (
            f"{share:.0%} of the flux lies at the rim of the field, so the source may not fit in "
            f"{notes['fov_uas']:.3g} µas. Raise fov_uas=, or leave it out."
        )


def _rim_share(image: np.ndarray) -> float:
    """The share of the brightness in the outer sixteenth on each side, where a blank field would have 23 %."""
    rim, brightness = max(len(image) // 16, 1), image.clip(0)
    return float(1 - brightness[rim:-rim, rim:-rim].sum() / max(brightness.sum(), 1e-30))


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
    if options.recipe.start != "search":
        yield "take more steps, or recipe='fast'"
    yield "allow for systematic error, which σ seldom includes (inflate_sigma, with fraction=0.02)"
