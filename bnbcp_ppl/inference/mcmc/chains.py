"""Gibbs sampling as `fit` runs it: several chains in step.

Small counts are sampled by the collapsed sweep, over all `max_rank` components. Large ones are by
the blocked sweep, over VB's components and a few spare ones. A Hamiltonian move comes between
sweeps. Warm-up tunes it and learns the concentrations from all chains together, and then fixes
those. From there on every sweep is exact.
"""

import functools
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bnbcp_ppl.allocators.memory import ThreadedAllocator
from bnbcp_ppl.inference.algorithms import collapsed
from bnbcp_ppl.inference.algorithms.collapsed import Events
from bnbcp_ppl.inference.gradients.other_sites import given_at_centres
from bnbcp_ppl.inference.hamiltonian.move import Mover, Stage
from bnbcp_ppl.inference.hamiltonian.schedule import Schedule, needs_paths
from bnbcp_ppl.inference.mcmc import transitions
from bnbcp_ppl.inference.search import moves
from bnbcp_ppl.inference.search.progress import Search, new_history
from bnbcp_ppl.inference.search.restarts import Restarts, SearchRun
from bnbcp_ppl.inference.search.searcher import taken_over
from bnbcp_ppl.inference.settings import Settings, Stream
from bnbcp_ppl.inference.sources.preparation import Data
from bnbcp_ppl.inference.steps import nonconjugate
from bnbcp_ppl.inference.steps.observed import completed, shown
from bnbcp_ppl.inference.steps.starts import state_at
from bnbcp_ppl.inference.steps.state import State
from bnbcp_ppl.kernels.support import threads
from bnbcp_ppl.posterior.alignment import rank_of
from bnbcp_ppl.posterior.chain import Chain
from bnbcp_ppl.posterior.count_chain import CountChain
from bnbcp_ppl.posterior.decomposition import Outcome
from bnbcp_ppl.posterior.representations import ConjugatePosterior, SampledPosterior
from bnbcp_ppl.updates.conditional import Conditional, discounted, evened, is_thin, learned
from bnbcp_ppl.updates.listing import Updates

SPARE_COMPONENTS = 5
_WINDOW = 50  # sweeps
_MAX_ADAPTATION = 500


@dataclass
class Sampling:
    """Where the chains stand. It is all that a checkpoint needs."""

    starts: Restarts
    states: list[State | Events] = field(default_factory=list)
    chains: list[Chain | CountChain] = field(default_factory=list)
    sweeps: int = 0
    num_warmup: int | None = None  # known once adaptation has ended
    history: dict[str, list] = field(default_factory=lambda: new_history("data_log_prob"))
    is_collapsed: bool = False
    movers: list[Mover] = field(default_factory=list)
    schedule: Schedule = field(default_factory=Schedule)


class GibbsRun:
    def __init__(self, data: Data, settings: Settings, progress: Sampling) -> None:
        self.progress, self.settings = progress, settings
        self._num_chains = settings.num_chains or 2
        self._num_warmup, self.num_samples = chain_lengths(settings)
        self._starts = SearchRun(data, settings, progress.starts, self._num_chains)
        progress.movers = progress.movers or [Mover() for _ in range(self._num_chains)]
        self._choose_sweep()

    def _choose_sweep(self) -> None:
        """It depends on the likelihood, which VB's first search may have to choose."""
        progress, settings, data = self.progress, self.settings, self._starts.searcher.data
        model, self._source, self._data = progress.starts.model, data, data.whole
        self._needs_moves = needs_paths(model)
        if self._needs_moves and settings.tuning.leapfrog_steps == 0:
            raise ValueError(
                "The paper's sweep cannot sample likelihood='overdispersed', a likelihood function "
                "or stepped sites. Leave out Tuning(leapfrog_steps=0)."
            )
        if self._starts.is_choosing:
            return
        progress.starts.alternatives = self._starts.searcher.alternatives = []
        is_thin_data = is_thin(data.tensor, settings.max_rank) and not model.keeps_sites
        is_plain = model.is_bnbcp or (
            is_thin_data and not model.others and model.without_paths.is_bnbcp
        )
        suits = is_plain and not model.num_anchored and collapsed.suits(data.tensor, data.whole)
        if not progress.states:
            progress.is_collapsed = (
                suits and model.likelihood.has_latent_counts and not data.tensor.exposure
            )
        elif progress.is_collapsed and not suits:
            raise ValueError("These chains are collapsed, and run in memory. Leave out client.")
        self._is_thin = progress.is_collapsed and is_thin_data
        if self._is_thin and not progress.states:
            progress.states = [self._thin_start(chain) for chain in range(self._num_chains)]
            progress.starts.searches.clear()

    @property
    def _num_drawn(self) -> int:
        return len(self.progress.chains[0]) if self.progress.chains else 0

    @property
    def stopped(self) -> bool:
        return self._num_drawn >= self.num_samples

    @property
    def status(self) -> str:
        if not self.progress.states:
            return f"VB {self._starts.status}"
        phase = f"draw {self._num_drawn}/{self.num_samples}" if self._num_drawn else "warm-up"
        return f"{phase}, {max(rank_of(state.totals) for state in self.progress.states)} components"

    @property
    def _occupied(self) -> int:
        return max(int(np.count_nonzero(state.totals)) for state in self.progress.states)

    def advance(self) -> None:
        progress = self.progress
        if not progress.states:
            was_choosing = self._starts.is_choosing
            if self._starts.stopped and not self._wants_another_start():
                self._begin()
            else:
                self._starts.advance()
                if was_choosing and not self._starts.is_choosing:
                    self._choose_sweep()
            return
        is_ready = progress.num_warmup is None and self._has_adapted()
        if is_ready or progress.sweeps == 2 * _WINDOW:
            self._take_over()
        if is_ready:
            self._fix_model()
        each = threads.each if isinstance(self._data.allocator, ThreadedAllocator) else map
        sweep = functools.partial(self._sweep, num_steps=self._num_leapfrog_steps())
        found = zip(*each(sweep, range(self._num_chains)), strict=True)
        progress.states, log_probs = map(list, found)
        progress.sweeps += 1
        entry = (progress.sweeps, float(np.mean(log_probs)), self._occupied)
        for column, value in zip(progress.history.values(), entry, strict=True):
            column.append(value)
        if progress.num_warmup is None:
            self._adapt()

    def _thin_start(self, chain: int) -> State | Events:
        """VB would find too low a rank here, so the events start in random components."""
        model = replace(self._starts.searcher.model, stands_for=None)
        if (init := self.progress.starts.init) is not None:
            return self._ready(state_at(init, model, self._data))
        return transitions.random_start(model, self._data, self.settings.rng(Stream.START, chain))

    def _best_starts(self) -> list[Search]:
        by_elbo = sorted(self.progress.starts.searches, key=lambda each: -each.ascent.elbo)
        return sorted(by_elbo[: self._num_chains], key=lambda each: each.number)

    def _wants_another_start(self) -> bool:
        """A chain seldom finds a component that its search missed, or sheds one."""
        ranks = {int(rank_of(each.result.totals)) for each in self._best_starts()}
        return len(ranks) > 1 and len(self.progress.starts.searches) < 2 * self._num_chains

    def _begin(self) -> None:
        """From each chain's own VB solution."""
        progress = self.progress
        solutions = (taken_over(each.result, self._data) for each in self._best_starts())
        progress.states = [self._ready(state) for state in solutions]
        self._share(progress.states[0].model)
        progress.starts.searches.clear()

    def _ready(self, state: State) -> State:
        """A state of VB's, as the sweep takes it."""
        state = completed(state)
        if self._data.stepper and state.model.others:
            model = given_at_centres(state.model, self._data.stepper.surrogate)
            state = replace(state, model=model)
        if state.noise:  # this chain keeps its components, so it gets its spare ones now
            widest = max(len(each.result.totals) for each in self._best_starts())
            return state.widened(min(state.model.max_rank, widest + SPARE_COMPONENTS))
        if not self.progress.is_collapsed:
            return state
        state = state.widened(state.model.max_rank)
        if self._num_warmup is not None and self._num_warmup < _WINDOW:
            return state  # too short to learn the concentrations again
        # Too few components leave a concentration so high that no split would be accepted.
        return replace(state, model=state.model.capped(1.0))

    def _take_over(self) -> None:
        states = self.progress.states
        if self.progress.starts.model.is_nonconjugate and not states[0].model.is_nonconjugate:
            states[:] = [self._of_the_model(transitions.as_state(state)) for state in states]
            self._share(states[0].model)

    def _of_the_model(self, state: State) -> State:
        """Collapsed chains start with BNBCP standing in for a dynamic model."""
        model = self.progress.starts.model
        if state.model.is_nonconjugate or not model.is_nonconjugate:
            return state
        state = replace(state, model=replace(state.model, stands_for=model))
        return replace(nonconjugate.taken_over(state, self._data), tally=state.tally)

    def _share(self, model: Updates) -> None:
        self.progress.states = [
            transitions.with_model(state, model) for state in self.progress.states
        ]

    def _num_leapfrog_steps(self) -> int:
        """The same for all chains, so that none waits for another."""
        progress, schedule = self.progress, self.progress.schedule
        rng = self.settings.rng(Stream.PATH, progress.sweeps)
        if (asked := self.settings.tuning.leapfrog_steps) is not None:
            return int(np.ceil(asked * rng.uniform(0.5, 1.5)))
        if progress.num_warmup is None or schedule.affordable == np.inf:
            noise = getattr(progress.states[0], "noise", None)
            width = max(int(np.sum(state.totals >= 1)) for state in progress.states)
            schedule.budget(progress.starts.model, self._source, noise, width)
        return schedule.num_steps(progress.sweeps, self._needs_moves, rng)

    def _sweep(self, number: int, num_steps: int) -> tuple[State | Events, float]:
        progress, sweeps = self.progress, self.progress.sweeps
        state, rng = progress.states[number], self.settings.rng(Stream.SWEEP, number, sweeps)
        is_kept = progress.num_warmup is not None and sweeps >= progress.num_warmup
        chain = progress.chains[number] if is_kept else None
        where = (self._data, getattr(state, "noise", None), rng, num_steps)
        stage = Stage.SAMPLING if is_kept else Stage.TUNING
        stage = Stage.ADAPTING if progress.num_warmup is None else stage
        move = (lambda at: progress.movers[number].moved(at, *where, stage)) if num_steps else None
        if not progress.is_collapsed:
            assert isinstance(state, State) and not isinstance(chain, CountChain)
            return transitions.blocked(state, self._data, rng, chain, move)
        duplicates = progress.num_warmup is None and self.settings.tuning.rank_moves
        return transitions.by_events(state, self._data, rng, chain, sweeps, duplicates, move)

    def _adapt(self) -> None:
        progress = self.progress
        progress.schedule.learn([state.totals for state in progress.states])
        has_sweep = progress.starts.model.likelihood.has_latent_counts
        if has_sweep and not progress.is_collapsed:
            progress.states = [moves.drop_dead(transitions.as_state(x)) for x in progress.states]
        if progress.sweeps % (transitions.LEARN_EVERY if has_sweep else 1) == 0:
            runs = self._counted()
            self._share(evened(learned(*runs), *runs))

    def _counted(self) -> list[Conditional]:
        rng = self.settings.rng(Stream.LEARN, self.progress.sweeps)
        return [transitions.counted(state, self._data, rng) for state in self.progress.states]

    def _has_adapted(self) -> bool:
        sweeps, history = self.progress.sweeps, self.progress.history
        if self._num_warmup is not None:
            return sweeps >= 0.75 * self._num_warmup
        if sweeps < 3 * _WINDOW or sweeps % _WINDOW:
            return False
        earlier, later = np.reshape(history["data_log_prob"][-2 * _WINDOW :], (2, _WINDOW))
        return sweeps >= _MAX_ADAPTATION or bool(abs(later.mean() - earlier.mean()) < later.std())

    def _fix_model(self) -> None:
        if self.progress.sweeps:
            self._share(discounted(*self._counted()))
        progress, model = self.progress, self.progress.states[0].model
        if model.likelihood.has_latent_counts and not progress.is_collapsed:
            width = min(
                model.max_rank, max(len(s.totals) for s in progress.states) + SPARE_COMPONENTS
            )
            progress.states = [
                transitions.as_state(state).widened(width) for state in progress.states
            ]
        progress.num_warmup = (
            progress.sweeps + _WINDOW if self._num_warmup is None else self._num_warmup
        )
        budget = self.settings.tuning.max_draw_bytes // self._num_chains
        axis, season = model.time_axis, model.time and model.time[0].season
        seasons = season.lengths if season else []
        kind: Any = functools.partial(Chain, site_axes=model.site_axes, named=model.named)
        if self._is_thin:
            kind = functools.partial(CountChain, model=model.without_paths)
        alike = {"num_anchored": model.num_anchored, "time_axis": axis, "seasons": seasons}
        progress.chains = [kind(model.shape, budget, **alike) for _ in progress.states]

    def outcome(self) -> Outcome:
        progress = self.progress
        if not progress.states:
            return replace(self._starts.outcome(), converged=False, num_steps=0)
        model, ending = progress.states[0].model, (progress.sweeps, progress.history)
        if not self._num_drawn:
            state = self._of_the_model(transitions.as_state(progress.states[0]))
            so_far = ConjugatePosterior(
                shown(state.conditional()), self.settings.tuning.max_draw_bytes
            )
            return Outcome(so_far, model.likelihood, False, *ending, state.model.concentrations)
        posterior = SampledPosterior(progress.chains)
        return Outcome(posterior, model.likelihood, self.stopped, *ending, model.concentrations)


def last_conditional(outcome: Outcome, progress: object) -> Conditional | None:
    """VB's posterior, or that given the best chain's last counts. NumPyro's engines have none."""
    if isinstance(outcome.posterior, ConjugatePosterior):
        return outcome.posterior.conditional
    if isinstance(progress, Sampling):
        return transitions.as_state(progress.states[outcome.posterior.best_chain]).conditional()
    return None


def chain_lengths(settings: Settings) -> tuple[int | None, int]:
    """Sweeps of warm-up (None: until it settles) and draws. `num_steps` caps those not given."""
    warmup, samples, cap = settings.num_warmup, settings.num_samples, settings.num_steps
    if cap is None:
        return warmup, samples or 500
    samples = samples or min(500, max(cap - (cap // 2 if warmup is None else warmup), 1))
    if warmup is None and cap - samples < _MAX_ADAPTATION + _WINDOW:
        warmup = max(cap - samples, 0)
    return warmup, samples
