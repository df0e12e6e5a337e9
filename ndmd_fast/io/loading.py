"""`load`: finding the reader for a file or an object."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ndmd_fast.data import Samples, Visibilities
from ndmd_fast.data.checks import as_numbers, listening, warn
from ndmd_fast.errors import InputError, NothingToReadError
from ndmd_fast.io.archives import unpacked_measurement_set
from ndmd_fast.io.combining import combine
from ndmd_fast.io.content import as_file, kind_of, read_content
from ndmd_fast.io.grids.calendars import Origins
from ndmd_fast.io.grids.files import open_grid
from ndmd_fast.io.grids.samples import read_grid
from ndmd_fast.io.hdf5 import is_uvh5
from ndmd_fast.io.options import LoadOptions
from ndmd_fast.io.quality_control import quality_controlled
from ndmd_fast.io.tables.frames import read_parquet, table_of
from ndmd_fast.io.tables.places import read_sites
from ndmd_fast.io.tables.samples import read_samples
from ndmd_fast.io.tables.table import RawTable
from ndmd_fast.io.tables.text import read_text_table
from ndmd_fast.io.tables.workbooks import read_sites_workbook, read_workbook
from ndmd_fast.io.units import converted, units_in
from ndmd_fast.io.visibilities.measurement_sets import read_measurement_set
from ndmd_fast.io.visibilities.tables import holds_visibilities, read_obsdata, read_visibility_table
from ndmd_fast.io.visibilities.uvfits import read_uvfits
from ndmd_fast.io.visibilities.uvh5 import read_uvh5


def load(
    source: Any,
    *,
    x: str | None = None,
    y: str | None = None,
    time: str | Sequence[str] | None = None,
    value: str | Sequence[str] | None = None,
    sigma: str | Sequence[str] | None = None,
    covariates: str | Sequence[str] | None = None,
    mask: Any = None,
    speed: bool = False,
    dtype: Any = None,
    units: str | None = None,
    geographic: bool | None = None,
    where: str | Mapping[str, Any] | None = None,
    start: Any = None,
    end: Any = None,
    sites: Any = None,
    stride: int | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    date_order: str | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    target: str | int | None = None,
    merge_channels: bool = False,
    frequency_hz: float | None = None,
) -> Visibilities | Samples:
    """Read visibilities or point samples. A file's kind is found from its content, not its name.

    Options are needed only where the data are ambiguous, and the message then names the one that settles it.

    Args:
        source: A UVFITS, UVH5, NetCDF, GRIB, Excel or Parquet file, a text table or a Measurement Set, packed or not;
            an eht-imaging Obsdata, a DataFrame or an xarray object; or a list of these, to be joined. Or a plain
            array of snapshots: (time,), (time, points) or (time, y, x).
        x, y, time, value, sigma: The columns or variables to use. Several values are fitted together, and a speed
            with its direction becomes u and v. Several time columns are a date and a time of day, or year, month, day
            and so on. `sigma` names one column for each value, or one for all; "none" ignores the errors.
            For visibilities, `value` takes one hand as Stokes I ("RR"), or a Measurement Set's column ("DATA").
        covariates: What else the field depends on. By default any height or depth that varies; `[]` for nothing.
        mask: A variable of a grid, or an array (y, x), that is true or 1 where the field exists; "none" for everywhere.
        speed: Fit the speed of a vector, and not its components.
        dtype: `complex`, for a complex variable, or for two values that are a real and an imaginary part.
        units: Units of the values, where the file does not say.
        geographic: Whether x and y are longitude and latitude. By default their names decide.
        where: One level of a grid or one kind of row, as "level=500" or {"element": "TMAX"}; or windows, "spw=0-3".
        start, end: The first and last time to read.
        sites: Station positions: a table, or (x, y) pairs. A grid is sampled at them; a table's stations are looked up.
        stride: Read every nth point of a grid along x and y.
        missing: Codes that mean "no reading". Giving any turns off the detection of codes such as -999.
        date_order: "dmy", "mdy" or "ymd".
        date_format: A strptime format, or "unix", "unix_ms", "excel" or "number".
        decimal, delimiter, encoding: How a text table is written.
        sheet: The sheet of a workbook, by name or counting from 1.
        target: The source or field to read from visibilities of several, by name or number.
        merge_channels: Average the channels of each IF or spectral window while reading.
        frequency_hz: The frequency of a table of visibilities that does not state it.

    Raises:
        InputError: The data cannot be used. The message names the file, the cause and the remedy.
    """
    given = {name: option for name, option in locals().items() if name != "source"}
    options = replace(LoadOptions(**given), merge_channels=bool(merge_channels), speed=bool(speed))
    sources = source if isinstance(source, list | tuple) else [source]
    if not sources:
        raise InputError("the list of files is empty; check the pattern that made it")
    # Damaged numbers are found by their values afterwards, and reported better than NumPy would.
    with np.errstate(all="ignore"), listening() as heard:
        data = combine(parts := _load_all(sources, options), bounded=start is not None or end is not None)
        if isinstance(data, Samples) and not all(isinstance(each, Samples) for each in sources):
            data = quality_controlled(data, options)
    said = tuple(dict.fromkeys([*(text for part in parts for text in part.warnings), *heard]))
    object.__setattr__(data, "warnings", said)  # as for `history` below
    return data


def load_map(path: Path, name: str, x_name: str, y_name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray, str]:
    """A covariate on a regular grid: x and y in the units of those names, its values (y, x), and their units."""
    try:
        if (kind := kind_of(content := read_content(path))) not in ("netcdf", "hdf5", "grib"):
            raise InputError("a map must be NetCDF or GRIB")
        with open_grid(path, content, kind, LoadOptions()) as dataset:
            own = name if name in dataset.data_vars else None
            options = LoadOptions(value=own, time="no time", covariates=[], sigma="none", mask="none")
            data = read_grid(dataset.squeeze().assign_coords({"no time": 0.0}), options, None, {})
        if not data.raster or data.raster.x.ndim != 1 or data.variables:
            raise InputError("a map must be one variable on a regular grid")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    x, y = np.unique(data.raster.x), np.unique(data.raster.y)
    values = np.full((len(y), len(x)), np.nan)
    values[np.searchsorted(y, data.y), np.searchsorted(x, data.x)] = data.value
    x, y = (
        converted(axis, units_in(own), units_in(wanted), own)
        for axis, own, wanted in ((x, data.x_name, x_name), (y, data.y_name, y_name))
    )
    return x, y, values, data.units


def _load_all(sources: Sequence[Any], options: LoadOptions) -> list[Visibilities | Samples]:
    parts, empty = [], []
    origins: Origins = {}
    for source in sources:
        try:
            parts.append(_load_one(source, options, origins))
        except NothingToReadError as error:
            empty.append(str(error))
    if not parts:
        raise InputError(empty[0] if len(empty) == 1 else f"none of the {len(empty)} files holds data. {empty[0]}")
    if empty:
        warn(f"left out {len(empty)} of {len(sources)} files that hold no data, such as {empty[0]}")
        parts[-1] = replace(parts[-1], history=(*parts[-1].history, f"left out {len(empty)} files with no data"))
    return parts


def _load_one(source: Any, options: LoadOptions, origins: Origins) -> Visibilities | Samples:
    if isinstance(source, Visibilities | Samples):
        options.allow_only("data that are already loaded")
        return source
    if isinstance(source, str | os.PathLike):
        path = Path(os.path.expanduser(os.fsdecode(source)))
        try:
            if isinstance(source, str) and "://" in source:
                raise InputError("only local files are read; download it first")
            data, origin = _read_file(path, options, origins), repr(path.name)
        except InputError as error:
            raise type(error)(f"{os.fsdecode(source)}: {error}") from error.__cause__
    else:
        data, origin = _read_object(source, options, origins), type(source).__name__
    given = "".join(f", {name}={_brief(value)}" for name, value in options.given().items())
    # The data are new and ours alone, and `replace` would check and copy every column again.
    object.__setattr__(data, "history", (f"load({origin}{given})", *data.history))
    return data


def _brief(value: Any) -> str:
    if isinstance(value, os.PathLike):
        return repr(os.fspath(value))
    return repr(value) if len(repr(value)) <= 200 and "\n" not in repr(value) else type(value).__name__


def _read_file(path: Path, options: LoadOptions, origins: Origins) -> Visibilities | Samples:
    if os.path.isfile(path / "table.dat"):
        return read_measurement_set(path, options)
    match kind := kind_of(content := read_content(path)):
        case "fits":
            return read_uvfits(content, options)
        case "packed set":
            with unpacked_measurement_set(content) as folder:
                return read_measurement_set(folder, options)
        case "workbook":
            for name in options.given().keys() & {"delimiter", "encoding"}:
                raise InputError(f"{name}= does not apply to a workbook; leave it out")
            table, sites = read_workbook(content, options)
            return _read_table(table, replace(options, sheet=None), sites)
        case "text" | "parquet":
            return _read_table(read_text_table(content, options) if kind == "text" else read_parquet(content), options)
        case "hdf5":
            with as_file(path, content) as file:
                if is_uvh5(file):
                    return read_uvh5(file, options)
    with open_grid(path, content, kind, options) as dataset:
        return _read_dataset(dataset, options, origins)


def _read_object(source: Any, options: LoadOptions, origins: Origins) -> Visibilities | Samples:
    if any(kind.__name__ == "Obsdata" for kind in type(source).__mro__):
        return read_obsdata(source, options)
    if isinstance(source, pd.Series) and isinstance(source.index, pd.RangeIndex):
        source = source.to_numpy()
    if isinstance(source, np.ndarray) and not source.dtype.names:  # times and places are numbered from 0
        if not 1 <= source.ndim <= 3:
            raise InputError(f"an array must be (time,), (time, points) or (time, y, x), not of shape {source.shape}")
        source = xr.DataArray(source[:, *[None] * (3 - source.ndim)], dims=("time", "y", "x"))
    if isinstance(source, xr.DataArray):
        if source.ndim == 1 and len(source.coords) <= 1 and source.dims[0] not in ("x", "y"):  # a single series
            source = source.assign_coords(x=0.0, y=0.0)
        source = source.to_dataset(name="value" if source.name in (None, *source.coords) else source.name)
    if isinstance(source, xr.Dataset):
        return _read_dataset(source, options, origins)
    if (table := table_of(source)) is not None:
        return _read_table(table, options)
    raise InputError(
        f"a {type(source).__name__} cannot be loaded; pass a path, a DataFrame, an xarray object or an "
        "Obsdata, or build Samples(x=, y=, time=, value=) from arrays"
    )


def _sites_table(sites: Any, encoding: str | None = None) -> RawTable:
    if isinstance(sites, str | os.PathLike):
        try:
            if (kind := kind_of(content := read_content(Path(os.path.expanduser(sites))))) == "workbook":
                return read_sites_workbook(content)
            return (
                read_parquet(content) if kind == "parquet" else read_text_table(content, LoadOptions(encoding=encoding))
            )
        except InputError as error:
            raise InputError(f"in sites={os.fspath(sites)!r}, {error}") from None
    if (table := table_of(sites)) is not None:
        return table
    pairs = as_numbers("sites", sites)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs):
        raise InputError(f"sites= must be a table or (x, y) pairs of shape (sites, 2), not {pairs.shape}")
    return RawTable({"x": pairs[:, 0], "y": pairs[:, 1]}, np.arange(len(pairs)), "row")


def _read_table(table: RawTable, options: LoadOptions, own_sites: RawTable | None = None) -> Visibilities | Samples:
    if options.value is None and holds_visibilities(table):
        return read_visibility_table(table, options)
    return read_samples(
        table, options, own_sites if options.sites is None else _sites_table(options.sites, options.encoding)
    )


def _read_dataset(dataset: xr.Dataset, options: LoadOptions, origins: Origins) -> Visibilities | Samples:
    if "format_version" in dataset.attrs and "fit" in dataset.attrs:
        raise InputError("it is a saved fit, not data; open it with open_result, whose .data holds what was fitted")
    kind = str(dataset.attrs.get("kind"))
    if kind in ("samples", "visibilities") and "steps" in dataset.attrs:
        options.allow_only(f"saved {kind}")
        return Samples.from_dataset(xr.decode_cf(dataset)) if kind == "samples" else Visibilities.from_dataset(dataset)
    if any({"scale_factor", "_FillValue", "_Unsigned"} & field.attrs.keys() for field in dataset.variables.values()):
        dataset = xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)  # opened without unpacking
    sites = None if options.sites is None else read_sites(_sites_table(options.sites), LoadOptions())[1]
    return read_grid(dataset, options, sites, origins)
