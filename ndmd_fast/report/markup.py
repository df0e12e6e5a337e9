"""The frame of an HTML page that needs no other file. Titles and notes are text; bodies are markup.

In a CSV file, too, text stays text.
"""

import os
import re
from html import escape
from importlib import resources
from pathlib import Path

import pandas as pd

from ndmd_fast.atomic import atomic_path
from ndmd_fast.version import __version__

# The page may load nothing from the network, whatever finds its way into it.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"
_FORMULA = re.compile(r"(?![+-][\d.,: ]+([eE][+-]?\d+)?$)\s*[=+@-]")
_SIGNATURE = '<meta name="generator" content="ndmd_fast">'


def card(title: str, body: str, note: str = "", *, wide: bool = False) -> str:
    caption = f"<figcaption>{escape(note)}</figcaption>" if note else ""
    return f'<figure class="card{" wide" * wide}"><h3>{escape(title)}</h3>{body}{caption}</figure>'


def section(title: str, cards: list[str], layout: str = "cards") -> str:
    return f'<h2>{escape(title)}</h2>\n<div class="{layout}">' + "\n".join(cards) + "</div>\n"


def warning(text: str) -> str:
    return f'<p class="warning">{escape(text)}</p>'


def write_page(path: str | os.PathLike[str], title: str, lead: str, body: str) -> None:
    css, script = (resources.files(__package__).joinpath(name).read_text("utf-8") for name in ("page.css", "player.js"))
    page = f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
{_SIGNATURE}
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(title)}</title>
<style>{css}</style>
</head>
<body><main>
<h1>{escape(title)}</h1>
<p class="lead">{escape(lead)}</p>
{body}
<p class="note">Written by ndmd_fast {__version__}.</p>
</main>
<script>{script}</script>
</body>
</html>
"""
    with atomic_path(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """Spreadsheets run text that starts like a formula; an apostrophe keeps it text."""

    def inert(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell

    frame = frame.apply(lambda cells: pd.Series(map(inert, cells), dtype=object) if cells.dtype.kind == "O" else cells)
    with atomic_path(path) as scratch:
        frame.rename(columns=inert).to_csv(scratch, index=False, errors="replace")


def is_our_page(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return _SIGNATURE.encode() in file.read(400)
