"""Structure that is left in the residuals: labels of one mode against stretches of another.

The residuals of each such group of cells are added up, so that a slight misfit that lasts stands
out from the noise. The same is done to replicates of the cells.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.scanned import label_totals
from bnbcp_ppl.diagnostics.check import Check, more_runs, wider_likelihood
from bnbcp_ppl.diagnostics.pointwise import blind_cells
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.readers.columns.timeline import time_order, timeline
from bnbcp_ppl.support.wording import printable

_NUM_CELLS, _NUM_REPLICATES = 200_000, 39
_NUM_LABELS, _NUM_STRETCHES = 100, 8  # the busiest labels are looked at
_LEAST_EXPECTED = 5  # events in a group
# With enough data every model is measurably wrong, so a pattern must also be this strong.
_TIMES_CHANCE, _TOLERATED = 5.0, 0.02


class Pattern(NamedTuple):
    ratios: pd.DataFrame  # observed over expected counts: labels x stretches
    scores: Floats  # likewise, the residuals in standard errors
    strength: float  # the mean square of those, over that of the replicates
    error: float  # the typical relative error of a group, beyond chance
    is_beyond_chance: bool

    @property
    def matters(self) -> bool:
        return self.is_beyond_chance and self.strength > _TIMES_CHANCE and self.error > _TOLERATED


def strongest_pattern(fit: Decomposition) -> Pattern:
    cells, theta = blind_cells(fit.tensor, _NUM_CELLS), fit.theta
    rates = fit.fitted_rates(fit.posterior_mean, cells.indices)
    own, repeated = fit.likelihood.at(cells.indices), np.tile(rates, (_NUM_REPLICATES, 1))
    means, variances = own.mean(rates, theta), own.variance(rates, theta)
    replicates = own.sample(repeated, theta, np.random.default_rng(0))
    # In a sparse tensor, the counts and their replicates are nearly all zeros.
    terms: list[tuple[Any, Any]] = [(slice(None), means), (slice(None), variances)]
    terms += [(at := np.flatnonzero(x), x[at]) for x in (cells.counts, *replicates)]
    stretches = [_stretches(fit.labels[mode]) for mode in fit.modes]
    columns = [places[x] for (places, _), x in zip(stretches, cells.indices.T, strict=True)]
    found = []
    for one, totals in enumerate(label_totals(fit.tensor)):
        busiest = np.sort(np.argsort(-totals, kind="stable")[:_NUM_LABELS])
        rows = 1 + pd.Index(busiest).get_indexer(cells.indices[:, one])  # 0 holds all the others
        for other, (_, names) in enumerate(stretches):
            if other != one:
                groups, size = rows * len(names) + columns[other], (1 + len(busiest)) * len(names)
                sums = [np.bincount(groups[at], x, size)[len(names) :] for at, x in terms]
                found.append(
                    _pattern(np.array(sums, float), fit.labels[fit.modes[one]][busiest], names)
                )
    return max(found, key=lambda pattern: (pattern.matters, pattern.strength))


def check_pattern(fit: Decomposition, pattern: Pattern) -> Check:
    if not pattern.matters:
        message = (
            f"The residuals' strongest pattern is {pattern.strength:,.1f} times that of "
            "replicates, and too slight to matter."
        )
        return Check("patterns", True, message)
    ratios = pattern.ratios
    row, column = np.unravel_index(np.abs(pattern.scores).argmax(), ratios.shape)
    mode, along = map(printable, (ratios.index.name, ratios.columns.name))
    message = (
        f"The residuals have a pattern by {mode} and {along}, {pattern.strength:,.1f} times as "
        f"strong as in replicates. For {mode} {printable(ratios.index[row])}, {along} "
        f"{printable(ratios.columns[column])}, the counts are {ratios.iat[row, column]:.2f} times "
        "those expected. See report.plot_residuals."
    )
    return Check("patterns", False, f"{message} {_remedy(fit, str(ratios.columns.name))}".strip())


def _remedy(fit: Decomposition, along: str) -> str:
    options = fit.settings["model"]
    if fit.rank == fit.settings["max_rank"]:
        return "Raise max_rank."
    may_add_time = not (options["own_model"] or (options["prior"] or {}).get("dynamic"))
    if may_add_time and timeline(fit.labels[along]).is_known:
        return f"If {printable(along)} is time, fit with prior=Prior(dynamic={along!r})."
    if wider := wider_likelihood(fit):
        return wider.strip()
    if len(fit.posterior.runs) == 1:
        return f"Another run may find what this one missed. {more_runs(fit, 4)}"
    return "Do not rely on the predictions there."


def _stretches(labels: pd.Index) -> tuple[Ints, pd.Index]:
    """Each label's stretch of neighbours, in order of time if they have one; and their names."""
    order = time_order(labels)
    parts = np.array_split(order, min(_NUM_STRETCHES, len(order)))
    names = [" to ".join(map(str, labels[pd.unique(part[[0, -1]])])) for part in parts]
    stretches = np.repeat(np.arange(len(parts)), list(map(len, parts)))[np.argsort(order)]
    return stretches, pd.Index(names, name=labels.name)


def _pattern(sums: Floats, labels: pd.Index, stretches: pd.Index) -> Pattern:
    """From each group's mean, variance, count and replicated counts."""
    means, variances, counts = sums[0], sums[1], sums[2:]
    is_judged = means >= _LEAST_EXPECTED
    residuals = (counts - means) * is_judged
    scores = residuals / np.sqrt(variances + 1e-9)
    own, *others = (scores**2).sum(axis=1)
    squares = (residuals**2 / np.maximum(means, _LEAST_EXPECTED)).sum(axis=1)
    error = np.sqrt(max(squares[0] - squares[1:].mean(), 0) / max(means[is_judged].sum(), 1))
    shape, ratios = (len(labels), -1), np.where(is_judged, counts[0] / (means + 1e-9), np.nan)
    table = pd.DataFrame(ratios.reshape(shape), labels, stretches)
    strength = own / (np.mean(others) + 1e-9)
    return Pattern(table, scores[0].reshape(shape), strength, error, own > max(others))
