"""What a search does once its steps have settled: rounds of moves, then a split or the end."""

from dataclasses import dataclass, replace

import numpy as np

from bnbcp_ppl.data.scanned import in_memory
from bnbcp_ppl.inference import carried
from bnbcp_ppl.inference.search import moves
from bnbcp_ppl.inference.search.ascent import Ascent
from bnbcp_ppl.inference.search.effort import MAX_PATIENCE, Effort
from bnbcp_ppl.inference.search.exchange import exchanged
from bnbcp_ppl.inference.search.left_out import left_out_score
from bnbcp_ppl.inference.search.progress import Phase, Search
from bnbcp_ppl.inference.search.trials import REVIVAL, Round, on_trial
from bnbcp_ppl.inference.settings import Settings, Stream, negligible_gain
from bnbcp_ppl.inference.sources import Data
from bnbcp_ppl.inference.step import State

SHARP = 0.1  # a concentration


@dataclass(frozen=True)
class Rounds:
    data: Data
    settings: Settings
    effort: Effort
    may_split: bool

    def advance(self, search: Search) -> None:
        """One trial, or the end of a round."""
        elbo, state, current = search.ascent.elbo, search.state, search.round
        negligible = negligible_gain(elbo, self.settings.tuning)
        if not self.effort.has_ridges(state):
            current.failures[REVIVAL] = MAX_PATIENCE
        kind = current.next_kind(self.effort.patience(state))
        if kind and not self._skips_moves(search):
            search.has_moved = True
            proposal, drift = current.propose(kind, state), max(search.pace.gain, 0)
            if proposal is None:
                current.failures[kind] = MAX_PATIENCE
                return
            ascent = on_trial(
                proposal, self.data.whole, elbo + negligible, drift, self.effort.mean_count(state)
            )
            current.note(kind, ascent.elbo - elbo if ascent else None)
            if ascent:
                search.ascent = ascent
                search.enter(Phase.SETTLE)
        else:
            search.round = Round()
            if current.gain < 30 * negligible and search.is_sharpened:
                search.is_sharpened = False
                search.enter(Phase.SETTLE)
            elif current.gain < 30 * negligible:
                (self._judge_moves if search.is_sampled else self._split_or_end)(search)

    def _skips_moves(self, search: Search) -> bool:
        """Before a first split, or after one that has come back to where moves were tried."""
        if not (self.may_split and self.effort.is_vast(search.state)):
            return False
        rank, best = len(search.state.totals), search.best
        if best is None:
            return rank < 0.8 * search.state.model.max_rank
        gap = abs(search.ascent.elbo - search.best_elbo)
        is_back = gap < 10 * negligible_gain(search.best_elbo, self.settings.tuning)
        return search.has_moved and rank == len(best.totals) and is_back

    def _judge_moves(self, search: Search) -> None:
        """Keep the sampler's components, unless the moves did better by both measures together."""
        sampled, tensor = search.result, in_memory(self.data.tensor)
        gain = search.ascent.elbo - search.best_elbo
        if gain + left_out_score(search.state, tensor) - left_out_score(sampled, tensor) < 0:
            search.ascent, search.keeps_rank = Ascent(sampled, search.best_elbo), True
        search.best = None
        search.record()
        self.end(search)

    def _split_or_end(self, search: Search) -> None:
        elbo, state = search.ascent.elbo, search.state
        has_grown = search.best is None or len(state.totals) > len(search.best.totals)
        has_grown |= len(state.totals) == state.model.max_rank
        enough = (10 if has_grown else 100) * negligible_gain(elbo, self.settings.tuning)
        search.failed_splits = 0 if elbo - search.best_elbo > enough else search.failed_splits + 1
        if search.best is None or elbo > search.best_elbo:
            search.best, search.best_elbo = state, elbo
        search.record()
        has_room = self.may_split and len(search.best.totals) < state.model.max_rank
        has_ridges = self.effort.has_ridges(state)
        if has_room and search.failed_splits < self.effort.split_patience(state):
            rng = self.settings.rng(Stream.SPLIT, search.number, search.steps)
            state = moves.split(search.best, rng)
            # Smooth loadings and a high concentration hold each other up, on a ridge's wrong end.
            is_smooth = any(
                m.is_learned and m.concentration > 3 * SHARP for m in state.model.plain.bnbcp[1]
            )
            search.is_sharpened = bool(has_ridges and is_smooth and search.failed_splits < 2)
            model = state.model.capped(SHARP) if search.is_sharpened else state.model
            search.ascent = Ascent(replace(state, model=model))
            search.enter(Phase.SPLIT, bool(self.data.minibatches) and not model.is_carried)
        elif self._may_exchange(search.best) and search.failed_splits < MAX_PATIENCE:
            rng = self.settings.rng(Stream.SPLIT, search.number, search.steps)
            search.ascent = Ascent(exchanged(search.best, self.data.whole, rng))
            search.enter(Phase.SETTLE)
        else:
            search.ascent, search.best = Ascent(search.best, search.best_elbo), None
            self.end(search)

    def _may_exchange(self, state: State) -> bool:
        """It costs as much as a fit, so it is for small tensors."""
        model = state.model
        is_full = model.num_anchored < len(state.totals) == model.max_rank > 1
        is_small = self.effort.is_small(state)
        return self.may_split and is_full and is_small and not model.is_carried

    def end(self, search: Search) -> None:
        if search.state.model.awaited:
            self.take_over(search)
        else:
            search.enter(Phase.FINISH if self.settings.method == "cdf" else Phase.DONE)

    def take_over(self, search: Search) -> None:
        search.ascent = Ascent(carried.taken_over(search.result, self.data.whole))
        search.best, search.best_elbo, search.failed_splits = None, -np.inf, 0
        search.keeps_rank |= search.is_sampled
        search.is_sharpened, search.round = False, Round()
        search.enter(Phase.SETTLE)
