"""Visibilities from a CASA Measurement Set (version 2), through python-casacore. Its signs are those of UVFITS."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ndmd_fast.data import Visibilities
from ndmd_fast.data.checks import listed
from ndmd_fast.errors import InputError
from ndmd_fast.io import limits
from ndmd_fast.io.content import blaming_the_file, needing
from ndmd_fast.io.empty import NothingToReadError
from ndmd_fast.io.options import Options, as_list
from ndmd_fast.io.visibilities import records as common
from ndmd_fast.io.visibilities.choices import Field, choose_fields, choose_windows
from ndmd_fast.io.visibilities.hands import Weighted, product_names
from ndmd_fast.io.visibilities.stations import Telescope, distinct_names, stations_by_number

_CASA_PRODUCTS = dict(enumerate(("I", "Q", "U", "V", "RR", "RL", "LR", "LL", "XX", "XY", "YX", "YY"), 1))
_DATA_COLUMNS = ("CORRECTED_DATA", "DATA", "MODEL_DATA")
Opener = Callable[[str], Any]


class _Setup(NamedTuple):
    """What a row's DATA_DESC_ID stands for."""

    window: int
    hz: np.ndarray
    width_hz: float
    products: dict[str, int]


def read_measurement_set(folder: Path, options: Options) -> Visibilities:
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


def _read(open_table: Opener, options: Options) -> Visibilities:
    main, fields = open_table(""), open_table("FIELD")
    if not main.nrows():
        raise NothingToReadError("the Measurement Set has no rows")
    field_of_row, setup_of_row = main.getcol("FIELD_ID"), main.getcol("DATA_DESC_ID")
    observed = {
        number: Field(fields.getcell("NAME", number), *np.degrees(fields.getcell("PHASE_DIR", number)[0]))
        for number in np.unique(field_of_row).tolist()
    }
    chosen = choose_fields(observed, options.target)
    wanted = np.isin(field_of_row, chosen)
    setups = _setups(open_table, np.unique(setup_of_row[wanted]).tolist())
    windows = choose_windows(sorted({setup.window for setup in setups.values()}), options)
    setups = {number: setup for number, setup in setups.items() if setup.window in windows}
    wanted &= np.isin(setup_of_row, list(setups))

    days, ends = main.getcol("TIME") / 86400, np.stack([main.getcol("ANTENNA1"), main.getcol("ANTENNA2")])
    u_seconds, v_seconds = main.getcol("UVW")[:, :2].T / common.LIGHT_M_PER_S
    sound = np.isfinite(u_seconds + v_seconds) & (abs(days) < 1e6) & (ends >= 0).all(axis=0)
    rows = common.usable_records(wanted, sound, ends[0] != ends[1])
    of_setup = {number: np.flatnonzero(setup_of_row[rows] == number) for number in setups}
    common.check_size(sum(len(of_setup[n]) * (1 if options.merge_channels else len(setups[n].hz)) for n in setups))
    antennas = open_table("ANTENNA")
    names = distinct_names(range(antennas.nrows()), list(antennas.getcol("NAME")))
    stations, (first, second) = stations_by_number(names, ends[:, rows])
    keywords = main.getkeywords()
    records = common.Records(
        days=days[rows],
        first=first,
        second=second,
        u_seconds=u_seconds[rows],
        v_seconds=v_seconds[rows],
        integration_seconds=main.getcol("INTERVAL")[rows],
        stations=stations,
        telescopes=dict(zip(names.values(), _telescopes(antennas, open_table("FEED")), strict=True)),
        bandwidth_hz=np.median([s.width_hz * (len(s.hz) if options.merge_channels else 1) for s in setups.values()]),
        hands_add_up=keywords.get("pyuvdata_polconv") == "sum",
    )
    column, weights, hand = _columns(main, int(rows[0]), options)

    def blocks() -> Iterator[common.Block]:
        for number, setup in setups.items():
            for some in common.in_steps(of_setup[number], len(setup.hz)):
                with main.selectrows(rows[some]) as part:
                    hands = _correlations(part, setup, column, weights)
                yield common.Block(some, np.broadcast_to(setup.hz, (len(some), 1, len(setup.hz))), hands)

    notes = [f"columns {column} and {weights}"]
    return common.assemble(records, blocks(), observed[chosen[0]], replace(options, value=hand), notes)


def _cell(table: Any, column: str, row: int, default: Any) -> Any:
    return table.getcell(column, row) if table.iscelldefined(column, row) else default


def _telescopes(antennas: Any, feeds: Any) -> Iterator[Telescope]:
    feeds_deg = {}
    for antenna, row in {antenna: row for row, antenna in enumerate(feeds.getcol("ANTENNA_ID"))}.items():
        letters = [letter.upper() or "?" for letter in _cell(feeds, "POLARIZATION_TYPE", row, ())]
        feeds_deg[antenna] = dict(zip(letters, np.degrees(_cell(feeds, "RECEPTOR_ANGLE", row, (0, 0))), strict=False))
    for row, mount in enumerate(antennas.getcol("MOUNT")):
        yield Telescope(_cell(antennas, "POSITION", row, np.zeros(3)), mount, feeds_deg.get(row, {}))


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


def _columns(main: Any, row: int, options: Options) -> tuple[str, str, str | None]:
    """The columns of data and of weights, and the hand if `value` names one beside or in place of a column."""
    filled = [name for name in main.colnames() if name.endswith(("DATA", "SPECTRUM")) and main.iscelldefined(name, row)]
    held = [name for name in _DATA_COLUMNS if name in filled]
    named = [name.upper() for name in as_list(options.value)]
    columns, hands = [name for name in named if "DATA" in name], [name for name in named if "DATA" not in name]
    column = next(iter(columns or [name for name in held if name != "MODEL_DATA"]), "DATA")
    if column not in filled or len(columns) > 1 or len(hands) > 1:
        raise InputError(f"value= takes one of its columns of visibilities ({listed(held) or 'none'}) and one hand")
    # Calibration rescales WEIGHT to suit the corrected data, and leaves SIGMA to describe the raw.
    kind = "SIGMA" if column == "DATA" and "CORRECTED_DATA" in held else "WEIGHT"
    return column, f"{kind}_SPECTRUM" if f"{kind}_SPECTRUM" in filled else kind, next(iter(hands), None)


def _correlations(part: Any, setup: _Setup, column: str, weights: str) -> dict[str, Weighted]:
    shape = (len(setup.hz), len(setup.products))
    if part.getcolshapestring(column, 0, 1) != [str(list(shape))]:
        raise InputError(f"its {column} does not have the {shape[0]} channels of its spectral window; export it again")
    vis, weight = part.getcol(column).astype(complex), part.getcol(weights).astype(float)
    if weights.startswith("SIGMA"):
        weight = np.where(weight > 0, weight, np.inf) ** -2
    flagged = part.getcol("FLAG") | part.getcol("FLAG_ROW")[:, None, None]
    weight = np.where(flagged, 0, weight if weight.ndim == 3 else weight[:, None])
    return {name: Weighted.of(vis[:, None, :, at], weight[:, None, :, at]) for name, at in setup.products.items()}
