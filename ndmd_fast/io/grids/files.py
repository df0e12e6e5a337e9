"""Opening NetCDF and GRIB files as lazy xarray datasets."""

import io
import math
import mmap
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import xarray as xr

from ndmd_fast.data.checks import listed
from ndmd_fast.errors import InputError
from ndmd_fast.io import limits
from ndmd_fast.io.content import Content
from ndmd_fast.io.grids.netcdf_classic import check_classic
from ndmd_fast.io.options import Options, as_list

# Deflate packs at most 1,032 to one. Small arrays are exempt, since a file may leave them unwritten.
_BEST_COMPRESSION, _ALWAYS_PLAUSIBLE_BYTES = 2000, 2**26


@contextmanager
def open_grid(path: Path, content: Content, kind: str, options: Options) -> Iterator[xr.Dataset]:
    """Yield the file's dataset. It is lazy, so damage that shows inside the block becomes InputError too."""
    with ExitStack() as stack:
        if not isinstance(content, mmap.mmap):  # unpacked or piped, and the libraries want a file
            path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "unpacked"
            path.write_bytes(content)
        try:
            with warnings.catch_warnings(action="ignore"):
                dataset = _open_grib(path, options) if kind == "grib" else _open_netcdf(path, content)
            yield stack.enter_context(dataset)
        except InputError:
            raise
        except Exception as error:  # each library has its own kinds, and its parser's accidents besides
            raise InputError(
                f"it cannot be read as {'GRIB' if kind == 'grib' else 'NetCDF'}, and may be truncated or "
                f"damaged ({type(error).__name__}: {str(error)[:200]}); fetch it again"
            ) from error


def _open_netcdf(path: Path, content: Content) -> xr.Dataset:
    # Times are decoded later, for the one variable that matters, so that an odd calendar elsewhere stops nothing.
    undecoded: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False}
    if content[:3] != b"CDF":
        _check_hdf5(path, len(content))
        return xr.open_dataset(path, engine="h5netcdf", phony_dims="access", **undecoded)
    check_classic(content)
    if find_spec("netCDF4") and content[3] == 5:
        return xr.open_dataset(path, engine="netcdf4", **undecoded)
    if content[3] == 5:
        raise InputError("it is in NetCDF's CDF-5 format, which needs `pip install netCDF4`")
    # xarray takes a name that ends in .gz at its word, even once the file has been unpacked.
    return xr.open_dataset(io.BytesIO(content) if path.suffix == ".gz" else path, engine="scipy", **undecoded)


def _check_hdf5(path: Path, file_bytes: int) -> None:
    """Refuse what xarray would allocate or follow on opening: arrays that the file cannot hold, and links out of it."""
    import h5py

    with h5py.File(path, "r") as file:
        for name in file:
            item = None if isinstance(file.get(name, getlink=True), h5py.ExternalLink) else file[name]
            if item is None or (isinstance(item, h5py.Dataset) and (item.is_virtual or item.external)):
                raise InputError(f"{name!r} is stored in another file; save the data as one NetCDF file")
            if not isinstance(item, h5py.Dataset) or not item.shape:
                continue
            claimed = math.prod(item.shape) * item.dtype.itemsize
            if claimed > max(_BEST_COMPRESSION * file_bytes, _ALWAYS_PLAUSIBLE_BYTES):
                raise InputError(
                    f"its header claims {claimed:,} bytes for {name!r}, more than a file of {file_bytes:,} "
                    "bytes can hold; it is truncated or was never filled"
                )
            limits.check_rows(max(item.shape), f"entries along an axis of {name!r}", "cut out a part first")


def _open_grib(path: Path, options: Options) -> xr.Dataset:
    try:
        import cfgrib
    except (ImportError, RuntimeError) as error:
        raise InputError(f"it is GRIB, which needs `pip install 'ndmd_fast[grib]'` ({error})") from None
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
