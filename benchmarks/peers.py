"""Held-out score against time for every engine and for other libraries, on GDELT at rank 50.

It needs `pip install pygenten` beside the extra `test`. Each clock starts with the tensor in memory
in that library's own type, stands during scoring, and leaves out compilation.
"""

import argparse
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from common import ENGINES, cp_rates, in_new_process, show, snapshots, split_nonzeros
from scipy import stats

import bnbcp_ppl as bnbcp
from bnbcp_ppl.inference.settings import Settings

RANK, TARGETS = 50, (-4e6, -3.5e6, -3.25e6)
Trace = Iterator[tuple[float, np.ndarray]]  # seconds so far, and the rates of the held-out cells


def engine(method: str, train: bnbcp.CountTensor, cells: np.ndarray) -> Trace:
    """Gibbs starts from VB, so it gets 20 steps of that to be told apart from it."""
    lengths = {"num_chains": 1, "num_steps": 20, "num_warmup": 0, "num_samples": 100}
    settings = Settings(method, RANK, **(lengths if method == "gibbs" else {}))
    bnbcp.fit(
        bnbcp.load_flights(), RANK, method, likelihood="poisson", num_steps=2, progress=False
    )  # loads the kernels
    for seconds, fit in snapshots(train, settings, growth=1.04):
        yield seconds, fit.predict(cells)


def as_sptensor(train: bnbcp.CountTensor) -> Any:
    import pyttb

    return pyttb.sptensor(train.indices.copy(), train.counts[:, None].astype(float), train.shape)


def cp_apr(train: bnbcp.CountTensor, cells: np.ndarray, inner: int) -> Trace:
    """Multiplicative updates, its default, timed by its own clock, which leaves out its checks."""
    import pyttb

    tensor, rng, seconds = as_sptensor(train), np.random.default_rng(0), 0.0
    model = pyttb.ktensor([rng.random((size, RANK)) for size in train.shape])
    while True:
        options = {"maxiters": 1, "maxinneriters": inner, "printitn": 0}
        model, _, output = pyttb.cp_apr(tensor, RANK, init=model, **options)
        seconds += output["times"][-1]
        yield seconds, cp_rates(model.weights, model.factor_matrices, cells)


def gcp_sgd(train: bnbcp.CountTensor, cells: np.ndarray, epochs: int) -> Trace:
    """Adam's state cannot be handed back in, so each point is a longer run from the same seed."""
    import pygenten

    options = {
        "loss_function_type": "poisson",
        "rate": 0.01,
        "num_samples_nonzeros_grad": 5000,
        "num_samples_zeros_grad": 5000,
        "seed": 1,
        "gcp_seed": 1,
        "printitn": 0,
    }
    tensor = as_sptensor(train)
    while True:
        started = time.perf_counter()
        model, *_ = pygenten.gcp_sgd(tensor, rank=RANK, maxiters=epochs, **options)
        yield time.perf_counter() - started, cp_rates(model.weights, model.factor_matrices, cells)
        epochs += max(epochs // 2, 1)


def plain_numpyro(train: bnbcp.CountTensor, cells: np.ndarray) -> Trace:
    """A Dirichlet and Gamma guide under Adam, with the zeros summed out and the step compiled."""
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions as dist
    from numpyro.infer import SVI, Trace_ELBO

    batch_size, length, rng = 10_000, 10, np.random.default_rng(0)
    indices, counts = jnp.asarray(train.indices), jnp.asarray(train.counts, float)
    share, positive = train.total / RANK, dist.constraints.positive
    starts = [np.exp(rng.normal(2, 0.5, (RANK, size))) for size in train.shape]

    def model(batch: Any) -> None:
        with numpyro.plate("component", RANK):
            rates = weights = numpyro.sample("weights", dist.Gamma(0.1, 0.1 / share))
            for k, size in enumerate(train.shape):
                factor = numpyro.sample(f"u{k}", dist.Dirichlet(jnp.full(size, 0.5)))
                rates = rates * factor.T[indices[batch, k]]
        listed = counts[batch] @ jnp.log(rates.sum(axis=1) + 1e-30)
        numpyro.factor("counts", listed * train.nnz / batch_size - weights.sum())

    def guide(batch: Any) -> None:
        shape = numpyro.param("shape", jnp.full(RANK, 1000.0), constraint=positive)
        mean = numpyro.param("mean", jnp.full(RANK, share), constraint=positive)
        alphas = [numpyro.param(f"a{k}", a, constraint=positive) for k, a in enumerate(starts)]
        with numpyro.plate("component", RANK):
            numpyro.sample("weights", dist.Gamma(shape, shape / mean))
            for k, alpha in enumerate(alphas):
                numpyro.sample(f"u{k}", dist.Dirichlet(alpha))

    svi = SVI(model, guide, numpyro.optim.Adam(0.05), Trace_ELBO())
    update = jax.jit(svi.update)
    draw = partial(rng.integers, train.nnz, size=batch_size)
    state, seconds = svi.init(jax.random.key(0), draw()), 0.0
    update(update(state, draw())[0], draw())  # compiles
    while True:
        started = time.perf_counter()
        for _ in range(length):
            state, _ = jax.block_until_ready(update(state, draw()))
        seconds += time.perf_counter() - started
        found = jax.device_get(svi.get_params(state))
        factors = [found[f"a{k}"].T / found[f"a{k}"].sum(axis=1) for k in range(len(starts))]
        yield seconds, cp_rates(found["mean"], factors, cells)


def race(contender: Callable[..., Trace], path: str, limit: float) -> list[tuple[float, float]]:
    """Seconds and scores until all targets are met, or the limit; two seconds at least."""
    (train, heldout), points = split_nonzeros(bnbcp.read_tensor(path)), []
    for seconds, rates in contender(train, heldout.indices):
        points.append((seconds, stats.poisson.logpmf(heldout.counts, rates + 1e-10).sum()))
        if seconds > (2 if max(score for _, score in points) >= TARGETS[-1] else limit):
            break
    return points


def times_to(target: float, points: list[tuple[float, float]]) -> dict[str, float]:
    times = [0.0, *(seconds for seconds, _ in points), np.nan]
    reached = next((i for i, (_, score) in enumerate(points) if score >= target), len(points))
    return {"still short at": times[reached], "reached at": times[reached + 1]}


def first_fit_seconds(method: str) -> float:
    tensor, started = bnbcp.load_flights(), time.perf_counter()
    bnbcp.fit(tensor, RANK, method, likelihood="poisson", num_steps=2, progress=False)
    return time.perf_counter() - started


def compile_times() -> None:
    rows = []
    for method in ("vb", "gibbs"):
        with tempfile.TemporaryDirectory() as cache:
            os.environ["NUMBA_CACHE_DIR"] = cache
            first, later = (in_new_process(first_fit_seconds, method)[0] for _ in range(2))
        del os.environ["NUMBA_CACHE_DIR"]
        rows.append({"method": method, "empty cache": first, "warm cache": later})
    show("Seconds for the first two steps in a new process", rows)


def plot(traces: dict[str, list[tuple[float, float]]], path: str) -> None:
    from matplotlib.figure import Figure

    axes = Figure(figsize=(7.5, 3.8), layout="constrained").subplots()
    for name, points in traces.items():
        seconds, scores = np.transpose(points)
        axes.plot(seconds, scores / 1e6, "-" if name in ENGINES else "o--", label=name, ms=3)
    for target in TARGETS:
        axes.axhline(target / 1e6, color="0.6", lw=0.8, zorder=0)
    axes.set(xscale="log", ylim=(-6, -2.9), xlabel="seconds")
    axes.set_ylabel("held-out log-likelihood, millions")
    axes.figure.legend(loc="outside right upper", frameon=False)
    axes.figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help="xi_id.mat of github.com/ch237/BayesPoissonFactor")
    parser.add_argument("--limit", type=float, default=300, help="seconds for each contender")
    parser.add_argument("--inner", type=int, default=1, help="cp_apr's maxinneriters")
    parser.add_argument("--epochs", type=int, default=1, help="of GenTen's shortest run")
    parser.add_argument("--plot", default="peers.png")
    args = parser.parse_args()
    contenders = {method: partial(engine, method) for method in ENGINES} | {
        "plain NumPyro": plain_numpyro,
        "GenTen gcp_sgd": partial(gcp_sgd, epochs=args.epochs),
        "pyttb cp_apr": partial(cp_apr, inner=args.inner),
    }
    traces = {
        name: in_new_process(race, each, args.path, args.limit)[0]
        for name, each in contenders.items()
    }
    for target in TARGETS:
        rows = [{"contender": name, **times_to(target, points)} for name, points in traces.items()]
        for row in rows[len(ENGINES) :]:
            row["times VB's, at least"] = row["still short at"] / rows[0]["reached at"]
        show(f"Seconds to a held-out log-likelihood of {target:,.0f}", rows)
    plot(traces, args.plot)
    compile_times()


if __name__ == "__main__":
    main()
