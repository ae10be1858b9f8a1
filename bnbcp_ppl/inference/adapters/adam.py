"""NumPyro's SVI on minibatches, for a user's guide, or a model that the reader refuses."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.infer import SVI, Trace_ELBO
from numpyro.infer.svi import SVIState
from numpyro.optim import Adam

from bnbcp_ppl.compiler.probe import Probe, site_transform
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.inference.adapters.imitation import starting_values
from bnbcp_ppl.inference.adapters.recorder import Recorder, jax_key, leaves, restored
from bnbcp_ppl.inference.settings import Settings, Stream, negligible_gain
from bnbcp_ppl.model.minibatch import Minibatch, minibatches
from bnbcp_ppl.model.running import Model, exclusively
from bnbcp_ppl.posterior.decomposition import Outcome
from bnbcp_ppl.posterior.sampled import SampledPosterior

_WINDOW = 200  # SVI steps whose mean ELBO is compared with the window before
_HALVINGS = 4  # of the learning rate, each when the ELBO has stopped rising
_GUIDE_DRAWS = 300


class SviRun:
    """Adam on minibatches. Its rate is halved whenever the ELBO levels off."""

    @exclusively()
    def __init__(
        self,
        tensor: CountTensor,
        settings: Settings,
        model: Model,
        guide: Model | None,
        progress: dict[str, Any],
        anchored: list[int],
    ) -> None:
        self.tensor = tensor
        self.settings = settings
        self._recorder = Recorder(model, tensor, anchored)
        self._recorder.likelihood.sparse("NumPyro's SVI", "Use method='nuts'.")
        self._batch_size = settings.batch_size or max(5000, tensor.nnz // 100)
        history: dict[str, list] = {"step": [], "elbo": []}
        fresh: dict[str, Any] = {"steps": 0, "halvings": 0, "losses": [], "history": history}
        self._saved = fresh | progress
        if "start" not in self._saved:
            given = (model, tensor, settings, 1, progress.get("init"))
            self._saved["start"] = {"params": {}} if guide else starting_values(*given)[0]
        start = self._saved["start"]
        self._guide = guide or _normal_guide(model, tensor, start["sites"])
        self._batches, self._example = self._window_batches(), next(self._window_batches())

        def svi_at(rate: float | Array) -> SVI:
            return SVI(model, self._guide, Adam(rate), Trace_ELBO())

        self._svi = svi_at(0.0)
        initialise = functools.partial(self._svi.init, init_params=start["params"] or None)
        # A user's guide may keep what it sees on its first call, so that call is not traced.
        self._state = (initialise if guide else jax.jit(initialise))(
            jax_key(settings, Stream.SITES), self._example
        )
        if "state" in progress:
            self._state = restored(self._state, progress["state"])

        @exclusively()
        def update(state: SVIState, batch: Minibatch, rate: Array) -> tuple[SVIState, Array]:
            svi = svi_at(rate)
            svi.constrain_fn = self._svi.constrain_fn
            return svi.stable_update(state, batch)

        self._update = jax.jit(update)

    def _window_batches(self) -> Iterator[Minibatch]:
        """The rest of the current window's minibatches, which depend on its number alone."""
        window, position = divmod(self._saved["steps"], _WINDOW)
        seed = int(self.settings.rng(Stream.BATCHES, window).integers(2**62))
        stream = minibatches(self.tensor, self._batch_size, seed=seed)
        return itertools.islice(stream, position, None)

    @property
    def progress(self) -> dict[str, Any]:
        return self._saved | {"state": leaves(self._state)}

    @property
    def stopped(self) -> bool:
        cap = self.settings.num_steps or 50_000
        return self._saved["halvings"] > _HALVINGS or self._saved["steps"] >= cap

    @property
    def status(self) -> str:
        return "".join(f"ELBO {elbo:,.0f}" for elbo in self._saved["history"]["elbo"][-1:])

    def advance(self) -> None:
        saved = self._saved
        rate = self.settings.tuning.learning_rate / 2 ** saved["halvings"]
        self._state, loss = self._update(self._state, next(self._batches), rate)
        saved["steps"] += 1
        saved["losses"].append(float(loss))
        if saved["steps"] % _WINDOW == 0:
            self._close_window()

    def _close_window(self) -> None:
        saved, history = self._saved, self._saved["history"]
        losses = np.array(saved["losses"])
        if np.isfinite(losses).mean() < 0.5:
            raise FloatingPointError(
                "The ELBO is mostly not finite. Lower the learning rate, or rescale the priors."
            )
        elbo = -float(losses[np.isfinite(losses)].mean())
        gain = elbo - history["elbo"][-1] if history["elbo"] else np.inf
        saved["halvings"] += bool(gain < 10 * negligible_gain(elbo, self.settings.tuning))
        history["step"].append(saved["steps"])
        history["elbo"].append(elbo)
        saved["losses"], self._batches = [], self._window_batches()

    def outcome(self) -> Outcome:
        params = self._svi.get_params(self._state)
        chain = self._recorder.chain(self.settings.tuning.max_draw_bytes)

        @jax.jit
        @exclusively()
        def draw(key: Array, params: dict[str, Any], batch: Minibatch) -> dict[str, Any]:
            guide = handlers.substitute(handlers.seed(self._guide, key), params)
            sites = handlers.trace(guide).get_trace(batch)
            return params | {
                name: site["value"]
                for name, site in sites.items()
                if site["type"] == "sample" and not site["infer"].get("is_auxiliary")
            }

        for key in jax.random.split(jax_key(self.settings, Stream.DRAWS), _GUIDE_DRAWS):
            self._recorder.add(chain, draw(key, params, self._example), lambda _: {})
        history = self._saved["history"]
        posterior = SampledPosterior([chain], approximate=True)
        converged, elbo = self._saved["halvings"] > _HALVINGS, (history["elbo"] or [None])[-1]
        ending = (converged, self._saved["steps"], history)
        return Outcome(posterior, self._recorder.likelihood, *ending, elbo=elbo)


def _normal_guide(model: Model, tensor: CountTensor, start: dict[str, Any]) -> Model:
    """Independent normals on the unconstrained scale, which begin narrowly about `start`.

    It is NumPyro's `AutoNormal` without that class's set-up, which runs the model uncompiled and
    takes longer than most fits.
    """
    sites = Probe(model, (tensor,), {}).probed

    def guide(cells: Minibatch) -> None:
        for name, centre in start.items():
            loc = numpyro.param(f"{name}_loc", centre)
            scale = numpyro.param(
                f"{name}_scale", np.full(centre.shape, 0.03), constraint=dist.constraints.positive
            )
            free = numpyro.sample(
                f"{name}_free", dist.Normal(loc, scale).to_event(), infer={"is_auxiliary": True}
            )
            transform, event_dim = site_transform(sites[name]), sites[name]["fn"].event_dim
            value = transform(free)
            jacobian = transform.log_abs_det_jacobian(free, value)
            jacobian = jacobian.sum(tuple(range(value.ndim - event_dim, jacobian.ndim)))
            numpyro.sample(name, dist.Delta(value, -jacobian, event_dim))

    return guide
