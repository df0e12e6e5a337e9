"""Many fits at once: a grid of files, settings and seeds, on this machine or a cluster."""

import os
import sys
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm.auto import tqdm

from ndmd_fast.errors import InputError
from ndmd_fast.report.markup import is_our_page
from ndmd_fast.survey.jobs import FITS_FOLDER, plan_jobs
from ndmd_fast.survey.settings import Settings
from ndmd_fast.survey.table import RANKABLE, TABLE, build_table, is_our_table, write_table
from ndmd_fast.terminal import redraws

__all__ = ["sweep"]


def sweep(
    data: Any,
    settings: Settings | Iterable[Settings] | None = None,
    *,
    output: str | os.PathLike[str],
    seeds: int | Iterable[int] = (0,),
    workers: int | None = None,
    client: Any = None,
    rank_by: str | None = None,
    reports: bool = True,
    progress: bool = True,
) -> pd.DataFrame:
    """Fit every combination of data, settings and seeds, and return one row for each, best first.

    Fits that `output` already holds are not redone. A fit that fails gets a row with its error, stops nothing,
    and is tried again by the next call.

    Args:
        data: A file or anything else that `fit` takes, a list of them, or a dict of them by name.
        settings: Names with lists of values, as in `{"modes": [0, 4], "average": 60}`, or a list of such grids.
            The names are the keywords of `fit` and `load`, the preparation steps of `ndmd fit`, and "recipe.FIELD".
        output: The folder for survey.csv, gallery.html and the fits.
        seeds: The seeds to try with every setting.
        workers: Local processes, by default one for each core. With 0 the fits run in this process.
        client: A Dask client, cluster or scheduler address. Its workers must see `output` and the files.
        rank_by: The score by which the fits of each data set are ranked, lowest first. By default the first of
            "holdout_rmse", "chi2" and "residual_rms" that all of them have; χ² is taken with uninflated errors.
        reports: Write an HTML report for each fit.
        progress: Show a progress bar.
    """
    # These bring matplotlib and loky, and `ndmd fit` needs only the settings from this package.
    from ndmd_fast.survey.executors import run_here, run_in_processes, run_on_cluster
    from ndmd_fast.survey.gallery import GALLERY, write_gallery

    if workers is not None and (client is not None or not isinstance(workers, int) or workers < 0):
        raise InputError("workers counts local processes: give a whole number, zero or more, or else give a client")
    if rank_by is not None and rank_by not in RANKABLE:
        raise InputError(f"cannot rank by {rank_by!r}; choose from {', '.join(RANKABLE)}")
    folder = Path(output).expanduser().absolute()
    for path, is_ours in ((folder / TABLE, is_our_table), (folder / GALLERY, is_our_page)):
        if path.exists() and not is_ours(path):
            raise InputError(f"{path} was not written by a sweep, and would be replaced; choose another folder")
    jobs = plan_jobs(data, settings, seeds, folder, reports=reports)
    (folder / FITS_FOLDER).mkdir(parents=True, exist_ok=True)
    records = {job.name: record for job in jobs if (record := job.finished_record())}
    waiting = [job for job in jobs if job.name not in records]
    if workers == 0 or not waiting:
        outcomes = run_here(waiting)
    else:
        outcomes = run_in_processes(waiting, workers) if client is None else run_on_cluster(waiting, client)
    drawn = progress and redraws(sys.stderr)
    try:
        with closing(outcomes), tqdm(total=len(jobs), initial=len(records), unit="fit", disable=not drawn) as bar:
            for job, record in outcomes:
                records[job.name] = record
                bar.set_postfix(failed=sum(each["status"] == "failed" for each in records.values()), refresh=False)
                bar.update()
                if progress and not drawn:
                    print(f"{len(records)} of {len(jobs)} fits done", file=sys.stderr, flush=True)
    finally:
        # Also after Ctrl-C, so that what has finished can be looked at.
        table = build_table(jobs, records, rank_by)
        write_table(table, folder)
        write_gallery(table, folder)
    return table
