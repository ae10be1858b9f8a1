"""Counts in the periods after the last, from a fit with a dynamic mode."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator

from bnbcp_ppl.allocators.interface import first_rows
from bnbcp_ppl.data.bins import bin_width, bins
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.labels import locate
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.posterior.representations import SampledPosterior
from bnbcp_ppl.queries.completions import given_modes
from bnbcp_ppl.queries.tools import CHUNK, cell_table, tail_of

_NUM_PATHS = 2000


class _Run(NamedTuple):
    """A chain, or VB's posterior."""

    outlooks: Floats  # (draws, 3, components)
    means: Any  # of the stacked factors
    variances: Any


def forecast(fit: Decomposition, num_periods: int, given: Any, prob: float) -> pd.DataFrame:
    tail, rng = tail_of(prob), np.random.default_rng(fit.settings["seed"])
    if isinstance(num_periods, bool) or not isinstance(num_periods, Integral) or num_periods < 1:
        raise ValueError(f"num_periods must be a whole number of at least 1, not {num_periods!r}.")
    axis, runs = _runs(fit, rng)
    time = fit.modes[axis]
    names = [] if given is None else given_modes(fit, time, given)
    labels = {name: fit.labels[name] for name in names}
    asked = locate(given, labels) if names else np.zeros((1, 0), np.int64)
    rows = asked + first_rows(fit.tensor.shape)[[fit.modes.index(name) for name in names]]

    paths = [_paths(run.outlooks, _NUM_PATHS // len(runs), num_periods, rng) for run in runs]
    answers, size = np.empty((3, len(rows), num_periods)), max(CHUNK // _NUM_PATHS, 1)
    for start in range(0, len(rows), size):
        part = slice(start, start + size)
        shares = [_shares(run, rows[part]) for run in runs]
        means = np.mean(
            [u @ run.outlooks[:, 0].mean(axis=0) for run, (u, _) in zip(runs, shares, strict=True)],
            axis=0,
        )
        answers[0, part] = fit.likelihood.mean(means, fit.posterior.theta)[:, None]
        for period in range(num_periods):
            rates = np.vstack(
                [_rates(x[period], *own, rng) for x, own in zip(paths, shares, strict=True)]
            )
            counts = fit.likelihood.distribution(rates, fit.posterior.theta).rvs(random_state=rng)
            answers[1:, part, period] = np.quantile(
                counts.reshape(rates.shape), [tail, 1 - tail], axis=0, method="inverted_cdf"
            )
    cells = np.column_stack(
        [np.repeat(asked, num_periods, axis=0), np.tile(np.arange(num_periods), len(rows))]
    )
    expected, low, high = answers.reshape(3, -1)
    columns = {"expected": expected, "low": low.astype(np.int64), "high": high.astype(np.int64)}
    return cell_table(cells, labels | {time: coming(fit.labels[time], num_periods)}, columns)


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


def _runs(fit: Decomposition, rng: Generator) -> tuple[int, list[_Run]]:
    posterior = fit.posterior
    if isinstance(posterior, SampledPosterior):
        if (axis := posterior.chains[0].time_axis) is not None:
            chains = posterior.chains
            return axis, [
                _Run(np.array(c.outlooks), c.mean.factors, c.factor_variances()) for c in chains
            ]
    elif (model := (q := posterior.conditional).model).time and model.time_axis is not None:
        (time, part), (means, variances) = model.time, q.factor_moments()
        events = np.exp(q.mean().log_weights) * means[part][time.is_seen].sum(axis=0)
        size = (_NUM_PATHS, len(events))
        noise = rng.lognormal(
            0, np.sqrt(time.last_variances[: len(events)] + 1 / (1 + q.totals)), size
        )
        outlooks = np.repeat(time.outlook(events)[None], _NUM_PATHS, axis=0)
        outlooks[:, 0] *= noise / noise.mean(axis=0)
        return model.time_axis, [_Run(outlooks, means, variances)]
    raise ValueError(
        "This fit has no model of time. Fit with prior=Prior(dynamic=MODE), or --dynamic MODE, by "
        "vb, gibbs, svi or cdf."
    )


def _paths(outlooks: Floats, size: int, num_periods: int, rng: Generator) -> Floats:
    """(periods, draws, components): each component's rate."""
    levels, scales, drifts = outlooks[rng.integers(len(outlooks), size=size)].swapaxes(0, 1)
    steps = rng.normal(-(drifts**2) / 2, drifts, (num_periods, *levels.shape))
    return rng.gamma(levels * np.exp(steps.cumsum(axis=0)) / np.maximum(scales, 1e-300), scales)


def _shares(run: _Run, rows: Ints) -> tuple[Floats, Floats]:
    """The mean and variance of the product of each question's loadings."""
    means, variances = run.means[rows].astype(float), run.variances[rows]
    product = means.prod(axis=1)
    return product, np.maximum((means**2 + variances).prod(axis=1) - product**2, 0)


def _rates(paths: Floats, means: Floats, variances: Floats, rng: Generator) -> Floats:
    """(draws, questions). The loadings' uncertainty is taken as Gamma, with the right moments."""
    rates = np.maximum(paths @ means.T, 1e-100)
    relative = np.clip(paths**2 @ variances.T / rates**2, 1e-12, 1e6)
    return np.clip(rates * rng.gamma(1 / relative, relative), 1e-100, 1e15)
