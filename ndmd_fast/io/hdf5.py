"""What must be true of an HDF5 file before a library reads it."""

import math
from pathlib import Path

import h5py

from ndmd_fast.errors import InputError
from ndmd_fast.io import limits

# Deflate packs at most 1,032 to one. Small arrays are exempt, since a file may leave them unwritten.
_BEST_COMPRESSION, _ALWAYS_PLAUSIBLE_BYTES = 2000, 2**26


def checked_item(group: h5py.Group, name: str, file_bytes: int) -> h5py.Group | h5py.Dataset:
    """A member of a group, unless it is a link out of the file or an array that the file cannot hold."""
    item = None if isinstance(group.get(name, getlink=True), h5py.ExternalLink) else group[name]
    if (
        item is None
        or item.file != group.file
        or (isinstance(item, h5py.Dataset) and (item.is_virtual or item.external))
    ):
        raise InputError(f"{name!r} is stored in another file; save the data as one file")
    if isinstance(item, h5py.Dataset) and item.shape:
        claimed = math.prod(item.shape) * item.dtype.itemsize
        if claimed > max(_BEST_COMPRESSION * file_bytes, _ALWAYS_PLAUSIBLE_BYTES):
            raise InputError(
                f"its header claims {claimed:,} bytes for {name!r}, more than a file of {file_bytes:,} "
                "bytes can hold; it is truncated or was never filled"
            )
        limits.check_rows(max(item.shape), f"entries along an axis of {name!r}", "cut out a part first")
    return item


def checked_groups(path: Path, file_bytes: int, *, deep: bool) -> list[str]:
    """The paths of the root and, if `deep`, of the groups below it, once all that they hold has been checked."""
    with h5py.File(path, "r") as file:
        groups = [file["/"]]
        for group in groups:
            items = (checked_item(group, name, file_bytes) for name in group)
            groups += [item for item in items if deep and isinstance(item, h5py.Group) and item not in groups]
            if len(groups) > limits.MAX_GROUPS:
                raise InputError(f"it has more than the limit of {limits.MAX_GROUPS} groups; save one by itself")
        return [group.name for group in groups]


def is_uvh5(path: Path) -> bool:
    try:
        with h5py.File(path, "r") as file:
            return {"Header", "Data"} <= set(file)
    except (OSError, RuntimeError, ValueError):
        return False  # the reader of NetCDF names the damage
