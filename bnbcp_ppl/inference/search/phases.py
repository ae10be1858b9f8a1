"""VB, SVI and CDF: steps and rank moves, from a random start until the ELBO stops rising.

    smooth -> settle <-> prune -> finish
                 ^         |
                 +- split -+

`smooth` steps at the starting concentrations, where surplus components die readily. `settle` learns
the concentrations too. `prune` merges and deletes. `split` starts a trial with more components,
which is kept only if, settled and pruned, it beats the best state so far.
"""

import math
from dataclasses import dataclass, field, replace
from enum import Enum

from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.inference import cdf, svi, vb
from bnbcp_ppl.inference.search import moves
from bnbcp_ppl.inference.search.trials import Pruning
from bnbcp_ppl.inference.settings import Settings, Stream, negligible_gain
from bnbcp_ppl.inference.sources import Data, prepare
from bnbcp_ppl.inference.step import State
from bnbcp_ppl.model.conditional import Updates, learned, starting_point

# Lengths are in effective steps: the sum of the rates, which is the number of steps for VB.
CHECK_EVERY = 4.0
SPLIT_LENGTH = 20.0
_MAX_EPOCHS_BETWEEN_CHECKS = 20
_FINISH_EPOCHS = 4
_SPLIT_TRIALS = 2  # in a row that may fail


Phase = Enum("Phase", "SMOOTH SETTLE PRUNE SPLIT FINISH DONE")


def new_history(objective: str) -> dict[str, list]:
    return {"step": [], objective: [], "components": []}


@dataclass
class Search:
    """Where one search stands. It is all that a checkpoint needs."""

    number: int
    state: State
    phase: Phase = Phase.SMOOTH
    steps: int = 0
    phase_steps: int = 0
    unchecked_steps: int = 0
    unchecked_length: float = 0.0
    checked_elbo: float = -math.inf
    best: State | None = None  # to fall back on while a split is on trial
    best_elbo: float = -math.inf
    failed_splits: int = 0
    history: dict[str, list] = field(default_factory=lambda: new_history("elbo"))

    @property
    def done(self) -> bool:
        return self.phase == Phase.DONE

    @property
    def result(self) -> State:
        return self.best or self.state

    def enter(self, phase: Phase) -> None:
        self.phase, self.checked_elbo = phase, -math.inf
        self.phase_steps, self.unchecked_steps, self.unchecked_length = 0, 0, 0.0

    def record(self, elbo: float) -> None:
        """Log the ELBO of the result so far, which a split on trial does not change."""
        if not math.isfinite(elbo):
            raise FloatingPointError(
                f"The ELBO became {elbo} at step {self.steps}. Check the prior."
            )
        entry = (self.steps, self.best_elbo if self.best else elbo, len(self.result.totals))
        for column, value in zip(self.history.values(), entry, strict=True):
            column.append(value)


class Searcher:
    """The data and the rules by which searches advance."""

    def __init__(self, data: Data, model: Updates, settings: Settings) -> None:
        self.tensor, self.whole, self.minibatches = data
        self.model, self.settings = model, settings
        self.max_steps = settings.num_steps or 5000 * max(len(self.minibatches), 1)

    def start(self, number: int) -> Search:
        rng = self.settings.rng(Stream.START, number)
        return Search(number, State.at(starting_point(self.model, self.tensor, rng)))

    def stopped(self, search: Search) -> bool:
        return search.done or search.steps >= self.max_steps

    def advance(self, search: Search) -> None:
        if search.phase == Phase.PRUNE:
            self._prune(search)
            return
        elbo = self._step(search)
        epoch = len(self.minibatches)
        if search.phase == Phase.FINISH:
            if search.phase_steps >= _FINISH_EPOCHS * epoch:
                search.record(vb.step(search.state, self.whole)[1])
                search.enter(Phase.DONE)
            return
        length = SPLIT_LENGTH if search.phase == Phase.SPLIT else CHECK_EVERY
        is_due = search.unchecked_length >= length and search.unchecked_steps >= epoch
        if is_due or 0 < _MAX_EPOCHS_BETWEEN_CHECKS * epoch <= search.unchecked_steps:
            if search.phase == Phase.SPLIT:
                search.enter(Phase.SETTLE)
            else:
                self._check(search, elbo)

    def _step(self, search: Search) -> float | None:
        """One step of the engine. Returns the ELBO before it, if that came for free."""
        settings, batch, rate, elbo = self.settings, self.whole, 1.0, None
        if self.minibatches:
            epoch, position = divmod(search.steps, len(self.minibatches))
            order = settings.rng(Stream.ORDER, search.number, epoch).permutation(
                len(self.minibatches)
            )
            batch, rate = self.minibatches[order[position]], self._rate(search)
        if search.phase == Phase.SPLIT:
            state = vb.em_step(search.state, batch, rate)
        elif settings.method == "cdf":
            rng = settings.rng(Stream.STEP, search.number, search.steps)
            state = cdf.step(search.state, batch, rate, rng, settings.tuning.cdf_draws)
        elif settings.method == "svi":
            state = svi.step(search.state, batch, rate)
        else:
            state, elbo = vb.step(search.state, batch)
            search.record(elbo)
        search.state = moves.drop_dead(state)
        search.steps += 1
        search.phase_steps += 1
        search.unchecked_steps += 1
        search.unchecked_length += rate
        return elbo

    def _rate(self, search: Search) -> float:
        """The paper's schedule, begun anew in each phase. The finish averages the noise away."""
        tuning, epoch, t = self.settings.tuning, len(self.minibatches), search.phase_steps + 1.0
        if search.phase == Phase.FINISH:
            return 1 / (epoch + t)
        if search.phase != Phase.SMOOTH or tuning.t0 is None:
            t += max(epoch, tuning.t0 or 0)  # a rate near 1 would forget the earlier phases
        else:
            t += tuning.t0
        return t**-tuning.kappa

    def _check(self, search: Search, elbo: float | None) -> None:
        exact = search.state
        if elbo is None:
            exact, elbo = vb.step(search.state, self.whole)
            search.record(elbo)
        if search.phase == Phase.SETTLE:
            for _ in range(3):
                exact = replace(exact, model=learned(exact.conditional()))
            search.state = replace(search.state, model=exact.model)
            if search.best is not None:  # most halves of a split only slow the trial down
                search.state = moves.merge_duplicates(search.state)
        gain = (elbo - search.checked_elbo) / search.unchecked_length
        search.checked_elbo, search.unchecked_steps, search.unchecked_length = elbo, 0, 0.0
        tuning = self.settings.tuning
        if search.phase == Phase.SMOOTH and gain < 10 * negligible_gain(elbo, tuning):
            search.enter(Phase.SETTLE)
        elif search.phase == Phase.SETTLE and gain < negligible_gain(elbo, tuning):
            search.enter(Phase.PRUNE if tuning.rank_moves else self._last_phase)

    def _prune(self, search: Search) -> None:
        tuning, rank = self.settings.tuning, len(search.state.totals)
        pruned = Pruning(search.state, self.whole, tuning)
        search.state = pruned.state
        if len(pruned.state.totals) < rank and search.best is None:
            search.record(pruned.elbo)
            search.enter(Phase.SETTLE)
            return
        is_progress = pruned.elbo - search.best_elbo > 10 * negligible_gain(pruned.elbo, tuning)
        has_grown = search.best is None or len(pruned.state.totals) > len(search.best.totals)
        search.failed_splits = 0 if is_progress and has_grown else search.failed_splits + 1
        if search.best is None or pruned.elbo > search.best_elbo:
            search.best, search.best_elbo = pruned.state, pruned.elbo
        search.record(search.best_elbo)
        if search.failed_splits < _SPLIT_TRIALS and len(search.best.totals) < self.model.max_rank:
            rng = self.settings.rng(Stream.SPLIT, search.number, search.steps)
            search.state = moves.split(search.best, rng)
            search.enter(Phase.SPLIT)
        else:
            search.state, search.best = search.best, None
            search.enter(self._last_phase)

    @property
    def _last_phase(self) -> Phase:
        return Phase.FINISH if self.minibatches else Phase.DONE


def solve(tensor: CountTensor, model: Updates, settings: Settings) -> State:
    """The result of one search, for those who need only a place to start."""
    searcher = Searcher(prepare(tensor, model.likelihood, settings), model, settings)
    search = searcher.start(0)
    while not searcher.stopped(search):
        searcher.advance(search)
    return search.result
