"""The report: everything about one fit on one page."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from html import escape

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from ndmd_fast import analysis
from ndmd_fast.data import Samples
from ndmd_fast.report import (
    display,
    jet_plots,
    model_plots,
    rival_plots,
    sample_plots,
    style,
    tables,
    visibility_plots,
)
from ndmd_fast.report.film import Film, Reel
from ndmd_fast.report.findings import describe_findings
from ndmd_fast.report.markup import card, section, warning, write_page
from ndmd_fast.report.panels import CELL_INCHES, HEADROOM_INCHES, Panel, data_panels, model_panels, polarisation_panels
from ndmd_fast.report.repeat import how_to_repeat
from ndmd_fast.report.view import View
from ndmd_fast.result import Result

_MOST_MODES_LISTED, _MOST_EPOCHS_LISTED = 12, 4

Drawing = partial[str]  # gives a card, or nothing if there is nothing to show
Card = str | Drawing


def film_of(view: View, *reels: Reel) -> Film:
    return Film(view, reels, view.times, np.arange(len(view.times)) >= view.observed, view.linear)


def write_movie_gif(view: View, path: str | os.PathLike[str]) -> None:
    film_of(view, Reel(display.title_of(view.result.data), view.frames, view.scale)).write_gif(path)


def _in_turn(drawings: Sequence[Drawing]) -> list[str]:
    return [drawing() for drawing in drawings]


def write_report_page(
    view: View, path: str | os.PathLike[str], draw: Callable[[Sequence[Drawing]], list[str]] = _in_turn
) -> None:
    result, facts = view.result, display.describe_data(view.result.data)
    tiles = (
        f'<div class="tile"><b>{escape(text)}</b>{escape(name)}</div>'
        for name, text in display.describe_quality(result).items()
    )
    body = f'<div class="tiles">{"".join(tiles)}</div>' + "".join(map(warning, result.warnings))
    model = _panel_cards(model_panels(view), view)
    convergence = [model.pop("convergence")] if "convergence" in model else []
    sections: dict[str, list[Card]] = {
        "Movie": [partial(_movie_card, view), *(model.pop(name) for name in ("mean", "uncertainty") if name in model)],
        "What was learnt and assumed": _finding_cards(view),
        "Measurements": _measurement_cards(view),
        "Motion": _motion_cards(view, model),
        "Polarisation": [] if view.linear is None else _polarisation_cards(view),
        "Data": _data_cards(view),
        "Fit": [*convergence, *_record_cards(view, facts)],
    }
    drawings = [each for cards in sections.values() for each in cards if callable(each)]
    drawings.sort(key=lambda each: panel_of(each) is not None)  # the quick ones last
    with style.drawing():
        drawn = dict(zip(drawings, draw(drawings), strict=True))
    for title, cards in sections.items():
        if shown := [text for each in cards if (text := drawn[each] if callable(each) else each)]:
            body += section(title, shown)
    write_page(path, display.title_of(result.data), f"NeuralDMD fit of {facts['data']}", body)


def picture_card(title: str, image: Image.Image, note: str, *, wide: bool = False) -> str:
    return card(title, f'<img alt="{escape(title)}" src="{display.data_uri(style.to_png(image))}">', note, wide=wide)


def panel_of(drawing: Drawing) -> Panel | None:
    return drawing.args[0] if drawing.func is _panel_card else None


def _wide_card(title: str, plot: Callable[[View], Figure | None], view: View, note: str) -> str:
    return picture_card(title, style.to_image(figure), note, wide=True) if (figure := plot(view)) else ""


def _panel_cards(panels: dict[str, Panel], view: View) -> dict[str, Card]:
    return {name: partial(_panel_card, panel, view) for name, panel in panels.items()}


def _panel_card(panel: Panel, view: View) -> str:
    figure = style.new_figure(CELL_INCHES[0], CELL_INCHES[1] + HEADROOM_INCHES)
    panel.draw_in(figure, view, 0, HEADROOM_INCHES)
    return picture_card(panel.title, style.to_image(figure), panel.note)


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


def _finding_cards(view: View) -> list[Card]:
    facts = describe_findings(view.result)
    cards = [card("In plain words", display.html_table(facts.items(), header=False), wide=True)] if facts else []
    note = "Fits from other starts that explain the data about as well. Their spread is in the error bars."
    return [*cards, partial(_wide_card, "Rivals", rival_plots.rivals_figure, view, note)]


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


def _motion_cards(view: View, panels: dict[str, Card]) -> list[Card]:
    if view.is_series:
        rows = jet_plots.speed_rows(view)
        none = "<p>No feature keeps one speed over three or more epochs.</p>"
        note = "Straight lines through the epochs. Between epochs the movie is an interpolation, and is not used."
        return [
            panels.pop("motion"),
            card("Apparent speeds", _numbers(rows) if rows[1:] else none, note),
            *panels.values(),
        ]
    if view.moves and view.is_still:
        return [card("Modes", "<p>Each night is a still image. The modes only join the nights.</p>"), *panels.values()]
    if not view.moves:
        subject = "Stokes I" if view.changes else "This fit"
        return [card("Modes", f"<p>{subject} has no dynamic modes: it is a still image.</p>"), *panels.values()]
    count = view.result.spectrum.sizes["mode"]
    rows = display.spectrum_rows(view.result, _MOST_MODES_LISTED)
    listed = f"{len(rows) - 1} of the {count} modes. " * (count > len(rows) - 1)
    listed += "The rest are a fixed bank that carries irregular change, and are not detections. " * view.has_bank
    periods = card(
        "Periods", _numbers(rows), listed + "α is the growth rate; the amplitude is the RMS that a mode adds."
    )
    if len(rows) == 1:
        periods = card(
            "Periods", f"<p>None is detected. The {count} modes are a fixed bank that carries irregular change.</p>"
        )
    note = "Each mode w adds 2 Re(w exp((α + iω) t)) to the movie. Red is positive; the range is given above each."
    modes = partial(_wide_card, "Modes", model_plots.modes_figure, view, note)
    return [panels.pop("spectrum"), periods, modes, *panels.values()]


def _polarisation_cards(view: View) -> list[Card]:
    cards = [*_panel_cards(polarisation_panels(view), view).values(), partial(_polarised_figures_card, view)]
    if (leakage := view.result.leakage) is not None:
        note = tables.LEAKAGE_NOTE + " They are those of the last epoch." * ("epoch" in leakage.dims)
        cards.append(
            card("Leakage", _numbers(tables.leakage_rows(leakage.isel(epoch=-1, missing_dims="ignore"))), note)
        )
    return cards


def _data_cards(view: View) -> list[Card]:
    cards = list(_panel_cards(data_panels(view), view).values())
    if view.is_sky:
        note = "Data with their errors, and the model, on the best-measured triangles. Station gains cancel in them."
        cards.append(partial(_wide_card, "Closure phases", visibility_plots.closure_phases_figure, view, note))
        note = "The gain of each station at each time; of a large array, the stations whose amplitudes stray the most."
        cards.append(partial(_wide_card, "Gains", visibility_plots.gains_figure, view, note))
    elif isinstance(view.result.data, Samples):
        note = "Readings in blue, the model in orange"
        note += ", and the 90 % interval of a reading shaded" * (view.spread is not None)
        cards.append(partial(_wide_card, "Time series", sample_plots.series_figure, view, f"{note}."))
    return cards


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
