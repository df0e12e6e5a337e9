"""The report: everything about one fit on one page."""

import os
from html import escape

import numpy as np
from matplotlib.figure import Figure

from ndmd_fast.data import Samples
from ndmd_fast.report import (
    display,
    jet_plots,
    model_plots,
    polarisation_plots,
    rival_plots,
    sample_plots,
    style,
    visibility_plots,
)
from ndmd_fast.report.film import Film, Reel
from ndmd_fast.report.findings import describe_findings
from ndmd_fast.report.markup import card, section, warning, write_page
from ndmd_fast.report.panels import Panel, data_panels, model_panels, polarisation_panels
from ndmd_fast.report.repeat import how_to_repeat
from ndmd_fast.report.view import View

_MOST_MODES_LISTED = 12


def film_of(view: View, *reels: Reel) -> Film:
    return Film(view, reels, view.times, np.arange(len(view.times)) >= view.observed, view.linear)


def write_movie_gif(view: View, path: str | os.PathLike[str]) -> None:
    film_of(view, Reel(display.title_of(view.result.data), view.frames, view.scale)).write_gif(path)


def write_report_page(view: View, path: str | os.PathLike[str]) -> None:
    result, facts = view.result, display.describe_data(view.result.data)
    tiles = (
        f'<div class="tile"><b>{escape(text)}</b>{escape(name)}</div>'
        for name, text in display.describe_quality(result).items()
    )
    body = f'<div class="tiles">{"".join(tiles)}</div>' + "".join(map(warning, result.warnings))
    with style.drawing():
        model = {name: _panel_card(panel, view) for name, panel in model_panels(view).items()}
        convergence = [model.pop("convergence")] if "convergence" in model else []
        body += section(
            "Movie", [_movie_card(view), *(model.pop(name) for name in ("mean", "uncertainty") if name in model)]
        )
        if findings := _finding_cards(view):
            body += section("What was learnt and assumed", findings)
        body += section("Motion", _motion_cards(view, model))
        if view.linear is not None:
            body += section("Polarisation", _polarisation_cards(view))
        body += section("Data", _data_cards(view))
    body += section("Fit", [*convergence, *_record_cards(view, facts)])
    write_page(path, display.title_of(result.data), f"NeuralDMD fit of {facts['data']}", body)


def _figure_card(title: str, figure: Figure, note: str, *, wide: bool = True) -> str:
    image = f'<img alt="{escape(title)}" src="{display.data_uri(style.to_png(style.to_image(figure)))}">'
    return card(title, image, note, wide=wide)


def _panel_card(panel: Panel, view: View) -> str:
    figure = style.new_figure(5.3, 3.3)
    panel.draw_in(figure, view, 0, 0.18, 5.3, 3.12)
    return _figure_card(panel.title, figure, panel.note, wide=False)


def _movie_card(view: View) -> str:
    reels, notes = [Reel("Reconstruction", view.frames, view.scale)], []
    if view.is_sky:
        notes.append("North is up and east is left.")
    if view.linear is not None:
        notes.append("Ticks lie along the electric vector, and their length follows the polarised intensity.")
    if len(view.times) > view.observed:
        notes.append(
            f"The data end at {view.time_label(view.data_times[-1])}; the green part of the slider is the forecast."
        )
    if view.spread is None:
        notes.append("This fit has no error bars, which come from a finished fit with the fast recipe.")
    else:
        reels.append(Reel("Standard deviation", view.spread, model_plots.spread_scale(view.spread)))
    title = "Reconstruction and forecast" if len(view.times) > view.observed else "Reconstruction"
    return card(title, film_of(view, *reels).player_html(), " ".join(notes), wide=True)


def _finding_cards(view: View) -> list[str]:
    facts = describe_findings(view.result)
    cards = [card("In plain words", display.html_table(facts.items(), header=False), wide=True)] if facts else []
    if figure := rival_plots.rivals_figure(view):
        note = "Fits from other starts that explain the data about as well. Their spread is in the error bars."
        cards.append(_figure_card("Rivals", figure, note))
    return cards


def _motion_cards(view: View, panels: dict[str, str]) -> list[str]:
    if view.is_series:
        rows = jet_plots.speed_rows(view)
        table = f'<div class="numbers">{display.html_table(rows, header=True)}</div>'
        none = "<p>No feature keeps one speed over three or more epochs.</p>"
        note = "Straight lines through the epochs. Between epochs the movie is an interpolation, and is not used."
        return [panels.pop("motion"), card("Apparent speeds", table if rows[1:] else none, note), *panels.values()]
    if not view.moves:
        subject = "Stokes I" if view.changes else "This fit"
        return [card("Modes", f"<p>{subject} has no dynamic modes: it is a still image.</p>"), *panels.values()]
    count = view.result.spectrum.sizes["mode"]
    rows = display.spectrum_rows(view.result, _MOST_MODES_LISTED)
    table = f'<div class="numbers">{display.html_table(rows, header=True)}</div>'
    listed = f"{len(rows) - 1} of the {count} modes. " * (count > len(rows) - 1)
    listed += "The rest are a fixed bank that carries irregular change, and are not detections. " * view.has_bank
    periods = card("Periods", table, listed + "α is the growth rate; the amplitude is the RMS that a mode adds.")
    if len(rows) == 1:
        periods = card(
            "Periods", f"<p>None is detected. The {count} modes are a fixed bank that carries irregular change.</p>"
        )
    note = "Each mode w adds 2 Re(w exp((α + iω) t)) to the movie. Red is positive; the range is given above each."
    modes = _figure_card("Modes", model_plots.modes_figure(view), note)
    return [panels.pop("spectrum"), periods, modes, *panels.values()]


def _polarisation_cards(view: View) -> list[str]:
    rows, note = polarisation_plots.figure_rows(view)
    figures = card("Polarisation figures", display.html_table(rows, header=False), note)
    return [*(_panel_card(panel, view) for panel in polarisation_panels(view).values()), figures]


def _data_cards(view: View) -> list[str]:
    wide = []
    if view.is_sky:
        note = "Data with their errors, and the model, on the best-measured triangles. Station gains cancel in them."
        wide.append(("Closure phases", visibility_plots.closure_phases_figure(view), note))
        note = "The gain of each station at each time; of a large array, the stations whose amplitudes stray the most."
        wide.append(("Gains", visibility_plots.gains_figure(view), note))
    elif isinstance(view.result.data, Samples):
        note = "Readings in blue, the model in orange"
        note += ", and the 90 % interval of a reading shaded" * (view.spread is not None)
        wide.append(("Time series", sample_plots.series_figure(view), f"{note}."))
    cards = [_panel_card(panel, view) for panel in data_panels(view).values()]
    return cards + [_figure_card(title, figure, note) for title, figure, note in wide if figure]


def _record_cards(view: View, facts: dict[str, str]) -> list[str]:
    result, made = view.result, view.result.provenance
    chosen = {
        name.replace("_", " "): f"{value:.4g}" if isinstance(value, float) else style.shortened(str(value), 200)
        for name, value in made.get("notes", {}).items()
    }
    versions = ", ".join(f"{name} {version}" for name, version in made.get("versions", {}).items())
    record = facts | display.describe_run(result) | {"made": str(made.get("created", "")), "versions": versions}
    record["warnings"] = str(len(result.warnings) or "none")
    cards = [card("What the fit chose", display.html_table(chosen.items(), header=False))] if chosen else []
    return [
        *cards,
        card("Record", display.html_table(record.items(), header=False), wide=True),
        card("To reproduce it", f"<pre>{escape(how_to_repeat(result))}</pre>", wide=True),
    ]
