"""The report: everything about one fit on one page."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from html import escape

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from ndmd_fast import analysis
from ndmd_fast.data import Samples
from ndmd_fast.report import display, jet_plots, model_plots, panels, sample_plots, style, tables, visibility_plots
from ndmd_fast.report.film import Film
from ndmd_fast.report.findings import describe_findings
from ndmd_fast.report.markup import card, section, warning, write_page
from ndmd_fast.report.panels import CELL_INCHES, HEADROOM_INCHES, Panel
from ndmd_fast.report.reels import Reel
from ndmd_fast.report.repeat import how_to_repeat
from ndmd_fast.report.screen import title_of
from ndmd_fast.report.view import View
from ndmd_fast.result import Result

_MOST_MODES_LISTED, _MOST_EPOCHS_LISTED = 12, 4

Drawing = partial[str] | Panel  # the first gives a card, or nothing if there is nothing to show
Card = str | Drawing


def film_of(view: View, *reels: Reel) -> Film:
    return Film(view, reels or view.reels, view.times, np.arange(len(view.times)) >= view.observed, view.linear)


def drawn(drawing: Drawing) -> str:
    if not isinstance(drawing, Panel):
        return drawing()
    drawing.draw_in(figure := style.new_figure(CELL_INCHES[0], CELL_INCHES[1] + HEADROOM_INCHES), 0, HEADROOM_INCHES)
    return picture_card(drawing.title, style.to_image(figure), drawing.note)


def write_report_page(
    view: View, path: str | os.PathLike[str], draw: Callable[[list[Drawing]], list[str]] | None = None
) -> None:
    result, facts = view.result, display.describe_data(view.result.data)
    tiles = (
        f'<div class="tile"><b>{escape(text)}</b>{escape(name)}</div>'
        for name, text in display.describe_quality(result).items()
    )
    body = f'<div class="tiles">{"".join(tiles)}</div>' + "".join(map(warning, result.warnings))
    sections: dict[str, list[Card]] = {"Movie": []}
    for number in range(len(view.reels)):
        sections["Movie"] += [partial(_movie_card, view, number), *panels.image_panels(view, number).values()]
    sections |= {"What was learnt and assumed": _finding_cards(view), "Measurements": _measurement_cards(view)}
    for part in view.parts:
        sections["Motion" + f" of {part.name}" * bool(part.name)] = _motion_cards(part)
    sections["Polarisation"] = [] if view.linear is None else _polarisation_cards(view)
    for part in view.measured:
        sections["Data" + f" of {part.name}" * bool(part.name)] = _data_cards(part)
    sections["Fit"] = [*panels.convergence_panels(view), *_record_cards(view, facts)]
    drawings = [each for cards in sections.values() for each in cards if not isinstance(each, str)]
    drawings.sort(key=lambda each: isinstance(each, Panel))  # the quick ones last
    with style.drawing():
        texts: dict[Card, str] = dict(zip(drawings, draw(drawings) if draw else map(drawn, drawings), strict=True))
    for title, cards in sections.items():
        if shown := [text for each in cards if (text := each if isinstance(each, str) else texts[each])]:
            body += section(title, shown)
    write_page(path, title_of(result.data), f"NeuralDMD fit of {facts['data']}", body)


def picture_card(title: str, image: Image.Image, note: str, *, wide: bool = False) -> str:
    return card(title, f'<img alt="{escape(title)}" src="{display.data_uri(style.to_png(image))}">', note, wide=wide)


def _wide_card(title: str, plot: Callable[[View], Figure | None], view: View, note: str) -> str:
    return picture_card(title, style.to_image(figure), note, wide=True) if (figure := plot(view)) else ""


def _movie_card(view: View, number: int) -> str:
    reel, has_forecast = view.reels[number], len(view.times) > view.observed
    note = "North is up and east is left. " * view.is_sky
    if reel.strokes and view.is_sky:
        note += "Ticks lie along the electric vector, and their length follows the polarised intensity. "
    elif reel.strokes:
        note += "Arrows point the way of the flow, over its speed. The standard deviation is that of the vector. "
    note += f"The covariate {view.assumed}. " * bool(view.assumed)
    if has_forecast:
        note += (
            f"The data end at {view.time_label(view.data_times[-1])}; the green part of the slider is the forecast. "
        )
    note += "This fit has no error bars, which come from a finished fit with the fast recipe." * (not view.spreads)
    film = film_of(view, reel, *view.spreads[number : number + 1])
    return card("Reconstruction" + " and forecast" * has_forecast, film.player_html(), note.strip(), wide=True)


def _finding_cards(view: View) -> list[Card]:
    facts = describe_findings(view.result)
    cards = [card("In plain words", display.html_table(facts.items(), header=False), wide=True)] if facts else []
    note = "Fits from other starts that explain the data about as well. Their spread is in the error bars."
    return [*cards, partial(_wide_card, "Rivals", model_plots.rivals_figure, view, note)]


def _measurement_cards(view: View) -> list[Card]:
    if view.is_jet:
        return [partial(_components_card, view)]
    if view.ring_figures is None:
        return [card("Ring", "<p>The source is no ring, so it has no ring figures.</p>")] * view.is_sky
    return [
        card("Ring", _numbers(tables.figure_rows(view.ring_figures)), tables.ring_note(view.ring_figures), wide=True)
    ]


def _components_card(view: View) -> str:
    result, cut = _listed(view)
    rows = tables.component_rows(analysis.components(result))
    return card("Components", _numbers(rows), tables.COMPONENTS_NOTE + cut, wide=True)


def _polarised_figures_card(view: View) -> str:
    result, cut = _listed(view)
    figures = tables.polarisation_of(result, is_ring=view.ring_figures is not None)
    rows, note = tables.figure_rows(figures), tables.polarisation_note(figures) + cut
    return card("Polarisation figures", _numbers(rows), note, wide=len(rows[0]) > 3)


def _listed(view: View) -> tuple[Result, str]:
    """As much of a series as a table has room for, and a note on that."""
    if not view.is_jet or len(view.epochs) <= _MOST_EPOCHS_LISTED:
        return view.whole, ""
    last = replace(view.whole, data=view.whole.data.select(time_min=view.nights[-1, 0]))
    return last, " This is the last epoch by itself; `ndmd measure` gives them all."


def _numbers(rows: list[list[str]]) -> str:
    return f'<div class="numbers">{display.html_table(rows, header=True)}</div>'


def _motion_cards(view: View) -> list[Card]:
    plots = panels.motion_panels(view)
    if view.is_series:
        rows = jet_plots.speed_rows(view)
        none = "<p>No feature keeps one speed over three or more epochs.</p>"
        note = "Straight lines through the epochs. Between epochs the movie is an interpolation, and is not used."
        return [
            plots.pop("motion"),
            card("Apparent speeds", _numbers(rows) if rows[1:] else none, note),
            *plots.values(),
        ]
    if view.moves and view.is_still:
        return [card("Modes", "<p>Each night is a still image. The modes only join the nights.</p>"), *plots.values()]
    if not view.moves:
        subject = "Stokes I" if view.changes else "This fit"
        return [card("Modes", f"<p>{subject} has no dynamic modes: it is a still image.</p>"), *plots.values()]
    count = view.result.spectrum.sizes["mode"]
    rows = display.spectrum_rows(view.result, _MOST_MODES_LISTED)
    note = f"{len(rows) - 1} of the {count} modes. " * (count > len(rows) - 1)
    note += "The rest are a continuum, which carries irregular change. " * display.has_continuum(view.result)
    periods = card("Periods", _numbers(rows), note + "α is the growth rate; the amplitude is the RMS that a mode adds.")
    if len(rows) == 1:
        periods = card("Periods", f"<p>None is detected. The {count} modes carry irregular change.</p>")
    note = "Each mode w adds 2 Re(w exp((α + iω) t)) to the movie. Red is positive; the range is given above each."
    modes = partial(_wide_card, "Modes", model_plots.modes_figure, view, note)
    return [plots.pop("spectrum"), periods, modes, *plots.values()]


def _polarisation_cards(view: View) -> list[Card]:
    cards: list[Card] = [*panels.polarisation_panels(view).values(), partial(_polarised_figures_card, view)]
    if (leakage := view.result.leakage) is not None:
        note = tables.LEAKAGE_NOTE + " They are those of the last epoch." * ("epoch" in leakage.dims)
        cards.append(
            card("Leakage", _numbers(tables.leakage_rows(leakage.isel(epoch=-1, missing_dims="ignore"))), note)
        )
    return cards


def _data_cards(view: View) -> list[Card]:
    cards: list[Card] = list(panels.data_panels(view).values())
    if view.is_sky:
        note = "Data with their errors, and the model, on the best-measured triangles. Station gains cancel in them."
        cards.append(partial(_wide_card, "Closure phases", visibility_plots.closure_phases_figure, view, note))
        note = "The gain of each station at each time; of a large array, the stations whose amplitudes stray the most."
        cards.append(partial(_wide_card, "Gains", visibility_plots.gains_figure, view, note))
    elif isinstance(view.result.data, Samples):
        note = "Readings in blue, the model in orange"
        note += ", and the 90 % interval of a reading shaded" * (view.result.posterior is not None)
        cards.append(partial(_wide_card, "Time series", sample_plots.series_figure, view, f"{note}."))
    return cards


def _record_cards(view: View, facts: dict[str, str]) -> list[str]:
    result, made = view.result, view.result.provenance
    chosen = {
        name.replace("_", " "): f"{value:.4g}" if isinstance(value, float) else style.shortened(str(value), 200)
        for name, value in made.get("notes", {}).items()
        if name != "channels"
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
