"""Whether data are better served by the jet imager than by the search for a compact, moving source."""

import numpy as np
import torch

from ndmd_fast.data import Visibilities
from ndmd_fast.data.epochs import epoch_slices
from ndmd_fast.kernels.threads import torch_on_one_thread
from ndmd_fast.sky.imaging import Imaging
from ndmd_fast.sky.jets.epoch import unexplained_share
from ndmd_fast.sky.jets.tasks import FREED_BY_TERMS, tasks_of
from ndmd_fast.sky.scatter import short_rows
from ndmd_fast.subject import Options

_CAMPAIGN_HOURS = 24 * 14  # the nights of one campaign are not epochs of a jet, unless each is one by itself
_FEWEST_STATIONS, _FEWEST_ROWS = 5, 100
_SHORT_SHARE = 0.1  # of the longest baseline: without shorter ones, a field of many fringes cannot be imaged
_WIDE_SHARE = 0.7  # of its flux, or less, that a source many fringes across shows on such a baseline
_CORE_SHARE = 0.1  # of its flux, or more, that a source with a core shows on the longest baselines
_HORIZON_HZ = 150e9  # above this, compact sources are seen down to scales that change subtly within a night
_MOVING_SHARE = {True: 0.12, False: 0.05}  # of the signal that a still image misses, by whether the source is wide


def suits(data: Visibilities, options: Options) -> bool:
    """Yes for epochs far apart, and for a still source with a core or a long jet on an array with short baselines."""
    if options.recipe.start != "search" or frozenset(options.data_terms or ["visibility"]) not in FREED_BY_TERMS:
        return False
    epochs = epoch_slices(data.time)
    if len(epochs) > 1 and np.ptp(data.time) > _CAMPAIGN_HOURS:
        return True
    if (len(epochs) == 1 and options.modes) or len(data._index.stations) < _FEWEST_STATIONS or len(data) < _FEWEST_ROWS:
        return False
    length, apart = np.hypot(data.u, data.v), ~short_rows(data)
    if not length.any() or not data.vis.any():
        return False
    length, amplitude = length[apart] / length.max(), np.abs(data.vis[apart])
    is_horizon = data.frequency_hz > _HORIZON_HZ
    if length.min() > _SHORT_SHARE * (0.5 if is_horizon else 2):
        return False
    total = np.median(amplitude[length <= np.quantile(length, 0.03)])
    is_wide = bool(
        np.median(amplitude[np.argsort(abs(length - _SHORT_SHARE))[: len(length) // 10 + 1]]) < _WIDE_SHARE * total
    )
    has_core = bool(np.median(amplitude[length > 0.5]) > _CORE_SHARE * total)
    if not ((is_wide and has_core) if is_horizon else (is_wide or has_core)):
        return False
    with torch.no_grad(), torch_on_one_thread():
        largest = max(tasks_of(Imaging(data, options)), key=lambda task: len(task.data))
        return unexplained_share(largest) < _MOVING_SHARE[is_wide and not is_horizon]
