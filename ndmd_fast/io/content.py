"""A file's bytes, unpacked if need be, and what kind of data they are."""

import bz2
import gzip
import io
import lzma
import mmap
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from ndmd_fast.errors import InputError, NothingToReadError
from ndmd_fast.io import archives, limits

Content = bytes | mmap.mmap

_CHUNK_BYTES = 2**24
_UNPACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ\0": lzma.open,
}
_KINDS = {
    b"SIMPLE  =": "fits",
    b"CDF\x01": "netcdf",
    b"CDF\x02": "netcdf",
    b"CDF\x05": "netcdf",
    b"\x89HDF\r\n\x1a\n": "hdf5",
    b"PAR1\x15": "parquet",
}
_NOTES = (".txt", ".md", ".pdf", ".html", ".xml", ".json", ".png")  # what is packed beside grids
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "it is an Excel workbook of the old kind (.xls), or has a password; save it as plain .xlsx",
    b"\x93NUMPY": "it is a NumPy array with no coordinates; build Samples(x=, y=, time=, value=) from it",
    b"\x0e\x03\x13\x01": "it is an HDF4 file; convert it to NetCDF",
    b"%PDF": "it is a PDF document, not data",
    b"version https://git-lfs": "it is a Git LFS pointer, not the data; fetch them with `git lfs pull`",
}


def read_content(path: Path) -> Content:
    """Map a plain file into memory, or unpack a gzip, bzip2, xz or an archive of one file."""
    try:
        if path.is_dir():
            raise InputError("it is a folder, and no Measurement Set; name a file in it")
        with path.open("rb") as file:
            if path.is_file() and path.stat().st_size:
                content: Content = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
            else:
                content = _read_bounded(file)  # a pipe
    except FileNotFoundError:
        raise InputError("there is no such file; check the path") from None
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror or error}") from None
    with archives.naming_damage():
        for magic, unpacker in _UNPACKERS.items():
            if content[: len(magic)] == magic:
                content = _read_bounded(unpacker(io.BytesIO(content)))
                break
        if archives.is_archive(content[:512]):
            members = archives.members_of(content)
            if not _kind_of_archive(members):
                content = _read_bounded(archives.only_member(members))
    if not len(content):
        raise NothingToReadError("the file is empty")
    return content


def kind_of(content: Content) -> str:
    """ "fits", "netcdf", "hdf5", "grib", "parquet", "workbook", "packed set", "packed grids" or "text"."""
    for magic, cause in _FOREIGN.items():
        if content[: len(magic)] == magic:
            raise InputError(cause)
    if not archives.is_archive(content[:512]):
        return _kind_of_start(content[:512])
    if not (kind := _kind_of_archive(archives.members_of(content))):
        raise InputError("it is an archive within an archive; unpack it and name a file")
    return kind


def packed_grids(content: Content) -> Iterator[tuple[str, bytes, str]]:
    """The name, content and kind of each NetCDF or GRIB file of an archive."""
    for member in _without_notes(archives.members_of(content)):
        with archives.naming_damage():
            held = _read_bounded(member.open())
        yield str(member.path), held, _kind_of_start(held[:512])


def _without_notes(members: list[archives.Member]) -> list[archives.Member]:
    return [member for member in members if member.path.suffix.lower() not in _NOTES]


def _kind_of_archive(members: list[archives.Member]) -> str | None:
    """None if it is no more than a wrapping."""
    if archives.is_workbook(members):
        return "workbook"
    if archives.measurement_set_in(members) is not None:
        return "packed set"
    with archives.naming_damage():
        kinds = {_kind_of_start(member.open().read(512)) for member in _without_notes(members) if len(members) > 1}
    return "packed grids" if kinds and kinds <= {"netcdf", "hdf5", "grib"} else None


def _kind_of_start(start: bytes) -> str:
    for magic, kind in _KINDS.items():
        if start.startswith(magic):
            return kind
    grib = start.find(b"GRIB")  # a bulletin heading may come first
    return "grib" if grib >= 0 and start[grib + 7 : grib + 8] in (b"\x01", b"\x02") else "text"


def _read_bounded(stream: IO[bytes]) -> bytes:
    held = io.BytesIO()
    while chunk := stream.read(_CHUNK_BYTES):
        if held.tell() + len(chunk) > limits.MAX_UNPACKED_BYTES:
            raise InputError(
                f"it unpacks to more than the limit of {limits.MAX_UNPACKED_BYTES:,} bytes; unpack it to a file first"
            )
        held.write(chunk)
    return held.getvalue()


@contextmanager
def as_file(path: Path, content: Content) -> Iterator[Path]:
    """A path to the content, for the libraries that want one."""
    if isinstance(content, mmap.mmap):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:  # unpacked or piped
        (Path(folder) / "unpacked").write_bytes(content)
        yield Path(folder) / "unpacked"


@contextmanager
def blaming_the_file(kind: str) -> Iterator[None]:
    """Each library has its own kinds of error for a damaged file, and its parser's accidents besides."""
    try:
        yield
    except (InputError, Warning):
        raise
    except Exception as error:
        raise InputError(
            f"it cannot be read as {kind}, and may be truncated or damaged "
            f"({type(error).__name__}: {str(error)[:200]}); fetch it again"
        ) from error


@contextmanager
def needing(kind: str, extra: str) -> Iterator[None]:
    """Around the import of an optional library."""
    try:
        yield
    except (ImportError, RuntimeError) as error:
        raise InputError(f"it is {kind}, which needs `pip install 'ndmd_fast[{extra}]'` ({error})") from None
