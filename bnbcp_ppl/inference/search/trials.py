"""Moves on trial."""

import numpy as np

from bnbcp_ppl.inference import vb
from bnbcp_ppl.inference.batches import Batch
from bnbcp_ppl.inference.search import moves
from bnbcp_ppl.inference.settings import Tuning, negligible_gain
from bnbcp_ppl.inference.step import State

_TRIAL_STEPS = 25
_FAILURES = 3  # a kind of move is given up after this many in one round


class Pruning:
    """One round of merges and deletions, each given some VB steps to beat the ELBO of staying put.

    With `twins_only` it leaves distinct components alone, however faint.
    """

    def __init__(self, state: State, data: Batch, tuning: Tuning, twins_only: bool = False) -> None:
        self._data, self._tuning, self._least = data, tuning, moves.TWINS if twins_only else 0.0
        self._adopt(moves.merge_duplicates(moves.drop_dead(state)))
        for proposal in (self._merge,) if twins_only else (self._merge, self._deletion):
            failures = 0
            while failures < _FAILURES and (state_to_try := proposal(failures)) is not None:
                failures += not self._try(state_to_try)

    def _adopt(self, state: State) -> None:
        self.elbo = -np.inf
        for _ in range(_TRIAL_STEPS):
            state, elbo = vb.step(state, self._data)
            self.elbo, self._drift = elbo, max(elbo - self.elbo, 0.0)
            if self._drift <= negligible_gain(elbo, self._tuning):
                break
        self.state = moves.drop_dead(state)

    def _try(self, proposal: State) -> bool:
        previous = -np.inf
        for steps in range(1, _TRIAL_STEPS + 1):
            proposal, elbo = vb.step(proposal, self._data)
            shortfall = self.elbo + steps * self._drift - elbo
            if shortfall < 0:
                self._adopt(proposal)
                return True
            if steps > 2 and (elbo - previous - self._drift) * (_TRIAL_STEPS - steps) < shortfall:
                break
            previous = elbo
        return False

    def _merge(self, skip: int) -> State | None:
        pairs = moves.similar_pairs(self.state, self._least)
        return (
            moves.merged(self.state, {pairs[skip][1]: pairs[skip][0]})
            if skip < len(pairs)
            else None
        )

    def _deletion(self, skip: int) -> State | None:
        lightest_first = np.argsort(self.state.totals)[:-1]
        return (
            moves.deleted(self.state, lightest_first[skip]) if skip < len(lightest_first) else None
        )
