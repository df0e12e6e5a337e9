"""Writing a file so that a crash or a full disk leaves the earlier one whole."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def atomic_path(path: str | os.PathLike[str], *, overwrite: bool = True) -> Iterator[Path]:
    """Yield a scratch path beside `path`, with the same suffix, that replaces it once the block succeeds.

    The earlier file's permissions are kept. An error names `path`, not the scratch file.
    """
    target = Path(path).expanduser()
    if not overwrite and target.exists():
        raise FileExistsError(f"{target} exists; choose another name, or pass overwrite=True to replace it")
    real = target.resolve()  # write through a link instead of replacing it
    scratch = real.with_name(f".partial-{secrets.token_hex(6)}{real.suffix}")
    try:
        real.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        with suppress(OSError):  # there may be no earlier file, and some file systems have no permissions
            shutil.copymode(real, scratch)
            if hasattr(os, "chown"):
                os.chown(scratch, -1, real.stat().st_gid)
        scratch.replace(real)
    except OSError as error:
        remedy = "free some space" if error.errno in (errno.ENOSPC, errno.EDQUOT) else "choose another place"
        raise OSError(error.errno, f"cannot be written ({error.strerror or error}); {remedy}", str(target)) from error
    finally:
        with suppress(OSError):
            scratch.unlink()
