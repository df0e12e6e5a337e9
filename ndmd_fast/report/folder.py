"""The files in the folder of a fit."""

from pathlib import Path

RESULT, CHECKPOINT = "result.nc", "checkpoint.npz"
SKY_MOVIE, FIELD_MOVIE, JET_IMAGE = "movie.hdf5", "movie.nc", "image.fits"
SUMMARY, ANIMATION, REPORT = PICTURES = "summary.png", "movie.gif", "report.html"
OUTPUTS = (RESULT, SKY_MOVIE, FIELD_MOVIE, JET_IMAGE, *PICTURES)
PREDICTIONS, RENDERING = "predictions.csv", "render.nc"
OBSERVATION, DEMO_FIGURE, DEMO_ANIMATION = "observation.uvfits", "demo.png", "demo.gif"
DEMO_SOURCE = "Simulated ring"
CALIBRATED, CALTABLE = "calibrated.uvfits", "caltable"  # the second is a folder
DERIVED = (*OUTPUTS[1:], CALIBRATED, PREDICTIONS, RENDERING, DEMO_FIGURE, DEMO_ANIMATION)


def result_file(path: Path) -> Path:
    """A fit's folder stands for the result in it."""
    return path / RESULT if path.is_dir() else path
