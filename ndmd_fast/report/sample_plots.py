"""Plots of point samples, or an operator's measurements, against the model."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ndmd_fast.data import Samples
from ndmd_fast.host import silenced
from ndmd_fast.io.readings import row_keys
from ndmd_fast.report import style
from ndmd_fast.report.display import measured, residuals
from ndmd_fast.report.model_plots import mark_forecast
from ndmd_fast.report.screen import with_unit
from ndmd_fast.report.view import View

_SERIES_SHOWN = 3
_MOST_SERIES_TIMES = 1500


def _parts(values: np.ndarray) -> np.ndarray:
    """Complex measurements count as two real ones."""
    if not np.iscomplexobj(values):
        return values.ravel()
    return np.where(np.isnan(values)[..., None], np.nan, np.stack([values.real, values.imag], -1)).ravel()


def _measured_rows(values: np.ndarray) -> np.ndarray:
    rows = np.flatnonzero(np.isfinite(values))
    return rows[style.thinned(len(rows))]


def _units(view: View) -> str:
    """An operator's measurements need not be in the field's unit."""
    return view.units if isinstance(view.result.data, Samples) else ""


def _scaled_residuals(view: View) -> tuple[np.ndarray, str]:
    data, misses = view.result.data, residuals(view.result)
    if data.sigma is None:
        return misses, with_unit("data − model", _units(view))
    return misses / data.sigma, "(data − model) / σ"


def _on_map(view: View, x: np.ndarray) -> np.ndarray:
    """Longitudes in the range of the picture."""
    is_geographic = view.result.domain.kind == "geographic"
    return x - 360 * np.round((x - view.extent[:2].mean()) / 360) if is_geographic else x


def station_map(ax: Axes, view: View) -> None:
    data, holdout = view.result.data, view.result.holdout
    places, which = np.unique(data.x + 1j * data.y, return_inverse=True)
    rms = np.sqrt(np.bincount(which, np.square(residuals(view.result))) / np.bincount(which))
    rows = style.thinned(len(places))
    size = float(np.clip(9000 / len(rows), 3, 36))
    shown = ax.scatter(
        _on_map(view, places.real[rows]),
        places.imag[rows],
        size,
        rms[rows],
        linewidths=0,
        vmin=0,
        vmax=np.quantile(rms, 0.99) or 1.0,
        clip_on=False,
    )
    if holdout is not None and "x" in holdout.variables:
        out = np.unique(holdout["x"].values + 1j * holdout["y"].values)
        out = out[style.thinned(len(out))]
        ax.scatter(_on_map(view, out.real), out.imag, 2.5 * size, "none", edgecolors=style.MODEL, linewidths=0.8)
    style.frame_map(ax, view)
    style.add_colour_bar(ax, shown, with_unit("residual RMS", view.units))


def holdout_comparison(ax: Axes, view: View) -> None:
    """The error at the stations that were left out, beside that of the simpler methods."""
    assert view.result.holdout is not None
    scores = view.result.holdout.attrs
    prefixes = {"this fit": "", "kriging": "kriging_", "inverse distance": "inverse_distance_", "mean": "baseline_"}
    errors = {name: scores[f"{prefix}rmse"] for name, prefix in prefixes.items() if f"{prefix}rmse" in scores}
    bars = ax.bar(range(len(errors)), list(errors.values()), 0.6, color=[style.MODEL] + [style.GREY] * 3)
    ax.bar_label(bars, fmt="{:.3g}", padding=2)
    ax.set_xticks(range(len(errors)), [name.replace("e d", "e\nd") for name in errors])
    ax.set(ylabel=style.shortened(with_unit("RMS error", view.units)), ylim=(0, 1.15 * max(errors.values()) or 1))


def data_against_model(ax: Axes, view: View) -> None:
    observed = measured(view.result.data)
    observed, model = _parts(observed), _parts(observed - residuals(view.result))
    rows = _measured_rows(observed)
    style.dots(ax, observed[rows], model[rows])
    ends = observed[rows].min(), observed[rows].max()
    ax.plot(ends, ends, color=style.INK, linewidth=0.8)
    ax.set_xlabel(style.shortened(with_unit("data", _units(view))))
    ax.set_ylabel(style.shortened(with_unit("model", _units(view))))


def residuals_by_time(ax: Axes, view: View) -> None:
    scaled, label = _scaled_residuals(view)
    misses, times = _parts(scaled), view.result.data.time
    rows = _measured_rows(misses)
    # An operator's measurements have times only if their first axis is that of the frames.
    is_timed = len(scaled) == len(times)
    across = times[rows // (len(misses) // len(times))] if is_timed else rows // (len(misses) // scaled.size)
    style.dots(ax, across, misses[rows])
    ax.axhline(0, color=style.INK, linewidth=0.8)
    ax.set(xlabel=view.time_axis_label if is_timed else "number of the measurement", ylabel=style.shortened(label))


def residual_histogram(ax: Axes, view: View) -> None:
    scaled, label = _scaled_residuals(view)
    misses = _parts(scaled)
    misses, is_scaled = misses[np.isfinite(misses)], view.result.data.sigma is not None
    reach = max(float(np.quantile(np.abs(misses), 0.995)), 4.0 * is_scaled) or 1.0
    counts, edges = np.histogram(misses.clip(-reach, reach), 41 if len(misses) > 500 else 15, (-reach, reach))
    ax.stairs(counts, edges, fill=True, color=style.DATA, alpha=0.7)
    if is_scaled:
        x = np.linspace(-reach, reach, 301)
        normal = len(misses) * (edges[1] - edges[0]) * np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
        ax.plot(x, normal, color=style.MODEL, label="unit normal")
        ax.legend(loc="upper right")
    is_complex = np.iscomplexobj(scaled)
    ax.set(xlabel=style.shortened(label), ylabel="real and imaginary parts" if is_complex else "measurements")


def series_figure(view: View) -> Figure | None:
    """Readings and the model through time, at a few of the places with the most readings."""
    result, data = view.result, view.result.data
    columns = [(data.x_name, data.x), (data.y_name, data.y), *data.covariates.items()]
    keys = row_keys(*(values for _, values in columns))
    _, own_row, which, counts = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
    busy = np.flatnonzero(counts >= max(0.8 * counts.max(), 3))
    if not len(busy) or len(view.times) < 2:
        return None
    chosen = np.unique(busy[((np.arange(_SERIES_SHOWN) + 0.5) / _SERIES_SHOWN * len(busy)).astype(int)])
    first, last = result.domain.scale_time(view.times[[0, -1]])
    times = result.domain.unscale_time(
        np.linspace(first, last, int(np.clip(2 * len(view.data_times), 300, _MOST_SERIES_TIMES)))
    )
    at = np.repeat(own_row[chosen], len(times))
    covariates = {name: values[at] for name, values in data.covariates.items()}
    with silenced(UserWarning):  # the page says if there are no error bars
        found = result.predict(x=data.x[at], y=data.y[at], time=np.tile(times, len(chosen)), covariates=covariates)
    model, low, high = (found[name].values.reshape(len(chosen), -1) for name in ("value", "low", "high"))
    figure = style.new_figure(10.8, 1.5 * len(chosen) + 0.5)
    for row, place in enumerate(chosen):
        ax = style.place(figure, 0.75, 0.28 + 1.5 * row, 9.8, 1.15)
        rows = np.flatnonzero(which == place)
        rows = rows[style.thinned(len(rows))]
        if result.posterior is not None:
            ax.fill_between(times, low[row], high[row], color=style.MODEL, alpha=0.18, linewidth=0)
        ax.plot(times, model[row], color=style.MODEL, linewidth=1)
        style.dots(ax, data.time[rows], data.value[rows], size=0.8)
        where = ", ".join(f"{style.shortened(name, 14)} {values[own_row[place]]:.5g}" for name, values in columns)
        ax.set_title(where, y=1.0, fontsize=9)
        mark_forecast(ax, view)
        ax.set_ylabel(style.shortened(view.units or data.name, 16))
        ax.xaxis.set_visible(row == len(chosen) - 1)
    return figure
