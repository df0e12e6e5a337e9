"""A result in words: for the terminal, the report and notebooks."""

import base64
import io
import math
from collections.abc import Iterable, Sequence
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from ndmd_fast.data import Samples, Visibilities
from ndmd_fast.data.epochs import dates_of, epoch_hours
from ndmd_fast.report.findings import describe_findings
from ndmd_fast.report.screen import Screen, title_of, with_unit
from ndmd_fast.result.jet_traits import distinct_times, nights_of

if TYPE_CHECKING:
    from ndmd_fast.result.result import Result

_NOTEBOOK_FRAMES, _NOTEBOOK_MODES = 6, 8


def time_text(time: Any) -> str:
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time, "s")).replace("T", " ").removesuffix(":00")
    return f"{time:.6g}"


def describe_data(data: Any) -> dict[str, str]:
    times = np.unique(data.time)
    span = f"{len(times):,}, from {time_text(times[0])} to {time_text(times[-1])}"
    if isinstance(data, Visibilities):
        length, stations = np.hypot(data.u, data.v), data.index.stations
        day = np.datetime64("1858-11-17") + np.timedelta64(data.mjd, "D")
        facts = {
            "data": f"{len(data):,} visibilities of {title_of(data)} at {data.frequency_hz / 1e9:.6g} GHz",
            "times": f"{len(times):,}, from {times[0]:.2f} to {times[-1]:.2f} h UT on {day}",
            "stations": f"{len(stations)}: {', '.join(stations)}",
            "baselines": f"{length.min():.3g} to {length.max():.3g} wavelengths",
            "signal to noise": f"median {np.median(np.abs(data.vis) / data.sigma):.3g}",
        }
        if len(days := dates_of(data.mjd, epoch_hours(times)).astype("datetime64[D]")) > 1:
            facts["times"] = f"{len(times):,} in {len(days)} epochs, from {days[0]} to {days[-1]}"
    elif isinstance(data, Samples):
        parts = [data.channel(name) for name in data.channel_names] or [data]
        names = ", ".join(with_unit(each.name, each.units) for each in (parts if data.variables else [data]))
        facts = {
            "data": f"{len(data):,} readings of {names} at {len(np.unique(data.x + 1j * data.y)):,} places",
            "times": span,
            "places": f"{data.x_name} {_range(data.x)}, {data.y_name} {_range(data.y)}",
        }
        for part in parts:
            errors = "with no stated errors" if part.sigma is None else f"median error {np.median(part.sigma):.3g}"
            facts["values" + f" of {part.name}" * (part is not data)] = f"{_range(part.value)}, {errors}"
        for name, values in data.covariates.items():
            facts[f"covariate {name}"] = f"{_range(values)} {data.covariate_units.get(name, '')}".strip()
        if data.raster and (mask := data.raster.mask.values).size > 1:
            facts["grid"] = "{} × {}".format(*mask.shape) + f", {1 - mask.mean():.0%} of it masked" * (not mask.all())
    else:
        facts = {"data": f"{len(data):,} measurements of {data.name} through an operator", "times": span}
    return facts | ({"history": "; ".join(data.history)} if data.history else {})


def _range(values: np.ndarray) -> str:
    return f"{values.min():.5g} to {values.max():.5g}"


def has_errors(data: Any) -> bool:
    """Without stated errors the noise is estimated from the residuals, so χ² says nothing about the fit."""
    return data.sigma is not None


def measured(data: Any) -> np.ndarray:
    return data.vis if isinstance(data, Visibilities) else data.value


def residuals(result: "Result") -> np.ndarray:
    observed = measured(result.data)
    return observed - result.prediction.reshape(observed.shape)


def residual_rms(result: "Result") -> float:
    return float(np.sqrt(np.nanmean(np.abs(residuals(result)) ** 2)))


def describe_quality(result: "Result") -> dict[str, str]:
    """How well the model fits, in figures short enough for a headline."""
    facts = {"reduced χ²": f"{result.chi2:.3g}"} if has_errors(result.data) else {}
    for term, chi2 in result.chi2_terms.items() if has_errors(result.data) else ():
        if math.isfinite(chi2) and chi2 != result.chi2:
            facts[f"{term.replace('_', ' ')} χ²"] = f"{chi2:.3g}"
    for name, part in variables_of(result).items() if result.domain.kind != "sky" else ():
        units, own = part.domain.units if isinstance(part.data, Samples) else "", f"{name}: " * bool(name)
        scores = {"residual_rmse": residual_rms(part)} | (part.holdout.attrs if part.holdout is not None else {})
        labels = {"residual_rmse": "residual RMS", "rmse": "held-out RMS error"}
        if not name:  # with several variables, only their figures have room for the other methods
            others = {"kriging_rmse": "that of kriging", "inverse_distance_rmse": "that of inverse distance"}
            labels |= others if "kriging_rmse" in scores else {"baseline_rmse": "that of a uniform field"}
        facts |= {own + label: f"{scores[key]:.3g} {units}".strip() for key, label in labels.items() if key in scores}
        if "coverage" in scores:
            facts[f"{own}held by the 90 % intervals"] = f"{100 * scores['coverage']:.0f} %"
    return facts | {"dynamic modes": str(result.spectrum.sizes["mode"])}


def variables_of(result: "Result") -> dict[str, "Result"]:
    """Each by its name; a result of only one has none."""
    return {name: result.channel(name) for name in getattr(result.data, "variables", ())} or {"": result}


def describe_run(result: "Result") -> dict[str, str]:
    made = result.provenance
    ending = "interrupted" if made.get("interrupted") else "converged" if made.get("converged") else "not converged"
    facts = {
        "fit": f"{result.recipe.name} recipe, {ending}, {made.get('seconds', 0):.1f} s, {made.get('backend')} back end"
    }
    if result.domain.kind == "sky":
        fov_uas = np.ptp(result.domain.x_edges)
        facts["field of view"] = f"{fov_uas:.4g} µas" if fov_uas < 2000 else f"{fov_uas / 1000:.4g} mas"
        facts["gains"] = "none solved for" if result.gains is None else "solved for each station and time"
    return facts


def has_continuum(result: "Result") -> bool:
    """Whether some modes are a Fourier basis, which carries irregular change or joins the nights."""
    joins_nights = result.domain.kind == "sky" and result.recipe.name == "fast" and len(nights_of(result)) > 1
    return joins_nights or bool(result.spectrum["fade"].any())


def is_line(result: "Result") -> np.ndarray:
    """For each mode, whether its frequency came from the data."""
    errors = result.spectrum[["omega_error", "alpha_error"]].to_dataarray().values  # a real eigenvalue has only one
    return np.isfinite(errors).any(0) | (not has_continuum(result))


def spectrum_rows(result: "Result", most: int) -> list[list[str]]:
    """A header, then the strongest modes whose frequencies were fitted. Those of the continuum are no detections."""
    spectrum, hourly = result.spectrum, result.domain.epoch is not None
    spectrum = spectrum.isel(mode=np.flatnonzero(is_line(result))[:most])
    time_unit, per_time = ("h", "1/h") if hourly else ("", "")
    rows = [["mode", with_unit("period", time_unit), with_unit("ω", "rad/h" * hourly), with_unit("α", per_time)]]
    for name, units in (getattr(result.data, "variables", {}) or {"": result.domain.units}).items():
        rows[0].append(with_unit(f"{name} amplitude".strip(), "" if result.domain.transform else units))
    amplitudes = spectrum["amplitude"].values.reshape(spectrum.sizes["mode"], len(rows[0]) - 4)
    columns = (spectrum[name].values for name in ("mode", "omega", "omega_error", "alpha"))
    for mode, omega, error, alpha, sizes in zip(*columns, amplitudes, strict=True):
        period = with_error(2 * np.pi / omega, 2 * np.pi * error / omega**2) if omega > 0 else "∞"
        rows.append([str(mode), period, with_error(omega, error), f"{alpha + 0:.2g}", *map("{:.3g}".format, sizes)])
    return rows


def with_error(value: float, error: float) -> str:
    if not error > 1e-7 * abs(value):
        return f"{value:.4g}"
    decimals = max(0, -math.floor(math.log10(error / 3)))  # two digits of an error that starts with 1 or 2
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


def html_table(rows: Iterable[Sequence[str]], *, header: bool) -> str:
    """The first row is headings if `header`, and otherwise the first column."""

    def cell(text: str, is_heading: bool) -> str:
        tag = "th" if is_heading else "td"
        return f'<{tag} style="text-align:{"right" if header else "left"}">{escape(text)}</{tag}>'

    lines = ("".join(cell(text, not (r if header else c)) for c, text in enumerate(row)) for r, row in enumerate(rows))
    return f"<table><tr>{'</tr><tr>'.join(lines)}</tr></table>"


def data_uri(content: bytes, kind: str = "png") -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def notebook_html(result: "Result") -> str:
    """A strip of frames, the facts, any warnings and the strongest modes."""
    times = distinct_times(result)
    times = times[np.unique(np.linspace(0, len(times) - 1, _NOTEBOOK_FRAMES).round().astype(int))]
    screen, strips = Screen(result), ""
    for reel in screen.reels_of(screen.movie(times), screen.linear_frames(times)):
        strips += '<div style="display:flex;flex-wrap:wrap;gap:4px;text-align:center;font-size:small">'
        for frame, time in enumerate(times):
            reel.picture(frame, (192, round(192 * screen.aspect)), [reel.scale.cmap]).save(png := io.BytesIO(), "PNG")
            strips += f'<div><img src="{data_uri(png.getvalue())}" alt="a frame of the movie" style="width:128px">'
            strips += f"<br>{screen.time_label(time)}</div>"
        legend = f"{reel.label} from {reel.scale.low:.3g} to {reel.scale.high:.3g}"
        strips += f"</div><p><small>{escape(legend)}{'; north up, east left' * screen.is_sky}</small></p>"
    facts = describe_data(result.data) | describe_run(result) | describe_quality(result) | describe_findings(result)
    facts |= {"assumed": screen.assumed} if screen.assumed else {}
    modes = spectrum_rows(result, _NOTEBOOK_MODES)
    # The classes keep MathJax from reading dollar signs in users' names.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>NeuralDMD fit: {escape(title_of(result.data))}</b></p>'
        + strips
        + "".join(f'<p style="color:#c2410c">Warning: {escape(text)}</p>' for text in result.warnings)
        + html_table(facts.items(), header=False)
        + (html_table(modes, header=True) if len(modes) > 1 and not screen.is_jet else "")
        + "</div>"
    )
