"""Visibilities from tables (the EHT's CSV and text releases, eht-imaging's text files) and from an Obsdata."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ndmd_fast.data import Visibilities
from ndmd_fast.data.checks import as_number, listed, warn
from ndmd_fast.errors import InputError
from ndmd_fast.io.names import plain, split_units
from ndmd_fast.io.options import TEXT_OPTIONS, Options
from ndmd_fast.io.tables.numerals import NumberReader
from ndmd_fast.io.tables.samples import usable_rows, without_notes
from ndmd_fast.io.tables.text import Table
from ndmd_fast.io.visibilities.hands import Weighted, circular_cross_hands, cross_hand_fields, total_intensity

_USUAL = {
    "time": ("time",),
    "station1": ("t1", "station1", "ant1", "antenna1"),
    "station2": ("t2", "station2", "ant2", "antenna2"),
    "u": ("u",),
    "v": ("v",),
    "sigma": ("isigma", "sigma"),
    "amplitude": ("iamp", "amp", "amplitude"),
    "phase": ("iphase", "phase"),
    "real": ("real", "re", "vis_real"),
    "imaginary": ("imag", "im", "vis_imag"),
    "vis": ("vis",),
}
# eht-imaging's names for the other products, as in Qamp, RLphase and LLsigma.
_PRODUCTS = ("Q", "U", "RR", "LL", "RL", "LR")
_USUAL |= {f"{name} {part}": (name.lower() + part,) for name in _PRODUCTS for part in ("amp", "phase", "sigma")}
_WAVELENGTHS = {"": 1, "lambda": 1, "λ": 1, "wavelengths": 1, "klambda": 1e3, "mlambda": 1e6, "glambda": 1e9}
_JANSKYS = {"": 1, "jy": 1, "mjy": 1e-3}
_SCALES: dict[str, dict[str, float]] = {
    "time": dict.fromkeys(("", "utc", "ut", "h", "hr", "hours"), 1),
    "u": _WAVELENGTHS,
    "v": _WAVELENGTHS,
    "phase": dict.fromkeys(("", "d", "deg", "degrees", "°"), np.pi / 180) | {"rad": 1},
}
# The releases name the source but not its place: J2000 right ascension and declination, in degrees.
_SKY_POSITIONS = {
    "SGRA": (266.4168158372243, -29.0078430557251),
    "M87": (187.7059307575226, 12.39112323919932),
    "OJ287": (133.703645547231, 20.10851132763757),
}


def _columns(table: Table) -> dict[str, str]:
    return {role: label for label in table.columns for role, names in _USUAL.items() if plain(label) in names}


def holds_visibilities(table: Table) -> bool:
    roles = _columns(table).keys()
    return {"u", "v"} <= roles and ({"station1", "station2"} <= roles or {"amplitude", "phase"} <= roles)


def read_visibility_table(table: Table, options: Options) -> Visibilities:
    options.allow_only("a table of visibilities", *TEXT_OPTIONS, "missing", "frequency_hz")
    labels = _columns(table)
    parts = next((parts for parts in (("amplitude", "phase"), ("real", "imaginary")) if parts[0] in labels), ("vis",))
    others = [name for name in _PRODUCTS if all(f"{name} {part}" in labels for part in ("amp", "phase", "sigma"))]
    circular = parts[0] not in labels and ("RR" in others or "LL" in others)
    needed = ("time", "station1", "station2", *(() if circular else (*parts, "sigma")))
    if lacking := [role for role in needed if role not in labels]:
        raise InputError(
            f"it looks like a table of visibilities, but among {listed(table.columns, 40)} there is no Stokes I "
            f"column for {listed(lacking)}; the columns needed are time, T1, T2, U, V, Iamp, Iphase and Isigma"
        )
    table, stated_units, notes = without_notes(table, options, [labels["u"], labels["v"]])
    numbers = NumberReader(table, options)

    def read(role: str) -> np.ndarray:
        scales = _SCALES.get(role.split()[-1], _JANSKYS)
        units = (split_units(labels[role])[1] or stated_units.get(labels[role], "")).casefold()
        if units not in scales:
            raise InputError(f"column {labels[role]!r} is in {units!r}; convert it to {listed(filter(None, scales))}")
        cells = table.columns[labels[role]]
        return scales[units] * (
            cells if role == "vis" and cells.dtype.kind == "c" else numbers.read(labels[role], codes=False)
        )

    products = {
        name: Weighted.of_sigma(read(f"{name} amp") * np.exp(1j * read(f"{name} phase")), read(f"{name} sigma"))
        for name in others
    }
    columns: dict[str, Any] = {role: read(role) for role in ("time", "u", "v")}
    if circular:
        columns |= _intensity_columns(products)
    elif parts == ("vis",):
        columns |= {"vis": read("vis"), "sigma": read("sigma")}
    elif "real" in parts:
        columns |= {"vis": read("real") + 1j * read("imaginary"), "sigma": read("sigma")}
    else:
        columns |= {"vis": read("amplitude") * np.exp(1j * read("phase")), "sigma": read("sigma")}
    columns["station1"], columns["station2"] = _stations(table, labels["station1"], labels["station2"])
    faults = _faults(columns)
    if "amplitude" in parts:
        faults["a negative amplitude"] = read("amplitude") < 0
    keep, dropped = usable_rows(table, faults, notes)
    columns = {role: values[keep] for role, values in columns.items()}
    columns |= cross_hand_fields([hand.take(keep) for hand in circular_cross_hands(products)])
    return Visibilities(**columns, **_metadata(table.preamble, options), history=dropped)


def _intensity_columns(products: dict[str, Weighted]) -> dict[str, np.ndarray]:
    total = total_intensity(products)
    return {"vis": np.where(total.weight > 0, total.value, np.nan), "sigma": total.sigma}


def _stations(table: Table, *labels: str) -> np.ndarray:
    """Both columns of names. A name typed in two ways would be two stations, so each gets its usual spelling."""
    index, names = pd.factorize(np.stack([table.columns[label].astype(str) for label in labels], axis=1).ravel())
    if table.guessed_encoding and not "".join(names).isascii():
        warn("the file is not UTF-8, so station names were read as Windows-1252; if they look wrong, pass encoding=")
    spelling = {name.casefold().rstrip("."): name for name in names[np.argsort(np.bincount(index))]}
    return np.array([spelling[name.casefold().rstrip(".")] for name in names])[index].reshape(-1, 2).T


def _faults(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {
        "no visibility": ~np.isfinite(columns["vis"]),
        "no positive sigma": ~(np.isfinite(columns["sigma"]) & (columns["sigma"] > 0)),
        "no time, u or v": ~np.isfinite(columns["time"] + columns["u"] + columns["v"]),
        "no station": (columns["station1"] == "") | (columns["station2"] == ""),
        "an autocorrelation": columns["station1"] == columns["station2"],
    }


def _metadata(preamble: str, options: Options) -> dict[str, Any]:
    """What the lines above the header say, as in "SRC:SGRA,DATE(MJD):57850,FREQ:227.0707GHz"."""
    metadata: dict[str, Any] = {}
    if source := re.search(r'SRC: *([^\s,;|"]+(?: A\*)?)', preamble, re.IGNORECASE):
        metadata["source"] = source[1]
        metadata["ra_deg"], metadata["dec_deg"] = _SKY_POSITIONS.get(re.sub(r"\W", "", source[1]).upper(), (0.0, 0.0))
    for key, label, degrees in (("ra_deg", "RA", 15), ("dec_deg", "DEC", 1)):
        if angle := re.search(rf"\b{label}: *(-?)(\d{{1,3}}) (?:h|deg) +(\d\d?) m +(\d\d?(?:\.\d*)?) s", preamble):
            size = degrees * (int(angle[2]) + int(angle[3]) / 60 + float(angle[4]) / 3600)
            metadata[key] = -size if angle[1] else size
    if day := re.search(r"MJD\)?: *(\d{1,6})", preamble, re.IGNORECASE):
        metadata["mjd"] = int(day[1])
    if options.frequency_hz is not None:
        metadata["frequency_hz"] = as_number("frequency_hz", options.frequency_hz, positive=True)
    elif frequency := re.search(r"\b(?:FREQ|RF): *(\d+(?:[.,]\d+)?) *([GM])Hz", preamble, re.IGNORECASE):
        metadata["frequency_hz"] = float(frequency[1].replace(",", ".")) * (1e9 if frequency[2] in "Gg" else 1e6)
    else:
        warn(
            "the table does not state its frequency, so 230 GHz is assumed, which matters for deblurring; "
            "set it with frequency_hz="
        )
    return metadata


def read_obsdata(obs: Any, options: Options) -> Visibilities:
    """Visibilities from an eht-imaging Obsdata, in either polarisation basis."""
    options.allow_only("an Obsdata")
    rows = (obs if obs.timetype == "UTC" else obs.switch_timetype("UTC")).data
    if not len(rows):
        raise InputError("the Obsdata holds no rows; check what was flagged")
    products = {
        name.removesuffix("vis").upper() or "I": Weighted.of_sigma(rows[name], rows[name.replace("vis", "sigma")])
        for name in rows.dtype.names
        if name.endswith("vis")
    }
    if not products.keys() & {"I", "RR", "LL", "XX", "YY"}:
        raise InputError(f"an Obsdata with polrep {obs.polrep!r} cannot be read; call switch_polrep('stokes') first")
    intensity = _intensity_columns(products)
    if np.isnan(intensity["vis"]).all():
        raise InputError(
            "every Stokes I or parallel-hand visibility of the Obsdata is flagged or NaN; "
            "if the file has one hand only, load it with polrep='circ'"
        )
    columns = {
        "time": rows["time"],
        "u": rows["u"],
        "v": rows["v"],
        "station1": rows["t1"],
        "station2": rows["t2"],
    } | intensity
    keep, dropped = usable_rows(Table({}, np.arange(len(rows)), "row"), _faults(columns))
    return Visibilities(
        **{name: values[keep] for name, values in columns.items()},
        **cross_hand_fields([hand.take(keep) for hand in circular_cross_hands(products)]),
        source=obs.source,
        ra_deg=15 * obs.ra,
        dec_deg=obs.dec,
        frequency_hz=obs.rf,
        mjd=int(obs.mjd),
        history=dropped,
    )
