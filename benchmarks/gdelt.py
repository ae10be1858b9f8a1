"""The paper's Table 1 on GDELT, completion with missing cells, and the cost of a step."""

import argparse
import functools
import time
from typing import Any

import numpy as np
from common import (
    in_new_process,
    median_seconds,
    run_parts,
    show,
    snapshots,
    split_nonzeros,
    variant,
    warmed_state,
)
from numpy.random import Generator

import bnbcp_ppl as bnbcp
from bnbcp_ppl.allocators.interface import Allocation, Parameters, first_rows
from bnbcp_ppl.inference.algorithms import gibbs, vb
from bnbcp_ppl.inference.settings import Settings
from bnbcp_ppl.inference.sources import batches
from bnbcp_ppl.kernels.support import threads

RANK = 200
PAPER = {  # log-likelihood in millions, and mean absolute error
    "vb": (-2.972, 43.485),
    "gibbs": (-3.080, 45.436),
    "svi": (-3.169, 46.188),
    "cdf": (-2.947, 44.243),
    "BayesPTF": (-4.426, 55.478),
    "lraNTD": (np.nan, 65.049),
}
RUNS: dict[str, dict[str, Any]] = {
    "vb": {},
    "svi": {},
    "cdf": {},
    "gibbs, 100 + 100 sweeps": {"num_chains": 1, "num_warmup": 100, "num_samples": 100},
    "gibbs, num_steps=100": {"num_chains": 1, "num_steps": 100},
}


def row(name: str, paper: str, **figures: float) -> dict[str, Any]:
    return {"method": name, **figures, "paper": PAPER[paper][0], "paper MAE": PAPER[paper][1]}


def table(args: argparse.Namespace) -> None:
    train, heldout = split_nonzeros(bnbcp.read_tensor(args.path))
    rows = []
    for name, lengths in RUNS.items():
        method = name.partition(",")[0]
        scores = [
            (seconds, fit.score(heldout))
            for seconds, fit in snapshots(train, Settings(method, RANK, **lengths))
        ]
        (best_at, best), (seconds, last) = max(scores, key=lambda each: each[1][0]), scores[-1]
        figures = {
            "best": best[0] / 1e6,
            "best at s": best_at,
            "last": last[0] / 1e6,
            "MAE": last.mae,
            "seconds": seconds,
        }
        rows.append(row(name, method, **figures))
    show(f"Paper split, max_rank={RANK}: held-out log-likelihood in millions", rows)


def baselines(args: argparse.Namespace) -> None:
    import tensorly
    from tensorly.decomposition import non_negative_parafac_hals

    train, heldout = split_nonzeros(bnbcp.read_tensor(args.path))
    started = time.perf_counter()
    fit = bnbcp.fit(train, RANK, model=variant("bayes_ptf"), likelihood="poisson", progress=False)
    seconds, score = time.perf_counter() - started, fit.score(heldout)
    rows = [row("BayesPTF", "BayesPTF", last=score[0] / 1e6, MAE=score.mae, seconds=seconds)]

    dense = np.zeros(train.shape, np.float32)
    dense[tuple(train.indices.T)] = train.counts
    started = time.perf_counter()
    cp = non_negative_parafac_hals(dense, RANK, n_iter_max=15, init="random", random_state=0)
    seconds = time.perf_counter() - started
    errors = tensorly.cp_to_tensor(cp)[tuple(heldout.indices.T)] - heldout.counts
    name = "least-squares CP (TensorLy), a stand-in for lraNTD"
    rows.append(row(name, "lraNTD", MAE=np.abs(errors).mean(), seconds=seconds))
    show(f"Paper split, rank {RANK}: the paper's baselines", rows)


def completion(args: argparse.Namespace) -> None:
    train, heldout = bnbcp.read_tensor(args.path).split(0.05, seed=0)
    rows = []
    for likelihood in ("poisson", "negative_binomial", "overdispersed"):
        started = time.perf_counter()
        fit = bnbcp.fit(train, RANK, likelihood=likelihood, progress=False)
        seconds, score = time.perf_counter() - started, fit.score(heldout)
        rows.append(
            {
                "likelihood": likelihood,
                "all cells": score[0] / 1e6,
                "nonzeros": score.nonzero_log_likelihood / 1e6,
                "MAE": score.mae,
                "rank": fit.rank,
                "seconds": seconds,
            }
        )
    show(f"Cell split {heldout}, VB, max_rank={RANK}: log-likelihood in millions", rows)


class NumpyAllocator:
    """Sampled allocation as one would write it with NumPy's multinomial."""

    def __init__(self, tensor: bnbcp.CountTensor) -> None:
        self.rows, self.counts = tensor.indices + first_rows(tensor.shape), tensor.counts

    def allocate(self, parameters: Parameters, rng: Generator) -> Allocation:
        from scipy.sparse import csr_array

        weights, factors = np.exp(parameters.log_weights), np.exp(parameters.log_factors)
        stats = np.zeros_like(factors)
        for start in range(0, len(self.rows), 4096):
            rows, counts = self.rows[start : start + 4096], self.counts[start : start + 4096]
            rates = weights * factors[rows[:, 0]]
            for column in rows.T[1:]:
                rates *= factors[column]
            parts = rng.multinomial(counts, rates / rates.sum(axis=1, keepdims=True))
            pointers = np.arange(0, rows.size + 1, rows.shape[1])
            stats += (
                csr_array((np.ones(rows.size), rows.ravel(), pointers), (len(rows), len(stats))).T
                @ parts
            )
        return Allocation(stats, 0.0, 0.0)


def steps(args: argparse.Namespace) -> None:
    tensor, rng = bnbcp.read_tensor(args.path), np.random.default_rng(0)
    rows = []
    for name, table in {"GDELT": tensor, **reshaped(tensor)}.items():
        state, fused = warmed_state(table, 50)
        chunked = batches.whole(table, state.model.likelihood, "jax")
        plain = batches.Batch(NumpyAllocator(table), table.total)

        def ms(engine: str, data: batches.Batch, repeats: int = 31, state: Any = state) -> float:
            one = (
                (lambda: vb.step(state, data))
                if engine == "vb"
                else (lambda: gibbs.sweep(state, data, rng))
            )
            return 1e3 * median_seconds(one, repeats)

        step, sweep, in_jax, in_numpy = (
            ms("vb", fused),
            ms("gibbs", fused, 9),
            ms("vb", chunked, 9),
            ms("gibbs", plain, 3),
        )
        with threads.limit(1):
            alone = ms("vb", fused) / step, ms("gibbs", fused, 5) / sweep
        rows.append(
            {
                "tensor": name,
                "VB": step,
                "JAX": in_jax,
                "JAX / VB": in_jax / step,
                "Gibbs": sweep,
                "NumPy": in_numpy,
                "NumPy / Gibbs": in_numpy / sweep,
                "threads, VB": alone[0],
                "threads, Gibbs": alone[1],
            }
        )
    show(
        f"A whole step at rank 50 in ms, and the gain of {threads.available()} threads over one",
        rows,
    )


def likelihoods(args: argparse.Namespace) -> None:
    train, _ = bnbcp.read_tensor(args.path).split(0.05, seed=0)
    rows = []
    for likelihood in ("poisson", "negative_binomial"):
        one_step = functools.partial(vb.step, *warmed_state(train, RANK, likelihood, steps=10))
        rows.append({"likelihood": likelihood, "ms": 1e3 * median_seconds(one_step)})
    show(f"A VB step on the cell split at rank {RANK}", rows)


def reshaped(tensor: bnbcp.CountTensor) -> dict[str, bnbcp.CountTensor]:
    """The same cells in three modes (action x week as one) and in five (quarter, week of it)."""
    (sender, receiver, action, week), (countries, _, actions, weeks) = (
        tensor.indices.T,
        tensor.shape,
    )
    layouts = {
        "as 3 modes": ([action * weeks + week], [actions * weeks]),
        "as 5 modes": ([action, *divmod(week, 13)], [actions, 4, 13]),
    }
    return {
        name: bnbcp.CountTensor(
            np.column_stack([sender, receiver, *columns]), tensor.counts, [countries] * 2 + sizes
        )
        for name, (columns, sizes) in layouts.items()
    }


def fit_only(path: str) -> int:
    return bnbcp.fit(bnbcp.read_tensor(path), RANK, likelihood="poisson", progress=False).num_steps


def memory(args: argparse.Namespace) -> None:
    num_steps, peak = in_new_process(fit_only, args.path)
    show(f"Reading the file and VB at rank {RANK}", [{"steps": num_steps, "peak GB": peak}])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help="xi_id.mat of github.com/ch237/BayesPoissonFactor")
    run_parts(
        parser,
        {
            part.__name__: part
            for part in (table, steps, memory, completion, likelihoods, baselines)
        },
    )
