"""From the columns of a table or the variables of a grid to the fields and covariates of `Samples`."""

import re
from collections.abc import Callable
from contextlib import suppress
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from ndmd_fast.data import Samples
from ndmd_fast.data.checks import listed, warn
from ndmd_fast.errors import InputError
from ndmd_fast.io.names import is_direction, is_ground, plain, speed_and_direction, vector_pair, words_of
from ndmd_fast.io.options import LoadOptions, as_list
from ndmd_fast.io.readings import count_repeats, row_keys
from ndmd_fast.io.units import converted, sigma_in_units

_COMES_FROM = re.compile(r"wind|\b(wdir|wd|drct|dd)\b")
_GOES_TO = re.compile(r"cur|water|flow|drift|stream|course|heading|\b(cdir|hcdt|cog)\b")


class Quantity(NamedTuple):
    name: str
    units: str
    values: np.ndarray
    standard_name: str = ""
    sigma: np.ndarray | None = None

    @property
    def label(self) -> str:
        return f"{self.name} {self.standard_name}".strip() + f" ({self.units})"

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> "Quantity":
        return self._replace(values=change(self.values), sigma=None if self.sigma is None else change(self.sigma))


def as_fields(read: list[Quantity], errors: list[Quantity], options: LoadOptions) -> list[Quantity]:
    """What is to be fitted: the variables as they were read, or the vector, speed or complex field that they make."""
    units = as_list(options.units) if len(read) > 1 else []
    units = units if len(units) == len(read) else [options.units or ""] * len(read)
    fields = []
    for each, given, error in zip_longest(read, units, errors):
        sigma = error and sigma_in_units(error.values, error.units, each.values, each.units or given, error.name)
        fields.append(each._replace(units=given or each.units, sigma=sigma))
    by_label = {each.label: each for each in fields}
    if pair := speed_and_direction(list(by_label)):
        speed, direction = map(by_label.pop, pair)
        if options.speed:
            return [speed, *by_label.values()]
        fields = [*_components(speed, direction), *by_label.values()]
        fields = fields if options.sigma else [each._replace(sigma=None) for each in fields]
    if len(fields) == 2 and (options.speed or options.dtype or vector_pair([each.name for each in fields])):
        fields[1] = _in_units(fields[1], fields[0].units)
    if options.speed or (options.dtype and not np.iscomplexobj(fields[0].values)):
        return [_joined(fields, options)]
    if is_complex := [each.name for each in fields if np.iscomplexobj(each.values)]:
        if len(fields) > 1:
            raise InputError(f"{is_complex[0]!r} is complex, and such a field is fitted alone; choose it with value=")
        if not options.dtype:
            raise InputError(f"{is_complex[0]!r} is complex; to fit it so, pass dtype=complex, or else take its abs()")
    return fields


def _in_units(field: Quantity, units: str) -> Quantity:
    with suppress(InputError):  # "u (zonal)" and "v (meridional)" give no units
        sigma = None if field.sigma is None else converted(field.sigma, field.units, units, "", spread=True)
        field = field._replace(values=converted(field.values, field.units, units, ""), sigma=sigma, units=units)
    return field


def _joined(fields: list[Quantity], options: LoadOptions) -> Quantity:
    names = [each.name for each in fields]
    if len(fields) != 2:
        wanted = (
            "speed=True needs two components" if options.speed else "dtype=complex needs a real and an imaginary part"
        )
        raise InputError(f"{wanted}, not {listed(names)}; name them with value=")
    first, second = fields
    if options.speed:
        name = "wind_speed" if re.search(r"wi?nd|grd|^\d*u(\d+m?|as?)$|^\d+u$", plain(first.name)) else "speed"
        return Quantity(
            name, first.units, np.hypot(first.values, second.values), "", first.sigma if options.sigma else None
        )
    name = re.sub(r"(?i)_?re(al)?$", "", first.name) or "value"
    return first._replace(name=name, values=first.values + 1j * second.values)


def _components(speed: Quantity, direction: Quantity) -> list[Quantity]:
    """A calm needs no direction. One beyond a turn is a code for none."""
    angle = direction.values if direction.units.lower().startswith("rad") else np.radians(direction.values)
    angle = np.where(speed.values == 0, 0, np.where(np.abs(angle) <= 2.001 * np.pi, angle, np.nan))
    length = np.where(speed.values >= 0, speed.values, np.nan) * (-1 if _comes_from(speed, direction) else 1)
    return [
        Quantity(name, speed.units, length * part(angle) + 0.0, "", speed.sigma)
        for name, part in (("u", np.sin), ("v", np.cos))
    ]


def _comes_from(speed: Quantity, direction: Quantity) -> bool:
    """Winds are named by where they come from, and currents by where they go."""
    for words in map(words_of, (direction.standard_name, direction.name)):
        if stated := {"from", "to", "toward", "towards"} & set(words):
            return "from" in stated
    about = " ".join(word for each in (direction, speed) for word in words_of(each.label))
    if not _COMES_FROM.search(about) and not _GOES_TO.search(about):
        warn(
            f"{direction.name!r} is taken for where the flow comes from, as a wind's is; if it is where the flow goes, "
            "as a current's is, u and v have the wrong sign: rename it to_direction"
        )
    return bool(_COMES_FROM.search(about) or not _GOES_TO.search(about))


def lacking(fields: list[Quantity], *, or_errors: bool = False) -> np.ndarray:
    """The rows at which no field has a reading; or none has one with a positive σ."""
    return ~np.any([_sound(each) if or_errors else np.isfinite(each.values) for each in fields], axis=0)


def _sound(field: Quantity) -> np.ndarray:
    return np.isfinite(field.values) & (field.sigma is None or (field.sigma > 0) & np.isfinite(field.sigma))


def usable_covariates(
    found: list[Quantity], rows: np.ndarray, x: np.ndarray, y: np.ndarray, options: LoadOptions
) -> list[Quantity]:
    """Those without gaps at `rows`; and a reading's own depth if most have one, since without it they have no place."""
    usable = []
    for each in found:
        gaps = int(np.isnan(each.values[rows]).sum())
        fault = f"{each.name!r} is missing at {gaps:,} of {rows.sum():,} readings"
        if gaps and options.covariates is not None:
            raise InputError(f"the covariate {fault}; fill it in, or remove those readings")
        if gaps and (2 * gaps > rows.sum() or _is_of_the_place(each, rows, row_keys(x[rows], y[rows]))):
            warn(f"{fault}, so it is no covariate; fill it in to use it, or pass covariates='none'")
            continue
        if gaps:
            warn(f"{fault}, which are left out; to keep them and ignore it, pass covariates='none'")
        usable.append(each)
    return usable


def _is_of_the_place(height: Quantity, rows: np.ndarray, places: np.ndarray) -> bool:
    if 2 * (repeats := count_repeats(places)) < len(places):  # too few places are read twice to tell
        return is_ground(height.label)
    return count_repeats(row_keys(places, height.values[rows])) == repeats


def samples_of(
    fields: list[Quantity], covariates: list[Quantity], keep: np.ndarray, places: dict[str, np.ndarray], **labels: Any
) -> Samples:
    """`places` holds x, y and time. They and all the quantities have the shape of `keep`."""
    values = {each.name: np.where(_sound(each), each.values, np.nan)[keep] for each in fields}
    if len(values) < len(fields):
        raise InputError(f"value= names a variable twice, among {listed(each.name for each in fields)}; give each once")
    for each in fields:
        _warn_of_direction(each, values[each.name])
    sigmas = {each.name: each.sigma[keep] for each in fields if each.sigma is not None}
    held: dict[str, Any] = {
        "value": values,
        "sigma": sigmas or None,
        "units": {each.name: each.units for each in fields},
    }
    if len(fields) == 1:
        held = {key: by_name and by_name[fields[0].name] for key, by_name in held.items()} | {"name": fields[0].name}
    held |= {name: column[keep] for name, column in places.items()}
    return Samples(
        **held,
        covariates={each.name: each.values[keep] for each in covariates},
        covariate_units={each.name: each.units for each in covariates},
        **labels,
    )


def _warn_of_direction(field: Quantity, values: np.ndarray) -> None:
    low, high = (extreme.reduce(values.real, initial=np.nan) for extreme in (np.fmin, np.fmax))
    if low >= -180 and high <= 360 and is_direction(field.label, unnamed=high - low > 300):
        warn(
            f"{field.name!r} looks like a direction, in which 359° and 1° are neighbours, but it is fitted as a plain "
            "number; to fit a vector, name its speed and it with value="
        )
