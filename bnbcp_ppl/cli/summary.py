"""Show a saved fit's components with their top labels."""

import argparse
import shutil
import textwrap
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bnbcp_ppl.posterior.fit import Fit


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit", help="a file that `bnbcp fit` wrote")


def run(args: argparse.Namespace) -> None:
    from bnbcp_ppl.posterior.storage import load

    show(load(args.fit), limit=None)


def show(fit: "Fit", limit: int | None = 10, top: int = 4) -> None:
    """Print the `limit` heaviest components, each with `top` labels a mode."""
    from bnbcp_ppl.data.labels import printable

    width = min(shutil.get_terminal_size().columns, 100)
    print(textwrap.fill(repr(fit)[1:-1], width))
    for component, (weight, share, *tops) in enumerate(fit.summary(top).to_numpy()[:limit]):
        print(f"\nComponent {component}: weight {weight:,.0f} ({share:.1%})")
        for mode, labels in zip(fit.modes, tops, strict=True):
            print(textwrap.fill(f"  {printable(mode)}: {labels}", width, subsequent_indent="    "))
