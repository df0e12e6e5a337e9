"""Whether data are better served by the jet imager than by the model of a compact, moving source."""

import numpy as np
import torch

from ndmd_fast.data.epochs import epoch_slices
from ndmd_fast.kernels.threads import torch_on_one_thread
from ndmd_fast.sky.imaging import Imaging
from ndmd_fast.sky.jets.epoch import quick_look
from ndmd_fast.sky.jets.tasks import tasks_of
from ndmd_fast.sky.scatter import short_rows
from ndmd_fast.subject import Options

_FEWEST_STATIONS, _FEWEST_ROWS = 5, 100
_SHORT_SHARE = 0.2  # of the longest baseline: unless a tenth are shorter, a field of many fringes cannot be imaged
_WIDE_SHARE = 0.7  # of its flux, or less, that a source many fringes across shows at a tenth of the longest
# By whether it is that wide: the least share of its flux that a core shows on the longest baselines, and the share of
# the signal that a quick image may miss of a still source.
_CORE_SHARE, _MOVING_SHARE = {True: 0.1, False: 0.25}, {True: 0.12, False: 0.03}
_REACH_FRINGES, _FAR_SHARE = 3.0, 0.015  # so much of a jet's flux lies further than this from its core


def suits(imaging: Imaging) -> bool:
    """Yes if the best epoch is still, with a core and flux beyond the compact field, on an array that can image that.

    Only the visibilities count. The options do not, nor the frequency, nor the dates.
    """
    data = imaging.data
    rows = max(epoch_slices(data.time), key=lambda rows: rows.stop - rows.start)
    data = data._take(np.r_[rows], "one epoch") if rows.stop - rows.start < len(data) else data
    if len(data.index.stations) < _FEWEST_STATIONS or len(data) < _FEWEST_ROWS or not data.vis.any():
        return False
    apart = ~short_rows(data)
    length, amplitude = np.hypot(data.u, data.v)[apart] / np.hypot(data.u, data.v).max(), np.abs(data.vis[apart])
    if np.quantile(length, 0.1) > _SHORT_SHARE:
        return False
    total = np.median(amplitude[length <= np.quantile(length, 0.03)])
    is_wide = bool(np.median(amplitude[np.argsort(abs(length - 0.1))[: len(length) // 10 + 1]]) < _WIDE_SHARE * total)
    if np.median(amplitude[length > 0.5]) < _CORE_SHARE[is_wide] * total:
        return False
    with torch.no_grad(), torch_on_one_thread():
        (task,) = tasks_of(Imaging(data, Options(backend=imaging.options.host_backend)))
        unexplained, far = quick_look(task, _REACH_FRINGES)
    return unexplained < _MOVING_SHARE[is_wide] and far > _FAR_SHARE
