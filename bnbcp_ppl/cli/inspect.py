"""Show what a file holds, how it is understood and what a fit would need."""

import argparse
import shlex
from collections.abc import Sequence
from typing import TYPE_CHECKING

import bnbcp_ppl as bnbcp
from bnbcp_ppl.cli import source
from bnbcp_ppl.data.limits import MAX_RANK, fit_bytes, format_bytes, machine_bytes
from bnbcp_ppl.data.wording import printable

if TYPE_CHECKING:
    from bnbcp_ppl.readers.description import ColumnSummary
    from bnbcp_ppl.readers.table import Table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source.add_arguments(parser)
    purpose = "the rank for which to estimate memory (default: %(default)s)"
    parser.add_argument("--max-rank", type=int, default=50, metavar="R", help=purpose)


def run(args: argparse.Namespace) -> None:
    from bnbcp_ppl.readers.description import summarise_columns
    from bnbcp_ppl.readers.options import Options
    from bnbcp_ppl.readers.read import assemble, load_parts

    if not 1 <= args.max_rank <= MAX_RANK:
        raise ValueError(f"--max-rank must be from 1 to {MAX_RANK:,}, not {args.max_rank}.")
    options = Options(**source.options(args))
    parts = load_parts(args.files, args.modes, args.count, options)
    if isinstance(parts, list) and args.modes is None:
        for table in parts:
            columns = summarise_columns(table, options)
            _print_columns(table, columns)
        _print_suggestion(columns, len(table.frame), args.count)
        return
    tensor = assemble(parts, args.modes, args.count, options, args.min_count)
    if isinstance(parts, list):
        for table in parts:
            _print_rows([[_heading(table)], [f"Columns: {', '.join(table.names)}"]])
        _print_rows([[f"Counts: column {args.count}" if args.count else "Counts: one a row"], []])
    _print_tensor(tensor, args.max_rank)


def _heading(table: "Table") -> str:
    from bnbcp_ppl.readers.messages import counted

    start = f", from {table.place(0)}" if table.is_sheet and len(table.frame) else ""
    return f"{table.source}: {counted(len(table.frame), 'row')}{start}"


def _print_columns(table: "Table", columns: Sequence["ColumnSummary"]) -> None:
    from bnbcp_ppl.data.labels import preview

    _print_rows([[_heading(table)], []])
    rows = [
        [c.name, c.kind, f"{len(c.labels):,}", f"{c.num_blank:,}", preview(c.labels)]
        for c in columns
    ]
    _print_rows([["column", "holds", "distinct", "blank", "values"], *rows, []])


def _print_suggestion(columns: Sequence["ColumnSummary"], num_rows: int, count: str | None) -> None:
    from bnbcp_ppl.readers.description import suggest_modes

    modes, likely_count = suggest_modes([c for c in columns if c.name != count], num_rows)
    if len(modes) < 2:
        print("A tensor needs two or more columns of labels or dates, named with --modes.")
        return
    flags = ["--modes", ",".join(f'"{mode}"' if "," in mode else mode for mode in modes)]
    if count := count or likely_count:
        flags += ["--count", count]
    _print_rows([[f"To see the tensor, try: {shlex.join(flags)}"]])
    if any(column.kind == "ambiguous dates" for column in columns):
        print("Day and month cannot be told apart: add --date-order dmy or --date-order mdy.")


def _print_tensor(tensor: "bnbcp.CountTensor", max_rank: int) -> None:
    from bnbcp_ppl.data.labels import preview
    from bnbcp_ppl.readers.description import dispersion, num_observed

    modes = [[mode, f"{len(index):,}", preview(index)] for mode, index in tensor.labels.items()]
    _print_rows([["mode", "size", "labels"], *modes, []])
    needed = fit_bytes(tensor.shape, tensor.nnz + len(tensor.missing), max_rank)
    memory = f"about {format_bytes(needed)} for a fit with --max-rank {max_rank}"
    if (available := machine_bytes()) is not None and needed > available:
        memory += f", but this machine has {format_bytes(available)}; lower it or use --min-count"
    ratio = dispersion(tensor)
    density = 100 * tensor.nnz / max(num_observed(tensor), 1)
    facts = {
        "shape": " x ".join(f"{size:,}" for size in tensor.shape),
        "nonzeros": f"{tensor.nnz:,}",
        "missing": f"{tensor.num_missing:,}",
        "density": f"{density:.3g}% of observed cells",
        "total": f"{tensor.total:,}",
        "largest": f"{tensor.counts.max(initial=0):,}",
        "dispersion": "no events" if ratio is None else f"{ratio:,.2f} (variance / mean)",
        "memory": memory,
    }
    _print_rows(list(facts.items()))


def _print_rows(rows: Sequence[Sequence[str]]) -> None:
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*filter(None, cells), strict=True)]
    for row in cells:
        print("  ".join(map(str.ljust, row, widths)).rstrip())
