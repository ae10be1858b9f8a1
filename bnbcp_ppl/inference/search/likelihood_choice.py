"""Which likelihood the data need, if none was named.

The search runs under the negative binomial. Poisson is its limit, and it is the limit of the
overdispersed likelihood. Each of `d` and `k` stays only if it clearly raises the ELBO of one and
the same solution, since separate searches differ by more through luck alone. `k` is tried even
if `d` has gone, since it may be only the large counts that vary more.
"""

from dataclasses import replace

from bnbcp_ppl.inference.search.ascent import Ascent
from bnbcp_ppl.inference.search.trials import on_trial
from bnbcp_ppl.inference.sources.batches import Batch
from bnbcp_ppl.inference.steps import likelihood_sites
from bnbcp_ppl.inference.steps.state import State
from bnbcp_ppl.model.likelihoods import named

FIRST, NARROWER, WIDER = "negative_binomial", "poisson", "overdispersed"
_CLEAR_SHARE, _LEAST_GAIN = 0.001, 3.0  # of the ELBO, and in nats
_NEAR_POISSON = {"logit_pi": -4.0}


def without_d(state: State, elbo: float, data: Batch) -> Ascent | None:
    """The same solution under the Poisson likelihood, or None if that is clearly worse."""
    clump = state.model.likelihood.clump(state.theta)
    plain = replace(under(NARROWER, state.with_stats(clump * state.stats)), theta={})
    return _tried(plain, state, elbo - _clear_gain(elbo), data)


def needs_k(state: State, elbo: float, data: Batch) -> bool:
    """Whether this solution is clearly better under the overdispersed likelihood."""
    noisy = likelihood_sites.started(with_k(state), data.with_likelihood(named(FIRST)))
    if (found := _tried(noisy, state, elbo + _clear_gain(elbo), data)) is None:
        return False
    # Its steps may have gained only by serving the prior on missing cells better.
    of_data = found.elbo - _missing_prior(found.state, data.with_likelihood(named(WIDER)))
    return of_data > elbo - _missing_prior(state, data)


def with_k(state: State) -> State:
    """The same solution under the overdispersed likelihood."""
    return replace(under(WIDER, state), theta=state.theta or _NEAR_POISSON)


def under(likelihood: str, state: State) -> State:
    return replace(state, model=state.model.with_likelihood(named(likelihood)))


def _clear_gain(elbo: float) -> float:
    return max(_CLEAR_SHARE * abs(elbo), _LEAST_GAIN)


def _tried(new: State, old: State, bar: float, data: Batch) -> Ascent | None:
    """The prior on missing cells weakens as `d` grows, which says nothing of the data."""
    own = data.with_likelihood(new.model.likelihood)
    return on_trial(Ascent(new), own, bar + _missing_prior(new, own) - _missing_prior(old, data))


def _missing_prior(state: State, data: Batch) -> float:
    if data.missing_prior is None:
        return 0.0
    means = state.conditional().mean()
    return data.log_prob(means) - data.without_missing_prior.log_prob(means)
