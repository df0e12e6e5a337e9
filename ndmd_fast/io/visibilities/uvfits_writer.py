"""Writing visibilities as a UVFITS file in the AIPS layout."""

import os
from dataclasses import replace

import erfa
import numpy as np
from astropy.io import fits

from ndmd_fast.atomic import atomic_path
from ndmd_fast.data import Visibilities
from ndmd_fast.data.antennas import MOUNTS
from ndmd_fast.data.averaging import groups
from ndmd_fast.data.cross_hands import turned_round
from ndmd_fast.errors import InputError
from ndmd_fast.io.visibilities.records import JD_OF_MJD_ZERO
from ndmd_fast.io.visibilities.uvfits import MARK_CARDS

_MAX_STATIONS = 255  # BASELINE is 256 × first + second
_UNKNOWN_BANDWIDTH_HZ = 1.0  # a FITS axis cannot have a step of zero
_SAME_BASELINE = 5e-4  # of the longest: averaging leaves a record's channels about 1e-4 apart
_MOST_CELLS = 40_000_000  # of records × IFs, which take 2 GB
_TURNS_A_DAY = 1.00273790935


def write_uvfits(data: Visibilities, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write Stokes I as RR = LL, and the cross hands, in single precision. Each frequency is an IF of one channel.

    Stations with no position are put at the Earth's centre.
    """
    names = data.index.stations
    if len(names) > _MAX_STATIONS:
        raise InputError(f"UVFITS numbers at most {_MAX_STATIONS} stations, not {len(names)}; select fewer")
    if unwritable := [name for name in names if not (name.isascii() and name.isprintable())]:
        raise InputError(f"UVFITS holds only ASCII station names; rename {', '.join(map(repr, unwritable))}")
    date = str(np.datetime64("1858-11-17") + np.timedelta64(data.mjd + int(data.time[0] // 24), "D"))
    width_hz = data.bandwidth_hz or _UNKNOWN_BANDWIDTH_HZ
    channels_hz, channel = _bands(data)
    data = replace(data, channel_hz=channels_hz[channel], frequency_hz=channels_hz[[0, -1]].mean())
    tables = _antenna_table(data, date, len(channels_hz)), _frequency_table(channels_hz - data.frequency_hz, width_hz)
    hdus = fits.HDUList([_groups(data, channel, date, width_hz), *tables])
    with atomic_path(path, overwrite=overwrite) as scratch:
        hdus.writeto(scratch)


def _bands(data: Visibilities) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies of the IFs, and the IF of each row. Channels that mostly overlap, as merged ones do, are one."""
    distinct_hz, channel = np.unique(data.channel_hz, return_inverse=True)
    band = np.cumsum(np.diff(distinct_hz, prepend=distinct_hz[0]) > data.bandwidth_hz / 4)
    if not band.any() and abs(distinct_hz[0] - data.frequency_hz) <= data.bandwidth_hz / 2:
        return np.array([data.frequency_hz]), band[channel]
    return np.bincount(band, distinct_hz) / np.bincount(band), band[channel]


def _records(data: Visibilities, baseline: np.ndarray, seconds: np.ndarray, channel: np.ndarray) -> np.ndarray:
    """The record of each row. Rows of unlike channels share one if their time, baseline and u + iv agree."""
    record, first = groups(data.index.frame, baseline)
    strays = abs(seconds - seconds[first][record]) > _SAME_BASELINE * abs(seconds).max()
    cell, first = groups(record, channel)
    strays |= first[cell] != np.arange(len(cell))
    record, first = groups(record, strays * np.arange(len(cell)))
    return np.argsort(np.argsort(first))[record]  # in the order of the rows


def _groups(data: Visibilities, channel: np.ndarray, date: str, width_hz: float) -> fits.GroupsHDU:
    first, second = data.index.station1 + 1, data.index.station2 + 1
    # AIPS wants the lower station number first; turning a baseline round conjugates it.
    sign, baseline = np.where(first < second, 1, -1), 256 * np.minimum(first, second) + np.maximum(first, second)
    seconds = sign * (data.u + 1j * data.v) / data.channel_hz
    record = _records(data, baseline, seconds, channel)
    rows, counts = np.unique(record, return_index=True, return_counts=True)[1:]
    if len(rows) * (channel.max() + 1) > max(_MOST_CELLS, 2 * len(data)):
        raise InputError(
            f"{len(rows):,} records of {channel.max() + 1:,} frequencies would be a huge file that is mostly flags; "
            "write each epoch by itself, or average(channels=True) first"
        )
    cells = np.zeros((len(rows), 1, 1, channel.max() + 1, 1, 4, 3), np.float32)
    # Each hand carries half the weight of their mean. What is absent keeps a weight of zero, which flags it.
    total = np.stack([data.vis.real, sign * data.vis.imag, 0.5 / data.sigma**2], axis=-1)
    cells[record, 0, 0, channel, 0, :2] = total[:, None]
    if data.rl is not None:
        cross = turned_round(data._cross_hands, sign < 0)
        for product, hand in enumerate(("rl", "lr"), start=2):
            parts = [cross[hand].real, cross[hand].imag, cross[f"{hand}_sigma"] ** -2.0]
            cells[record, 0, 0, channel, 0, product] = np.stack(parts, axis=-1)
    steps = np.diff(np.unique(data.time)) * 3600
    days, fraction = np.divmod(data.time[rows] / 24, 1)
    parameters: list[tuple[str, np.ndarray | float]] = [
        ("UU---SIN", np.bincount(record, seconds.real) / counts),
        ("VV---SIN", np.bincount(record, seconds.imag) / counts),
        ("WW---SIN", 0.0),
        ("BASELINE", baseline[rows]),
        ("DATE", JD_OF_MJD_ZERO + data.mjd + days),
        ("DATE", fraction),
        ("INTTIM", np.median(steps) if len(steps) else 1.0),
    ]
    columns = [np.broadcast_to(values, len(rows)) for _, values in parameters]
    hdu = fits.GroupsHDU(fits.GroupData(cells, parnames=[name for name, _ in parameters], pardata=columns, bitpix=-32))

    axes = [("COMPLEX", 1.0, 1.0), ("STOKES", -1.0, -1.0), ("FREQ", data.frequency_hz, width_hz)]
    axes += [("IF", 1.0, 1.0), ("RA", data.ra_deg, 1.0), ("DEC", data.dec_deg, 1.0)]
    for axis, (kind, value, step) in enumerate(axes, start=2):
        hdu.header.update({f"CTYPE{axis}": kind, f"CRVAL{axis}": value, f"CDELT{axis}": step, f"CRPIX{axis}": 1.0})
    for number in range(1, len(parameters) + 1):
        hdu.header.update({f"PSCAL{number}": 1.0, f"PZERO{number}": 0.0})
    hdu.header.update(OBJECT=_ascii(data.source), OBSRA=data.ra_deg, OBSDEC=data.dec_deg, EPOCH=2000.0, BUNIT="JY")
    hdu.header.update({"DATE-OBS": date, "TELESCOP": "VLBI", "INSTRUME": "VLBI", "ORIGIN": "ndmd_fast"})
    hdu.header.update({card: (True, name) for name, card in MARK_CARDS.items() if getattr(data, name)})
    for step_taken in data.history:
        hdu.header.add_history(_ascii(step_taken))
    hdu.header.add_history("AIPS WTSCAL = 1.0")  # without it, MIRIAD takes every weight for zero
    return hdu


def _antenna_table(data: Visibilities, date: str, bands: int) -> fits.BinTableHDU:
    names, antennas = data.index.stations, data._station_antennas
    feeds_deg = [antenna.feed_deg for antenna in antennas]
    columns = [
        fits.Column("ANNAME", f"{max(8, *map(len, names))}A", array=names),
        fits.Column("STABXYZ", "3D", "METERS", array=np.array([each.position_m or (0, 0, 0) for each in antennas])),
        fits.Column("NOSTA", "1J", array=np.arange(len(names)) + 1),
        fits.Column("MNTSTA", "1J", array=[MOUNTS.index(antenna.mount) for antenna in antennas]),
        fits.Column("STAXOF", "1E", "METERS", array=np.zeros(len(names))),
        fits.Column("POLTYA", "1A", array=["R"] * len(names)),
        fits.Column("POLAA", "1E", "DEGREES", array=feeds_deg),
        fits.Column("POLTYB", "1A", array=["L"] * len(names)),
        fits.Column("POLAB", "1E", "DEGREES", array=feeds_deg),
    ]
    table = fits.BinTableHDU.from_columns(columns, name="AIPS AN", ver=1)
    table.header.update(ARRAYX=0.0, ARRAYY=0.0, ARRAYZ=0.0, FRAME="ITRF", ARRNAM="VLBI", FREQ=data.frequency_hz)
    sidereal_deg = np.degrees(erfa.gmst82(*erfa.cal2jd(*map(int, date.rsplit("-", 2)))))
    table.header.update(GSTIA0=sidereal_deg, DEGPDY=360 * _TURNS_A_DAY, POLARX=0.0, POLARY=0.0, XYZHAND="RIGHT")
    table.header.update(
        RDATE=date, TIMSYS="UTC", TIMESYS="UTC", DATUTC=0.0, UT1UTC=0.0, NUMORB=0, NOPCAL=0, NO_IF=bands, FREQID=1
    )
    return table


def _frequency_table(offsets_hz: np.ndarray, width_hz: float) -> fits.BinTableHDU:
    cells = [("IF FREQ", "D", offsets_hz), ("CH WIDTH", "E", width_hz), ("TOTAL BANDWIDTH", "E", width_hz)]
    columns = [
        fits.Column(name, f"{len(offsets_hz)}{form}", array=np.full((1, len(offsets_hz)), values))
        for name, form, values in [*cells, ("SIDEBAND", "J", 1)]
    ]
    table = fits.BinTableHDU.from_columns([fits.Column("FRQSEL", "1J", array=[1]), *columns], name="AIPS FQ", ver=1)
    table.header["NO_IF"] = len(offsets_hz)
    return table


def _ascii(text: str) -> str:
    return "".join(letter if " " <= letter <= "~" else "?" for letter in text)
