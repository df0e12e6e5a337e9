"""What identifies a fit: for the record in its result, and for telling whose a checkpoint is."""

import hashlib
import json
import os
import platform
from dataclasses import fields
from datetime import UTC, datetime
from typing import Any

import numpy as np
import torch

from ndmd_fast.errors import InputError
from ndmd_fast.subject import Options
from ndmd_fast.training import Start
from ndmd_fast.training.checkpoint import Checkpoint
from ndmd_fast.version import __version__


def data_digest(data: Any) -> str:
    """SHA-256 of the measurements themselves, whatever file or steps they came through."""
    digest = hashlib.sha256()
    given = {field.name: getattr(data, field.name) for field in fields(data)}
    for name, value in [*given.items(), *given.get("covariates", {}).items()]:
        if isinstance(value, np.ndarray):
            digest.update(f"{name} {value.dtype} {value.shape}".encode() + value.tobytes())
        elif isinstance(value, int | float | tuple) and name not in ("history", "warnings"):
            digest.update(f"{name} {value}".encode())
    return digest.hexdigest()


def describe_fit(data: Any, options: Options, start: Start) -> dict[str, Any]:
    # Jets and tables of stations stay on the CPU, whatever the device. Of the rest, only the sampler has no likelihood.
    times = getattr(start.likelihood, "times", torch.empty(0))
    device = options.device if start.notes.get("imager") == "compact" else times.device
    return {
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": {
            "ndmd_fast": __version__,
            "torch": str(torch.__version__),
            "numpy": np.__version__,
            "python": platform.python_version(),
        },
        "options": options.as_json(),
        "backend": options.backend if device == options.device else options.host_backend,
        "device": str(device),
        "threads": torch.get_num_threads(),
        "data_sha256": data_digest(data),
        "data_history": list(getattr(data, "history", ())),
    }


def open_checkpoint(
    path: str | os.PathLike[str] | None, resume: bool, data: Any, options: Options
) -> Checkpoint | None:
    if path is None:
        if resume:
            raise InputError("resume=True needs checkpoint=, the file that the earlier fit was given")
        return None
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"checkpoint must be the name of a file, not {path!r}")
    identity = {name: json.dumps(value, sort_keys=True) for name, value in options.as_json().items()}
    identity |= {"data": data_digest(data), "version of ndmd_fast": __version__}
    return Checkpoint(path, identity, resume=resume)
