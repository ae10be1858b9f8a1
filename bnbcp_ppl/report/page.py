"""The report: one HTML file that holds its own style, script and charts."""

import base64
import hashlib
import os
from importlib import resources

import numpy as np
import pandas as pd

from bnbcp_ppl.api.result import Fit
from bnbcp_ppl.data.split import HeldOut
from bnbcp_ppl.diagnostics.diagnosis import Diagnosis
from bnbcp_ppl.diagnostics.misfit import passes
from bnbcp_ppl.diagnostics.stability import rank_doubt, rank_probabilities
from bnbcp_ppl.queries.bursts import time_modes
from bnbcp_ppl.queries.loadings import weight_table
from bnbcp_ppl.queries.tools import check_top
from bnbcp_ppl.report import svg
from bnbcp_ppl.report.cards import PROB, SEARCHED, cards, search_index, titles
from bnbcp_ppl.report.series import objective, ordered_modes
from bnbcp_ppl.report.text import markup, number, percent
from bnbcp_ppl.support.destination import check_writable, replacing

_MARKS = {True: ("good", "passed"), False: ("bad", "problem"), None: ("unknown", "not checked")}
_NUM_BURSTS, _LEAST_BURST_BITS = 8, 0.1


def write_report(
    fit: Fit,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    top: int = 6,
    time_mode: str | None = None,
    heldout: HeldOut | None = None,
) -> None:
    """Write a page with the diagnosis, the weights and a searchable card for each component.

    It is one file that works offline. It holds labels and loadings, but no cell of the data.

    Args:
        title: by default, the names of the modes.
        top: how many labels of each mode a card shows.
        time_mode: a mode to draw as a line, besides those of dates, hours and the like.
        heldout: the second part of `tensor.split`, on which the page tests the predictions.
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"write_report takes a Fit, not {type(fit).__name__}. Make one with load.")
    check_top(top)
    check_writable(path)
    heading = title or " \N{MULTIPLICATION SIGN} ".join(fit.modes)
    page = _page(fit, fit.diagnose(heldout), markup(heading), top, time_mode)
    with replacing(path) as temporary:
        temporary.write_text(page, encoding="utf-8", newline="\n")


def _page(fit: Fit, diagnosis: Diagnosis, title: str, top: int, time_mode: str | None) -> str:
    style, script = (
        resources.files("bnbcp_ppl.report").joinpath(name).read_text(encoding="utf-8")
        for name in ("page.css", "search.js")
    )
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    weights = weight_table(fit.decomposition, PROB)
    timed, ordered = (find(fit.decomposition, time_mode) for find in (time_modes, ordered_modes))
    narrow = ""
    if fit.decomposition.has_narrow_intervals:
        narrow = f", which is narrower than <code>method={fit.decomposition.sampler!r}</code> gives"
    names = titles(fit.decomposition, ordered)
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>{style}</style>
</head>
<body>
<h1>{title}</h1>
{_introduction(fit)}
{_diagnosis(diagnosis)}
{_held_out(diagnosis)}
{_figures(fit, weights)}
{"".join(_bursts(fit, mode, names) for mode in timed)}
<section>
<h2>Components</h2>
<p class="note">A bar or a curve is a label's share of the component; the thin line or the band is
its {PROB:.0%} credible interval{narrow}.
A distinctive label has a larger share here than in all the data,
by the factor shown. The search reaches up to {max(SEARCHED, top)} leading labels of each component
and mode. Separate labels by commas to require them all.</p>
{_controls("stability" in weights)}
<div id="cards">{cards(fit, weights, names, ordered, top)}</div>
</section>
<footer>Made by bnbcp-ppl, with the model of Hu, Rai, Chen, Harding and Carin, <cite>Scalable
Bayesian Non-Negative Tensor Factorization for Massive Count Data</cite> (2015).</footer>
<script id="index" type="application/json">{search_index(fit, top)}</script>
<script>{script}</script>
</body>
</html>
"""


def _controls(has_stability: bool) -> str:
    hidden = "" if has_stability else " hidden"
    return f"""<div class="search"><input id="search" type="search"
aria-label="Search components by label" placeholder="Search by label" autocomplete="off">
<label>Labels by <select id="ranking"><option>share<option>distinctiveness</select></label>
<label{hidden}>Sort by <select id="sort"><option>weight<option>stability</select></label>
<label{hidden}><input id="stable" type="checkbox"> Stable only</label>
<output id="found"></output></div>"""


def _introduction(fit: Fit) -> str:
    tensor, settings = fit.tensor, fit.settings
    layout = " &times; ".join(
        f"{len(index):,} <bdi>{markup(mode)}</bdi>" for mode, index in fit.labels.items()
    )
    facts = {
        "components": f"{fit.rank:,}",
        "total count": f"{tensor.total:,}",
        "nonzero cells": f"{tensor.nnz:,}",
    }
    if tensor.num_missing:
        facts["missing cells"] = f"{tensor.num_missing:,}"
    facts |= {"likelihood": fit.likelihood.replace("_", " "), "method": fit.method.upper()}
    if fit.dispersion is not None:
        facts["dispersion"] = number(fit.dispersion)
    if fit.k is not None:
        facts["k"] = number(fit.k)
    exposed = ""
    if tensor.exposure:
        facts["exposure by"] = ", ".join(fit.modes[axis] for axis in tensor.exposure.modes)
        exposed = " The components describe rates."
    facts |= {"max_rank": settings["max_rank"], "seed": settings["seed"]}
    tiles = "".join(
        f"<div><dt>{name}</dt><dd>{markup(fact)}</dd></div>" for name, fact in facts.items()
    )
    return (
        f'<p class="lead">A table of counts, {layout}, taken apart into components: groups of '
        f"labels that occur together. Each is shown with the number of events that it "
        f'explains.{exposed}</p><dl class="tiles">{tiles}</dl>'
    )


def _diagnosis(diagnosis: Diagnosis) -> str:
    checks = []
    for check in diagnosis.checks:
        kind, word = _MARKS[check.passed]
        checks.append(
            f'<li><span class="mark {kind}">{word}</span><b>{markup(check.name)}</b>'
            f"<span>{markup(check.message)}</span></li>"
        )
    table = diagnosis.predictive[["observed", "expected", "low", "high"]]
    passed = passes(table).map({True: "yes", False: "no"})
    statistics = _table(
        ["statistic", "observed", "expected", "from", "to", "passes"],
        [[markup(name), *map(number, row), passed[name]] for name, row in table.iterrows()],
    )
    details = f"<details><summary>Predictive checks in numbers</summary>{statistics}</details>"
    answers = "".join(
        f'<p class="{_MARKS[answer.passed][0]}"><b class="mark">{question}</b> '
        f"{markup(answer.message)}</p>"
        for question, answer in diagnosis.answers.items()
    )
    results = {check.passed for check in diagnosis.checks}
    worst = next(result for result in (False, None, True) if result in results)
    return (
        f'<section class="verdict {_MARKS[worst][0]}">'
        f'<h2 id="verdict">{markup(diagnosis.verdict)}</h2>{answers}'
        f'<ul class="checks">{"".join(checks)}</ul>'
        f"{details if len(table) else ''}</section>"
    )


def _held_out(diagnosis: Diagnosis) -> str:
    if diagnosis.coverage is None or diagnosis.pit is None:
        return ""
    rows = [[band, f"{n:,}", percent(share)] for band, n, share in diagnosis.coverage.itertuples()]
    return (
        '<section class="figures"><figure><figcaption>Held-out counts within their 90% intervals'
        f"</figcaption>{_table(['expected count', 'cells', 'covered'], rows)}</figure>"
        "<figure><figcaption>Where held-out counts fall in their predictive distributions (PIT). "
        f"The bars should be level</figcaption>{svg.pit_chart(diagnosis.pit)}</figure></section>"
    )


def _figures(fit: Fit, weights: pd.DataFrame) -> str:
    pale = "; pale ones are not stable" if not np.all(weights.get("stable", True)) else ""
    charts = {f"Events, by component{pale}": svg.spectrum_chart(weights)}
    if len(ranks := rank_probabilities(fit.decomposition)) > 1:
        is_doubtful = rank_doubt(fit.decomposition)
        caption = "The rank, on which the runs disagree" if is_doubtful else "Posterior of the rank"
        charts[caption] = svg.rank_chart(ranks)
    if len(values := objective(fit)) > 1:
        charts[f"Convergence: {values.name}"] = svg.convergence_chart(values)
    figures = (
        f"<figure><figcaption>{caption}</figcaption>{chart}</figure>"
        for caption, chart in charts.items()
    )
    return f'<section class="figures">{"".join(figures)}</section>'


def _bursts(fit: Fit, mode: str, names: list[str]) -> str:
    rows, found = [], fit.bursts(mode, top=_NUM_BURSTS).iloc[:, len(fit.modes) - 1 :]
    for component, start, peak, end, share, score in found.itertuples(index=False):
        if score >= _LEAST_BURST_BITS:
            link = f'<a href="#component-{component}">{component}: {names[component]}</a>'
            rows.append([link, markup(start), markup(peak), markup(end), markup(percent(share))])
    if not rows:
        return ""
    return (
        f"<section><h2>Bursts in <bdi>{markup(mode)}</bdi></h2>"
        '<p class="note">The components that crowd most into one stretch of time.</p>'
        f"{_table(['component', 'start', 'peak', 'end', 'share of its weight'], rows)}</section>"
    )


def _table(heads: list[str], rows: list[list[str]]) -> str:
    """Of cells that are HTML already."""
    head = "".join(f"<th>{each}</th>" for each in heads)
    body = "".join(f"<tr>{''.join(f'<td>{each}</td>' for each in row)}</tr>" for row in rows)
    return f'<div class="table"><table><tr>{head}</tr>{body}</table></div>'
