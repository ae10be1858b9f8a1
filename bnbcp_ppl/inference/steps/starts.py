"""Starting from an earlier fit, whose labels, rank and likelihood may differ."""

from dataclasses import replace

import numpy as np

from bnbcp_ppl.allocators.interface import Parameters
from bnbcp_ppl.data.scanned import AnyTensor
from bnbcp_ppl.inference.sources.batches import Batch
from bnbcp_ppl.inference.steps.observed import remeasured
from bnbcp_ppl.inference.steps.state import State, blend, update_theta
from bnbcp_ppl.labels.matching import find_same
from bnbcp_ppl.posterior.alignment import Components, as_parameters
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.updates.conditional import learned
from bnbcp_ppl.updates.listing import Updates
from bnbcp_ppl.updates.tally import Tally

_LEARNING_STEPS = 20


def matched_start(earlier: Decomposition, tensor: AnyTensor, max_rank: int) -> Parameters:
    """Its heaviest components, along this tensor's labels. A new label gets an even share."""
    if set(earlier.modes) != set(tensor.modes):
        raise ValueError(
            f"init must be a fit with the modes {list(tensor.modes)}, not {list(earlier.modes)}."
        )
    factors = []
    for mode, index in tensor.labels.items():
        rows = find_same(earlier.labels[mode], index)
        if (rows < 0).all():
            raise ValueError(
                f"init has none of the labels of mode {mode!r}, so it says nothing of them."
            )
        factor = np.where(rows[:, None] < 0, 1 / len(index), earlier.factor(mode)[rows, :max_rank])
        factors.append(factor / factor.sum(axis=0))
    components = Components(
        earlier.posterior.mean.weights[: min(earlier.rank, max_rank)], np.concatenate(factors)
    )
    return as_parameters(components, earlier.likelihood.start(earlier.theta))


def state_at(parameters: Parameters, model: Updates, data: Batch) -> State:
    """The counts as these parameters allocate them, with hyperparameters to match."""
    theta = model.likelihood.start(parameters.theta)
    empty = State(model, Tally.of(np.zeros_like(parameters.log_factors), len(model.shape)), theta)
    state = update_theta(blend(empty, data.allocate(parameters._replace(theta=theta)), data))
    if model.num_anchored:
        state = _anchors_filled(state)
    state = remeasured(state, data)
    for _ in range(_LEARNING_STEPS):
        state = replace(state, model=learned(state.conditional()))
    return state


def _anchors_filled(state: State) -> State:
    """Each anchored component takes the one that its prior suits best, and the rest start light."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    model, width = state.model, len(state.totals)
    size, evidence = model.num_anchored, state.plain_evidence(state.stats)
    alone = (state.with_stats(np.repeat(state.stats[:, [r]], size, axis=1)) for r in range(width))
    gains = np.array([each.conditional().evidence() for each in alone]) - evidence[:, None]
    found, anchors = linear_sum_assignment(
        gains / np.maximum(state.totals, 1)[:, None], maximize=True
    )
    spare = np.setdiff1d(np.arange(width), found)
    stats = np.repeat(state.stats.sum(axis=1, keepdims=True) / 1000, size, axis=1)
    stats[:, anchors] = state.stats[:, found]
    return state.with_stats(np.hstack([stats, state.stats[:, spare]])[:, : model.max_rank])
