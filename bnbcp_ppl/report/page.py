"""The report: one HTML file that holds its own style, script and charts."""

import base64
import hashlib
import os
from importlib import resources

import pandas as pd

from bnbcp_ppl.api.result import Fit
from bnbcp_ppl.data.destination import check_writable, replacing
from bnbcp_ppl.diagnostics.diagnosis import Diagnosis
from bnbcp_ppl.queries.bursts import time_modes
from bnbcp_ppl.queries.loadings import weight_table
from bnbcp_ppl.queries.tools import check_top
from bnbcp_ppl.report import svg
from bnbcp_ppl.report.cards import PROB, SEARCHED, cards, search_index
from bnbcp_ppl.report.series import objective
from bnbcp_ppl.report.text import markup, named, number, percent

_MARKS = {True: ("good", "passed"), False: ("bad", "problem"), None: ("unknown", "not checked")}
_NUM_BURSTS, _LEAST_BURST_BITS = 8, 0.1


def write_report(
    fit: Fit,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    top: int = 6,
    time_mode: str | None = None,
) -> None:
    """Write a page with the diagnosis, the weights and a searchable card for each component.

    It is one file that works offline. It holds labels and loadings, but no cell of the data.

    Args:
        title: by default, the names of the modes.
        top: how many labels of each mode a card shows.
        time_mode: a mode to draw as a line, besides those that hold dates.
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"write_report takes a Fit, not {type(fit).__name__}. Make one with load.")
    check_top(top)
    check_writable(path)
    heading = title or " \N{MULTIPLICATION SIGN} ".join(fit.modes)
    page = _page(fit, markup(heading), top, time_modes(fit.decomposition, time_mode))
    with replacing(path) as temporary:
        temporary.write_text(page, encoding="utf-8", newline="\n")


def _page(fit: Fit, title: str, top: int, timed: list[str]) -> str:
    style, script = (
        resources.files("bnbcp_ppl.report").joinpath(name).read_text(encoding="utf-8")
        for name in ("page.css", "search.js")
    )
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    diagnosis, weights = fit.diagnose(), weight_table(fit.decomposition, PROB)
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
{_figures(fit, weights)}
{"".join(_bursts(fit, mode) for mode in timed)}
<section>
<h2>Components</h2>
<p class="note">A bar is a label's share of the component's events; the thin line on it, or the
band around a curve, is its {PROB:.0%} credible interval. The search reaches up to
{max(SEARCHED, top)} leading labels of each component and mode. Separate labels by commas to
require them all.</p>
<div class="search"><input id="search" type="search" aria-label="Search components by label"
placeholder="Search by label" autocomplete="off"><output id="found"></output></div>
<div id="cards">{cards(fit, weights, timed, diagnosis.recurrence, top)}</div>
</section>
<footer>Made by bnbcp-ppl, with the model of Hu, Rai, Chen, Harding and Carin, <cite>Scalable
Bayesian Non-Negative Tensor Factorization for Massive Count Data</cite> (2015).</footer>
<script id="index" type="application/json">{search_index(fit, top)}</script>
<script>{script}</script>
</body>
</html>
"""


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
    facts |= {"max_rank": settings["max_rank"], "seed": settings["seed"]}
    tiles = "".join(
        f"<div><dt>{name}</dt><dd>{markup(fact)}</dd></div>" for name, fact in facts.items()
    )
    unit = "events" if fit.dispersion is None else "clumps of events"
    return (
        f'<p class="lead">A table of counts, {layout}, taken apart into components: groups of '
        f"labels that occur together. A component's weight is the number of {unit} that it "
        f'explains.</p><dl class="tiles">{tiles}</dl>'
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
    statistics = _table(
        ["statistic", "observed", "expected", "from", "to"],
        [[markup(name), *map(number, row)] for name, row in table.iterrows()],
    )
    details = f"<details><summary>Predictive checks in numbers</summary>{statistics}</details>"
    return (
        f'<section class="verdict {_MARKS[diagnosis.trustworthy][0]}">'
        f'<h2 id="verdict">{markup(diagnosis.verdict)}</h2>'
        f'<ul class="checks">{"".join(checks)}</ul>'
        f"{details if len(table) else ''}</section>"
    )


def _figures(fit: Fit, weights: pd.DataFrame) -> str:
    charts = {"Spectrum of weights": svg.spectrum_chart(weights)}
    if len(ranks := fit.rank_probabilities) > 1:
        charts["Posterior of the rank"] = svg.rank_chart(ranks)
    if len(values := objective(fit)) > 1:
        charts[f"Convergence: {values.name}"] = svg.convergence_chart(values)
    figures = (
        f"<figure><figcaption>{caption}</figcaption>{chart}</figure>"
        for caption, chart in charts.items()
    )
    return f'<section class="figures">{"".join(figures)}</section>'


def _bursts(fit: Fit, mode: str) -> str:
    rows, others = [], [name for name in fit.modes if name != mode]
    for *leaders, component, start, peak, end, share, score in fit.bursts(
        mode, top=_NUM_BURSTS
    ).itertuples(index=False):
        if score >= _LEAST_BURST_BITS:
            names = " · ".join(map(named, others, leaders))
            link = f'<a href="#component-{component}">{component}: {names}</a>'
            rows.append([link, markup(start), markup(peak), markup(end), markup(percent(share))])
    if not rows:
        return ""
    return (
        f"<section><h2>Bursts in <bdi>{markup(mode)}</bdi></h2>"
        '<p class="note">The components whose events crowd most into one stretch of time.</p>'
        f"{_table(['component', 'start', 'peak', 'end', 'share of its events'], rows)}</section>"
    )


def _table(heads: list[str], rows: list[list[str]]) -> str:
    """Of cells that are HTML already."""
    head = "".join(f"<th>{each}</th>" for each in heads)
    body = "".join(f"<tr>{''.join(f'<td>{each}</td>' for each in row)}</tr>" for row in rows)
    return f'<div class="table"><table><tr>{head}</tr>{body}</table></div>'
