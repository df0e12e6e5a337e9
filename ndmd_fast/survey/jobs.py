"""A survey as a list of fits, each with a folder whose name follows from its data and settings."""

import itertools
import json
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ndmd_fast.atomic import atomic_path
from ndmd_fast.errors import InputError
from ndmd_fast.report.folder import REPORT, RESULT
from ndmd_fast.survey.identity import fit_digest, setting_paths, source_digest, source_paths
from ndmd_fast.survey.settings import Settings, check_names

Record = dict[str, Any]
"""How a fit ended: "status", then its scores or its "error"."""

FITS_FOLDER = "fits"
PREVIEW = "preview.gif"
_RECORD = "record.json"
_MAX_JOBS = 100_000


@dataclass(frozen=True, eq=False)
class Job:
    label: str
    source: Any  # absolute paths, or data in memory
    settings: Settings  # with the seed
    digest: str
    folder: Path
    wants_report: bool

    @property
    def name(self) -> str:
        return self.folder.name

    def finished_record(self) -> Record | None:
        """The record is written last, so it vouches for the other files."""
        try:
            record = json.loads((self.folder / _RECORD).read_text(encoding="utf-8"))
            has_files = all((self.folder / name).is_file() for name in (RESULT, REPORT)[: 1 + self.wants_report])
            return record if record["status"] == "done" and has_files else None
        except (OSError, ValueError, TypeError, KeyError):
            return None

    def write_record(self, record: Record) -> None:
        with atomic_path(self.folder / _RECORD) as scratch:
            scratch.write_text(json.dumps(record, indent=1), encoding="utf-8")


def plan_jobs(data: Any, settings: Any, seeds: Any, output: Path, *, reports: bool) -> list[Job]:
    sources, grids = _labelled(data), _grids(settings, seeds)
    total = len(sources) * sum(np.prod([float(len(values)) for values in grid.values()]) for grid in grids)
    if not 0 < total <= _MAX_JOBS:
        raise InputError(f"this survey has {total:,.0f} fits; give data, settings and seeds for 1 to {_MAX_JOBS:,}")
    points = [dict(zip(grid, values, strict=True)) for grid in grids for values in itertools.product(*grid.values())]
    jobs: dict[Path, Job] = {}
    for label, source in sources.items():
        data_digest = source_digest(source)
        # Workers may have another working directory.
        paths = [path.absolute() for path in source_paths(source)]
        source = source if not paths else paths if len(paths) > 1 else paths[0]
        stem = re.sub(r"[^A-Za-z0-9_-]+", "_", Path(label).stem)[:60]
        for point in points:
            point = point | {name: path.absolute() for name, path in setting_paths(point).items()}
            digest = fit_digest(data_digest, point)
            folder = output / FITS_FOLDER / f"{stem}-{digest}"
            jobs.setdefault(folder, Job(label, source, point, digest, folder, reports))
    return list(jobs.values())


def _labelled(data: Any) -> dict[str, Any]:
    if isinstance(data, Mapping) and not isinstance(data, xr.Dataset):
        return {str(label): source for label, source in data.items()}
    # A generator, such as Path.glob gives, is a list of sources too.
    sources = list(data) if isinstance(data, list | tuple | Iterator) else [data]
    return {
        os.fspath(source) if isinstance(source, str | os.PathLike) else f"data{number}": source
        for number, source in enumerate(sources)
    }


def _grids(settings: Any, seeds: Any) -> list[dict[str, list[Any]]]:
    grids = list(settings) if isinstance(settings, list | tuple) else [{} if settings is None else settings]
    if not all(isinstance(grid, Mapping) for grid in grids):
        raise InputError('settings must be a dict, as in {"modes": [0, 4]}, or a list of such dicts')
    for grid in grids:
        check_names(grid)
        if "seed" in grid:
            raise InputError("give seeds as the argument `seeds`, not among the settings")
    return [{name: _axis(values) for name, values in {**grid, "seed": seeds}.items()} for grid in grids]


def _axis(values: Any) -> list[Any]:
    if isinstance(values, np.ndarray):
        values = values.tolist()
    listed = values if isinstance(values, list | tuple | range | set | Iterator) else [values]
    return [value.item() if isinstance(value, np.generic) else value for value in listed]
