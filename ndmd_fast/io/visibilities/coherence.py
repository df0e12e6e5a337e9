"""How much amplitude a mean over hands or channels loses because their phases disagree."""

import numpy as np

from ndmd_fast.io.visibilities.hands import Weighted

_SAMPLED_CELLS, _FEWEST_SAMPLED, _MOST_SAMPLED = 2**17, 64, 1024
_OVERSAMPLING = 4  # of the delay spectrum; a peak between its points is then at most 3 % low
_CLEAR_SNR = 6.0
# The median of | |a| − |b| | over hypot(σa, σb) for pure noise. A signal raises it, which errs towards silence.
_MEDIAN_AMPLITUDE_STEP = 0.43
_TOLERATED_LOSS, _TOLERATED_SHARE, _FEWEST_LOSSES = 0.1, 0.05, 3


def sample_of(count: int, cells_each: int) -> np.ndarray:
    """Which of `count` means to look at. Even steps could keep falling on one baseline."""
    wanted = min(max(_FEWEST_SAMPLED, _SAMPLED_CELLS // cells_each), _MOST_SAMPLED)
    return np.arange(count) if count <= wanted else np.sort(np.random.default_rng(0).integers(count, size=wanted))


def losses(terms: Weighted, baseline: np.ndarray) -> np.ndarray:
    """The share of amplitude lost by each clear mean of (means, terms), against the best slope of phase.

    Weights are often only relative, so the noise is taken from how amplitudes scatter between neighbouring terms,
    over all and on each mean's own `baseline`.
    """
    pairs = (terms.weight[:, 1:] > 0) & (terms.weight[:, :-1] > 0)
    if not pairs.any():
        return np.empty(0)
    steps = abs(np.diff(abs(terms.value))) / np.hypot(terms.sigma[:, 1:], terms.sigma[:, :-1])
    own = np.unique(baseline, return_inverse=True)[1]
    own_step = np.bincount(own, np.where(pairs, steps, 0).sum(axis=1)) / np.bincount(own, pairs.sum(axis=1)).clip(1)
    noise_scale = np.maximum(np.median(steps[pairs]), own_step[own])[pairs.any(axis=1)] / _MEDIAN_AMPLITUDE_STEP
    terms = terms.take(pairs.any(axis=1))
    spectrum = abs(np.fft.fft(terms.weight * terms.value, _OVERSAMPLING * terms.value.shape[1]))
    best = spectrum.max(axis=1)
    clear = best > _CLEAR_SNR * noise_scale * np.sqrt(terms.weight.sum(axis=1))
    return 1 - spectrum[clear, 0] / best[clear]


def imbalances(pairs: Weighted, baseline: np.ndarray) -> np.ndarray:
    """For clear (means, 2) that follow each other on a baseline: whether the same term is twice the other in both.

    Noise alone does that to 8 % of them, whatever the scale of the weights.
    """
    clear = (pairs.weight > 0).all(axis=1) & (abs(pairs.value) > _CLEAR_SNR * pairs.sigma).any(axis=1)
    order = np.flatnonzero(clear)[np.argsort(baseline[clear], kind="stable")]
    first, second = abs(pairs.value[order]).T
    stronger = (first > 2 * second).astype(int) - (second > 2 * first)
    follows = (np.diff(baseline[order]) == 0) & (np.diff(first) != 0)  # a sample may hold a mean twice
    return (stronger[1:] * stronger[:-1] > 0)[follows]


def describe(lost: np.ndarray) -> str:
    """The loss as a phrase, or nothing if noise explains it."""
    bad = lost[lost > _TOLERATED_LOSS]
    if len(bad) < _FEWEST_LOSSES or len(bad) < _TOLERATED_SHARE * len(lost):
        return ""
    return f"about {np.median(bad):.0%} of the amplitude in {len(bad) / len(lost):.0%} of the strong visibilities"
