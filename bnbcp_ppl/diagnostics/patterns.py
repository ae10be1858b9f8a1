"""Structure that is left in the residuals, by the labels of two modes.

The residuals of each pair of labels are added up, so that a slight misfit that lasts stands out
from the noise. So are those of each label in each stretch of an ordered mode. Every such table is
judged as a whole and row by row, against the same sums of replicates.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.scanned import label_totals
from bnbcp_ppl.diagnostics.check import Check, listed, more_runs, wider_likelihood
from bnbcp_ppl.diagnostics.pointwise import blind_cells
from bnbcp_ppl.labels.dates import dates_of
from bnbcp_ppl.labels.timeline import time_order, timeline
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.support.wording import printable

_NUM_CELLS, _NUM_REPLICATES = 200_000, 39
_NUM_LABELS, _NUM_STRETCHES = 100, 8  # the busiest labels are looked at
_LEAST_EXPECTED = 5  # events in a group
# With enough data every model is measurably wrong, so a pattern must also be this strong: in times
# the replicates' mean square, and as a relative error.
_OF_TABLE, _OF_LABEL = (1.25, 0.02), (3.0, 0.2)
_PERVASIVE = 5.0  # likewise, of a table whose pattern spoils the predictions as a whole


class Pattern(NamedTuple):
    ratios: pd.DataFrame  # observed over expected counts: labels x labels or stretches
    scores: Floats  # likewise, the residuals in standard errors
    row: int | None  # if it is that of one label
    strength: float  # the mean square of the scores, over that of the replicates
    is_large: bool
    surprise: float  # that mean square, or a label's trend, as a normal score
    is_beyond_chance: bool = False

    @property
    def subject(self) -> str:
        mode, along = map(printable, (self.ratios.index.name, self.ratios.columns.name))
        if self.row is None:
            return " by ".join(sorted([mode, along]))
        return f"{mode} {printable(self.ratios.index[self.row])} by {along}"

    @property
    def is_pervasive(self) -> bool:
        return self.matters and self.row is None and self.strength > _PERVASIVE

    @property
    def matters(self) -> bool:
        return self.is_beyond_chance and self.is_large


class _Groups(NamedTuple):
    """Of one mode's labels."""

    numbers: Ints  # of each label's group, counted from 1; 0 holds those that are not looked at
    names: pd.Index
    are_stretches: bool = False


def find_patterns(fit: Decomposition) -> list[Pattern]:
    """Returns those that matter, strongest first; or else the strongest of a whole table."""
    cells, theta = blind_cells(fit.tensor, _NUM_CELLS), fit.theta
    rates = fit.fitted_rates(fit.posterior_mean, cells.indices)
    own, repeated = fit.likelihood.at(cells.indices), np.tile(rates, (_NUM_REPLICATES, 1))
    means, variances = own.mean(rates, theta), own.variance(rates, theta)
    replicates = own.sample(repeated, theta, np.random.default_rng(0))
    # In a sparse tensor, the counts and their replicates are nearly all zeros.
    terms: list[tuple[Any, Any]] = [(slice(None), means), (slice(None), variances)]
    terms += [(at := np.flatnonzero(x), x[at]) for x in (cells.counts, *replicates)]
    groups = [list(_groups(fit, mode)) for mode in fit.modes]
    found, by_chance = list[Pattern](), -np.inf
    for one, other in itertools.permutations(range(len(groups)), 2):
        for columns in groups[other]:
            rows = groups[one][0]
            shape = (1 + len(rows.names), 1 + len(columns.names))
            keys = rows.numbers[cells.indices[:, one]] * shape[1]
            keys += columns.numbers[cells.indices[:, other]]
            sums = np.array([np.bincount(keys[at], x, shape[0] * shape[1]) for at, x in terms])
            patterns, most = _patterns(sums.reshape(-1, *shape)[:, 1:, 1:], rows, columns)
            found, by_chance = found + patterns, max(by_chance, most)
    # One bar for all that was looked at, or the many looks would find something by chance.
    found = [each._replace(is_beyond_chance=each.surprise > by_chance) for each in found]
    slight = max((each for each in found if each.row is None), key=lambda x: x.surprise)
    return sorted((x for x in found if x.matters), key=lambda x: -x.strength) or [slight]


def check_pattern(fit: Decomposition, patterns: list[Pattern]) -> Check:
    if not (pattern := patterns[0]).matters:
        message = (
            f"The residuals' strongest pattern is {pattern.strength:,.1f} times that of "
            "replicates, and too slight to matter."
        )
        return Check("patterns", True, message)
    ratios, sizes = pattern.ratios, np.abs(pattern.scores)
    row = sizes.max(axis=1).argmax() if pattern.row is None else pattern.row
    column = sizes[row].argmax()
    mode, along = map(printable, (ratios.index.name, ratios.columns.name))
    label = f"{mode} {printable(ratios.index[row])}"
    whose = (
        f"have a pattern by {mode} and" if pattern.row is None else f"of {label} have a pattern by"
    )
    message = (
        f"The residuals {whose} {along}, {pattern.strength:,.1f} times as strong as in replicates. "
        f"For {label}, {along} {printable(ratios.columns[column])}, the counts are "
        f"{ratios.iat[row, column]:.2f} times those expected. See report.plot_residuals."
    )
    if others := [
        x for x in dict.fromkeys(each.subject for each in patterns) if x != pattern.subject
    ]:
        message += f" There are patterns too in: {listed(others)}."
    return Check("patterns", False, f"{message} {_remedy(fit, str(ratios.columns.name))}".strip())


def _remedy(fit: Decomposition, along: str) -> str:
    options = fit.settings["model"]
    if fit.rank == fit.settings["max_rank"]:
        return "Raise max_rank."
    may_add_time = not (options["own_model"] or (options["prior"] or {}).get("dynamic"))
    if may_add_time and _is_ordered(fit, along):
        return f"If {printable(along)} is time, fit with prior=Prior(dynamic={along!r})."
    if wider := wider_likelihood(fit):
        return wider.strip()
    if len(fit.posterior.runs) == 1:
        return f"Another run may find what this one missed. {more_runs(fit, 4)}"
    return "Do not rely on the predictions there."


def _is_ordered(fit: Decomposition, mode: str) -> bool:
    """Whether it is the model's time, or has ordered categories, dates or evenly spaced numbers."""
    labels = fit.labels[mode]
    if mode == (fit.settings["model"]["prior"] or {}).get("dynamic"):
        return True
    if getattr(labels, "ordered", False) or dates_of(labels) is not None:
        return True
    line = timeline(labels)
    return line.is_known and line.is_even and not any(map(str.isalpha, str(labels[0])))


def _groups(fit: Decomposition, mode: str) -> Iterator[_Groups]:
    """Yields the busiest labels one by one and then, if they are ordered, stretches of all."""
    labels, totals = fit.labels[mode], label_totals(fit.tensor)[fit.modes.index(mode)]
    busiest = np.sort(np.argsort(-totals, kind="stable")[:_NUM_LABELS])
    yield _Groups(1 + pd.Index(busiest).get_indexer(np.arange(len(labels))), labels[busiest])
    if len(labels) > _NUM_STRETCHES and _is_ordered(fit, mode):
        order = np.argsort(labels) if getattr(labels, "ordered", False) else time_order(labels)
        parts = np.array_split(order, _NUM_STRETCHES)
        names = [" to ".join(map(str, labels[pd.unique(part[[0, -1]])])) for part in parts]
        numbers = np.repeat(1 + np.arange(len(parts)), list(map(len, parts)))[np.argsort(order)]
        yield _Groups(numbers, pd.Index(names, name=labels.name), True)


def _patterns(sums: np.ndarray, rows: _Groups, columns: _Groups) -> tuple[list[Pattern], float]:
    """Returns the table's pattern and its labels' large ones, and a replicate's largest surprise.
    `sums` has each group's mean, variance, count and replicated counts."""
    means, variances, counts = sums[0], sums[1], sums[2:]
    is_judged = means >= _LEAST_EXPECTED
    residuals = (counts - means) * is_judged
    scores = residuals / np.sqrt(variances + 1e-9)

    def totalled(values: Any) -> Floats:
        """Of the whole table, and then of each row."""
        by_row = values.sum(axis=-1)
        return np.concatenate([by_row.sum(axis=-1, keepdims=True), by_row], axis=-1)

    squares, sizes = totalled(scores**2), np.maximum(totalled(is_judged), 1)
    # Wilson and Hilferty's normal score of a chi-square.
    surprises = (np.cbrt(squares / sizes) - 1 + 2 / (9 * sizes)) * np.sqrt(4.5 * sizes)
    if columns.are_stretches:
        surprises[:, 1:] = np.maximum(surprises[:, 1:], _trends(counts - means, variances))
    strengths = squares[0] / (squares[1:].mean(axis=0) + 1e-9)
    pearson = totalled(residuals**2 / np.maximum(means, _LEAST_EXPECTED))
    excess = np.maximum(pearson[0] - pearson[1:].mean(axis=0), 0)
    errors = np.sqrt(excess / np.maximum(totalled(means * is_judged), 1))
    bars = np.array([_OF_TABLE, *[_OF_LABEL] * len(means)])
    is_large = (strengths > bars[:, 0]) & (errors > bars[:, 1])
    ratios = np.where(is_judged, counts[0] / (means + 1e-9), np.nan)
    table = pd.DataFrame(ratios, rows.names, columns.names)
    found = [
        Pattern(table, scores[0], n - 1 if n else None, strengths[n], is_large[n], surprises[0, n])
        for n in (0, *(1 + np.flatnonzero(is_large[1:])))
    ]
    return found, surprises[1:].max()


def _trends(residuals: Floats, variances: Floats) -> Floats:
    """Returns the size of each row's linear trend, in standard errors."""
    variances, times = variances + 1e-9, np.arange(variances.shape[1])
    times = times - (variances @ times / variances.sum(axis=1))[:, None]
    is_judged = variances.sum(axis=1) >= _LEAST_EXPECTED * _NUM_STRETCHES / 2
    slopes = (residuals * times).sum(axis=-1) / np.sqrt((variances * times**2).sum(axis=1))
    return np.abs(slopes) * is_judged
