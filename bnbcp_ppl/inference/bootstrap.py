"""Refits to counts that are drawn again. They hold the correlations that mean-field drops."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.data.partial import observed_exposure
from bnbcp_ppl.data.scanned import in_memory
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.inference.search.ascent import Ascent, climb
from bnbcp_ppl.inference.search.restarts import Restarts
from bnbcp_ppl.inference.settings import Settings, Stream
from bnbcp_ppl.inference.sources.batches import Batch
from bnbcp_ppl.inference.sources.preparation import prepare
from bnbcp_ppl.inference.steps.nonconjugate import finished
from bnbcp_ppl.inference.steps.state import State
from bnbcp_ppl.kernels.cells.rates import SMALLEST_RATE
from bnbcp_ppl.model.simulation import draw_tensor
from bnbcp_ppl.posterior.conjugate import ConjugatePosterior, Refits
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.updates.conditional import Conditional
from bnbcp_ppl.updates.dirichlet import Dirichlet

_MOST_STEPS = 26
_SETTLED = 1e-4  # of what a refit has gained so far


def refitted(fit: Decomposition, progress: Restarts, numbers: Iterable[int], count: int) -> Refits:
    assert isinstance(fit.posterior, ConjugatePosterior)
    settings, order = Settings.from_record(fit.settings)[0], fit.posterior.arrangement[0]
    settings, totals = replace(settings, method="vb"), fit.posterior.conditional.totals
    start = next(s.result for s in progress.searches if np.array_equal(s.result.totals, totals))
    # All components are anchored, so that none is dropped.
    start = replace(start, model=replace(start.model, num_anchored=len(totals)))

    def means(number: int) -> np.ndarray:
        tensor = _redrawn(fit, start, settings.rng(Stream.REFIT, number))
        data = prepare(tensor, start.model, settings).whole
        own = start
        if start.noise:  # a nonzero that became a zero is still visited
            kept = CountTensor.with_missing(in_memory(fit.tensor), tensor.indices).indices
            zeros = np.concatenate([start.noise.zeros, kept.astype(np.int32)])
            own = replace(start, noise=replace(start.noise, zeros=zeros))
        log_weights, log_factors, _ = _converged(own, data).mean()
        return np.exp(np.vstack([log_weights, log_factors])[:, order])

    return Refits.of(map(means, numbers), count, settings.tuning.max_draw_bytes)


def _redrawn(fit: Decomposition, state: State, rng: Generator) -> CountTensor:
    """Each nonzero from the likelihood, with its count as the mean. A count that can only be 1 has
    no spread about itself, so under the Bernoulli likelihood all cells are drawn from the fit."""
    tensor, likelihood = in_memory(fit.tensor), fit.likelihood
    if likelihood.largest_count == 1:
        new = draw_tensor(fit.posterior_mean, likelihood, tensor, rng)
        cells = new.indices
        rates = np.maximum(fit.rates(new.indices, fit.unit), SMALLEST_RATE)
        shares = exposure.shares_of(cells) if (exposure := observed_exposure(tensor)) else 1.0
        counts: np.ndarray = rng.random(len(cells)) * np.expm1(-rates) > np.expm1(-rates * shares)
    else:
        rates = tensor.counts / likelihood.clump(state.theta)
        cells = tensor.indices
        counts = likelihood.at(cells).sample(rates, state.theta, rng)
    new = CountTensor(cells, np.reshape(counts, -1), tensor.shape, labels=tensor.labels)
    new.pattern, new.exposure = tensor.pattern, tensor.exposure
    new = new.with_missing(tensor.missing) if tensor.num_missing else new
    new.partial = tensor.partial
    return new


def _converged(state: State, data: Batch) -> Conditional:
    """Without moves. A high concentration leaves most of the doubt in the learned base."""
    ascent = climb(Ascent(state), data)
    first = ascent.elbo
    for _ in range(_MOST_STEPS - 1):
        if ahead := ascent.ahead:
            q = ascent.state.conditional()
            modes = (
                replace(x, is_learned=False).learn([own]) if isinstance(x, Dirichlet) else x
                for x, own, _ in q.modes()
            )
            ascent = replace(ascent, ahead=replace(ahead, model=replace(q.model, modes=(*modes,))))
        before, ascent = ascent.elbo, climb(ascent, data)
        if ascent.streak > 3 and ascent.elbo - before < _SETTLED * (ascent.elbo - first):
            break
    return finished(ascent.state, data)
