"""Checking that a classic NetCDF file holds what its header claims. The C library reads a cut-off tail as zeros."""

import math

from ndmd_fast.errors import InputError
from ndmd_fast.io.content import Content

_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}
_MOST_ITEMS = 100_000


class _Header:
    def __init__(self, content: Content) -> None:
        self._content, self._at = content, 4
        self._count_bytes = 8 if content[3] == 5 else 4
        self.offset_bytes = 4 if content[3] == 1 else 8

    def skip(self, size: int) -> None:
        self._at += -(-size // 4) * 4
        if self._at > len(self._content):
            raise InputError("the NetCDF file is truncated or damaged within its header; fetch it again")

    def integer(self, size: int | None = None) -> int:
        size = size or self._count_bytes
        self.skip(size)
        return int.from_bytes(self._content[self._at - size : self._at], "big")

    def items(self) -> range:
        if (count := self.integer()) > _MOST_ITEMS:
            raise InputError(f"the NetCDF header is damaged: it claims a list of {count:,} items; fetch the file again")
        return range(count)

    def named_list(self) -> range:
        self.skip(4)  # the list's tag
        return self.items()

    def skip_name(self) -> None:
        self.skip(self.integer())

    def type_bytes(self) -> int:
        if (code := self.integer(4)) not in _TYPE_BYTES:
            raise InputError(f"the NetCDF header is damaged: {code} is no data type; fetch the file again")
        return _TYPE_BYTES[code]

    def skip_attributes(self) -> None:
        for _ in self.named_list():
            self.skip_name()
            self.skip(self.type_bytes() * self.integer())


def check_classic(content: Content) -> None:
    header = _Header(content)
    records, lengths = header.integer(), {}
    for dimension in header.named_list():
        header.skip_name()
        lengths[dimension] = header.integer()  # 0 marks the record dimension
    header.skip_attributes()
    ends, record_ends, record_sizes = [0], [], []
    for _ in header.named_list():
        header.skip_name()
        shape = [lengths.get(header.integer(), 2**63) for _ in header.items()][:64]
        header.skip_attributes()
        size = header.type_bytes() * math.prod(length or 1 for length in shape)
        header.integer()  # the stated size, which overflows for large variables
        end = header.integer(header.offset_bytes) + size
        if shape and not shape[0]:
            record_ends.append(end)
            record_sizes.append(size)
        else:
            ends.append(end)
    if record_ends and records:
        record_bytes = record_sizes[0] if len(record_sizes) == 1 else sum(-(-size // 4) * 4 for size in record_sizes)
        ends.append(max(record_ends) + (records - 1) * record_bytes)
    if max(ends) > len(content):
        raise InputError(
            f"the file is truncated: its header describes {min(max(ends), 10**30):,} bytes but it holds "
            f"{len(content):,}; copy or download it again"
        )
