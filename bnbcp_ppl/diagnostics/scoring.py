"""Held-out scores: of one fit, and of several with errors that allow for cells and seeds."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bnbcp_ppl.data.cells import Floats, Ints, find_cells
from bnbcp_ppl.data.missing import counts_at, is_observed
from bnbcp_ppl.data.scanned import AnyTensor
from bnbcp_ppl.data.selection import locate
from bnbcp_ppl.data.split import HeldOut, check_split, sample_cells
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.diagnostics.check import warn
from bnbcp_ppl.labels.matching import find_positions
from bnbcp_ppl.labels.modes import default_modes
from bnbcp_ppl.posterior.decomposition import Decomposition

_LEAST_CLUSTERS = 10


class Score(NamedTuple):
    """Summed log-likelihood and mean absolute error, over all held-out cells and over the nonzeros.

    `nonzero_mae` is None if no nonzero was held out.
    """

    log_likelihood: float
    mae: float
    nonzero_log_likelihood: float
    nonzero_mae: float | None
    num_cells: float
    num_nonzeros: int


def score(fit: Decomposition, heldout: HeldOut) -> Score:
    cells, heldout = placed(fit, heldout)
    if num_seen := _num_seen(fit, cells, heldout.counts):
        warn(
            f"The fit saw {num_seen:,} of these {len(cells):,} cells, with the same counts, so the "
            "score flatters it. Fit the first part of tensor.split, and score its second part."
        )
    exposures = fit.heldout_exposures(cells, heldout)
    errors = np.abs(heldout.counts - fit.predict(cells, exposures))
    return _summarise(heldout, fit.log_prob(cells, heldout.counts, exposures), errors)


def as_heldout(given: HeldOut | CountTensor) -> HeldOut:
    if not isinstance(given, HeldOut | CountTensor):
        raise TypeError(
            f"heldout must come from tensor.split or be a CountTensor, not {type(given).__name__}."
        )
    heldout = given if isinstance(given, HeldOut) else _cells_of(given)
    if not len(heldout):
        raise ValueError("There is no held-out cell to score.")
    return heldout


def _cells_of(tensor: CountTensor) -> HeldOut:
    if tensor.num_missing:
        most = check_split(tensor, None, None)
        cells = sample_cells(tensor, 1.0, most, np.random.default_rng(0))
    else:
        cells = HeldOut(tensor.indices, tensor.counts, np.ones(tensor.nnz), dict(tensor.labels))
        if 0 < tensor.nnz < math.prod(tensor.shape):
            warn(
                "Only this tensor's nonzeros are scored, which rewards a model that predicts too "
                "much. To score the zeros too, use the second part of tensor.split."
            )
    exposures = None if tensor.exposure is None else tensor.exposure.of(cells.indices)
    fractions = tensor.partial.fractions(cells.indices, tensor.shape)
    return replace(cells, exposures=exposures, fractions=fractions)


def placed(fit: Decomposition, heldout: HeldOut) -> tuple[Ints, HeldOut]:
    """The cells' positions in the fit, and those of the cells that have one. They are matched by
    label, unless they have none but their positions."""
    ours, theirs = list(fit.labels.values()), list(heldout.labels.values())
    are_same = fit.modes == tuple(heldout.labels) and all(map(pd.Index.equals, ours, theirs))
    is_unlabelled = list(heldout.labels) == default_modes(len(ours)) and all(
        isinstance(index, pd.RangeIndex) for index in theirs
    )
    if are_same or is_unlabelled:
        return locate(heldout.indices, fit.labels), heldout
    if {*heldout.labels} != {*fit.modes}:
        raise ValueError(f"The held-out cells need the modes {list(fit.modes)}, and no others.")
    columns = dict(zip(heldout.labels, heldout.indices.T, strict=True))
    cells = np.column_stack(
        [find_positions(fit.labels[m], heldout.labels[m])[columns[m]] for m in fit.modes]
    )
    if (is_known := cells.min(axis=1) >= 0).all():
        return cells, heldout
    mode = fit.modes[cells[row := is_known.argmin()].argmin()]
    label = heldout.labels[mode].tolist()[columns[mode][row]]
    cause = f"a label that the fit never saw, such as {label!r} of {mode!r}"
    if not is_known.any():
        raise ValueError(f"Every held-out cell has {cause}. For new labels, use fold_in.")
    warn(f"{np.sum(~is_known):,} of {len(cells):,} held-out cells have {cause}, and are left out.")
    return cells[is_known], heldout.only(is_known)


def _num_seen(fit: Decomposition, cells: Ints, counts: Ints) -> int:
    """None were if some of their counts differ, as do those of the same cells in another month."""
    if not isinstance(tensor := fit.tensor, CountTensor):
        return 0
    has_data = is_observed(tensor, cells)
    fitted = counts_at(tensor, cells)
    return int(has_data.sum()) if (fitted == counts)[has_data].all() else 0


def check_unseen(name: str, fit: Decomposition, cells: Ints) -> None:
    trained = fit.tensor.indices if isinstance(fit.tensor, CountTensor) else cells[:0]
    if (find_cells(cells, trained, fit.tensor.shape) >= 0).any():
        raise ValueError(
            f"{name} was trained on counts of these held-out cells. Fit the first part of one "
            "`tensor.split`, and judge on its second part."
        )


def _summarise(cells: HeldOut, log_probs: Floats, errors: Floats) -> Score:
    nonzero = cells.counts > 0
    return Score(
        log_likelihood=float(cells.weights @ log_probs),
        mae=float(np.average(errors, weights=cells.weights)),
        nonzero_log_likelihood=float(log_probs[nonzero].sum()),
        nonzero_mae=float(errors[nonzero].mean()) if nonzero.any() else None,
        num_cells=float(cells.weights.sum()),
        num_nonzeros=int(nonzero.sum()),
    )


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
    (first_name, first), *others = ((name, fit) for name, g in models.items() for fit in g)
    if names := [name for name, fit in others if _counts_differ(first.tensor, fit.tensor)]:
        warn(
            f"The fits {first_name!r} and {names[0]!r} were made of different counts, so this "
            "compares their data as well as their models. To compare models, fit one tensor."
        )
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


def _counts_differ(one: AnyTensor, other: AnyTensor) -> bool:
    """In some cell that both have observed. Scanned files have only their totals to show."""
    if not (isinstance(one, CountTensor) and isinstance(other, CountTensor)):
        return one.total != other.total
    if one is other or {*one.modes} != {*other.modes}:
        return False
    for ours, theirs in ((one, other), (other, one)):
        columns = dict(zip(theirs.modes, theirs.indices.T, strict=True))
        cells = np.column_stack(
            [find_positions(x, theirs.labels[m])[columns[m]] for m, x in ours.labels.items()]
        )
        cells, counts = cells[is_known := cells.min(axis=1) >= 0], theirs.counts[is_known]
        if ((counts_at(ours, cells) != counts) & is_observed(ours, cells)).any():
            return True
    return False


def _scored(name: str, fit: Decomposition, heldout: HeldOut) -> _Scored:
    """A fit's predictions average its runs, so their variation is found by the jackknife."""
    exposures = fit.heldout_exposures(cells := placed(fit, heldout)[0], heldout)
    check_unseen(f"The fit {name!r}", fit, cells)
    fit.likelihood.check(heldout.counts)

    own, of_draw = fit.likelihood.at(cells), fit.rates_and_means(cells, exposures)

    def terms(rates: Floats, means: Floats) -> Floats:
        rates = own.rates(means, fit.theta, rates)
        return heldout.weights * own.log_prob(heldout.counts, rates, fit.theta)

    by_run = []
    for predictors in fit.posterior.predictors_by_run():
        total, count = np.zeros((2, len(cells))), 0
        for parameters in predictors:
            total, count = total + of_draw(parameters), count + 1
        by_run.append(total / count)
    count = 1 if fit.settings["model"].get("has_init") else len(by_run)
    variance = 0.0
    if count > 1:
        without = [terms(*np.delete(by_run, i, axis=0).mean(axis=0)).sum() for i in range(count)]
        variance = (count - 1) * float(np.var(without))
    rates, means = np.mean(by_run, axis=0)
    mae = np.average(np.abs(heldout.counts - means), weights=heldout.weights)
    return _Scored(terms(rates, means), float(mae), count, variance)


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
