"""Whether data are better served by the jet imager than by the model of a compact, moving source."""

import math

import numpy as np
import torch

from ndmd_fast.data import Visibilities
from ndmd_fast.data.epochs import epoch_slices
from ndmd_fast.data.units import RADIANS_PER_UAS
from ndmd_fast.kernels.threads import torch_on_one_thread
from ndmd_fast.sky.imaging import Imaging
from ndmd_fast.sky.instrument import GainPriors
from ndmd_fast.sky.jets.components import brightest_place
from ndmd_fast.sky.jets.epoch import Epoch
from ndmd_fast.sky.scatter import short_rows
from ndmd_fast.subject import Options

_FEWEST_STATIONS, _FEWEST_ROWS = 5, 100
_MOST_EPOCHS = 5  # that are looked at. Knots come and go, so a jet may look compact in some
_SHORT_SHARE = 0.2  # of the longest baseline: unless a tenth are shorter, a field of many fringes cannot be imaged
_WIDE_SHARE = 0.7  # of its flux, or less, that a source many fringes across shows at a tenth of the longest
# By whether it is that wide: the least share of its flux that a core shows on the longest baselines, and the share of
# the signal that a quick image may miss of a still source.
_CORE_SHARE, _MOVING_SHARE = {True: 0.1, False: 0.25}, {True: 0.12, False: 0.03}
_REACH_FRINGES, _FAR_SHARE = 3.0, 0.015  # so much of a jet's flux lies further than this from its core
_QUICK_BINS, _QUICK_ROUNDS = 1000, 6
_POOREST_WEIGHTS = 3.0  # by which σ may be too small, if the data cannot tell


def suits(imaging: Imaging) -> bool:
    """Yes if a good epoch is still, with a core and flux beyond the compact field, on an array that can image that.

    Only the visibilities count. The options do not, nor the frequency, nor the dates.
    """
    data, options = imaging.data, Options(backend=imaging.options.host_backend)
    epochs = sorted(epoch_slices(data.time), key=lambda rows: rows.start - rows.stop)[:_MOST_EPOCHS]
    return any(_shows_jet(data._take(rows, "one epoch") if len(epochs) > 1 else data, options) for rows in epochs)


def _shows_jet(data: Visibilities, options: Options) -> bool:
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
        unexplained, far = _quick_look(data, options)
    return unexplained < _MOVING_SHARE[is_wide] and far > _FAR_SHARE


def _quick_look(data: Visibilities, options: Options) -> tuple[float, float]:
    """The share of the signal that a quick image misses beyond the noise, and that of its flux far from the core."""
    fringe_uas = 1 / np.hypot(data.u, data.v).max() / RADIANS_PER_UAS
    epoch = Epoch(data, fringe_uas, GainPriors.of(data.index.stations, options), options)
    estimate = epoch.grow(bins := epoch.bins.thinned(_QUICK_BINS), 0, lambda _: None, _QUICK_ROUNDS)
    noise, image = estimate.errors.noise, estimate.components
    usual = epoch.prepared.sigma_scale if epoch.prepared.measured_scale else _POOREST_WEIGHTS
    beyond = max(noise.scale**2 - (1.5 * usual) ** 2, 0) * (bins.sigma.median() / bins.vis.abs().mean()) ** 2
    far = (image[:, 1:3] - brightest_place(image)).norm(dim=1) > _REACH_FRINGES
    return math.sqrt(noise.systematic**2 + beyond), float(image[far, 0].sum() / image[:, 0].sum())
