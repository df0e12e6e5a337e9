"""Zip and tar archives: their one file, or a Measurement Set unpacked into a temporary folder."""

import io
import lzma
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import IO, Any, NamedTuple

from ndmd_fast.data.checks import listed
from ndmd_fast.errors import InputError
from ndmd_fast.io import limits

ZIP_MAGIC = b"PK\x03\x04"
_DAMAGE = (OSError, EOFError, ValueError, OverflowError, RuntimeError, zlib.error, lzma.LZMAError)


class Member(NamedTuple):
    path: PurePosixPath
    size: int
    open: Callable[[], Any]


@contextmanager
def naming_damage() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (*_DAMAGE, zipfile.BadZipFile, tarfile.TarError) as error:
        raise InputError(f"the compressed file is truncated or damaged ({error}); fetch it again") from None


def is_archive(start: bytes) -> bool:
    return start.startswith(ZIP_MAGIC) or start[257:263] in (b"ustar\0", b"ustar ")


def members_of(content: Any) -> list[Member]:
    """The regular files of an archive. Links and devices are left out, and so are the notes that macOS adds."""
    members = []
    with naming_damage():
        for name, size, opener in _zipped(content) if content[:4] == ZIP_MAGIC else _tarred(content):
            path = PurePosixPath(name.replace("\\", "/"))
            if "__MACOSX" not in path.parts and not path.name.startswith("._") and path.name != ".DS_Store":
                members.append(Member(path, size, opener))
            if len(members) > limits.MAX_ARCHIVED_FILES:
                raise InputError(f"it holds more than the limit of {limits.MAX_ARCHIVED_FILES:,} files; unpack it")
    if sum(member.size for member in members) > limits.MAX_UNPACKED_BYTES:
        raise InputError(f"it unpacks to more than the limit of {limits.MAX_UNPACKED_BYTES:,} bytes; unpack it first")
    return members


def _zipped(content: Any) -> Iterator[tuple[str, int, Callable[[], Any]]]:
    archive = zipfile.ZipFile(io.BytesIO(content))
    for entry in archive.infolist():
        if not entry.filename.endswith("/"):
            yield entry.filename, entry.file_size, partial(archive.open, entry)


def _tarred(content: Any) -> Iterator[tuple[str, int, Callable[[], Any]]]:
    archive = tarfile.TarFile(fileobj=io.BytesIO(content))
    for entry in archive:
        if entry.isreg():
            yield entry.name, entry.size, partial(archive.extractfile, entry)


def is_workbook(members: list[Member]) -> bool:
    return any(str(member.path) == "[Content_Types].xml" for member in members)


def measurement_set_in(members: list[Member]) -> PurePosixPath | None:
    """The folder of the archive's Measurement Set, if it has one."""
    tables = {member.path.parent for member in members if member.path.name == "table.dat"}
    outer = sorted(folder for folder in tables if not tables.intersection(folder.parents))
    if len(outer) > 1:
        raise InputError(f"the archive holds several Measurement Sets ({listed(outer)}); unpack it and name one")
    return outer[0] if outer else None


def only_member(members: list[Member]) -> IO[bytes]:
    names = [str(member.path) for member in members]
    if "content.xml" in names:
        raise InputError("it is an OpenDocument spreadsheet; save it as an Excel workbook (.xlsx) or as CSV")
    if names and all(name.endswith(".npy") for name in names):
        raise InputError("it is an archive of NumPy arrays; build Samples(x=, y=, time=, value=) from them")
    if len(names) != 1:
        raise InputError(f"the archive holds {len(names)} files ({listed(names)}); unpack it and name one")
    return members[0].open()


@contextmanager
def unpacked_measurement_set(content: Any) -> Iterator[Path]:
    members = members_of(content)
    for path in (member.path for member in members):
        if path.is_absolute() or any(part == ".." or PureWindowsPath(part).drive for part in path.parts):
            raise InputError(f"the archive's file {listed([path])} would lie outside its folder; pack it again")
    root = measurement_set_in(members) or PurePosixPath()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch) / "unpacked.ms"
        with naming_damage():
            for member in (member for member in members if root in member.path.parents):
                target = folder / member.path.relative_to(root)
                target.parent.mkdir(parents=True, exist_ok=True)
                with member.open() as packed, target.open("wb") as file:
                    shutil.copyfileobj(packed, file)
        yield folder
