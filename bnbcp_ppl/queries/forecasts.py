"""Counts in the periods after the last, from simulated futures."""

from collections.abc import Callable, Iterator
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator

from bnbcp_ppl.allocators.interface import first_rows, mode_slices
from bnbcp_ppl.data.cells import Floats, Ints, all_cells_of
from bnbcp_ppl.data.exposure import Exposure, exposure_table
from bnbcp_ppl.data.selection import select
from bnbcp_ppl.kernels.cells.latent import Sites
from bnbcp_ppl.labels.modes import named
from bnbcp_ppl.labels.timeline import timeline
from bnbcp_ppl.model.time import variance_after, waves
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.posterior.sampled import SampledPosterior
from bnbcp_ppl.queries.completions import given_modes
from bnbcp_ppl.queries.tools import CHUNK, cell_table, tail_of
from bnbcp_ppl.support.limits import require_memory
from bnbcp_ppl.updates.dynamic import Outlook

_NUM_PATHS, _NUM_OUTLOOKS, _NUM_THETAS = 2000, 500, 100


class Future(NamedTuple):
    """What a chain, or VB's posterior, expects of each component in the coming periods."""

    means: Floats  # (periods, components)
    draws: Callable[[], Iterator[Floats]]  # (draws, components), period by period
    factors: Any  # stacked means
    variances: Any


def check_periods(fit: Decomposition, num_periods: int) -> None:
    if isinstance(num_periods, bool) or not isinstance(num_periods, Integral) or num_periods < 1:
        raise ValueError(f"num_periods must be a whole number of at least 1, not {num_periods!r}.")
    _require_memory(fit, int(num_periods), 1)


def _require_memory(fit: Decomposition, num_periods: int, num_series: int) -> None:
    # A period has its label, its components' means, its seasons' waves and a row for each series.
    waves = 4000 * bool((fit.settings["model"]["prior"] or {}).get("season"))
    needed = num_periods * (400 + waves + 24 * fit.rank + 40 * len(fit.modes) * num_series)
    request = f"A forecast of {num_periods:,} periods for {num_series:,} series"
    require_memory(needed, request, "Ask for fewer.")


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
    labels = {name: fit.labels[name] for name in names}
    ahead = coming(fit.labels[time], num_periods)
    asked = select(given, labels) if names else np.zeros((1, 0), np.int64)
    _require_memory(fit, num_periods, len(asked))
    axes, theta = [fit.modes.index(name) for name in names], fit.theta
    exposures, likelihood = _coming_exposure(fit, axis, ahead, exposure), fit.likelihood
    questions, group = asked, 1
    if not likelihood.is_sparse:  # then a sum is forecast cell by cell
        asked = all_cells_of(asked, axes, [1 if k == axis else n for k, n in enumerate(shape)])
        axes, group = [k for k in range(len(shape)) if k != axis], len(asked) // len(questions)
        asked = asked[:, axes]

    def exposure_of(factors: Floats, cells: Ints, period: int, power: int = 1) -> Floats:
        """By question and column, the sum over its cells of the summed modes' loadings, times a
        power of the exposure."""
        by_mode = [factors[part] for part in mode_slices(shape)]
        varying = exposures.modes if exposures else ()
        sums = [x.sum(axis=0) for k, x in enumerate(by_mode) if k not in (*axes, axis, *varying)]
        scale = np.prod([np.ones(factors.shape[1]), *sums], axis=0)
        if not exposures:
            return scale / fit.unit**power
        table = Exposure(varying, (exposures.known / fit.unit) ** power)
        at = np.c_[cells, np.full(len(cells), period)]
        return scale * table.unit * table.averaged(by_mode, [*axes, axis], at)

    def shares(future: Future, cells: Ints, period: int) -> tuple[Floats, Floats]:
        """The mean and variance of what each question takes of each component."""
        rows, scale = cells + first_rows(shape)[axes], exposure_of(future.factors, cells, period)
        means, variances = future.factors[rows].astype(float), future.variances[rows]
        product = means.prod(axis=1)
        spread = np.maximum((means**2 + variances).prod(axis=1) - product**2, 0)
        return product * scale, spread * scale**2

    def theta_of_sums(cells: Ints, period: int) -> Sites:
        """The noise that grows with a cell's mean averages out over the cells of a sum."""
        if (k := likelihood.k(theta)) is None or len(axes) + 1 == len(shape):
            return theta
        means, _, factors, _ = futures[0]
        terms = means[period] * factors[cells + first_rows(shape)[axes]].prod(axis=1) + 1e-100
        squares = sum(
            terms[:, r]
            * (terms * exposure_of(factors * own[:, None], cells, period, 2)).sum(axis=1)
            for r, own in enumerate(factors.T)
        )
        sums = (terms * exposure_of(factors, cells, period)).sum(axis=1)
        return theta | {"log_k": np.log(k * np.maximum(sums**2 / (squares + 1e-300), 1))}

    # A function's sites are drawn too, each draw for several paths.
    thetas = [] if likelihood.is_sparse else [x.theta for x in fit.predictive_draws(_NUM_THETAS)]

    def counts_of(cells: Ints, period: int, paths: list[Floats]) -> tuple[Floats, Ints]:
        """Returns these questions' expected counts, and (draws, questions) of their counts."""
        own = [shares(future, cells, period) for future in futures]
        terms = [u * future.means[period] for future, (u, _) in zip(futures, own, strict=True)]
        means = np.mean([x.sum(axis=1) for x in terms], axis=0)
        rates = np.vstack([_rates(x, *u, rng) for x, u in zip(paths, own, strict=True)])
        at = likelihood.at(np.insert(cells, axis, 0, axis=1) if thetas else cells)
        if not thetas:
            return at.mean(means, theta), at.sample(rates, theta_of_sums(cells, period), rng)
        pairs = zip(np.array_split(rates, len(thetas)), thetas, strict=True)
        drawn = np.vstack([at.sample(*pair, rng) for pair in pairs])
        return np.mean([at.mean(means, each) for each in thetas], axis=0), drawn

    answers, size = np.empty((3, len(questions), num_periods)), max(CHUNK // _NUM_PATHS, 1)
    for start in range(0, len(questions), max(size // group, 1)):
        part, paths = slice(start, start + max(size // group, 1)), [x.draws() for x in futures]
        cells = asked[part.start * group : part.stop * group]
        for period in range(num_periods):
            now, means, drawn = list(map(next, paths)), 0, 0
            for some in np.array_split(cells, -(-len(cells) // size)):  # only one sum is ever cut
                found = (
                    x.reshape(*x.shape[:-1], len(cells) // group, -1).sum(axis=-1)
                    for x in counts_of(some, period, now)
                )
                means, drawn = means + next(found), drawn + next(found)
            answers[0, part, period] = means
            answers[1:, part, period] = np.quantile(
                drawn, [tail, 1 - tail], 0, method="inverted_cdf"
            )
    periods = np.tile(np.arange(num_periods), len(questions))
    cells = np.column_stack([np.repeat(questions, num_periods, axis=0), periods])
    expected, low, high = answers.reshape(3, -1)
    columns = {"expected": expected, "low": low.astype(np.int64), "high": high.astype(np.int64)}
    return cell_table(cells, labels | {time: ahead}, columns)


def coming(index: pd.Index, size: int) -> pd.Index:
    """The labels after the last. Those that follow no rule are counted: "+1", "+2" and so on.

    >>> coming(pd.Index([1990, 1995, 2000]), 2).tolist()
    [2005, 2010]
    """
    return timeline(index).after(np.arange(1, size + 1)).rename(index.name)


def of_dynamic(fit: Decomposition, num_periods: int) -> list[Future]:
    """Under the built-in model of time."""
    posterior, rng = fit.posterior, np.random.default_rng(fit.settings["seed"])
    periods = fit.tensor.shape[time_axis(fit) or 0] - 1 + np.arange(num_periods + 1)
    if isinstance(posterior, SampledPosterior):
        size, lengths = _NUM_PATHS // len(posterior.chains), posterior.chains[0].seasons
        runs: list[Any] = []
        for chain in posterior.chains:
            rows = Outlook.of(outlooks := np.array(chain.outlooks))
            clump = fit.likelihood.clump  # a draw with larger ones has lower rates
            clumps = np.array([[clump(theta)] for theta in chain.thetas]) / clump(fit.theta)
            rows.level[:], rows.scale[:] = rows.level * clumps, rows.scale * clumps
            runs.append((outlooks, chain.mean.factors, chain.factor_variances()))
    else:
        q = posterior.conditional
        assert q.model.time is not None
        (time, part), (means, variances), size = q.model.time, q.factor_moments(), _NUM_PATHS
        events = np.exp(q.mean().log_weights) * means[part][time.has_data].sum(axis=0)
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
    (weights, factors), (_, variances) = extended.posterior.independent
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


def _rates(paths: Floats, means: Floats, variances: Floats, rng: Generator) -> Floats:
    """(draws, questions). The loadings' uncertainty is taken as Gamma, with the right moments."""
    rates = np.maximum(paths @ means.T, 1e-100)
    relative = np.clip(paths**2 @ variances.T / rates**2, 1e-12, 1e6)
    return np.clip(rates * rng.gamma(1 / relative, relative), 1e-100, 1e15)
