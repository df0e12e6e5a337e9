"""Small Measurement Sets with known contents: a polarised point off the centre, seen by three antennas."""

import numpy as np
from casacore import tables

EAST_RAD, NORTH_RAD, POLARISED = np.radians(3 / 3600), np.radians(-2 / 3600), 0.1 + 0.2j
WINDOWS_HZ = [8e9 + 1e8 * np.arange(4), 9e9 - 1e8 * np.arange(2)]
FIRST, SECOND = np.tile([0, 0, 1], 2), np.tile([1, 2, 2], 2)


def point(u, v):
    return np.exp(2j * np.pi * (u * EAST_RAD + v * NORTH_RAD))


def _fill(path, **columns):
    with tables.table(str(path), readonly=False, ack=False) as table:
        table.addrows(len(next(iter(columns.values()))))
        for name, cells in columns.items():
            for row, cell in enumerate(cells):
                table.putcell(name, row, cell.item() if isinstance(cell, np.generic) else cell)


def change(path, **columns):
    with tables.table(str(path), readonly=False, ack=False) as table:
        for name, cells in columns.items():
            table.putcol(name, cells)


def write(path, windows=(0,), fields=(0,), **changes):
    """Six rows for each window and field. A change is a function of the columns of one row that gives another."""
    arrays = {name: 0j if "DATA" in name else 0.0 for name in ("DATA", *changes) if name.endswith(("DATA", "SPECTRUM"))}
    kinds = {name: "complex" if "DATA" in name else "float" for name in arrays}
    described = [tables.makearrcoldesc(name, zero, ndim=2, valuetype=kinds[name]) for name, zero in arrays.items()]
    tables.default_ms(str(path), tables.maketabdesc(described)).close()
    _fill(path / "ANTENNA", NAME=["BR", "FD", "HN"], POSITION=np.eye(3) * 1e3 + [6.4e6, 0, 0], MOUNT=["ALT-AZ"] * 3)
    feeds = {"POLARIZATION_TYPE": [["R", "L"]] * 3, "RECEPTOR_ANGLE": np.zeros((3, 2)), "NUM_RECEPTORS": [2] * 3}
    _fill(path / "FEED", ANTENNA_ID=[0, 1, 2], SPECTRAL_WINDOW_ID=[-1] * 3, **feeds)
    centres = np.radians([[[-170.0, 12.0]], [[20.0, -5.0]]])
    _fill(path / "FIELD", NAME=["M87", "CAL"], PHASE_DIR=centres, DELAY_DIR=centres, REFERENCE_DIR=centres)
    widths = [np.gradient(hz) for hz in WINDOWS_HZ]
    bands = {"NUM_CHAN": [4, 2], "REF_FREQUENCY": [8e9, 9e9], "TOTAL_BANDWIDTH": [4e8, 2e8], "MEAS_FREQ_REF": [5, 5]}
    _fill(path / "SPECTRAL_WINDOW", CHAN_FREQ=WINDOWS_HZ, CHAN_WIDTH=widths, RESOLUTION=widths, **bands)
    _fill(path / "POLARIZATION", CORR_TYPE=[np.array([5, 6, 7, 8], "i4")], NUM_CORR=[4])
    _fill(path / "DATA_DESCRIPTION", SPECTRAL_WINDOW_ID=[0, 1], POLARIZATION_ID=[0, 0])
    rows = []
    for number, uvw in enumerate(np.random.default_rng(0).normal(0, 1e3, (6, 3))):
        for window, field in ((window, field) for window in windows for field in fields):
            vis = point(*np.outer(uvw[:2], WINDOWS_HZ[window]) / 299_792_458)
            data = np.outer(vis, [1, POLARISED, np.conj(POLARISED), 1]).astype("c8")
            row = {"TIME": 59000 * 86400.0 + 3600 * (1 + number // 3), "INTERVAL": 10.0, "UVW": uvw, "DATA": data}
            row |= {"ANTENNA1": FIRST[number], "ANTENNA2": SECOND[number], "DATA_DESC_ID": window, "FIELD_ID": field}
            row |= {"FLAG": np.zeros(data.shape, bool), "FLAG_ROW": False, "TIME_CENTROID": row["TIME"]}
            row |= {"WEIGHT": np.full(4, 50, "f4"), "SIGMA": np.full(4, 2, "f4"), "EXPOSURE": 10.0}
            rows.append(row | {name: change(row) for name, change in changes.items()})
    _fill(path, **{name: [row[name] for row in rows] for name in rows[0]})
    return path
