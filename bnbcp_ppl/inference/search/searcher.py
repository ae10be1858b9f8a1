"""The search for the components, which is the same on every table.

    smooth -> settle -> judge -> polish
               ^  ^      |  |
               |  +------+  |    (the real model takes over)
               |            v
             (sharp) <- (prune) <- split

smooth  Steps from a random start, at a concentration of 1, where surplus components die readily.
settle  Steps and moves, while the concentrations are learned. This ends a round.
judge   Keeps the round's result if its ELBO is the best so far. Rounds go on while they pay: first
        under a quicker model that stands in for the real one, and then under the real one. If no
        likelihood was named, the first search chooses it here, before the real model takes over.
        One that has `d` gets a last round from a second start.
split   Halves components of the best state, to start another round. Hopeless splits are undone.
prune   Merges components until `max_rank` holds again, if the split went beyond it.
sharp   Steps and moves at concentrations of at most 0.1. Smooth loadings and a high concentration
        hold each other up: halves melt together again, and ridges stay at their wrong end. Rounds
        have this phase until one of them fails.
polish  Steps from the best state, to the full tolerance. Then the learned bases are discounted.

SVI and CDF begin each phase on minibatches, and go on to all cells once those no longer pay.
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import replace

from bnbcp_ppl.allocators.interface import Parameters
from bnbcp_ppl.compiler.surrogate import Surrogate
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.inference.search import halves, likelihood_choice, moves, online, second_start
from bnbcp_ppl.inference.search.ascent import Ascent, climb, differentiate
from bnbcp_ppl.inference.search.progress import Pace, Phase, Search
from bnbcp_ppl.inference.search.trials import Round
from bnbcp_ppl.inference.settings import Settings, Stream, negligible_gain
from bnbcp_ppl.inference.sources.batches import Batch
from bnbcp_ppl.inference.sources.preparation import Data, prepare
from bnbcp_ppl.inference.steps import likelihood_sites, nonconjugate
from bnbcp_ppl.inference.steps.starts import state_at
from bnbcp_ppl.inference.steps.state import State
from bnbcp_ppl.model.prior import START_RANK, smooth_start
from bnbcp_ppl.updates.beta_gamma import BetaGamma
from bnbcp_ppl.updates.conditional import discounted, learned, starting_point
from bnbcp_ppl.updates.listing import Updates

_SHARP = 0.1  # a concentration
_CHECK_EVERY = 4  # steps; twice as many on minibatches, where a check costs a pass over all cells
_IDLE = 10  # a step that gains so many times too little is checked at once
_MAX_EPOCHS_BETWEEN_CHECKS = 20
_ROUGH = 10  # times the tolerance, at which every phase but the last has settled
_WORTHWHILE = 300  # likewise, the gain of a split that found no new component, to try another
_RETRIES = 4
_SETTLED_SITE = 0.005  # nats, which a site gains by moving a tenth of its standard deviation
_PATIENCE = 10  # refits of the likelihood's sites, beyond which each must gain more
_LEAST_SPLITS = 8  # in a round, even if `max_rank` has no room for them
_LENGTHS = {Phase.SPLIT: moves.SPLIT_LENGTH, Phase.PRUNE: halves.PRUNE_LENGTH}  # in plain steps


class Searcher:
    """The data and the rules by which searches advance."""

    def __init__(
        self,
        data: Data,
        model: Updates,
        settings: Settings,
        may_split: bool = True,
        alternatives: Sequence[str] = (),
    ) -> None:
        self.tensor, self.whole, self.minibatches = data
        self.alternatives = list(alternatives)  # likelihoods that may yet replace the model's
        self.settings, self._may_move = settings, settings.tuning.rank_moves
        self._may_split = may_split and self._may_move
        self._smooth = [smooth_start(self.tensor.total, model.max_rank, n) for n in model.shape]
        self.model = model.stand_in(self._smooth)
        self.max_steps = settings.num_steps or 20_000 * max(len(self.minibatches), 1)

    @property
    def data(self) -> Data:
        return Data(self.tensor, self.whole, self.minibatches)

    def start(self, number: int, init: Parameters | None = None) -> Search:
        if init is not None:
            return Search(number, Ascent(self._weighted(state_at(init, self.model, self.whole))))
        ascent, pace = Ascent(self._random_start(number)), Pace(bool(self.minibatches))
        search = Search(number, ascent, Phase.SMOOTH, pace, retries=_RETRIES)
        search.has_second_start = self._may_split
        return search

    def _random_start(self, number: int) -> State:
        # The start does not grow with `max_rank`, which is only a bound on the splits.
        rank = self.model.num_anchored + START_RANK if self._may_split else self.model.max_rank
        rng = self.settings.rng(Stream.START, number)
        start = starting_point(self.model, self.tensor, rng, min(rank, self.model.max_rank))
        return self._weighted(State.at(start))

    def _weighted(self, start: State) -> State:
        """Nothing can stand in for a likelihood function, so it steers from the start."""
        is_sparse = start.model.likelihood.is_sparse
        return start if is_sparse else likelihood_sites.started(start, self.whole, True)

    def stopped(self, search: Search) -> bool:
        return search.done or search.steps >= self.max_steps

    def complete(self, search: Search) -> Search:
        while not self.stopped(search):
            self.advance(search)
        return search

    def advance(self, search: Search) -> None:
        """One step, one trial of a move, or the end of a phase."""
        pace = search.pace
        has_moves = self._may_move and search.phase in (Phase.SHARP, Phase.SETTLE)
        if not pace.is_settled:
            self._step(search)
        elif has_moves and (kind := search.round.next_kind):
            margin, drift = self._negligible(search), max(pace.gain, 0)
            if moved := search.round.attempt(kind, search.ascent, self.whole, margin, drift):
                search.ascent, search.pace = moved, Pace()
        else:
            self._next_phase(search)

    def _next_phase(self, search: Search) -> None:
        match search.phase:
            case Phase.SMOOTH:
                search.enter(Phase.SETTLE, self._is_online(search))
            case Phase.SETTLE:
                self._judge(search)
            case Phase.SPLIT | Phase.PRUNE if len(search.state.totals) > self.model.max_rank:
                self._prune(search)
            case Phase.SPLIT | Phase.PRUNE:
                self._settle_halves(search)
            case Phase.SHARP:
                search.enter(Phase.SETTLE)
            case Phase.POLISH:
                search.ascent = search.ascent.at(_discounted(search.state), search.ascent.elbo)
                search.enter(Phase.DONE)

    def _judge(self, search: Search) -> None:
        is_choosing = bool(self.alternatives) and search.number == 0
        may_drop_d = is_choosing and likelihood_choice.NARROWER in self.alternatives
        is_best = may_drop_d and (elbo := search.ascent.elbo) > search.best_elbo
        # More components only lower `d`, so it can go after any round. Steps are then quicker.
        if is_best and (plain := likelihood_choice.without_d(search.state, elbo, self.whole)):
            self._choose(
                plain.state, [x for x in self.alternatives if x == likelihood_choice.WIDER]
            )
            search.ascent, search.best, search.best_elbo = plain, None, -math.inf
            search.enter(Phase.SETTLE)
            return
        was_contest = search.best is not None
        has_paid = search.keep_best(_WORTHWHILE * self._negligible(search))
        # A function has no stand-in, and its sites were fitted to fewer components.
        if has_paid and was_contest and self.whole.function and self._refits(search):
            search.best, search.best_elbo = None, -math.inf
            return
        best = search.best or search.state
        # Halves in time part only if their random difference is near a real one, and a lone
        # component has just one such chance a round.
        is_lone = best.model.time is not None and len(best.totals) == 1
        if tries_again := is_lone and not has_paid and search.retries > 0:
            search.retries -= 1
        # A sharp round that failed leaves one more try, at the learned concentrations.
        is_hopeful = has_paid or search.sharpens or tries_again
        goes_on = self._may_split and _may_split(best.model) and is_hopeful
        is_smooth = any(map(operator.is_not, best.model.capped(_SHARP).modes, best.model.modes))
        search.sharpens &= goes_on and has_paid and is_smooth
        if goes_on and (_num_splits(best) or search.sharpens):
            self._split(search, best)
            return
        if self._starts_again(search, best):
            return
        if is_choosing:
            wider, elbo = likelihood_choice.WIDER, search.best_elbo
            if wider in self.alternatives and likelihood_choice.needs_k(best, elbo, self.whole):
                search.best = best = likelihood_choice.with_k(best)
            self._choose(best, [])
        if _is_standing_in(best):
            search.ascent = Ascent(taken_over(best, self.whole))
            search.best, search.best_elbo = None, -math.inf
            search.enter(Phase.SETTLE)
        else:
            search.ascent, search.best = search.ascent.at(best, search.best_elbo), None
            search.num_refits = 0
            search.enter(Phase.POLISH)

    def _starts_again(self, search: Search, best: State) -> bool:
        """Once, if a second start does clearly better than all the rounds have."""
        is_due, search.has_second_start = search.has_second_start, False
        if not (is_due and best.model.likelihood.sites):
            return False
        bar = search.best_elbo + _WORTHWHILE * self._negligible(search)
        if found := second_start.beating(bar, self._random_start(search.number), self.whole):
            search.ascent = found
            search.enter(Phase.SETTLE)
        return found is not None

    def _choose(self, state: State, alternatives: list[str]) -> None:
        """From here on, every search has this state's likelihood, or one of those."""
        likelihood, self.alternatives = state.model.likelihood, alternatives
        self.model = self.model.with_likelihood(likelihood)
        _, self.whole, self.minibatches = self.data.with_likelihood(likelihood)

    def _split(self, search: Search, best: State) -> None:
        model = best.model.capped(_SHARP) if search.sharpens else best.model
        count = _num_splits(best)
        if model.is_nonconjugate and not model.others:  # halves start their paths in time anew
            model = replace(model.stand_in(self._smooth), stands_for=self.model.stands_for)
        rng = self.settings.rng(Stream.SPLIT, search.number, search.steps)
        state, parents = moves.split(replace(best, model=model), rng, count)
        # What a component's parameters cost is known only under conjugate priors.
        search.halves = None if best.model.is_nonconjugate else halves.Halves(parents)
        search.ascent = search.ascent.at(state)
        search.enter(Phase.SPLIT, self._is_online(search))

    def _prune(self, search: Search) -> None:
        rng = self.settings.rng(Stream.SPLIT, search.number, search.steps)
        search.ascent = search.ascent.at(halves.pruned(search.state, rng))
        search.enter(Phase.PRUNE, self._is_online(search))

    def _settle_halves(self, search: Search) -> None:
        """Under the model of the state that they are to beat."""
        is_real = search.best is not None and search.best.model.stands_for is None
        state = nonconjugate.taken_over(search.state, self.whole) if is_real else search.state
        search.ascent = search.ascent.at(state)
        search.enter(Phase.SHARP if search.sharpens else Phase.SETTLE, self._is_online(search))

    def _is_online(self, search: Search) -> bool:
        return bool(self.minibatches) and not (
            search.state.model.is_nonconjugate or search.state.noise
        )

    def _step(self, search: Search) -> None:
        pace, epoch, before = search.pace, len(self.minibatches), search.ascent.elbo
        looks = pace.length // halves.LOOK_EVERY
        if pace.is_online:
            pace.length += online.step(search, self.data, self.settings)
        elif search.phase in _LENGTHS:
            search.ascent = differentiate(search.ascent, self.whole)
            pace.length += 1
        else:
            search.ascent = climb(search.ascent, self.whole)
            search.record()
            pace.length += search.ascent.streak > 0  # a step that was taken back does not count
        search.steps += 1
        pace.phase_steps += 1
        pace.steps += 1
        is_overdue = 0 < _MAX_EPOCHS_BETWEEN_CHECKS * epoch <= pace.steps
        stays_online = pace.is_online and online.goes_on(search, self.data, self.settings)
        if search.phase in _LENGTHS:
            pace.is_settled = pace.length >= _LENGTHS[search.phase] or is_overdue
            pace.is_online = stays_online
            if search.phase == Phase.SPLIT and pace.length // halves.LOOK_EVERY > looks:
                self._review(search)
        elif pace.is_online:
            is_due = pace.length >= 2 * _CHECK_EVERY and 2 * pace.steps >= epoch
            if is_due or is_overdue or not stays_online:
                checked = climb(search.ascent, self.whole)
                search.ascent = checked.at(checked.state, checked.elbo)
                search.record()
                self._check(search)
                search.pace.is_online &= stays_online
        elif pace.length >= _CHECK_EVERY or self._is_idle(search, before):
            self._check(search)

    def _review(self, search: Search) -> None:
        if search.halves is None or search.pace.is_settled:
            return
        rng = self.settings.rng(Stream.SPLIT, search.number, search.steps)
        search.halves, state = search.halves.reviewed(search.state, search.pace.length, rng)
        search.ascent = search.ascent if state is search.state else search.ascent.at(state)
        search.pace.is_settled = search.halves.is_settled
        if search.halves.have_failed and search.best and not search.sharpens:
            search.ascent = search.ascent.at(search.best, search.best_elbo)
            self._judge(search)

    def _check(self, search: Search) -> None:
        """Whether the steps have settled; if not, learn from where they stand."""
        pace, ascent = search.pace, search.ascent
        gain, before = (ascent.elbo - pace.checked_elbo) / pace.length, pace.gain
        pace.checked_elbo, pace.gain, pace.steps, pace.length = ascent.elbo, gain, 0, 0.0
        enough = self._enough(search)
        may_gather_pace = gain >= before and gain >= enough / 100
        if gain < enough and pace.is_online:
            search.pace = Pace(is_settled=search.phase == Phase.SMOOTH)
        elif gain < enough and not may_gather_pace:
            self._settle(search)
        elif search.phase != Phase.SMOOTH:
            self._learn(search)

    def _settle(self, search: Search) -> None:
        """Other sites of the likelihood make another ELBO, so they stay while rounds are being
        compared."""
        if search.best is not None or not self._refits(search):
            search.ascent = search.ascent.at(search.state, search.ascent.elbo)
            search.pace.is_settled = True

    def _refits(self, search: Search) -> bool:
        """Returns whether the likelihood's sites have moved. Then the phase begins again."""
        # An effect's interval is narrow, however large the ELBO is.
        sds = search.state.noise.sds if search.state.noise else None
        negligible = 0.0 if search.phase == Phase.POLISH else self._negligible(search)
        negligible = max(negligible, 0 if sds is None else _SETTLED_SITE * len(sds))
        # A refit need not raise the ELBO, so refits could cycle.
        negligible *= max(search.num_refits / _PATIENCE, 1) ** 4
        renewed = likelihood_sites.learned(search.state, self.whole, negligible)
        if renewed is search.state:
            return False
        search.ascent, search.num_refits = (
            search.ascent.at(_discounted(renewed)),
            search.num_refits + 1,
        )
        search.pace, search.round = Pace(), Round()
        return True

    def _learn(self, search: Search) -> None:
        """The hyperparameters, and the merges that need no trial."""
        ascent, state = search.ascent, search.state
        model = learned(state.conditional())
        model = model.capped(_SHARP) if search.phase == Phase.SHARP else model
        state = replace(state, model=model)
        merged = moves.merge_duplicates(state) if self._may_move else state
        if merged is state:
            search.ascent = replace(ascent, ahead=replace(ascent.ahead or state, model=model))
        else:
            search.ascent = replace(ascent, ahead=merged, trail=None, streak=0)

    def _is_idle(self, search: Search, before: float) -> bool:
        ascent = search.ascent
        return ascent.streak > 0 and ascent.elbo - before < self._enough(search) / _IDLE

    def _enough(self, search: Search) -> float:
        """The gain a step for which this phase goes on."""
        return self._negligible(search) * (1 if search.phase == Phase.POLISH else _ROUGH)

    def _negligible(self, search: Search) -> float:
        return negligible_gain(search.ascent.elbo, self.settings.tuning)


def _may_split(model: Updates) -> bool:
    """Stepped sites make steps dear, so their stand-in does the splitting. But its rank is only the
    model's if its weights are."""
    return model.others is None or model.weights.is_nonconjugate


def _num_splits(state: State) -> int:
    """Beyond `max_rank` only where any two components may be merged again."""
    model, room = state.model, state.model.max_rank - len(state.totals)
    are_alike = isinstance(model.weights, BetaGamma) and not (model.num_anchored or model.others)
    return max(room, _LEAST_SPLITS * (are_alike and model.max_rank > 1))


def _is_standing_in(state: State) -> bool:
    return state.model.stands_for is not None or likelihood_sites.is_due(state)


def taken_over(state: State, data: Batch) -> State:
    """Under the model and likelihood themselves. Simpler ones stand in while components are found:
    they are quicker, and a `k` that is learned too early swallows components."""
    state = nonconjugate.taken_over(state, data)
    is_due = likelihood_sites.is_due(state)
    return _discounted(likelihood_sites.started(state, data)) if is_due else state


def _discounted(state: State) -> State:
    """A base that has copied the loadings would make their intervals narrow, and would hold them
    where an earlier `d` and `k` put them."""
    return replace(state, model=discounted(state.conditional()))


def solve(
    tensor: CountTensor,
    model: Updates,
    settings: Settings,
    init: Parameters | None = None,
    surrogate: Surrogate | None = None,
    number: int = 0,
) -> State:
    """The result of one search, for those who need only a place to start."""
    searcher = Searcher(prepare(tensor, model, settings, None, surrogate), model, settings)
    return taken_over(searcher.complete(searcher.start(number, init)).result, searcher.whole)
