"""Ask a saved fit for expected counts, totals, a forecast, completions, or surprising cells."""

import argparse
from typing import TYPE_CHECKING

import bnbcp_ppl as bnbcp
from bnbcp_ppl.cli import code, tables

if TYPE_CHECKING:
    import pandas as pd


def add_arguments(parser: argparse.ArgumentParser) -> None:
    code.add_fit_arguments(parser)
    question = parser.add_mutually_exclusive_group(required=True)
    question.add_argument(
        "--cell",
        type=tables.assignment,
        nargs="+",
        action="append",
        metavar="MODE=LABEL",
        help="the expected count of a cell, with a predictive interval; may be repeated",
    )
    purpose = "the same for a table with a column for each mode; the answer is sorted by label"
    question.add_argument("--cells", metavar="FILE", help=purpose)
    purpose = "the expected counts by these modes' labels, summed over the other modes"
    question.add_argument("--totals", nargs="+", metavar="MODE", help=purpose)
    purpose = "the labels of this mode with the highest expected counts"
    question.add_argument("--complete", metavar="MODE", help=purpose)
    question.add_argument(
        "--surprises", action="store_true", help="the observed cells that the fit explains worst"
    )
    purpose = "the next N periods of a fit with --dynamic; in all, or for the labels of --given"
    question.add_argument("--forecast", type=int, metavar="N", help=purpose)
    parser.add_argument(
        "--given",
        type=tables.assignment,
        nargs="+",
        action="extend",
        metavar="MODE=LABEL",
        help="what --complete or --forecast is for; the other modes are summed over",
    )
    parser.add_argument(
        "--exclude-seen", action="store_true", help="leave out completions that have a count"
    )
    purpose = "with --cell or --cells: let each observed cell's own count have its say"
    parser.add_argument("--smooth", action="store_true", help=purpose)
    purpose = "in place of the data's: 1000 gives rates per 1000 of the exposure"
    parser.add_argument("--exposure", type=float, metavar="N", help=purpose)
    parser.add_argument(
        "--top", type=int, default=10, metavar="N", help="completions or surprises (default: 10)"
    )
    tables.add_output_arguments(parser)


def run(args: argparse.Namespace) -> None:
    if args.complete is None and (args.exclude_seen or (args.given and args.forecast is None)):
        raise ValueError("--given and --exclude-seen go with --complete MODE.")
    if args.complete is not None and not args.given:
        raise ValueError("--complete needs --given MODE=LABEL, for one or more other modes.")
    if args.exposure is not None and (args.surprises or args.complete is not None):
        raise ValueError("--exposure goes with --cell, --cells, --totals or --forecast.")
    if args.smooth and not (args.cell or args.cells):
        raise ValueError("--smooth goes with --cell or --cells.")
    fit = code.load_fit(args)
    if args.surprises:
        table = fit.surprises(top=args.top)
    elif args.totals:
        from bnbcp_ppl.queries.totals import totals_table

        table = totals_table(fit.decomposition, args.totals, args.exposure, args.prob)
    elif args.forecast is not None:
        given_labels = _by_mode(fit, args.given) if args.given else None
        table = fit.forecast(args.forecast, given_labels, prob=args.prob, exposure=args.exposure)
    elif args.complete is not None:
        given = _by_mode(fit, args.given)
        table = fit.completions(args.complete, given, top=args.top, exclude_seen=args.exclude_seen)
    else:
        cells = _typed_cells(fit, args.cell) if args.cell else _read_cells(fit, args.cells)
        table = fit.predict_interval(cells, prob=args.prob, exposure=args.exposure)
        if args.smooth:  # the intervals are those of the plain prediction
            table = table.iloc[:, :-2].copy()
            table[table.columns[-1]] = fit.predict(table, exposure=args.exposure, smooth=True)
    tables.deliver(table, args.out)


def _by_mode(fit: "bnbcp.Fit", pairs: list[tuple[str, str]]) -> dict[str, str]:
    from bnbcp_ppl.labels.modes import mode_position

    labels: dict[str, str] = {}
    for mode, label in pairs:
        mode_position(fit.modes, mode)
        if mode in labels:
            raise ValueError(f"Mode {mode!r} is given twice; give it one label.")
        labels[mode] = label
    return labels


def _typed_cells(fit: "bnbcp.Fit", typed: list[list[tuple[str, str]]]) -> dict[str, list[str]]:
    cells = [_by_mode(fit, pairs) for pairs in typed]
    if absent := [mode for mode in fit.modes if not all(mode in cell for cell in cells)]:
        raise ValueError(f"--cell needs a label for every mode; add {absent[0]}=LABEL.")
    return {mode: [cell[mode] for cell in cells] for mode in fit.modes}


def _read_cells(fit: "bnbcp.Fit", path: str) -> "pd.DataFrame":
    """Read like data, so that labels and dates mean the same. A repeated cell counts once."""
    from bnbcp_ppl.data.selection import label_frame

    units = map(_unit, fit.labels.values())
    columns = [
        f"{mode}:{unit}" if unit else mode for mode, unit in zip(fit.modes, units, strict=True)
    ]
    listed = bnbcp.read_tensor(path, columns)
    return label_frame(listed.indices, dict(zip(fit.modes, listed.labels.values(), strict=True)))


def _unit(index: "pd.Index") -> str | None:
    """Returns what follows the colon in the mode, such as "date:week", that gives these labels."""
    from bnbcp_ppl.labels.bins import bin_width
    from bnbcp_ppl.labels.dates import FREQUENCIES

    units = (unit for unit, freq in FREQUENCIES.items() if index.dtype == f"period[{freq}]")
    return next(units, str(width) if (width := bin_width(index)) else None)
