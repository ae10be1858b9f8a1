"""`fit` and `resume`: choose an engine, run it, keep checkpoints, and say how it ended."""

import contextlib
import copy
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from tqdm.auto import tqdm

from bnbcp_ppl.data.limits import fit_bytes, require_memory
from bnbcp_ppl.data.scanned import ScannedTensor, in_memory
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.inference.general_nuts import NutsRun
from bnbcp_ppl.inference.general_svi import SviRun
from bnbcp_ppl.inference.gibbs import GibbsRun, Sampling
from bnbcp_ppl.inference.runs import Restarts, Run, SearchRun
from bnbcp_ppl.inference.settings import Settings, Tuning
from bnbcp_ppl.inference.sources import prepare
from bnbcp_ppl.kernels import threads
from bnbcp_ppl.kernels.cluster import cluster_threads
from bnbcp_ppl.model.bnbcp import bnbcp_model
from bnbcp_ppl.model.conjugacy import Model, NotConjugateError, read_model
from bnbcp_ppl.model.forward import bind
from bnbcp_ppl.model.prior import Prior
from bnbcp_ppl.posterior.fit import Fit
from bnbcp_ppl.posterior.records import from_plain, to_plain
from bnbcp_ppl.posterior.representations import SampledPosterior

PathLike = str | os.PathLike[str]

_METHODS_THAT_USE = {
    "batch_size": ("svi", "cdf"),
    "num_warmup": ("gibbs", "nuts"),
    "num_samples": ("gibbs", "nuts"),
    "num_chains": ("gibbs", "nuts"),
    "num_restarts": ("vb", "svi", "cdf"),
}


class FitWarning(UserWarning):
    """A fit was returned, but it may not be what was wanted."""


def fit(
    tensor: CountTensor | ScannedTensor,
    max_rank: int = 50,
    method: str | None = None,
    *,
    likelihood: str | None = None,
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
    client: Any = None,
    tuning: Tuning | None = None,
) -> Fit:
    """Decompose a tensor. The same seed and number of threads give the same result.

    Ctrl-C returns the fit so far, with a warning; `resume` continues it.

    Args:
        max_rank: an upper bound; the fit finds how many components the data need.
        method: "vb" (the default), "gibbs", "svi" or "cdf"; or "nuts". A model that is not
            conjugate is fitted by "svi" (its default) or "nuts".
        likelihood: "poisson" (the default), "negative_binomial" or "bernoulli".
        progress: whether to show a progress bar.
        num_steps: a cap on the steps. By default a fit stops when it has converged.
        batch_size: the nonzeros in a minibatch of SVI or CDF.
        num_warmup, num_samples, num_chains: of Gibbs or NUTS. By default two chains warm up until
            they settle (NUTS: for 500 steps), and draw 500 samples each.
        num_restarts: random starts of VB, SVI or CDF, of which the best ELBO is kept.
        prior: hyperparameters; handed to the model, as is `likelihood`.
        model: a NumPyro function `model(tensor, max_rank)` that calls `observe`.
        guide: a NumPyro guide for SVI, with the model's arguments; by default an automatic one.
        backend: "numba", or "jax" to allocate on JAX's default device.
        checkpoint: a file to which the fit is saved as it goes, and at its end.
        client: a `dask.distributed.Client` whose workers hold the cells, for VB or Gibbs.
        tuning: settings that few fits need.
    """
    if not isinstance(tensor, CountTensor | ScannedTensor):
        raise TypeError(
            f"fit takes a CountTensor, not {type(tensor).__name__}. Make one with read_tensor or "
            "CountTensor.from_frame."
        )
    if not tensor.nnz:
        raise ValueError("The tensor has no nonzero count, so there is nothing to decompose.")
    lengths = (num_steps, batch_size, num_warmup, num_samples, num_chains, num_restarts)
    settings = Settings(method or "vb", max_rank, seed, backend, *lengths, tuning or Tuning())
    num_threads = settings.tuning.num_threads or (
        threads.available() if client is None else cluster_threads(client)
    )
    settings = replace(settings, tuning=replace(settings.tuning, num_threads=num_threads))
    _check_resources(tensor, settings, checkpoint)

    bound = bind(model or bnbcp_model, max_rank, prior, likelihood)
    start: Any = None
    if method != "nuts" and guide is None:
        try:
            start = Restarts(read_model(bound, tensor)[0], [])
        except NotConjugateError:
            if method not in (None, "svi"):
                raise
    if start is None:
        if guide is not None and method not in (None, "svi"):
            raise ValueError(f"A guide is fitted by method='svi', not {method!r}.")
        settings = replace(settings, method=method or "svi")
    elif method == "gibbs":
        start = Sampling(start)
    for name, methods in _METHODS_THAT_USE.items():
        if getattr(settings, name) is not None and settings.method not in methods:
            warnings.warn(
                f"method={settings.method!r} does not use {name}.", FitWarning, stacklevel=2
            )
    options = {"prior": to_plain(prior), "likelihood": likelihood, "own_model": model is not None}
    return _Job(tensor, settings, options, start, model, guide, client).drive(progress, checkpoint)


def resume(
    source: Fit | PathLike,
    *,
    num_steps: int | None = None,
    num_samples: int | None = None,
    progress: bool = True,
    checkpoint: PathLike | None = None,
    model: Model | None = None,
    guide: Model | None = None,
    client: Any = None,
) -> Fit:
    """Continue a fit or a checkpoint, to exactly the result of an uninterrupted run.

    Args:
        source: a fit, which is left as it is, or its file.
        num_steps, num_samples: new totals, to go on beyond the original ones.
        model, guide: of a fit by NumPyro's SVI or NUTS, whose file holds no code.
    """
    from bnbcp_ppl.posterior.storage import load

    earlier = source if isinstance(source, Fit) else load(source)
    settings, options = Settings.from_record(earlier.settings)
    if num_steps is not None:
        settings = replace(settings, num_steps=num_steps)
    if num_samples is not None:
        settings = replace(settings, num_samples=num_samples)
    _check_resources(earlier.tensor, settings, checkpoint)
    plain = copy.deepcopy(earlier._progress)
    start = from_plain(Restarts | Sampling | dict, plain)
    if isinstance(start, dict) and options["own_model"] and model is None:
        raise ValueError(
            "This fit is of your own model, and its file holds no code. Pass model=..."
        )
    return _Job(earlier.tensor, settings, options, start, model, guide, client).drive(
        progress, checkpoint
    )


class _Job:
    def __init__(
        self,
        tensor: CountTensor | ScannedTensor,
        settings: Settings,
        options: dict[str, Any],
        start: Any,
        model: Model | None,
        guide: Model | None,
        client: Any,
    ) -> None:
        self.tensor, self.settings, self.options, self.model = tensor, settings, options, model
        self.run: Run
        with self._threads():
            if isinstance(start, Restarts):
                self.run = SearchRun(
                    prepare(tensor, start.hyper.likelihood, settings, client), settings, start
                )
            elif isinstance(start, Sampling):
                self.run = GibbsRun(
                    prepare(tensor, start.starts.hyper.likelihood, settings, client),
                    settings,
                    start,
                )
            elif client is not None:
                raise ValueError(
                    "NumPyro's SVI and NUTS do not run on a cluster; leave out client."
                )
            else:
                self.run = self._general_run(start or {}, guide)

    def _general_run(self, progress: dict[str, Any], guide: Model | None) -> Run:
        settings, options = self.settings, self.options
        arguments = (settings.max_rank, from_plain(Prior, options["prior"]), options["likelihood"])
        model = bind(self.model or bnbcp_model, *arguments)
        if settings.method == "nuts":
            return NutsRun(in_memory(self.tensor), settings, model, progress)
        return SviRun(
            in_memory(self.tensor), settings, model, guide and bind(guide, *arguments), progress
        )

    def _threads(self) -> Any:
        return threads.limit(self.settings.tuning.num_threads or 1)

    def snapshot(self) -> Fit:
        settings = self.settings.to_record(self.options)
        return Fit(
            self.tensor, settings, self.run.outcome(), to_plain(self.run.progress), self.model
        )

    def drive(self, show_progress: bool, checkpoint: PathLike | None) -> Fit:
        layout = "{desc}: {n:,} steps [{elapsed}]{postfix}"
        bar = tqdm(
            desc=self.settings.method, bar_format=layout, disable=not show_progress, mininterval=0.2
        )
        with self._threads(), bar, _deferred_interrupt() as is_interrupted:
            saved_at = time.monotonic()
            while not (self.run.stopped or is_interrupted()):
                self.run.advance()
                if show_progress:
                    bar.set_postfix_str(self.run.status, refresh=False)
                    bar.update()
                if (
                    checkpoint
                    and time.monotonic() - saved_at >= self.settings.tuning.checkpoint_seconds
                ):
                    _save_or_warn(self.snapshot(), checkpoint)
                    saved_at = time.monotonic()
            result = self.snapshot()
            if checkpoint:
                _save_or_warn(result, checkpoint)
        result._interrupted = not self.run.stopped
        for message in _concerns(result):
            warnings.warn(message, FitWarning, stacklevel=3)
        return result


def _save_or_warn(result: Fit, path: PathLike) -> None:
    """A full disk must not cost the work that is still in memory."""
    try:
        result.save(path)
        result._is_saved = True
    except OSError as error:
        warnings.warn(f"The checkpoint was not written: {error}", FitWarning, stacklevel=4)


def _check_resources(
    tensor: CountTensor | ScannedTensor, settings: Settings, checkpoint: PathLike | None
) -> None:
    num_cells = tensor.nnz + len(tensor.missing) if isinstance(tensor, CountTensor) else 0
    needed = fit_bytes(tensor.shape, num_cells, settings.max_rank)
    request = f"A fit of shape {tensor.shape} at max_rank={settings.max_rank}"
    require_memory(needed, request, "Lower max_rank, or drop rare labels.")
    if checkpoint is not None:
        from bnbcp_ppl.posterior.storage import check_writable

        check_writable(checkpoint)


def _concerns(result: Fit) -> Iterator[str]:
    if result._interrupted:
        yield "Interrupted. This is the fit so far; resume it to finish."
        return
    if not result.converged:
        is_mcmc = result.method in ("gibbs", "nuts")
        remedy = (
            "Raise num_warmup and num_samples" if is_mcmc else "Resume it with a higher num_steps"
        )
        yield (
            f"The fit had not converged after {result.num_steps:,} steps. {remedy}; see "
            "fit.diagnose()."
        )
    if result._is_rank_limited:
        yield (
            f"All {result.settings['max_rank']} components are in use, so max_rank was the "
            "limit. Raise it to find the rank."
        )
    posterior = result._posterior
    if isinstance(posterior, SampledPosterior) and len(posterior.agreeing) < len(posterior.chains):
        yield (
            f"The chains found different decompositions. Weights and factors come from chains "
            f"{posterior.agreeing} alone; see fit.diagnose()."
        )


@contextlib.contextmanager
def _deferred_interrupt() -> Iterator[Callable[[], bool]]:
    """Let the first Ctrl-C wait for the end of the step, where the state is whole."""
    interrupted = threading.Event()
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield interrupted.is_set
        return

    def note(*_: object) -> None:
        interrupted.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, note)
    try:
        yield interrupted.is_set
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
