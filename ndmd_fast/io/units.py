"""Units as headers and attributes spell them, converted by astropy."""

import re
from contextlib import suppress
from typing import Any

import numpy as np

from ndmd_fast.errors import InputError
from ndmd_fast.io.names import split_units

_ENDING = re.compile(r"(?<!\d)_([kcmu]?m|ft|rad)$", re.I)
_TIME_ENDING = re.compile(r"(?:^(?=\w{4})|_)(m?s|sec(?:onds)?|min(?:utes)?|h|hr|hours|days)$", re.I)
_SPELLINGS = {
    r"^(±|\+/?-)|^(1 ?)?(σ|sigma|sd|std|se|rms|abs(olute)?)\b,?": "",
    r"(deg(ree)?s?[ _]?|°|^)(c(elsius)?$)": "deg_C",
    r"(deg(ree)?s?[ _]?|°|^)(f(ahrenheit)?$)": "deg_F",
    r"(deg(ree)?s?[ _]?|°)(k(elvin)?$)": "K",
    r"met(re|er)s?\b": "meter",
    r"\b(second|minute|hour|day|week|year|radian|degree|knot|mile|kelvin)s\b": r"\1",
    r" per ": "/",
    r"[µμ]|micro": "u",
    r"\bsecs?\b": "s",
    r"\bhrs\b": "h",
    r"^feet$": "ft",
    r"^in(ches)?$": "inch",
    r"^mb$": "mbar",
    r"^ppm$": "1e-6",
    r"^ppb$": "1e-9",
}
_WEST_OR_SOUTH = re.compile(r"(?i:(?!deg(ree)?s$)(deg(ree)?s?|°)[ _]?(w|west|s|south)|west|south)|W|S")


def units_in(label: str, *, of_time: bool = False) -> str:
    """Those of "x (km)" or "x_km"; or of "t_min", which would otherwise be a minimum."""
    match = (_TIME_ENDING if of_time else _ENDING).search(label)
    return split_units(label)[1] or (match[1] if match else "")


def with_units(label: str, units: str) -> str:
    return label if units in ("", units_in(label)) else f"{split_units(label)[0]} ({units})"


def converted(values: np.ndarray, given: str, wanted: str, what: str, *, spread: bool = False) -> np.ndarray:
    """`values` in other units, unless either is unstated. A `spread`, such as σ, ignores the zero of °C."""
    if given.casefold() == wanted.casefold() or not given or not wanted:
        return values
    import astropy.units as u

    for case in (str, str.lower):  # KM is no unit, and H is the henry
        first, second = (_spelt(case(units)) for units in (given, wanted))
        if first == second or not first or not second:
            return values
        try:
            one, zero = (_unit(first).to(_unit(second), each, u.temperature()) for each in (values, 0.0))
            return one - zero if spread else one
        except (ValueError, TypeError, ArithmeticError):
            continue
    remedy = "make them agree" + ", or pass sigma='none'" * spread
    raise InputError(f"the units of {what}, {given!r}, cannot be converted to {wanted!r}; {remedy}")


def are_same(first: str, second: str) -> bool:
    with suppress(InputError):
        return bool(np.allclose(converted(np.arange(2.0), first, second, ""), [0, 1], atol=0))
    return False


def sigma_in_units(sigma: np.ndarray, given: str, value: np.ndarray, wanted: str, name: str) -> np.ndarray:
    """σ in the units of its value. One in per cent is relative, unless the value is in per cent too."""
    if "%" not in given or re.search("%|percent", wanted, re.I):
        return converted(sigma, given, wanted, repr(name), spread=True)
    if not wanted:
        raise InputError(f"{name!r} is in %, which may be relative or the value's own units; give those with units=")
    return sigma * np.abs(value) / 100


def in_degrees(angles: np.ndarray, units: str) -> np.ndarray:
    """Longitudes or latitudes in degrees east or north."""
    if re.fullmatch(r"k?m|(kilo)?meter|ft", _spelt(units)):
        raise InputError(f"positions in {units!r} cannot serve as longitudes and latitudes; give them in degrees")
    if re.match(r"rad(ian)?s?(\b|_)", units, re.I):
        return np.degrees(angles)
    return -angles if _WEST_OR_SOUTH.fullmatch(units) and not (angles < 0).any() else angles


def _spelt(units: str) -> str:
    for pattern, plain in _SPELLINGS.items():
        units = re.sub(pattern, plain, units[:60].strip(), flags=re.I)
    return units


def _unit(text: str) -> Any:
    import astropy.units as u

    if re.search(r"\d{5}", text):
        raise ValueError("astropy would work out 10**99999999")
    # Enabling the imperial units would change them for the whole program.
    return unit if isinstance(unit := vars(u.imperial).get(text), u.UnitBase) else u.Unit(text)
