"""`fit` and `resume`: check the arguments, and choose the engine and where it starts."""

import copy
import os
from dataclasses import replace
from typing import Any

from bnbcp_ppl.allocators.cluster import Client, cluster_threads
from bnbcp_ppl.api.job import Job, updates_of
from bnbcp_ppl.api.result import Fit, load
from bnbcp_ppl.api.routing import alternatives_for, described, learned_likelihood, read_if_possible
from bnbcp_ppl.compiler.built_in import built_in
from bnbcp_ppl.compiler.probe import Probe
from bnbcp_ppl.compiler.reading import STEPS, read_model
from bnbcp_ppl.data.scanned import AnyTensor, ScannedTensor
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.diagnostics.check import warn
from bnbcp_ppl.inference.mcmc.chains import Sampling
from bnbcp_ppl.inference.search.likelihood_choice import FIRST
from bnbcp_ppl.inference.search.restarts import Restarts
from bnbcp_ppl.inference.settings import Settings, Tuning
from bnbcp_ppl.inference.steps.starts import matched_start
from bnbcp_ppl.kernels.support import threads
from bnbcp_ppl.model.bnbcp import bnbcp_model
from bnbcp_ppl.model.forward import bind, leaves_likelihood_open, rebind
from bnbcp_ppl.model.likelihoods import Choice, find_likelihood, restored
from bnbcp_ppl.model.likelihoods.function import Function
from bnbcp_ppl.model.prior import Prior
from bnbcp_ppl.model.running import Model
from bnbcp_ppl.model.time_order import in_time_order
from bnbcp_ppl.storage.schema import Progress
from bnbcp_ppl.support.destination import PathLike, check_writable
from bnbcp_ppl.support.limits import fit_bytes, require_memory

_METHODS_THAT_USE = {
    "batch_size": ("svi", "cdf"),
    "num_warmup": ("gibbs", "nuts"),
    "num_samples": ("gibbs", "nuts"),
    "num_chains": ("gibbs", "nuts"),
    "num_restarts": ("vb", "svi", "cdf"),
}


def fit(
    tensor: AnyTensor,
    max_rank: int = 50,
    method: str | None = None,
    *,
    likelihood: Choice | None = None,
    seed: int = 0,
    progress: bool = True,
    num_steps: int | None = None,
    batch_size: int | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    num_chains: int | None = None,
    num_restarts: int | None = None,
    prior: Prior | None = None,
    model: Model | None = None,
    guide: Model | None = None,
    backend: str = "numba",
    checkpoint: PathLike | None = None,
    client: Client | None = None,
    tuning: Tuning | None = None,
    init: Fit | PathLike | None = None,
) -> Fit:
    """Decompose a tensor. The same seed and number of threads give the same result.

    Ctrl-C returns the fit so far, with a warning; `resume` continues it.

    Args:
        max_rank: an upper bound; the fit finds how many components the data need.
        method: "vb" (variational Bayes, the default), "gibbs" (Gibbs sampling), "svi" or "cdf"
            (stochastic variational inference and conditional density filtering, on minibatches),
            or "nuts" (the No-U-Turn sampler).
        likelihood: "poisson", "negative_binomial", "overdispersed" or "bernoulli". By default the
            narrowest of the first three that the data allow; `Fit.likelihood` says which.
            Or a function `(mean, cells)` that returns a NumPyro distribution for those cells.
        progress: whether to show a progress bar.
        num_steps: a cap on the steps. By default a fit stops when it has converged.
        batch_size: the nonzeros in a minibatch of SVI or CDF.
        num_warmup, num_samples, num_chains: of Gibbs or NUTS. By default two chains warm up until
            they settle (NUTS: for 500 steps), and draw 500 samples each. Gibbs goes on, to 2,000 at
            most, while its chains agree but have too few. If they find different solutions, it
            runs about a dozen short ones instead. Chains that fit clearly worse are left out.
        num_restarts: random starts of VB, SVI or CDF. Predictions average them, and the one with
            the best ELBO gives the components.
        prior: hyperparameters; handed to the model, as is `likelihood`.
        model: a NumPyro function `model(tensor, max_rank)` that calls `observe`.
        guide: a NumPyro guide for SVI, with the model's arguments; by default an automatic one.
        backend: "numba", or "jax" to allocate on JAX's default device.
        checkpoint: a file to which the fit is saved as it goes, and at its end.
        client: a `dask.distributed.Client` whose workers hold the cells, for VB or Gibbs.
        tuning: settings that few fits need.
        init: an earlier fit, or its file, to start from. Its labels are matched by value, and its
            method, `max_rank` and likelihood may differ.
    """
    if not isinstance(tensor, CountTensor | ScannedTensor):
        raise TypeError(
            f"fit takes a CountTensor, not {type(tensor).__name__}. Make one with read_tensor or "
            "CountTensor.from_frame."
        )
    if not tensor.nnz:
        raise ValueError("The tensor has no nonzero count, so there is nothing to decompose.")
    time_mode = prior.dynamic if isinstance(prior, Prior) else None
    if time_mode and (ordered := in_time_order(tensor, time_mode)) is not tensor:
        warn(
            f"The labels of {time_mode!r} were put in order of time. To name cells by "
            "position, take the positions from fit.labels."
        )
        tensor = ordered
    lengths = (num_steps, batch_size, num_warmup, num_samples, num_chains, num_restarts)
    settings = Settings(method or "vb", max_rank, seed, backend, *lengths, tuning or Tuning())
    num_threads = settings.tuning.num_threads or (
        threads.available() if client is None else cluster_threads(client)
    )
    settings = replace(settings, tuning=replace(settings.tuning, num_threads=num_threads))
    _check_resources(tensor, settings, checkpoint)

    with threads.limit(num_threads):
        options = (method, likelihood, prior, model, guide, init, client)
        return _new_job(tensor, settings, *options).drive(progress, checkpoint)


def _new_job(
    tensor: AnyTensor,
    settings: Settings,
    method: str | None,
    likelihood: Choice | None,
    prior: Prior | None,
    model: Model | None,
    guide: Model | None,
    init: Fit | PathLike | None,
    client: Client | None,
) -> Job:
    """Reads the model, and chooses the engine that suits it."""
    max_rank = settings.max_rank
    functions = (model or bnbcp_model, guide or bnbcp_model)
    is_learned = likelihood is None and all(map(leaves_likelihood_open, functions))
    likelihood = FIRST if is_learned else likelihood
    likelihood = likelihood if likelihood is None else find_likelihood(likelihood, tensor).argument
    bound = bind(model or bnbcp_model, max_rank, prior, likelihood)
    given = None if init is None else matched_start(_as_fit(init).decomposition, tensor, max_rank)
    is_built_in = model in (None, bnbcp_model) and guide is None and method != "nuts"
    reading = None if is_built_in else read_if_possible(bound, tensor, method, guide)
    start: Progress | None = None
    if is_built_in:
        updates, sites = built_in(tensor, max_rank, prior, likelihood)
        start = Restarts(updates, [], given)
    elif reading and guide is None and method != "nuts":
        start = Restarts(reading.updates, [], given)
    if start is None:
        if guide is not None and method not in (None, "svi"):
            raise ValueError(f"A guide is fitted by method='svi', not {method!r}.")
        if guide is not None and init is not None:
            raise ValueError("Your own guide says where it starts, so leave out init.")
        settings, start = replace(settings, method=method or "svi"), {"init": given}
        if is_learned and (likelihood := learned_likelihood(tensor, settings)) != FIRST:
            bound = bind(model or bnbcp_model, max_rank, prior, likelihood)
            reading = read_if_possible(bound, tensor, method, guide)
    elif isinstance(start, Restarts):
        is_learned &= start.model.likelihood.name == FIRST  # or else the model passed it over
        start.alternatives = alternatives_for(tensor, settings, client is None) * is_learned
        start = Sampling(start) if method == "gibbs" else start
    for name, methods in _METHODS_THAT_USE.items():
        if getattr(settings, name) is not None and settings.method not in methods:
            warn(f"method={settings.method!r} does not use {name}.")
    family = None if likelihood is None else find_likelihood(likelihood, tensor)
    handed: dict[str, Any] = {"prior": prior and vars(prior), "likelihood": family and family.name}
    handed |= {"is_likelihood_learned": is_learned}
    options = handed | {"own_model": model not in (None, bnbcp_model), "has_init": init is not None}
    options |= {"updates": sites} if is_built_in else described(reading, start, settings)
    return Job(tensor, settings, options, start, model, guide, client, reading, family)


def resume(
    source: Fit | PathLike,
    *,
    num_steps: int | None = None,
    num_samples: int | None = None,
    num_chains: int | None = None,
    progress: bool = True,
    checkpoint: PathLike | None = None,
    model: Model | None = None,
    guide: Model | None = None,
    likelihood: Function | None = None,
    client: Client | None = None,
) -> Fit:
    """Continue a fit or a checkpoint, to exactly the result of an uninterrupted run.

    Args:
        source: a fit, which is left as it is, or its file.
        num_steps, num_samples: new totals, to go on beyond the original ones.
        num_chains: a new total, for Gibbs or NUTS. Each new chain has a start of its own, and
            draws as many samples as the others, which keep theirs.
        model, guide: needed if some site had no exact update, since a file holds no code.
        likelihood: likewise, the function that was fitted.
    """
    earlier = _as_fit(source, likelihood)
    if model and likelihood is None and earlier.settings["model"]["likelihood"] is None:
        earlier = _with_models_likelihood(earlier, model)
    if earlier.progress is None and earlier.decomposition.sampled:
        raise ValueError("One of a fit's chains cannot be resumed alone. Resume the whole fit.")
    settings, options = Settings.from_record(earlier.settings)
    asked = {"num_steps": num_steps, "num_samples": num_samples, "num_chains": num_chains}
    settings = _with_totals(earlier, settings, {n: x for n, x in asked.items() if x is not None})
    options = options | {"is_lengthened": False} if num_samples else options
    _check_resources(earlier.tensor, settings, checkpoint)
    with threads.limit(settings.tuning.num_threads or 1):
        job = _resumed_job(earlier, settings, options, model or earlier.model, guide, client)
        return job.drive(progress, checkpoint)


def _with_totals(fit: Fit, settings: Settings, asked: dict[str, Any]) -> Settings:
    """Returns the settings with the totals that were asked for, but none below what the fit has."""
    replace(settings, **asked)  # which checks their types
    done = {"num_steps": fit.num_steps}
    if chains := fit.decomposition.sampled:
        done["num_samples"] = len(chains.chains[0])
        done["num_chains"] = len(chains.chains) + chains.num_worse
    for name, total in list(asked.items()):
        if settings.method not in _METHODS_THAT_USE.get(name, [settings.method]):
            warn(f"method={settings.method!r} does not use {name}.")
            del asked[name]
        elif total < done.get(name, 0):
            warn(
                f"{name}={total} is a total, and the fit already has {done[name]:,}, so it adds "
                "nothing. Ask for more than that."
            )
            asked[name] = done[name]
    return replace(settings, **asked)


def _with_models_likelihood(fit: Fit, model: Model) -> Fit:
    """A model that hands `observe` its own function brings that code along."""
    if not fit.decomposition.likelihood.record:
        return fit
    own = Probe(rebind(model, fit.settings), (fit.tensor,), {}).observation.likelihood.argument
    return _as_fit(fit, own) if callable(own) else fit


def _resumed_job(
    earlier: Fit,
    settings: Settings,
    options: dict[str, Any],
    model: Model | None,
    guide: Model | None,
    client: Client | None,
) -> Job:
    start, likelihood = copy.deepcopy(earlier.progress), earlier.decomposition.likelihood
    reading = None
    updates = updates_of(start)
    if options["own_model"] and model is None:
        if updates is None or updates.others:
            raise ValueError(
                "This fit is of your own model, and its file holds no code. Pass model=..."
            )
        if updates.keeps_sites:
            warn("The model's deterministic sites are left out. To keep them, pass model=...")
    elif options["own_model"] and updates is not None:
        reading = read_model(rebind(model, earlier.settings, likelihood), earlier.tensor)
        if _stepped(reading.sites) != _stepped(options.get("updates", reading.sites)):
            raise ValueError(
                "This is not the model that was fitted, or an earlier release misread it: its "
                "sites differ. Fit it again, with init=this fit."
            )
    return Job(earlier.tensor, settings, options, start, model, guide, client, reading, likelihood)


def _stepped(updates: dict[str, str]) -> dict[str, bool]:
    return {site: how == STEPS for site, how in updates.items()}


def _as_fit(source: Fit | PathLike, likelihood: Function | None = None) -> Fit:
    if not isinstance(source, Fit | str | os.PathLike):
        raise TypeError(f"Give a Fit or the path of a saved one, not {type(source).__name__}.")
    if not isinstance(source, Fit):
        return load(source, likelihood=likelihood)
    if likelihood is None:
        return source
    own = restored(source.settings["model"], source.tensor, likelihood)
    progress = copy.deepcopy(source.progress, {id(source.decomposition.likelihood): own})
    return Fit(replace(source.decomposition, likelihood=own), progress, source.model)


def _check_resources(tensor: AnyTensor, settings: Settings, checkpoint: PathLike | None) -> None:
    num_cells = tensor.nnz + len(tensor.missing) if isinstance(tensor, CountTensor) else 0
    needed = fit_bytes(tensor.shape, num_cells, settings.max_rank)
    request = f"A fit of shape {tensor.shape} at max_rank={settings.max_rank}"
    require_memory(needed, request, "Lower max_rank, or drop rare labels.")
    if settings.method in ("gibbs", "nuts"):  # every draw keeps its weights and some figures
        num_draws = (settings.num_samples or 500) * (settings.num_chains or 2)
        needed += num_draws * (500 + 16 * settings.max_rank)
        require_memory(needed, f"A fit of {num_draws:,} draws", "Lower num_samples or num_chains.")
    if checkpoint is not None:
        check_writable(checkpoint)
