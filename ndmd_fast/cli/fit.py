"""`ndmd fit`."""

import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ndmd_fast.cli import flags, process
from ndmd_fast.cli.console import INTERRUPTED, print_facts, protect_inputs, refuse_existing, show_warning
from ndmd_fast.cli.times import forecast_times
from ndmd_fast.errors import FitWarning, InputError
from ndmd_fast.fitting import fit
from ndmd_fast.report import folder as names
from ndmd_fast.report.display import describe_data, describe_quality, describe_run
from ndmd_fast.report.findings import describe_findings
from ndmd_fast.report.forking import meanwhile
from ndmd_fast.report.view import View
from ndmd_fast.result import Result, export, open_result
from ndmd_fast.result.jet_traits import is_jet
from ndmd_fast.survey.identity import command_line, fit_digest, setting_paths, source_digest
from ndmd_fast.survey.settings import Settings, check_names, fit_options, prepare


def run(args: Namespace) -> int:
    settings = flags.settings_from(args) | {"seed": args.seed}
    folder = args.output or Path(f"{args.files[0].stem}-fit")
    result, save = fit_into(
        folder, args.files, settings, overwrite=args.overwrite, resume=args.resume, quiet=args.quiet
    )
    write_files(result, folder, save, args.npix, args.forecast)
    return exit_status(result, "Run the same command with --resume to go on.")


def fit_into(
    folder: Path, files: list[Path], settings: Settings, *, overwrite: bool, resume: bool, quiet: bool
) -> tuple[Result, Callable[[], None]]:
    """Fit, unless `resume` finds that this very fit has finished. Gives the result, and the function that saves it."""
    check_names(settings)
    options, checkpoint = fit_options(settings), folder / names.CHECKPOINT
    check_folder(folder)
    protect_inputs([*files, *setting_paths(settings).values()], [folder / name for name in names.OUTPUTS])
    digest = fit_digest(source_digest(files), settings)
    if resume and not overwrite and (folder / names.RESULT).exists():
        earlier = open_result(folder / names.RESULT)
        if earlier.provenance.get("fit_digest") != digest:
            raise InputError(
                f"{folder} holds a fit of other data or settings; repeat that fit's command to resume it, "
                "or add --overwrite to replace it"
            )
        if not earlier.provenance["interrupted"]:
            print("This fit had finished; writing its movie and figures again.")
            return earlier, lambda: None
    elif checkpoint.exists() and not (resume or overwrite):
        raise InputError(
            f"{folder} holds an unfinished fit; add --resume to go on with it, or --overwrite to start again"
        )
    else:
        refuse_existing(*(folder / name for name in names.OUTPUTS), overwrite=overwrite)

    data = prepare(files if len(files) > 1 else files[0], settings)
    print_facts({name: text for name, text in describe_data(data).items() if name != "history"})
    if not resume:
        checkpoint.unlink(missing_ok=True)
    result = _fit_with_checkpoint(data, options, checkpoint, resume=resume, quiet=quiet)
    result.provenance.update(command=command_line(files, settings), fit_digest=digest)
    process.do_without("cupy")  # the kernels have had their use of it
    return result, lambda: result.save(folder / names.RESULT, overwrite=overwrite or resume)


def _fit_with_checkpoint(data: object, options: dict, checkpoint: Path, *, resume: bool, quiet: bool) -> Result:
    is_new = not checkpoint.exists()
    try:
        # The fit's warnings come last, where they are seen.
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            warnings.filterwarnings("ignore", "These are data of Sgr A")  # it is printed with the findings
            return fit(data, progress=not quiet, checkpoint=checkpoint, resume=resume, **options)
    except InputError:
        if is_new:  # the corrected command must not be taken for a second run of this one
            checkpoint.unlink(missing_ok=True)
        raise


def check_folder(folder: Path) -> None:
    nearest = next(each for each in (folder, *folder.absolute().parents) if each.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        problem = "cannot be written to" if nearest.is_dir() else "is a file, not a folder"
        raise InputError(f"{nearest} {problem}; choose another folder with -o")


def write_files(
    result: Result, folder: Path, save: Callable[[], None], npix: int | None = None, forecast: float | None = None
) -> View:
    """Print what the fit found, and write the result, its movie and its pictures."""
    movie = names.SKY_MOVIE if result.domain.kind == "sky" else names.FIELD_MOVIE

    def write_movie() -> None:
        times = np.concatenate([export.default_times(result, movie), forecast_times(result, forecast or 0)])
        result.export_movie(folder / movie, times, npix, overwrite=True)
        if is_jet(result):
            result.export_movie(folder / names.JET_IMAGE, beam=True, overwrite=True)

    with meanwhile(save, write_movie):
        print_facts(describe_run(result) | describe_quality(result) | describe_findings(result))
        view = View(result, npix, forecast)
        view.prepare()
        with process.importing():  # matplotlib is loaded only now, while another core writes
            from ndmd_fast.report import pictures
    pictures.write_pictures(view, folder)
    written = [names.RESULT, movie, *[names.JET_IMAGE] * is_jet(result), *names.PICTURES]
    print(f"Wrote {', '.join(written)} in {folder}")
    return view


def exit_status(result: Result, advice: str) -> int:
    sys.stdout.flush()
    for message in result.warnings:
        show_warning(message)
    if not result.provenance["interrupted"]:
        return 0
    print(f"Interrupted. {advice}", file=sys.stderr)
    return INTERRUPTED
