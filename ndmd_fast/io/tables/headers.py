"""Which of the first rows of a text or a sheet names its columns."""

import re
from collections import Counter
from collections.abc import Iterator

from ndmd_fast.io.names import loose_role_of, plain, role_of
from ndmd_fast.io.options import LoadOptions, as_list

HEAD_ROWS = 300
STARTS_LIKE_NUMBER = re.compile(r"[-+−]?[.,]?\d")


def count_numbers(row: list[str]) -> int:
    return sum(bool(STARTS_LIKE_NUMBER.match(cell)) for cell in row)


def headers_in(
    rows: list[list[str]], options: LoadOptions, preference: int = 0
) -> Iterator[tuple[tuple, int, list[str]]]:
    """A score, the position and the names of each row that could be the header; -1 is above the first row.

    `preference` ranks this way of splitting the lines among others.
    """
    named = {plain(name) for option in (options.x, options.y, options.time, options.value) for name in as_list(option)}
    numeric = list(map(count_numbers, rows))
    widths = Counter(len(row) for row, count in zip(rows, numeric, strict=True) if count > 1)
    width = max(widths, key=lambda width: (widths[width], width), default=0)
    if width > 2 and named and all(name.isdigit() for name in named):
        first = next(at for at, count in enumerate(numeric) if count > 1)
        yield (True, True, True, True, widths[width], preference), first - 1, [str(n + 1) for n in range(width)]
    headed = False
    for at, (row, count) in enumerate(zip(rows, numeric, strict=True)):
        # Under a full line of names, one with numbers is a reading, even if a cell of it spells a usual name.
        if headed and count and count in numeric[at + 1 : at + 2] + numeric[at - 1 : at]:
            continue
        words = [cell for cell in row[:200] if cell and not STARTS_LIKE_NUMBER.match(cell)]
        roles = {plain(cell) if plain(cell) in named else role_of(cell) for cell in words} - {None, "other"}
        if "hour" not in roles:
            roles.discard("minute")  # the mm of a row of units
        known = bool(roles) or any(loose_role_of(cell) not in (None, "other") for cell in words)
        headed |= known and len(words) == len(row) == width
        if len(row) > 1 and (len(words) > count or len(roles) > (row[0] not in words[:1])):
            # A sentence in a title can hold every usual name, but rarely in as many cells as the rows have.
            fits, followed = abs(len(row) - width) <= 1, max(numeric[at + 1 : at + 3], default=0) > 1
            score = known, fits, followed, not (count and headed), len(roles), preference
            yield (*score, len(words), len(row) == width, -at), at, row
