"""`load`: finding the reader for a file or an object."""

from pathlib import Path
from typing import Any

import numpy as np

from ndmd_fast.data import Samples, Visibilities
from ndmd_fast.errors import InputError
from ndmd_fast.io.content import read_content
from ndmd_fast.io.options import Options
from ndmd_fast.io.uvfits import read_uvfits


def load(source: Any, *, target: str | None = None, merge_channels: bool = False) -> Visibilities | Samples:
    """Read a UVFITS file."""
    if isinstance(source, Visibilities | Samples):
        return source
    try:
        with np.errstate(all="ignore"):
            return read_uvfits(read_content(Path(source)), Options(target=target, merge_channels=merge_channels))
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
