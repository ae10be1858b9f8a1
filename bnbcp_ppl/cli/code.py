"""A user's Python files: a model, or a likelihood function."""

import argparse
import runpy
from pathlib import Path
from typing import Any

import bnbcp_ppl as bnbcp

_SIGNATURES = {"model": "model(tensor, max_rank)", "likelihood": "likelihood(mean, cells)"}


def add_fit_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit", help="a file that `bnbcp fit` wrote")
    purpose = "the file with the fit's likelihood function, if it has one"
    parser.add_argument("--likelihood", metavar="FILE.py", help=purpose)


def load_fit(args: argparse.Namespace) -> "bnbcp.Fit":
    return bnbcp.load(args.fit, **read(args.likelihood, "likelihood"))


def read(path: str | None, *wanted: str) -> dict[str, Any]:
    """Returns the first of these functions that the file defines, and a model's `guide`."""
    if path is None:
        return {}
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no {wanted[0]} file {path!r}.")
    try:
        names = runpy.run_path(path)
    except Exception as error:
        raise ValueError(f"{path} failed to run: {type(error).__name__}: {error}") from error
    if not (found := next((name for name in wanted if callable(names.get(name))), None)):
        signatures = " or ".join(_SIGNATURES[name] for name in wanted)
        raise ValueError(f"{path} must define a function {signatures}.")
    taken = (found, "guide") if found == "model" else (found,)
    return {name: names[name] for name in taken if name in names}
