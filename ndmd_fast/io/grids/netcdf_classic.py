"""Checking a CDF-5 file for the C library, which reads a cut-off tail as zeros and crashes on a damaged header."""

import math
from collections.abc import Iterator

from ndmd_fast.errors import InputError
from ndmd_fast.io.content import Content

_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def check_classic(content: Content) -> None:
    at = 4

    def take(size: int = 8) -> int:
        """The next number, or a name or values to be passed over."""
        nonlocal at
        start, at = at, at + -(-size // 4) * 4
        if at > len(content):
            raise InputError("the NetCDF file is truncated or damaged within its header; fetch it again")
        return int.from_bytes(content[start : start + min(size, 8)], "big")

    def named_items() -> Iterator[int]:
        take(4)  # the list's tag
        for number in range(take()):
            take(take())
            yield number

    def pass_attributes() -> None:
        for _ in named_items():
            take(_TYPE_BYTES[take(4)] * take())

    records, lengths = take(), [take() for _ in named_items()]  # 0 marks the dimension of the records
    pass_attributes()
    ends, record_ends, record_sizes = [0], list[int](), list[int]()
    for _ in named_items():
        shape = [lengths[take()] for _ in range(take())][:64]
        pass_attributes()
        size = _TYPE_BYTES[take(4)] * math.prod(length or 1 for length in shape)
        take()  # the stated size
        (record_ends if shape[:1] == [0] else ends).append(take() + size)
        record_sizes += [size] * (shape[:1] == [0])
    if record_ends and records:
        record_bytes = record_sizes[0] if len(record_sizes) == 1 else sum(-(-size // 4) * 4 for size in record_sizes)
        ends.append(max(record_ends) + (records - 1) * record_bytes)
    if max(ends) > len(content):
        raise InputError(
            f"the file is truncated: its header describes more than its {len(content):,} bytes; fetch it again"
        )
