"""The outcome of a survey as one table."""

import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from numbers import Real
from pathlib import Path
from typing import Any

import pandas as pd

from ndmd_fast.report.folder import RESULT
from ndmd_fast.report.markup import write_csv
from ndmd_fast.survey.jobs import Job, Record
from ndmd_fast.training.recipes import Recipe

TABLE = "survey.csv"
_CHI2_TERMS = (
    "chi2_visibility",
    "chi2_amplitude",
    "chi2_closure_phase",
    "chi2_log_closure_amplitude",
    "chi2_cross_hands",
)
RANKABLE = ("holdout_rmse", "chi2_uninflated", "chi2", *_CHI2_TERMS, "residual_rms", "seconds")
_OUTCOME = (*RANKABLE[:-1], "modes_found", "omega", "seconds", "warnings", "error")
_ALWAYS = ("chi2", "warnings", "error")


def build_table(jobs: Sequence[Job], records: Mapping[str, Record], rank_by: str | None) -> pd.DataFrame:
    """One row a fit. `attrs` holds the names of the settings, and the score that ranks each data set."""
    names = sorted(dict.fromkeys(name for job in jobs for name in job.settings), key=lambda name: name == "seed")
    outcomes = pd.DataFrame([records.get(job.name, {"status": "pending"}) for job in jobs])
    done = outcomes["status"] == "done"
    table = pd.DataFrame({"data": [job.label for job in jobs], "rank": pd.NA, "status": outcomes["status"]})
    for name in names:
        # Plain objects keep None apart from numbers, and whole numbers whole.
        cells = [_cell(job.settings.get(name)) for job in jobs]
        table[name] = pd.Series(cells, dtype=object if None in cells else None)
    ranking = _default_ranking(table)
    hidden = {"chi2_uninflated"} - set(ranking)
    shown = [name for name in _OUTCOME if name in set(outcomes) - hidden or name in (*_ALWAYS, rank_by)]
    table[shown] = outcomes.reindex(columns=shown)
    table[["warnings", "error"]] = table[["warnings", "error"]].astype(object).fillna("")
    if "modes_found" in table:
        table["modes_found"] = table["modes_found"].astype("Int64")
    table["result"] = [str(job.folder / RESULT) if ended else "" for job, ended in zip(jobs, done, strict=True)]

    scores = {}
    for label, rows in table[done].groupby("data"):
        complete = (name for name in ranking if name in rows and rows[name].notna().all())
        scores[label] = rank_by or next(complete, "chi2")
        table.loc[rows.index, "rank"] = rows[scores[label]].rank(method="first", na_option="bottom")
    table["rank"] = table["rank"].astype("Int64")
    order = pd.DataFrame({"data": pd.factorize(table["data"])[0], "rank": table["rank"]})
    table = table.loc[order.sort_values(["data", "rank"], kind="stable").index].reset_index(drop=True)
    table.attrs = {"settings": names, "ranked_by": scores}
    return table


def _default_ranking(table: pd.DataFrame) -> list[str]:
    """Larger errors lower χ², so it ranks only fits that share their errors."""
    if "sigma" in table and table["sigma"].nunique(dropna=False) > 1:
        return ["holdout_rmse", "residual_rms"]
    inflates = "noise_fraction" in table or "noise_jy" in table
    return ["holdout_rmse", "chi2_uninflated" if inflates else "chi2", "residual_rms"]


def _cell(value: Any) -> Any:
    if value is None or isinstance(value, Real | str):
        return value
    if isinstance(value, Recipe):
        usual = asdict(Recipe.named(value.name))
        return " ".join(
            [value.name, *(f"{name}={each}" for name, each in asdict(value).items() if each != usual[name])]
        )
    if isinstance(value, list | tuple) and all(isinstance(each, Real | str) for each in value):
        return ",".join(map(str, value))
    return os.fspath(value) if isinstance(value, os.PathLike) else " ".join(repr(value).split())[:80]


def is_our_table(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return bool(re.fullmatch(rb"data,rank,status,.*,warnings,error,result\s*", file.readline(1 << 16)))
    return False


def write_table(table: pd.DataFrame, folder: Path) -> None:
    portable = table.assign(result=[path and Path(path).relative_to(folder).as_posix() for path in table["result"]])
    write_csv(portable, folder / TABLE)
