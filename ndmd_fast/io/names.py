"""What columns and variables are usually called."""

import itertools
import re
import unicodedata
from collections.abc import Callable, Iterable
from functools import lru_cache

from ndmd_fast.data.checks import listed, warn
from ndmd_fast.errors import InputError
from ndmd_fast.io.options import LoadOptions, as_list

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
_LENGTH_ENDING = re.compile(r"_([kcmu]?m|ft)$")
_HEIGHT = re.compile(
    r"((station|site|stn|sensor|sample|measurement|ground|surface|terrain|bottom)_?)?"
    r"(elev(ation)?|alt(itude)?|height|hgt|z|ho(e?)he|orog(raphy)?|topo(graphy)?|dept?h|tiefe|bathy(metry)?)"
    r"(_(m|km|cm|ft|feet|met(er|re)s|m?asl|a?msl|above_\w+|below_\w+))*"
)
_LENGTH = re.compile(r"(([kcmd]?m|(kilo|centi)?met(er|re)s?|ft|f(ee|oo)t|masl)([ _].*)?)?", re.IGNORECASE)
_NORTHWARD = {"east": "north", "zonal": "meridional", "ewct": "nsct", "(?<![a-z])u": "v", "(?<=^[uv])x$|(?<=_)x$": "y"}
_DIRECTION = re.compile(r"(direction|richtung|(?<!na)dir)$|^(wd|drct|mwd|hcdt|cog|course|bearing|heading|azimuth)$")
_SPEED = re.compile(r"(speed|spd|velocity|geschwindigkeit)$|^(ws|ff|sknt|sped|vel|hcsp|sog)$")
_ANGLE_UNITS = re.compile(r"(deg(ree)?s?|°|grad)([ _]?(t|true|north|from north|magnetic))?", re.IGNORECASE)
_SPEED_UNITS = re.compile(r"[kcm]?m ?(/ ?[sh]|[. ][sh]\W*1)|k(no)?ts?|kn|mph", re.IGNORECASE)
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


def is_height(label: str, units: str = "") -> bool:
    """Whether a name is plainly that of a height or a depth, and of no wave's or snow's. Pressure in dbar is one."""
    units = units or split_units(label)[1]
    if re.fullmatch("(?i)d(eci)?bars?", units):
        return True
    return bool(_HEIGHT.fullmatch("_".join(words_of(label))) and _LENGTH.fullmatch(units))


def is_ground(label: str) -> bool:
    """Whether a height belongs to the place, and not to the reading."""
    return bool(re.search("elev|alt|ho(e?)he|hgt|orog|topo|bathy|floor|bottom|station|site|terrain", plain(label)))


def stem(label: str) -> str:
    """ "Elevation (ft)" and "elevation_m" are both "elevation"."""
    return _LENGTH_ENDING.sub("", plain(label))


def find(option: str, wanted: object, labels: Iterable[str]) -> str:
    """The label that an option names: exactly, or else in any case and without its units."""
    labels, name = list(labels), str(wanted)
    if name in labels:
        return name
    for simplify in (str.casefold, plain, stem):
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


def vector_pair(labels: list[str]) -> list[str]:
    """The first eastward and northward components among the labels, if there are any."""
    by_name = {"_".join(words_of(label)): label for label in labels}
    for (name, label), (east, north) in itertools.product(by_name.items(), _NORTHWARD.items()):
        if (other := re.sub(east, north, name, count=1)) != name and other in by_name:
            return [label, by_name[other]]
    return []


def is_direction(label: str, *, unnamed: bool = False) -> bool:
    """By its name and its units; with `unnamed`, degrees alone will do."""
    units = split_units(label)[1]
    is_named = any(map(_DIRECTION.search, words_of(label)))
    if _ANGLE_UNITS.fullmatch(units):
        return is_named or unnamed
    return is_named and units.casefold() in ("", "rad", "radian", "radians")


def speed_and_direction(labels: list[str]) -> list[str]:
    """The one speed and the one direction among the labels, if there are both."""
    directions = [label for label in labels if is_direction(label, unnamed=plain(label) == "dd")]
    speeds = [
        label
        for label in labels
        if label not in directions
        if any(map(_SPEED.search, words_of(label))) or _SPEED_UNITS.fullmatch(split_units(label)[1])
    ]
    return speeds + directions if len(speeds) == len(directions) == 1 else []


def choose_values(options: LoadOptions, labels: list[str], candidates: list[str]) -> list[str]:
    """The labels to fit: those that are named; or else the one candidate, or the two that make a vector."""
    if options.value is not None and (named := as_list(options.value, labels)):
        return [find("value", name, labels) for name in named]
    covariates = [find("covariates", name, labels) for name in options.named_covariates(labels)]
    candidates = [name for name in candidates if name not in covariates]
    if not candidates:
        raise InputError(f"nothing holds numbers to fit; name one of {listed(labels, 40)} with value=")
    pair = vector_pair(candidates) or speed_and_direction(candidates)
    if len(candidates) > max(len(pair), 1):
        raise InputError(
            f"{listed(candidates, 40)} could each be the value; choose one or several with value=, "
            f"as in value={candidates[0]!r}" + f", or value={','.join(pair)!r} for the vector" * bool(pair)
        )
    return pair or candidates


def choose_errors(options: LoadOptions, labels: list[str], candidates: dict[str, list[str]]) -> list[str]:
    """The label of each value's σ, or none at all. `candidates` holds what could be that of each."""
    if options.sigma is not None:
        named = [find("sigma", name, labels) for name in as_list(options.sigma, labels) if name != "none"]
        if len(named) not in (0, 1, len(candidates)):
            raise InputError(f"sigma= takes one name, or one for each of {listed(candidates)}, not {len(named)}")
        return named * len(candidates) if len(named) == 1 else named
    found = [name for names in candidates.values() if (name := only("sigma", names))]
    if 0 < len(found) < len(candidates):
        warn(f"not every value has errors, so {listed(found)} is ignored and the fit learns the noise of each")
    return found if len(found) == len(candidates) else []


def errors_of(value: str, errors: list[str]) -> list[str]:
    """Those that are named after the value, as temp_err is, or else after nothing."""
    of = {name: stem(name).rpartition("_")[0] for name in errors if name != value}
    own = [name for name in of if of[name] in (stem(value), stem(value).partition("_")[0])]
    return own or [name for name in of if role_of(of[name] or "std") == "sigma"]


def choose_positions(
    options: LoadOptions, labels: list[str], role: Callable[[str], str | None], among: list[str] | None = None
) -> tuple[str, str, bool] | None:
    """The labels of x and y, and whether they are longitude and latitude. Those `among` some are preferred."""

    def candidates(option: str, wanted: str) -> list[str]:
        if (given := getattr(options, option)) is not None:
            return [find(option, given, labels)]
        names = [label for label in labels if role(label) == wanted]
        return [name for name in names if name in (among or ())] or names

    for roles in (("longitude", "latitude"), ("x", "y")):
        if all(found := list(map(candidates, "xy", roles))):
            x, y = map(str, map(only, "xy", found))
            if (role(x), role(y)) == ("latitude", "longitude") and options.geographic is not False:
                raise InputError(f"x={x!r} and y={y!r} are the wrong way round: x is longitude and y is latitude")
            named_so = (role(x), role(y)) == ("longitude", "latitude")
            return x, y, named_so if options.geographic is None else options.geographic
    return None
