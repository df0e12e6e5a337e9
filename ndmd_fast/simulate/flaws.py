"""What is wrong with real files, apart from their gains."""

import math
from dataclasses import dataclass

import numpy as np

from ndmd_fast.data import Visibilities
from ndmd_fast.data.units import RADIANS_PER_UAS
from ndmd_fast.errors import InputError
from ndmd_fast.simulate.checks import require_non_negative, require_positive
from ndmd_fast.simulate.coverage import scan_numbers
from ndmd_fast.simulate.gains import remember

# A flaw leaves the draws of the noise and of other flaws as they are.
_MISSING_STREAM, _SYSTEMATIC_STREAM, _LEAKAGE_STREAM = 2, 3, 4


@dataclass(frozen=True, kw_only=True)
class Flaws:
    """Flaws that the data's sigmas do not own up to.

    sigma_scale: the noise is this many times the sigma that the data state.
    systematic_fraction: errors that do not close. Each baseline is multiplied by 1 + ε, and this is the standard
        deviation of the real and of the imaginary part of ε.
    systematic_hours: ε is constant over a scan, and has this correlation time between scans. It may be infinite.
    resolved_flux_jy: the flux of an unpolarised Gaussian halo, `resolved_fwhm_uas` wide.
    missing_fraction: the chance that a station misses a scan.
    leakage: the RMS share of Stokes I that each feed lets into the cross hands of a polarised scene.
    """

    sigma_scale: float = 1.0
    systematic_fraction: float = 0.0
    systematic_hours: float = 0.0
    resolved_flux_jy: float = 0.0
    resolved_fwhm_uas: float = 5000.0
    missing_fraction: float = 0.0
    leakage: float = 0.0

    def __post_init__(self) -> None:
        require_positive(sigma_scale=self.sigma_scale, resolved_fwhm_uas=self.resolved_fwhm_uas)
        require_non_negative(
            systematic_fraction=self.systematic_fraction,
            systematic_hours=None if self.systematic_hours == math.inf else self.systematic_hours,
            resolved_flux_jy=self.resolved_flux_jy,
            missing_fraction=self.missing_fraction,
            leakage=self.leakage,
        )
        for name in ("systematic_fraction", "missing_fraction", "leakage"):
            if getattr(self, name) >= 1:
                raise InputError(f"{name} is a share, so it must be below 1, not {getattr(self, name)!r}")


def without_missing(rows: Visibilities, flaws: Flaws, seed: int) -> Visibilities:
    index = rows.index
    scan = scan_numbers(index.times)[index.frame]
    chance = np.random.default_rng([seed, _MISSING_STREAM]).random((scan[-1] + 1, len(index.stations)))
    keep = np.minimum(chance[scan, index.station1], chance[scan, index.station2]) >= flaws.missing_fraction
    if not keep.any():
        raise InputError(f"missing_fraction={flaws.missing_fraction:g} leaves no baseline; lower it")
    return rows._take(keep, "missing stations")


def halo(rows: Visibilities, flaws: Flaws) -> np.ndarray:
    fringes = np.hypot(rows.u, rows.v) * RADIANS_PER_UAS * flaws.resolved_fwhm_uas
    return flaws.resolved_flux_jy * np.exp(-((np.pi * fringes) ** 2) / (4 * np.log(2)))


def baseline_errors(rows: Visibilities, flaws: Flaws, seed: int) -> np.ndarray:
    """1 + ε for each row. A baseline that is stored the other way round has the conjugate."""
    index = rows.index
    scan = scan_numbers(index.times)
    starts = index.times[np.unique(scan, return_index=True)[1]]
    pairs, pair = np.unique(index.baseline, return_inverse=True)
    errors = np.random.default_rng([seed, _SYSTEMATIC_STREAM]).normal(size=(len(starts), len(pairs), 2)) @ [1, 1j]
    if flaws.systematic_hours:
        remember(errors, starts, flaws.systematic_hours)
    factor = 1 + flaws.systematic_fraction * errors[scan[index.frame], pair]
    return np.where(index.station1 < index.station2, factor, factor.conj())


def leaked_shares(rows: Visibilities, flaws: Flaws, seed: int) -> np.ndarray:
    """The share (2, N) of Stokes I in RL and in LR."""
    terms = np.random.default_rng([seed, _LEAKAGE_STREAM]).normal(size=(2, len(rows.index.stations), 2)) @ [1, 1j]
    return rows._leaked_shares(*flaws.leakage / math.sqrt(2) * terms)
