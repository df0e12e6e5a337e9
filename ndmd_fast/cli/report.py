"""`ndmd report`."""

from argparse import Namespace

from ndmd_fast.cli.console import check_output
from ndmd_fast.report import write_report
from ndmd_fast.report.folder import REPORT, RESULT, result_file
from ndmd_fast.report.markup import is_our_page
from ndmd_fast.result import open_result


def run(args: Namespace) -> int:
    source = result_file(args.result)
    path = args.output or (source.with_name(REPORT) if source.name == RESULT else source.with_suffix(".html"))
    # A result's own report can always be made again, so replacing it loses nothing.
    is_own = args.output is None and is_our_page(path)
    check_output(path, [".html", ".htm"], [source], overwrite=args.overwrite or is_own)
    write_report(open_result(source), path, npix=args.npix, forecast=args.forecast, overwrite=True)
    print(f"Wrote {path}")
    return 0
