"""Figures, GIFs and the HTML report of a result.

`npix` is the side of the pictures' grid. `forecast` is how far they go past the data, in hours or the data's own
unit of time; by default a quarter of the observed window.
"""

import os
from pathlib import Path

from ndmd_fast.report.view import View
from ndmd_fast.result import Result

__all__ = ["write_gif", "write_report", "write_summary"]

_Path = str | os.PathLike[str]


def write_report(
    result: Result, path: _Path, *, npix: int | None = None, forecast: float | None = None, overwrite: bool = False
) -> None:
    """Write everything about a fit as one HTML page that works offline."""
    from ndmd_fast.report import page  # matplotlib is slow to import, and the printed tables need none

    page.write_report_page(_view(result, path, npix, forecast, overwrite), path)


def write_summary(
    result: Result, path: _Path, *, npix: int | None = None, forecast: float | None = None, overwrite: bool = False
) -> None:
    """Write frames, mean image, spectrum and the match to the data as one PNG."""
    from ndmd_fast.report import summary

    summary.write_summary(_view(result, path, npix, forecast, overwrite), path)


def write_gif(
    result: Result, path: _Path, *, npix: int | None = None, forecast: float | None = None, overwrite: bool = False
) -> None:
    """Write the movie as a GIF with axes, the time, and the forecast marked."""
    from ndmd_fast.report import page

    page.film_of(_view(result, path, npix, forecast, overwrite)).write_gif(path)


def _view(result: Result, path: _Path, npix: int | None, forecast: float | None, overwrite: bool) -> View:
    if Path(path).expanduser().exists() and not overwrite:
        raise FileExistsError(f"{path} exists; choose another name, or pass overwrite=True to replace it")
    return View(result, npix, forecast)
