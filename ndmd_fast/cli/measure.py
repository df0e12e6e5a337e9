"""`ndmd measure`."""

from argparse import Namespace

import xarray as xr

from ndmd_fast import analysis
from ndmd_fast.cli.console import check_output, print_line, print_rows
from ndmd_fast.errors import InputError
from ndmd_fast.host import silenced
from ndmd_fast.report import tables
from ndmd_fast.report.folder import result_file
from ndmd_fast.result import Result, open_result
from ndmd_fast.result.jet_traits import is_jet
from ndmd_fast.result.netcdf import write_bytes


def run(args: Namespace) -> int:
    source = result_file(args.result)
    if args.output:
        check_output(args.output, [".csv"], [source], overwrite=args.overwrite)
    result = open_result(source)
    if result.domain.kind != "sky":
        raise InputError(f"{source} is no fit of visibilities, so it has nothing to measure; see `ndmd predict`")
    table, rows, note = _measured(result, args.table or ("components" if is_jet(result) else "ring"))
    print_rows(rows)
    print_line(note)
    if args.output:
        frame = table.to_dataframe().dropna(how="all")
        for name in frame.select_dtypes(complex):
            values = frame.pop(name).to_numpy()
            frame[f"{name}_real"], frame[f"{name}_imag"] = values.real, values.imag
        write_bytes(args.output, frame.to_csv().encode(), overwrite=True)
        print(f"Wrote {args.output}")
    return 0


def _measured(result: Result, kind: str) -> tuple[xr.Dataset, list[list[str]], str]:
    """The table, its rows as text, and a note on them."""
    if kind == "components":
        table = analysis.components(result)
        return table, tables.component_rows(table), tables.COMPONENTS_NOTE
    if kind == "leakage":
        if result.leakage is None:
            raise InputError("this fit has no leakage, which needs stokes='IQU' and station gains")
        return result.leakage, tables.leakage_rows(result.leakage), tables.LEAKAGE_NOTE
    with silenced(UserWarning):
        ring = None if is_jet(result) else analysis.ring_figures(result)
    is_ring = ring is not None and bool(ring["diameter_uas"].count())
    if kind == "polarisation":
        table = tables.polarisation_of(result, is_ring=is_ring)
        return table, tables.figure_rows(table), tables.polarisation_note(table)
    if ring is None or not is_ring:
        raise InputError("the source is no ring; if it is still, --table components measures its parts")
    return ring, tables.figure_rows(ring), tables.ring_note(ring)
