"""Writing visibilities as a UVFITS file in the AIPS layout."""

import os

import erfa
import numpy as np
from astropy.io import fits

from ndmd_fast.atomic import atomic_path
from ndmd_fast.data import Visibilities
from ndmd_fast.data.antennas import MOUNTS
from ndmd_fast.data.cross_hands import turned_round
from ndmd_fast.errors import InputError
from ndmd_fast.io.visibilities.records import JD_OF_MJD_ZERO
from ndmd_fast.io.visibilities.uvfits import MARK_CARDS

_MAX_STATIONS = 255  # BASELINE is 256 × first + second
_UNKNOWN_BANDWIDTH_HZ = 1.0  # a FITS axis cannot have a step of zero
_TURNS_A_DAY = 1.00273790935


def write_uvfits(data: Visibilities, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write Stokes I as RR = LL, and the cross hands, in one channel and in single precision.

    Every row keeps its u and v in wavelengths. Stations with no position are put at the Earth's centre.
    """
    names = data._index.stations
    if len(names) > _MAX_STATIONS:
        raise InputError(f"UVFITS numbers at most {_MAX_STATIONS} stations, not {len(names)}; select fewer")
    if unwritable := [name for name in names if not (name.isascii() and name.isprintable())]:
        raise InputError(f"UVFITS holds only ASCII station names; rename {', '.join(map(repr, unwritable))}")
    date = str(np.datetime64("1858-11-17") + np.timedelta64(data.mjd + int(data.time[0] // 24), "D"))
    width_hz = data.bandwidth_hz or _UNKNOWN_BANDWIDTH_HZ
    hdus = fits.HDUList([_groups(data, date, width_hz), _antenna_table(data, date), _frequency_table(width_hz)])
    with atomic_path(path, overwrite=overwrite) as scratch:
        hdus.writeto(scratch)


def _groups(data: Visibilities, date: str, width_hz: float) -> fits.GroupsHDU:
    first, second = data._index.station1 + 1, data._index.station2 + 1
    # AIPS wants the lower station number first; turning a baseline round conjugates it.
    sign = np.where(first < second, 1, -1)
    cells = np.zeros((len(data), 1, 1, 1, 1, 4, 3), np.float32)
    # Each hand carries half the weight of their mean. Absent cross hands keep a weight of zero, which flags them.
    cells[:, 0, 0, 0, 0, :2] = np.stack([data.vis.real, sign * data.vis.imag, 0.5 / data.sigma**2], axis=-1)[:, None]
    if data.rl is not None:
        cross = turned_round(data._cross_hands, sign < 0)
        for product, hand in enumerate(("rl", "lr"), start=2):
            parts = [cross[hand].real, cross[hand].imag, cross[f"{hand}_sigma"] ** -2.0]
            cells[:, 0, 0, 0, 0, product] = np.stack(parts, axis=-1)
    steps = np.diff(np.unique(data.time)) * 3600
    days, fraction = np.divmod(data.time / 24, 1)
    parameters = [
        ("UU---SIN", sign * data.u / data.frequency_hz),
        ("VV---SIN", sign * data.v / data.frequency_hz),
        ("WW---SIN", 0.0),
        ("BASELINE", 256 * np.minimum(first, second) + np.maximum(first, second)),
        ("DATE", JD_OF_MJD_ZERO + data.mjd + days),
        ("DATE", fraction),
        ("INTTIM", np.median(steps) if len(steps) else 1.0),
    ]
    columns = [np.broadcast_to(values, len(data)) for _, values in parameters]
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


def _antenna_table(data: Visibilities, date: str) -> fits.BinTableHDU:
    names, antennas = data._index.stations, data._station_antennas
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
        RDATE=date, TIMSYS="UTC", TIMESYS="UTC", DATUTC=0.0, UT1UTC=0.0, NUMORB=0, NOPCAL=0, NO_IF=1, FREQID=1
    )
    return table


def _frequency_table(width_hz: float) -> fits.BinTableHDU:
    cells = [("FRQSEL", "1J", 1), ("IF FREQ", "1D", 0.0), ("CH WIDTH", "1E", width_hz)]
    cells += [("TOTAL BANDWIDTH", "1E", width_hz), ("SIDEBAND", "1J", 1)]
    columns = [fits.Column(name, form, array=[value]) for name, form, value in cells]
    table = fits.BinTableHDU.from_columns(columns, name="AIPS FQ", ver=1)
    table.header["NO_IF"] = 1
    return table


def _ascii(text: str) -> str:
    return "".join(letter if " " <= letter <= "~" else "?" for letter in text)
