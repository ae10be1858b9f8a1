"""Steps and moves, from a start until the ELBO stops rising.

    smooth -> settle <-> move -> finish
                 ^         |
                 +- split -+

`smooth` steps at the starting concentrations, where surplus components die readily. `settle` learns
the concentrations too. `move` puts one move after another on trial. `split` starts a trial with
more components, which is kept only if, settled and moved, it beats the best state so far.

Thin data skip `smooth`, which would throw most components away. They start from a collapsed sampler
or, where that is too dear, as a split does. SVI and CDF step on minibatches for as long as those
gain, and from there on all cells, as VB does.
"""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.data.scanned import in_memory
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.inference import carried, cdf, collapsed, exposure, svi, vb, walks
from bnbcp_ppl.inference.batches import Unseen
from bnbcp_ppl.inference.search import moves
from bnbcp_ppl.inference.search.ascent import Ascent, climb
from bnbcp_ppl.inference.search.exchange import exchanged
from bnbcp_ppl.inference.search.left_out import left_out_score
from bnbcp_ppl.inference.search.progress import Pace, Phase, Search
from bnbcp_ppl.inference.search.trials import Round, on_trial
from bnbcp_ppl.inference.settings import Settings, Stream, negligible_gain
from bnbcp_ppl.inference.sources import Data, prepare
from bnbcp_ppl.inference.starts import state_at, state_with
from bnbcp_ppl.inference.step import State
from bnbcp_ppl.kernels.allocation import Parameters
from bnbcp_ppl.model.conditional import is_thin, learned, starting_point
from bnbcp_ppl.model.prior import smooth_start
from bnbcp_ppl.model.updates.listing import Updates

# Lengths are in effective steps: the sum of the rates, which is the number of steps for VB.
_CHECK_EVERY, _ONLINE_CHECK_EVERY = 4.0, 8.0
_MAX_EPOCHS_BETWEEN_CHECKS = 20
_FINISH_STEPS = 4
_PATIENT_WORK = 1e8  # a kind of move may fail as often as a step's work goes into this
_MAX_PATIENCE = 3
_EXCHANGE_WORK = 5e6
RIDGES = 10  # the mean count from which the likelihood's ridges matter
_SHARP = 0.1  # a concentration
_SAMPLED_WORK, _SAMPLED_SWEEPS = 2e8, 200  # events x components, for a start by collapsed Gibbs


class Searcher:
    """The data and the rules by which searches advance."""

    def __init__(
        self, data: Data, model: Updates, settings: Settings, may_split: bool = True
    ) -> None:
        self.tensor, self.whole, self.minibatches = data
        self.settings, self._may_split = settings, may_split
        self.model = model.stand_in(
            [smooth_start(self.tensor.total, model.max_rank, n) for n in model.shape]
        )
        self._is_thin = is_thin(self.tensor, model.max_rank)
        self._samples_first = (
            self._is_thin
            and settings.method == "vb"
            and self.tensor.total * model.max_rank <= _SAMPLED_WORK
            and collapsed.suits(self.tensor, self.whole)
            and not self.model.num_anchored
        )
        self.max_steps = settings.num_steps or 20_000 * max(len(self.minibatches), 1)

    def start(self, number: int, init: Parameters | None = None) -> Search:
        rng, keeps_rank = (
            self.settings.rng(Stream.START, number),
            not self.settings.tuning.rank_moves,
        )
        phase, pace = Phase.SETTLE, Pace()
        if init is not None:
            state = state_at(init, self.model, self.whole)
        elif self._samples_first:
            state = self._sampled_start(rng)
        else:
            state = State.at(starting_point(self.model, self.tensor, rng))
            phase, pace = (
                Phase.SPLIT if self._is_thin else Phase.SMOOTH,
                Pace(bool(self.minibatches)),
            )
        return Search(
            number,
            Ascent(state),
            phase,
            pace,
            keeps_rank=keeps_rank,
            is_sampled=self._samples_first and init is None,
        )

    def _sampled_start(self, rng: Generator) -> State:
        if self.model.is_bnbcp:
            return walks.warmed(self.model, self.whole, rng, _SAMPLED_SWEEPS)
        plain = replace(self.whole, unseen=Unseen.of(self.tensor), log_exposures=None)
        state = walks.warmed(self.model.plain, plain, rng, _SAMPLED_SWEEPS)
        state = replace(state, model=self.model)
        return state_with(self.model, exposure.retilted(state, self.whole))

    def stopped(self, search: Search) -> bool:
        return search.done or search.steps >= self.max_steps

    def complete(self, search: Search) -> Search:
        while not self.stopped(search):
            self.advance(search)
        return search

    def advance(self, search: Search) -> None:
        if search.state.model.awaited and 2 * search.steps >= self.max_steps:
            self._take_over(search)
        if search.phase == Phase.MOVE:
            self._move(search)
            return
        pace = search.pace
        pace.length += self._step(search)
        search.steps, pace.phase_steps, pace.steps = (
            search.steps + 1,
            pace.phase_steps + 1,
            pace.steps + 1,
        )
        is_overdue = 0 < _MAX_EPOCHS_BETWEEN_CHECKS * len(self.minibatches) <= pace.steps
        if search.phase == Phase.FINISH:
            if pace.steps >= _FINISH_STEPS:
                search.enter(Phase.DONE)
        elif search.phase == Phase.SPLIT:
            is_brief = self._is_vast(search.state) and not pace.is_online
            if pace.length >= moves.SPLIT_LENGTH / (1 + is_brief) or is_overdue:
                search.enter(Phase.SETTLE, pace.is_online)
        elif pace.is_online:  # a check is a pass over all cells, so half an epoch comes first
            is_due = pace.length >= _ONLINE_CHECK_EVERY and 2 * pace.steps >= len(self.minibatches)
            if is_due or is_overdue:
                self._check(search)
        elif pace.length >= _CHECK_EVERY:
            self._check(search)

    def _step(self, search: Search) -> float:
        """One step. Returns the rate at which it was blended in."""
        settings, pace, batch, rate = self.settings, search.pace, self.whole, 1.0
        if pace.is_online:
            epoch, position = divmod(search.steps, len(self.minibatches))
            order = settings.rng(Stream.ORDER, search.number, epoch).permutation(
                len(self.minibatches)
            )
            batch, rate = self.minibatches[order[position]], self._rate(search)
        elif search.phase == Phase.FINISH:  # which averages the noise of CDF's draws away
            rate = 1 / (pace.steps + 1)
        elif search.phase != Phase.SPLIT:
            if search.phase == Phase.SMOOTH and self._mean_count(search.state) < RIDGES:
                # With small counts, momentum would only hasten the death of faint components.
                search.ascent = replace(search.ascent, earlier=None)
            search.ascent = climb(search.ascent, batch)
            search.record()
            return float(search.ascent.streak > 0)  # a step that was taken back does not count
        if search.phase == Phase.SPLIT:
            state = vb.em_step(search.state, batch, rate)
        elif settings.method == "cdf":
            rng = settings.rng(Stream.STEP, search.number, search.steps)
            state = cdf.step(search.state, batch, rate, rng, settings.tuning.cdf_draws)
        else:
            state = svi.step(search.state, batch, rate)
        search.ascent = Ascent(moves.drop_dead(state))
        return rate

    def _rate(self, search: Search) -> float:
        """The paper's schedule, begun anew in each phase."""
        tuning, t = self.settings.tuning, search.pace.phase_steps + 1.0
        # A rate near 1 would forget what a minibatch says nothing of.
        epoch = len(self.minibatches)
        least = epoch * min(search.state.stored.size / self.tensor.nnz, 1)
        return ((least if tuning.t0 is None else tuning.t0) + t) ** -tuning.kappa

    def _check(self, search: Search) -> None:
        pace, tuning = search.pace, self.settings.tuning
        if pace.is_online:
            search.ascent = climb(Ascent(search.state), self.whole)
            search.record()
            search.ascent = Ascent(search.state, search.ascent.elbo)  # the next step spends it
        elbo = search.ascent.elbo
        if search.phase == Phase.SETTLE:
            self._learn(search)
        gain, before = (elbo - pace.checked_elbo) / pace.length, pace.gain
        pace.checked_elbo, pace.gain, pace.steps, pace.length = elbo, gain, 0, 0.0
        negligible = negligible_gain(elbo, tuning)
        if search.phase == Phase.SMOOTH:
            if gain < 10 * negligible:
                search.enter(Phase.SETTLE, pace.is_online)
        elif pace.is_online:
            if gain < 10 * negligible:
                search.enter(Phase.SETTLE)
        elif gain < negligible and (
            gain < before or gain < negligible / 100
        ):  # and not gathering pace
            search.phase = Phase.MOVE
            search.ascent = Ascent(search.ascent.unedited or search.state, elbo)
            if search.keeps_rank:
                self._end(search)
            elif search.is_sampled and search.best is None:
                search.best, search.best_elbo = search.state, elbo

    def _learn(self, search: Search) -> None:
        """The hyperparameters, and that most halves of a split only slow its trial down."""
        ascent = search.ascent
        model = learned(ascent.state.conditional())
        state = replace(ascent.state, model=model.capped(_SHARP) if search.is_sharpened else model)
        is_split = search.best is not None or (self._is_thin and not search.is_sampled)
        merged = moves.merge_duplicates(state) if is_split and not search.keeps_rank else state
        earlier = ascent.earlier if merged is state else None
        search.ascent = replace(ascent, state=merged, earlier=earlier, unedited=ascent.state)

    def _mean_count(self, state: State) -> float:
        return float(state.totals.sum() / self.tensor.nnz)

    def _work(self, state: State) -> int:
        return (self.tensor.nnz + 20 * len(state.stored)) * len(state.totals)

    def _patience(self, state: State) -> int:
        return int(np.clip(_PATIENT_WORK / self._work(state), 1, _MAX_PATIENCE))

    def _is_vast(self, state: State) -> bool:
        """Thin, and with steps so dear that trials are cut short."""
        return self._is_thin and not self._samples_first and self._patience(state) == 1

    def _skips_moves(self, search: Search) -> bool:
        """Before a first split, or after one that has come back to where moves were tried."""
        if not (self._may_split and self._is_vast(search.state)):
            return False
        rank, best = len(search.state.totals), search.best
        if best is None:
            return rank < 0.8 * self.model.max_rank
        gap = abs(search.ascent.elbo - search.best_elbo)
        is_back = gap < 10 * negligible_gain(search.best_elbo, self.settings.tuning)
        return search.has_moved and rank == len(best.totals) and is_back

    def _move(self, search: Search) -> None:
        """One trial, or the end of a round."""
        elbo, state, current = search.ascent.elbo, search.state, search.round
        negligible = negligible_gain(elbo, self.settings.tuning)
        if not self._skips_moves(search) and (kind := current.next_kind(self._patience(state))):
            search.has_moved = True
            proposal, drift = current.propose(kind, state), max(search.pace.gain, 0)
            if proposal is None:
                current.failures[kind] = _MAX_PATIENCE
                return
            ascent = on_trial(
                proposal, self.whole, elbo + negligible, drift, self._mean_count(state)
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

    def _judge_moves(self, search: Search) -> None:
        """Keep the sampler's components, unless the moves did better by both measures together."""
        sampled, tensor = search.result, in_memory(self.tensor)
        gain = search.ascent.elbo - search.best_elbo
        if gain + left_out_score(search.state, tensor) - left_out_score(sampled, tensor) < 0:
            search.ascent, search.keeps_rank = Ascent(sampled, search.best_elbo), True
        search.best = None
        search.record()
        self._end(search)

    def _split_or_end(self, search: Search) -> None:
        elbo, state = search.ascent.elbo, search.state
        has_grown = search.best is None or len(state.totals) > len(search.best.totals)
        has_grown |= len(state.totals) == self.model.max_rank
        enough = (10 if has_grown else 100) * negligible_gain(elbo, self.settings.tuning)
        search.failed_splits = 0 if elbo - search.best_elbo > enough else search.failed_splits + 1
        if search.best is None or elbo > search.best_elbo:
            search.best, search.best_elbo = state, elbo
        search.record()
        has_room = self._may_split and len(search.best.totals) < self.model.max_rank
        has_ridges = self._mean_count(state) >= RIDGES
        if has_room and search.failed_splits < min(self._patience(state), 2 + has_ridges):
            rng = self.settings.rng(Stream.SPLIT, search.number, search.steps)
            state = moves.split(search.best, rng)
            # Smooth loadings and a high concentration hold each other up, on a ridge's wrong end.
            is_smooth = any(
                m.is_learned and m.concentration > 3 * _SHARP for m in state.model.plain.bnbcp[1]
            )
            search.is_sharpened = bool(has_ridges and is_smooth and search.failed_splits < 2)
            model = state.model.capped(_SHARP) if search.is_sharpened else state.model
            search.ascent = Ascent(replace(state, model=model))
            search.enter(Phase.SPLIT, bool(self.minibatches) and not model.is_carried)
        elif self._may_exchange(search.best) and search.failed_splits < _MAX_PATIENCE:
            rng = self.settings.rng(Stream.SPLIT, search.number, search.steps)
            search.ascent = Ascent(exchanged(search.best, self.whole, rng))
            search.enter(Phase.SETTLE)
        else:
            search.ascent, search.best = Ascent(search.best, search.best_elbo), None
            self._end(search)

    def _may_exchange(self, state: State) -> bool:
        """It costs as much as a fit, so it is for small tensors."""
        model = state.model
        is_full = model.num_anchored < len(state.totals) == model.max_rank > 1
        is_small = self._work(state) <= _EXCHANGE_WORK
        return self._may_split and is_full and is_small and not model.is_carried

    def _end(self, search: Search) -> None:
        if search.state.model.awaited:
            self._take_over(search)
        else:
            search.enter(Phase.FINISH if self.settings.method == "cdf" else Phase.DONE)

    def _take_over(self, search: Search) -> None:
        search.ascent = Ascent(carried.taken_over(search.result, self.whole))
        search.best, search.best_elbo, search.failed_splits = None, -np.inf, 0
        search.keeps_rank |= search.is_sampled
        search.is_sharpened, search.round = False, Round()
        search.enter(Phase.SETTLE)


def solve(
    tensor: CountTensor, model: Updates, settings: Settings, init: Parameters | None = None
) -> State:
    """The result of one search, for those who need only a place to start."""
    searcher = Searcher(prepare(tensor, model, settings), model, settings)
    return searcher.complete(searcher.start(0, init)).result
