"""What columns and variables are usually called."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

from ndmd_fast.data.checks import listed
from ndmd_fast.errors import InputError

_USUAL = {
    "longitude": "longitude lon long lng lons longitudes xlong nav_lon decimallongitude longitud lange laenge",
    "latitude": "latitude lat lats latitudes xlat nav_lat decimallatitude latitud breite",
    "x": "x easting utm_x utm_e projection_x_coordinate",
    "y": "y northing utm_y utm_n projection_y_coordinate",
    "datetime": "valid_time datetime date_time timestamp time_stamp valid utc obstime unixtime unix_time epoch",
    "date": "date datum fecha yyyymm yyyymmdd yyyymmddhh yyyymmddhhmm",
    "time": "time t times zeit uhrzeit heure hora hhmm",
    "year": "year yr yyyy yy",
    "month": "month mon mo",
    "day": "day dy dd days",
    "day of year": "doy yday jday dayofyear day_of_year",
    "hour": "hour hr hh hours",
    "minute": "minute minutes mi",
    "second": "second seconds sec ss",
    "zone": "tz tz_cd tzone zeitzone tz_offset utc_offset gmt_offset utcoffset gmtoffset",
    "frame": "frame step timestep time_step",
    "value": "value values val reading measurement observation obs observed",
    "sigma": "sigma std stdev stddev std_dev sd err error uncertainty unc stderr standard_deviation",
    "station": "station site sensor id stn stid stationid siteid sensorid name buoy platform usaf wban icao wmo",
    "height": "elevation elev altitude alt",
    "other": "index idx row no nr n flag flags qc quality unnamed expver number",
}
_ROLES = {name: role for role, names in _USUAL.items() for name in names.split()}
_LOOSE_ROLES = dict.fromkeys(("well", "borehole", "location", "gauge", "gage", "code"), "station") | {"result": "value"}
_LEVELS = {"depth", "height", "level", "layer", "altitude", "tiefe"}
_CAPITAL_WITHIN = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})")
_RUN_TOGETHER = re.compile(r"(sample|collection|obs|start|well|site|station|x|y)(date|name|coord)")
_PREFIX = re.compile(r"^(station|site|sensor|stn|obs|observation|sample|gps|geo|pos|position|coord|local|utc|mess)_")
_SUFFIX = re.compile(
    r"_(deg|degrees|dd|dec|n|e|north|east|wgs84|coord|coordinate|pos|m|km|cm|mm|um|px|ft|utc|gmt|local|"
    r"iso|s|ms|sec|seconds|min|minutes|h|hr|hours|days|id|name|code|no|number)$"
)
_BRACKETED = re.compile(r"(?<=\S)\s?[(\[]([^()\[\]]*)[)\]]$")
_UNIT_ENDINGS = ("degC", "degF", "hPa", "mbar", "ppm", "ppb", "mm")
_WIND = [re.compile(pattern) for pattern in (r"()u(\d*m?|as?|wnd|grd|_?wind|_component_of_wind.*)", r"(\d+|wind_)u()")]
_ERROR_ENDINGS = {"sigma", "std", "sd", "err", "error", "unc", "uncertainty"}


def split_units(label: str) -> tuple[str, str]:
    """ "wind (m/s)" is the name "wind" and the units "m/s"."""
    if match := _BRACKETED.search(label):
        return label[: match.start()], match[1].strip()
    return label, next((units for units in _UNIT_ENDINGS if label.lower().endswith("_" + units.lower())), "")


@lru_cache(maxsize=4096)
def plain(label: str) -> str:
    """A name without units, case, accents or punctuation."""
    letters = unicodedata.normalize("NFKD", split_units(label.strip()[:200])[0].casefold())
    return re.sub(r"[\W_]+", "_", "".join(c for c in letters if not unicodedata.combining(c))).strip("_")


@lru_cache(maxsize=4096)
def role_of(label: str) -> str | None:
    """What a name usually stands for: a key of the table above."""
    if label in ("MM", "mm"):  # as in the header YY MM DD hh mm
        return "month" if label == "MM" else "minute"
    name = plain(label)
    for form in (
        name,
        _SUFFIX.sub("", name),
        _PREFIX.sub("", name),
        _SUFFIX.sub("", _SUFFIX.sub("", _PREFIX.sub("", name))),
    ):
        if form in _ROLES:
            return _ROLES[form]
    first, last = name.partition("_")[0], name.rpartition("_")[2]
    if "timezone" in name.replace("_", ""):
        return "zone"
    if _SUFFIX.sub("", name).rpartition("_")[2] in _ERROR_ENDINGS:
        return "sigma"
    return "other" if first in ("unnamed", "qc", "flag") or last in ("id", "flag", "qc", "attributes") else None


@lru_cache(maxsize=4096)
def words_of(label: str) -> tuple[str, ...]:
    """ "SampleDate", "XCoord" and "wind_dir (deg)" as their plain words."""
    return tuple(plain(_CAPITAL_WITHIN.sub("_", label[:200])).split("_"))


@lru_cache(maxsize=4096)
def loose_role_of(label: str) -> str | None:
    """As `role_of`, with wider guesses that count only where no column has a usual name."""
    words = words_of(label)
    if len(words) == 1 and (parts := _RUN_TOGETHER.fullmatch(words[0])):
        words = parts.groups()
    if role := role_of(label) or role_of("_".join(words)):
        return role
    if words[-1] in ("date", "datetime", "timestamp") or words[0] == "date":
        return "date"
    return _LOOSE_ROLES.get(words[0]) if len(words) == 1 or words[1:] in (("name",), ("code",), ("value",)) else None


def is_level(label: str) -> bool:
    """Whether a name is that of a vertical coordinate."""
    words = words_of(label)
    return bool(_LEVELS & set(words)) or words in (("z",), ("lev",), ("plev",), ("pres",), ("pressure",))


def find(option: str, wanted: object, labels: Iterable[str]) -> str:
    """The label that an option names: exactly, or else in any case and without its units."""
    labels, name = list(labels), str(wanted)
    if name in labels:
        return name
    for simplify in (str.casefold, plain):
        if len(matches := [label for label in labels if simplify(label) == simplify(name.strip())]) == 1:
            return matches[0]
    raise InputError(f"{option}={name!r} names nothing in the data; choose among {listed(labels, 40)}")


def only(option: str, candidates: list[str]) -> str | None:
    """The one candidate for an option, if there is any."""
    if len(candidates) > 1:
        raise InputError(
            f"{listed(candidates)} could each be the {option}; choose one with {option}=, "
            f"as in {option}={candidates[0]!r}"
        )
    return candidates[0] if candidates else None


def wind_pair(labels: list[str]) -> list[str]:
    """The eastward and northward components, if the labels are just such a pair."""
    for east, north in (labels, labels[::-1]) if len(labels) == 2 else ():
        if plain(east).replace("eastward", "northward") == plain(north) != plain(east):
            return [east, north]
        for pattern in _WIND:
            if (match := pattern.fullmatch(plain(east))) and plain(north) == f"{match[1]}v{match[2]}":
                return [east, north]
    return []


def choose_values(wanted: object, named: list[str], labels: list[str], candidates: list[str]) -> list[str]:
    """The one label to fit, or the two components of a speed. `named` is `wanted` split at its commas."""
    if isinstance(wanted, str) and wanted in labels:
        return [wanted]
    if len(named) > 2:
        raise InputError(
            "value= takes one name, or two for a speed; to pass arrays, build Samples(x=, y=, time=, value=)"
        )
    if named:
        return [find("value", name, labels) for name in named]
    if pair := wind_pair(candidates):
        return pair
    if not candidates:
        raise InputError(f"nothing holds numbers to fit; name one of {listed(labels, 40)} with value=")
    if len(candidates) > 1:
        pairs = (wind_pair([east, north]) for east in candidates[:40] for north in candidates[:40])
        speed = next((f", or value={','.join(pair)!r} for the speed" for pair in pairs if pair), "")
        raise InputError(
            f"{listed(candidates, 40)} could each be the value; choose one with value=, "
            f"as in value={candidates[0]!r}{speed}"
        )
    return candidates


def speed_name(components: list[str]) -> str:
    return "wind_speed" if wind_pair(components) and plain(components[0]) != "u" else "speed"
