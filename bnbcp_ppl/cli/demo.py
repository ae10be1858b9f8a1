"""Decompose the flights that left New York in 2013, and write a report on them."""

import argparse
import sys
import warnings

import bnbcp_ppl as bnbcp
from bnbcp_ppl import report
from bnbcp_ppl.cli import summary
from bnbcp_ppl.data.destination import check_writable

_MAX_RANK = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", default="flights.html", help="where the report goes (default: %(default)s)"
    )


def run(args: argparse.Namespace) -> None:
    check_writable(args.out)
    print("Flights from New York in 2013 (nycflights13, CC0). The first run compiles the kernels.")
    tensor = bnbcp.load_flights()
    print(tensor, end="\n\n", flush=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*max_rank was the limit")  # said below
        fit = bnbcp.fit(tensor, max_rank=_MAX_RANK, progress=sys.stderr.isatty())
    if fit.was_interrupted:
        raise KeyboardInterrupt
    summary.show(fit)
    report.write_report(fit, args.out, title="Flights from New York, 2013")
    print(f"\nThe demo looks for {_MAX_RANK} components at most. Open {args.out} to browse them.")
