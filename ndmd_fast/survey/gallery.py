"""A survey's fits side by side, best first."""

from html import escape
from pathlib import Path
from typing import Any

import pandas as pd

from ndmd_fast.report.display import data_uri, html_table
from ndmd_fast.report.folder import REPORT
from ndmd_fast.report.markup import card, section, warning, write_page
from ndmd_fast.report.style import shortened
from ndmd_fast.survey.jobs import PREVIEW

GALLERY = "gallery.html"
_MOST_PICTURES = 300  # of about 150 kB each
_SHOWN = ("holdout_rmse", "chi2", "chi2_closure_phase", "modes_found", "omega")


def varied_settings(table: pd.DataFrame) -> list[str]:
    return [name for name in table.attrs["settings"] if table[name].map(str).nunique() > 1]


def cell_text(value: Any) -> str:
    return "default" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)


def write_gallery(table: pd.DataFrame, folder: Path) -> None:
    varied, scores = varied_settings(table), table.attrs["ranked_by"]
    done, rest = table[table["status"] == "done"], table[table["status"] != "done"]
    pictures_each, body = max(_MOST_PICTURES // max(len(scores), 1), 1), ""
    for label, rows in done.groupby("data", sort=False):
        shown = list(dict.fromkeys([*varied, scores[label], *(name for name in _SHOWN if name in table)]))
        cards = [_fit_card(row, shown, folder, row["rank"] <= pictures_each) for row in rows.to_dict("records")]
        body += section(f"{label}, ranked by {scores[label]}", cards, "gallery")
    if len(rest):
        columns = ["data", *varied, "status", "error"]
        lines = [columns, *rest[columns].astype(object).map(cell_text).values]
        body += section(
            "Not finished", [card("Run the survey again to try these", html_table(lines, header=True), wide=True)]
        )
    lead = f"{len(done)} of {len(table)} fits done."
    if common := [f"{name} {cell_text(table[name].iloc[0])}" for name in table.attrs["settings"] if name not in varied]:
        lead += f" All with {', '.join(common)}."
    write_page(folder / GALLERY, f"Survey: {folder.name}", lead, body)


def _fit_card(row: dict[Any, Any], shown: list[str], folder: Path, with_picture: bool) -> str:
    place, body = Path(row["result"]).parent, ""
    if with_picture and (place / PREVIEW).is_file():
        body = f'<img alt="the movie" src="{data_uri((place / PREVIEW).read_bytes(), "gif")}">'
    if (place / REPORT).is_file():
        body = f'<a href="{escape((place / REPORT).relative_to(folder).as_posix())}">{body}Report</a>'
    facts = [(name, cell_text(row[name])) for name in shown if row[name] is None or not pd.isna(row[name])]
    body += html_table(facts, header=False) + (warning(shortened(row["warnings"], 160)) if row["warnings"] else "")
    return card(f"#{row['rank']}", body, place.name)
