"""The gains as eht-imaging's calibration table: a text file for each station, of what multiplies its R and its L."""

import io
import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ndmd_fast.data.visibilities import BAND_MARK
from ndmd_fast.errors import InputError

if TYPE_CHECKING:
    from ndmd_fast.result.result import Result

HEADER = "gains by ndmd_fast: MJD, and the real and imaginary parts of the factors on R and on L"
_MARGIN_HOURS = 1 / 3600  # it gives NaN outside the table, and its reading of a time can differ from ours by rounding


def caltable_files(result: "Result") -> dict[Path, bytes]:
    """Each file's place in the table's folder, and its content. Bands that were loaded together get a folder each."""
    if result.gains is None:
        raise InputError("this fit has no station gains to write; they come from visibilities, with gains=True")
    ratio = np.ones(result.gains.shape) if result.gain_ratio is None else np.sqrt(result.gain_ratio.values)
    with np.errstate(invalid="ignore"):  # NaN where a station is absent
        factors, files = np.stack([1 / ratio, ratio], -1) / result.gains.values[..., None], {}
    for station, own in zip(result.gains["station"].values.tolist(), factors.swapaxes(0, 1), strict=True):
        seen = np.flatnonzero(np.isfinite(own).all(1))
        rows = np.c_[result.times, np.ascontiguousarray(own).view(float)][np.r_[seen[0], seen, seen[-1]]]
        rows[[0, -1], 0] += [-_MARGIN_HOURS, _MARGIN_HOURS]
        rows[:, 0] = result.data.mjd + rows[:, 0] / 24
        np.savetxt(text := io.BytesIO(), rows, ["%.11f", *["%.8g"] * 4], header=HEADER)
        site, _, band = station.partition(BAND_MARK)
        names = band.strip("."), f"{result.data.source}_{site}.txt"
        files[Path(*(re.sub(r"[^ -~]|[/\\:]", "_", name) for name in names))] = text.getvalue()
    return files
