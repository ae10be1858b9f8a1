"""Show a saved fit's components, look a label up, check the fit, or export it."""

import argparse
import textwrap
from typing import TYPE_CHECKING

import bnbcp_ppl as bnbcp
from bnbcp_ppl.cli import code, tables
from bnbcp_ppl.support.wording import printable

if TYPE_CHECKING:
    import pandas as pd


_TOP_IN_OVERVIEW, _TOP = 4, 10
_LONGEST_MODE, _MOST_SITES = 16, 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    code.add_fit_arguments(parser)
    question = parser.add_mutually_exclusive_group()
    purpose = "their top labels, with credible intervals"
    question.add_argument("--component", type=int, nargs="+", metavar="N", help=purpose)
    for flag, purpose in (
        ("--mixture", "how a label divides among the components"),
        ("--similar", "the labels most like this one"),
    ):
        question.add_argument(flag, type=tables.assignment, metavar="MODE=LABEL", help=purpose)
    question.add_argument(
        "--bursts", nargs="?", const="", metavar="MODE", help="the components that burst in time"
    )
    question.add_argument("--diagnose", action="store_true", help="whether to trust the fit")
    question.add_argument(
        "--export", metavar="FOLDER", help="write weights, top labels and factors as tables"
    )
    parser.add_argument("--format", choices=("csv", "parquet"), help="of --export (default: csv)")
    purpose = f"how many labels or rows (default: {_TOP}; in the overview, {_TOP_IN_OVERVIEW})"
    parser.add_argument("--top", type=int, metavar="N", help=purpose)
    tables.add_output_arguments(parser)


def run(args: argparse.Namespace) -> None:
    if args.format and args.export is None:
        raise ValueError("--format goes with --export. A file for --out is written as it is named.")
    if args.out and (args.diagnose or args.export is not None):
        raise ValueError("--out does not go with --diagnose or --export. Leave it out.")
    fit, top = code.load_fit(args), _TOP if args.top is None else args.top
    if args.diagnose:
        print(fit.diagnose())
    elif args.export is not None:
        for path in fit.export(args.export, args.format or "csv", top=top, prob=args.prob):
            print(f"Wrote {path}")
    elif (table := _answer(fit, args, top)) is not None:
        tables.deliver(table, args.out)
    else:
        show(fit, None, _TOP_IN_OVERVIEW if args.top is None else args.top)
        show_next_step(fit, args.fit, args.likelihood)


def _answer(fit: "bnbcp.Fit", args: argparse.Namespace, top: int) -> "pd.DataFrame | None":
    from bnbcp_ppl.queries.tools import check_top

    check_top(top)
    if args.mixture:
        return fit.mixture(*args.mixture).head(top)
    if args.similar:
        return fit.similar_labels(*args.similar, top=top)
    if args.bursts is not None:
        return fit.bursts(args.bursts or None, top=top)
    if args.component or args.out:
        return fit.top_labels(component=args.component, top=top, prob=args.prob)
    return None


def show(fit: "bnbcp.Fit", limit: int | None = 10, top: int = _TOP_IN_OVERVIEW) -> None:
    """Print the `limit` heaviest components, each with up to `top` labels a mode."""
    from bnbcp_ppl.queries.loadings import weight_table
    from bnbcp_ppl.queries.sites import site_table
    from bnbcp_ppl.report.text import stability_fact, weight_facts

    width = min(tables.line_width(), 100)
    names = [tables.clipped(printable(mode), _LONGEST_MODE) for mode in fit.modes]
    indent = max(map(tables.width_of, names)) + 4
    weights = weight_table(fit.decomposition, 0.9)[:limit]
    tops = fit.top_labels(component=list(weights["component"]), top=top)
    by_place = dict(list(tops.groupby(["component", "mode"])))
    print(textwrap.fill(repr(fit)[1:-1], width))
    for component, row in enumerate(weights.to_dict("records")):
        facts = ", ".join(filter(None, [*weight_facts(row), stability_fact(row)]))
        own = f" ({printable(row['name'])})" if row.get("name") else ""
        print("\n" + textwrap.fill(f"Component {component}{own}: {facts}", width))
        for mode, name in zip(fit.modes, names, strict=True):
            heading = f"  {name}" + " " * (indent - 2 - tables.width_of(name))
            lines = _lines(by_place[component, mode], max(width - indent, 20))
            print(heading + ("\n" + " " * indent).join(lines))
    if rest := fit.rank - len(weights):
        print(f"\n... and {rest} lighter {'component' if rest == 1 else 'components'}.")
    if fit.decomposition.likelihood.record and len(sites := site_table(fit.decomposition)):
        print("\nThe likelihood's sites, with 90% intervals:")
        for name, (median, low, high) in sites[:_MOST_SITES].iterrows():
            print(f"  {printable(name)}: {median:.3g} ({low:.3g} to {high:.3g})")
        if len(sites) > _MOST_SITES:
            print(f"  ... and {len(sites) - _MOST_SITES:,} more, which Fit.to_arviz has.")
    if fit.tensor.exposure:
        print("\nThe labels' percentages are shares of the rate, and not of the events.")


def show_next_step(fit: "bnbcp.Fit", path: str, code_path: str | None) -> None:
    hint = f"To check this fit, run: bnbcp summary {printable(path)} --diagnose"
    if fit.decomposition.likelihood.record:
        hint += f" --likelihood {printable(code_path or 'FILE.py')}"
    if (found := fit.decomposition).has_narrow_intervals:
        hint += (
            f"\nIntervals are approximate; for ones to publish, fit with --method {found.sampler}."
        )
    print(f"\n{hint}")


def _lines(tops: "pd.DataFrame", width: int) -> list[str]:
    """Labels with their loadings, wrapped between labels. Negligible ones are left out."""
    lines: list[str] = []
    for label, loading in zip(tops["label"], tops["loading"], strict=True):
        if loading < 0.01 * tops["loading"].iloc[0]:
            break
        share = f" ({100 * loading:.2g}%)" if loading < 0.995 else " (100%)"
        entry = tables.clipped(printable(label), width - len(share) - 1) + share
        if lines and tables.width_of(f"{lines[-1]}, {entry},") <= width:
            lines[-1] += f", {entry}"
        else:
            lines = [*lines[:-1], *(f"{line}," for line in lines[-1:]), entry]
    return lines
