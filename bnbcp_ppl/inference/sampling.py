"""Gibbs sampling as `fit` runs it: several chains in step, each from its own VB solution.

Warm-up adapts the model that is sampled. It learns the concentrations from all chains together,
merges duplicates and drops empty components. It then fixes the concentrations and gives every chain
the same number of components, a few of them spare. From there on every sweep is exact for BNBCP
with that many components and the original `c`, `eps` and `g`.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from bnbcp_ppl.inference import gibbs, vb
from bnbcp_ppl.inference.search import moves
from bnbcp_ppl.inference.search.phases import SPLIT_LENGTH, new_history
from bnbcp_ppl.inference.search.restarts import Restarts, SearchRun
from bnbcp_ppl.inference.search.trials import Pruning
from bnbcp_ppl.inference.settings import Settings, Stream
from bnbcp_ppl.inference.sources import Data
from bnbcp_ppl.inference.step import State
from bnbcp_ppl.model.conditional import learned
from bnbcp_ppl.posterior.chain import Chain
from bnbcp_ppl.posterior.decomposition import Outcome
from bnbcp_ppl.posterior.representations import ConjugatePosterior, SampledPosterior

SPARE_COMPONENTS = 5
_WINDOW = 50  # sweeps
_MAX_ADAPTATION = 1000
_MERGE_EVERY, _LEARN_EVERY = 40, 5


@dataclass
class Sampling:
    """Where the chains stand. It is all that a checkpoint needs."""

    starts: Restarts
    states: list[State] = field(default_factory=list)
    chains: list[Chain] = field(default_factory=list)
    sweeps: int = 0
    num_warmup: int | None = None  # known once adaptation has ended
    history: dict[str, list] = field(default_factory=lambda: new_history("data_log_prob"))


class GibbsRun:
    def __init__(self, data: Data, settings: Settings, progress: Sampling) -> None:
        self.progress, self.settings = progress, settings
        self._num_chains = settings.num_chains or 2
        self._num_warmup, self._num_samples = chain_lengths(settings)
        self._starts = SearchRun(data, settings, progress.starts, self._num_chains)
        self._data = data.whole

    @property
    def _num_drawn(self) -> int:
        return len(self.progress.chains[0]) if self.progress.chains else 0

    @property
    def stopped(self) -> bool:
        return self._num_drawn >= self._num_samples

    @property
    def status(self) -> str:
        if not self.progress.states:
            return f"VB {self._starts.status}"
        phase = f"draw {self._num_drawn}/{self._num_samples}" if self._num_drawn else "warm-up"
        return f"{phase}, {_occupied(self.progress.states)} components"

    def advance(self) -> None:
        progress = self.progress
        if not progress.states:
            if self._starts.stopped:
                self._begin()
            else:
                self._starts.advance()
            return
        if progress.num_warmup is None and self._has_adapted():
            self._fix_model()
        stats = [self._sweep(chain) for chain in range(self._num_chains)]
        progress.sweeps += 1
        mean_log_prob = float(np.mean([each["data_log_prob"] for each in stats]))
        entry = (progress.sweeps, mean_log_prob, _occupied(progress.states))
        for column, value in zip(progress.history.values(), entry, strict=True):
            column.append(value)
        if progress.num_warmup is None:
            self._adapt()

    def _begin(self) -> None:
        """VB misses faint components and Gibbs seldom creates one, so start with too many."""
        searches = self.progress.starts.searches
        shared = np.median([search.result.model.concentrations for search in searches], axis=0)
        has_time = self._num_warmup is None or self._num_warmup >= 4 * _WINDOW
        may_split = has_time and self.settings.tuning.rank_moves
        for search in searches:
            state = replace(search.result, model=search.result.model.with_concentrations(shared))
            if may_split and len(state.totals) < state.model.max_rank:
                state = moves.split(state, self.settings.rng(Stream.CHAIN_SPLIT, search.number))
                for _ in range(int(SPLIT_LENGTH)):
                    state = vb.em_step(state, self._data)
            self.progress.states.append(state)
        searches.clear()

    def _sweep(self, chain: int) -> dict[str, float]:
        progress = self.progress
        before, rng = (
            progress.states[chain],
            self.settings.rng(Stream.SWEEP, chain, progress.sweeps),
        )
        progress.states[chain], (draw, sites, stats) = gibbs.sweep(before, self._data, rng)
        if progress.num_warmup is not None and progress.sweeps >= progress.num_warmup:
            progress.chains[chain].add(draw, stats, sites, before.conditional().factor_moments())
        return stats

    def _adapt(self) -> None:
        progress = self.progress
        states = [moves.drop_dead(state) for state in progress.states]
        if progress.sweeps % _MERGE_EVERY == 0 and self.settings.tuning.rank_moves:
            states = [self._merge_twins(state) for state in states]
        if progress.sweeps % _LEARN_EVERY == 0:
            shared = learned(*(state.conditional() for state in states))
            states = [replace(state, model=shared) for state in states]
        progress.states = states

    def _merge_twins(self, state: State) -> State:
        if not moves.similar_pairs(state, moves.TWINS):
            return state
        merged = Pruning(state, self._data, self.settings.tuning, twins_only=True).state
        return merged if len(merged.totals) < len(state.totals) else state

    def _has_adapted(self) -> bool:
        sweeps, history = self.progress.sweeps, self.progress.history
        if self._num_warmup is not None:
            return sweeps >= 0.75 * self._num_warmup
        if sweeps < 3 * _WINDOW or sweeps % _WINDOW:
            return False
        earlier, later = np.reshape(history["data_log_prob"][-2 * _WINDOW :], (2, _WINDOW))
        is_level = abs(later.mean() - earlier.mean()) < later.std()
        kept_rank = history["components"][-1] == history["components"][-2 * _WINDOW]
        return sweeps >= _MAX_ADAPTATION or (is_level and kept_rank)

    def _fix_model(self) -> None:
        progress = self.progress
        model = progress.starts.model
        width = min(model.max_rank, max(len(s.totals) for s in progress.states) + SPARE_COMPONENTS)
        progress.states = [state.widened(width) for state in progress.states]
        progress.num_warmup = (
            progress.sweeps + _WINDOW if self._num_warmup is None else self._num_warmup
        )
        budget = self.settings.tuning.max_draw_bytes // self._num_chains
        progress.chains = [Chain(model.shape, budget, {"logit_p": 0}) for _ in progress.states]

    def outcome(self) -> Outcome:
        progress = self.progress
        if not progress.states:
            return replace(self._starts.outcome(), converged=False, num_steps=0)
        state, budget = progress.states[0], self.settings.tuning.max_draw_bytes
        sampled = SampledPosterior(progress.chains) if self._num_drawn else None
        posterior = sampled or ConjugatePosterior(state.conditional(), budget)
        converged = self.stopped and sampled is not None and has_mixed(sampled)
        ending = (converged, progress.sweeps, progress.history)
        return Outcome(posterior, state.model.likelihood, *ending, state.model.concentrations)


def chain_lengths(settings: Settings) -> tuple[int | None, int]:
    """Sweeps of warm-up (None: until it settles) and draws. `num_steps` caps those not given."""
    warmup, samples, cap = settings.num_warmup, settings.num_samples, settings.num_steps
    if cap is None:
        return warmup, samples or 500
    samples = samples or min(500, max(cap - (cap // 2 if warmup is None else warmup), 1))
    if warmup is None and cap - samples < _MAX_ADAPTATION + _WINDOW:
        warmup = max(cap - samples, 0)
    return warmup, samples


def has_mixed(posterior: SampledPosterior) -> bool:
    """Whether the halves of all chains agree on the data's log-probability."""
    from numpyro.diagnostics import split_gelman_rubin

    draws = np.array([chain.stats["data_log_prob"] for chain in posterior.chains])
    return draws.shape[1] >= 4 and bool(split_gelman_rubin(draws) < 1.1)


def _occupied(states: list[State]) -> int:
    return max(int(np.count_nonzero(state.totals)) for state in states)
