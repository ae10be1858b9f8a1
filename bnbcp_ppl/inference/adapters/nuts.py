"""NumPyro's NUTS, for any model on a tensor that is small enough."""

from typing import Any

import jax
import numpy as np
from numpyro import handlers
from numpyro.infer import NUTS
from numpyro.infer.hmc import HMCState

from bnbcp_ppl.allocators.interface import Parameters
from bnbcp_ppl.compiler.reading import Reading
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.inference.adapters.imitation import starting_values
from bnbcp_ppl.inference.adapters.recorder import Recorder, jax_key, leaves, restored
from bnbcp_ppl.inference.mcmc.chains import chain_lengths
from bnbcp_ppl.inference.settings import Settings, Stream
from bnbcp_ppl.inference.sources import batches
from bnbcp_ppl.model.running import Model, exclusively
from bnbcp_ppl.posterior.chain import Chain
from bnbcp_ppl.posterior.decomposition import Outcome
from bnbcp_ppl.posterior.sampled import SampledPosterior


class NutsRun:
    """Chains of NUTS in step, in float64. Parameters are held where VB put them."""

    @exclusively()
    @jax.enable_x64()
    def __init__(
        self,
        tensor: CountTensor,
        settings: Settings,
        model: Model,
        progress: dict[str, Any],
        anchored: list[int],
        reading: Reading | None,
    ) -> None:
        self._recorder, num_chains = Recorder(model, tensor, anchored), settings.num_chains or 2
        data = batches.whole(tensor, self._recorder.likelihood)
        self._data = batches.Batch(data.dense, data.total) if data.function else data
        warmup, self._num_samples = chain_lengths(settings)
        fresh = {"steps": 0, "num_warmup": 500 if warmup is None else warmup}
        self._saved: dict[str, Any] = fresh | {"history": {"step": [], "lp": []}} | progress
        if len(starts := self._saved.get("starts", [])) < num_chains:
            given = (model, tensor, settings, num_chains, progress.get("init"), reading)
            starts = self._saved["starts"] = starts + starting_values(*given)[len(starts) :]
        self._fixed = starts[0]["params"]
        kernel = NUTS(handlers.substitute(model, self._fixed))
        num_warmup = self._saved["num_warmup"]
        initialise = jax.jit(lambda key, sites: kernel.init(key, num_warmup, sites, (tensor,), {}))
        self._states = [
            initialise(jax_key(settings, Stream.DRAWS, c), jax.tree.map(np.float64, start["sites"]))
            for c, start in enumerate(starts)
        ]
        self._sample = jax.jit(exclusively()(lambda state: kernel.sample(state, (tensor,), {})))
        constrain = kernel.postprocess_fn((tensor,), {})
        self._constrain = jax.jit(exclusively()(lambda z: {n: constrain(z)[n] for n in z}))
        budget = settings.tuning.max_draw_bytes // num_chains
        self._chains = [self._recorder.chain(budget) for _ in starts]
        if "states" in progress:
            count = len(progress["chains"])
            self._states[:count] = restored(self._states[:count], progress["states"])
            self._chains[:count] = progress["chains"]

    @property
    def progress(self) -> dict[str, Any]:
        return self._saved | {"states": leaves(self._states), "chains": self._chains}

    @property
    def stopped(self) -> bool:
        return min(map(len, self._chains)) >= self._num_samples

    @property
    def status(self) -> str:
        drawn = min(map(len, self._chains))
        return f"draw {drawn}/{self._num_samples}" if drawn else "warm-up"

    @jax.enable_x64()
    def advance(self) -> None:
        """Chains that were added first catch up with the others."""
        steps = [int(state.i) for state in self._states]
        for number in np.flatnonzero(np.equal(steps, min(steps))):
            self._states[number] = state = self._sample(self._states[number])
            if min(steps) >= self._saved["num_warmup"]:
                self._record(self._chains[number], state)
        if min(steps) == max(steps):
            self._saved["steps"] += 1
            self._saved["history"]["step"].append(self._saved["steps"])
            lp = -float(np.mean([state.potential_energy for state in self._states]))
            self._saved["history"]["lp"].append(lp)

    def _record(self, chain: Chain, state: HMCState) -> None:
        def stats(draw: Parameters) -> dict[str, Any]:
            own = {"lp": -state.potential_energy, "diverging": state.diverging}
            own |= {"energy": state.energy, "acceptance_rate": state.accept_prob}
            return own | {"data_log_prob": self._data.log_prob(draw)}

        self._recorder.add(chain, self._constrain(state.z) | self._fixed, stats)

    @jax.enable_x64()
    def outcome(self) -> Outcome:
        chains = [chain for chain in self._chains if len(chain) == len(self._chains[0])]
        if not len(chains[0]):  # stopped in warm-up: all there is to show is where the chains stand
            chains = [self._recorder.chain(1) for _ in chains]
            for chain, state in zip(chains, self._states, strict=True):
                self._record(chain, state)
        posterior = SampledPosterior.of(chains, False)
        steps, history = self._saved["steps"], self._saved["history"]
        return Outcome(posterior, self._recorder.likelihood, self.stopped, steps, history)
