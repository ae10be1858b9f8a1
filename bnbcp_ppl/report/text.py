"""Labels and numbers as a picture or a page shows them."""

import html
import math
import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from bnbcp_ppl.support.wording import printable

# Unlike a terminal, a page can show the joiners and special spaces that many scripts need.
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
LEAST_SHOWN = 0.01  # of the top loading; a label with less is left out, as its bar is unseen


def shown(label: object) -> str:
    """A label with its control characters spelled out. A week goes by its first day."""
    if isinstance(label, pd.Period) and label.freqstr.startswith("W"):
        return str(label).partition("/")[0]
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return str(label.date())
    return _CONTROLS.sub(lambda match: printable(match[0]), str(label))


def markup(label: object) -> str:
    """A label as HTML, for the content of an element or a quoted attribute."""
    return html.escape(shown(label))


def isolated(label: object) -> str:
    """A label as HTML whose direction of writing does not affect its neighbours."""
    return f"<bdi>{markup(label)}</bdi>"


def named(mode: str, label: object) -> str:
    """A label as HTML that stands alone: a bare number gains its mode's name."""
    return isolated(f"{mode} {label}" if str(label).isdigit() else label)


def weight_facts(row: Mapping[Any, Any]) -> list[str]:
    """Of a row of the table of weights."""
    facts = [f"{number(row['events'])} events", f"{percent(row['share'])} of all"]
    if math.isfinite(row.get("r_hat", math.inf)):
        facts += [f"R-hat {row['r_hat']:.2f}", f"ESS {row['ess']:,.0f}"]
    return facts


def stability_fact(row: Mapping[Any, Any] | pd.Series) -> str | None:
    if "stability" not in row:
        return None
    return f"{'stable' if row['stable'] else 'not stable'} ({row['stability']:.2f})"


def percent(share: float) -> str:
    if share >= 0.0995:
        return f"{share:.0%}"
    return f"{share:.1%}" if share >= 0.0005 else "<0.1%"


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
