"""Visibilities from a CASA Measurement Set (version 2), through python-casacore."""

import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ndmd_fast.data import Visibilities
from ndmd_fast.data.checks import listed, warn
from ndmd_fast.errors import InputError, NothingToReadError
from ndmd_fast.io import limits
from ndmd_fast.io.content import blaming_the_file, needing
from ndmd_fast.io.options import LoadOptions, as_list
from ndmd_fast.io.visibilities import records as common
from ndmd_fast.io.visibilities.choices import Field, choose_fields, choose_windows
from ndmd_fast.io.visibilities.frames import Frame
from ndmd_fast.io.visibilities.hands import Weighted, product_names
from ndmd_fast.io.visibilities.stations import X_EAST_DEG, Telescope, distinct_names

_CASA_PRODUCTS = dict(enumerate(("I", "Q", "U", "V", "RR", "RL", "LR", "LL", "XX", "XY", "YX", "YY"), 1))
_DATA_COLUMNS = ("CORRECTED_DATA", "DATA", "MODEL_DATA")
_FRAMES = {
    "J2000": Frame(),
    "ICRS": Frame(),
    "B1950": Frame("fk4", 1950.0),
    "B1950_VLA": Frame("fk4", 1950.0),  # the same equinox, for another epoch of observation
    "JMEAN": Frame("fk5"),
    "BMEAN": Frame("fk4"),
    "APP": Frame("apparent"),
    "TOPO": Frame("apparent"),
    "SUPERGAL": Frame("supergalactic"),
    "ECLIPTIC": Frame("barycentricmeanecliptic", 2000.0),
    "MECLIPTIC": Frame("barycentricmeanecliptic"),
}
Opener = Callable[[str], Any]


class _Setup(NamedTuple):
    """What a row's DATA_DESC_ID stands for."""

    window: int
    hz: np.ndarray
    width_hz: float
    products: dict[str, int]


def read_measurement_set(folder: Path, options: LoadOptions) -> Visibilities:
    options.allow_only("a Measurement Set", *common.RECORD_OPTIONS)
    with needing("a CASA Measurement Set", "ms"):
        from casacore.tables import table

    with blaming_the_file("a Measurement Set"), ExitStack() as stack:

        def open_table(name: str) -> Any:
            # By its folder, since the main table's keywords may point anywhere; and with no lock, which would write.
            if not (folder / name / "table.dat").is_file():
                raise InputError(f"it is a CASA table but no whole Measurement Set: it has no {name} table")
            opened = stack.enter_context(table(str(folder.resolve() / name), ack=False, lockoptions="usernoread"))
            if not name and not all(Path(part).is_relative_to(folder.resolve()) for part in opened.partnames(True)):
                raise InputError("its rows are stored in another table; copy them out with CASA's split")
            limits.check_rows(opened.nrows(), "records", "split out a part first")
            return opened

        return _read(open_table, options)


def _read(open_table: Opener, options: LoadOptions) -> Visibilities:
    main, fields = open_table(""), open_table("FIELD")
    if not main.nrows():
        raise NothingToReadError("the Measurement Set has no rows")
    field_of_row, setup_of_row = main.getcol("FIELD_ID"), main.getcol("DATA_DESC_ID")
    observed = {number: _field(main, fields, number) for number in np.unique(field_of_row).tolist()}
    chosen = choose_fields(observed, options.target)
    wanted = np.isin(field_of_row, chosen)
    setups = _setups(open_table, np.unique(setup_of_row[wanted]).tolist())
    windows = choose_windows(sorted({setup.window for setup in setups.values()}), options)
    setups = {number: setup for number, setup in setups.items() if setup.window in windows}
    wanted &= np.isin(setup_of_row, list(setups))

    keywords, antennas = main.getkeywords(), open_table("ANTENNA")
    # The signs are those of UVFITS, unless pyuvdata kept its own: u and v negated, and the data conjugated.
    is_turned = not keywords.get("pyuvdata_flip_conj", not _was_written_by(open_table, "pyuvdata"))
    names = distinct_names(range(antennas.nrows()), _antenna_names(antennas))
    telescopes = _telescopes(antennas, open_table("FEED"), keywords.get("pyuvdata_xorient") == "east")
    records, rows = common.Records.of(
        wanted,
        main.getcol("TIME") / 86400,
        np.stack([main.getcol("ANTENNA1"), main.getcol("ANTENNA2")]),
        (-1 if is_turned else 1) * main.getcol("UVW").T / common.LIGHT_M_PER_S,
        main.getcol("INTERVAL"),
        names={1: names},
        telescopes=dict(zip(names.values(), telescopes, strict=True)),
        bandwidth_hz=np.median([s.width_hz * (len(s.hz) if options.merge_channels else 1) for s in setups.values()]),
        hands_add_up=keywords.get("pyuvdata_polconv") == "sum",
    )
    of_setup = {number: np.flatnonzero(setup_of_row[rows] == number) for number in setups}
    common.check_size(sum(len(of_setup[n]) * (1 if options.merge_channels else len(setups[n].hz)) for n in setups))
    groups = {number: rows[own] for number, own in of_setup.items() if len(own)}
    column, weights, hand = _columns(main, list(groups.values()), options)
    spectrum = f"{weights}_SPECTRUM"  # which some programs add, and never fill
    weights_of = {number: spectrum if _is_filled(main, spectrum, own) else weights for number, own in groups.items()}

    def blocks() -> Iterator[common.Block]:
        for number, setup in setups.items():
            for some in common.in_steps(of_setup[number], len(setup.hz)):
                with main.selectrows(rows[some]) as part:
                    hands = _correlations(part, setup, column, weights_of[number], is_turned)
                yield common.Block(some, np.broadcast_to(setup.hz, (len(some), 1, len(setup.hz))), hands)

    notes = [f"columns {column} and {listed(dict.fromkeys(weights_of.values()))}"]
    return common.assemble(records, blocks, observed[chosen[0]], replace(options, value=hand), notes)


def _field(main: Any, fields: Any, number: int) -> Field:
    measure = fields.getcolkeywords("PHASE_DIR").get("MEASINFO", {})
    name = measure.get("Ref", "J2000")
    if "VarRefCol" in measure:  # each row has its own frame, by name or by code
        name = fields.getcell(measure["VarRefCol"], number)
        name = dict(zip(measure.get("TabRefCodes", ()), measure.get("TabRefTypes", ()), strict=True)).get(name, name)
    frame = _FRAMES.get(name, Frame("drift" if name.startswith(("AZEL", "HADEC", "ITRF")) else name.lower()))
    # The frame of UVW is mostly left at its default, ITRF, and is then that of the field.
    turns_uv = main.getcolkeywords("UVW").get("MEASINFO", {}).get("Ref") not in ("J2000", "ICRS")
    longitude_deg, latitude_deg = np.degrees(fields.getcell("PHASE_DIR", number)[0])
    return Field(fields.getcell("NAME", number), longitude_deg, latitude_deg, frame._replace(turns_uv=turns_uv))


def _was_written_by(open_table: Opener, program: str) -> bool:
    with suppress(InputError):  # a set can do without its HISTORY
        return any(program in name for name in open_table("HISTORY").getcol("APPLICATION") or ())
    return False


def _antenna_names(antennas: Any) -> list[str]:
    """CASA's importuvfits numbers the antennas in NAME, and puts their names in STATION. The VLA's are pads."""
    names, stations = (list(antennas.getcol(column)) for column in ("NAME", "STATION"))
    named = [station for station in stations if station]
    are_numbers = all(re.fullmatch(r"(ANT)?\d*", name) for name in names)
    are_pads = all(re.fullmatch(r"(E?VLA:_?)?[NEW]\d+", station) for station in named)
    return stations if are_numbers and len(set(named)) == len(named) and not are_pads else names


def _cell(table: Any, column: str, row: int, default: Any) -> Any:
    return table.getcell(column, row) if table.iscelldefined(column, row) else default


def _telescopes(antennas: Any, feeds: Any, is_x_east: bool) -> Iterator[Telescope]:
    feeds_deg = {}
    for antenna, row in {antenna: row for row, antenna in enumerate(feeds.getcol("ANTENNA_ID"))}.items():
        letters = [letter.upper() or "?" for letter in _cell(feeds, "POLARIZATION_TYPE", row, ())]
        feeds_deg[antenna] = dict(zip(letters, np.degrees(_cell(feeds, "RECEPTOR_ANGLE", row, (0, 0))), strict=False))
    for row, mount in enumerate(antennas.getcol("MOUNT")):
        yield Telescope(
            _cell(antennas, "POSITION", row, np.zeros(3)), mount, X_EAST_DEG if is_x_east else feeds_deg.get(row, {})
        )


def _setups(open_table: Opener, numbers: list[int]) -> dict[int, _Setup]:
    descriptions, windows, products = map(open_table, ("DATA_DESCRIPTION", "SPECTRAL_WINDOW", "POLARIZATION"))
    setups = {}
    for number in numbers:
        window = descriptions.getcell("SPECTRAL_WINDOW_ID", number)
        codes = products.getcell("CORR_TYPE", descriptions.getcell("POLARIZATION_ID", number)).tolist()
        width_hz = np.median(abs(_cell(windows, "CHAN_WIDTH", window, np.zeros(1))))
        setups[number] = _Setup(
            window, windows.getcell("CHAN_FREQ", window), width_hz, product_names(codes, _CASA_PRODUCTS)
        )
    return setups


def _is_filled(main: Any, column: str, rows: np.ndarray) -> bool:
    """Whether any of these rows, which are of one setup, holds a number other than zero."""
    if column not in main.colnames() or not main.iscelldefined(column, int(rows[0])):
        return False
    for some in (rows[:1], *common.in_steps(rows, main.getcell(column, int(rows[0])).size)):
        with main.selectrows(some) as part:
            if (abs(part.getcol(column)) > 0).any():
                return True
    return False


def _columns(main: Any, groups: list[np.ndarray], options: LoadOptions) -> tuple[str, str, str | None]:
    """The columns of data and of weights, and the hand if `value` names one beside or in place of a column."""
    held = [name for name in _DATA_COLUMNS if name in main.colnames() and main.iscelldefined(name, int(groups[0][0]))]
    named = [name.upper() for name in as_list(options.value)]
    columns, hands = [name for name in named if "DATA" in name], [name for name in named if "DATA" not in name]
    is_corrected = any(_is_filled(main, "CORRECTED_DATA", rows) for rows in groups)
    column = next(iter(columns), "CORRECTED_DATA" if is_corrected else "DATA")
    if column not in held or len(columns) > 1 or len(hands) > 1:
        raise InputError(f"value= takes one of its columns of visibilities ({listed(held) or 'none'}) and one hand")
    if "CORRECTED_DATA" in held and not is_corrected:
        if column == "CORRECTED_DATA":
            raise InputError("its CORRECTED_DATA holds only zeros; apply the calibration, or read value='DATA'")
        if not columns:
            warn("CORRECTED_DATA holds only zeros, so DATA was read, which may not be calibrated")
    # Calibration rescales WEIGHT to suit the corrected data, and leaves SIGMA to describe the raw.
    return column, "SIGMA" if column == "DATA" and is_corrected else "WEIGHT", next(iter(hands), None)


def _correlations(part: Any, setup: _Setup, column: str, weights: str, is_turned: bool) -> dict[str, Weighted]:
    shape = (len(setup.hz), len(setup.products))
    if part.getcolshapestring(column, 0, 1) != [str(list(shape))]:
        raise InputError(f"its {column} does not have the {shape[0]} channels of its spectral window; export it again")
    vis, weight = part.getcol(column).astype(complex), part.getcol(weights).astype(float)
    if is_turned:
        vis = vis.conj()
    if weights.startswith("SIGMA"):
        weight = np.where(weight > 0, weight, np.inf) ** -2
    flagged = part.getcol("FLAG") | part.getcol("FLAG_ROW")[:, None, None]
    weight = np.where(flagged, 0, weight if weight.ndim == 3 else weight[:, None])
    return {name: Weighted.of(vis[:, None, :, at], weight[:, None, :, at]) for name, at in setup.products.items()}
