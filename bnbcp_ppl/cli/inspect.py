"""Show what a file holds, how it is understood and what a fit would need."""

import argparse
import contextlib
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import bnbcp_ppl as bnbcp
from bnbcp_ppl.cli import source
from bnbcp_ppl.support.limits import MAX_RANK, fit_bytes, format_bytes, machine_bytes
from bnbcp_ppl.support.wording import printable

if TYPE_CHECKING:
    from bnbcp_ppl.readers.advice.description import ColumnSummary
    from bnbcp_ppl.readers.common.request import Request
    from bnbcp_ppl.readers.common.table import Table

Outcome = tuple["Request", "bnbcp.CountTensor | ValueError"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source.add_arguments(parser)
    purpose = "the rank for which to estimate memory (default: %(default)s)"
    parser.add_argument("--max-rank", type=int, default=50, metavar="R", help=purpose)


def run(args: argparse.Namespace) -> None:
    from bnbcp_ppl.readers.common.request import Request
    from bnbcp_ppl.readers.common.table import Table
    from bnbcp_ppl.readers.read import assemble, load_parts

    if not 1 <= args.max_rank <= MAX_RANK:
        raise ValueError(f"--max-rank must be from 1 to {MAX_RANK:,}, not {args.max_rank}.")
    request = Request(args.modes, args.count, **source.options(args), wants_columns=True)
    with _guesses_shown():
        parts = load_parts(args.files, request if args.modes else replace(request, samples=None))
    listed = parts if isinstance(parts, list) else []
    tables = [part if isinstance(part, Table) else part.labels for part in listed]
    if (tables or args.samples) and args.modes is None:
        _advise(args, tables, request)
        return
    with _guesses_shown():
        tensor = assemble(parts, replace(request, min_count=args.min_count))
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
    from bnbcp_ppl.support.wording import counted

    start = f", from {table.place(0)}" if table.is_sheet and len(table.frame) else ""
    size = "the first " * table.is_partial + counted(len(table.frame), "row")
    return [[line] for line in (f"{table.source}: {size}{start}", table.note) if line]


def _print_columns(table: "Table", columns: Sequence["ColumnSummary"]) -> None:
    from bnbcp_ppl.labels.modes import preview

    _print_rows([*_heading(table), []])
    rows = [
        [c.name, c.kind, f"{len(c.labels):,}", f"{c.num_blank:,}", preview(c.labels)]
        for c in columns
    ]
    _print_rows([["column", "holds", "distinct", "blank", "values"], *rows])
    more = len(table.names) - len(columns)
    print(f"... and {more:,} more columns.\n" if more else "")


def _advise(args: argparse.Namespace, tables: list["Table"], request: "Request") -> None:
    """Each way to read the tables is tried before it is shown."""
    from bnbcp_ppl.readers.advice.description import summarise_columns
    from bnbcp_ppl.readers.advice.suggestions import likely_exposure, suggestions, with_sheet
    from bnbcp_ppl.readers.common.messages import flag
    from bnbcp_ppl.readers.read import assemble, load_parts, load_sheet

    def read(chosen: "Request") -> "bnbcp.CountTensor":
        is_loaded = (chosen.wide, chosen.columns, chosen.samples) == (False, request.columns, None)
        is_loaded &= not any(table.is_partial for table in tables)
        return assemble(tables if is_loaded else load_parts(args.files, chosen), chosen)

    def flags(chosen: "Request") -> str:
        given = {name: getattr(chosen, name) for name in ("modes", "count", *source.options(args))}
        return " ".join(flag(k, x) for k, x in given.items() if x is not None and x is not False)

    plans, columns = [], list["ColumnSummary"]()
    for table in tables:
        _print_columns(table, columns := summarise_columns(table, request))
        plans = suggestions(table, columns, request)
    if args.samples:
        sheet = load_sheet(request)
        _print_columns(sheet, of_sheet := summarise_columns(sheet, request))
        plans = with_sheet(plans, of_sheet, request)
    if not plans:
        print("A tensor needs two or more columns of labels or dates, named with --modes.")
        return
    likeliest, *others = (list(_tried(plan, read)) for plan in plans)
    firsts = (each[0] for each in (likeliest, *others))
    rows = [
        [f"{x.total:,}", _counts(plan), flags(plan)]
        for plan, x in firsts
        if not isinstance(x, ValueError)
    ]
    if len(rows) > (not isinstance(likeliest[0][1], ValueError)):
        print("The values do not prove which columns are counts. These are the choices:")
        _print_rows([["total", "with", "flags"], *rows, []])
    if len(likeliest) > 1:
        print("The file can be read in more than one way; choose the one that is right.")
    for plan, tensor in likeliest:
        if isinstance(tensor, ValueError):
            _print_rows([[f"With the likeliest flags, {flags(plan)}, it fails: {tensor}"]])
            continue
        missing = f" Missing cells: {tensor.num_missing:,}." * bool(tensor.num_missing)
        _print_rows([[f"With {_counts(plan)}, the total is {tensor.total:,}.{missing}"]])
        if not plan.exposure and (name := likely_exposure(columns, plan)):
            _print_rows([[f"{name} may be a population. For rates, add: {flag('exposure', name)}"]])
        _print_rows([[f"To see the tensor, try: {flags(plan)}"]])


def _tried(plan: "Request", read: Callable[["Request"], "bnbcp.CountTensor"]) -> Iterator[Outcome]:
    """Yields the plan and its outcome, with any options that an error or a warning asks for."""
    from bnbcp_ppl.readers.common.messages import Doubt, NeedsOption

    outcome: bnbcp.CountTensor | ValueError
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            outcome = read(plan)
        remedies = [each.message.remedy for each in caught if isinstance(each.message, Doubt)][:1]
    except ValueError as error:
        outcome, remedies = error, list(error.remedies) if isinstance(error, NeedsOption) else []
    for remedy in remedies or [{}]:
        changed = replace(plan, **remedy)
        yield from [(plan, outcome)] if changed == plan else _tried(changed, read)


def _counts(plan: "Request") -> str:
    if plan.wide or (plan.samples and not plan.count):
        return "a column of counts for each label"
    return f"the counts in {plan.count}" if plan.count else "one event a row"


def _num_observed(tensor: "bnbcp.CountTensor") -> int:
    return math.prod(tensor.shape) - tensor.num_missing


def _dispersion(tensor: "bnbcp.CountTensor") -> float | None:
    """Returns the variance of the observed cells over their mean; None without events."""
    if not tensor.total:
        return None
    squares = float((tensor.counts.astype(float) ** 2).sum())
    return max(squares / tensor.total - tensor.total / _num_observed(tensor), 0.0)


def _print_tensor(tensor: "bnbcp.CountTensor", max_rank: int) -> None:
    from bnbcp_ppl.labels.modes import preview

    modes = [[mode, f"{len(index):,}", preview(index)] for mode, index in tensor.labels.items()]
    _print_rows([["mode", "size", "labels"], *modes, []])
    needed = fit_bytes(tensor.shape, tensor.nnz + len(tensor.missing), max_rank)
    memory = f"about {format_bytes(needed)} for a fit with --max-rank {max_rank}"
    if needed > (available := machine_bytes()):
        memory += f", but this machine has {format_bytes(available)}; lower it or use --min-count"
    ratio = _dispersion(tensor)
    density = 100 * tensor.nnz / max(_num_observed(tensor), 1)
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
