"""Opening NetCDF and GRIB files as lazy xarray datasets."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import xarray as xr

from ndmd_fast.data.checks import listed
from ndmd_fast.errors import InputError
from ndmd_fast.io.content import Content, blaming_the_file, needing
from ndmd_fast.io.grids.netcdf_classic import check_classic
from ndmd_fast.io.options import Options, as_list


@contextmanager
def open_grid(path: Path, content: Content, kind: str, options: Options) -> Iterator[xr.Dataset]:
    """Yield the file's dataset. It is lazy, so damage that shows inside the block becomes InputError too."""
    with blaming_the_file("GRIB" if kind == "grib" else "NetCDF"):
        with warnings.catch_warnings(action="ignore"):
            dataset = _open_grib(path, options) if kind == "grib" else _open_netcdf(path, content)
        with dataset:
            yield dataset


def _open_netcdf(path: Path, content: Content) -> xr.Dataset:
    # Times are decoded later, for the one variable that matters, so that an odd calendar elsewhere stops nothing.
    undecoded: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False}
    if content[:3] != b"CDF":
        from ndmd_fast.io.hdf5 import check_top_level

        check_top_level(path, len(content))
        return xr.open_dataset(path, engine="h5netcdf", phony_dims="access", **undecoded)
    check_classic(content)
    if find_spec("netCDF4") and content[3] == 5:
        return xr.open_dataset(path, engine="netcdf4", **undecoded)
    if content[3] == 5:
        raise InputError("it is in NetCDF's CDF-5 format, which needs `pip install netCDF4`")
    # xarray takes a name that ends in .gz at its word, even once the file has been unpacked.
    return xr.open_dataset(io.BytesIO(content) if path.suffix == ".gz" else path, engine="scipy", **undecoded)


def _open_grib(path: Path, options: Options) -> xr.Dataset:
    with needing("GRIB", "grib"):
        import cfgrib
    # With no index path, cfgrib neither writes beside the data nor unpickles an index found there.
    settings = {"indexpath": "", "errors": "raise"}
    try:
        return xr.open_dataset(path, engine="cfgrib", decode_timedelta=True, cache=False, backend_kwargs=settings)
    except cfgrib.DatasetBuildError:
        parts = cfgrib.open_datasets(str(path), backend_kwargs=settings, decode_timedelta=True)
    wanted = {name.casefold() for name in as_list(options.value)}
    for part in parts:
        if wanted and wanted <= {str(name).casefold() for name in part.data_vars}:
            return part
    names = dict.fromkeys(name for part in parts for name in part.data_vars)
    raise InputError(f"it holds fields on different levels or times ({listed(names, 40)}); choose one with value=")
