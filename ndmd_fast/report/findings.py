"""What a fit of the sky learnt and assumed, in plain words."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ndmd_fast.sky.advice import scattering_hint

if TYPE_CHECKING:
    from ndmd_fast.result import Result

_BAD_STATION = 2.5  # times the typical gain error, and at least 15 %
_MOTIONS = {
    "still": "none: a still source with drifting gains explains the data",
    "broadband": "irregular change with no period; the forecast fades to the mean image",
    "periodic": "it repeats with one period, and the forecast goes on for ever",
    "lines": "a few sharp periods, and the forecast goes on for ever",
}
_HYPERPARAMETERS = {
    "flux_jy": ("compact flux", "Jy"),
    "flux_change_rms": ("RMS change of log flux", ""),
    "envelope_size_uas": ("size of the envelope", "µas"),
    "texture_rms": ("RMS texture of log I", ""),
    "round_texture_rms": ("RMS round texture", ""),
    "nightly_change_rms": ("RMS change between nights", ""),
    "moving_rms": ("RMS moving part", ""),
    "coherence_hours": ("life of a feature", "h"),
    "rotation_rad_per_hour": ("rotation, north through east", "rad/h"),
    "frequency_rad_per_hour": ("frequency", "rad/h"),
    "systematic_fraction": ("systematic error", ""),
    "leakage_rms": ("RMS leakage", ""),
}
_AGREEING = 0.75  # share of the draws' variance that may lie between chains


def describe_findings(result: "Result") -> dict[str, str]:
    if result.domain.kind != "sky" or result.noise is None:
        return {}
    noise, notes, options = result.noise, result.provenance.get("notes", {}), result.provenance.get("options", {})
    facts = _noise_facts(noise)
    if "gain_offset" in noise:
        facts["station gains"] = _gains_text(noise)
    if measure := notes.get("rotation_measure_rad_per_m2"):
        facts["rotation measure"] = (
            f"{measure[0]:,.0f} ± {measure[1]:,.0f} rad/m², or an R−L delay that was not calibrated; it is taken out, "
            "and Q and U are those of the band's centre"
        )
    if "motion" in notes:
        facts["motion"] = "none, as asked" if options.get("modes") == 0 else _MOTIONS[notes["motion"]]
    if "chains" in notes:
        facts["assumed"] = "the source is compact, and may be round or turn about its centre"
        facts["assumed"] += "; its position is arbitrary, as the phases are" * (options.get("gains") is True)
        facts["chains"] = _chains_text(notes, len(result.rivals))
        for name, (low, median, high) in notes["hyperparameters"].items():
            label, unit = _HYPERPARAMETERS[name]
            facts[label] = f"{median:.3g} {unit} (90 % between {low:.3g} and {high:.3g})".replace("  ", " ")
    return facts | ({"hint": hint} if (hint := scattering_hint(result.data)) else {})


def _chains_text(notes: Mapping[str, Any], rivals: int) -> str:
    between = notes["spread_between_chains"]
    verdict = "agree" if between < _AGREEING else "have not mixed"
    verdict = f"fall into groups, of which {rivals} are shown as rivals" if rivals else verdict
    return (
        f"{notes['chains']}, and they {verdict}. Draws differ from the mean by {notes['spread'] ** 0.5:.0%} RMS, at "
        f"half the array's resolution; {between:.0%} of that variance lies between the chains"
    )


def _noise_facts(noise: xr.Dataset) -> dict[str, str]:
    def typical(name: str) -> float:
        return float(noise[name].median()) if name in noise else 0.0

    scale, fraction, seconds = (typical(name) for name in ("sigma_scale", "systematic_fraction", "averaged_seconds"))
    errors = ["σ is taken as stated" if scale == 1 else f"the scatter is {scale:.3g} times the stated σ"]
    errors += [f"{fraction:.1%} of each amplitude is allowed for errors that do not close"] * (fraction > 0)
    errors += [f"{typical('floor_jy'):.2g} Jy more for what the model cannot follow"] * (typical("floor_jy") > 0)
    facts = {"noise": "; ".join(errors)}
    if seconds:
        facts["averaging"] = f"over up to {seconds:.0f} s, inside the fit only"
    if resolved := typical("resolved_flux_jy"):
        facts["resolved-out flux"] = f"{resolved:.2g} Jy, which only the shortest baselines see, is not in the image"
    return facts


def _gains_text(noise: xr.Dataset) -> str:
    offset, drift, scatter = (noise[f"gain_{part}"].values for part in ("offset", "drift", "scatter"))
    text = f"amplitudes are typically {np.median(abs(offset)):.0%} off, drift by {np.median(drift):.0%}"
    text += f" and scatter by {np.median(scatter):.0%}"
    total = np.sqrt(offset**2 + drift**2 + scatter**2)
    bad = np.flatnonzero(total > max(_BAD_STATION * np.median(total), 0.15))
    return text + "".join(f"; {noise['station'].values[k]} errs by {total[k]:.0%}" for k in bad)
