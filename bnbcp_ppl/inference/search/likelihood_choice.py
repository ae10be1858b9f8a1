"""Which likelihood the data need, if none was named.

The search runs under the negative binomial. Poisson is its limit, and it is the limit of the
overdispersed likelihood. Each of `d` and `k` stays only if it clearly raises the ELBO of one and
the same solution, since separate searches differ by more through luck alone.
"""

from dataclasses import replace

from bnbcp_ppl.allocators.interface import Theta
from bnbcp_ppl.inference.search.ascent import Ascent
from bnbcp_ppl.inference.search.trials import on_trial
from bnbcp_ppl.inference.sources.batches import Batch
from bnbcp_ppl.inference.steps import noise
from bnbcp_ppl.inference.steps.state import State
from bnbcp_ppl.model.likelihoods import find_likelihood

FIRST, NARROWER, WIDER = "negative_binomial", "poisson", "overdispersed"
_CLEAR_GAIN = 0.003  # of the ELBO


def without_d(ascent: Ascent, data: Batch) -> Ascent | None:
    """The same solution under the Poisson likelihood, or None if that is clearly worse."""
    state = replace(under(NARROWER, ascent.state), theta=Theta())
    bar = ascent.elbo - _CLEAR_GAIN * abs(ascent.elbo)
    return on_trial(ascent.at(state), data.with_likelihood(state.model.likelihood), bar)


def needs_k(state: State, elbo: float, data: Batch) -> bool:
    """Whether this solution is clearly better under the overdispersed likelihood."""
    noisy = Ascent(noise.started(under(WIDER, state), data))
    return on_trial(noisy, data, elbo + _CLEAR_GAIN * abs(elbo)) is not None


def under(likelihood: str, state: State) -> State:
    return replace(state, model=state.model.with_likelihood(find_likelihood(likelihood)))
