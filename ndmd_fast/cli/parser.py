"""Every command and its flags. The command `name` is run by `run` in the module `cli.name`."""

import argparse
from typing import Any, NoReturn

from ndmd_fast.cli import flags
from ndmd_fast.version import __version__

SCENES = ("ring_with_spot", "hot_spot", "turbulent_disk", "still_ring", "double_source", "jet")
_ARRAY_HELP = "eht2017 (the default), ngeht, ngeht+, or a data file whose coverage and errors are copied"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}; see {self.prog} --help\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="ndmd",
        description="Movies, modes and forecasts from sparse, noisy measurements, by the NeuralDMD method.",
        epilog="Start with `ndmd demo`. `ndmd COMMAND --help` lists a command's flags.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"ndmd_fast {__version__}")
    commands = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND", required=True)
    for name, add_flags, usage, summary in (
        ("demo", _demo, "", "simulate a black hole on the EHT, fit it, and draw truth beside reconstruction"),
        ("fit", _fit, "FILE [FILE ...] [-o DIR] ", "fit a data file; write the result, a movie, figures and a report"),
        ("info", _info, "[FILE ...] ", "describe a data file or a result, and the back ends found"),
        ("render", _render, "RESULT [-o FILE] ", "evaluate a saved fit on any grid and times, the future included"),
        ("predict", _predict, "RESULT PLACES [-o FILE] ", "evaluate a saved fit at a table of places, with intervals"),
        ("measure", _measure, "RESULT [-o FILE] ", "print a saved fit's ring, polarisation or components, with errors"),
        ("report", _report, "RESULT [-o FILE] ", "write a saved fit's report, one HTML page that works offline"),
        ("sweep", _sweep, "FILE [FILE ...] -o DIR ", "fit every combination of files, settings and seeds; rank them"),
        ("simulate", _simulate, "MOVIE [MOVIE ...] -o FILE ", "observe a movie with an interferometer; write UVFITS"),
        ("selftest", _selftest, "", "compare every back end with the reference, and time it"),
    ):
        command = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            prog=f"ndmd {name}",
            usage=f"ndmd {name} {usage}[flags]",
            allow_abbrev=False,
        )
        add_flags(command)
        command.add_argument("--traceback", action="store_true", help="show where an error came from")
    return parser


def _output(parser: argparse.ArgumentParser, placeholder: str, text: str, **how: Any) -> None:
    parser.add_argument("-o", "--output", type=flags.path, metavar=placeholder, help=text, **how)
    parser.add_argument("--overwrite", action="store_true", help="replace files that exist")


def _quiet(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress bar")


def _picture_flags(parser: argparse.ArgumentParser, forecast_default: str) -> None:
    parser.add_argument("--npix", type=flags.pixels, metavar="N", help="pixels along a side of the movie")
    parser.add_argument(
        "--forecast",
        type=flags.non_negative,
        metavar="SPAN",
        help=f"go on this far past the data, in hours or the data's unit ({forecast_default})",
    )


def _demo(parser: argparse.ArgumentParser) -> None:
    _output(parser, "DIR", "the folder to write (default: ndmd-demo)", default="ndmd-demo")
    _quiet(parser)
    parser.add_argument("--array", default="eht2017", help=_ARRAY_HELP)
    parser.add_argument("--gains", action="store_true", help="corrupt the data with station gains, and solve for them")
    parser.add_argument("--seed", type=flags.whole, default=0, metavar="N", help="of the noise and the fit")


def _fit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files",
        nargs="+",
        type=flags.path,
        metavar="FILE",
        help="UVFITS, UVH5, a Measurement Set, a table, a workbook, NetCDF or GRIB; several are fitted together",
    )
    _output(parser, "DIR", "the folder to write (default: the file's name with -fit)")
    parser.add_argument("--resume", action="store_true", help="go on with a fit that was interrupted or killed")
    parser.add_argument(
        "--calibrated",
        action="store_true",
        help="also write the visibilities without gains and leakage, and the gains as eht-imaging's table",
    )
    _quiet(parser)
    _picture_flags(parser, "default: none in the movie file, a quarter of the window in figures")
    fitting = flags.add_fitting_flags(parser)
    fitting.add_argument("--seed", type=flags.whole, default=0, metavar="N", help="the same seed gives the same result")
    flags.add_reading_flags(parser)


def _info(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="*", type=flags.path, metavar="FILE", help="data files, results or fit folders")
    flags.add_reading_flags(parser)


def _result(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", type=flags.path, metavar="RESULT", help="a result file, or the folder of a fit")


def _render(parser: argparse.ArgumentParser) -> None:
    _result(parser)
    _output(
        parser, "FILE", ".nc, .fits, .h5 or .hdf5 (eht-imaging), .mod (DIFMAP) or .gif (default: render.nc beside it)"
    )
    _picture_flags(parser, "default: 0")
    for axis in "xy":
        parser.add_argument(
            f"--{axis}",
            nargs=3,
            type=flags.number,
            metavar=("FIRST", "LAST", "N"),
            help=f"N evenly spaced {axis} coordinates, in place of --npix",
        )
    parser.add_argument("--fov-uas", type=flags.positive, metavar="UAS", help="the width of an image of the sky")
    parser.add_argument("--std", action="store_true", help="add the standard deviation to a NetCDF or FITS file")
    parser.add_argument(
        "--beam",
        nargs="*",
        type=flags.number,
        metavar="UAS",
        help="restore a FITS image with the data's beam, a round one this wide, or MAJOR MINOR DEGREES",
    )
    flags.add_covariates_flag(
        parser, "NAME=VALUE", "a number, as in depth=10, or a NetCDF map, whose grid is then used"
    )
    when = parser.add_argument_group("times: numbers, or dates such as 2020-01-31T12:00 (default: those of the data)")
    when.add_argument("--times", nargs="+", metavar="TIME", help="exactly these")
    when.add_argument("--start", metavar="TIME", help="the first frame")
    when.add_argument("--end", metavar="TIME", help="the last frame")
    spacing = when.add_mutually_exclusive_group()
    spacing.add_argument("--frames", type=flags.count, metavar="N", help="this many, evenly spaced")
    spacing.add_argument(
        "--step", type=flags.positive, metavar="SPAN", help="this far apart, in hours or the data's unit"
    )


def _predict(parser: argparse.ArgumentParser) -> None:
    _result(parser)
    parser.add_argument(
        "places", type=flags.path, metavar="PLACES", help="a text table of positions, and perhaps times"
    )
    _output(parser, "FILE", "the .csv to write (default: predictions.csv beside the result)")
    parser.add_argument(
        "--times",
        nargs="+",
        metavar="TIME",
        help="every place at each of these (default: each row's own time, or if it has none, the data's times)",
    )
    parser.add_argument(
        "--coverage", type=flags.positive, default=0.9, metavar="SHARE", help="of the intervals (default: 0.9)"
    )
    flags.add_covariates_flag(
        parser, "NAME=NUMBER", "one value for all places (default: the table's column of that name)"
    )
    flags.add_place_flags(parser)


def _measure(parser: argparse.ArgumentParser) -> None:
    _result(parser)
    _output(parser, "FILE", "also write a .csv, which for ring and polarisation holds every posterior draw")
    parser.add_argument(
        "--table",
        choices=("ring", "polarisation", "leakage", "components"),
        help="default: components of a jet, and otherwise ring",
    )


def _report(parser: argparse.ArgumentParser) -> None:
    _result(parser)
    _output(parser, "FILE", "the page to write (default: report.html beside a result.nc, or else RESULT with .html)")
    _picture_flags(parser, "default: a quarter of the window")


def _sweep(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Every fitting, preparing and reading flag takes one value or several: --modes 0 4 auto."
    parser.add_argument("files", nargs="+", type=flags.path, metavar="FILE", help="data files, each fitted apart")
    parser.add_argument(
        "-o",
        "--output",
        type=flags.path,
        metavar="DIR",
        required=True,
        help="the survey's folder; fits that it already holds are not redone",
    )
    parser.add_argument("--seeds", "--seed", type=flags.whole, nargs="+", default=[0], metavar="N", help="default: 0")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=flags.whole, metavar="N", help="local processes (default: one a core)")
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster, as in tcp://HOST:8786")
    parser.add_argument(
        "--rank-by",
        metavar="COLUMN",
        help="lowest first (default: holdout_rmse, chi2 with uninflated errors, or residual_rms)",
    )
    parser.add_argument("--no-reports", dest="reports", action="store_false", help="write no report for each fit")
    _quiet(parser)
    flags.add_fitting_flags(parser, several=True)
    flags.add_reading_flags(parser, several=True)


def _simulate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "movie",
        nargs="+",
        metavar="MOVIE",
        help=f"eht-imaging HDF5, NetCDF, FITS frames or their folder; or one of {', '.join(SCENES)}",
    )
    _output(parser, "FILE", "the UVFITS file to write", required=True)
    movie = parser.add_argument_group("the movie, for what its file does not say or to rescale it")
    movie.add_argument("--fov-uas", type=flags.positive, metavar="UAS", help="the width of a frame")
    movie.add_argument("--frame-seconds", type=flags.positive, metavar="SECONDS", help="the time between frames")
    movie.add_argument("--flux-jy", type=flags.positive, metavar="JY", help="the mean total flux")
    movie.add_argument("--variable", metavar="NAME", help="the variable of a NetCDF file")
    movie.add_argument("--stokes", choices=("I", "IQU"), help="IQU: read Q and U too, or polarise a built-in scene")
    movie.add_argument("--movie-start-hours", type=flags.number, metavar="HOURS", help="the UT of the first frame")
    movie.add_argument("--scatter", action="store_true", help="see it through eht-imaging's screen towards Sgr A*")
    seen = parser.add_argument_group("the observation")
    seen.add_argument("--array", default="eht2017", help=_ARRAY_HELP)
    seen.add_argument("--target", choices=("sgra", "m87"), help="where on the sky (default: the movie's, or sgra)")
    seen.add_argument("--start-hours", type=flags.number, metavar="HOURS", help="UT (default: the movie's start)")
    seen.add_argument("--duration-hours", type=flags.non_negative, metavar="HOURS", help="default: the whole movie")
    seen.add_argument("--cadence-seconds", type=flags.positive, metavar="SECONDS", help="default: 60")
    seen.add_argument("--scan-minutes", type=flags.positive, metavar="MINUTES", help="observe in scans this long")
    seen.add_argument("--gap-minutes", type=flags.non_negative, metavar="MINUTES", help="the gap between scans")
    seen.add_argument("--bandwidth-hz", type=flags.positive, metavar="HZ", help="default: 2e9")
    seen.add_argument("--fractional-noise", type=flags.non_negative, metavar="SHARE", help="default: 0.02")
    seen.add_argument("--no-noise", dest="noise", action="store_false", help="keep the errors, but add no noise")
    seen.add_argument("--gains", action="store_true", help="corrupt the data with station gains")
    seen.add_argument("--seed", type=flags.whole, default=0, metavar="N", help="of the noise, gains and screen")


def _selftest(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Paste its output into a bug report. The exit status is 1 if a back end disagrees."
