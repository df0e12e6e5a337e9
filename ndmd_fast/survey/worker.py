"""One fit of a survey, wherever it runs."""

import math
import threading
import traceback
from contextlib import suppress
from typing import Any

import numpy as np

from ndmd_fast.data.checks import listening
from ndmd_fast.errors import InputError
from ndmd_fast.fitting import fit
from ndmd_fast.host import silenced
from ndmd_fast.report.display import has_errors, residual_rms, residuals, variables_of
from ndmd_fast.report.film import write_preview
from ndmd_fast.report.folder import CHECKPOINT, REPORT, RESULT
from ndmd_fast.report.page import write_report_page
from ndmd_fast.report.view import View
from ndmd_fast.result import Result, open_result
from ndmd_fast.survey.identity import command_line, source_paths
from ndmd_fast.survey.jobs import PREVIEW, Job, Record
from ndmd_fast.survey.settings import Settings, fit_options, prepare, uninflated_sigma
from ndmd_fast.training.checkpoint import KeptPath

# A Dask worker may have threads, and each fit would use all of its cores.
_ONE_AT_A_TIME = threading.Lock()


def run_job(job: Job) -> Record:
    """Fit, write the job's files and record how it ended. Only Ctrl-C escapes."""
    if not job.folder.parent.is_dir():
        return failure(f"the worker cannot see {job.folder.parent}; put the survey on a file system that all share")
    with _ONE_AT_A_TIME:
        # Dask runs a task again if its worker died before reporting.
        if record := job.finished_record():
            return record
        try:
            record = _complete(job)
            job.write_record(record)
        except Exception as error:
            record = failure(error)
            with suppress(OSError):  # the disk may be what failed
                job.write_record(record | {"traceback": traceback.format_exc()})
    return record


def failure(error: BaseException | str) -> Record:
    is_explained = isinstance(error, str | InputError)
    return {"status": "failed", "error": str(error) if is_explained else f"{type(error).__name__}: {error}"}


def _complete(job: Job) -> Record:
    with silenced(UserWarning), listening() as hints:
        result = _saved_result(job) or _fit(job)
    (job.folder / CHECKPOINT).unlink(missing_ok=True)
    view = View(result)
    write_preview(view.reels[0], view.observed, view.aspect, job.folder / PREVIEW)
    if job.wants_report:
        write_report_page(view, job.folder / REPORT)
    return {
        "status": "done",
        **_scores(result, job.settings),
        "warnings": " ".join(dict.fromkeys([*result.warnings, *hints])),
    }


def _saved_result(job: Job) -> Result | None:
    """The result of a run that was killed while it drew its pictures."""
    try:
        return open_result(job.folder / RESULT)
    except InputError:
        return None


def _fit(job: Job) -> Result:
    data, checkpoint = prepare(job.source, job.settings), job.folder / CHECKPOINT
    options = fit_options(job.settings)
    options.update(progress=False, checkpoint=KeptPath(checkpoint), resume=True)
    was_begun = checkpoint.exists()
    try:
        result = fit(data, **options)
    except InputError:
        if not was_begun:
            checkpoint.unlink(missing_ok=True)
            raise
        # A checkpoint from another kind of machine or another release must not fail the fit for ever.
        checkpoint.unlink(missing_ok=True)
        result = fit(data, **options)
    if result.provenance["interrupted"]:
        raise KeyboardInterrupt
    result.provenance.update(command=command_line(source_paths(job.source), job.settings), fit_digest=job.digest)
    result.save(job.folder / RESULT, overwrite=True)
    return result


def _uninflated_chi2(result: Result, settings: Settings) -> float:
    """χ² with the errors that the data came with, which are the same for every fit of them."""
    if (sigma := uninflated_sigma(result.data, settings)) is None:
        return result.chi2
    squares = np.abs(residuals(result)) ** 2
    return result.chi2 * float(np.sum(squares / sigma**2) / np.sum(squares / result.data.sigma**2))


def _typical(errors: list[float]) -> float:
    """The geometric mean of the variables' errors, which ranks fits alike in any units."""
    return float(math.prod(errors) ** (1 / len(errors)))


def _scores(result: Result, settings: Settings) -> dict[str, Any]:
    omega, parts = result.spectrum["omega"].values, variables_of(result).values()
    scores = {f"chi2_{term}": chi2 for term, chi2 in result.chi2_terms.items()} | {
        "chi2": result.chi2 if has_errors(result.data) else math.nan,
        "chi2_uninflated": _uninflated_chi2(result, settings) if has_errors(result.data) else math.nan,
        "holdout_rmse": _typical([math.nan if each.holdout is None else each.holdout.attrs["rmse"] for each in parts]),
        "residual_rms": _typical([residual_rms(each) for each in parts]),
        "modes_found": len(omega),
        "omega": float(omega[0]) if len(omega) else math.nan,
        "seconds": result.provenance["seconds"],
    }
    return {name: value for name, value in scores.items() if math.isfinite(value)}
