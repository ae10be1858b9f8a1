"""Counts in the periods after the last, from simulated futures."""

from collections.abc import Callable, Iterator
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator

from bnbcp_ppl.allocators.interface import first_rows, mode_slices
from bnbcp_ppl.data.bins import bin_width, bins
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.exposure import Exposure, exposure_table, named
from bnbcp_ppl.data.labels import locate
from bnbcp_ppl.model.likelihoods import Likelihood, Overdispersed
from bnbcp_ppl.model.updates.dynamic import Outlook
from bnbcp_ppl.model.updates.random_walk import variance_after
from bnbcp_ppl.model.updates.season import waves
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.posterior.representations import SampledPosterior
from bnbcp_ppl.queries.completions import given_modes
from bnbcp_ppl.queries.tools import CHUNK, cell_table, tail_of

_NUM_PATHS, _NUM_OUTLOOKS = 2000, 500


class Future(NamedTuple):
    """What a chain, or VB's posterior, expects of each component in the coming periods."""

    means: Floats  # (periods, components)
    draws: Callable[[], Iterator[Floats]]  # (draws, components), period by period
    factors: Any  # stacked means
    variances: Any


def check_periods(num_periods: int) -> None:
    if isinstance(num_periods, bool) or not isinstance(num_periods, Integral) or num_periods < 1:
        raise ValueError(f"num_periods must be a whole number of at least 1, not {num_periods!r}.")


def time_axis(fit: Decomposition) -> int | None:
    """That of the built-in model of time."""
    if isinstance(fit.posterior, SampledPosterior):
        return fit.posterior.chains[0].time_axis
    return fit.posterior.conditional.model.time_axis


def forecast(
    fit: Decomposition, axis: int, futures: list[Future], given: Any, prob: float, exposure: Any
) -> pd.DataFrame:
    tail, rng = tail_of(prob), np.random.default_rng([fit.settings["seed"], 1])
    time, num_periods, shape = fit.modes[axis], len(futures[0].means), fit.tensor.shape
    names = [] if given is None else given_modes(fit, time, given)
    labels, ahead = (
        {name: fit.labels[name] for name in names},
        coming(fit.labels[time], num_periods),
    )
    asked = locate(given, labels) if names else np.zeros((1, 0), np.int64)
    axes, theta = [fit.modes.index(name) for name in names], fit.posterior.theta
    exposures = _coming_exposure(fit, axis, ahead, exposure)

    def shares(future: Future, cells: Ints, period: int) -> tuple[Floats, Floats]:
        """The mean and variance of what each question takes of each component."""
        rows = cells + first_rows(shape)[axes]
        means, variances = future.factors[rows].astype(float), future.variances[rows]
        product = means.prod(axis=1)
        spread, scale = np.maximum((means**2 + variances).prod(axis=1) - product**2, 0), np.ones(1)
        if exposures and fit.tensor.exposure:
            factors = [future.factors[part] for part in mode_slices(shape)]
            scale = exposures.averaged(
                factors, [*axes, axis], np.c_[cells, np.full(len(cells), period)]
            )
            scale = scale * exposures.unit / fit.tensor.exposure.unit
        return product * scale, spread * scale**2

    answers, size = np.empty((3, len(asked), num_periods)), max(CHUNK // _NUM_PATHS, 1)
    for start in range(0, len(asked), size):
        part, paths = slice(start, start + size), [future.draws() for future in futures]
        for period in range(num_periods):
            own = [shares(future, asked[part], period) for future in futures]
            terms = [u * future.means[period] for future, (u, _) in zip(futures, own, strict=True)]
            answers[0, part, period] = fit.likelihood.mean(
                np.mean([x.sum(axis=1) for x in terms], axis=0), theta
            )
            rates = np.vstack([_rates(next(x), *u, rng) for x, u in zip(paths, own, strict=True)])
            summed = [
                futures[0].factors[mode_slices(shape)[k]]
                for k in range(len(shape))
                if k not in (*axes, axis)
            ]
            counts = _of_sums(fit.likelihood, terms[0], summed).distribution(rates, theta)
            answers[1:, part, period] = np.quantile(
                counts.rvs(random_state=rng).reshape(rates.shape),
                [tail, 1 - tail],
                axis=0,
                method="inverted_cdf",
            )
    cells = np.column_stack(
        [np.repeat(asked, num_periods, axis=0), np.tile(np.arange(num_periods), len(asked))]
    )
    expected, low, high = answers.reshape(3, -1)
    columns = {"expected": expected, "low": low.astype(np.int64), "high": high.astype(np.int64)}
    return cell_table(cells, labels | {time: ahead}, columns)


def coming(index: pd.Index, size: int) -> pd.Index:
    """The labels after the last. Those that follow no rule are counted: "+1", "+2" and so on.

    >>> coming(pd.Index([1990, 1995, 2000]), 2).tolist()
    [2005, 2010]
    """
    ahead = np.arange(1, size + 1)
    if isinstance(index, pd.PeriodIndex):
        return pd.period_range(index[-1] + 1, periods=size, name=index.name)
    if width := bin_width(index):
        last = round(index[-1].left / width)
        return bins(last + 1, last + size, width).rename(index.name)
    if isinstance(index, pd.DatetimeIndex) and len(index) > 2 and (unit := index.inferred_freq):
        return pd.date_range(index[-1], periods=size + 1, freq=unit, name=index.name)[1:]
    if index.dtype.kind in "iuf" and np.allclose(steps := np.diff(index), steps[-1]):
        return pd.Index(index[-1] + steps[-1] * ahead, name=index.name)
    return pd.Index([f"+{n}" for n in ahead], name=index.name)


def of_dynamic(fit: Decomposition, num_periods: int) -> list[Future]:
    """Under the built-in model of time."""
    posterior, rng = fit.posterior, np.random.default_rng(fit.settings["seed"])
    periods = fit.tensor.shape[time_axis(fit) or 0] - 1 + np.arange(num_periods + 1)
    if isinstance(posterior, SampledPosterior):
        size, lengths = _NUM_PATHS // len(posterior.chains), posterior.chains[0].seasons
        runs: list[Any] = [
            (np.array(c.outlooks), c.mean.factors, c.factor_variances()) for c in posterior.chains
        ]
    else:
        q = posterior.conditional
        assert q.model.time is not None
        (time, part), (means, variances), size = q.model.time, q.factor_moments(), _NUM_PATHS
        events = np.exp(q.mean().log_weights) * means[part][time.is_seen].sum(axis=0)
        runs = [(time.outlooks(events, q.totals, _NUM_OUTLOOKS, rng), means, variances)]
        lengths = time.season.lengths if time.season else []
    basis = waves(lengths, periods) if lengths else np.zeros((len(periods), 0))
    return [
        Future(*_walked(x, basis[1:] - basis[0], size, rng.integers(2**62)), *own)
        for x, *own in runs
    ]


def of_extended(fit: Decomposition, extended: Decomposition, axis: int) -> list[Future]:
    """From a fit to the same tensor with the coming periods added as missing ones."""
    size, part = fit.tensor.shape[axis], mode_slices(extended.tensor.shape)[axis]
    ahead = slice(part.start + size, part.stop)
    draws = extended.posterior.draws(_NUM_OUTLOOKS, np.random.default_rng(fit.settings["seed"]))
    assert draws.factors is not None
    paths = np.concatenate(draws.factors[:, :, ahead] * draws.weights[:, :, None])
    paths = paths[np.arange(_NUM_PATHS) % len(paths)].swapaxes(0, 1)
    (weights, factors), variances = extended.posterior.mean, extended.posterior.factor_sds**2
    others = (np.delete(each, ahead, axis=0) for each in (factors, variances))
    return [Future(factors[ahead] * weights, lambda: iter(paths), *others)]


def _walked(outlooks: Floats, changes: Floats, size: int, seed: Any) -> tuple[Floats, Any]:
    """The coming means, and draws about them. `changes` are those of the seasons' waves since the
    last period."""
    last, scales, drifts, reversions, departures, coefficients = Outlook.of(outlooks)

    def levels(horizon: int) -> Floats:
        kept = (1 - reversions) ** horizon
        seasons = np.exp(np.minimum(changes[horizon - 1] @ coefficients, 30))
        return last * seasons * (kept + (1 - kept) * np.exp(np.minimum(-departures, 200)))

    def draws() -> Iterator[Floats]:
        rng = np.random.default_rng(seed)
        picks, shocks = rng.integers(len(outlooks), size=size), np.zeros(1)
        scale, drift, reversion = scales[picks], drifts[picks], reversions[picks]
        for horizon in horizons:
            shocks = rng.normal((1 - reversion) * shocks, drift)
            logs = shocks - variance_after(horizon, drift, reversion) / 2
            yield rng.gamma(
                levels(horizon)[picks] * np.exp(logs) / np.maximum(scale, 1e-300), scale
            )

    horizons = range(1, len(changes) + 1)
    return np.array([levels(horizon).mean(axis=0) for horizon in horizons]), draws


def _coming_exposure(fit: Decomposition, axis: int, ahead: pd.Index, given: Any) -> Exposure | None:
    fitted, time = fit.tensor.exposure, fit.modes[axis]
    if given is None:
        if fitted and axis in fitted.modes:
            raise ValueError(
                f"The exposure varies by {time!r}, so give that of the coming periods as "
                "exposure=..., or exposure=1 for rates."
            )
        return fitted
    if fitted is None:
        raise ValueError("This fit has no exposure. Fit tensor.with_exposure(...) first.")
    labels = dict(fit.labels) | {time: ahead}
    table = exposure_table(
        np.full([1] * len(labels), given) if np.isscalar(given) else given, labels
    )
    if not (is_valid := (table.values >= 0) & (table.values < np.inf)).all() or not table.unit:
        where = named(table.modes, np.unravel_index(is_valid.argmin(), is_valid.shape), labels)
        raise ValueError(f"The cell {where} needs an exposure that is finite and above zero.")
    return table


def _of_sums(likelihood: Likelihood, terms: Floats, summed: list[Floats]) -> Likelihood:
    """The noise that grows with a cell's mean averages out over the cells of a sum."""
    if not (likelihood.has_k and summed):
        return likelihood
    shares = (terms + 1e-100) / (terms + 1e-100).sum(axis=1, keepdims=True)
    overlaps = np.prod([factor.T @ factor for factor in summed], axis=0)
    return Overdispersed(likelihood.k / np.einsum("nr,rs,ns->n", shares, overlaps, shares))


def _rates(paths: Floats, means: Floats, variances: Floats, rng: Generator) -> Floats:
    """(draws, questions). The loadings' uncertainty is taken as Gamma, with the right moments."""
    rates = np.maximum(paths @ means.T, 1e-100)
    relative = np.clip(paths**2 @ variances.T / rates**2, 1e-12, 1e6)
    return np.clip(rates * rng.gamma(1 / relative, relative), 1e-100, 1e15)
