"""The files in the folder of a fit."""

from pathlib import Path

from ndmd_fast.report.forking import meanwhile
from ndmd_fast.report.page import write_movie_gif, write_report_page
from ndmd_fast.report.summary import write_summary
from ndmd_fast.report.view import View

RESULT, CHECKPOINT, REPORT = "result.nc", "checkpoint.npz", "report.html"
SKY_MOVIE, FIELD_MOVIE, JET_IMAGE = "movie.hdf5", "movie.nc", "image.fits"
PICTURES = {"movie.gif": write_movie_gif, "summary.png": write_summary, REPORT: write_report_page}
OUTPUTS = (RESULT, SKY_MOVIE, FIELD_MOVIE, JET_IMAGE, *PICTURES)


def write_pictures(view: View, folder: Path) -> None:
    def write_all(*, pages: bool) -> None:
        for name, write in PICTURES.items():
            if (name == REPORT) == pages:
                write(view, folder / name)

    view.spread, view.mean  # noqa: B018 (computed once, for both)
    with meanwhile(lambda: write_all(pages=False)):
        write_all(pages=True)


def result_file(path: Path) -> Path:
    """A fit's folder stands for the result in it."""
    return path / RESULT if path.is_dir() else path
