"""Gibbs sampling as `fit` runs it: several chains in step.

Small counts are sampled by the collapsed sweep, over all `max_rank` components. Large ones are by
the blocked sweep, over VB's components and a few spare ones. A Hamiltonian move comes between
sweeps. Warm-up tunes it and learns the concentrations from all chains together, and then fixes
those. From there on every sweep is exact.

Chains are added by a run of their own, under those concentrations, which joins this one once it
has drawn as much.
"""

import copy
import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bnbcp_ppl.allocators.memory import ThreadedAllocator
from bnbcp_ppl.inference.algorithms import collapsed
from bnbcp_ppl.inference.algorithms.collapsed import Events
from bnbcp_ppl.inference.gradients.other_sites import given_at_centres
from bnbcp_ppl.inference.hamiltonian.density import Passes
from bnbcp_ppl.inference.hamiltonian.move import Mover, Stage
from bnbcp_ppl.inference.hamiltonian.schedule import Schedule, needs_paths
from bnbcp_ppl.inference.mcmc import starts, transitions
from bnbcp_ppl.inference.search import moves
from bnbcp_ppl.inference.search.progress import new_history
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
from bnbcp_ppl.posterior.conjugate import ConjugatePosterior
from bnbcp_ppl.posterior.count_chain import CountChain
from bnbcp_ppl.posterior.decomposition import Outcome
from bnbcp_ppl.posterior.sampled import SampledPosterior
from bnbcp_ppl.updates.conditional import Conditional, discounted, evened, is_thin, learned
from bnbcp_ppl.updates.listing import Updates

SPARE_COMPONENTS = 5
_NUM_SAMPLES = 500
_ALLOWANCE = 1.25  # times the sweeps of the first chains' whole run, for all chains together
_STATE_BYTES = 32  # for each loading; all states may take as much memory as the draws do
_ROUGH = 10  # times the tolerance
_WINDOW = 50  # sweeps
_MAX_ADAPTATION = 500
_AT_ONCE = 16  # sweeps, within which a chain need not wait for the others
_LATER_WARMUP = 60  # of chains that are added, which have no concentration or path length to learn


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
    added: "Sampling | None" = None  # chains that have yet to catch up with these


class GibbsRun:
    def __init__(
        self, data: Data, settings: Settings, progress: Sampling, first: "GibbsRun | None" = None
    ) -> None:
        """`first` is the run to which these chains are being added."""
        self.progress, self.settings, self._first = progress, settings, first
        self.num_chains = settings.num_chains or 2  # that it is to end with
        count = len(progress.movers) or len(progress.states) or self.num_chains
        progress.movers = progress.movers or [Mover() for _ in range(count)]
        self._num_warmup, self.num_samples = chain_lengths(settings)
        may_differ = count > 1 and first is None and progress.starts.init is None
        count = max(count, starts.FEWEST_SEARCHES * may_differ)
        self._starts = SearchRun(data, settings, progress.starts, count)
        self._choose_sweep()
        self._added = progress.added and self._run_of(progress.added)

    def _choose_sweep(self) -> None:
        """It depends on the likelihood, which VB's first search may have to choose."""
        progress, settings, data = self.progress, self.settings, self._starts.searcher.data
        model, self._source, self._data = progress.starts.model, data, data.whole
        self._needs_moves, self._passes = needs_paths(model), dict[int, Passes]()  # by chain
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
            progress.states = [self._thin_start(chain) for chain in range(len(progress.movers))]
            progress.starts.searches.clear()

    @property
    def num_drawn(self) -> int:
        return len(self.progress.chains[0]) if self.progress.chains else 0

    @property
    def stopped(self) -> bool:
        return self.num_drawn >= self.num_samples and len(self.progress.chains) >= self.num_chains

    @property
    def later_warmup(self) -> int:
        """The sweeps of warm-up of a chain that is added. From a random start it needs them all."""
        needed = self.progress.num_warmup or 0
        is_whole = self._is_thin or self.settings.num_warmup is not None
        return needed if is_whole else min(_LATER_WARMUP, needed)

    def affordable_chains(self) -> int:
        """Returns how many chains of the present length to have in all, if these have parted."""
        progress, count = self.progress, len(self.progress.chains)
        warmup, drawn = progress.num_warmup or 0, self.num_drawn
        if 2 * drawn < self.later_warmup:  # they would be nearly all warm-up
            return count
        sweeps = count * (_ALLOWANCE * (warmup + _NUM_SAMPLES) - warmup - drawn)
        added = 2 * max(round(sweeps / (self.later_warmup + drawn) / 2), 1)
        size = _STATE_BYTES * sum(progress.chains[0].shape) * len(progress.states[0].totals)
        return min(count + added, self.settings.tuning.max_draw_bytes // size)

    @property
    def status(self) -> str:
        if self._added:
            return f"{self._added.num_chains} more chains, {self._added.status}"
        if not self.progress.states:
            return f"VB {self._starts.status}"
        phase = f"draw {self.num_drawn}/{self.num_samples}" if self.num_drawn else "warm-up"
        return f"{phase}, {max(rank_of(state.totals) for state in self.progress.states)} components"

    def advance(self) -> None:
        progress = self.progress
        if self._added or (self.num_drawn >= self.num_samples and not self.stopped):
            self._add_chains()
            return
        if not progress.states:
            was_choosing = self._starts.is_choosing
            if self._starts.stopped:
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
        self._run_sweeps()
        if progress.num_warmup is None:
            self._adapt()

    def _run_sweeps(self) -> None:
        """One sweep of each chain, or several if they are quick and nothing is learned between."""
        progress, count = self.progress, 1
        if progress.num_warmup is not None and progress.schedule.is_quick:
            drawn = progress.sweeps - progress.num_warmup
            count = min(_AT_ONCE - drawn % _AT_ONCE, max(self.num_samples - drawn, 1))
        sweeps = range(progress.sweeps, progress.sweeps + count)
        lengths = [self._num_leapfrog_steps(sweep) for sweep in sweeps]

        for number, state in enumerate(progress.states):
            if number not in self._passes:  # before the threads start, since it fills shared caches
                noise = getattr(state, "noise", None)
                self._passes[number] = Passes(self._data, noise, state.model.shape)

        def run(number: int) -> tuple[State | Events, list[tuple[float, int]]]:
            state, entries = progress.states[number], []
            for sweep, num_steps in zip(sweeps, lengths, strict=True):
                state, log_prob = self._sweep(state, number, sweep, num_steps)
                entries.append((log_prob, int(np.count_nonzero(state.totals))))
            return state, entries

        numbers = range(len(progress.states))
        if isinstance(self._data.allocator, ThreadedAllocator):
            size = sum(progress.starts.model.shape) * len(progress.states[0].totals)
            found = threads.each(run, numbers, size)
        else:
            found = list(map(run, numbers))
        progress.states, progress.sweeps = [state for state, _ in found], sweeps.stop
        log_probs, occupied = np.transpose([entries for _, entries in found])
        columns = (np.add(sweeps, 1), log_probs.mean(axis=1), occupied.max(axis=1).astype(int))
        for history, values in zip(progress.history.values(), columns, strict=True):
            history += values.tolist()

    def _add_chains(self) -> None:
        progress = self.progress
        if not self._added:
            progress.added = Sampling(
                Restarts(progress.starts.model, [], progress.starts.init),
                movers=[Mover() for _ in range(self.num_chains - len(progress.chains))],
                schedule=copy.deepcopy(progress.schedule),
            )
            self._added = self._run_of(progress.added)
        self._added.advance()
        if self._added.stopped:
            progress.states += (added := self._added.progress).states
            progress.chains = [*progress.chains, *added.chains]
            progress.movers += added.movers
            progress.added = self._added = None
            for chain in progress.chains:
                chain.keep_within(self.settings.tuning.max_draw_bytes // len(progress.chains))

    def _run_of(self, added: Sampling) -> "GibbsRun":
        seed = int(self.settings.rng(Stream.CHAINS, len(self.progress.chains)).integers(2**63))
        own: dict[str, Any] = {"num_warmup": self.later_warmup, "num_samples": self.num_drawn}
        # Their searches can be rough, since `starts.grown` makes up for a rank that is too low.
        own["tuning"] = replace(
            self.settings.tuning, tolerance=_ROUGH * self.settings.tuning.tolerance
        )
        settings = replace(self.settings, seed=seed, num_chains=len(added.movers), **own)
        return GibbsRun(self._source, settings, added, self)

    def _thin_start(self, chain: int) -> State | Events:
        """VB would find too low a rank here, so the events start in random components."""
        model = replace(self._starts.searcher.model, stands_for=None)
        if (init := self.progress.starts.init) is not None:
            return self._ready(state_at(init, model, self._data), model.max_rank)
        return transitions.random_start(model, self._data, self.settings.rng(Stream.START, chain))

    def _begin(self) -> None:
        """From each chain's own VB solution."""
        progress = self.progress
        searches = starts.chosen(progress.starts.searches, len(progress.movers))
        width = self._width([each.result for each in searches])
        solutions = [taken_over(each.result, self._data) for each in searches]
        if self._first:
            ranks = starts.ranks_to_try(self._first.progress.chains, solutions)
            rng = self.settings.rng(Stream.SPLIT)
            solutions = [
                starts.grown(*x, self._data, rng) for x in zip(solutions, ranks, strict=True)
            ]
            solutions = [starts.narrowed(each, width) for each in solutions]
        progress.states = [self._ready(state, width) for state in solutions]
        self._share((self._first or self).progress.states[0].model)
        progress.starts.searches.clear()

    def _width(self, states: Sequence[State | Events]) -> int:
        """The number of components, spare ones included, that all chains are to have."""
        if self._first:
            return len(self._first.progress.states[0].totals)
        widest = max(len(state.totals) for state in states)
        return min(states[0].model.max_rank, widest + SPARE_COMPONENTS)

    def _ready(self, state: State, width: int) -> State:
        """A state of VB's, as the sweep takes it."""
        state = completed(state)
        if self._data.stepper and state.model.others:
            model = given_at_centres(state.model, self._data.stepper.surrogate)
            state = replace(state, model=model)
        if state.noise:  # this chain keeps its components, so it gets its spare ones now
            return state.widened(width)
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

    def _num_leapfrog_steps(self, sweep: int) -> int:
        """The same for all chains, so that none waits for another."""
        progress, schedule = self.progress, self.progress.schedule
        rng = self.settings.rng(Stream.PATH, sweep)
        if (asked := self.settings.tuning.leapfrog_steps) is not None:
            return int(np.ceil(asked * rng.uniform(0.5, 1.5)))
        if (progress.num_warmup is None and not self._first) or schedule.affordable == np.inf:
            noise = getattr(progress.states[0], "noise", None)
            width = max(int(np.sum(state.totals >= 1)) for state in progress.states)
            schedule.budget(progress.starts.model, self._source, noise, width)
        count = schedule.num_steps(sweep, self._needs_moves, rng)
        # Half a path serves to leave the start and to tune the step.
        return -(-count // 2) if self._first and progress.num_warmup is None else count

    def _sweep(
        self, state: State | Events, number: int, sweeps: int, num_steps: int
    ) -> tuple[State | Events, float]:
        """Of the chain with that number, after so many sweeps."""
        progress, rng = self.progress, self.settings.rng(Stream.SWEEP, number, sweeps)
        is_kept = progress.num_warmup is not None and sweeps >= progress.num_warmup
        chain = progress.chains[number] if is_kept else None
        where = (self._passes[number], rng, num_steps)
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
        if not self._first:
            progress.schedule.learn([state.totals for state in progress.states])
        has_sweep = progress.starts.model.likelihood.has_latent_counts
        if has_sweep and not progress.is_collapsed:
            progress.states = [moves.drop_dead(transitions.as_state(x)) for x in progress.states]
        if self._first and not self._is_thin:  # a random start comes apart only under sparse ones
            return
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
        if self._first:
            self._share(self._first.progress.states[0].model)
        elif self.progress.sweeps:
            self._share(discounted(*self._counted()))
        progress, model = self.progress, self.progress.states[0].model
        if model.likelihood.has_latent_counts and not progress.is_collapsed:
            width = self._width(progress.states)
            progress.states = [
                transitions.as_state(state).widened(width) for state in progress.states
            ]
        progress.num_warmup = (
            progress.sweeps + _WINDOW if self._num_warmup is None else self._num_warmup
        )
        budget = self.settings.tuning.max_draw_bytes // (self._first or self).num_chains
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
        if not self.num_drawn:
            state = self._of_the_model(transitions.as_state(progress.states[0]))
            so_far = ConjugatePosterior(
                shown(state.conditional()), self.settings.tuning.max_draw_bytes
            )
            return Outcome(so_far, model.likelihood, False, *ending, state.model.concentrations)
        posterior = SampledPosterior.of(progress.chains, progress.is_collapsed)
        return Outcome(posterior, model.likelihood, self.stopped, *ending, model.concentrations)


def last_conditional(outcome: Outcome, progress: object) -> Conditional | None:
    """VB's posterior, or that given the best chain's last counts. NumPyro's engines have none."""
    if isinstance(outcome.posterior, ConjugatePosterior):
        return outcome.posterior.conditional
    if isinstance(progress, Sampling):
        best = SampledPosterior(progress.chains).best_chain
        return transitions.as_state(progress.states[best]).conditional()
    return None


def chain_lengths(settings: Settings) -> tuple[int | None, int]:
    """Sweeps of warm-up (None: until it settles) and draws. `num_steps` caps those not given."""
    warmup, samples, cap = settings.num_warmup, settings.num_samples, settings.num_steps
    if cap is None:
        return warmup, samples or _NUM_SAMPLES
    samples = samples or min(_NUM_SAMPLES, max(cap - (cap // 2 if warmup is None else warmup), 1))
    if warmup is None and cap - samples < _MAX_ADAPTATION + _WINDOW:
        warmup = max(cap - samples, 0)
    return warmup, samples
