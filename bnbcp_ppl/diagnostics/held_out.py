"""Checks on cells that the fit never saw: its score, and the coverage of its intervals."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import bdtr

from bnbcp_ppl.compiler.built_in import built_in
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.scanned import in_memory
from bnbcp_ppl.data.split import HeldOut
from bnbcp_ppl.diagnostics.check import Check, more_runs, wider_likelihood
from bnbcp_ppl.diagnostics.predictive_checks import band_name, band_of
from bnbcp_ppl.diagnostics.scoring import check_unseen, placed
from bnbcp_ppl.inference.search.searcher import solve
from bnbcp_ppl.inference.settings import Settings
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.posterior.predictive import predictive

PROB = 0.9
_ENOUGH, _BY_CHANCE = 0.83, 0.02  # a coverage; and the chance of one so low, below which it fails
_FEW_CELLS = 20
_TIE = 0.002  # of the rank-one model's score
_BINS = 10
NOT_TESTED = Check(
    "held out",
    None,
    "No held-out cells were given. Fit the first part of tensor.split(0.1), and pass the second "
    "to diagnose; on the command line, use --hold-out 0.1.",
)


class Test(NamedTuple):
    checks: list[Check]
    scores: pd.Series
    coverage: pd.DataFrame
    pit: pd.Series


def tested(fit: Decomposition, heldout: HeldOut) -> Test:
    cells, heldout = placed(fit, heldout)
    check_unseen("This fit", fit, cells)
    counts, weights = heldout.counts, heldout.weights
    own = fit.log_prob(cells, counts, exposures := fit.heldout_exposures(cells, heldout))
    scores = pd.Series(
        {
            "fit": np.average(own, weights=weights),
            "rank one": np.average(_rank_one(fit, cells, heldout), weights=weights),
        },
        name="mean log-probability",
    )
    distribution = predictive(fit, cells, exposures)
    means, (below, upto) = distribution.means, distribution.cdf(counts - 1, counts)
    is_covered = (upto >= (1 - PROB) / 2) & (below < (1 + PROB) / 2)
    coverage = pd.DataFrame(
        [
            (band_name(band), len(at), np.average(is_covered[at], weights=weights[at]))
            for band, at in sorted(pd.Series(means).groupby(band_of(means)).indices.items())
        ],
        columns=["expected count", "cells", "coverage"],
    ).set_index("expected count")
    checks = [_check_score(fit, scores), _check_coverage(fit, coverage)]
    return Test(checks, scores, coverage, _pit(below, upto, weights))


def _rank_one(fit: Decomposition, cells: Ints, heldout: HeldOut) -> Floats:
    """The log-probabilities under the model in which the modes are independent."""
    tensor = in_memory(fit.tensor)
    state = solve(tensor, built_in(tensor, 1, None, fit.likelihood.argument)[0], Settings("vb", 1))
    rates = fit.rates_at(state.conditional().mean(), cells, fit.heldout_exposures(cells, heldout))
    return fit.likelihood.at(cells).log_prob(heldout.counts, rates, state.theta)


def _check_score(fit: Decomposition, scores: pd.Series) -> Check:
    own, plain = scores
    message = (
        f"A held-out cell has a mean log-probability of {own:,.4g}. Under the rank-one model, in "
        f"which the modes are independent, it is {plain:,.4g}."
    )
    if own >= plain - _TIE * abs(plain):
        return Check("score", True, message)
    advice = f" So the components fit noise.{wider_likelihood(fit) or ' Lower max_rank.'}"
    return Check("score", False, message + advice)


def _check_coverage(fit: Decomposition, table: pd.DataFrame) -> Check:
    chances = bdtr(np.floor(table["coverage"] * table["cells"] + 1e-9), table["cells"], PROB)
    is_low = table["coverage"] < _ENOUGH
    is_wrong, is_judged = is_low & (chances < _BY_CHANCE), table["cells"] >= _FEW_CELLS
    if not (is_wrong | is_judged).any():
        return Check("coverage", None, "There are too few held-out cells to tell. Hold out more.")
    band = table["coverage"][is_wrong if is_wrong.any() else is_judged].idxmin()
    size, share = table.loc[band]
    message = (
        f"The {PROB:.0%} intervals do worst where the expected count is {band}: there they hold "
        f"{share:.0%} of {size:,.0f} held-out counts."
    )
    if is_wrong.any():
        advice = wider_likelihood(fit) or f" Several runs widen them. {more_runs(fit, 4)}"
        return Check("coverage", False, message + advice)
    if share < _ENOUGH:
        return Check("coverage", None, f"{message} That may be chance. Hold out more cells.")
    return Check("coverage", True, message)


def _pit(below: Floats, upto: Floats, weights: Floats) -> pd.Series:
    """The probability integral transform. A count is spread evenly over its step of the
    distribution function, so under the right model each tenth gets a tenth."""
    edges, steps = np.linspace(0, 1, _BINS + 1), np.maximum(upto - below, 1e-12)
    inner = [np.average(np.clip((x - below) / steps, 0, 1), weights=weights) for x in edges[1:-1]]
    shares = np.diff([0, *inner, 1])
    return pd.Series(shares, pd.IntervalIndex.from_breaks(edges.round(6)), name="share")
