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
from ndmd_fast.report.screen import Screen
from ndmd_fast.result.jet_traits import distinct_times

if TYPE_CHECKING:
    from ndmd_fast.result.result import Result

_NOTEBOOK_FRAMES, _NOTEBOOK_MODES = 6, 8


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def time_text(time: Any) -> str:
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time, "s")).replace("T", " ").removesuffix(":00")
    return f"{time:.6g}"


def title_of(data: Any) -> str:
    return (data.source or "Unnamed source") if isinstance(data, Visibilities) else data.name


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
        places = len(np.unique(data.x + 1j * data.y))
        facts = {
            "data": f"{len(data):,} readings of {with_unit(data.name, data.units)} at {places:,} places",
            "times": span,
            "places": f"{data.x_name} {data.x.min():.5g} to {data.x.max():.5g}, "
            f"{data.y_name} {data.y.min():.5g} to {data.y.max():.5g}",
            "values": f"{data.value.min():.5g} to {data.value.max():.5g}, "
            + ("with no stated errors" if data.sigma is None else f"median error {np.median(data.sigma):.3g}"),
        }
    else:
        facts = {"data": f"{len(data):,} measurements of {data.name} through an operator", "times": span}
    return facts | ({"history": "; ".join(data.history)} if data.history else {})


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
    for term, chi2 in result.chi2_terms.items():
        if math.isfinite(chi2) and chi2 != result.chi2:
            facts[f"{term.replace('_', ' ')} χ²"] = f"{chi2:.3g}"
    if not isinstance(result.data, Visibilities):
        units = result.domain.units if isinstance(result.data, Samples) else ""
        facts["residual RMS"] = f"{residual_rms(result):.3g} {units}".strip()
        if result.holdout is not None:
            facts["held-out RMS error"] = f"{result.holdout.attrs['rmse']:.3g} {units}".strip()
            scores = result.holdout.attrs
            others = {"kriging": "kriging", "inverse distance": "inverse_distance"}
            for name, key in (others if "kriging_rmse" in scores else {"a uniform field": "baseline"}).items():
                facts[f"that of {name}"] = f"{scores[f'{key}_rmse']:.3g} {units}".strip()
            if "coverage" in scores:
                facts["held by the 90 % intervals"] = f"{100 * scores['coverage']:.0f} %"
    return facts | {"dynamic modes": str(result.spectrum.sizes["mode"])}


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


def is_line(result: "Result") -> np.ndarray:
    """For each mode, whether its frequency came from the data."""
    has_bank = bool(result.provenance.get("notes", {}).get("bank_modes"))
    errors = result.spectrum[["omega_error", "alpha_error"]].to_dataarray().values  # a real eigenvalue has only one
    return np.isfinite(errors).any(0) | (not has_bank)


def spectrum_rows(result: "Result", most: int) -> list[list[str]]:
    """A header, then the strongest modes whose frequencies were fitted. Those of a fixed bank are no detections."""
    spectrum, hourly = result.spectrum, result.domain.epoch is not None
    spectrum = spectrum.isel(mode=np.flatnonzero(is_line(result))[:most])
    time_unit, per_time = ("h", "1/h") if hourly else ("", "")
    rows = [["mode", with_unit("period", time_unit), with_unit("ω", "rad/h" * hourly), with_unit("α", per_time)]]
    rows[0].append(with_unit("amplitude", result.domain.of_modes.units))
    columns = (spectrum[name].values for name in ("mode", "omega", "omega_error", "alpha", "amplitude"))
    for mode, omega, error, alpha, amplitude in zip(*columns, strict=True):
        period = with_error(2 * np.pi / omega, 2 * np.pi * error / omega**2) if omega > 0 else "∞"
        rows.append([str(mode), period, with_error(omega, error), f"{alpha + 0:.2g}", f"{amplitude:.3g}"])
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
    from matplotlib.image import imsave

    times = distinct_times(result)
    times = times[np.unique(np.linspace(0, len(times) - 1, _NOTEBOOK_FRAMES).round().astype(int))]
    screen = Screen(result)
    frames, strip = screen.movie(times), ""
    scale = screen.scale_of(frames)
    for time, frame in zip(times, frames, strict=True):
        imsave(png := io.BytesIO(), scale.shares(frame), cmap=scale.cmap, vmin=0, vmax=1, origin="upper")
        strip += (
            f'<div><img src="{data_uri(png.getvalue())}" alt="a frame of the movie" '
            f'style="width:128px;height:{128 * screen.aspect:.0f}px"><br>{screen.time_label(time)}</div>'
        )
    legend = f"{screen.value_label} from {scale.low:.3g} to {scale.high:.3g}" + "; north up, east left" * screen.is_sky
    facts = describe_data(result.data) | describe_run(result) | describe_quality(result) | describe_findings(result)
    modes = spectrum_rows(result, _NOTEBOOK_MODES)
    # The classes keep MathJax from reading dollar signs in users' names.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>NeuralDMD fit: {escape(title_of(result.data))}</b></p>'
        f'<div style="display:flex;flex-wrap:wrap;gap:4px;text-align:center;font-size:small">{strip}</div>'
        f"<p><small>{escape(legend)}</small></p>"
        + "".join(f'<p style="color:#c2410c">Warning: {escape(text)}</p>' for text in result.warnings)
        + html_table(facts.items(), header=False)
        + (html_table(modes, header=True) if len(modes) > 1 and not screen.is_jet else "")
        + "</div>"
    )
