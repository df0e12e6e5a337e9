"""All the pictures in the folder of a fit."""

import json
from functools import partial
from pathlib import Path

from ndmd_fast.report.folder import ANIMATION, REPORT, SUMMARY
from ndmd_fast.report.forking import side_by_side
from ndmd_fast.report.page import Drawing, drawn, film_of, picture_card, write_report_page
from ndmd_fast.report.summary import summary_panels, write_summary
from ndmd_fast.report.view import View


def write_pictures(view: View, folder: Path) -> None:
    """The pictures and the report's cards are shared among the cores as one list. No panel is drawn twice."""
    panels = {panel.title: panel for panel in summary_panels(view)}

    def summary() -> str:
        images = zip(panels.values(), write_summary(view, folder / SUMMARY), strict=True)
        return json.dumps({panel.title: picture_card(panel.title, image, panel.note) for panel, image in images})

    def draw(drawings: list[Drawing]) -> list[str]:
        titles = [getattr(each, "title", "") for each in drawings]
        others = [partial(drawn, each) for each, title in zip(drawings, titles, strict=True) if title not in panels]
        shared, _, *cards = side_by_side([summary, partial(film_of(view).write_gif, folder / ANIMATION), *others])
        by_title = json.loads(str(shared))
        return [by_title.get(title) or str(cards.pop(0)) for title in titles]

    write_report_page(view, folder / REPORT, draw)
