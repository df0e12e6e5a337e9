"""Visibilities from a UVFITS file."""

import numpy as np

from ndmd_fast.data import Visibilities
from ndmd_fast.data.checks import listed, warn
from ndmd_fast.errors import InputError
from ndmd_fast.io import limits
from ndmd_fast.io.content import Content
from ndmd_fast.io.options import Options
from ndmd_fast.io.visibilities.fits_units import Unit, read_units
from ndmd_fast.io.visibilities.hands import (
    PRODUCT_OF_CODE,
    Weighted,
    circular_cross_hands,
    cross_hand_fields,
    parallel_names,
    total_intensity,
)
from ndmd_fast.io.visibilities.stamps import shared_stamps
from ndmd_fast.io.visibilities.uvfits_groups import Groups
from ndmd_fast.io.visibilities.uvfits_tables import antenna_numbers, channel_frequencies, choose_target, station_names

_JD_OF_MJD_ZERO = 2_400_000.5
_CELLS_AT_ONCE = 2**20
# Ten times the distance to the Sun-Earth L2 point. Anything longer was not written in seconds.
_LONGEST_BASELINE_SECONDS = 50.0


def read_uvfits(content: Content, options: Options) -> Visibilities:
    options.allow_only("UVFITS", "target", "merge_channels")
    units = read_units(content)
    _check_is_uvfits(units)
    groups = Groups(units[0])
    target = choose_target(units, groups, options.target)
    channels = groups.length("IF") * (1 if options.merge_channels else groups.length("FREQ"))
    limits.check_rows(
        int(target.groups.sum()) * channels,
        "visibilities",
        "average each IF's channels with merge_channels=True, or export less",
    )

    first, second, subarray = antenna_numbers(groups)
    u_seconds, v_seconds = _baselines_seconds(groups)
    days = _modified_julian_dates(groups)
    sound = np.isfinite(u_seconds + v_seconds) & (np.abs(days) < 1e6) & (first >= 0) & (second >= 0)
    if damaged := int((target.groups & ~sound).sum()):
        warn(f"dropped {damaged:,} of {groups.count:,} UVFITS groups with no valid time, baseline or u, v")
    rows = np.flatnonzero(target.groups & sound & (first != second))
    if not len(rows):
        raise InputError("it holds only autocorrelations or damaged groups; imaging needs baselines between antennas")

    frequencies, setup = channel_frequencies(units, groups, rows)
    frequencies = frequencies + target.offset_hz[:, None]
    if not (np.isfinite(frequencies) & (frequencies > 0)).all():
        raise InputError("its FREQ axis and AIPS FQ table give frequencies that are not positive; export it again")
    products = _products(groups)
    used = "+".join(parallel_names(products))
    kept, at_hz, channel_hz, vis, weight, *cross = _unflagged(
        groups, rows, products, frequencies, setup, options.merge_channels
    )
    if not len(kept):
        raise InputError(
            f"every {used} cross-correlation is flagged (weight zero or less, or not a number); the file has "
            f"{listed(products)}. Check the flagging before export"
        )
    longest = np.hypot(u_seconds[kept], v_seconds[kept]).max()
    if longest > _LONGEST_BASELINE_SECONDS:
        raise InputError(
            f"UU and VV reach {longest:.3g}, so they are not in light-seconds as UVFITS requires; "
            "correct their PSCAL cards"
        )
    _warn_of_unapplied_tables(units)

    station1, station2 = station_names(units, np.stack([first[kept], second[kept]]), subarray[kept])
    mjd = int(np.floor(days[kept].min()))
    step = (
        f"read {used} as Stokes I; left out {len(rows) * channels - len(kept):,} flagged visibilities and "
        f"{int((target.groups & sound).sum()) - len(rows):,} autocorrelation groups"
    )
    hours = (days[kept] - mjd) * 24
    integration_seconds = np.median(groups.parameter("INTTIM")[kept]) if groups.has("INTTIM") else np.nan
    stamps = shared_stamps(hours, first[kept] * 2**32 + second[kept], integration_seconds)
    if shift := np.abs(stamps - hours).max():
        step += f"; moved times by up to {shift * 3600:.2g} s to give each integration one stamp"
    return Visibilities(
        time=stamps,
        u=u_seconds[kept] * at_hz,
        v=v_seconds[kept] * at_hz,
        vis=vis,
        sigma=weight**-0.5,
        station1=station1,
        station2=station2,
        channel_hz=channel_hz,
        source=target.name,
        ra_deg=target.ra_deg,
        dec_deg=target.dec_deg,
        frequency_hz=np.unique(channel_hz).mean(),
        mjd=mjd,
        history=(step,),
        **cross_hand_fields([Weighted(*cross[at : at + 2]) for at in range(0, len(cross), 2)]),
    )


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
    pending = {unit.name for unit in units if unit.name in ("AIPS FG", "AIPS SN", "AIPS BP") and unit.data_bytes}
    if pending:
        warn(
            f"the file's flag or calibration tables ({listed(sorted(pending))}) are not applied; "
            "if the data need them, export again after the AIPS task SPLIT"
        )


def _baselines_seconds(groups: Groups) -> tuple[np.ndarray, np.ndarray]:
    u, v = groups.parameter("UU"), groups.parameter("VV")
    for number, label in enumerate(groups.labels, 1):
        # AIPS's own name for wavelengths at the reference frequency.
        if label.upper().startswith("UU-L") and groups.header.number(f"PSCAL{number}", 1.0) == 1:
            return u / groups.axis_card("FREQ", "CRVAL"), v / groups.axis_card("FREQ", "CRVAL")
    return u, v


def _modified_julian_dates(groups: Groups) -> np.ndarray:
    # The large terms cancel first, which keeps the fraction of a day exact.
    parts = sorted(groups.parts("DATE"), key=lambda part: -abs(np.nan_to_num(part[0])))
    return sum(parts, np.full(groups.count, -_JD_OF_MJD_ZERO))


def _products(groups: Groups) -> list[str]:
    first = groups.axis_card("STOKES", "CRVAL")
    codes = first + groups.steps("STOKES") * groups.axis_card("STOKES", "CDELT", float(np.sign(first)))
    return [PRODUCT_OF_CODE.get(code, f"code {code:g}") for code in np.rint(codes).tolist()]


def _unflagged(
    groups: Groups, rows: np.ndarray, products: list[str], frequencies: np.ndarray, setup: np.ndarray, merge: bool
) -> list[np.ndarray]:
    """For each visibility: its group, the frequency of its u, v, its channel's, and each hand's value and weight."""
    pieces = []
    step = max(1, _CELLS_AT_ONCE // frequencies[0].size)
    for start in range(0, len(rows), step):
        some = rows[start : start + step]
        vis, weight = groups.read(some, list(range(len(products))))
        read = {name: Weighted.of(vis[..., at], weight[..., at]) for at, name in enumerate(products)}
        hands = [total_intensity(read), *circular_cross_hands(read)]
        at_hz = channel_hz = frequencies[setup[start : start + step]]
        if merge:
            at_hz = (hands[0].weight * at_hz).sum(-1) / hands[0].weight.sum(-1)
            hands, channel_hz = [hand.averaged() for hand in hands], channel_hz.mean(-1)
        kept = np.nonzero(hands[0].weight)
        pieces.append((some[kept[0]], at_hz[kept], channel_hz[kept], *(part[kept] for hand in hands for part in hand)))
    return [np.concatenate(column) for column in zip(*pieces, strict=True)]
