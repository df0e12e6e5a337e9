"""Visibilities from a UVFITS file."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ndmd_fast.data import Visibilities
from ndmd_fast.data.antennas import sky_axes
from ndmd_fast.data.checks import listed, warn
from ndmd_fast.errors import InputError
from ndmd_fast.io.content import Content
from ndmd_fast.io.options import LoadOptions
from ndmd_fast.io.visibilities.choices import Field, choose_windows
from ndmd_fast.io.visibilities.fits_units import Unit, read_units
from ndmd_fast.io.visibilities.hands import Weighted, product_names
from ndmd_fast.io.visibilities.records import (
    LIGHT_M_PER_S,
    RECORD_OPTIONS,
    Block,
    Records,
    assemble,
    check_size,
    in_steps,
)
from ndmd_fast.io.visibilities.stations import Telescope
from ndmd_fast.io.visibilities.uvfits_dates import modified_julian_dates, true_dates
from ndmd_fast.io.visibilities.uvfits_groups import Groups
from ndmd_fast.io.visibilities.uvfits_tables import antenna_numbers, antenna_tables, channel_frequencies, choose_target

MARK_CARDS = {"inflated": "INFLATED", "deblurred": "DEBLUR", "simulated": "SIMULATE"}
_MIRROR = np.array([1, -1, 1])
# Ten times the distance to the Sun-Earth L2 point. Anything longer was not written in seconds.
_LONGEST_BASELINE_SECONDS = 50.0
_WEIGHT_SCALE = re.compile(rb"HISTORY +AIPS +WTSCAL *= *([-+]?(?:\d+\.?\d*|\.\d+)(?:[ED][-+]?\d+)?)", re.IGNORECASE)
_CALIBRATION_TABLES = ("AIPS FG", "AIPS SN", "AIPS CL", "AIPS BP", "AIPS BL", "AIPS PD", "AIPS CP")


def read_uvfits(content: Content, options: LoadOptions) -> Visibilities:
    options.allow_only("UVFITS", *RECORD_OPTIONS)
    units = read_units(content)
    _check_is_uvfits(units)
    groups = Groups(units[0])
    target, observes, offset_hz = choose_target(units, groups, options.target)
    windows = choose_windows(range(groups.length("IF")), options)
    check_size(int(observes.sum()) * len(windows) * (1 if options.merge_channels else groups.length("FREQ")))

    first, second, subarray = antenna_numbers(groups)
    names, telescopes = antenna_tables(units)
    records, rows = Records.of(
        observes,
        modified_julian_dates(groups),
        np.stack([first, second]),
        _baselines_seconds(groups),
        groups.parameter("INTTIM") if groups.has("INTTIM") else np.nan,
        names=names,
        subarrays=subarray,
        telescopes=telescopes,
        hands_add_up=units[0].text("POLCONV").lower() == "sum",
    )
    frequencies, widths_hz, setup = channel_frequencies(units, groups, rows)
    bandwidth_hz = np.median(widths_hz[:, windows]) * (groups.length("FREQ") if options.merge_channels else 1)
    records = replace(records, days=true_dates(units, records.days, subarray[rows]), bandwidth_hz=bandwidth_hz)
    frequencies = (frequencies + offset_hz[:, None])[:, windows]
    weight_scale, products = _weight_scale(units[0]), _products(groups)

    if not any(unit.text("XYZHAND").upper() == "RIGHT" for unit in units):
        records = _right_handed(records, target)

    def read(name: str, some: np.ndarray) -> Weighted:
        vis, weight = groups.read(rows[some], windows, products[name])
        return Weighted.of(vis, weight * weight_scale)

    def blocks() -> Iterator[Block]:
        for some in in_steps(np.arange(len(rows)), groups.length("IF") * groups.length("FREQ")):
            yield Block(some, frequencies[setup[some]], {name: read(name, some) for name in products})

    notes = [f"left out {int((observes & (first == second)).sum()):,} autocorrelation groups"]
    notes += [f"weights times {weight_scale:g}, as its history says"] * (weight_scale != 1)
    marks = {name: units[0].get(card) is True for name, card in MARK_CARDS.items()}
    data = assemble(records, blocks, target, options, notes, **marks)
    if (longest := np.hypot(data.u, data.v).max() / data.channel_hz.max()) > _LONGEST_BASELINE_SECONDS:
        raise InputError(
            f"UU and VV reach {longest:.3g}, so they are not in light-seconds as UVFITS requires; "
            "correct their PSCAL cards"
        )
    _warn_of_unapplied_tables(units)
    return data


def _right_handed(records: Records, target: Field) -> Records:
    """Older AIPS counted y towards the west for VLBI, and did not say so. The lengths of the baselines tell."""
    some = slice(None, None, len(records.days) // 200 + 1)
    positions_m = np.array([records.telescopes.get(name, Telescope()).position_m for name in records.stations])
    baselines = (positions_m[records.first[some]] - positions_m[records.second[some]]) / LIGHT_M_PER_S
    towards = sky_axes(target.ra_deg, target.dec_deg, records.days[some])[2]
    length = np.hypot(records.u_seconds[some], records.v_seconds[some])
    as_given, mirrored = (
        np.median(abs(np.linalg.norm(np.cross(baselines * signs, towards), axis=1) - length)) for signs in (1, _MIRROR)
    )
    if not mirrored < 0.2 * as_given:
        return records
    turned = {name: each._replace(position_m=each.position_m * _MIRROR) for name, each in records.telescopes.items()}
    return replace(records, telescopes=turned)


def _check_is_uvfits(units: list[Unit]) -> None:
    if units[0].has_groups:
        return
    names = {unit.name for unit in units}
    if "UV_DATA" in names:
        raise InputError("it is FITS-IDI, a correlator's raw output; calibrate it and export UVFITS")
    if "AIPS UV" in names:
        raise InputError("it was written by the AIPS task FITAB; write it with FITTP instead")
    if "OI_VIS2" in names or "OI_T3" in names:
        raise InputError("it is OIFITS, which holds no complex visibilities; UVFITS is needed")
    raise InputError("it is a FITS image or table, not UVFITS: it has no random groups of visibilities")


def _warn_of_unapplied_tables(units: list[Unit]) -> None:
    pending = {unit.name for unit in units if unit.name in _CALIBRATION_TABLES and _would_change_data(unit)}
    if pending:
        warn(
            f"the file's flag or calibration tables ({listed(sorted(pending))}) are not applied; "
            "if the data need them, export again after the AIPS task SPLIT"
        )


def _would_change_data(table: Unit) -> bool:
    if table.name != "AIPS CL" or table.count("EXTVER", 1) > 1:
        return table.data_bytes > 0
    # The first CL table of a file is usually blank: gains of one and no delays.
    blank = {"REAL1": 1, "REAL2": 1, "IMAG1": 0, "IMAG2": 0, "DELAY 1": 0, "DELAY 2": 0}
    return any(
        column.dtype.kind == "f" and (abs(column - blank[name]) > 0).any()
        for name, column in table.columns(*blank).items()
    )


def _weight_scale(primary: Unit) -> float:
    """The factor of all weights that AIPS and DIFMAP keep in the last card of its kind. Its sign counts too."""
    header = primary.content[primary.start : primary.data_start]
    at = len(header)
    while (at := header.rfind(b"WTSCAL", 0, at)) >= 0:
        if card := _WEIGHT_SCALE.match(header, at - at % 80, at - at % 80 + 80):
            scale = float(card[1].upper().replace(b"D", b"E"))
            return scale if 0 < abs(scale) < np.inf else 1.0
    return 1.0


def _baselines_seconds(groups: Groups) -> tuple[np.ndarray, np.ndarray]:
    u, v = groups.parameter("UU"), groups.parameter("VV")
    for number, label in enumerate(groups.labels, 1):
        # AIPS's own name for wavelengths at the reference frequency.
        if label.upper().startswith("UU-L") and groups.header.number(f"PSCAL{number}", 1.0) == 1:
            return u / groups.axis_card("FREQ", "CRVAL"), v / groups.axis_card("FREQ", "CRVAL")
    return u, v


def _products(groups: Groups) -> dict[str, int]:
    first = groups.axis_card("STOKES", "CRVAL")
    codes = first + groups.steps("STOKES") * groups.axis_card("STOKES", "CDELT", float(np.sign(first)))
    return product_names(np.rint(codes).tolist())
