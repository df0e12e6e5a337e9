"""The second stage of a fit, which adds Stokes Q and U."""

from typing import Any

from ndmd_fast.errors import InputError
from ndmd_fast.result import Result
from ndmd_fast.result.data_kinds import kind_of
from ndmd_fast.subject import Options
from ndmd_fast.training import Progress


def checked_stokes(stokes: Any) -> str:
    if not isinstance(stokes, str) or stokes.upper() not in ("I", "IQU"):
        raise InputError(f"stokes must be 'I' or 'IQU', not {stokes!r}; Q and U rest on I, and V is not fitted")
    return stokes.upper()


def check_stokes_data(data: Any, options: Options) -> None:
    """Before Stokes I is fitted, so that the error is quick."""
    if options.stokes == "I":
        return
    if kind_of(data) != "visibilities":
        raise InputError(f"stokes= does not apply to {kind_of(data)}, which these data are; leave it out")
    from ndmd_fast.sky.polarised.hands import require_cross_hands

    require_cross_hands(data)


def add_stokes(result: Result, options: Options, progress: Progress) -> Result:
    if options.stokes == "I":
        return result
    from ndmd_fast.sky.polarised.stage import with_polarisation

    return with_polarisation(result, options, progress)
