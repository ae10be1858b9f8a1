"""What the cells tell of one label's loadings, with the latent counts summed out.

VB takes the latent counts `s` for known, so the precision of a label's log loadings is `diag(s)`.
The cells give only `sum_i t_i p_i p_i'`, where `p_i` has the components' shares of cell `i`, and
`t_i` is its information. As in `kernels/factors/newton.py`, that is about `x x' * K`, which takes
no pass over the cells: `K` says how much the components overlap in the other modes.
"""

import numpy as np
from scipy.special import softmax

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.updates.conditional import Conditional
from bnbcp_ppl.updates.interface import TINY

_SCALINGS = 12
_CELLS, _LEAST_CELLS = 2**14, 64  # in all, and of each component


def overlaps(q: Conditional) -> list[Floats]:
    """Each mode's `K`, a (rank, rank) correlation matrix, from cells drawn from each component."""
    rng, totals = np.random.default_rng(0), q.totals + 1e-30
    size, logs = max(_CELLS // len(totals), _LEAST_CELLS), []
    for part in q.model.parts:
        sums = np.cumsum(q.stats[part].T + 1e-100, axis=1)
        levels = ((rng.permutation(size) + 0.5) / size * own[-1] for own in sums)
        labels = np.concatenate(list(map(np.searchsorted, sums, levels)))
        logs.append(np.log((q.stats[part][labels] + 1e-100) / sums[:, -1]))
    found, of_all = [], sum(logs)
    for own in logs:
        chances = softmax(of_all - own, axis=1)
        roots = chances / np.sqrt(chances @ totals)[:, None] + 1e-100
        roots /= np.linalg.norm(roots, axis=0)
        found.append(roots.T @ roots)
    return found


def scales(information: Floats, overlap: Floats) -> Floats:
    """For each label, the `x` at which the rows of `x x' * K` sum to its `information`, or to just
    under that (Sinkhorn's scaling). `overlap` is one `K`, or one for each label."""

    def row_sums(x: Floats) -> Floats:
        return x * (x[:, None] @ overlap)[:, 0] + TINY

    x = np.sqrt(information)
    for _ in range(_SCALINGS):
        x = x * np.sqrt(information / row_sums(x))
    return x / np.sqrt((row_sums(x) / (information + TINY)).max(axis=1, keepdims=True))
