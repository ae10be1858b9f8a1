"""Write a saved fit as one HTML page, to browse offline or to send to a colleague."""

import argparse
from pathlib import Path

from bnbcp_ppl import report
from bnbcp_ppl.cli import code


def add_arguments(parser: argparse.ArgumentParser) -> None:
    code.add_fit_arguments(parser)
    parser.add_argument("--out", metavar="FILE", help="default: the fit's name, ending in .html")
    parser.add_argument("--title", help="default: the names of the modes")
    parser.add_argument(
        "--top", type=int, default=6, metavar="N", help="labels of each mode on a card (default: 6)"
    )
    purpose = "a mode to draw as a line, besides those of dates, hours and the like"
    parser.add_argument("--time-mode", metavar="MODE", help=purpose)


def run(args: argparse.Namespace) -> None:
    fit = code.load_fit(args)
    out = Path(args.out or Path(args.fit).with_suffix(".html"))
    if out.exists() and out.samefile(args.fit):
        raise ValueError(f"The report would overwrite the fit {args.fit}. Give --out another name.")
    report.write_report(fit, out, title=args.title, top=args.top, time_mode=args.time_mode)
    print(f"Wrote {out}")
