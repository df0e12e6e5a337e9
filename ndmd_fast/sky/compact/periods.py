"""Whether the draws of a continuum hint at one period, which the periodic model can then be tried with."""

import numpy as np
import torch

from ndmd_fast.sky.compact.alignment import moved, shifts_onto_mean, smoothed_spectra
from ndmd_fast.sky.compact.draws import Draws
from ndmd_fast.sky.compact.motion import Continuum, waves

FEWEST_CYCLES, _FEWEST_RIGID_CYCLES = 1.4, 0.6  # in the window
_HARMONICS, _EXPLAINED = 3, 0.85  # that many must explain this share of the mean movie's variance
_COHERENT = 0.4  # windows for which a turning pattern lasts


def hinted_frequency(draws: Draws) -> float | None:
    """In radians per window, with the sign of the rotation."""
    layout, (night,) = draws.layout, draws.nights
    assert isinstance(layout.motion, Continuum)
    times = layout.times(night, night.data.index.times)
    spectra = smoothed_spectra(layout.disc.images(draws.quadrants(0, times)[:, :, 0], 2), 1.0)
    movie = torch.view_as_real(moved(spectra, shifts_onto_mean(spectra)).mean(0)).flatten(1).double().numpy()
    products = (movie - movie.mean(0)) @ (movie - movie.mean(0)).T
    rotation, tried = (
        draws.median("rotation") * layout.pace,
        np.arange(2 * np.pi * FEWEST_CYCLES, layout.motion.omega[-1], 0.05),
    )
    if len(tried) and len(times) > 4 * _HARMONICS:
        table = waves(times, np.outer(tried, np.arange(1, _HARMONICS + 1)))
        basis = np.linalg.qr(table - table.mean(1, keepdims=True))[0]
        shares = ((products @ basis) * basis).sum(1) / np.trace(products)
        explained, fundamental = shares.sum(1), shares[:, :2].sum(1)
        # Half the frequency explains as much, but with nothing in its own first harmonic.
        if explained[best := np.argmax(explained * (fundamental > 0.3 * explained))] > _EXPLAINED:
            return float(np.copysign(tried[best], rotation))
    turns = abs(rotation) > 2 * np.pi * _FEWEST_RIGID_CYCLES
    return rotation if turns and draws.median("coherence") / layout.pace > _COHERENT else None
