"""`sky.instrument` as a potential, with drifts, leakage and a factor for each baseline. Phases are integrated out."""

import numpy as np

from ndmd_fast.ops.graph import Array, complex_product, concatenate, phasor, stack
from ndmd_fast.sky.compact.hyperpriors import Hyperparameters
from ndmd_fast.sky.compact.nights import Night
from ndmd_fast.sky.imaging import Imaging
from ndmd_fast.sky.instrument import FREE_AMPLITUDE, OFFSET_TAIL, USUAL_AMPLITUDE

_DRIFT_TERMS, _DRIFT_PERIOD = 24, 1.2  # cosines, over this many windows
_LEAST_FRACTION = 0.002  # of systematic error, which is that of the pixels
OFFSET_RANGE, _LEAST_OFFSET = 1.0, 0.002
_TIGHTEST_PHASE = 1e-3  # radians


def drift(hyper: Hyperparameters, name: str, times: np.ndarray, pace: float, *shape: int) -> Array:
    """(T, ...) damped random walks of unit variance."""
    rates = np.pi * np.arange(1, _DRIFT_TERMS + 1) / _DRIFT_PERIOD
    size = (1 + hyper("gain_coherence").square() * (rates / pace) ** 2).reciprocal().normalised() ** 0.5
    table = np.sqrt(2) * np.cos(np.outer(times + _DRIFT_PERIOD / 2, rates))
    return table @ (hyper.graph.normal(name, _DRIFT_TERMS, *shape) * size.reshape(-1, *[1] * len(shape)))


def log_amplitudes(
    hyper: Hyperparameters, imaging: Imaging, night: Night, number: int, times: np.ndarray, pace: float
) -> tuple[Array, Array]:
    """Of the gains (T, S): an offset, a drift and a scatter, less the mean of the offsets. And that mean."""
    graph, own, every = hyper.graph, night.stations, len(imaging.gains.phase)
    given, width = imaging.gains.is_given[own], imaging.gains.amplitude[own]
    # The data hold the differences between the offsets. Their mean is a parameter of its own, or it would hardly move.
    apart, common = (
        (OFFSET_RANGE * graph.normal(f"offsets {number}", every)[own]).stored(),
        OFFSET_RANGE * graph.normal(f"common {number}"),
    )
    offset, scale = (
        (apart - apart.mean() + common).stored(),
        hyper("gain_offset") * ~given + (width + _LEAST_OFFSET) * given,
    )
    graph.add_potential(
        scale.log() + (OFFSET_TAIL + 1) / 2 * (1 + (offset * scale.reciprocal()).square() * (1 / OFFSET_TAIL)).log()
    )
    factor = hyper("station_factor", every)[own] * np.where(given, width / USUAL_AMPLITUDE, 1)
    slow = (apart - apart.mean()).stored() + drift(hyper, f"drifts {number}", times, pace, every)[:, own] * (
        factor * hyper("gain_drift")
    )
    scatter = factor * hyper("gain_scatter") + FREE_AMPLITUDE * imaging.frees_amplitudes
    hyper.record(f"slow gains {number}", slow + common), hyper.record(f"scatter {number}", scatter)
    return slow + scatter * graph.normal(f"scatter {number} {len(times)}", len(times), len(own)), common


def cross_hands(
    hyper: Hyperparameters, imaging: Imaging, night: Night, number: int, times: np.ndarray, pace: float, stokes: Array
) -> Array:
    """RL and LR (N, 2, complex) from I, Q and U (N, 3, complex), with leakage and the R/L gains, to first order."""
    index, own, every = night.data.index, night.stations, len(imaging.gains.phase)
    q, u, first, second = stokes[:, 1], stokes[:, 2], index.first, index.second
    hands = stack([q + complex_product(u, np.array(sign * 1j)) for sign in (1, -1)], 1)
    if not imaging.solves_gains:
        return hands
    if "leakage terms" not in hyper.recorded:
        hyper.record("leakage terms", hyper("leakage") * hyper.graph.normal("leakage terms", every, 2, 2))
    turn = np.exp(2j * np.nan_to_num(night.data._feed_rotation_rad())[..., None] * [1, -1])
    leaks = complex_product(Array(hyper.graph, hyper.recorded["leakage terms"][own, ..., None], 0, 1.0), turn)
    hands = hands + complex_product(stokes[:, :1], leaks[first] + leaks[second][:, ::-1] * [1, -1])
    # log(R/L) / 2. A phase that all stations share would turn every tick, so the absolute angle is taken as given.
    ratio = (
        drift(hyper, f"ratio drifts {number}", times, pace, every, 2)[:, own]
        + hyper.graph.normal(f"ratios {number}", every, 2)[own]
    )
    ratio = hyper.record(f"ratios {number}", (ratio - ratio.mean(0).mean(0) * [0, 1]) * hyper("imbalance"))
    both = (ratio[first] + ratio[second] * [-1, 1]).stored()[:, None] * np.array([[1], [-1]])
    return complex_product(hands, phasor(both[..., 1]) * both[..., :1].exp())


def variances(hyper: Hyperparameters, imaging: Imaging, night: Night, sigma: np.ndarray, hands: str = "") -> Array:
    """Of each real component: thermal noise, a share of Stokes I that does not close, and a floor between sites."""
    index, power, every = night.data.index, abs(night.data.vis / night.unit_jy) ** 2, len(imaging.gains.phase)
    low, high = np.sort(night.stations[[index.station1, index.station2]], axis=0)
    own = hyper("baseline_factor", every * (every - 1) // 2).square()[high * (high - 1) // 2 + low]
    extra = hyper(f"{hands}systematic").square() * power + hyper(f"{hands}floor").square() * (
        night.typical**2 * ~night.is_short
    )
    thermal = 1.0 if night.data.inflated else hyper("thermal").square()
    return thermal * (sigma / night.unit_jy) ** 2 + _LEAST_FRACTION**2 * power + own * extra


def add_likelihood(
    imaging: Imaging, night: Night, model: Array, variance: Array, observed: np.ndarray, usable: np.ndarray
) -> Array:
    """Of the `usable` values (N, hands). A prior on a station's phase is one more row, which ties it to a reference."""
    graph, index, (rows, hands) = model.graph, night.data.index, np.nonzero(usable)
    widths = imaging.gains.phase[night.stations]
    anchored = np.isfinite(widths) & bool(widths.any())
    group, ends = night.groups(anchored)
    if not {"visibility", "closure_phase"} & set(imaging.terms):
        group, ends = np.arange(len(group)), np.tile([1, 0], (len(group), 1))
    tied = np.unique(np.c_[group.repeat(2), ends.ravel(), np.c_[index.station1, index.station2].ravel()], axis=0)
    tied = tied[anchored[tied[:, 2]]]
    group, ends = np.r_[group[rows], tied[:, 0]], np.r_[ends[rows], tied[:, [1, 1]] * [1, 0]]
    order, turned = np.argsort(group, kind="stable"), ends[:, 0] < ends[:, 1]
    variance, observed = variance[rows, hands].stored(), np.r_[observed[rows, hands], np.ones(len(tied))]
    graph.add_potential(variance.log())
    weights, model = variance.reciprocal(), model[rows, hands]
    if len(tied):
        weights = concatenate([weights, graph.array(np.maximum(widths[tied[:, 2]], _TIGHTEST_PHASE) ** -2)])
        model = concatenate([model, graph.array(np.tile([1, 0], (len(tied), 1)))])
    row_ends = np.bincount(group).cumsum()
    stations = (np.maximum.reduceat(ends.max(1)[order], np.r_[0, row_ends[:-1]]) + 1) * bool(widths.any())
    model = (model * np.c_[np.ones(len(turned)), 1 - 2 * turned])[order]
    baselines, observed = np.sort(ends)[order, ::-1], np.where(turned, observed.conj(), observed)[order]
    return graph.add_misfit(model, weights[order], row_ends, stations, baselines, observed)
