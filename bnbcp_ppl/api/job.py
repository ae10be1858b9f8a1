"""Runs an engine to its end: keeps checkpoints, defers Ctrl-C, and says how it ended."""

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from bnbcp_ppl.allocators.cluster import Client
from bnbcp_ppl.api.concerns import concerns
from bnbcp_ppl.api.result import Fit
from bnbcp_ppl.compiler.built_in import built_in, with_likelihood
from bnbcp_ppl.compiler.reading import Reading, read_model
from bnbcp_ppl.compiler.verification import verify
from bnbcp_ppl.data.scanned import AnyTensor, in_memory
from bnbcp_ppl.diagnostics.check import warn
from bnbcp_ppl.diagnostics.convergence import have_parted, is_just_short
from bnbcp_ppl.inference.adapters.adam import SviRun
from bnbcp_ppl.inference.adapters.nuts import NutsRun
from bnbcp_ppl.inference.mcmc.chains import GibbsRun, Sampling, last_conditional
from bnbcp_ppl.inference.search.restarts import Restarts, SearchRun
from bnbcp_ppl.inference.settings import Settings
from bnbcp_ppl.inference.sources.preparation import prepare
from bnbcp_ppl.kernels.support import threads
from bnbcp_ppl.model.forward import prior_of, rebind
from bnbcp_ppl.model.likelihoods import Likelihood
from bnbcp_ppl.model.running import Model
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.posterior.derived import derive
from bnbcp_ppl.storage.schema import Progress
from bnbcp_ppl.support.destination import PathLike
from bnbcp_ppl.updates.listing import Updates

# A fit in progress. It can `advance` until it has `stopped`, and its `progress` can resume it.
Run = SearchRun | GibbsRun | SviRun | NutsRun

_MORE_DRAWS, _MOST_DRAWS = 250, 2000
_LOOK_EVERY = 64  # draws, for whether the chains have parted


class Job:
    def __init__(
        self,
        tensor: AnyTensor,
        settings: Settings,
        options: dict[str, Any],
        start: Progress | None,
        model: Model | None,
        guide: Model | None,
        client: Client | None,
        reading: Reading | None,
        likelihood: Likelihood | None,
    ) -> None:
        """`likelihood` is the one that the model is handed, if any."""
        self._likelihood = likelihood
        self.tensor, self.settings, self.model, self.reading = tensor, settings, model, reading
        self.record = settings.to_record(options)
        is_default = options.get("is_lengthened") or not settings.num_samples
        self._may_lengthen = is_default and not settings.num_steps
        self._may_add = self._may_lengthen and not (settings.num_chains or options.get("has_init"))
        self.run: Run
        surrogate = reading and reading.surrogate
        if isinstance(start, Restarts):
            data = prepare(tensor, start.model, settings, client, surrogate)
            self.run = SearchRun(data, settings, start)
        elif isinstance(start, Sampling):
            data = prepare(tensor, start.starts.model, settings, client, surrogate)
            self.run = GibbsRun(data, settings, start)
        elif client is not None:
            raise ValueError("NumPyro's SVI and NUTS do not run on a cluster; leave out client.")
        else:
            self.run = self._general_run(start or {}, guide)

    def _general_run(self, progress: dict[str, Any], guide: Model | None) -> Run:
        settings, tensor = self.settings, in_memory(self.tensor)
        model = rebind(self.model, self.record, self._likelihood)
        anchored = [number for number, _ in self.record["model"].get("anchored", ())]
        if settings.method == "nuts":
            reading, options = self.reading, self.record["model"]
            if reading and not options["own_model"]:  # whose model of time VB fits in its own way
                prior, likelihood = prior_of(self.record), reading.updates.likelihood.argument
                updates = built_in(tensor, settings.max_rank, prior, likelihood)[0]
                reading = reading._replace(updates=updates, surrogate=None)
            return NutsRun(tensor, settings, model, progress, anchored, reading)
        guide = guide and rebind(guide, self.record, self._likelihood)
        return SviRun(tensor, settings, model, guide, progress, anchored)

    def snapshot(self) -> Fit:
        outcome = self.run.outcome()
        if updates_of(self.run.progress) and self.record["model"].get("is_likelihood_learned"):
            self._record_likelihood(outcome.likelihood)
        self.record["model"] |= outcome.likelihood.record
        found = Decomposition(**vars(outcome), tensor=self.tensor, settings=self.record)
        return Fit(found, self.run.progress, self.model)

    def _record_likelihood(self, chosen: Likelihood) -> None:
        """From here on, the model is run as if this one had been named."""
        if self.record["model"]["likelihood"] != chosen.name:
            self.record["model"] = with_likelihood(self.record["model"], chosen)
            self.reading = self.reading and read_model(rebind(self.model, self.record), self.tensor)

    def _is_finished(self) -> bool:
        """Chains of the default number and length are joined by more if they have parted. If they
        agree, and a few more draws would settle them, they go on."""
        run = self.run
        if not (isinstance(run, GibbsRun) and self._may_lengthen and run.num_drawn):
            return run.stopped
        is_due = self._may_add and (run.stopped or run.num_drawn % _LOOK_EVERY == 0)
        count = run.affordable_chains() if is_due else 0
        may_go_on = run.stopped and run.num_samples < _MOST_DRAWS
        if count > run.num_chains and have_parted(self.snapshot().decomposition):
            self.record["num_chains"] = run.num_chains = count
            self.record["num_samples"] = run.num_samples = run.num_drawn
            self.record["model"]["is_lengthened"] = self._may_lengthen = False
        elif may_go_on and is_just_short(self.snapshot().decomposition):
            self.record["num_samples"] = run.num_samples = run.num_samples + _MORE_DRAWS
            self.record["model"]["is_lengthened"] = True
        return run.stopped

    def drive(self, show_progress: bool, checkpoint: PathLike | None) -> Fit:
        settings, layout = self.settings, "{desc}: {n:,} steps [{elapsed}]{postfix}"
        bar = tqdm(
            desc=settings.method, bar_format=layout, disable=not show_progress, mininterval=0.2
        )
        with bar, _deferred_interrupt() as is_interrupted:
            saved_at, interval = time.monotonic(), self.settings.tuning.checkpoint_seconds
            while not (is_interrupted() or self._is_finished()):
                with threads.limit(threads.available()):  # a fit beside it may have let BLAS go
                    self.run.advance()
                if show_progress:
                    bar.set_postfix_str(self.run.status, refresh=False)
                    bar.update()
                if checkpoint and time.monotonic() - saved_at >= interval:
                    _save_or_warn(self.snapshot(), checkpoint)
                    saved_at = time.monotonic()
            last = self.snapshot()
            result = completed(last, self.reading)
            if checkpoint:
                _save_or_warn(result, checkpoint)
        result.was_interrupted = not self.run.stopped
        for message in concerns(result):
            warn(message)
        return result


def completed(result: Fit, reading: Reading | None) -> Fit:
    """Checked against the model's own density, and with its deterministic sites."""
    found = result.decomposition
    fitted = reading and last_conditional(found, result.progress)
    if not reading or not fitted or fitted.model.stands_for:
        return result
    verify(reading, fitted)
    if reading.probe.deterministic:
        rng = np.random.default_rng(result.settings["seed"])
        found = replace(found, derived=derive(reading, fitted.model, found.posterior, rng))
    return Fit(found, result.progress, result.model)


def updates_of(progress: Progress | None) -> Updates | None:
    """NumPyro's engines have none."""
    search = progress.starts if isinstance(progress, Sampling) else progress
    return search.model if isinstance(search, Restarts) else None


def _save_or_warn(result: Fit, path: PathLike) -> None:
    """A full disk must not cost the work that is still in memory."""
    try:
        result.save(path)
        result.was_saved = True
    except (OSError, MemoryError) as error:
        warn(f"The checkpoint was not written. {str(error) or 'There is too little memory.'}")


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
