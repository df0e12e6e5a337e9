"""What shows only in a whole record: land, a constant covariate, a station with no position, and summer time."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ndmd_fast.data import Samples
from ndmd_fast.data.checks import warn
from ndmd_fast.data.raster import Raster
from ndmd_fast.errors import InputError
from ndmd_fast.io.clocks import in_standard_time
from ndmd_fast.io.options import LoadOptions
from ndmd_fast.io.readings import row_keys

_FEWEST_FRAMES = 3  # that tell land from a cloud


def quality_controlled(data: Samples, options: LoadOptions) -> Samples:
    if constant := [name for name, values in data.covariates.items() if not np.ptp(values)]:
        if options.covariates is not None:
            raise InputError(
                f"the covariate {constant[0]!r} is {data.covariates[constant[0]][0]:g} at every reading, "
                "so its effect cannot be learnt; leave it out"
            )
        data = replace(data, covariates={name: z for name, z in data.covariates.items() if name not in constant})
    if raster := data.raster:
        vars(raster)["covariates"] = {name: z for name, z in raster.covariates.items() if name in data.covariates}
        if options.mask is None and data.geographic and raster.mask.all() and (land := _land(data, raster)).any():
            step = f"{land.sum():,} cells that never have a reading are masked; to fill them, pass mask='none'"
            data = replace(data, raster=replace(raster, mask=raster.mask & ~land), history=(*data.history, step))
        return data
    at_zero = (data.x == 0) & (data.y == 0)
    if at_zero.any() and _zero_is_remote(pd.unique((data.x + 1j * data.y)[~at_zero]), data.geographic):
        data = data._take(
            ~at_zero,
            f"dropped {at_zero.sum():,} readings at exactly 0, 0, which is far from all others and so stands for no "
            "position; if a station is truly there, move it a little",
        )
        warn(data.history[-1])
    naive = data.time.dtype.kind == "M" and not data.time_units
    if naive and (standard := in_standard_time(data.time, row_keys(data.x, data.y))) is not None:
        step = (
            "the times skip or repeat an hour just when clocks change, so those in daylight saving time were put back "
            "to winter time; if the clock never changed, end the time column's name with (UTC)"
        )
        data = replace(data, time=standard, history=(*data.history, step))
        warn(step)
    return data


def _land(data: Samples, raster: Raster) -> np.ndarray:
    """Regions that are never read, of a grid that is otherwise read in whole regions, and more often than not."""
    frames = len(raster.time)
    if frames < _FEWEST_FRAMES or len(data) == frames * raster.mask.size:
        return np.zeros(raster.mask.shape, bool)
    from scipy import ndimage

    cells = row_keys(*map(np.ravel, raster.places))
    read = np.isin(cells, pd.unique(row_keys(data.x, data.y))).reshape(raster.mask.shape)
    gaps = max(1 - len(data) / (frames * read.sum()), 0)
    sea, inland = (ndimage.minimum_filter(side, 3) for side in (read, ~read))
    is_plain = gaps < 0.5 and gaps**frames < 0.01 and 2 * ndimage.maximum_filter(sea, 3).sum() > read.sum()
    return ndimage.binary_propagation(inland & is_plain, mask=~read)


def _zero_is_remote(others: np.ndarray, geographic: bool) -> bool:
    if len(others) < 2:
        return False
    if not geographic:  # an origin is often chosen to lie on a sensor
        return bool(np.abs(others).min() > 10 * np.abs(others - others[0]).max())
    points = np.c_[(others.real + 180) % 360 - 180, others.imag]
    if (nearest_deg := np.hypot(*points.T).min()) <= 1:
        return False
    from scipy.spatial import KDTree

    return bool(nearest_deg > 3 * np.quantile(KDTree(points).query(points, 2)[0][:, 1], 0.9, method="lower"))
