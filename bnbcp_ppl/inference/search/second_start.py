"""A second start for a likelihood that has sites, from where the Poisson likelihood leads.

At a random start nothing fits, so `d` grows at once and takes small components for noise. A table
of many blocks can end as one component, from which no split leads back. The Poisson likelihood
finds them, but takes noise for components. So the search tries both, and the ELBO decides.
"""

import itertools
from dataclasses import replace

from bnbcp_ppl.inference.search.ascent import Ascent, climb
from bnbcp_ppl.inference.search.likelihood_choice import NARROWER, under
from bnbcp_ppl.inference.search.moves import merge_duplicates
from bnbcp_ppl.inference.search.trials import HORIZON
from bnbcp_ppl.inference.sources.batches import Batch
from bnbcp_ppl.inference.steps import likelihood_sites
from bnbcp_ppl.inference.steps.state import State
from bnbcp_ppl.updates.conditional import learned

_POISSON_STEPS, _CHECK_EVERY = 16, 4


def beating(bar: float, start: State, data: Batch) -> Ascent | None:
    """The ascent, once its ELBO passes the bar; None as soon as its pace could not."""
    ascent = Ascent(replace(under(NARROWER, start), theta={}, noise=None))
    plain = data.with_likelihood(ascent.state.model.likelihood)
    for _ in range(_POISSON_STEPS):
        ascent = climb(ascent, plain)
    state = replace(ascent.state, model=ascent.state.model.with_likelihood(start.model.likelihood))
    ascent = Ascent(
        likelihood_sites.started(state, data, start.noise.is_provisional) if start.noise else state
    )
    for steps in itertools.count(_CHECK_EVERY, _CHECK_EVERY):
        state, before = ascent.state, ascent.elbo
        for _ in range(_CHECK_EVERY):
            state = replace(state, model=learned(state.conditional()))
        ascent = ascent.at(merge_duplicates(state))
        for _ in range(_CHECK_EVERY):
            ascent = climb(ascent, data)
        if not (ascent.elbo - before) / _CHECK_EVERY * (HORIZON + steps) >= bar - ascent.elbo > 0:
            break
    return ascent if ascent.elbo >= bar else None
