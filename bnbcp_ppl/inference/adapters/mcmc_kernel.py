"""The Gibbs sampler as a kernel for `numpyro.infer.MCMC`."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.random import Generator
from numpyro.infer.mcmc import MCMCKernel

from bnbcp_ppl.allocators.interface import Parameters
from bnbcp_ppl.compiler.bnbcp_sites import read_bnbcp
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.inference.algorithms import collapsed, gibbs
from bnbcp_ppl.inference.mcmc import transitions
from bnbcp_ppl.inference.search.searcher import solve
from bnbcp_ppl.inference.settings import Settings
from bnbcp_ppl.inference.sources import batches
from bnbcp_ppl.inference.steps.state import State
from bnbcp_ppl.kernels.cells.latent import Sites
from bnbcp_ppl.model.bnbcp import bnbcp_model
from bnbcp_ppl.model.callback import as_simplex, draw_on_host, floats
from bnbcp_ppl.model.running import Model
from bnbcp_ppl.posterior.alignment import rank_of
from bnbcp_ppl.updates.tally import Tally


class GibbsState(NamedTuple):
    z: Sites  # the value of each latent site
    log_density: Array
    rank: Array
    latent: Sites  # what the next sweep conditions on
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

    def postprocess_fn(self, model_args: tuple, model_kwargs: Sites) -> Any:
        """Adds the model's deterministic sites to a draw."""
        sweeper = self._prepare(model_args, model_kwargs)
        probe, held = sweeper.sites.probe, self.concentrations

        def completed(z: Sites) -> Sites:
            sites = probe.trace(held | z).sites if probe.deterministic else {}
            return z | {name: sites[name]["value"] for name in probe.deterministic}

        return completed

    def get_diagnostics_str(self, state: GibbsState) -> str:
        return f"rank {state.rank}"

    def _prepare(self, args: tuple, kwargs: Sites) -> "_Sweeper":
        arguments = (tuple(args), dict(kwargs or {}))
        if self._sweeper is None or self._sweeper.arguments != arguments:
            self._sweeper = _Sweeper(self.model, *arguments)
        return self._sweeper


def _by_chain(transition: Any, keys: Array, values: Any) -> GibbsState:
    if jax.random.key_data(keys).ndim == 1:
        return transition(keys, values)
    # Under `vmap`, both branches of a `cond` would run.
    return jax.lax.map(lambda chain: transition(*chain), (keys, values))


class _Sweeper:
    """One chain's transitions, for one set of the model's arguments."""

    def __init__(self, model: Model, args: tuple, kwargs: dict[str, Any]) -> None:
        self.arguments = (args, kwargs)
        self.tensor: Any = args[0] if args else kwargs.get("tensor")
        if not isinstance(self.tensor, CountTensor):
            raise TypeError("GibbsKernel needs a CountTensor as the model's first argument.")
        others = {name: value for name, value in kwargs.items() if name != "tensor"}
        self._free, self.sites = read_bnbcp(model, self.tensor, *args[1:], **others)
        self.updates = self._free
        self._data = batches.whole(self.tensor, self.updates.likelihood)
        if self.sites.parameters(self.updates):
            self.updates = self._solve(0).model
        self._is_collapsed = collapsed.suits(self.tensor, self._data)

    def first(self, key: Array, values: Sites | None) -> GibbsState:
        return self._transition(self._start, key, values)

    def next(self, key: Array, latent: Sites) -> GibbsState:
        return self._transition(self._sweep, key, latent)

    def _transition(self, on_host: Any, key: Array, values: Sites | None) -> GibbsState:
        key, subkey = jax.random.split(key)
        return GibbsState(**draw_on_host(on_host, self._layout, subkey, values), rng_key=key)

    @property
    def _layout(self) -> Sites:
        rank = self.updates.max_rank
        z = {self.sites.logit_p: floats(rank), self.sites.log_weights: floats(rank)}
        for site, size in zip(self.sites.factors, self.updates.shape, strict=True):
            z[site] = floats(rank, size)
        stats = floats(2, sum(self.updates.shape), rank)  # in two parts, which float32 holds
        return {
            "z": z | (theta := dict.fromkeys(self.updates.likelihood.sites, floats())),
            "log_density": floats(),
            "rank": jax.ShapeDtypeStruct((), np.int32),
            "latent": {"stats": stats, "theta": theta},
        }

    def _solve(self, seed: int) -> State:
        return solve(self.tensor, self._free, Settings("vb", self._free.max_rank, seed))

    def _state(self, stats: np.ndarray, theta: Sites) -> State:
        return State(self.updates, Tally.of(stats, len(self.updates.shape)), theta)

    def _start(self, rng: Generator, values: Sites | None) -> Sites:
        if values is not None:
            return self._report(*self._allocate_at(values, rng))
        solution = self._solve(int(rng.integers(2**62))).widened(self.updates.max_rank)
        return self._report(*self._step(self._state(solution.stats, solution.theta), rng))

    def _allocate_at(self, values: Sites, rng: Generator) -> tuple[State, gibbs.Sample]:
        expected = {site: layout.shape for site, layout in self._layout["z"].items()}
        if {site: np.shape(values.get(site, ())) for site in expected} != expected:
            raise ValueError(f"init_params must hold a value for each of these sites: {expected}.")
        factors = np.concatenate([values[site].T for site in self.sites.factors])
        theta = {site: float(values[site]) for site in self.updates.likelihood.sites}
        given = Parameters(
            values[self.sites.log_weights], np.log(np.maximum(factors, 1e-300)), theta
        )
        state = self._state(np.zeros(factors.shape), theta)
        sites = {"logit_p": values[self.sites.logit_p]}
        return gibbs.allocate_at(given, sites, state, self._data, rng)

    def _sweep(self, rng: Generator, latent: Sites) -> Sites:
        state = self._state(
            latent["stats"].sum(axis=0), {site: float(x) for site, x in latent["theta"].items()}
        )
        return self._report(*self._step(state, rng))

    def _step(self, state: State, rng: Generator) -> tuple[State, gibbs.Sample]:
        if not self._is_collapsed:
            return gibbs.sweep(state, self._data, rng)
        after, sample = collapsed.refresh(
            *state.conditional().draw(rng), self.updates, self._data, rng
        )
        if isinstance(after, collapsed.Events):
            collapsed.sweep(after, rng)
        return transitions.as_state(after), sample

    def _report(self, after: State, sample: gibbs.Sample) -> Sites:
        log_weights, log_factors, theta = sample.parameters
        z: Sites = {
            self.sites.logit_p: sample.sites["logit_p"],
            self.sites.log_weights: log_weights,
        }
        for site, part in zip(self.sites.factors, self.updates.parts, strict=True):
            z[site] = as_simplex(log_factors[part])
        z |= theta
        leading = after.stats.astype(np.float32)
        return {
            "z": z,
            "log_density": sample.stats["lp"],
            "rank": rank_of(np.exp(log_weights)),
            "latent": {
                "stats": np.stack([leading, after.stats - leading]),
                "theta": after.theta,
            },
        }
