"""VB steps with momentum.

Where counts are large, the likelihood has ridges along which a plain step moves by about one part
in a cell's count. So each step starts from beyond the last one's end, by more the longer that has
gone well. A step whose ELBO would fall is taken back.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.inference import vb
from bnbcp_ppl.inference.batches import Batch
from bnbcp_ppl.inference.search.moves import alive
from bnbcp_ppl.inference.step import State
from bnbcp_ppl.kernels.allocation import mode_slices
from bnbcp_ppl.kernels.rows import extrapolate


@dataclass(frozen=True)
class Ascent:
    state: State
    elbo: float = -math.inf  # of where the last step began, so the state's is at least this
    earlier: State | None = None
    streak: int = 0  # steps since one was taken back
    unedited: State | None = None  # the state, before changes that are not sure to gain


def climb(ascent: Ascent, data: Batch) -> Ascent:
    reach, start = (ascent.streak - 1) / (ascent.streak + 2), ascent.state
    if reach > 0 and ascent.earlier is not None:
        start = _beyond(ascent.state, ascent.earlier, reach)
    state, elbo = vb.step(start, data)
    if not elbo >= ascent.elbo and (safer := _safer(ascent, start)):
        return safer
    kept = np.flatnonzero(alive(state))
    return Ascent(state.columns(kept), elbo, ascent.state.columns(kept), ascent.streak + 1)


def _safer(ascent: Ascent, start: State) -> Ascent | None:
    """Without the boldest thing that was tried. If nothing was, the fall is only rounding."""
    state = ascent.state
    if start is not state:
        return Ascent(state, ascent.elbo, unedited=ascent.unedited)
    if ascent.unedited is not None:
        return Ascent(ascent.unedited, ascent.elbo)
    if state.tilts is not None and state.cautious_tilts is not None:
        tilts = state.tilts._replace(log_factors=state.cautious_tilts)
        return Ascent(replace(state, tilts=tilts, cautious_tilts=None), ascent.elbo)
    return None


def _beyond(state: State, earlier: State, reach: float) -> State:
    new, old = state.stats, earlier.stats
    # The sum of the totals is carried on by itself, since the ELBO is far steeper in it.
    totals, stats = _carried(state.totals, earlier.totals, reach), np.empty_like(new)
    totals *= _carried(state.totals.sum(), earlier.totals.sum(), reach) / totals.sum()
    for part in mode_slices(state.model.shape):
        extrapolate(new[part], old[part], reach, totals, stats[part])
    theta = state.theta + reach * np.clip(state.theta - earlier.theta, -0.5, 0.5)
    return replace(state, stored=stats, totals=totals, theta=float(theta), decay=1.0)


def _carried(new: Floats, old: Floats, reach: float) -> Floats:
    return new * np.clip(new / np.maximum(old, 1e-300), 0.5, 2) ** reach
