"""The flags that `fit` and `sweep` share. Each sets the setting of the same name in `survey.settings`."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ndmd_fast.io.options import HELP as LOAD_HELP

_SWITCHES = ("gains", "deblur", "average_channels", "merge_channels", "geographic", "speed")
_PREFIX = "setting:"


def _checked(convert: Callable[[str], Any], allowed: Callable[[Any], bool], wanted: str) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            if allowed(value := convert(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"needs {wanted}, not {text!r}")

    return parse


number = _checked(float, math.isfinite, "a number")
positive = _checked(float, lambda value: 0 < value < math.inf, "a positive number")
non_negative = _checked(float, lambda value: 0 <= value < math.inf, "a number, zero or more")
count = _checked(int, lambda value: value > 0, "a whole number, one or more")
whole = _checked(int, lambda value: value >= 0, "a whole number, zero or more")
pixels = _checked(int, lambda value: 2 <= value <= 4096, "a whole number from 2 to 4096")
_yes_or_no = _checked({"yes": True, "no": False}.get, lambda value: value is not None, "yes or no")


def path(text: str) -> Path:
    return Path(text).expanduser()


def _or_auto(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    return lambda text: None if text == "auto" else parse(text)


def _literal(text: str) -> Any:
    for convert in (int, float):
        try:
            return convert(text)
        except ValueError:
            continue
    return None if text == "auto" else text


def _assignment(text: str) -> tuple[str, str]:
    name, equals, values = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"needs NAME=VALUE, not {text!r}")
    return name, values


# name: (parser, placeholder, help)
_Flags = dict[str, tuple[Callable[[str], Any], str, str]]
_FITTING: _Flags = {
    "modes": (_or_auto(whole), "N", "dynamic modes; 0 gives a still image (default: auto)"),
    "fov_uas": (_or_auto(positive), "UAS", "field of view in microarcseconds (default: auto)"),
    "gains": (bool, "", "solve for station gains (the default), or take the data as calibrated"),
    "flux": (_literal, "JY|FILE", "total flux, or a light curve: a table of hours and Jy (default: auto)"),
    "data_terms": (str, "A,B", "fit these: visibility, amplitude, closure_phase, log_closure_amplitude"),
    "stokes": (str, "I|IQU", "IQU also fits linear polarisation, from the cross hands (default: I)"),
    "imager": (str, "NAME", "auto (the default), compact or jet"),
    "holdout": (non_negative, "SHARE", "leave this share of the stations out, and report the error there"),
    "transform": (
        lambda text: None if text == "none" else text,
        "NAME",
        "fit the log or the sqrt of skewed readings, or let auto choose (default: none)",
    ),
    "recipe": (str, "NAME", "fast (the default), neural or paper"),
    "device": (str, "NAME", "auto (the default), cpu, cuda or cuda:N"),
    "backend": (str, "NAME", "auto (the default), reference, cpu, triton or cuda"),
}
_PREPARATION: _Flags = {
    "average": (non_negative, "SECONDS", "average in time"),
    "average_channels": (bool, "", "average the channels of each baseline"),
    "noise_fraction": (non_negative, "SHARE", "add this share of each amplitude to its error, in quadrature"),
    "noise_jy": (non_negative, "JY", "add this to each error, in quadrature"),
    "uv_min": (non_negative, "LAMBDA", "drop shorter baselines, as in 1e8"),
    "uv_max": (positive, "LAMBDA", "drop longer baselines"),
    "time_min": (number, "HOURS", "drop earlier data; UT hours of the first day"),
    "time_max": (number, "HOURS", "drop later data"),
    "snr_min": (non_negative, "RATIO", "drop weaker data"),
    "stations": (str, "A,B", "keep only baselines between these stations"),
    "drop_stations": (str, "A,B", "drop all baselines to these stations"),
    "deblur": (bool, "", "divide by the scattering kernel towards Sgr A*"),
}
_LOADING: _Flags = {name: (str, "TEXT", text.replace("%", "%%")) for name, text in LOAD_HELP.items()}
SETTINGS = (*_FITTING, *_PREPARATION, *_LOADING)


def _add(parser: argparse.ArgumentParser, title: str, flags: _Flags, several: bool) -> Any:
    group = parser.add_argument_group(title, argument_default=argparse.SUPPRESS)
    for name, (parse, placeholder, text) in flags.items():
        option = "--" + name.replace("_", "-")
        how: dict[str, Any] = {"dest": _PREFIX + name, "help": text}
        if name not in _SWITCHES:
            group.add_argument(option, type=parse, metavar=placeholder, nargs="+" if several else None, **how)
        elif several:
            group.add_argument(option, type=_yes_or_no, metavar="yes|no", nargs="*", **how)
            group.add_argument(
                f"--no-{option[2:]}", action="store_const", const=[False], dest=how["dest"], help=argparse.SUPPRESS
            )
        else:
            group.add_argument(option, action=argparse.BooleanOptionalAction, **how)
    return group


def add_reading_flags(parser: argparse.ArgumentParser, *, several: bool = False) -> None:
    _add(parser, "preparing visibilities, in this order", _PREPARATION, several)
    _add(parser, "reading files, for what cannot be told from their content", _LOADING, several)


def add_place_flags(parser: argparse.ArgumentParser) -> None:
    names = ("x", "y", "time", "date_order", "date_format", "decimal", "delimiter", "encoding")
    _add(parser, "reading the table, for what cannot be told from it", {name: _LOADING[name] for name in names}, False)


def add_covariates_flag(parser: argparse.ArgumentParser, placeholder: str, text: str) -> None:
    parser.add_argument("--covariates", type=_assignment, nargs="+", default=[], metavar=placeholder, help=text)


def add_fitting_flags(parser: argparse.ArgumentParser, *, several: bool = False) -> Any:
    group = _add(parser, "fitting", _FITTING, several)
    group.add_argument(
        "--tune",
        type=_assignment,
        action="append",
        metavar="NAME=VALUE" + ",..." * several,
        help="change a field of the recipe, as in steps=500; may be repeated",
    )
    return group


def settings_from(args: argparse.Namespace, *, several: bool = False) -> dict[str, Any]:
    """The settings that were given; with `several`, a list of values for each."""
    settings = {name.removeprefix(_PREFIX): value for name, value in vars(args).items() if name.startswith(_PREFIX)}
    for name, text in getattr(args, "tune", ()):
        settings[f"recipe.{name}"] = [_literal(each) for each in text.split(",")] if several else _literal(text)
    # A bare switch in a sweep means yes.
    return {name: [True] if value == [] else value for name, value in settings.items()}
