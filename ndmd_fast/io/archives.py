"""Zip and tar archives: their one file, or a Measurement Set unpacked into a temporary folder."""

import io
import lzma
import posixpath
import shutil
import stat
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import IO, Any, NamedTuple

from ndmd_fast.data.checks import listed, warn
from ndmd_fast.errors import InputError
from ndmd_fast.io import limits

ZIP_MAGIC = b"PK\x03\x04"
_LONGEST_LINK = 4096
_DAMAGE = (OSError, EOFError, ValueError, OverflowError, RuntimeError, zlib.error, lzma.LZMAError)


class Member(NamedTuple):
    path: PurePosixPath
    size: int
    open: Callable[[], Any]
    link: str = ""  # where a link leads, from its own folder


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


def members_of(content: Any, *, links: bool = False) -> list[Member]:
    """The regular files of an archive, and its links if asked. The notes that macOS adds are left out."""
    members = []
    with naming_damage():
        for name, size, opener, link in _zipped(content) if content[:4] == ZIP_MAGIC else _tarred(content):
            path = PurePosixPath(name.replace("\\", "/"))
            if "__MACOSX" not in path.parts and not path.name.startswith("._") and path.name != ".DS_Store":
                members.append(Member(path, size, opener, link))
            if len(members) > limits.MAX_ARCHIVED_FILES:
                raise InputError(f"it holds more than the limit of {limits.MAX_ARCHIVED_FILES:,} files; unpack it")
    if sum(member.size for member in members) > limits.MAX_UNPACKED_BYTES:
        raise InputError(f"it unpacks to more than the limit of {limits.MAX_UNPACKED_BYTES:,} bytes; unpack it first")
    return [member for member in members if links or not member.link]


def _zipped(content: Any) -> Iterator[tuple[str, int, Callable[[], Any], str]]:
    archive = zipfile.ZipFile(io.BytesIO(content))
    for entry in archive.infolist():
        if not entry.filename.endswith("/"):
            link = archive.open(entry).read(_LONGEST_LINK).decode() if stat.S_ISLNK(entry.external_attr >> 16) else ""
            yield entry.filename, entry.file_size, partial(archive.open, entry), link


def _tarred(content: Any) -> Iterator[tuple[str, int, Callable[[], Any], str]]:
    archive = tarfile.TarFile(fileobj=io.BytesIO(content))
    for entry in archive:
        # A hard link names its file from the top of the archive.
        link = "../" * posixpath.normpath(entry.name).count("/") * entry.islnk() + entry.linkname
        if entry.isreg() or entry.issym() or entry.islnk():
            yield entry.name, entry.size, partial(archive.extractfile, entry), "" if entry.isreg() else link or "."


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
    members = members_of(content, links=True)
    for path in (member.path for member in members):
        if _leads_out(path):
            raise InputError(f"the archive's file {listed([path])} would lie outside its folder; pack it again")
    root = measurement_set_in([member for member in members if not member.link]) or PurePosixPath()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch) / "unpacked.ms"
        with naming_damage():
            # Links come last, so that no file is written through one.
            for member in sorted((each for each in members if root in each.path.parents), key=lambda each: each.link):
                target = folder / member.path.relative_to(root)
                target.parent.mkdir(parents=True, exist_ok=True)
                if not member.link:
                    with member.open() as packed, target.open("wb") as file:
                        shutil.copyfileobj(packed, file)
                elif (end := _end_within(root, member)) is None:
                    warn(f"the link {listed([member.path])} leads out of the packed set, so it was left out")
                else:
                    target.symlink_to(folder / end)
        yield folder


def _leads_out(path: PurePosixPath) -> bool:
    return path.is_absolute() or any(part == ".." or PureWindowsPath(part).drive for part in path.parts)


def _end_within(root: PurePosixPath, link: Member) -> PurePosixPath | None:
    """Where a link leads, as a path below `root` with no "..", so that no chain of links can lead out of it."""
    end = PurePosixPath(posixpath.normpath(link.path.parent / link.link.replace("\\", "/")))
    if _leads_out(end) or root not in end.parents:
        return None
    return end.relative_to(root)
