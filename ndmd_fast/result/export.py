"""Movies as files for other programs: FITS, eht-imaging's HDF5, CF NetCDF, and DIFMAP models."""

import io
import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import torch
import xarray as xr
from numpy.typing import ArrayLike
from torch import Tensor

from ndmd_fast.data.checks import as_number
from ndmd_fast.data.epochs import dates_of, epoch_slices, night_slices
from ndmd_fast.data.samples import COMPLEX_PARTS
from ndmd_fast.errors import InputError
from ndmd_fast.result.beam import Beam
from ndmd_fast.result.fits_image import fits_bytes, pixel_step
from ndmd_fast.result.frames import Frames
from ndmd_fast.result.gaussians import difmap_bytes
from ndmd_fast.result.grid import Grid
from ndmd_fast.result.jet_traits import distinct_times, is_jet, is_still_by_night
from ndmd_fast.result.labels import value_attrs, variable_name
from ndmd_fast.result.netcdf import global_attrs, to_bytes

if TYPE_CHECKING:
    from ndmd_fast.result.result import Result

NETCDF, HDF5, FITS = (".nc", ".nc4"), (".h5", ".hdf5"), (".fits", ".fit", ".fts")
DIFMAP = (".mod",)
_PIXELS_PER_BEAM, _MOST_NPIX, _MOST_MODE_VALUES = 4, 1024, 5e7  # of a default grid
_ROUNDING_HOURS = 1e-6  # 3.6 ms; UVFITS holds the fraction of a day in float32, to within 2.6 ms


def movie_bytes(
    result: "Result", path: str | os.PathLike[str], time: ArrayLike | None, grid: dict[str, Any], std: bool, beam: Any
) -> bytes:
    """The file that `Result.export_movie` writes. `grid` holds its npix, x, y and fov_uas."""
    suffix, has_beam = Path(path).suffix.lower(), beam is not None and beam is not False
    if suffix not in NETCDF + HDF5 + FITS + DIFMAP:
        raise InputError(f"{path}: the name must end in .nc (NetCDF), .fits, .h5 or .hdf5 (eht-imaging), or .mod")
    if suffix in HDF5 and (result.domain.kind != "sky" or std):
        raise InputError(f"{path}: eht-imaging's format holds only a movie of the sky; end the name in .nc instead")
    if suffix in FITS and result.domain.kind != "sky":
        raise InputError(f"{path}: FITS is written only for images of the sky; end the name in .nc instead")
    if has_beam and suffix not in FITS:
        raise InputError(f"{path}: only a FITS image can be restored with a beam; end the name in .fits")
    time = default_times(result, path) if time is None else time
    if suffix in DIFMAP:
        return difmap_bytes(result, _model_hour(result, path, time, std or any(v is not None for v in grid.values())))
    restoring = Beam.chosen(beam, result.data) if has_beam else None
    grid = grid if suffix in NETCDF else _image_grid(result, grid, restoring)
    stokes = "IQU" if result.polarisation else "I"
    if suffix in FITS:
        if restoring and not isinstance(beam, bool | np.bool_):
            _check_beam(restoring, Grid(result.domain, **grid))
        return _fits(result, stokes, time, grid, std, restoring)
    fields = [method(time, **grid, stokes=name) for method in (result.movie, result.std)[: 1 + std] for name in stokes]
    return (_cf_netcdf if suffix in NETCDF else _ehtim_hdf5)(result, fields)


def default_times(result: "Result", path: str | os.PathLike[str]) -> np.ndarray:
    """The observed times, less those that would only repeat a frame of a jet, or of a still FITS image or model."""
    suffix = Path(path).suffix.lower()
    if suffix in HDF5 and is_jet(result):  # eht-imaging observes a movie only between its frames
        hours = result.data.index.times
        return np.unique([hours[[each.start, each.stop - 1]] for each in epoch_slices(hours)])
    is_still = result.domain.kind == "sky" and is_still_by_night(result) and not result.domain.light_curve
    if suffix in FITS + DIFMAP and is_still and not is_jet(result):
        return np.array([result.times[night][[0, -1]].mean() for night in night_slices(result.times)])
    return result.data.raster.time if getattr(result.data, "raster", None) else distinct_times(result)


def _model_hour(result: "Result", path: str | os.PathLike[str], time: ArrayLike, has_options: bool) -> float:
    if result.domain.kind != "sky" or has_options:
        raise InputError(
            f"{path}: a DIFMAP model is of the sky, and has no grid and no std; end the name in .nc instead"
        )
    hours = result.domain.unscale_time(result.domain.scale_time(time))
    if len(hours) != 1:
        raise InputError(
            f"{path}: a DIFMAP model holds one frame, not {len(hours)}; give one time, such as "
            f"{dates_of(result.data.mjd, result.times[0]).astype('datetime64[m]')}"
        )
    return float(hours[0])


def _image_grid(result: "Result", grid: dict[str, Any], beam: Beam | None) -> dict[str, Any]:
    """Fill in what the user left open. eht-imaging takes the middle of any image for the origin, so that is there."""
    domain = result.domain
    if grid["x"] is not None or grid["y"] is not None:
        return grid
    sides, width_uas = (domain.x_edges, domain.y_edges), float(np.ptp(domain.x_edges))
    fov_uas, npix = grid["fov_uas"], Grid(domain).shape[0]
    if fov_uas is None and np.any(np.sum(sides, 1)) and all(min(each) < 0 < max(each) for each in sides):
        pixel_uas, npix = width_uas / npix, 2 * math.ceil(np.abs(sides).max() / width_uas * npix)
        fov_uas = npix * pixel_uas
    if beam:
        shown_uas = width_uas if fov_uas is None else as_number("fov_uas", fov_uas, positive=True)
        most = min(_MOST_NPIX, math.sqrt(_MOST_MODE_VALUES / (1 + 2 * len(result.model.fade))))
        npix = max(npix, 2 * math.ceil(min(_PIXELS_PER_BEAM * shown_uas / beam.minor_uas, most) / 2))
    return grid | {"fov_uas": fov_uas, "npix": npix if grid["npix"] is None else grid["npix"]}


def _check_beam(beam: Beam, grid: Grid) -> None:
    pixel_uas = max(abs(pixel_step("x", grid.x)), abs(pixel_step("y", grid.y)))
    if beam.minor_uas < 1.5 * pixel_uas:
        raise InputError(
            f"a beam of {beam.minor_uas:.4g} µas is too narrow for pixels of {pixel_uas:.4g} µas; "
            "give its width in µas (1 mas is 1000), or ask for more pixels"
        )


def _fits(result: "Result", stokes: str, time: ArrayLike, grid: dict[str, Any], std: bool, beam: Beam | None) -> bytes:
    domain, axes = result.domain, Grid(result.domain, **grid)
    hours = np.unique(domain.unscale_time(domain.scale_time(time)))

    def shown(images: Tensor) -> Tensor:
        return torch.from_numpy(beam.restore(images.numpy(), axes.x, axes.y)) if beam else images

    def error(name: str) -> np.ndarray:
        """Errors of neighbouring pixels cancel in a beam, so it is the draws that are restored."""
        result._require_posterior(name)
        spread = result._evaluated(
            lambda frames, drawn: cast(Frames, frames).spread(drawn, shown), hours, axes, name, ""
        )
        return spread.values

    movies = np.array([result.movie(hours, **grid, stokes=name).values for name in stokes])
    planes, spread = shown(torch.from_numpy(movies)).numpy(), np.array(list(map(error, stokes))) if std else None
    return fits_bytes(planes, spread, (hours, axes.y, axes.x), result.data, beam)


def _cf_netcdf(result: "Result", fields: list[xr.DataArray]) -> bytes:
    raster = getattr(result.data, "raster", None)
    if np.iscomplexobj(fields[0]):  # CF has no complex numbers
        fields[:1] = [getattr(fields[0], part).rename(f"{fields[0].name}_{part}") for part in COMPLEX_PARTS]
    elif "variable" in fields[0].dims:
        fields = [
            each.sel(variable=name, drop=True).rename(variable_name(channel.domain) + "_std" * number).assign_attrs(own)
            for number, each in enumerate(fields)
            for name, channel in zip(result.data.channel_names, result._channels, strict=True)
            for own in [
                value_attrs(channel.domain, ("{}", "standard deviation of {}")[number])
                | (raster.attrs.get(name, {}) if raster and not number else {})
            ]
        ]
    count = 1 + len(result.channels)
    for movie, spread in zip(fields[:count], fields[count:], strict=False):
        movie.attrs["ancillary_variables"] = spread.name
    dataset = xr.Dataset({field.name: field for field in fields}, attrs=global_attrs(result))
    if raster and raster.mask.dims == fields[0].dims[-2:]:  # the input's names, and not ours beside them
        dataset = dataset.drop_vars({"x", "y", "time"} - {*raster.mask.coords, *fields[0].dims}, errors="ignore")
    for name, index in dataset.indexes.items():
        if not (index.is_unique and (index.is_monotonic_increasing or index.is_monotonic_decreasing)):
            dataset = dataset.drop_duplicates(name).sortby(name)  # CF asks for strictly monotonic axes
    dataset.attrs["observed_from"], dataset.attrs["observed_until"] = map(str, result.times[[0, -1]])
    return to_bytes({"/": dataset})


def _ehtim_hdf5(result: "Result", fields: list[xr.DataArray]) -> bytes:
    import h5py

    movie = xr.concat(fields, "stokes").drop_duplicates("time").sortby("time").sortby(["y", "x"], ascending=False)
    x, y, data, domain = movie["x"].values, movie["y"].values, result.data, result.domain
    pixel_uas = x[0] - x[1] if len(x) > 1 else 0.0
    centred = all(
        np.allclose(a, pixel_uas * ((len(a) - 1) / 2 - np.arange(len(a))), atol=1e-6 * pixel_uas) for a in (x, y)
    )
    if not pixel_uas or not centred:
        raise InputError("eht-imaging needs two or more square pixels centred on the origin; use npix= and fov_uas=")
    header = {
        "mjd": data.mjd,
        "psize": float(np.radians(pixel_uas / 3600e6)),
        "source": data.source,
        "ra": data.ra_deg / 15,
        "dec": data.dec_deg,
        "rf": data.frequency_hz,
        "polrep": "stokes",
        "pol_prim": "I",
    }
    hours, frames = domain.unscale_time(domain.scale_time(movie["time"].values)), movie.values
    if len(hours) == 1:  # it interpolates between frames, so it needs two
        hours, frames = hours + np.array([0, 1 / 3600]), np.repeat(frames, 2, axis=1)
    # It refuses any time outside the movie, and its reading of a UVFITS time can differ from ours by rounding.
    hours[[0, -1]] += [-_ROUNDING_HOURS, _ROUNDING_HOURS]

    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        attrs = file.create_dataset("header", (0,), dtype="S10").attrs
        for name, value in header.items():
            attrs[name] = np.bytes_(str(value).encode("ascii", "replace"))
        file["times"] = hours
        for name, part in zip("IQU", frames, strict=False):
            file.create_dataset(name, data=part, dtype=np.float64, compression="gzip", compression_opts=1, shuffle=True)
        for name in "IQUV"[len(frames) :]:  # never written to, so they read as zeros and take no space
            file.create_dataset(name, frames.shape[1:], dtype=np.float64)
    return buffer.getvalue()
