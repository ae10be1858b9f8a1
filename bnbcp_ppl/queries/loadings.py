"""What each component is made of, and how each label divides among the components."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import betaincinv, rel_entr

from bnbcp_ppl.data.alignment import aligned
from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.diagnostics.stability import stability_table
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.queries.tools import (
    MixedTable,
    check_top,
    chosen_components,
    largest,
    position_of,
    tail_of,
    with_names,
)

_UNGROUPED = "(no group)"
_LARGEST_BETA_TOTAL = 1e12  # beyond it an interval is narrower than anything that is shown
_TINY = np.finfo(np.float64).tiny  # a sampled loading can underflow to zero


def top_labels(
    fit: Decomposition,
    mode: str | None,
    component: int | str | Sequence[int | str] | None,
    top: int,
    prob: float,
    by: str = "share",
) -> pd.DataFrame:
    check_top(top)
    if by not in ("share", "distinctiveness"):
        raise ValueError(f"by must be 'share' or 'distinctiveness', not {by!r}.")
    components, sds = np.array(chosen_components(fit, component)), fit.posterior.factor_sds
    tables = []
    for name in fit.modes if mode is None else [mode]:
        factor, overall = fit.factor(name), overall_shares(fit, name)
        scores = factor[:, components].T
        if by == "distinctiveness":
            scores = rel_entr(scores, overall)
        rows = np.concatenate([largest(each, top) for each in scores])
        columns = np.repeat(components, len(rows) // len(components))
        means = factor[rows, columns]
        low, high = loading_interval(means, sds[fit.rows_of(name)][rows, columns], prob)
        labels = fit.labels[name][rows]
        # As objects, or joining the modes would turn whole numbers into floats.
        texts = labels if mode is not None else pd.Series(list(labels), dtype=object)
        table = {"component": columns, "mode": name, "label": texts}
        table |= {"loading": means, "low": low, "high": high, "lift": means / overall[rows]}
        tables.append(pd.DataFrame(table))
    labelled = pd.concat(tables).sort_values("component", kind="stable", ignore_index=True)
    labelled = with_names(fit, labelled.join(stability_table(fit, components), on="component"))
    return MixedTable(labelled) if mode is None else labelled


def overall_shares(fit: Decomposition, mode: str) -> Floats:
    """Each label's share of all components' weight."""
    weights, factors = fit.posterior.mean
    return np.maximum(factors[fit.rows_of(mode)] @ weights / weights.sum(), 1e-300)


def loading_interval(means: Floats, sds: Floats, prob: float) -> tuple[Floats, Floats]:
    """Central intervals of the Betas with these moments.

    They are a Dirichlet's exact marginals. A chain's moments come from every draw, so its
    intervals do not depend on how many draws were stored.
    """
    tail, spread = tail_of(prob), means * (1 - means)
    varies = (spread > 0) & (sds**2 * _LARGEST_BETA_TOTAL > spread)
    total = np.maximum(spread[varies] / sds[varies] ** 2 - 1, 1e-3)
    low, high = means.copy(), means.copy()
    for end, level in ((low, tail), (high, 1 - tail)):
        end[varies] = betaincinv(means[varies] * total, (1 - means[varies]) * total, level)
    return low, high


def _weight_draws(fit: Decomposition) -> list[Floats]:
    """Of every component, from all runs that have a share in it."""
    draws, counts = fit.weight_draws, fit.posterior.consensus.shares > 0
    return [draws[runs, :, component].ravel() for component, runs in enumerate(counts.T)]


def weight_table(fit: Decomposition, prob: float) -> pd.DataFrame:
    tail, weights = tail_of(prob), fit.weights
    ends = [np.quantile(each, [tail, 1 - tail]) for each in _weight_draws(fit)[: fit.rank]]
    low, high = np.transpose(ends)
    table = {"component": np.arange(fit.rank), "weight": weights, "low": low, "high": high}
    table["share"] = fit.events[: fit.rank] / fit.events.sum()
    joined = pd.DataFrame(table).join(stability_table(fit), on="component")
    return with_names(fit, joined.assign(events=fit.events[: fit.rank]))


def top_groups(
    fit: Decomposition,
    mode: str,
    groups: Mapping | pd.Series,
    component: int | str | Sequence[int | str] | None,
    top: int,
) -> pd.DataFrame:
    check_top(top)
    factor = fit.factor(mode)
    codes, names = pd.factorize(_group_of_each(fit.labels[mode], groups))
    tables = []
    for each in chosen_components(fit, component):
        rows = largest(factor[:, each], top)
        counts, sums = np.bincount(codes[rows]), np.bincount(codes[rows], factor[rows, each])
        order = np.argsort(-sums, kind="stable")
        order = order[counts[order] > 0]
        table = {"group": names[order], "num_labels": counts[order], "loading": sums[order]}
        tables.append(pd.DataFrame({"component": each} | table))
    return MixedTable(with_names(fit, pd.concat(tables, ignore_index=True)))


def _group_of_each(labels: pd.Index, groups: Mapping | pd.Series) -> pd.Series:
    if not isinstance(groups, Mapping | pd.Series):
        raise TypeError(
            f"groups must be a dict or Series from label to group, not {type(groups).__name__}. "
            "From a table, take table.set_index(label_column)[group_column]."
        )
    pairs = pd.DataFrame(list(groups.items()), columns=["label", "group"], dtype=object).dropna()
    keys = pd.Index(pairs["label"].tolist(), name=labels.name, tupleize_cols=False)
    _, cells, rows = aligned(pd.Series(0, keys), {labels.name: labels})
    found = pd.DataFrame({"at": cells[:, 0], "group": pairs["group"].to_numpy()[rows]})
    found = found.drop_duplicates().set_index("at")["group"]
    if len(repeated := labels[found.index[found.index.duplicated()]].tolist()):
        raise ValueError(f"groups puts the label {repeated[0]!r} in two groups; keep one.")
    if not len(found):
        raise ValueError(
            f"groups has no label of mode {labels.name!r}. Its keys must be labels, such as "
            f"{labels.tolist()[0]!r}."
        )
    return found.astype(object).reindex(range(len(labels)), fill_value=_UNGROUPED)


def shares(events: Floats) -> Floats:
    """Labels x components, each row summing to 1."""
    events = np.maximum(events, _TINY)
    return events / events.sum(axis=1, keepdims=True)


def mixtures(fit: Decomposition, mode: str) -> pd.DataFrame:
    components = pd.RangeIndex(fit.rank, name="component")
    events = fit.label_events[fit.rows_of(mode), : fit.rank]
    own = np.where(events.any(axis=1, keepdims=True), events, fit.factor(mode) * fit.weights)
    return pd.DataFrame(shares(own), fit.labels[mode], components)


def mixture(fit: Decomposition, mode: str, label: object) -> pd.DataFrame:
    own = mixtures(fit, mode).to_numpy()[position := position_of(fit.labels[mode], label)]
    table = {"component": np.arange(fit.rank), "share": own}
    table["weight"] = fit.factor(mode)[position] * fit.weights
    table["events"] = fit.label_events[fit.rows_of(mode), : fit.rank][position]
    return pd.DataFrame(table).iloc[largest(own, fit.rank)].reset_index(drop=True)


def similar_labels(fit: Decomposition, mode: str, label: object, top: int) -> pd.DataFrame:
    check_top(top)
    totals, position = fit.factor(mode) @ fit.weights, position_of(fit.labels[mode], label)
    roots = np.sqrt(mixtures(fit, mode).to_numpy())
    similarities = np.minimum(roots @ roots[position], 1)
    order = largest(similarities, top + 1)
    order = order[order != position][:top]
    table = {"label": fit.labels[mode][order], "similarity": similarities[order]}
    return pd.DataFrame(table | {"weight": totals[order]})
