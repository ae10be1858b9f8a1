"""Show what a file holds, how it is understood and what a fit would need."""

import argparse
import contextlib
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import bnbcp_ppl as bnbcp
from bnbcp_ppl.cli import source
from bnbcp_ppl.support.limits import MAX_RANK, fit_bytes, format_bytes, machine_bytes
from bnbcp_ppl.support.wording import printable

if TYPE_CHECKING:
    from bnbcp_ppl.readers.advice.description import ColumnSummary
    from bnbcp_ppl.readers.common.options import Options
    from bnbcp_ppl.readers.common.table import Table

_SIZE = re.compile(r"pop(ulation)?|people|exposure|effort|person.?years", re.I)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source.add_arguments(parser)
    purpose = "the rank for which to estimate memory (default: %(default)s)"
    parser.add_argument("--max-rank", type=int, default=50, metavar="R", help=purpose)


def run(args: argparse.Namespace) -> None:
    from bnbcp_ppl.readers.advice.description import summarise_columns
    from bnbcp_ppl.readers.common.options import Options
    from bnbcp_ppl.readers.common.table import Table
    from bnbcp_ppl.readers.read import assemble, load_parts

    if not 1 <= args.max_rank <= MAX_RANK:
        raise ValueError(f"--max-rank must be from 1 to {MAX_RANK:,}, not {args.max_rank}.")
    options = Options(**source.options(args), wants_columns=True)
    with _guesses_shown():
        parts = load_parts(args.files, args.modes, args.count, options)
    tables = (
        [p if isinstance(p, Table) else p.labels for p in parts] if isinstance(parts, list) else []
    )
    if tables and args.modes is None:
        for table in tables:
            columns = summarise_columns(table, options)
            _print_columns(table, columns)
        _print_suggestions(args, tables, columns, options)
        return
    with _guesses_shown():
        tensor = assemble(parts, args.modes, args.count, options, args.min_count)
    for table in tables:
        _print_rows(_heading(table))
        _print_rows([[f"{'Labels' if args.wide else 'Columns'}: {', '.join(table.names)}"]])
    if tables:
        counts = f"column {args.count}" if args.count else "one a row"
        _print_rows([[f"Counts: {'the other columns' if args.wide else counts}"], []])
    _print_tensor(tensor, args.max_rank)


@contextlib.contextmanager
def _guesses_shown() -> Iterator[None]:
    """What other commands warn of is this one's answer."""
    from bnbcp_ppl.readers.common.messages import Guess

    with warnings.catch_warnings():
        warnings.simplefilter("always", Guess)
        show = warnings.showwarning

        def print_guess(message: Warning | str, category: type[Warning], *rest: Any) -> None:
            if category is Guess:
                _print_rows([[f"A guess: {message}"], []])
            else:
                show(message, category, *rest)

        warnings.showwarning = print_guess  # type: ignore[assignment]
        yield


def _heading(table: "Table") -> list[list[str]]:
    from bnbcp_ppl.readers.common.messages import counted

    start = f", from {table.place(0)}" if table.is_sheet and len(table.frame) else ""
    size = "the first " * table.is_partial + counted(len(table.frame), "row")
    return [[line] for line in (f"{table.source}: {size}{start}", table.note) if line]


def _print_columns(table: "Table", columns: Sequence["ColumnSummary"]) -> None:
    from bnbcp_ppl.data.labels import preview

    _print_rows([*_heading(table), []])
    rows = [
        [c.name, c.kind, f"{len(c.labels):,}", f"{c.num_blank:,}", preview(c.labels)]
        for c in columns
    ]
    _print_rows([["column", "holds", "distinct", "blank", "values"], *rows])
    more = len(table.names) - len(columns)
    print(f"... and {more:,} more columns.\n" if more else "")


def _print_suggestions(
    args: argparse.Namespace,
    tables: list["Table"],
    columns: Sequence["ColumnSummary"],
    options: "Options",
) -> None:
    from bnbcp_ppl.readers.advice.suggestions import suggestions
    from bnbcp_ppl.readers.common.messages import flag
    from bnbcp_ppl.readers.read import assemble, load_parts

    def read(modes: list[str], count: str | None, chosen: "Options") -> "bnbcp.CountTensor":
        is_loaded = (chosen.wide, chosen.columns) == (False, options.columns)
        if is_loaded and not any(table.is_partial for table in tables):
            return assemble(list(tables), modes, count, chosen, 0)
        return assemble(load_parts(args.files, modes, count, chosen), modes, count, chosen, 0)

    if not (found := suggestions(tables[-1], columns, args.count, options, read)):
        print("A tensor needs two or more columns of labels or dates, named with --modes.")
    elif len(found) > 1:
        print("The file can be read in more than one way; choose the one that is right.")
    for modes, count, chosen, outcome in found:
        if not isinstance(outcome, bnbcp.CountTensor):
            _print_rows([[f"With the likeliest modes, {', '.join(modes)}, it fails: {outcome}"]])
            continue
        given = {"modes": modes, "count": count}
        given |= {name: getattr(chosen, name) for name in source.options(args)}
        flags = [
            flag(k, value) for k, value in given.items() if value is not None and value is not False
        ]
        counts = f"the counts in {count}" if count else "one event a row"
        counts = "a column of counts for each label" if chosen.wide else counts
        missing = f" Missing cells: {outcome.num_missing:,}." * bool(outcome.num_missing)
        _print_rows([[f"With {counts}, the total is {outcome.total:,}.{missing}"]])
        sizes = [c.name for c in columns if c.holds_numbers and _SIZE.fullmatch(c.name)]
        if sizes and not (chosen.wide or chosen.exposure or sizes[0] in (count, *modes)):
            _print_rows([[f"For rates, add: {flag('exposure', sizes[0])}"]])
        _print_rows([[f"To see the tensor, try: {' '.join(flags)}"]])


def _print_tensor(tensor: "bnbcp.CountTensor", max_rank: int) -> None:
    from bnbcp_ppl.data.labels import preview
    from bnbcp_ppl.readers.advice.description import dispersion, num_observed

    modes = [[mode, f"{len(index):,}", preview(index)] for mode, index in tensor.labels.items()]
    _print_rows([["mode", "size", "labels"], *modes, []])
    needed = fit_bytes(tensor.shape, tensor.nnz + len(tensor.missing), max_rank)
    memory = f"about {format_bytes(needed)} for a fit with --max-rank {max_rank}"
    if needed > (available := machine_bytes()):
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
