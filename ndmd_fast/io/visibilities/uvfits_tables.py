"""What the AIPS tables of a UVFITS file say of antennas, frequencies and sources."""

from typing import Any

import numpy as np

from ndmd_fast.data.antennas import MOUNTS
from ndmd_fast.data.checks import listed, warn
from ndmd_fast.errors import InputError
from ndmd_fast.io.visibilities.choices import Field, choose_fields
from ndmd_fast.io.visibilities.fits_units import Unit
from ndmd_fast.io.visibilities.frames import frame_of
from ndmd_fast.io.visibilities.stations import LEAST_RADIUS_M, X_EAST_DEG, Telescope, distinct_names
from ndmd_fast.io.visibilities.uvfits_groups import Groups

_OTHER_FEED = str.maketrans("RLXY", "LRYX")


def _table(units: list[Unit], name: str, *columns: str) -> dict[str, np.ndarray]:
    return next((unit.columns(*columns) for unit in units if unit.name == name), {})


def _texts(column: np.ndarray) -> list[str]:
    # Some writers end a name with a zero byte and leave rubbish after it.
    cells = (cell.decode("latin-1") if isinstance(cell, bytes) else str(cell) for cell in column[:, :1].ravel())
    return [cell.partition("\0")[0].strip() for cell in cells]


def _numbers(table: dict[str, np.ndarray], name: str, default: np.ndarray) -> np.ndarray:
    """A numeric column, cut to the shape of the default that stands in for a missing one."""
    if name not in table:
        return default
    column = table[name]
    if column.dtype.kind not in "iuf" or column.shape[1] < default.shape[1]:
        raise InputError(f"the table column {name} should hold {default.shape[1]} numbers a row; export the file again")
    return column[:, : default.shape[1]].astype(float)


def _row_numbers(table: dict[str, np.ndarray], name: str) -> list[float]:
    rows = len(next(iter(table.values())))
    return _numbers(table, name, np.arange(1.0, rows + 1)[:, None])[:, 0].tolist()


def antenna_numbers(groups: Groups) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The two antennas and the subarray of each group; an antenna is negative where the group is damaged."""
    if groups.has("ANTENNA1") and groups.has("ANTENNA2"):
        return groups.integers("ANTENNA1"), groups.integers("ANTENNA2"), groups.integers("SUBARRAY", 1)
    code = groups.parameter("BASELINE")
    hundredths = np.rint(np.where((code >= 0) & (code < 2**31), code, -1) * 100).astype(np.int64)
    baseline, subarray = np.divmod(hundredths, 100)
    # AIPS packs 256 a + b + (subarray - 1) / 100. Past 255 antennas MIRIAD and its heirs pack 2048 a + b + 65536.
    first, second = np.where(baseline > 65535, np.divmod(baseline - 65536, 2048), np.divmod(baseline, 256))
    return first, second, groups.integers("SUBARRAY") if groups.has("SUBARRAY") else subarray + 1


def antenna_tables(units: list[Unit]) -> tuple[dict[int, dict[Any, str]], dict[str, Telescope]]:
    """For each subarray, the name of each antenna number; and what the AN tables say of each name."""
    names, telescopes = {}, {}
    for unit in (unit for unit in reversed(units) if unit.name == "AIPS AN"):
        table = unit.columns("ANNAME", "NOSTA", "STABXYZ", "MNTSTA", "POLTYA", "POLTYB", "POLAA", "POLAB")
        own = distinct_names(_row_numbers(table, "NOSTA"), _texts(table["ANNAME"])) if "ANNAME" in table else {}
        names[unit.count("EXTVER", 1)] = own
        if not own:
            continue
        count = len(table["ANNAME"])
        x, y, z = _numbers(table, "STABXYZ", np.zeros((count, 3))).T
        centre_m = np.array([unit.number(f"ARRAY{axis}", 0.0) for axis in "XYZ"])
        if not centre_m.any() or np.median(np.hypot(np.hypot(x, y), z)) > LEAST_RADIUS_M:
            centre_m = np.zeros(3)
        # Offsets from an array's centre have x in its meridian.
        across = (x + 1j * y) * np.exp(1j * np.arctan2(centre_m[1], centre_m[0]))
        positions_m = centre_m + np.stack([across.real, across.imag, z], axis=1)
        codes = _numbers(table, "MNTSTA", np.full((count, 1), -1))[:, 0]
        mounts = [dict(enumerate(MOUNTS)).get(code, "other") for code in codes]
        letters = [_texts(table.get(f"POLTY{feed}", np.full((count, 1), ""))) for feed in "AB"]
        angles_deg = [_numbers(table, f"POLA{feed}", np.zeros((count, 1)))[:, 0] for feed in "AB"]
        for row, name in enumerate(own.values()):
            first = letters[0][row].upper()[:1] or "?"
            second = letters[1][row].upper()[:1] or first.translate(_OTHER_FEED)
            feeds_deg = {first: angles_deg[0][row]}
            feeds_deg.setdefault(second, angles_deg[1][row])
            if first == "X" and units[0].text("XORIENT").lower() == "east":
                feeds_deg = X_EAST_DEG
            telescopes[name] = Telescope(positions_m[row], mounts[row], feeds_deg)
    if not names:
        warn("the file has no antenna table (it may have been cut short), so stations are named by their numbers")
    return names, telescopes


def channel_frequencies(units: list[Unit], groups: Groups, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """Frequencies in Hz as (setup, IF, channel), the channels' widths as (setup, IF), and the setup of each row."""
    reference_hz, step_hz = groups.axis_card("FREQ", "CRVAL"), groups.axis_card("FREQ", "CDELT", 0.0)
    table = _table(units, "AIPS FQ", "FRQSEL", "IF FREQ", "CH WIDTH", "SIDEBAND")
    bands, setup = groups.length("IF"), np.zeros(len(rows), np.int64)
    if "IF FREQ" not in table:
        if bands > 1:
            raise InputError(
                f"it has {bands} IFs but no AIPS FQ table to give their frequencies; "
                "the file may be truncated, so copy or export it again"
            )
        return (reference_hz + step_hz * groups.steps("FREQ"))[None, None], np.full((1, 1), abs(step_hz)), setup
    zeros = np.zeros((len(table["IF FREQ"]), bands))
    offset_hz, width_hz = _numbers(table, "IF FREQ", zeros), _numbers(table, "CH WIDTH", zeros + step_hz)
    # A falling band is marked by a negative width, by its sideband, or by both.
    falling = (width_hz < 0) | (_numbers(table, "SIDEBAND", zeros) < 0)
    width_hz = np.where(falling, -1, 1) * np.abs(np.where(width_hz == 0, step_hz, width_hz))
    if zeros.size == 1 and step_hz:
        width_hz = np.sign(width_hz) * abs(step_hz)  # the axis itself is the authority where it can be
    if step_hz < 0 and not falling.any():
        width_hz = -width_hz
    used = np.zeros(1, np.int64)
    if len(zeros) > 1:
        known = _row_numbers(table, "FRQSEL")
        wanted, setup = np.unique(groups.integers("FREQSEL", 1)[rows], return_inverse=True)
        if missing := set(wanted.tolist()) - set(known):
            raise InputError(f"the AIPS FQ table lacks frequency setup {listed(missing)}; export the file again")
        used = np.array([known.index(number) for number in wanted])
    hz = reference_hz + offset_hz[used, :, None] + width_hz[used, :, None] * groups.steps("FREQ")
    return hz, abs(width_hz[used]), setup


def choose_target(units: list[Unit], groups: Groups, wanted: str | int | None) -> tuple[Field, np.ndarray, np.ndarray]:
    """The one field to read, which groups observe it, and what it adds to the frequency of each IF."""
    header = groups.header
    ra, dec = (groups.axis_card(axis, "CRVAL", 0.0) or header.number(f"OBS{axis}", 0.0) for axis in ("RA", "DEC"))
    numbers = groups.integers("SOURCE", 1)
    observed = np.unique(numbers).tolist()
    system, equinox = header.text("RADESYS") or header.text("RADECSYS"), header.get("EQUINOX") or header.get("EPOCH")
    fields = {
        number: Field(header.text("OBJECT") if len(observed) == 1 else str(number), ra, dec, frame_of(system, equinox))
        for number in observed
    }
    table = _table(units, "AIPS SU", "ID. NO.", "SOURCE", "RAEPO", "DECEPO", "EPOCH", "FREQOFF")
    rows = {number: row for row, number in enumerate(_row_numbers(table, "ID. NO."))} if "SOURCE" in table else {}
    if rows:
        names = _texts(table["SOURCE"])
        ra_deg, dec_deg, epoch = (
            _numbers(table, name, np.full((len(names), 1), value))[:, 0]
            for name, value in (("RAEPO", ra), ("DECEPO", dec), ("EPOCH", 0.0))
        )
        for number in rows.keys() & fields.keys():
            row, (name, _, _, frame) = rows[number], fields[int(number)]
            if epoch[row] and epoch[row] != frame.equinox:
                frame = frame_of("", epoch[row])
            fields[int(number)] = Field(names[row] or name, ra_deg[row], dec_deg[row], frame)
    chosen = choose_fields(fields, wanted)
    offset_hz = np.zeros(groups.length("IF"))
    if chosen[0] in rows and "FREQOFF" in table:
        offset_hz = _numbers(table, "FREQOFF", offset_hz[None])[rows[chosen[0]]]
    return fields[chosen[0]], np.isin(numbers, chosen), offset_hz
