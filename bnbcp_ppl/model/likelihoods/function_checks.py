"""What a likelihood function is given, what it declares, and whether it keeps the rules."""

import contextlib
import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.experimental import checkify
from numpyro import handlers

from bnbcp_ppl.data.cells import Ints
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.labels.modes import Labels, mode_position
from bnbcp_ppl.model.dimensions import named_dimensions
from bnbcp_ppl.model.likelihoods.compiling import jitted
from bnbcp_ppl.support.forking import require_jax

MAX_CELLS = 20_000_000
_NUM_TRIED, _NUM_AGAIN = 61, 23  # cells; sizes that a site is unlikely to have by chance


class Cells(Mapping[str, Ints]):
    """By mode, the positions of some cells. `labels` has all the labels of each mode."""

    def __init__(self, indices: Ints, labels: Labels) -> None:
        self.indices, self.labels = indices, labels
        self.modes_read: set[str] = set()

    def __getitem__(self, mode: str) -> Ints:
        axis = mode_position(self.labels, mode)
        self.modes_read.add(mode)
        return np.array(self.indices[:, axis], np.int64)

    def __contains__(self, mode: object) -> bool:
        return mode in self.labels

    def __iter__(self) -> Iterator[str]:
        return iter(self.labels)

    def __len__(self) -> int:
        return len(self.labels)


class Layout(NamedTuple):
    """What a file keeps of a function."""

    name: str
    shapes: dict[str, list[int]]  # of the latent sites, unconstrained
    deterministic: list[str]
    dimensions: dict[str, list]  # by site, as `named_dimensions` gives them
    modes: list[str]  # whose positions it reads
    log_probs: list[float]  # of its sites and some counts, at one point

    def matches(self, other: "Layout") -> bool:
        return self.shapes == other.shapes and _are_close(self.log_probs, other.log_probs)


class _Run(NamedTuple):
    sites: dict[str, Any]
    shapes: dict[str, list[int]]
    distribution: Any
    cells: Cells


def some_cells(tensor: CountTensor) -> Ints:
    """Returns cells to try a function on: nonzeros, since others may lack their covariates."""
    if not tensor.nnz:
        return np.zeros((_NUM_TRIED, len(tensor.shape)), np.int64)
    return tensor.indices[_spread(tensor.nnz)]


def read_function(function: Callable[..., Any], name: str, tensor: Any) -> Layout:
    """Returns its layout, or refuses it with the rule that it breaks."""
    _check_tensor(tensor)
    _check_signature(function, name)
    require_jax()
    cells, means = some_cells(tensor), np.linspace(0.5, 3, _NUM_TRIED)
    counts = tensor.counts[_spread(tensor.nnz)] if tensor.nnz else np.zeros(len(cells), np.int64)
    runs: list[_Run] = []

    def log_probs(cells: Ints, means: Any, counts: Ints) -> tuple[Any, Any]:
        runs.append(run := _run(function, name, Cells(cells, tensor.labels), means))
        samples = [site for site in run.sites.values() if site["type"] == "sample"]
        log_prior = sum(jnp.sum(site["fn"].log_prob(site["value"])) for site in samples)
        return log_prior, run.distribution.log_prob(counts)

    def tried(means: Any) -> Any:
        # JAX would let a position beyond an array's end stand for its last entry.
        last = tensor.indices[tensor.indices.argmax(axis=0)] if tensor.nnz else cells[:2]
        inner = checkify.checkify(
            lambda x: log_probs(last, x, counts[: len(last)]), checkify.index_checks
        )
        some = slice(_NUM_AGAIN)
        both = log_probs(cells, means, counts), log_probs(cells[some], means[some], counts[some])
        wide = _run(function, name, runs[0].cells, jnp.geomspace(1e-6, 1e6, len(cells)))
        _check_parts(wide.distribution, name)
        return both, _validity(wide.distribution), inner(means[: len(last)])[0]

    try:
        with jax.core.eval_context():  # a model that is being traced may be the first to ask
            (whole, part), validity, overrun = jitted(tried)(means)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ValueError(
            f"JAX cannot trace the likelihood function {name!r}. Write it with jax.numpy in place "
            "of NumPy, and with jnp.where in place of an `if` on the mean or a site."
        ) from error
    if overrun.get():
        raise ValueError(
            f"The likelihood function {name!r} indexes an array beyond its end. What is indexed by "
            "cells[mode] needs an entry for each of cells.labels[mode]."
        )
    if invalid := [argument for argument, is_valid in validity.items() if not is_valid]:
        raise ValueError(
            f"Under the likelihood function {name!r}, `{invalid[0]}` of the distribution is out of "
            "range for some `mean`, which can be any positive number. For a probability, use such "
            "a link as mean / (trials + mean)."
        )
    first, second = runs[:2]
    if first.shapes != second.shapes or not _are_close(whole[0], part[0]):
        raise ValueError(
            f"The sites of the likelihood function {name!r} depend on the mean or on the cells "
            "that it is given. Give them shapes from cells.labels, and index them by cells[mode]."
        )
    if not _are_close(whole[1][:_NUM_AGAIN], part[1]):
        raise ValueError(
            f"Under the likelihood function {name!r}, a cell's distribution depends on which other "
            "cells it is given with. Centre or scale a covariate outside the function."
        )
    deterministic = [
        site
        for site, own in first.sites.items()
        if own["type"] == "deterministic"
        and np.shape(own["value"]) == np.shape(second.sites[site]["value"])
    ]
    kept = {site: first.sites[site] for site in (*first.shapes, *deterministic)}
    dimensions, modes = named_dimensions(kept, tensor.labels), sorted(first.cells.modes_read)
    values = np.nan_to_num(np.r_[whole[0], whole[1]]).tolist()
    return Layout(name, first.shapes, deterministic, dimensions, modes, values)


def _check_tensor(tensor: Any) -> None:
    if not isinstance(tensor, CountTensor):
        raise ValueError(
            "scan_parquet does not work with a likelihood function, which visits every observed "
            "cell. Read the files with read_tensor."
        )
    if (size := math.prod(tensor.shape)) > MAX_CELLS:
        raise ValueError(
            f"A likelihood function visits every observed cell, zeros included, and takes a tensor "
            f"of at most {MAX_CELLS:,} cells. This one has {size:,}. Drop rare labels, sum over "
            "a mode, or use a built-in likelihood."
        )


def _check_signature(function: Callable[..., Any], name: str) -> None:
    try:
        inspect.signature(function).bind("mean", "cells")
        is_function = not isinstance(function, type | dist.Distribution)
    except TypeError:
        is_function = False
    if not is_function:
        raise TypeError(
            f"The likelihood {name!r} must be a function that can be called as f(mean, cells), "
            "such as lambda mean, cells: dist.Poisson(mean). Give it any other argument with "
            "functools.partial."
        )


def _run(function: Callable[..., Any], name: str, cells: Cells, means: Any) -> _Run:
    """With each site at a fixed point that is not special."""
    shapes: dict[str, list[int]] = {}

    def value_of(site: dict[str, Any]) -> Any:
        if site["type"] == "param":
            raise ValueError(
                f"The likelihood function {name!r} has the parameter {site['name']!r}. Give it a "
                "prior, with numpyro.sample."
            )
        if site["type"] != "sample" or site["is_observed"]:
            return None
        if site["fn"].support.is_discrete:
            raise ValueError(
                f"Site {site['name']!r} of the likelihood function {name!r} is discrete. Sum it "
                "out, as a zero-inflated distribution or dist.Mixture does."
            )
        transform = dist.biject_to(site["fn"].support)
        shape = transform.inverse_shape(site["fn"].shape(site["kwargs"].get("sample_shape", ())))
        shapes[site["name"]] = list(shape)
        return transform(0.3 * jnp.cos(jnp.arange(math.prod(shape)) + len(shapes)).reshape(shape))

    try:
        with handlers.trace() as sites:
            found = handlers.substitute(function, substitute_fn=value_of)(means, cells)
    except (TypeError, ValueError) as error:
        if "broadcast" not in str(error):
            raise
        raise ValueError(
            f"In the likelihood function {name!r}, given {len(means)} cells: {error} Index a site "
            "or an array of labels by cells[mode], so that it has an entry for each cell."
        ) from error
    if scanned := [x for x in shapes if any("scan" in key for key in sites[x]["infer"])]:
        raise ValueError(
            f"Site {scanned[0]!r} of the likelihood function {name!r} is inside scan. Sample the "
            "whole series at once, as dist.GaussianRandomWalk does, or sample its steps and scan "
            "over those."
        )
    if not isinstance(found, dist.Distribution):
        raise TypeError(
            f"The likelihood function {name!r} must return a NumPyro distribution, such as "
            f"dist.Poisson(mean), and not {'None' if found is None else 'an array or a number'}. "
            "It does not observe the counts itself."
        )
    if (found.batch_shape, found.event_shape) != (means.shape, ()):
        raise ValueError(
            f"The likelihood function {name!r} must return one distribution for each cell, in the "
            f"shape of `mean`. Given {len(means)} cells, it returns the shape {found.shape()}. "
            "Index a site of labels by cells[mode]."
        )
    if not found.support.is_discrete:
        raise ValueError(
            f"The likelihood function {name!r} must return a distribution of counts, and "
            f"{type(found).__name__} is continuous."
        )
    return _Run(sites, shapes, found, cells)


def _validity(found: dist.Distribution) -> dict[str, Any]:
    """Returns by argument whether it is in range. A NaN is refused later, with its cell."""
    arguments = {x: own for x, own in found.arg_constraints.items() if x in vars(found)}
    return {
        x: jnp.all(own(getattr(found, x))) | jnp.isnan(getattr(found, x)).any()
        for x, own in arguments.items()
        if not dist.constraints.is_dependent(own)
    }


def _check_parts(found: dist.Distribution, name: str) -> None:
    """A distribution that lacks them still fits."""
    try:
        with contextlib.suppress(NotImplementedError):
            _ = found.mean, found.variance
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The {type(found).__name__} of the likelihood function {name!r} cannot work out its "
            f"mean: {error} Give each of its parts the shape of `mean`, with expand(mean.shape)."
        ) from error


def _spread(size: int) -> Ints:
    return np.random.default_rng(0).integers(size, size=_NUM_TRIED)


def _are_close(one: Any, other: Any) -> bool:
    return bool(np.allclose(one, other, rtol=1e-5, atol=1e-5, equal_nan=True))
