"""The arguments that say which data to read, shared by the commands that take data."""

import argparse
import csv
from typing import Any

import bnbcp_ppl as bnbcp


def add_arguments(parser: argparse.ArgumentParser) -> None:
    purpose = "a table (CSV, Parquet, Excel and more) or an array; several tables are read as one"
    parser.add_argument("files", nargs="+", metavar="FILE", help=purpose)
    data = parser.add_argument_group("data")
    purpose = (
        "the columns that become modes; dates are binned by :hour, :day, "
        ":week, :month or :year, and numbers by a width, as in :60"
    )
    data.add_argument("--modes", type=_names, metavar="A,B,DATE:week", help=purpose)
    data.add_argument("--count", metavar="COLUMN", help="the counts (default: one event a row)")
    purpose = "a population, an effort or the like, to which the counts are in proportion"
    data.add_argument("--exposure", metavar="COLUMN", help=purpose)
    purpose = "a sheet with a row for each sample, whose columns are all modes but the last"
    data.add_argument("--samples", metavar="FILE", help=purpose)
    purpose = "a name for each column of a table that has no header"
    data.add_argument("--columns", type=_names, metavar="A,B,C", help=purpose)
    purpose = "the last mode runs across the columns, and the others are the leading columns"
    data.add_argument("--wide", action="store_true", help=purpose)
    purpose = "columns to leave out, such as a wide table's positions and lengths"
    data.add_argument("--exclude", type=_names, metavar="A,B", help=purpose)
    purpose = "leave out the rows whose count is negative"
    data.add_argument("--drop-negative", action="store_true", help=purpose)
    data.add_argument(
        "--min-count", type=int, default=0, metavar="N", help="drop labels with fewer events"
    )
    unclear = parser.add_argument_group("for ambiguous files")
    unclear.add_argument("--encoding", metavar="NAME", help="a code page, such as cp1250")
    unclear.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,"
    )
    unclear.add_argument(
        "--date-order",
        choices=["dmy", "mdy", "ymd", "excel"],
        help="for dates such as 01/02/2024, or Excel's serial dates",
    )
    unclear.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")
    unclear.add_argument("--variable", metavar="NAME", help="an array, a layer or a 10x assay")
    unclear.add_argument(
        "--index-base", type=int, choices=[0, 1], help="the first index of numbered cells"
    )


def read(args: argparse.Namespace) -> "bnbcp.CountTensor":
    return bnbcp.read_tensor(
        args.files, args.modes, args.count, min_count=args.min_count, **options(args)
    )


def options(args: argparse.Namespace) -> dict[str, Any]:
    names = ["encoding", "decimal", "date_order", "sheet", "variable", "index_base"]
    names += ["columns", "wide", "exclude", "drop_negative", "exposure", "samples"]
    return {name: getattr(args, name) for name in names}


def _names(text: str) -> list[str]:
    """Names between commas. One that holds a comma goes in double quotes."""
    names = next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True))
    return [name.strip() for name in names if name.strip()]
