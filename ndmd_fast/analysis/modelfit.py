"""A few round Gaussians for each epoch, fitted as DIFMAP's modelfit does, but to the visibilities of the image."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ndmd_fast.analysis import frames
from ndmd_fast.analysis.speeds import linked
from ndmd_fast.data.epochs import HOURS_PER_YEAR, dates_of
from ndmd_fast.data.units import FWHM_PER_SIGMA, RADIANS_PER_UAS
from ndmd_fast.errors import InputError
from ndmd_fast.model.threads import one_blas_thread
from ndmd_fast.result.gaussians import Gaussians, gaussians_of
from ndmd_fast.result.jet_traits import is_jet, is_still_by_night, nights_of

if TYPE_CHECKING:
    from ndmd_fast.result import Result

_UNITS = {"flux_jy": "Jy", "east_mas": "mas", "north_mas": "mas", "distance_mas": "mas", "angle_deg": "degree"}
_UNITS |= {"size_mas": "mas", "temperature_k": "K"}
_KELVIN = 1.222e12  # at the peak of a Gaussian of 1 Jy that is 1 mas wide, at 1 GHz
_ROWS, _PLACES = 600, 200  # the image has no noise, so a sample of the rows will do; where a Gaussian may start
_WIDTHS, _NARROWEST = (0.1, 0.3, 1.0, 3.0), 0.03  # σ in fringes
_MOST, _SIGNIFICANT = 12, 3.0
_NEGLIGIBLE = 2e-3  # of the visibilities, which a further Gaussian must explain


@one_blas_thread()
def components(result: "Result") -> xr.Dataset:
    """The features of each epoch of a jet, or of each night of another still source.

    Returns:
        Along `time` and `feature`: `flux_jy`; `east_mas`, `north_mas`, `distance_mas` and `angle_deg` (east of north)
        from the core; `size_mas`, a full width at half maximum; and `temperature_k`, the brightness temperature
        without redshift. Each has an `_error`, one standard deviation. `feature` holds the labels: C0 is the core,
        and a feature keeps its label from epoch to epoch. Where it was not seen, all are NaN.
    """
    if getattr(getattr(result, "domain", None), "kind", None) != "sky" or not is_still_by_night(result):
        raise InputError("components need a fit of visibilities that is still within each night: a jet, or modes=0")
    data, notes, rng = result.data, result.provenance.get("notes", {}), np.random.default_rng(0)
    fringe_uas = frames.fringe_uas(result)
    hours, found = [], []
    for stamps in nights_of(result):
        hours.append(stamps[[0, -1]].mean())
        rows = rng.permutation(np.flatnonzero(np.isin(data.time, stamps)))[:_ROWS]
        uv = np.array([data.u[rows], data.v[rows]]) * RADIANS_PER_UAS * fringe_uas
        weights = 1 / np.hypot(1, data.sigma[rows] / np.median(data.sigma[rows]))  # no station may take over
        fits = _fitted(gaussians_of(result, hours[-1], draws=True), fringe_uas, uv, weights, rng)
        core = np.hypot(*(fits[0, :, 1:3] - np.divide(notes.get("core_uas", 0), fringe_uas)).T)
        order = np.argsort(core if is_jet(result) else fits[0, :, 3] / fits[0, :, 0])
        found.append(_figures(fits[:, order], fringe_uas / 1e3, data.frequency_hz))

    epoch, rows = np.repeat(np.arange(len(found)), [len(each) for each in found]), np.concatenate(found)
    label = _labels(
        epoch, rows[:, 0], np.array(hours) / HOURS_PER_YEAR, fringe_uas / 1e3, notes.get("jet_angle_deg", 0)
    )
    table = np.full((len(found), label.max() + 1, *rows.shape[1:]), np.nan)
    table[epoch, label] = rows
    variables = {
        name + ending: (("time", "feature"), table[..., part, column], {"units": units})
        for column, (name, units) in enumerate(_UNITS.items())
        for part, ending in enumerate(("", "_error"))
    }
    dates = dates_of(data.mjd, np.array(hours)).astype("datetime64[ns]")
    return xr.Dataset(variables, {"time": dates, "feature": [f"C{number}" for number in range(label.max() + 1)]})


def _units(shapes: np.ndarray, uv: np.ndarray) -> np.ndarray:
    """The visibilities (K, N) of 1 Jy for rows of east, north and σ², in fringes."""
    phase, taper = (2 * np.pi * shapes[:, :2] @ uv), -2 * np.pi**2 * shapes[:, 2:] * (uv**2).sum(0)
    return np.exp(np.maximum(taper, -40)) * (np.cos(phase) + 1j * np.sin(phase))


def _fitted(
    image: Gaussians, fringe_uas: float, uv: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Flux, east, north and σ² in fringes: (1 + draws, K, 4). The draws' are to first order."""
    from scipy.optimize import least_squares

    shapes = np.c_[image.east_uas, image.north_uas, image.sigma_uas] / fringe_uas
    shapes[:, 2] **= 2
    single = (each.astype(np.float32) for each in (image.flux_jy, shapes, uv))
    wanted = (weights * (next(single) @ _units(*single).view(np.float32)).view(np.complex64)).view(float)
    slopes = np.array([2j * np.pi * uv[0], 2j * np.pi * uv[1], -2 * np.pi**2 * (uv**2).sum(0)])

    def misses(flat: np.ndarray) -> np.ndarray:
        return (weights * (flat[::4] @ _units(flat.reshape(-1, 4)[:, 1:], uv))).view(float) - wanted[0]

    def jacobian(flat: np.ndarray) -> np.ndarray:
        units = weights * _units(flat.reshape(-1, 4)[:, 1:], uv)[:, None]
        return np.concatenate([units, units * flat[::4, None, None] * slopes], 1).reshape(len(flat), -1).view(float).T

    def refined(flat: np.ndarray, steps: int) -> np.ndarray:
        least = np.resize([0, -np.inf, -np.inf, _NARROWEST**2], len(flat))
        return least_squares(misses, flat, jacobian, (least, np.inf), ftol=1e-3, x_scale="jac", max_nfev=steps).x

    chance = image.flux_jy[0].clip(0) ** 0.5
    places = shapes[rng.choice(len(shapes), _PLACES, p=chance / chance.sum()), :2]
    tried = np.concatenate([np.c_[places, np.full(_PLACES, width**2)] for width in _WIDTHS])
    candidates, flat = (weights * _units(tried, uv)).view(float), np.zeros(0)
    norms = np.linalg.norm(candidates, axis=1) + 1e-9
    while len(flat) < 4 * _MOST:
        gains = -candidates @ misses(flat) / norms
        if len(flat) and gains.max() < _NEGLIGIBLE * np.linalg.norm(wanted[0]):
            break
        flat = refined(np.r_[flat, abs(gains.max()) / norms[gains.argmax()], tried[gains.argmax()]], 10)
    while True:
        flat = refined(flat, 30)
        steps = np.linalg.lstsq(jacobian(flat), (wanted - wanted[0]).T, rcond=1e-9)[0].T
        snr = flat[::4] / np.sqrt(
            np.square(steps[:, ::4]).mean(0) + (_NEGLIGIBLE * flat[::4].sum() / _SIGNIFICANT) ** 2
        )
        if snr.min() >= _SIGNIFICANT or len(snr) == 1:
            return (flat + steps).reshape(len(steps), -1, 4)
        flat = np.delete(flat.reshape(-1, 4), snr.argmin(), axis=0).ravel()


def _figures(fits: np.ndarray, fringe_mas: float, frequency_hz: float) -> np.ndarray:
    """(K, value or error, as `_UNITS`). The core comes first."""
    flux, size = fits[..., 0], FWHM_PER_SIGMA * fringe_mas * np.sqrt(fits[..., 3].clip(_NARROWEST**2))
    place = fringe_mas * (fits[..., 2] + 1j * fits[..., 1])
    place = place - place[:, :1]
    angle = np.angle(place[0], deg=True) % 360 + np.angle(place * place[0].conj(), deg=True)
    angle[:, 0] = np.nan
    kelvin = _KELVIN * flux / (size * frequency_hz / 1e9) ** 2
    values = np.stack([flux, place.imag, place.real, abs(place), angle, size, kelvin], -1)
    errors = np.sqrt(np.square(values[1:] - values[0]).mean(0)) if len(values) > 1 else np.nan * values[0]
    # The temperature of a feature that may be a point has no mean, so its error comes from those of flux and size.
    errors[:, -1] = kelvin[0] * np.hypot(errors[:, 0] / flux[0], 2 * errors[:, -2] / size[0])
    return np.stack([values[0], errors], 1)


def _labels(
    epoch: np.ndarray, values: np.ndarray, years: np.ndarray, fringe_mas: float, angle_deg: float
) -> np.ndarray:
    """A number for each feature of each epoch: 0 for the core, and then outwards by their mean distance."""
    flux, east, north, distance, angle, size, _ = values.T
    label = np.where(np.diff(epoch, prepend=-1) > 0, -1, np.arange(len(epoch)))
    is_free, is_ahead = label >= 0, np.cos(np.radians(angle - angle_deg)) > 0
    for side in (np.flatnonzero(is_free & is_ahead), np.flatnonzero(is_free & ~is_ahead)):
        for track in linked(epoch[side], distance[side], flux[side], years, fringe_mas):
            label[side[track]], is_free[side[track]] = side[track[0]], False
    # What lies on no line through three epochs may still have hardly changed since the last.
    apart = abs(np.subtract.outer(*[north + 1j * east] * 2)) / (fringe_mas + np.minimum.outer(size, size) / 2)
    apart = np.hypot(apart, np.log(np.divide.outer(flux, flux)) / 1.5)
    apart[(epoch - epoch[:, None] != 1) | ~np.outer(is_free, is_free)] = np.inf
    for earlier, later in enumerate(apart.argmin(1)):
        if apart[earlier, later] < 1 and apart[:, later].argmin() == earlier:
            label[later] = label[earlier]
    label = np.unique(label, return_inverse=True)[1]
    return np.argsort(np.argsort(np.bincount(label, distance) / np.bincount(label), kind="stable"))[label]
