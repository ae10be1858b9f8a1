"""Held-out comparison of models, with errors that allow for the cells and for the seeds."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.split import HeldOut
from bnbcp_ppl.diagnostics.scoring import check_unseen, placed
from bnbcp_ppl.posterior.decomposition import Decomposition

_LEAST_CLUSTERS = 10


class _Scored(NamedTuple):
    terms: Floats  # of the log-likelihood, by cell
    mae: float
    num_runs: int
    run_variance: float  # of the terms' sum, under other seeds


def compare(models: Mapping[str, Sequence[Decomposition]], heldout: HeldOut) -> pd.DataFrame:
    cells = heldout
    for group in models.values():  # all are judged on the cells that all can place
        for fit in group:
            cells = placed(fit, cells)[1]
    scores = {name: _over_seeds([_scored(name, f, cells) for f in g]) for name, g in models.items()}
    ranked = sorted(scores.items(), key=lambda item: -item[1].terms.sum())
    best, rows = ranked[0][1], {}
    for name, own in ranked:
        differences = own.terms - best.terms
        variance = len(differences) * differences.var()
        if min(own.num_runs, best.num_runs) == 1:
            variance = max(variance, _clustered_variance(differences, cells.indices))
        variance += own.run_variance + best.run_variance
        rows[name] = {
            "log_likelihood": own.terms.sum(),
            "difference": differences.sum(),
            "difference_se": 0.0 if own is best else np.sqrt(variance),
            "mae": own.mae,
            "rank": round(np.median([fit.rank for fit in models[name]])),
            "runs": own.num_runs,
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def _scored(name: str, fit: Decomposition, heldout: HeldOut) -> _Scored:
    """A fit's predictions average its runs, so their variation is found by the jackknife."""
    cells, exposures = placed(fit, heldout)[0], heldout.exposures
    check_unseen(f"The fit {name!r}", fit, cells)
    fit.likelihood.check(heldout.counts)

    def terms(means: Floats) -> Floats:
        rates = fit.likelihood.rates(means, fit.posterior.theta)
        return heldout.weights * fit.likelihood.log_prob(heldout.counts, rates, fit.posterior.theta)

    by_run = []
    for predictors in fit.posterior.predictors_by_run():
        total, count = np.zeros(len(cells)), 0
        for parameters in predictors:
            total += fit.likelihood.mean(
                fit.rates_at(parameters, cells, exposures), parameters.theta
            )
            count += 1
        by_run.append(total / count)
    count = 1 if fit.settings["model"].get("has_init") else len(by_run)
    variance = 0.0
    if count > 1:
        without = [terms(np.delete(by_run, i, axis=0).mean(axis=0)).sum() for i in range(count)]
        variance = (count - 1) * float(np.var(without))
    means = np.mean(by_run, axis=0)
    mae = np.average(np.abs(heldout.counts - means), weights=heldout.weights)
    return _Scored(terms(means), float(mae), count, variance)


def _over_seeds(fits: list[_Scored]) -> _Scored:
    if len(fits) == 1:
        return fits[0]
    terms, maes, num_runs, _ = map(np.array, zip(*fits, strict=True))
    variance = terms.sum(axis=1).var(ddof=1) / len(fits)
    return _Scored(terms.mean(axis=0), maes.mean(), int(num_runs.sum()), variance)


def _clustered_variance(differences: Floats, cells: Ints) -> float:
    """Of their sum, if the cells of a label err together, in the mode where that is largest.

    Runs differ by whole components, and so by whole labels. This stands in for the variation that
    one run cannot show.
    """
    deviations = pd.Series(differences - differences.mean())
    by_label = (deviations.groupby(labels).sum() for labels in cells.T)
    return max([0.0, *(float(sums @ sums) for sums in by_label if len(sums) >= _LEAST_CLUSTERS)])
