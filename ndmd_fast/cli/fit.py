"""`ndmd fit`."""

import math
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ndmd_fast.cli import flags
from ndmd_fast.cli.console import INTERRUPTED, explain, print_facts, print_line, show_warning
from ndmd_fast.cli.folder import claim, claim_calibration, claim_movies, earlier_files
from ndmd_fast.cli.times import forecast_times
from ndmd_fast.data.visibilities import BAND_MARK
from ndmd_fast.errors import FitWarning, InputError
from ndmd_fast.fitting import fit
from ndmd_fast.host import silenced
from ndmd_fast.report import folder as names
from ndmd_fast.report import pictures
from ndmd_fast.report.display import describe_data, describe_quality, describe_run
from ndmd_fast.report.findings import describe_findings
from ndmd_fast.report.view import View
from ndmd_fast.result import Result, export, open_result
from ndmd_fast.result.jet_traits import is_jet
from ndmd_fast.simulate import write_uvfits
from ndmd_fast.survey.identity import command_line, fit_digest, setting_paths, source_digest
from ndmd_fast.survey.settings import Settings, check_names, fit_options, prepare
from ndmd_fast.training.checkpoint import KeptPath

_MOST_MOVIE_VALUES = 1 << 28  # 1 GB, for a file that nobody asked for by name


def run(args: Namespace) -> int:
    settings = flags.settings_from(args) | {"seed": args.seed}
    folder = args.output or Path(f"{args.files[0].stem}-fit")
    check_names(settings)
    resumes = args.resume and any((folder / name).exists() for name in (names.RESULT, names.CHECKPOINT))
    inputs, replacing = [*args.files, *setting_paths(settings).values()], args.overwrite or resumes
    claim(folder, inputs, *[names.CALIBRATED] * args.calibrated, replacing=replacing)
    check = partial(claim_calibration, folder, replacing=replacing) if args.calibrated else lambda _: None
    result = _finished(folder, args.files, settings) if args.resume and not args.overwrite else None
    if result is None:
        result = fit_into(folder, args.files, settings, resume=args.resume, quiet=args.quiet, check=check)
        save_all(result, folder, args.npix, args.forecast)
    else:
        claim_movies(folder, result.data)
        check(result.data)
        print("This fit had finished; writing its movie and figures again.")
        _show(result, folder, args.npix, args.forecast, written=[])
    if args.calibrated:
        _write_calibration(result, folder)
    return exit_status(result, "Run the same command with --resume to go on.")


def _finished(folder: Path, files: list[Path], settings: Settings) -> Result | None:
    """The folder's result, if nothing is left to fit. Beside a checkpoint, it may be one that is being replaced."""
    if (folder / names.CHECKPOINT).exists() or not (folder / names.RESULT).exists():
        return None
    earlier = open_result(folder / names.RESULT)
    if earlier.provenance.get("fit_digest") != fit_digest(source_digest(files), settings):
        raise InputError(
            f"{folder} holds a fit of other data or settings; repeat that fit's command to resume it, "
            "or add --overwrite to replace it"
        )
    return None if earlier.provenance["interrupted"] else earlier


def fit_into(
    folder: Path,
    files: list[Path],
    settings: Settings,
    *,
    resume: bool,
    quiet: bool,
    check: Callable[[object], None] = lambda _: None,
) -> Result:
    """Fit, with a checkpoint in the folder. It stays there until `save_all` has put the result in its place."""
    options, checkpoint = fit_options(settings), folder / names.CHECKPOINT
    digest = fit_digest(source_digest(files), settings)
    data = prepare(files if len(files) > 1 else files[0], settings)
    claim_movies(folder, data)
    check(data)
    print_facts({name: text for name, text in describe_data(data).items() if name != "history"})
    if not resume:
        checkpoint.unlink(missing_ok=True)
    is_new = not checkpoint.exists()
    try:
        # The fit's warnings come last, where they are seen.
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            warnings.filterwarnings("ignore", "These are data of Sgr A")  # it is printed with the findings
            result = fit(data, progress=not quiet, checkpoint=KeptPath(checkpoint), resume=resume, **options)
    except InputError:
        if is_new:  # the corrected command must not be taken for a second run of this one
            checkpoint.unlink(missing_ok=True)
        raise
    result.provenance.update(command=command_line(files, settings), fit_digest=digest)
    return result


def save_all(result: Result, folder: Path, npix: int | None = None, forecast: float | None = None) -> View:
    """Write a new result and all that shows it, and leave nothing of an earlier one.

    Earlier files are replaced rather than removed first, so that they keep their permissions.
    """
    earlier, written = earlier_files(folder), list[str]()
    try:
        result.save(folder / names.RESULT, overwrite=True)
    except OSError as error:
        raise InputError(f"{explain(error)}. The fit's checkpoint stays in {folder}, for --resume") from error
    try:
        return _show(result, folder, npix, forecast, written)
    finally:
        for path in earlier:
            if path.name not in written:
                path.unlink(missing_ok=True)
        if not result.provenance["interrupted"]:
            (folder / names.CHECKPOINT).unlink(missing_ok=True)


def _show(result: Result, folder: Path, npix: int | None, forecast: float | None, written: list[str]) -> View:
    """Print what the fit found, and write its movie and pictures. Their names join `written` as they are done."""
    print_facts(describe_run(result) | describe_quality(result) | describe_findings(result))
    movie = names.SKY_MOVIE if result.domain.kind == "sky" else names.FIELD_MOVIE
    times = np.concatenate([export.default_times(result, movie), forecast_times(result, forecast or 0)])
    with silenced(UserWarning):
        stride = math.ceil(len(times) * result.movie(times[:1], npix).size / _MOST_MOVIE_VALUES)
    if stride > 1:
        show_warning(
            f"{movie} holds one in {stride:,} of the {len(times):,} times, since all would take over 1 GB; "
            "lower --npix, or write any part of them with `ndmd render`"
        )
    with silenced(UserWarning):  # what is assumed of a covariate is said below
        result.export_movie(folder / movie, times[::stride], npix, overwrite=True)
    written.append(movie)
    if is_jet(result):
        result.export_movie(folder / names.JET_IMAGE, beam=True, overwrite=True)
        written.append(names.JET_IMAGE)
    view = View(result, npix, forecast)
    if view.assumed:
        print_line(f"In the movie, {view.assumed}. `ndmd render --covariates` takes a number or a map.")
    view.prepare()
    pictures.write_pictures(view, folder)
    written += names.PICTURES
    print(f"Wrote {', '.join([names.RESULT, *written])} in {folder}")
    return view


def _write_calibration(result: Result, folder: Path) -> None:
    data, written = result.calibrated(), names.CALIBRATED
    # Bands were stations of their own only for their gains.
    first, second = (np.char.partition(each, BAND_MARK)[:, 0] for each in (data.station1, data.station2))
    write_uvfits(replace(data, station1=first, station2=second), folder / names.CALIBRATED, overwrite=True)
    if result.gains is not None:
        result.export_gains(folder / names.CALTABLE, overwrite=True)
        written += f" and {names.CALTABLE}/"
    print(f"Wrote {written} in {folder}")


def exit_status(result: Result, advice: str) -> int:
    sys.stdout.flush()
    for message in result.warnings:
        if message not in result.data.warnings:  # those were shown as the data were read
            show_warning(message)
    if not result.provenance["interrupted"]:
        return 0
    print(f"Interrupted. {advice}", file=sys.stderr)
    return INTERRUPTED
