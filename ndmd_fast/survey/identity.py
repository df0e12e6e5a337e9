"""Telling whether two fits are the same one, and the command that repeats a fit."""

import dataclasses
import hashlib
import os
import shlex
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr

from ndmd_fast.data.measurements import Measurements
from ndmd_fast.errors import InputError
from ndmd_fast.io import load
from ndmd_fast.survey.settings import Settings, without_defaults


def source_paths(source: Any) -> list[Path]:
    """The files of a source; none for data in memory."""
    parts = source if isinstance(source, list | tuple) else [source]
    return [Path(part).expanduser() for part in parts] if all(isinstance(p, str | os.PathLike) for p in parts) else []


def setting_paths(settings: Settings) -> dict[str, Path]:
    """The settings that name a file."""
    named = {name: settings.get(name) for name in ("flux", "sites")}
    return {name: Path(value).expanduser() for name, value in named.items() if isinstance(value, str | os.PathLike)}


def source_digest(source: Any) -> str:
    """Depends on the data alone: a file may be moved, but not changed."""
    if paths := source_paths(source):
        return _digest(paths)
    if isinstance(source, Measurements):
        return _digest([source.to_dataset(), _response(source)])
    try:
        return _digest(source if isinstance(source, xr.Dataset | xr.DataArray) else _table_or_data(source))
    except InputError as error:  # the fit will fail too, and be recorded
        return _digest(str(error))


def _response(data: Measurements) -> str:
    """Code cannot be compared, so an operator is known by what it makes of one fixed movie, to four digits."""
    rng = np.random.default_rng(0)
    probe = 0.1 + torch.from_numpy(rng.random((len(data.time), *data.shape), np.float32))
    try:
        assert data.operator is not None
        response = np.nan_to_num(
            data.operator(probe * (1 + 0.5j) if data.channel_names else probe).numpy(force=True)
        ).ravel()
    except Exception as error:  # the user's code; it may need a GPU that only the workers have
        return type(error).__name__
    return " ".join(f"{rng.normal(size=len(response)) @ response:.4g}" for _ in range(4))


def _table_or_data(source: Any) -> Any:
    if isinstance(source, list | tuple):
        return [source_digest(part) for part in source]
    # A table may need the settings to be understood, so it is not loaded here.
    return source.to_csv() if hasattr(source, "to_csv") else load(source).to_dataset()


def fit_digest(data_digest: str, settings: Settings) -> str:
    return _digest([data_digest, without_defaults(settings) | setting_paths(settings)])[:12]


def _digest(value: Any) -> str:
    if isinstance(value, Path) and value.is_file() and os.access(value, os.R_OK):
        with value.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    if isinstance(value, Path) and (value / "table.dat").is_file():  # a Measurement Set; any reader may touch its locks
        value = {str(part.relative_to(value)): _digest(part) for part in value.rglob("table.[df]*") if part.is_file()}
    if isinstance(value, xr.DataArray):
        value = value.to_dataset(name=value.name or "value")
    if isinstance(value, xr.Dataset):
        arrays = {name: [each.dims, each.values, each.attrs] for name, each in value.variables.items()}
        value = [arrays, value.attrs]
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = dataclasses.asdict(value)
    elif hasattr(value, "to_csv"):
        value = value.to_csv()
    if isinstance(value, Mapping):
        value = [[name, value[name]] for name in sorted(value, key=str)]
    if isinstance(value, np.ndarray) and value.dtype.kind != "O":
        content = f"{value.dtype}{value.shape}".encode() + value.tobytes()
    elif isinstance(value, list | tuple | np.ndarray):
        content = " ".join(map(_digest, value.ravel() if isinstance(value, np.ndarray) else value)).encode()
    else:
        # 160 from Python and 160.0 from the command line are one setting.
        is_whole = isinstance(value, Real) and float(value).is_integer()
        content = str(int(value) if is_whole else value).encode(errors="backslashreplace")
    return hashlib.sha256(content).hexdigest()


def command_line(paths: Sequence[Path], settings: Settings) -> str | None:
    """The `ndmd fit` command for these files and settings, if all of them can be written as flags."""
    words = ["ndmd", "fit", *map(str, paths)]
    for name, value in without_defaults(settings).items():
        flag = name.replace("_", "-")
        if isinstance(value, list | tuple) and all(isinstance(part, str) for part in value):
            value = ",".join(value)
        if isinstance(value, bool | np.bool_):
            words.append(f"--{'' if value else 'no-'}{flag}")
        elif not isinstance(value, Real | str | os.PathLike):
            return None
        elif name.startswith("recipe."):
            words += ["--tune", f"{name.removeprefix('recipe.')}={value}"]
        else:
            text = str(value).removesuffix(".0") if isinstance(value, Real) else str(value)
            words += [f"--{flag}={text}"] if text.startswith("-") else [f"--{flag}", text]
    return shlex.join(words) if paths else None
