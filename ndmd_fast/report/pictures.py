"""All the pictures in the folder of a fit."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from ndmd_fast.report.folder import ANIMATION, REPORT, SUMMARY
from ndmd_fast.report.forking import side_by_side
from ndmd_fast.report.page import write_movie_gif, write_report_page
from ndmd_fast.report.summary import write_summary
from ndmd_fast.report.view import View


def write_pictures(view: View, folder: Path) -> None:
    """The other pictures and the cards of the report are shared among the cores as one list."""
    others = partial(write_summary, view, folder / SUMMARY), partial(write_movie_gif, view, folder / ANIMATION)

    def draw(cards: Sequence[Callable[[], str]]) -> list[str]:
        return [card or "" for card in side_by_side([*others, *cards])[len(others) :]]

    write_report_page(view, folder / REPORT, draw)
