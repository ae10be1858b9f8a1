"""VB steps that go further than the paper's, and have its fixed points.

Where components share cells, a plain step moves by about one part in a cell's count. So each step
starts ahead of the last one's end: by Newton's step for each label's loadings, and by Nesterov's
momentum. A step whose ELBO would fall is taken back.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.inference.algorithms import vb
from bnbcp_ppl.inference.search.moves import alive
from bnbcp_ppl.inference.sources.batches import Batch
from bnbcp_ppl.inference.steps.state import State
from bnbcp_ppl.kernels.factors import newton
from bnbcp_ppl.kernels.factors.rows import extrapolate
from bnbcp_ppl.kernels.support import threads
from bnbcp_ppl.updates.tally import Tally

# The share of Newton's step that is taken. Beyond a half, momentum is unstable where the modes
# can stand in for each other.
_MOST_TRUST = 0.4
_SHORT_STREAK = 4  # steps; momentum is slight until then, so a fall is the fault of Newton's step
_REGROWTH = 1.05  # of the trust in Newton's step, for each step that goes well
_NO_RATE = 1e-9  # what rounding leaves of one


@dataclass(frozen=True)
class Ascent:
    state: State  # where the last plain step ended
    elbo: float = -math.inf  # of where that step began, so the state's is at least this
    ahead: State | None = None  # where the next step begins, unless it is taken back
    trail: State | None = None  # the end of the last Newton's step, which momentum carries on from
    origin: State | None = None  # where the last step began, if cells are missing
    streak: int = 0  # steps since one was taken back
    trust: float = _MOST_TRUST

    def at(self, state: State, elbo: float = -math.inf) -> "Ascent":
        """Without momentum."""
        return Ascent(state, elbo, trust=self.trust)


def climb(ascent: Ascent, data: Batch) -> Ascent:
    start = ascent.ahead or ascent.state
    state, elbo = vb.step(start, data)
    if not elbo >= ascent.elbo and (safer := _safer(ascent)):
        return safer
    kept = np.flatnonzero(alive(state))
    state, start = state.columns(kept), start.columns(kept)
    ahead = trail = _newton(start, state, ascent.trust)
    if ascent.trail is not None:
        ahead = _beyond(trail, ascent.trail.columns(kept), ascent.streak / (ascent.streak + 3))
    origin = start if state.tally.rates is not None else None
    trust = min(ascent.trust * _REGROWTH, _MOST_TRUST)
    return Ascent(state, elbo, ahead, trail, origin, ascent.streak + 1, trust)


def differentiate(ascent: Ascent, data: Batch) -> Ascent:
    """A step at plain means, with momentum, by which new components find their differences."""
    state = vb.em_step(ascent.ahead or ascent.state, data)
    ahead = _beyond(state, ascent.state, ascent.streak / (ascent.streak + 3))
    return Ascent(state, ahead=ahead, streak=ascent.streak + 1, trust=ascent.trust)


def _safer(ascent: Ascent) -> Ascent | None:
    """Without the boldest thing that was tried. If nothing was, the fall is only rounding."""
    if ascent.ahead is not None:
        trust = ascent.trust / (1 + (ascent.streak < _SHORT_STREAK))
        return Ascent(ascent.state, ascent.elbo, origin=ascent.origin, trust=trust)
    if ascent.origin is not None:
        return ascent.at(_shortened(ascent.origin, ascent.state), ascent.elbo)
    return None


def _shortened(origin: State, state: State) -> State:
    """Each mode makes up for the missing cells as if the others stayed, so all together may
    overshoot. The mean of their steps does not."""
    share = 1 / len(state.model.shape)
    before, after = (
        (x.counts, x.totals, x.rates, x.log_observed) for x in (origin.tally, state.tally)
    )
    triples = zip(before, after, (0, 0, 1, 0), strict=True)
    means = (share * y + (1 - share) * (even if x is None else x) for x, y, even in triples)  # type: ignore[operator]
    return replace(state, tally=Tally(*means))  # type: ignore[arg-type]


def _rate_changes(new: Tally, old: Tally) -> tuple[Floats, Floats] | None:
    """Nearly in logs, but also where a rate is zero; and those of the observed fractions."""
    if (
        new.rates is None
        or old.rates is None
        or new.log_observed is None
        or old.log_observed is None
    ):
        return None
    sizes = np.abs(new.rates) + np.abs(old.rates) + _NO_RATE
    return 2 * (new.rates - old.rates) / sizes, new.log_observed - old.log_observed


def _newton(start: State, state: State, trust: float) -> State:
    """All modes move at once, so each takes only its share of its step."""
    model, stats, before = state.model, state.stats, start.stats
    if changes := _rate_changes(state.tally, start.tally):  # they move the loadings too
        moved = -stats * np.clip(changes[0], -1, 1)
        usual = model.sums_by_mode(moved) / np.maximum(state.totals, 1e-300)
        if state.noise:  # where rates are large, a weight moves by its observed fraction alone
            usual -= usual.sum(axis=0) - np.clip(changes[1], -1, 1)
        before = before - moved + stats * model.by_row(usual)
    overlaps = newton.overlaps_elsewhere(_by_mode(state, lambda _, rows: newton.gram(stats[rows])))
    out, strength = np.empty_like(stats), trust / len(model.shape)

    def solve(k: int, rows: slice) -> Floats:
        return newton.newton_rows(stats[rows], before[rows], overlaps[k], strength, out[rows])

    sums = _by_mode(state, solve) + 1e-300
    totals = state.totals * np.prod(sums / (state.totals + 1e-300), axis=0)
    return _scaled(state, out, sums, totals * (state.totals.sum() / totals.sum()))


def _beyond(state: State, earlier: State, reach: float) -> State:
    new, old, tally = state.stats, earlier.stats, state.tally
    # The sum of the totals is carried on by itself, since the ELBO is far steeper in it.
    totals, out = _extrapolated(state.totals, earlier.totals, reach), np.empty_like(new)
    totals *= _extrapolated(state.totals.sum(), earlier.totals.sum(), reach) / totals.sum()
    sums = _by_mode(state, lambda _, rows: extrapolate(new[rows], old[rows], reach, out[rows]))
    theta = {} if state.noise else state.model.likelihood.start(state.theta)
    before = state.model.likelihood.start(earlier.theta)
    theta = state.theta | {
        name: x + reach * min(max(x - before[name], -0.5), 0.5) for name, x in theta.items()
    }
    if changes := _rate_changes(tally, earlier.tally):
        of_rates, of_weights = (reach * np.clip(x, -0.5, 0.5) for x in changes)
        rates, log_observed = tally.rates * np.exp(of_rates), tally.log_observed + of_weights  # type: ignore[operator]
        tally = replace(tally, rates=rates, log_observed=log_observed)
    return _scaled(replace(state, theta=theta, tally=tally), out, sums + 1e-300, totals)


def _extrapolated(new: Floats, old: Floats, reach: float) -> Floats:
    return new * np.minimum(np.maximum(new / (old + 1e-300), 0.5), 2) ** reach


def _scaled(state: State, stats: Floats, sums: Floats, totals: Floats) -> State:
    """With these statistics, whose columns are scaled in place from `sums` to `totals`."""
    scales = totals / sums
    _by_mode(state, lambda k, rows: np.multiply(stats[rows], scales[k], stats[rows])[0])
    return replace(state, tally=state.tally.with_counts(stats, totals))


def _by_mode(state: State, task: Callable[[int, slice], Floats]) -> Floats:
    """For each mode, the sum of `task(mode, rows)` over its rows, which the threads share."""
    found = []
    for k, part in enumerate(state.model.parts):

        def own(rows: slice, k: int = k, first: int = part.start) -> Floats:
            return task(k, slice(first + rows.start, first + rows.stop))

        size = part.stop - part.start
        first, *others = threads.over_rows(own, size, 4 * size * len(state.totals))
        found.append(sum(others, first))
    return np.array(found)
