"""What a fit of the sky learnt and assumed, in plain words."""

from typing import TYPE_CHECKING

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


def describe_findings(result: "Result") -> dict[str, str]:
    if result.domain.kind != "sky" or result.noise is None:
        return {}
    noise, notes, options = result.noise, result.provenance.get("notes", {}), result.provenance.get("options", {})
    facts = _noise_facts(noise)
    if "gain_offset" in noise:
        facts["station gains"] = _gains_text(noise)
    if "starts" in notes:
        asked = options.get("modes")
        facts["motion"] = "none, as asked" if asked == 0 else _MOTIONS[notes["motion"]]
        assumed = ["the source is as compact as the data allow"]
        assumed += ["its pattern tends to turn about its centre"] * bool(notes["rotation_prior"])
        assumed += ["its position is arbitrary, as the phases are"] * (options.get("gains") is True)
        facts["assumed"] = "; ".join(assumed)
        rivals = {0: "none", 1: "1 fits about as well"}.get(
            len(result.rivals), f"{len(result.rivals)} fit about as well"
        )
        spread = f"they differ by {notes['spread_between_starts'] ** 0.5:.0%} RMS"
        facts["starts"] = f"{notes['starts']}, and {spread}; rivals that look different: {rivals}"
    return facts | ({"hint": hint} if (hint := scattering_hint(result.data)) else {})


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
