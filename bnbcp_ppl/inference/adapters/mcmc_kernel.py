"""The Gibbs sampler as a kernel for `numpyro.infer.MCMC`."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import Generator
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.inference import batches, collapsed, gibbs, streaks, walks
from bnbcp_ppl.inference.search.phases import solve
from bnbcp_ppl.inference.settings import Settings
from bnbcp_ppl.inference.step import State
from bnbcp_ppl.inference.streaks import Samples, Streaks
from bnbcp_ppl.kernels.allocation import Parameters, mode_slices
from bnbcp_ppl.model.bnbcp import bnbcp_model
from bnbcp_ppl.model.bnbcp_sites import read_bnbcp
from bnbcp_ppl.model.callback import Sites, as_simplex, draw_on_host, floats
from bnbcp_ppl.model.conditional import is_thin
from bnbcp_ppl.model.probe import Model
from bnbcp_ppl.posterior.alignment import rank_of

_AHEAD, _AHEAD_ENTRIES = 128, 2**17  # the most draws that one call out of JAX makes, and loadings
_SERIALS = itertools.count()


class GibbsState(NamedTuple):
    z: Sites  # the value of each latent site
    log_density: Array
    rank: Array
    latent: Sites  # the draws made ahead, and what the sweep after them conditions on
    rng_key: Array


class GibbsKernel(MCMCKernel):
    """Conjugate Gibbs sweeps over all sites of a BNBCP model, on the Numba kernels.

    Small counts also get collapsed sweeps, with splits and merges. Each chain starts from its own
    VB solution, or from `init_params`, the values of the sites. Concentrations and bases that the
    model leaves to be learned are first set by one VB fit, the same for all chains, and are then in
    `concentrations`. The extra fields `log_density` and `rank` can be collected. Components are not
    aligned across draws or chains; `fit` does that.
    """

    sample_field = "z"

    def __init__(self, model: Model = bnbcp_model) -> None:
        self.model = model
        self._sweeper: _Sweeper | None = None
        self._sample_fn: Any = None  # MCMC runs `init` again on resuming unless this is set

    @property
    def concentrations(self) -> Sites:
        """The values at which the model's NumPyro parameters are held, by name."""
        sweeper = self._sweeper
        return {} if sweeper is None else sweeper.sites.parameters(sweeper.updates)

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Sites | None,
        model_args: tuple,
        model_kwargs: Sites,
    ) -> GibbsState:
        self._sample_fn = self.sample
        return _by_chain(self._prepare(model_args, model_kwargs).first, rng_key, init_params)

    def sample(self, state: GibbsState, model_args: tuple, model_kwargs: Sites) -> GibbsState:
        return _by_chain(self._prepare(model_args, model_kwargs).next, state.rng_key, state.latent)

    def get_diagnostics_str(self, state: GibbsState) -> str:
        return f"rank {state.rank}"

    def _prepare(self, args: tuple, kwargs: Sites) -> "_Sweeper":
        arguments = (tuple(args), dict(kwargs or {}))
        if self._sweeper is None or self._sweeper.arguments != arguments:
            self._sweeper = _Sweeper(self.model, *arguments)
        return self._sweeper


def _by_chain(transition: Any, keys: Array, values: Any) -> GibbsState:
    if is_prng_key(keys):
        return transition(keys, values)
    # Under `vmap`, both branches of a `cond` would run.
    return jax.lax.map(lambda chain: transition(*chain), (keys, values))


class _Sweeper:
    """One chain's transitions, for one set of the model's arguments."""

    def __init__(self, model: Model, args: tuple, kwargs: dict[str, Any]) -> None:
        self.arguments, self._serial = (args, kwargs), next(_SERIALS)
        self.tensor: Any = args[0] if args else kwargs.get("tensor")
        if not isinstance(self.tensor, CountTensor):
            raise TypeError("GibbsKernel needs a CountTensor as the model's first argument.")
        others = {name: value for name, value in kwargs.items() if name != "tensor"}
        self._free, self.sites = read_bnbcp(model, self.tensor, *args[1:], **others)
        self.updates = self._free
        self._data = batches.whole(self.tensor, self.updates.likelihood)
        if self.sites.parameters(self.updates):
            self.updates = self._solve(0).model

        rank = self.updates.max_rank
        thin, entries = is_thin(self.tensor, rank), sum(self.updates.shape) * rank
        is_small = not thin and streaks.suits(self.tensor, self.updates)
        self._streaks = Streaks(self.tensor) if is_small else None
        self._length = n = int(np.clip(_AHEAD_ENTRIES // entries, 1, _AHEAD)) if is_small else 1
        # Elsewhere than on thin data, collapsed sweeps are there for their splits and merges.
        share = 1.0 if thin else n / 16
        self._collapsed_share = share * collapsed.suits(self.tensor, self._data)

    def first(self, key: Array, values: Sites | None) -> GibbsState:
        key, subkey = jax.random.split(key)
        latent = draw_on_host(self._start, self._layout(self._length), subkey, values)
        return self._handed_out(latent, self._length - 1, key)

    def next(self, key: Array, latent: Sites) -> GibbsState:
        length = len(latent["ahead"][1])  # a resumed state keeps its shapes
        # Runs from one state under other keys or on other data must not share draws.
        is_stale = (jax.random.key_data(key) != latent["key"]).any()
        is_spent = (
            is_stale | (latent["serial"] != self._serial) | (latent["position"] == length - 1)
        )
        key, subkey = jax.random.split(key)
        sweep, layout = functools.partial(self._sweep, length), self._layout(length)
        current = jax.lax.cond(
            is_spent,
            lambda: draw_on_host(sweep, layout, subkey, (latent["stats"], latent["theta"])),
            lambda: {name: latent[name] for name in layout},
        )
        return self._handed_out(current, jnp.where(is_spent, 0, latent["position"] + 1), key)

    def _layout(self, n: int) -> Sites:
        rank, theta_site = self.updates.max_rank, self.updates.likelihood.theta_site
        z = {self.sites.logit_p: floats(n, rank), self.sites.log_weights: floats(n, rank)}
        for site, size in zip(self.sites.factors, self.updates.shape, strict=True):
            z[site] = floats(n, rank, size)
        z |= {theta_site: floats(n)} if theta_site else {}
        return {
            "ahead": (z, floats(n), jax.ShapeDtypeStruct((n,), np.int32)),
            "stats": floats(2, sum(self.updates.shape), rank),  # two parts, which float32 holds
            "theta": floats(),
        }

    def _handed_out(self, latent: Sites, position: Any, key: Array) -> GibbsState:
        z, log_density, rank = jax.tree.map(lambda x: x[position], latent["ahead"])
        marks = {"position": jnp.int32(position), "serial": jnp.int32(self._serial)}
        marks["key"] = jax.random.key_data(key)
        return GibbsState(z, log_density, rank, latent | marks, key)

    def _solve(self, seed: int) -> State:
        return solve(self.tensor, self._free, Settings("vb", self._free.max_rank, seed))

    def _state(self, stats: np.ndarray, theta: float) -> State:
        return State(self.updates, stats, np.zeros(0), float(theta)).with_stats(stats)

    def _start(self, rng: Generator, values: Sites | None) -> Sites:
        if values is None:
            solution = self._solve(int(rng.integers(2**62))).widened(self.updates.max_rank)
            after, sample = self._step(self._state(solution.stats, solution.theta), rng)
        else:
            after, sample = self._allocate_at(values, rng)
        return self._report(after, [Samples.of(sample)] * self._length)

    def _allocate_at(self, values: Sites, rng: Generator) -> tuple[State, gibbs.Sample]:
        expected = {site: layout.shape[1:] for site, layout in self._layout(1)["ahead"][0].items()}
        if {site: np.shape(values.get(site, ())) for site in expected} != expected:
            raise ValueError(f"init_params must hold a value for each of these sites: {expected}.")
        factors = np.concatenate([values[site].T for site in self.sites.factors])
        theta = float(values.get(self.updates.likelihood.theta_site or "", 0.0))
        given = Parameters(
            values[self.sites.log_weights], np.log(np.maximum(factors, 1e-300)), theta
        )
        state = self._state(np.zeros(factors.shape), theta)
        sites = {"logit_p": values[self.sites.logit_p]}
        return gibbs.allocate_at(given, sites, state, self._data, rng)

    def _sweep(self, length: int, rng: Generator, counts: tuple[np.ndarray, float]) -> Sites:
        state, runs = self._state(counts[0].sum(axis=0), counts[1]), []
        for _ in range(1 if self._streaks else length):
            state, sample = self._step(state, rng)
            runs.append(Samples.of(sample))
        if self._streaks:
            state, others = self._streaks.sweep(state, length - 1, rng)
            runs.append(others)
        return self._report(state, runs)

    def _step(self, state: State, rng: Generator) -> tuple[State, gibbs.Sample]:
        if rng.random() >= self._collapsed_share:
            return gibbs.sweep(state, self._data, rng)
        after, sample = collapsed.refresh(
            *state.conditional().draw(rng), self.updates, self._data, rng
        )
        if isinstance(after, collapsed.Events):
            collapsed.sweep(after, rng)
        return walks.as_state(after), sample

    def _report(self, after: State, runs: list[Samples]) -> Sites:
        drawn = Samples(*map(np.concatenate, zip(*runs, strict=True)))
        z: Sites = {self.sites.logit_p: drawn.logit_p, self.sites.log_weights: drawn.log_weights}
        for site, part in zip(self.sites.factors, mode_slices(self.updates.shape), strict=True):
            z[site] = as_simplex(drawn.log_factors[..., part].T)
        if self.updates.likelihood.theta_site:
            z[self.updates.likelihood.theta_site] = drawn.theta
        leading = after.stats.astype(np.float32)
        return {
            "ahead": (z, drawn.lp, rank_of(np.exp(drawn.log_weights))),
            "stats": np.stack([leading, after.stats - leading]),
            "theta": after.theta,
        }
