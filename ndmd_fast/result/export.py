"""Movies as files for other programs: eht-imaging's HDF5, and CF NetCDF."""

import io
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ndmd_fast.errors import InputError
from ndmd_fast.model import Domain
from ndmd_fast.result.netcdf import global_attrs, to_bytes

if TYPE_CHECKING:
    from ndmd_fast.result.result import Result

_ROUNDING_HOURS = 1e-6  # 3.6 ms; UVFITS holds the fraction of a day in float32, to within 2.6 ms
Writer = Callable[["Result", list[xr.DataArray]], bytes]  # given I, any Q and U, then perhaps their errors


def writer_for(path: str | os.PathLike[str], domain: Domain, with_std: bool) -> Writer:
    suffix = Path(path).suffix.lower()
    if suffix in (".nc", ".nc4"):
        return _cf_netcdf
    if suffix not in (".h5", ".hdf5"):
        raise InputError(f"{path}: the name must end in .nc (NetCDF), or in .h5 or .hdf5 (eht-imaging)")
    if domain.kind != "sky" or with_std:
        raise InputError(f"{path}: eht-imaging's format holds only a movie of the sky; end the name in .nc instead")
    return _ehtim_hdf5


def _cf_netcdf(result: "Result", fields: list[xr.DataArray]) -> bytes:
    count = 3 if result.polarisation else 1
    for movie, spread in zip(fields[:count], fields[count:], strict=False):
        movie.attrs["ancillary_variables"] = spread.name
    dataset = xr.Dataset({field.name: field for field in fields}, attrs=global_attrs(result))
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
