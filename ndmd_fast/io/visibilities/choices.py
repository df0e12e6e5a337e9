"""Choosing one field and some spectral windows of a file that holds several."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ndmd_fast.data.checks import listed
from ndmd_fast.errors import InputError
from ndmd_fast.io.options import LoadOptions, as_list
from ndmd_fast.io.visibilities.frames import Frame
from ndmd_fast.io.visibilities.joining import arcsec_between

_SAME_POINTING_ARCSEC = 1e-3


class Field(NamedTuple):
    name: str
    ra_deg: float
    dec_deg: float
    frame: Frame = Frame()


def choose_fields(observed: Mapping[int, Field], target: str | int | None) -> list[int]:
    """The numbers of the fields to read: all of one name and one phase centre. `target` is a name or a number."""
    wanted = None if target is None else str(target).strip().casefold()
    chosen = [number for number, field in observed.items() if wanted in (None, field.name.casefold())]
    chosen = chosen or [number for number in observed if wanted in (str(number), f"#{number}")]
    if len({observed[number].name for number in chosen}) != 1:
        uses = Counter(field.name for field in observed.values())
        labels = [name if uses[name] == 1 else f"{name} (#{number})" for number, (name, *_) in observed.items()]
        cause = "it holds several sources" if chosen else f"it has no source {target!r}"
        raise InputError(f"{cause}; choose among {listed(labels, 40)} with target=")
    if not all(math.isfinite(observed[number].ra_deg + observed[number].dec_deg) for number in chosen):
        raise InputError("its table of sources gives no valid position; export the file again")
    name, ra_deg, dec_deg, _ = observed[chosen[0]]
    apart = max(arcsec_between(ra_deg, dec_deg, *observed[number][1:3]) for number in chosen)
    if apart > _SAME_POINTING_ARCSEC:
        raise InputError(
            f"its fields {listed(f'#{number}' for number in chosen)} are all called {name!r}, but their phase centres "
            f"lie up to {apart:.3g} arcsec apart; choose one pointing, as in target='#{chosen[0]}'"
        )
    return chosen


def choose_windows(held: Sequence[int], options: LoadOptions) -> list[int]:
    """The spectral windows that `where` leaves, as in "spw=0-3" or {"spw": [0, 2]}. UVFITS calls them IFs."""
    chosen = list(held)
    for name, wanted in options.conditions().items():
        spans = [re.fullmatch(r"(\d{1,9})(?: ?[-~] ?(\d{1,9}))?", item) for item in as_list(wanted)]
        if name.lower() != "spw" or not all(spans):
            raise InputError(f"where= chooses spectral windows of visibilities, as in 'spw=0-3', not {name}={wanted}")
        ranges = [range(int(span[1]), int(span[2] or span[1]) + 1) for span in spans if span]
        chosen = [window for window in chosen if any(window in each for each in ranges)]
        if not chosen:
            raise InputError(f"it has no spectral window {wanted}; they are numbered {listed(held, 40)}")
    return chosen
