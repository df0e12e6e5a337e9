"""Opening NetCDF and GRIB files, and choosing among the groups, kinds of level or packed files that they hold."""

import io
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path, PurePosixPath
from typing import Any

import xarray as xr

from ndmd_fast import host
from ndmd_fast.data.checks import listed
from ndmd_fast.errors import InputError
from ndmd_fast.io.content import Content, as_file, blaming_the_file, packed_grids
from ndmd_fast.io.grids.grib import open_grib
from ndmd_fast.io.grids.netcdf_classic import check_classic
from ndmd_fast.io.grids.variables import field_names, role_in_dataset
from ndmd_fast.io.hdf5 import checked_groups
from ndmd_fast.io.names import vector_pair
from ndmd_fast.io.options import LoadOptions, as_list

_LABELS = ("file", "group", "typeOfLevel", "stepType")
_AXES = ("longitude", "latitude", "x", "y", "time")


@contextmanager
def open_grid(path: Path, content: Content, kind: str, options: LoadOptions) -> Iterator[xr.Dataset]:
    """Yield the file's dataset. It is lazy, so damage that shows inside the block becomes InputError too."""
    with blaming_the_file("GRIB" if kind == "grib" else "NetCDF"), ExitStack() as stack:
        parts = []
        for name, held, held_kind in packed_grids(content) if kind == "packed grids" else [("", content, kind)]:
            file = stack.enter_context(as_file(path, held))
            with host.silenced():
                opened = open_grib(file) if held_kind == "grib" else _open_netcdf(file, held, stack, options)
            parts += [part.assign_coords(file=name) if name else part for part in opened]
        yield parts[0] if len(parts) == 1 else _chosen(parts, options)


def _open_netcdf(path: Path, content: Content, stack: ExitStack, options: LoadOptions) -> list[xr.Dataset]:
    def opened(source: Any, **settings: Any) -> xr.Dataset:
        # Times are decoded later, for the one variable that matters, so that an odd calendar elsewhere stops nothing.
        dataset = xr.open_dataset(source, decode_times=False, decode_timedelta=False, cache=False, **settings)
        return stack.enter_context(dataset)

    if content[:3] != b"CDF":
        for deep in (False, True):  # the groups are opened only if the root will not do
            names = checked_groups(path, len(content), deep=deep)
            groups = {name: opened(path, engine="h5netcdf", group=name, phony_dims="access") for name in names}
            root, wanted = groups["/"], set(as_list(options.value))
            serves = _is_placed(root) and field_names(root) and wanted <= set(root.variables)
            if (serves and "group" not in options.conditions()) or "format_version" in root.attrs:
                break
        return [_with_axes(name, groups) for name in groups] if len(groups) > 1 else [root]
    if content[3] != 5:  # xarray takes a name that ends in .gz at its word, even once the file has been unpacked
        return [opened(io.BytesIO(content) if path.suffix == ".gz" else path, engine="scipy")]
    if not find_spec("netCDF4"):
        raise InputError("it is in NetCDF's CDF-5 format, which needs `pip install netCDF4`")
    check_classic(content)
    return [opened(path, engine="netcdf4")]


def _with_axes(name: str, groups: dict[str, xr.Dataset]) -> xr.Dataset:
    """A group with the axes that it lacks, from the groups above it or else from those beside it."""
    dataset, above = groups[name], [str(parent) for parent in PurePosixPath(name).parents]
    for other in (groups[each] for each in dict.fromkeys([*above, *groups])):
        held = {role_in_dataset(dataset[each]) for each in dataset.variables}
        for label, variable in other.variables.items():
            fits = variable.sizes.items() <= dataset.sizes.items() and label not in dataset.variables
            if fits and (label in dataset.sizes or role_in_dataset(other[label]) in set(_AXES) - held):
                dataset = dataset.assign_coords({label: variable})
    return dataset if "group" in dataset.variables else dataset.assign_coords(group=name.strip("/") or "/")


def _is_placed(part: xr.Dataset) -> bool:
    return any(role_in_dataset(part[name]) in _AXES[:4] for name in (*part.variables, *part.sizes))


def _labels(part: xr.Dataset) -> dict[str, str]:
    return {key: str(part[key].values) for key in _LABELS if key in part.coords and not part[key].ndim}


def _chosen(parts: list[xr.Dataset], options: LoadOptions) -> xr.Dataset:
    """The one part that holds the value. Several values may lie in several."""
    for key, label in options.conditions().items():
        named = [part for part in parts if key in part.variables and _labels(part).get(key, label) == label]
        parts = named or parts
    wanted = [name.casefold() for name in as_list(options.value)]
    if not wanted:
        placed = [part for part in parts if _is_placed(part)]
        parts = [part for part in placed if field_names(part)] or placed or parts
        if len(parts) == 1:
            return parts[0]
        names = [name for part in parts for name in field_names(part)]
        wanted = [name.casefold() for name in vector_pair(names) if len(names) == 2]
    found = [[part for part in parts if name in map(str.casefold, map(str, part.data_vars))] for name in wanted]
    if found and all(len(each) == 1 for each in found):
        first, *others = xr.align(*(each[0] for each in found), join="left", copy=False)
        return first.assign({name: part[name].variable for part in others for name in part.data_vars})
    if rivals := next((each for each in found if len(each) > 1), []):
        labels = list(map(_labels, rivals))
        key = max(labels[0], key=lambda key: len({each.get(key) for each in labels}))
        raise InputError(
            f"value={options.value!r} is held for each {key} of {listed((each.get(key) for each in labels), 40)}; "
            f"choose one with where={f'{key}={labels[0][key]}'!r}"
        )
    held = [f"{listed(names, 20)} ({listed(_labels(part).values())})" for part in parts if (names := field_names(part))]
    raise InputError(f"it holds fields in several parts: {'; '.join(held[:20])}; choose one of them with value=")
