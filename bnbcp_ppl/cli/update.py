"""Absorb newly arrived events into a saved fit."""

import argparse

import bnbcp_ppl as bnbcp
from bnbcp_ppl.cli import source, summary
from bnbcp_ppl.cli.fit import check_destination


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit", metavar="FIT", help="a saved fit, which is left as it is")
    source.add_arguments(parser)
    parser.add_argument("--out", required=True, help="where the new fit goes; it may be FIT")


def run(args: argparse.Namespace) -> None:
    check_destination(args.out, args.files)
    fit = bnbcp.update(bnbcp.load(args.fit), source.read(args))
    fit.save(args.out)
    summary.show(fit)
    print(f"\nSaved to {args.out}.")
