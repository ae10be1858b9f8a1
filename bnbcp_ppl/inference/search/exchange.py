"""A way out when all `max_rank` components are in use, and none can be split.

Two true components may then share one, while another is spent on little. So the state is given more
than `max_rank` for a while, and cut back by the merges that cost least.
"""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.inference import vb
from bnbcp_ppl.inference.batches import Batch
from bnbcp_ppl.inference.likeness import neighbours
from bnbcp_ppl.inference.search import moves
from bnbcp_ppl.inference.search.ascent import Ascent, climb
from bnbcp_ppl.inference.step import State

_STEPS = 3  # between two rounds of merges


def exchanged(state: State, data: Batch, rng: Generator) -> State:
    model = state.model
    state = moves.split(replace(state, model=replace(model, max_rank=2 * model.max_rank)), rng)
    for _ in range(moves.SPLIT_LENGTH):
        state = vb.em_step(state, data)
    while True:
        ascent = Ascent(state)
        for _ in range(_STEPS):
            ascent = climb(ascent, data)
        state = ascent.state
        if (surplus := len(state.totals) - model.max_rank) <= 0:
            return replace(state, model=model)
        pairs = neighbours(state)
        cheapest = (moves.merge(*pairs[i]) for i in np.argsort(-moves.certain_gains(state, pairs)))
        state = moves.drop_dead(
            moves.made(state, list(moves.disjoint(cheapest))[: -(-surplus // 3)])
        )
