"""`ndmd sweep`."""

import sys
from argparse import Namespace

from ndmd_fast.cli import flags
from ndmd_fast.cli.console import with_flags
from ndmd_fast.cli.folder import check_folder
from ndmd_fast.survey import sweep
from ndmd_fast.survey.gallery import GALLERY, cell_text, varied_settings
from ndmd_fast.survey.table import TABLE

_BEST_LISTED = 5


def run(args: Namespace) -> int:
    check_folder(args.output)
    table = sweep(
        args.files,
        flags.settings_from(args, several=True),
        output=args.output,
        seeds=args.seeds,
        workers=args.workers,
        client=args.scheduler,
        rank_by=args.rank_by,
        reports=args.reports,
        progress=not args.quiet,
    )
    done, failed = table[table["status"] == "done"], table[table["status"] == "failed"]
    if len(done):
        columns = ["data", "rank", *varied_settings(table), *dict.fromkeys(table.attrs["ranked_by"].values())]
        print(done.loc[done["rank"] <= _BEST_LISTED, columns].astype(object).map(cell_text).to_string(index=False))
    print(f"{len(done)} of {len(table)} fits done. Wrote {TABLE} and {GALLERY} in {args.output}", flush=True)
    for error, count in failed["error"].value_counts().head(_BEST_LISTED).items():
        print(f"ndmd sweep: {count} failed: {with_flags(str(error))}", file=sys.stderr)
    return 1 if len(failed) else 0
