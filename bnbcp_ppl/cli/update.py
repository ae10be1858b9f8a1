"""Absorb newly arrived events into a saved fit."""

import argparse

import bnbcp_ppl as bnbcp
from bnbcp_ppl.cli import source, summary
from bnbcp_ppl.cli.fit import check_destination


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit", metavar="FIT", help="a saved fit, which is left as it is")
    source.add_arguments(parser)
    parser.add_argument("--out", required=True, help="where the new fit goes; it may be FIT")
    positions = parser.add_mutually_exclusive_group()
    purpose = "this mode's entries are all new, such as the rows of a matrix without labels"
    positions.add_argument("--append", metavar="MODE", help=purpose)
    purpose = "positions without labels are the fit's own, so the counts add up"
    positions.add_argument(
        "--no-append", dest="append", action="store_const", const=False, help=purpose
    )


def run(args: argparse.Namespace) -> None:
    check_destination(args.out, args.files)
    fit = bnbcp.update(bnbcp.load(args.fit), source.read(args), append=args.append)
    fit.save(args.out)
    summary.show(fit)
    pairs = (f"{old} -> {'none' if new is None else new}" for old, new in fit.renumbering.items())
    print(f"\nThe components' old and new numbers: {', '.join(pairs)}.")
    print(f"\nSaved to {args.out}.")
