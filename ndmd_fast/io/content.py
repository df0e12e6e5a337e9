"""A file's bytes, unpacked if need be, and what kind of data they are."""

import bz2
import gzip
import io
import lzma
import mmap
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from ndmd_fast.data.checks import listed
from ndmd_fast.errors import InputError
from ndmd_fast.io import limits
from ndmd_fast.io.empty import NothingToReadError

Content = bytes | mmap.mmap

_CHUNK_BYTES = 2**24
_UNPACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ\0": lzma.open,
    b"PK\x03\x04": lambda packed: _only_member(zipfile.ZipFile(packed)),
}
_KINDS = {
    b"SIMPLE  =": "fits",
    b"CDF\x01": "netcdf",
    b"CDF\x02": "netcdf",
    b"CDF\x05": "netcdf",
    b"\x89HDF\r\n\x1a\n": "netcdf",
}
_SPREADSHEET = "it is a spreadsheet; save the sheet as CSV"
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": _SPREADSHEET,
    b"PAR1": "it is a Parquet file; pass pandas.read_parquet(path), or save it as CSV",
    b"\x93NUMPY": "it is a NumPy array with no coordinates; build Samples(x=, y=, time=, value=) from it",
    b"\x0e\x03\x13\x01": "it is an HDF4 file; convert it to NetCDF",
    b"%PDF": "it is a PDF document, not data",
    b"version https://git-lfs": "it is a Git LFS pointer, not the data; fetch them with `git lfs pull`",
}


def read_content(path: Path) -> Content:
    """Map a plain file into memory, or unpack a gzip, bzip2, xz or one-file zip archive."""
    try:
        if path.is_dir():
            measurement_set = (path / "table.dat").exists()
            raise InputError(
                "it is a CASA Measurement Set; write it as UVFITS with CASA's exportuvfits"
                if measurement_set
                else "it is a folder; name a file in it"
            )
        with path.open("rb") as file:
            if path.is_file() and path.stat().st_size:
                content: Content = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
            else:
                content = _read_bounded(file)  # a pipe
    except FileNotFoundError:
        raise InputError("there is no such file; check the path") from None
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror or error}") from None
    for magic, unpacker in _UNPACKERS.items():
        if content[: len(magic)] == magic:
            try:
                content = _read_bounded(unpacker(io.BytesIO(content)))
            except InputError:
                raise
            except (
                OSError,
                EOFError,
                ValueError,
                RuntimeError,
                zlib.error,
                lzma.LZMAError,
                zipfile.BadZipFile,
            ) as error:
                raise InputError(f"the compressed file is truncated or damaged ({error}); fetch it again") from None
            break
    if not len(content):
        raise NothingToReadError("the file is empty")
    return content


def kind_of(content: Content) -> str:
    """One of "fits", "netcdf", "grib" and "text", whatever the file is called."""
    start = content[:512]
    for magic, kind in _KINDS.items():
        if start.startswith(magic):
            return kind
    for magic, cause in _FOREIGN.items():
        if start.startswith(magic):
            raise InputError(cause)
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


def _only_member(archive: zipfile.ZipFile) -> IO[bytes]:
    names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
    if "[Content_Types].xml" in names or "content.xml" in names:
        raise InputError(_SPREADSHEET)
    if names and all(name.endswith(".npy") for name in names):
        raise InputError("it is an archive of NumPy arrays; build Samples(x=, y=, time=, value=) from them")
    if len(names) != 1:
        raise InputError(f"the archive holds {len(names)} files ({listed(names)}); unpack it and name one")
    if archive.getinfo(names[0]).file_size > limits.MAX_UNPACKED_BYTES:
        raise InputError(f"it unpacks to more than the limit of {limits.MAX_UNPACKED_BYTES:,} bytes; unpack it first")
    return archive.open(names[0])
