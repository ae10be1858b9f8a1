"""The `bnbcp` command. Its modules import the library only when they run, so help is instant."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from bnbcp_ppl.support.wording import printable

_COMMANDS = ("demo", "inspect", "fit", "summary", "report", "predict", "update")
_INTERRUPTED = 130
_ERRORS = (ValueError, TypeError, OSError, ImportError, MemoryError, FloatingPointError)


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # labels that the terminal cannot show
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            args.run(args)
            sys.stdout.flush()
        except KeyboardInterrupt:
            return _INTERRUPTED
        except BrokenPipeError:  # as in `bnbcp summary fit.nc | head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except _ERRORS as error:
            _say("error", str(error) or type(error).__name__)
            return 1
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="bnbcp", description="Find the hidden components of a large, sparse table of counts."
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name in _COMMANDS:
        module = import_module(f"{__name__}.{name}")
        purpose = (module.__doc__ or "").splitlines()[0]
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def _say(kind: str, message: object) -> None:
    print(f"bnbcp: {kind}: {printable(' '.join(str(message).splitlines()))}", file=sys.stderr)
