"""The sparse CP likelihood, as a building block for NumPyro models."""

import inspect
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.nn import logsumexp
from numpy.random import Generator
from numpyro.infer import log_likelihood
from numpyro.primitives import apply_stack

from bnbcp_ppl.allocators.interface import Parameters, first_rows, mode_slices
from bnbcp_ppl.allocators.jax_device import log_rates
from bnbcp_ppl.data.cells import Ints
from bnbcp_ppl.data.missing import counts_at, observed_cells
from bnbcp_ppl.data.partial import observed_exposure
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.kernels.cells.latent import Sites
from bnbcp_ppl.model.callback import draw_on_host, floats
from bnbcp_ppl.model.density import log_prob, missing_prior, nonzero_log_rates, unobserved_mass
from bnbcp_ppl.model.distributions import LargePoisson, Scored
from bnbcp_ppl.model.likelihoods import Choice, Likelihood, SparseLikelihood, find_likelihood
from bnbcp_ppl.model.likelihoods.function import FunctionLikelihood
from bnbcp_ppl.model.likelihoods.function_cells import LEAST_RATE
from bnbcp_ppl.model.likelihoods.function_checks import Cells
from bnbcp_ppl.model.minibatch import Minibatch
from bnbcp_ppl.model.running import interceptor

LIKELIHOOD_SITE = "counts"
OBSERVED_SITES = (LIKELIHOOD_SITE, "total", "missing_prior")
_LARGEST_RATE = 1e12  # the prior's tail goes beyond what NumPy draws counts for


class Observation(NamedTuple):
    """The arguments of a model's call to `observe`, and the likelihood's own parameters."""

    tensor: CountTensor | Minibatch
    factors: Sequence[Any]
    log_weights: Any
    likelihood: Likelihood
    theta: Sites
    names: Sequence[str | None] = ()

    def named(self, order: Ints) -> list[int] | None:
        """The places in this order of the components that have names."""
        return [at for at, r in enumerate(order) if r < len(self.names) and self.names[r]] or None

    def logs(self) -> Parameters:
        """With the factors stacked."""
        stacked = jnp.concatenate([jnp.asarray(factor, float) for factor in self.factors], axis=1).T
        log_factors = jnp.log(jnp.maximum(stacked, jnp.finfo(stacked.dtype).tiny))
        return Parameters(self.log_weights + jnp.zeros(stacked.shape[1]), log_factors, self.theta)  # type: ignore[arg-type]

    def normalised(self) -> tuple[Any, Any]:
        """Log weights, and stacked log factors whose columns sum to one."""
        log_weights, logs, _ = self.logs()
        sums = [logsumexp(logs[part], axis=0) for part in mode_slices(self.tensor.shape)]
        return log_weights + sum(sums), logs - jnp.repeat(
            jnp.stack(sums), np.array(self.tensor.shape), axis=0
        )


def observe(
    tensor: CountTensor | Minibatch,
    factors: Sequence[Any],
    log_weights: Any = 0.0,
    likelihood: Choice = "poisson",
    *,
    names: Sequence[str | None] = (),
) -> None:
    """Observe a tensor whose cell `i` has rate `sum_r weights[r] * prod_k factors[k][r, i_k]`.

    Only the nonzero and the missing cells are visited. A rate is multiplied by the cell's exposure
    over the largest, if the tensor has one. The deterministic site `weights` holds each
    component's expected count at an exposure of one, summed over all cells.

    Args:
        tensor: the model's own argument, which may be a minibatch.
        factors: a non-negative (rank, size) array for each mode; rows need not sum to one.
        log_weights: (rank,).
        likelihood: "poisson", "overdispersed", "negative_binomial" or "bernoulli"; or a function
            `(mean, cells)` that returns a NumPyro distribution, and visits every observed cell.
        names: of the first components. A named one is always in the fit, however light.
    """
    _check_shapes(tensor.shape, factors, log_weights)
    names = _checked_names(names, len(factors[0]))
    family = find_likelihood(likelihood, tensor)
    observation = Observation(tensor, factors, log_weights, family, {}, names)
    if (calls := interceptor.get()) is None and not family.is_sparse:
        _declare_every_cell(observation)
        return
    observation = observation._replace(theta=family.declare())
    if calls is None:
        _declare(observation)
        return
    calls.append(observation)
    # Empty sites show what the model's handlers would have done to the real ones.
    for name in OBSERVED_SITES if calls.shows_sites else [LIKELIHOOD_SITE]:
        numpyro.factor(name, np.zeros(()))


def _declare(observation: Observation) -> None:
    """The sites `counts`, of the nonzero cells, under the Poisson likelihood `total`, and
    `missing_prior`, which keeps components from hiding weight in missing cells."""
    tensor, likelihood = observation.tensor, cast(SparseLikelihood, observation.likelihood)
    cells = tensor if isinstance(tensor, Minibatch) else Minibatch.of(tensor)
    likelihood.check(cells.tensor.counts)
    log_weights, log_factors = observation.normalised()
    mass, exposure = jnp.exp(log_weights).sum(), observed_exposure(cells.tensor)
    scale = likelihood.traced_clump(observation.theta) / (exposure.unit if exposure else 1)
    numpyro.deterministic("weights", scale * jnp.exp(log_weights))
    if _ask("inspect")["mask"] is False:  # as under `Predictive`
        rates = jnp.exp(nonzero_log_rates(cells, log_weights, log_factors))
        mass -= unobserved_mass(cells, log_weights, log_factors)
        total, counts = _replicates(likelihood, mass, rates, observation.theta)
        of_all = jnp.zeros(())
    else:
        _warn_of_pointwise_use()
        total, counts = float(cells.total), cells.counts
        of_all = log_prob(tensor, likelihood, observation.logs())
        if (prior := missing_prior(cells, likelihood, observation.logs())) is not None:
            numpyro.factor("missing_prior", prior)
    if likelihood.observes_latent_counts:  # the two sites add up to that, despite any rounding
        numpyro.sample("total", of_total := LargePoisson(mass, validate_args=False), obs=total)
        of_all -= of_total.log_prob(total)
    numpyro.sample(LIKELIHOOD_SITE, Scored(of_all, np.shape(counts)), obs=counts)


def _declare_every_cell(observation: Observation) -> None:
    """The function's own sites, `counts` of all observed cells in C order, and `missing_prior`."""
    tensor, likelihood = observation.tensor, cast(FunctionLikelihood, observation.likelihood)
    if isinstance(tensor, Minibatch):
        likelihood.sparse("A minibatch", "Hand the model the whole tensor.")
    assert isinstance(tensor, CountTensor) and likelihood.layout  # which checks the function
    cells, exposure = observed_cells(tensor), observed_exposure(tensor)
    log_weights, log_factors = observation.normalised()
    numpyro.deterministic("weights", jnp.exp(log_weights) / (exposure.unit if exposure else 1))
    rates = jnp.exp(log_rates(log_weights, log_factors, cells + first_rows(tensor.shape)))
    rates = jnp.maximum(rates * (exposure.shares_of(cells) if exposure else 1), LEAST_RATE)
    counts = None if _ask("inspect")["mask"] is False else counts_at(tensor, cells)
    numpyro.sample(LIKELIHOOD_SITE, likelihood(rates, Cells(cells, tensor.labels)), obs=counts)
    as_counts = log_weights + jnp.log(max(tensor.total, 1) / rates.sum())
    prior = missing_prior(Minibatch.of(tensor), likelihood, (as_counts, log_factors, {}))
    if prior is not None and counts is not None:
        numpyro.factor("missing_prior", likelihood.event_worth * prior)


class _Question(dict[str, Any]):
    """Handlers that go by name take it for the likelihood's site, but a trace does not keep it."""

    def __missing__(self, key: str) -> str:
        if key != "name":
            raise KeyError(key)
        return LIKELIHOOD_SITE


def _ask(kind: str) -> dict[str, Any]:
    """As `numpyro.get_mask` and `numpyro.prng_key` do, whose messages have no name."""
    asked = _Question(type=kind, fn=lambda rng_key: rng_key, args=(), value=None, mask=None)
    asked["kwargs"] = {"rng_key": None}
    return apply_stack(asked)


def _replicates(
    likelihood: SparseLikelihood, mass: Array, rates: Array, theta: Sites
) -> tuple[Any, Any]:
    """A new total, and new counts of the nonzero cells given that they are nonzero."""

    def draw(rng: Generator, values: Any) -> tuple[Any, Any]:
        mass, rates = (np.nan_to_num(x).clip(1e-300, _LARGEST_RATE) for x in values[:2])
        theta = likelihood.drawable(values[2])
        counts = likelihood.draw_nonzero(rates, theta, rng) if len(rates) else rates
        return rng.poisson(mass), counts

    layout, values = (floats(), floats(len(rates))), (mass, rates, theta)
    return draw_on_host(draw, layout, _ask("prng_key")["value"], values)


def _warn_of_pointwise_use() -> None:
    """NumPyro's `log_likelihood` runs a model as any other caller does, so only the stack tells."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not inspect.unwrap(log_likelihood).__code__:
        frame = frame.f_back
    if frame is not None:
        warnings.warn(
            "This model's log-likelihood is one number for the whole tensor, and of no use to "
            "LOO. For one a cell, use bnbcp_ppl.fit(...).to_arviz(log_likelihood=True); "
            "otherwise pass log_likelihood=False.",
            stacklevel=4,
        )


def _check_shapes(shape: Sequence[int], factors: Sequence[Any], log_weights: Any) -> None:
    found = [np.shape(factor) for factor in factors]
    rank = found[0][0] if found and found[0] else 0
    if found != [(rank, size) for size in shape] or np.shape(log_weights) not in ((), (rank,)):
        raise ValueError(
            f"observe needs one (rank, size) factor for each mode of the shape {tuple(shape)} and "
            f"(rank,) log_weights, but got factors {found} and log_weights {np.shape(log_weights)}."
        )


def _checked_names(names: Sequence[str | None], rank: int) -> list[str | None]:
    listed = list(names)
    given = [name for name in listed if name is not None]
    if isinstance(names, str) or not all(isinstance(name, str) for name in given):
        raise TypeError(f"names must be a list of texts, with None for no name, not {names!r}.")
    if len(listed) > rank or len(set(given)) < len(given):
        raise ValueError(f"names must differ, and be at most as many as the {rank} components.")
    return listed
