"""NumPyro's own SVI and NUTS, for models that are not conjugate."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.infer import NUTS, SVI, Trace_ELBO, init_to_value
from numpyro.infer.autoguide import AutoNormal
from numpyro.optim import Adam

from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.inference import batches
from bnbcp_ppl.inference.gibbs import chain_lengths, has_mixed
from bnbcp_ppl.inference.imitation import starting_values
from bnbcp_ppl.inference.runs import Run
from bnbcp_ppl.inference.settings import Settings
from bnbcp_ppl.kernels.allocation import Parameters
from bnbcp_ppl.model.conjugacy import Model, Probe
from bnbcp_ppl.model.forward import site_reader
from bnbcp_ppl.model.minibatch import Minibatch, minibatches
from bnbcp_ppl.posterior.chain import Chain
from bnbcp_ppl.posterior.fit import Outcome
from bnbcp_ppl.posterior.records import from_plain
from bnbcp_ppl.posterior.representations import SampledPosterior

_WINDOW = 200  # SVI steps whose mean ELBO is compared with the window before
_HALVINGS = 4  # of the learning rate, each when the ELBO has stopped rising
_GUIDE_DRAWS = 300
_START, _BATCHES, _DRAWS = 20, 21, 22  # random streams


def general_run(
    tensor: CountTensor,
    settings: Settings,
    model: Model,
    guide: Model | None,
    progress: dict[str, Any] | None,
) -> Run:
    """`progress` is a plain tree: JAX's states are kept as lists of their arrays."""
    if settings.method == "nuts":
        return _NutsRun(tensor, settings, model, progress or {})
    return _SviRun(tensor, settings, model, guide, progress or {})


class _Recorder:
    """Turns values of a model's sites into the draws of a `Chain`."""

    def __init__(self, model: Model, tensor: CountTensor) -> None:
        probe = Probe(model, (tensor,), {})
        self.likelihood, self._read = probe.observation.likelihood, site_reader(model, tensor)
        self.parameters = [name for name, site in probe.probed.items() if site["type"] == "param"]
        self._shape = tensor.shape
        # The factors, weights and theta are recorded anyway, normalised.
        direct = [probe.factor_site(position) for position in range(len(tensor.shape))]
        self._skipped = {*direct, self.likelihood.theta_site, "log_weights"}
        self._axes = {
            name: frame.dim - (site["fn"].event_dim if site["type"] == "sample" else 0)
            for name, site in probe.sites.items()
            if site["type"] == "sample"
            for frame in site["cond_indep_stack"]
            if frame.name == "component"
        }
        self._axes = {
            name: axis % np.ndim(probe.sites[name]["value"]) for name, axis in self._axes.items()
        }

    def chain(self, max_bytes: int) -> Chain:
        return Chain(self._shape, max_bytes, self._axes)

    def add(
        self, chain: Chain, values: dict[str, Any], stats: Callable[[Parameters], dict[str, Any]]
    ) -> None:
        (log_weights, log_factors, theta), sites = self._read(values, jax.random.key(0))
        draw = Parameters(np.array(log_weights, float), np.array(log_factors, float), float(theta))
        if not (np.isfinite(draw.log_weights).all() and np.isfinite(draw.log_factors).all()):
            raise FloatingPointError(
                "The model's weights or factors are not finite; rescale its priors."
            )
        kept = {
            name: np.asarray(value) for name, value in sites.items() if name not in self._skipped
        }
        chain.add(draw, stats(draw), kept)


def _leaves(state: Any) -> list[np.ndarray]:
    return [np.asarray(jax.random.key_data(x) if _is_key(x) else x) for x in jax.tree.leaves(state)]


def _restored(like: Any, leaves: list[np.ndarray]) -> Any:
    old, structure = jax.tree.flatten(like)
    if [leaf.shape for leaf in leaves] != [leaf.shape for leaf in _leaves(like)]:
        raise ValueError("This is not the model or guide that was fitted: its sites differ.")
    new = [
        jax.random.wrap_key_data(b) if _is_key(a) else b for a, b in zip(old, leaves, strict=True)
    ]
    return jax.tree.unflatten(structure, new)


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _start(model: Model, tensor: CountTensor, settings: Settings, number: int) -> dict[str, Any]:
    seed = int(settings.rng(_START, number).integers(2**31))
    return {name: np.asarray(value) for name, value in starting_values(model, tensor, seed).items()}


def _key(settings: Settings, *purpose: int) -> Array:
    return jax.random.key(int(settings.rng(*purpose).integers(2**31)))


class _SviRun:
    """Adam on minibatches. Its rate is halved whenever the ELBO levels off."""

    def __init__(
        self,
        tensor: CountTensor,
        settings: Settings,
        model: Model,
        guide: Model | None,
        progress: dict[str, Any],
    ) -> None:
        self.tensor, self.settings, self._recorder = tensor, settings, _Recorder(model, tensor)
        self._batch_size = settings.batch_size or max(5000, tensor.nnz // 100)
        history: dict[str, list] = {"step": [], "elbo": []}
        self._saved = {"steps": 0, "halvings": 0, "losses": [], "history": history} | progress
        if "start" not in self._saved:
            self._saved["start"] = {} if guide else _start(model, tensor, settings, 0)
        start = self._saved["start"]
        self._guide = guide or AutoNormal(
            model, init_loc_fn=init_to_value(values=start), init_scale=0.03
        )
        self._batches, self._example = self._window_batches(), next(self._window_batches())

        def svi_at(rate: Any) -> SVI:
            return SVI(model, self._guide, Adam(rate), Trace_ELBO())

        self._svi = svi_at(0.0)
        own = {name: start[name] for name in self._recorder.parameters if name in start}
        self._state = self._svi.init(_key(settings, _START), self._example, init_params=own or None)
        if "state" in progress:
            self._state = _restored(self._state, progress["state"])

        def update(state: Any, batch: Minibatch, rate: Array) -> Any:
            svi = svi_at(rate)
            svi.constrain_fn = self._svi.constrain_fn
            return svi.stable_update(state, batch)

        self._update = jax.jit(update)

    def _window_batches(self) -> Iterator[Minibatch]:
        """The rest of the current window's minibatches, which depend on its number alone."""
        window, position = divmod(self._saved["steps"], _WINDOW)
        seed = int(self.settings.rng(_BATCHES, window).integers(2**62))
        return itertools.islice(
            minibatches(self.tensor, self._batch_size, seed=seed), position, None
        )

    @property
    def progress(self) -> dict[str, Any]:
        return self._saved | {"state": _leaves(self._state)}

    @property
    def stopped(self) -> bool:
        return self._saved["halvings"] > _HALVINGS or self._saved["steps"] >= (
            self.settings.num_steps or 50_000
        )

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
        saved["halvings"] += bool(gain < 10 * self.settings.tuning.tolerance * abs(elbo))
        history["step"].append(saved["steps"])
        history["elbo"].append(elbo)
        saved["losses"], self._batches = [], self._window_batches()

    def outcome(self) -> Outcome:
        params, chain = (
            self._svi.get_params(self._state),
            self._recorder.chain(self.settings.tuning.max_draw_bytes),
        )

        @jax.jit
        def draw(key: Array, params: dict[str, Any], batch: Minibatch) -> dict[str, Any]:
            sites = handlers.trace(
                handlers.substitute(handlers.seed(self._guide, key), params)
            ).get_trace(batch)
            return params | {
                name: site["value"] for name, site in sites.items() if site["type"] == "sample"
            }

        for key in jax.random.split(_key(self.settings, _DRAWS), _GUIDE_DRAWS):
            self._recorder.add(chain, draw(key, params, self._example), lambda _: {})
        history = self._saved["history"]
        return Outcome(
            SampledPosterior([chain], approximate=True),
            likelihood=self._recorder.likelihood.name,
            converged=self._saved["halvings"] > _HALVINGS,
            num_steps=self._saved["steps"],
            history=history,
            elbo=history["elbo"][-1] if history["elbo"] else None,
        )


class _NutsRun:
    """Chains of NUTS in step. NumPyro parameters are held where the first chain's start puts them."""

    def __init__(
        self, tensor: CountTensor, settings: Settings, model: Model, progress: dict[str, Any]
    ) -> None:
        self._recorder, num_chains = _Recorder(model, tensor), settings.num_chains or 2
        self._data = batches.whole(tensor, self._recorder.likelihood)
        warmup, self._num_samples = chain_lengths(settings)
        self._saved = {
            "steps": 0,
            "num_warmup": 500 if warmup is None else warmup,
            "history": {"step": [], "lp": []},
        } | progress
        if "starts" not in self._saved:
            self._saved["starts"] = [_start(model, tensor, settings, c) for c in range(num_chains)]
        starts = self._saved["starts"]
        self._fixed = {name: starts[0][name] for name in self._recorder.parameters}
        target, self._states = handlers.substitute(model, self._fixed), []
        for number, start in enumerate(starts):
            kernel = NUTS(target, init_strategy=init_to_value(values=start))
            self._states.append(
                kernel.init(
                    _key(settings, _DRAWS, number), self._saved["num_warmup"], None, (tensor,), {}
                )
            )
        self._sample = jax.jit(lambda state: kernel.sample(state, (tensor,), {}))
        constrain = kernel.postprocess_fn((tensor,), {})
        self._constrain = jax.jit(lambda z: {name: constrain(z)[name] for name in z})
        self._chains = [
            self._recorder.chain(settings.tuning.max_draw_bytes // num_chains) for _ in starts
        ]
        if "states" in progress:
            self._states = _restored(self._states, progress["states"])
            self._chains = from_plain(list[Chain], progress["chains"])

    @property
    def progress(self) -> dict[str, Any]:
        return self._saved | {"states": _leaves(self._states), "chains": self._chains}

    @property
    def stopped(self) -> bool:
        return len(self._chains[0]) >= self._num_samples

    @property
    def status(self) -> str:
        return (
            f"draw {len(self._chains[0])}/{self._num_samples}"
            if len(self._chains[0])
            else "warm-up"
        )

    def advance(self) -> None:
        self._states = [self._sample(state) for state in self._states]
        self._saved["steps"] += 1
        self._saved["history"]["step"].append(self._saved["steps"])
        self._saved["history"]["lp"].append(
            -float(np.mean([s.potential_energy for s in self._states]))
        )
        if self._saved["steps"] > self._saved["num_warmup"]:
            self._record(self._chains)

    def _record(self, chains: list[Chain]) -> None:
        for chain, state in zip(chains, self._states, strict=True):

            def stats(draw: Parameters, state: Any = state) -> dict[str, Any]:
                data_log_prob = self._data.allocate(draw).excess - np.exp(draw.log_weights).sum()
                return {
                    "lp": -state.potential_energy,
                    "data_log_prob": data_log_prob,
                    "diverging": state.diverging,
                }

            self._recorder.add(chain, self._constrain(state.z) | self._fixed, stats)

    def outcome(self) -> Outcome:
        chains = self._chains
        if not len(chains[0]):  # stopped in warm-up: all there is to show is where the chains stand
            chains = [self._recorder.chain(1) for _ in chains]
            self._record(chains)
        posterior = SampledPosterior(chains)
        converged = self.stopped and has_mixed(posterior)
        return Outcome(
            posterior,
            self._recorder.likelihood.name,
            converged,
            self._saved["steps"],
            self._saved["history"],
        )
