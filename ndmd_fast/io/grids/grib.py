"""GRIB files as lazy datasets, through cfgrib."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ndmd_fast.io.content import needing

_KINDS = ("typeOfLevel", "stepType")


def open_grib(path: Path) -> list[xr.Dataset]:
    """One dataset for each kind of level and step, which it holds as a coordinate for where= to choose by."""
    with needing("GRIB", "grib"):
        import cfgrib
    # With no index path, cfgrib neither writes beside the data nor unpickles an index found there.
    settings = {"indexpath": "", "errors": "raise"}
    try:
        parts = [xr.open_dataset(path, engine="cfgrib", decode_timedelta=True, cache=False, backend_kwargs=settings)]
    except cfgrib.DatasetBuildError:
        parts = cfgrib.open_datasets(str(path), backend_kwargs=settings, decode_timedelta=True, cache=False)
    kinds: dict[tuple, list[str]] = {}
    for number, part in enumerate(parts):
        for name, field in part.data_vars.items():
            kinds.setdefault((number, *(field.attrs.get(f"GRIB_{key}", "") for key in _KINDS)), []).append(str(name))
    starts = _starts(cfgrib, path) if any(step in ("accum", "avg") for *_, step in kinds) else {}
    datasets = []
    for (number, *kind), names in kinds.items():
        dataset = parts[number][names].assign_coords(dict(zip(_KINDS, kind, strict=True)))
        for name in names if kind[1] in ("accum", "avg") else ():
            dataset = _with_spans(dataset, name, starts[dataset[name].attrs["GRIB_paramId"], *kind])
        datasets.append(dataset)
    return datasets


def _starts(cfgrib: Any, path: Path) -> dict[tuple, dict[float, float]]:
    """The hour at which each total or mean starts, by that at which it ends. cfgrib keeps only the second."""
    starts: dict[tuple, dict[float, float]] = {}
    for _, message in cfgrib.FileStream(str(path)).items():
        end_hours = cfgrib.cfmessage.from_grib_step(message)
        start_hours = end_hours * message["startStep:int"] / (message["endStep:int"] or 1)
        starts.setdefault(tuple(message[key] for key in ("paramId", *_KINDS)), {}).setdefault(end_hours, start_hours)
    return starts


def _with_spans(dataset: xr.Dataset, name: str, starts: dict[float, float]) -> xr.Dataset:
    """Add the step before, and the weights with which `VariableReader` differences a running total or mean."""
    field, dims = dataset[name].variable, dataset["step"].dims
    end = np.atleast_1d(dataset["step"].values / np.timedelta64(1, "h"))
    start = np.array([starts.get(min(starts, key=lambda hours: abs(hours - each))) for each in end], float)
    runs_on = np.append(False, np.isclose(start[1:], start[:-1]) & (end[:-1] > start[:-1]))
    span = end - np.where(runs_on, np.roll(end, 1), start)
    if not (span > 0).any():
        return dataset
    # A mean times its span is a total. Totals are given for the shortest span, and so keep their units.
    total = field.attrs["GRIB_stepType"] == "accum"
    scale = (span[span > 0].min() if total else end - start) / np.where(span > 0, span, np.nan)
    if total:
        dataset = dataset.assign({name: dataset[name].assign_attrs(total_over_hours=span[span > 0].min())})
    if not runs_on.any() and np.allclose(scale, 1):
        return dataset
    before = -(runs_on * (scale if total else np.roll(end - start, 1) / np.where(runs_on, span, 1)))
    earlier = field.isel({dims[0]: np.arange(len(end)) - runs_on})
    return dataset.assign_coords(
        {f"{name} before": earlier, f"{name} weight": (dims, scale), f"{name} weight before": (dims, before)}
    )
