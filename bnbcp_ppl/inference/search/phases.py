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

from numpy.random import Generator

from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.inference import cdf, collapsed, exposure, svi, vb, walks
from bnbcp_ppl.inference.batches import Unseen
from bnbcp_ppl.inference.search import moves
from bnbcp_ppl.inference.search.ascent import Ascent, climb
from bnbcp_ppl.inference.search.effort import Effort
from bnbcp_ppl.inference.search.progress import Pace, Phase, Search
from bnbcp_ppl.inference.search.rounds import SHARP, Rounds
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
_SAMPLED_WORK, _SAMPLED_SWEEPS = 2e8, 200  # events x components, for a start by collapsed Gibbs


class Searcher:
    """The data and the rules by which searches advance."""

    def __init__(
        self, data: Data, model: Updates, settings: Settings, may_split: bool = True
    ) -> None:
        self.tensor, self.whole, self.minibatches = data
        self.settings = settings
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
        self._effort = Effort(self.tensor.nnz, self._is_thin and not self._samples_first)
        self._rounds = Rounds(data, settings, self._effort, may_split)
        self.max_steps = settings.num_steps or 20_000 * max(len(self.minibatches), 1)

    def start(self, number: int, init: Parameters | None = None) -> Search:
        rng = self.settings.rng(Stream.START, number)
        phase, pace = Phase.SETTLE, Pace()
        if init is not None:
            state = state_at(init, self.model, self.whole)
        elif self._samples_first:
            state = self._sampled_start(rng)
        else:
            state = State.at(starting_point(self.model, self.tensor, rng))
            phase = Phase.SPLIT if self._is_thin else Phase.SMOOTH
            pace = Pace(is_online=bool(self.minibatches))
        return Search(
            number,
            Ascent(state),
            phase,
            pace,
            keeps_rank=not self.settings.tuning.rank_moves,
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
            self._rounds.take_over(search)
        if search.phase == Phase.MOVE:
            self._rounds.advance(search)
            return
        pace = search.pace
        pace.length += self._step(search)
        search.steps += 1
        pace.phase_steps += 1
        pace.steps += 1
        is_overdue = 0 < _MAX_EPOCHS_BETWEEN_CHECKS * len(self.minibatches) <= pace.steps
        if search.phase == Phase.FINISH:
            if pace.steps >= _FINISH_STEPS:
                search.enter(Phase.DONE)
        elif search.phase == Phase.SPLIT:
            is_brief = self._effort.is_vast(search.state) and not pace.is_online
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
            if search.phase == Phase.SMOOTH and not self._effort.has_ridges(search.state):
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
        may_gather_pace = gain >= before and gain >= negligible / 100
        if search.phase == Phase.SMOOTH:
            if gain < 10 * negligible:
                search.enter(Phase.SETTLE, pace.is_online)
        elif pace.is_online:
            if gain < 10 * negligible:
                search.enter(Phase.SETTLE)
        elif gain < negligible and not may_gather_pace:
            search.phase = Phase.MOVE
            search.ascent = Ascent(search.ascent.unedited or search.state, elbo)
            if search.keeps_rank:
                self._rounds.end(search)
            elif search.is_sampled and search.best is None:
                search.best, search.best_elbo = search.state, elbo

    def _learn(self, search: Search) -> None:
        """The hyperparameters, and that most halves of a split only slow its trial down."""
        ascent = search.ascent
        model = learned(ascent.state.conditional())
        state = replace(ascent.state, model=model.capped(SHARP) if search.is_sharpened else model)
        is_split = search.best is not None or (self._is_thin and not search.is_sampled)
        merged = moves.merge_duplicates(state) if is_split and not search.keeps_rank else state
        earlier = ascent.earlier if merged is state else None
        search.ascent = replace(ascent, state=merged, earlier=earlier, unedited=ascent.state)


def solve(
    tensor: CountTensor, model: Updates, settings: Settings, init: Parameters | None = None
) -> State:
    """The result of one search, for those who need only a place to start."""
    searcher = Searcher(prepare(tensor, model, settings), model, settings)
    return searcher.complete(searcher.start(0, init)).result
