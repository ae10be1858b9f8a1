"""A fit as a notebook shows it."""

from html import escape
from typing import TYPE_CHECKING

from bnbcp_ppl.data.labels import printable

if TYPE_CHECKING:
    from bnbcp_ppl.posterior.fit import Fit

_SHOWN = 10


def fit_html(fit: "Fit") -> str:
    rows = [_row("th", ["component", "weight", "share", *map(printable, fit.modes)])]
    for component, (weight, share, *tops) in enumerate(fit.summary().to_numpy()[:_SHOWN]):
        rows.append(_row("td", [str(component), f"{weight:,.0f}", f"{share:.1%}", *tops]))
    rest = f"<p>... and {fit.rank - _SHOWN} lighter components.</p>" if fit.rank > _SHOWN else ""
    # The classes keep MathJax from typesetting labels that hold dollar signs.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{escape(repr(fit)[1:-1])}</b></p>'
        f"<table>{''.join(rows)}</table>{rest}</div>"
    )


def _row(tag: str, texts: list[str]) -> str:
    cells = (f'<{tag} style="text-align: left">{escape(text)}</{tag}>' for text in texts)
    return f"<tr>{''.join(cells)}</tr>"
