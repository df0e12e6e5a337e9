"""The EHT's summary figures of a polarised image (M87 papers VII and VIII)."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ndmd_fast.analysis.frames import by_night, even_hours, fringe_uas, pixel_steps, require_same_grid, require_sky
from ndmd_fast.analysis.images import blur
from ndmd_fast.errors import InputError
from ndmd_fast.result.jet_traits import nights_of
from ndmd_fast.result.polarised import require_stokes

if TYPE_CHECKING:
    from ndmd_fast.result import Result

_BRIGHT = 0.25  # of the peak. The middle of all that is brighter finds a ring's centre, however lopsided the ring
_PIXELS_PER_FRINGE, _NPIX_RANGE = 5, (32, 256)


def polarisation_figures(
    total: "Result | xr.DataArray",
    q: xr.DataArray | None = None,
    u: xr.DataArray | None = None,
    *,
    fwhm_uas: float = 0.0,
    centre_uas: ArrayLike | None = None,
) -> xr.Dataset:
    """Figures of P = Q + iU for each frame of the movies (or images) of I, Q and U.

    Given a result alone, they are those of each posterior draw's mean image, along `draw` and, if there are several,
    `night`.

    net_fraction: |ΣP| / ΣI. net_angle: the direction of ΣP's ticks, in degrees east of north, from −90 to 90.
    mean_fraction: Σ|P| / ΣI, which depends on the resolution: the EHT quotes it after a blur of `fwhm_uas` = 20.
    beta2, beta2_angle: the size and the angle, from −180 to 180°, of ΣP exp(−2iφ) / ΣI. φ is the position angle about
        `centre_uas` (east, north), by default the middle of the bright part of the mean image. Radial ticks have
        an angle of 0, and azimuthal ones of 180°.
    """
    if not isinstance(total, xr.DataArray) and q is None and u is None:
        return _of_result(total, fwhm_uas, centre_uas)
    if not isinstance(total, xr.DataArray) or q is None or u is None:
        raise InputError("give a result alone, or the three DataArrays of I, Q and U, such as Result.movie gives")
    for part in (total, q, u):
        pixel_steps(part)
        require_same_grid(total, part)
        if dict(part.sizes) != dict(total.sizes):
            raise InputError(f"I, Q and U must have one shape, not {dict(total.sizes)} and {dict(part.sizes)}")
    if fwhm_uas:
        total, q, u = (blur(part, fwhm_uas) for part in (total, q, u))
    pixels = ["y", "x"]
    if centre_uas is None:
        image = total.mean([dim for dim in total.dims if dim not in pixels])
        bright = image > _BRIGHT * image.max()
        centre_uas = [float((bright * image[axis]).sum() / bright.sum()) for axis in "xy"]
    if np.shape(centre_uas) != (2,):
        raise InputError(f"centre_uas must be a pair (east, north), not {centre_uas!r}")
    east, north = np.asarray(centre_uas, float)
    linear = total.copy(data=q.transpose(*total.dims).values + 1j * u.transpose(*total.dims).values)
    flux = total.sum(pixels, skipna=False)
    flux = flux.where(flux > 0)
    net = linear.sum(pixels, skipna=False) / flux
    beta2 = (linear * np.exp(-2j * np.arctan2(total.x - east, total.y - north))).sum(pixels, skipna=False) / flux
    figures = {
        "net_fraction": (abs(net), "1"),
        "net_angle": (np.angle(net, deg=True) / 2, "degree"),
        "mean_fraction": (abs(linear).sum(pixels, skipna=False) / flux, "1"),
        "beta2": (abs(beta2), "1"),
        "beta2_angle": (np.angle(beta2, deg=True), "degree"),
    }
    variables = {name: (flux.dims, np.asarray(values), {"units": units}) for name, (values, units) in figures.items()}
    return xr.Dataset(variables, flux.coords, {"fwhm_uas": fwhm_uas})


def _of_result(result: "Result", fwhm_uas: float, centre_uas: ArrayLike | None) -> xr.Dataset:
    require_sky(result)
    require_stokes("Q", result.polarisation)
    npix = int(np.clip(_PIXELS_PER_FRINGE * np.ptp(result.domain.x_edges) / fringe_uas(result), *_NPIX_RANGE))

    def means(hours: np.ndarray, stokes: str) -> xr.DataArray:
        if result.posterior is None:
            return result.movie(hours, npix, stokes=stokes).mean("time").expand_dims("draw")
        return result.sample_movies(hours, npix, stokes=stokes).mean("time")

    tables, nights = [], nights_of(result)
    for stamps in nights:
        total, q, u = (means(even_hours(result, stamps), stokes) for stokes in "IQU")
        tables.append(polarisation_figures(total, q, u, fwhm_uas=fwhm_uas, centre_uas=centre_uas))
    return by_night(xr.concat(tables, "night"), result, nights)
