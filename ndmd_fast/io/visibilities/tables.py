"""Visibilities from tables (the EHT's CSV and text releases, eht-imaging's text files) and from an Obsdata."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ndmd_fast.data import Visibilities
from ndmd_fast.data.checks import as_number, listed, warn
from ndmd_fast.errors import InputError, NothingToReadError
from ndmd_fast.io.names import plain
from ndmd_fast.io.options import TEXT_OPTIONS, LoadOptions
from ndmd_fast.io.readings import row_keys
from ndmd_fast.io.tables.dates import read_times
from ndmd_fast.io.tables.numerals import NumberReader
from ndmd_fast.io.tables.rows import usable_rows, without_notes
from ndmd_fast.io.tables.table import RawTable
from ndmd_fast.io.visibilities.ehtim_arrays import ARRAY_COLUMNS, array_antennas, derotated, listed_antennas
from ndmd_fast.io.visibilities.feed_rotation import DEROTATED
from ndmd_fast.io.visibilities.hands import (
    Weighted,
    circular_cross_hands,
    cross_hand_fields,
    is_blank,
    parallel_names,
    total_intensity,
    without_dropouts,
)
from ndmd_fast.io.visibilities.records import JD_OF_MJD_ZERO, check_hands, warn_of_dropouts, warn_of_hands
from ndmd_fast.io.visibilities.stamps import check_resolution

_USUAL = {
    "time": ("time", "time_mjd", "time_jd", "datetime", "timestamp", "utc"),
    "day": ("mjd", "jd"),
    "flag": ("flag", "flags", "flagged", "flag_row"),
    "source": ("source", "src"),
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
_PRODUCTS = ("Q", "U", "V", "RR", "LL", "RL", "LR")
_USUAL |= {f"{name} {part}": (name.lower() + part,) for name in _PRODUCTS for part in ("amp", "phase", "sigma")}
_WAVELENGTHS = {"": 1, "lambda": 1, "λ": 1, "wavelengths": 1, "klambda": 1e3, "mlambda": 1e6, "glambda": 1e9}
_JANSKYS = {"": 1, "jy": 1, "mjy": 1e-3}
_SCALES: dict[str, dict[str, float]] = {
    "u": _WAVELENGTHS,
    "v": _WAVELENGTHS,
    "phase": dict.fromkeys(("", "d", "deg", "degrees", "°"), np.pi / 180) | {"rad": 1},
}
_HOURS_PER = dict.fromkeys(("", "utc", "ut", "h", "hr", "hours"), 1.0) | dict.fromkeys(("s", "sec"), 1 / 3600)
_SCALES["time"] = _HOURS_PER | dict.fromkeys(("mjd", "jd", "d", "day", "days"), 24.0)
# No count of hours into an observation starts within these spans, which all run from 1950 to 2130: (low, high, days
# in a unit, zero in modified Julian days).
_DAY_COUNTS = {
    "modified Julian days": (33_282, 99_000, 1.0, 0.0),
    "Julian days": (2_433_282, 2_499_000, 1.0, -JD_OF_MJD_ZERO),
    "modified Julian seconds": (2.87e9, 8.6e9, 1 / 86400, 0.0),
}
_UNFLAGGED = {"", "0", "0.0", "false", "f", "no", "n", "ok", "good", "nan", "-"}
# The releases name the source but not its place: J2000 right ascension and declination, in degrees.
_SKY_POSITIONS = {
    "SGRA": (266.4168158372243, -29.0078430557251),
    "M87": (187.7059307575226, 12.39112323919932),
    "OJ287": (133.703645547231, 20.10851132763757),
}


def _columns(table: RawTable) -> dict[str, str]:
    by_name = {plain(label): label for label in table.columns}
    found = {role: by_name[name] for role, names in _USUAL.items() for name in names[::-1] if name in by_name}
    if "day" in found and "time" not in found:
        found["time"] = found.pop("day")
    return found


def holds_visibilities(table: RawTable) -> bool:
    roles = _columns(table).keys()
    return {"u", "v"} <= roles and ({"station1", "station2"} <= roles or {"amplitude", "phase"} <= roles)


def read_visibility_table(table: RawTable, options: LoadOptions) -> Visibilities:
    options.allow_only("a table of visibilities", *TEXT_OPTIONS, "missing", "frequency_hz", "target")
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
    table, notes = without_notes(table, options, [labels["u"], labels["v"]])
    table, chosen = _wanted_rows(table, labels, options)
    numbers = NumberReader(table, options)

    def scale(role: str) -> float:
        scales, units = _SCALES.get(role.split()[-1], _JANSKYS), table.units_of(labels[role]).casefold().strip("-")
        if units not in scales:
            raise InputError(f"column {labels[role]!r} is in {units!r}; convert it to {listed(filter(None, scales))}")
        return scales[units]

    def read(role: str) -> np.ndarray:
        is_complex = role == "vis" and table.columns[labels[role]].dtype.kind == "c"
        return scale(role) * (table.columns[labels[role]] if is_complex else numbers.read(labels[role], codes=False))

    products = {
        name: Weighted.of_sigma(read(f"{name} amp") * np.exp(1j * read(f"{name} phase")), read(f"{name} sigma"))
        for name in others
    }
    columns: dict[str, Any] = {role: read(role) for role in ("u", "v")}
    columns["time"], mjd, timing = _hours(table, labels, scale("time"), numbers, options)
    columns["station1"], columns["station2"] = _stations(table, columns["time"], labels["station1"], labels["station2"])
    metadata = _metadata(table.preamble, options)
    if mjd is not None:
        metadata["mjd"] = mjd
    if not circular:
        first, second = read(parts[0]), read(parts[-1])
        vis = first if parts == ("vis",) else first + 1j * second if "real" in parts else first * np.exp(1j * second)
        columns |= {"vis": vis, "sigma": read("sigma")}
    if re.search(r"\bFRCAL: *0", table.preamble):
        if not ({"ra_deg", "mjd"} <= metadata.keys() and (circular or "V" in products)):
            raise InputError(
                "its header says FRCAL: 0, but taking out the feeds' rotation needs the source's position, the day "
                "and both parallel hands or Stokes V; save it again with eht-imaging"
            )
        total = {} if circular else {"I": Weighted.of_sigma(columns["vis"], columns["sigma"])}
        products, circular = derotated(products | total, columns, metadata), True
        timing.append(DEROTATED)
    if circular:
        columns |= _intensity_columns(products, columns["station1"], columns["station2"])
    faults = _faults(columns)
    if "amplitude" in parts:
        faults["a negative amplitude"] = read("amplitude") < 0
    keep, dropped = usable_rows(table, faults, notes)
    columns = {role: values[keep] for role, values in columns.items()}
    columns |= cross_hand_fields([hand.take(keep) for hand in circular_cross_hands(products)])
    if mjd is not None:
        baseline = _baselines(columns["station1"], columns["station2"])
        check_resolution(columns["time"] / 24, baseline, columns["u"], columns["v"])
    if "source" in labels:
        metadata.setdefault("source", str(table.columns[labels["source"]][0]))
    return Visibilities(**columns, **metadata, history=(*chosen, *timing, *dropped))


def _wanted_rows(table: RawTable, labels: dict[str, str], options: LoadOptions) -> tuple[RawTable, list[str]]:
    """The unflagged rows of one source, whatever the others hold, and a line for the history."""
    if "source" in labels:
        sources = pd.Index(table.columns[labels["source"]]).astype(str)
        held = sources[sources != ""].unique()
        if options.target is not None or held.str.casefold().nunique() > 1:
            wanted = sources.str.casefold() == str(options.target).casefold()
            if not wanted.any():
                raise InputError(f"choose one of its sources, {listed(held, 40)}, with target=")
            table = table.take(wanted)
    elif options.target is not None:
        raise InputError("target= does not apply to a table with no column of sources; leave it out")
    if "flag" not in labels:
        return table, []
    unflagged = pd.Index(table.columns[labels["flag"]].astype(str)).str.casefold().isin(_UNFLAGGED)
    if not unflagged.any():
        raise NothingToReadError(
            f"every row is flagged in column {labels['flag']!r}, where 0 or False marks a good one; "
            "if it means something else, rename it"
        )
    return table.take(unflagged), [f"left out {(~unflagged).sum():,} flagged rows"] * (not unflagged.all())


def _hours(
    table: RawTable, labels: dict[str, str], unit_hours: float, numbers: NumberReader, options: LoadOptions
) -> tuple[np.ndarray, int | None, list[str]]:
    """Hours from 0 UT, the day that they count from if the rows give it, and a line for the history."""
    label = labels["time"]
    numeric = numbers.holds_numbers(label)
    times = numbers.read(label, codes=False) if numeric else read_times(table, [label], numbers, options)
    kind, days = "dates", None
    if times.dtype.kind == "M":
        days = (times.astype("M8[us]") - np.datetime64("1858-11-17")) / np.timedelta64(1, "D")
    elif counted := _as_days(times):
        kind, days = counted
    else:
        times = times * (unit_hours if numeric else 1)
        if "day" in labels and (counted := _as_days(numbers.read(labels["day"], codes=False))):
            whole_days = not (counted[1] % 1 > 0).any()
            kind, days = counted[0], counted[1] + whole_days * times / 24
    if days is None or np.isnan(days).all():
        return times if days is None else days, None, []
    mjd = int(np.nanmin(days))
    return (days - mjd) * 24, mjd, [f"read times as {kind}"]


def _as_days(values: np.ndarray) -> tuple[str, np.ndarray] | None:
    """The kind of count and modified Julian days, if the values are dates."""
    known = values[~np.isnan(values)]
    for kind, (low, high, days_each, zero) in _DAY_COUNTS.items():
        if len(known) and low <= known.min() and known.max() <= high:
            return kind, values * days_each + zero
    return None


def _baselines(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return pd.factorize(first)[0] * 2**32 + pd.factorize(second)[0]


def _intensity_columns(products: dict[str, Weighted], first: np.ndarray, second: np.ndarray) -> dict[str, np.ndarray]:
    if not is_blank(products):
        products, dropouts = without_dropouts(products)
        warn_of_dropouts(dropouts, len(first))
    parallel = {name: products[name] for name in parallel_names(list(products))}
    warn_of_hands([check_hands(parallel, _baselines(first, second))], list(parallel), "keep only one")
    total = total_intensity(parallel)
    return {"vis": np.where(total.weight > 0, total.value, np.nan), "sigma": total.sigma}


def _stations(table: RawTable, time: np.ndarray, *labels: str) -> np.ndarray:
    """Both columns of names. One typed in two ways gets its usual spelling, unless the two observe together."""
    index, names = pd.factorize(np.stack([table.columns[label].astype(str) for label in labels], axis=1).ravel())

    def baselines(stations: np.ndarray) -> int:
        pairs = np.sort(pd.factorize(stations)[0][index].reshape(-1, 2))
        return len(np.unique(row_keys(time, *pairs.T)[pairs[:, 0] != pairs[:, 1]]))

    usual: dict[str, str] = {}
    for name in names[np.argsort(-np.bincount(index))]:
        if (spelling := usual.setdefault(name.casefold().rstrip("."), name)) != name:
            merged = np.where(names == name, spelling, names)
            names = merged if baselines(merged) == baselines(names) else names
    return np.array(names, str)[index].reshape(-1, 2).T


def _faults(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {
        "no visibility": ~np.isfinite(columns["vis"]),
        "a visibility of exactly zero": (columns["vis"] == 0) & np.nan_to_num(columns["vis"]).any(),
        "no positive sigma": ~(np.isfinite(columns["sigma"]) & (columns["sigma"] > 0)),
        "no time, u or v": ~np.isfinite(columns["time"] + columns["u"] + columns["v"]),
        "no station": (columns["station1"] == "") | (columns["station2"] == ""),
        "an autocorrelation": columns["station1"] == columns["station2"],
    }


def _metadata(preamble: str, options: LoadOptions) -> dict[str, Any]:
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
    if bandwidth := re.search(r"\bBW: *(\d{1,6}(?:\.\d+)?) *GHz", preamble):
        metadata["bandwidth_hz"] = 1e9 * float(bandwidth[1])
    metadata["antennas"] = listed_antennas(preamble)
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


def read_obsdata(obs: Any, options: LoadOptions) -> Visibilities:
    """Visibilities from an eht-imaging Obsdata, in either polarisation basis."""
    options.allow_only("an Obsdata")
    rows = (obs if obs.timetype == "UTC" else obs.switch_timetype("UTC")).data
    if not len(rows):
        raise NothingToReadError("the Obsdata holds no rows; check what was flagged")
    products = {
        name.removesuffix("vis").upper() or "I": Weighted.of_sigma(rows[name], rows[name.replace("vis", "sigma")])
        for name in rows.dtype.names
        if name.endswith("vis")
    }
    if not products.keys() & {"I", "RR", "LL", *(("XX", "YY") if obs.frcal else ())}:
        raise InputError(f"an Obsdata with polrep {obs.polrep!r} cannot be read; call switch_polrep('stokes') first")
    columns = {"time": rows["time"], "u": rows["u"], "v": rows["v"], "station1": rows["t1"], "station2": rows["t2"]}
    metadata: dict[str, Any] = {"source": obs.source, "ra_deg": 15 * obs.ra, "dec_deg": obs.dec, "mjd": int(obs.mjd)}
    metadata["antennas"] = array_antennas(obs.tarr[ARRAY_COLUMNS].tolist())
    if not obs.frcal:
        products = derotated(products, columns, metadata)
    columns |= _intensity_columns(products, rows["t1"], rows["t2"])
    if np.isnan(columns["vis"]).all():
        raise InputError(
            "every Stokes I or parallel-hand visibility of the Obsdata is flagged or NaN; "
            "if the file has one hand only, load it with polrep='circ'"
        )
    keep, dropped = usable_rows(RawTable({}, np.arange(len(rows)), "row"), _faults(columns))
    return Visibilities(
        **{name: values[keep] for name, values in columns.items()},
        **cross_hand_fields([hand.take(keep) for hand in circular_cross_hands(products)]),
        **metadata,
        frequency_hz=obs.rf,
        bandwidth_hz=obs.bw,
        history=(*[DEROTATED] * (not obs.frcal), *dropped),
    )
