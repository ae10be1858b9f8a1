"""How well a state predicts each event from all the others.

On thin data the ELBO undervalues components, since it pays for every uncertain allocation. This
score overvalues them, since the other events were allocated with the one in view. Their sum
judges better than either.
"""

import numpy as np
from scipy.special import softmax

from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.inference.step import State
from bnbcp_ppl.kernels.allocation import first_rows

_ENTRIES = 2**20  # sampled events x components


def left_out_score(state: State, tensor: CountTensor) -> float:
    """The sum over events of the log of its cell's rate without it, from a fixed sample of them."""
    size, (zeta, _) = _ENTRIES // state.model.max_rank, state.conditional().geometric_mean()
    chosen = np.random.default_rng(0).choice(tensor.nnz, size, p=tensor.counts / tensor.total)
    rows = tensor.indices[chosen] + first_rows(tensor.shape)
    own = softmax(zeta.log_weights + sum(zeta.log_factors[column] for column in rows.T), axis=1)
    rates = totals = np.maximum(state.totals - own, 1e-9)
    for mode, labels, column in zip(
        state.model.plain.bnbcp[1], tensor.indices[chosen].T, rows.T, strict=True
    ):
        others = np.maximum(state.stats[column] - own, 0)
        rates = rates * (others + mode.a[labels, None]) / (totals + mode.mass)
    return float(np.log(rates.sum(axis=1)).mean() * state.totals.sum())
