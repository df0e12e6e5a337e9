"""All the pictures in the folder of a fit."""

import json
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from ndmd_fast.report.folder import ANIMATION, REPORT, SUMMARY
from ndmd_fast.report.forking import side_by_side
from ndmd_fast.report.page import Drawing, panel_of, picture_card, write_movie_gif, write_report_page
from ndmd_fast.report.summary import summary_panels, write_summary
from ndmd_fast.report.view import View


def write_pictures(view: View, folder: Path) -> None:
    """The pictures and the report's cards are shared among the cores as one list. No panel is drawn twice."""
    panels = summary_panels(view)

    def summary() -> str:
        images = zip(panels, write_summary(view, folder / SUMMARY), strict=True)
        return json.dumps([picture_card(panel.title, image, panel.note) for panel, image in images])

    def draw(drawings: Sequence[Drawing]) -> list[str]:
        others = [each for each in drawings if panel_of(each) not in panels]
        shared, _, *cards = side_by_side([summary, partial(write_movie_gif, view, folder / ANIMATION), *others])
        made = dict(zip([*panels, *others], [*json.loads(str(shared)), *cards], strict=True))
        return [made[each if each in others else panel_of(each)] or "" for each in drawings]

    write_report_page(view, folder / REPORT, draw)
