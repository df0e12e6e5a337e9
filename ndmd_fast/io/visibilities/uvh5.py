"""Visibilities from UVH5, the HDF5 format of pyuvdata."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import erfa
import h5py
import numpy as np

from ndmd_fast.data import Visibilities
from ndmd_fast.errors import InputError
from ndmd_fast.io.content import blaming_the_file
from ndmd_fast.io.hdf5 import checked_item
from ndmd_fast.io.options import LoadOptions
from ndmd_fast.io.visibilities import records as common
from ndmd_fast.io.visibilities.choices import Field, choose_fields, choose_windows
from ndmd_fast.io.visibilities.frames import Frame, frame_of
from ndmd_fast.io.visibilities.hands import Weighted, product_names
from ndmd_fast.io.visibilities.stations import X_EAST_DEG, Telescope, distinct_names

_PLACE = ("cat_lon", "cat_lat", "cat_epoch")
_DRIFTING = ("unprojected", "unphased", "drift", "driftscan")


class _Group:
    """An HDF5 group whose members are checked before they are read."""

    def __init__(self, group: h5py.Group, file_bytes: int) -> None:
        self._group, self._file_bytes = group, file_bytes
        self.names = list(group)

    def item(self, name: str) -> Any:
        if name not in self.names:
            raise InputError(f"the UVH5 file has no {name}; write it again with pyuvdata")
        item = checked_item(self._group, name, self._file_bytes)
        return _Group(item, self._file_bytes) if isinstance(item, h5py.Group) else item

    def get(self, name: str, default: Any = None) -> Any:
        """A whole member, with text decoded. One without a default must be there."""
        if default is not None and (name not in self.names or self.item(name).shape is None):
            return default
        values = np.asarray(self.item(name)[()])
        if values.dtype.kind in "SO":
            values = np.char.strip(np.char.decode(values.astype(bytes), "utf-8", "replace"))
        return values if values.ndim else values.item()


def read_uvh5(path: Path, options: LoadOptions) -> Visibilities:
    options.allow_only("UVH5", *common.RECORD_OPTIONS)
    with blaming_the_file("UVH5"), h5py.File(path, "r") as file:
        root = _Group(file, path.stat().st_size)
        return _read(root.item("Header"), root.item("Data"), options)


def _read(header: _Group, data: _Group, options: LoadOptions) -> Visibilities:
    days, hz = header.get("time_array") - common.JD_OF_MJD_ZERO, header.get("freq_array").ravel()
    field_of_record = header.get("phase_center_id_array", np.zeros(len(days), int))
    centres = _phase_centres(header)
    fields = {number: _field(centres[number]) for number in np.unique(field_of_record).tolist()}
    chosen = choose_fields(fields, options.target)
    observes = np.isin(field_of_record, chosen)
    window_of_channel = header.get("flex_spw_id_array", np.zeros(len(hz), int))
    windows = choose_windows(np.unique(window_of_channel).tolist(), options)
    channels = {window: np.flatnonzero(window_of_channel == window) for window in windows}
    common.check_size(
        int(observes.sum()) * (len(windows) if options.merge_channels else sum(map(len, channels.values())))
    )

    names = distinct_names(header.get("antenna_numbers").tolist(), header.get("antenna_names").tolist())
    widths_hz = abs(np.broadcast_to(np.ravel(header.get("channel_width", 0.0)), hz.shape))
    row_widths_hz = [widths_hz[own].sum() if options.merge_channels else widths_hz[own[0]] for own in channels.values()]
    records, rows = common.Records.of(
        observes,
        days,
        np.stack([header.get("ant_1_array"), header.get("ant_2_array")]),
        # pyuvdata takes each baseline the other way round from UVFITS: u and v are negated, and the data conjugated.
        -header.get("uvw_array").T / common.LIGHT_M_PER_S,
        header.get("integration_time", np.nan),
        names={1: names},
        telescopes=dict(zip(names.values(), _telescopes(header, len(names)), strict=False)),
        bandwidth_hz=np.median(row_widths_hz),
        hands_add_up=header.get("pol_convention", "") == "sum",
    )
    codes = header.get("polarization_array").tolist()
    # In "flexible polarisation" files each window has a product of its own.
    own_codes = dict(zip(header.get("spw_array"), header.get("flex_spw_polarization_array", ()), strict=False))
    products = {window: product_names([own_codes[window]] if own_codes else codes) for window in windows}
    arrays = [data.item(name) for name in ("visdata", "nsamples", "flags")]
    if {array.size for array in arrays} != {len(days) * len(hz) * len(codes)}:
        raise InputError("the sizes in the UVH5 header do not match its data; write it again with pyuvdata")

    # A sample lasts one integration and is one channel wide.
    record_shares, channel_shares = _relative(records.integration_seconds), _relative(widths_hz)

    def blocks() -> Iterator[common.Block]:
        for span in common.in_steps(np.arange(len(days)), len(hz)):
            some = np.arange(*np.searchsorted(rows, [span[0], span[-1] + 1]))
            if not len(some):
                continue
            vis, samples, flags = (
                array[span[0] : span[-1] + 1].reshape(len(span), 1, len(hz), len(codes))[rows[some] - span[0]]
                for array in arrays
            )
            vis = (vis["r"] + 1j * vis["i"] if vis.dtype.names else vis).astype(complex).conj()
            weight = np.where(flags, 0, samples * record_shares[some, None, None, None] * channel_shares[:, None])
            for window, own in channels.items():
                hands = {
                    name: Weighted.of(vis[..., own, at], weight[..., own, at]) for name, at in products[window].items()
                }
                yield common.Block(some, np.broadcast_to(hz[own], (len(some), 1, len(own))), hands)

    notes = ["weights are samples × time × bandwidth, so only relative"]
    return common.assemble(records, blocks, fields[chosen[0]], options, notes)


def _relative(sizes: np.ndarray) -> np.ndarray:
    """Against the median, which also stands in where a size is not given."""
    given = (sizes > 0) & (sizes < np.inf)
    return np.where(given, sizes / np.median(sizes[given] if given.any() else 1), 1.0)


def _telescopes(header: _Group, count: int) -> Iterator[Telescope]:
    positions_m = np.zeros((count, 3))
    if {"longitude", "latitude", "altitude"} <= set(header.names):
        longitude, latitude = np.radians([header.get("longitude"), header.get("latitude")])
        positions_m += erfa.gd2gc(erfa.WGS84, longitude, latitude, header.get("altitude"))
        positions_m += header.get("antenna_positions", 0.0)
    mounts = np.broadcast_to(header.get("mount_type", "other"), count)
    if "feed_angle" in header.names:
        letters, angles_deg = np.char.upper(header.get("feed_array")).tolist(), np.degrees(header.get("feed_angle"))
        feeds_deg = [dict(zip(*each, strict=True)) for each in zip(letters, angles_deg, strict=True)]
    else:
        feeds_deg = [X_EAST_DEG if header.get("x_orientation", "").lower() == "east" else {}] * count
    return map(Telescope, positions_m, mounts, feeds_deg)


def _field(centre: dict[str, Any]) -> Field:
    longitude, latitude, epoch = (np.ravel(centre.get(key, 0.0))[0] or 0.0 for key in _PLACE)
    frame = Frame("drift") if centre["cat_type"] in _DRIFTING else frame_of(centre.get("cat_frame") or "", epoch)
    return Field(centre["cat_name"], np.degrees(longitude), np.degrees(latitude), frame)


def _phase_centres(header: _Group) -> dict[int, dict[str, Any]]:
    """The catalogue by number, from any of the three ways in which versions of the format keep it."""
    if "phase_center_catalog" not in header.names:
        place = {"cat_lon": header.get("phase_center_ra", 0.0), "cat_lat": header.get("phase_center_dec", 0.0)}
        place |= {"cat_frame": header.get("phase_center_frame", ""), "cat_epoch": header.get("phase_center_epoch", 0.0)}
        return {0: place | {"cat_name": header.get("object_name", ""), "cat_type": header.get("phase_type", "")}}
    catalogue, centres = header.item("phase_center_catalog"), {}
    for name in catalogue.names:
        if isinstance(entry := catalogue.item(name), _Group):
            centres[int(name)] = {key: entry.get(key, "") for key in ("cat_name", "cat_type", "cat_frame")}
            centres[int(name)] |= {key: entry.get(key, 0.0) for key in _PLACE}
        else:
            centre = json.loads(catalogue.get(name))
            centres[centre["cat_id"]] = {"cat_name": name} | centre
    return centres
