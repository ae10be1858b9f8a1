"""A fit with no options: its choice of likelihood beside the named ones, and its intervals.

Seconds are the processor's, with one thread.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import outside
import panel
import scale
import signatures
from common import run_parts, show
from scipy.optimize import linear_sum_assignment

import bnbcp_ppl as bnbcp
from bnbcp_ppl.queries.loadings import loading_interval

NAMED = ("poisson", "negative_binomial", "overdispersed")
ALONE = {"progress": False, "tuning": bnbcp.Tuning(num_threads=1)}
Task = tuple[str, bnbcp.CountTensor, int, Callable[[bnbcp.Fit], float]]


def dense(weights: np.ndarray, factors: list[np.ndarray]) -> np.ndarray:
    operands = [x for k, factor in enumerate(factors) for x in (factor, [k, 9])]
    return np.einsum(*operands, weights, [9], list(range(len(factors))))


def simulated(
    rng: np.random.Generator, likelihood: str, num_modes: int
) -> tuple[bnbcp.CountTensor, np.ndarray, list[np.ndarray]]:
    """Of rank 1 to 7 and a mean count of 2 to 50, with `d` from 1.5 to 5 and `k` from 3 to 20."""
    shape = rng.integers(*{2: (40, 150), 3: (12, 50), 4: (6, 18)}[num_modes], num_modes)
    rank = rng.integers(1, 8)
    factors = [rng.dirichlet(np.full(size, rng.choice([0.2, 0.5, 1])), rank).T for size in shape]
    weights = rng.uniform(0.3, 1, rank)
    weights *= np.prod(shape) * np.exp(rng.uniform(np.log(2), np.log(50))) / weights.sum()
    means, d, k = dense(weights, factors) + 1e-12, rng.uniform(1.5, 5), rng.uniform(3, 20)
    odds = d - 1 + means / k * (likelihood == "overdispersed")
    is_plain = likelihood == "poisson"
    counts = rng.poisson(means) if is_plain else rng.negative_binomial(means / odds, 1 / (1 + odds))
    return bnbcp.CountTensor.from_array(counts), weights, factors


def choice(args: argparse.Namespace) -> None:
    rows = []
    for seed in range(args.seeds):
        for number in range(30):
            rng, likelihood = np.random.default_rng([seed, number]), NAMED[number % 3]
            tensor, weights, _ = simulated(rng, likelihood, rng.choice([2, 3, 3, 4]))
            fit = bnbcp.fit(tensor, seed=seed, **ALONE)
            rows.append([seed, fit.rank == len(weights), fit.likelihood == likelihood])
    table = np.reshape(rows, (args.seeds, 30, 3))[..., 1:]
    found = zip(*table.sum(axis=1).T, table.all(axis=2).sum(axis=1), strict=True)
    names = ("rank", "likelihood", "both")
    show("Right of 30 simulated tensors", [dict(zip(names, x, strict=True)) for x in found])


def _tasks(args: argparse.Namespace) -> Iterator[Task]:
    for name in args.names:
        if name in panel.FILES:
            data = panel.table(args.data, name)
            held = np.argwhere(data.is_held), data.counts[data.is_held]
            yield name, data.train, 50, lambda fit, held=held: fit.log_prob(*held).mean()
        elif name in signatures.NAMES:
            with np.load(args.data / "signatures" / f"{name}.npz") as file:
                tensor, true = bnbcp.CountTensor.from_array(file["counts"]), file["signatures"]
            yield (
                name,
                tensor,
                50,
                lambda fit, x=true: signatures.f1(x, fit.factors["mode_0"].values),
            )
        else:
            task = outside.icews(args.data) if name == "icews" else getattr(outside, name)()
            max_rank = 50 if name == "ratings" else 100
            yield name, task.train, max_rank, lambda fit, x=task: next(iter(x.score(fit).values()))


def _timed(tensor: bnbcp.CountTensor, max_rank: int, **options: Any) -> tuple[bnbcp.Fit, float]:
    started = time.process_time()
    return bnbcp.fit(tensor, max_rank, **options, **ALONE), time.process_time() - started


def real(args: argparse.Namespace) -> None:
    for likelihood in NAMED:  # loads the kernels
        bnbcp.fit(bnbcp.load_disruptions(), 100, likelihood=likelihood, **ALONE)
    for name, tensor, max_rank, score in _tasks(args):
        rows = []
        for likelihood in (None, *args.likelihoods):
            runs = [
                _timed(tensor, max_rank, likelihood=likelihood, seed=n) for n in range(args.seeds)
            ]
            row = {"named": likelihood, "fitted": " ".join(fit.likelihood[:4] for fit, _ in runs)}
            row["rank"] = " ".join(str(fit.rank) for fit, _ in runs)
            row["score"] = " ".join(f"{score(fit):.3f}" for fit, _ in runs)
            rows.append(row | {"mean seconds": np.mean([seconds for _, seconds in runs])})
        show(name, rows)


def food(args: argparse.Namespace) -> None:
    tensor = scale.simulated(1).tensor
    _timed(tensor, 100, num_steps=2)  # loads the kernels
    for seed in range(args.seeds):
        rows = []
        for likelihood in (None, "poisson"):
            fit, seconds = _timed(tensor, 100, likelihood=likelihood, seed=seed)
            started = time.process_time()
            fit.top_labels()
            row = {"named": likelihood, "fitted": fit.likelihood, "rank": fit.rank}
            rows.append(row | {"seconds": seconds, "top_labels": time.process_time() - started})
        show(f"The food tensor's size, seed {seed}", rows)


def _covered(fit: bnbcp.Fit, weights: np.ndarray, factors: list[np.ndarray], modes: slice) -> list:
    """Of the loadings above a fifth of an even one, the rates above a tenth of the mean, and the
    weights: the shares that their 90% intervals hold."""
    found, sds = ([x.to_numpy() for x in each.values()] for each in (fit.factors, fit.factor_sds))
    alike = np.prod([np.sqrt(a).T @ np.sqrt(b) for a, b in zip(factors, found, strict=True)], 0)
    true, ours = linear_sum_assignment(alike, maximize=True)
    low, high = loading_interval(
        np.vstack(found[modes])[:, ours], np.vstack(sds[modes])[:, ours], 0.9
    )
    truth = np.vstack(factors[modes])[:, true]
    is_large = np.vstack([x > 0.2 / len(x) for x in factors[modes]])[:, true]
    shares = [((low <= truth) & (truth <= high))[is_large].mean()]

    draws, means = fit.to_arviz(num_draws=300).posterior, dense(weights, factors)
    cells = np.random.default_rng(0).permutation(np.argwhere(means > means.mean() / 10))[:1000].T
    terms = drawn = draws["weights"].to_numpy()[0]
    terms = terms[:, None]
    for mode, labels in zip(fit.modes, cells, strict=True):
        terms = terms * draws[f"factor_{mode}"].to_numpy()[0][:, labels]
    for values, truth in (
        (terms.sum(axis=-1), means[tuple(cells)]),
        (drawn[:, ours], weights[true]),
    ):
        low, high = np.quantile(values, [0.05, 0.95], axis=0)
        shares.append(np.mean((low <= truth) & (truth <= high)))
    return shares


def coverage(args: argparse.Namespace) -> None:
    truths: dict[str, list] = {}
    for num_modes in (3, 4, 2):
        for number, likelihood in enumerate(NAMED):
            rngs = (np.random.default_rng([num_modes, number, n]) for n in range(3 * args.seeds))
            truths[f"{num_modes} modes, {likelihood}"] = [
                (*simulated(rng, likelihood, num_modes), slice(None)) for rng in rngs
            ]
    for name in ("five", "fifteen", "pancreas"):
        with np.load(args.data / "signatures" / f"{name}.npz") as file:
            parts = [file["signatures"].astype(float), file["exposures"][:200].astype(float)]
        weights = np.prod([x.sum(axis=0) for x in parts], axis=0)
        factors = [x / np.maximum(x.sum(axis=0), 1e-300) for x in parts]
        counts = (
            np.random.default_rng(n).poisson(dense(weights, factors)) for n in range(args.seeds)
        )
        truths[name] = [
            (bnbcp.CountTensor.from_array(x), weights, factors, slice(1)) for x in counts
        ]
    rows = []
    for name, cases in truths.items():
        shares = []
        for seed, (tensor, *truth) in enumerate(cases):
            fit = bnbcp.fit(tensor, seed=seed, **ALONE)
            shares.append(
                [_covered(x, *truth) for x in (fit, bnbcp.bootstrap(fit, progress=False))]
            )
        titles = [f"{x}{y}" for y in ("", ", bootstrap") for x in ("loadings", "rates", "weights")]
        row = dict(zip(titles, np.mean(shares, axis=0).ravel().round(2), strict=True))
        rows.append({"truth": name} | row | {"least of loadings": np.min(shares, axis=0)[0, 0]})
    show("Coverage of VB's 90% intervals", rows)


def loo(args: argparse.Namespace) -> None:
    with np.load(args.data / "shots.npz") as file:
        tensor = bnbcp.CountTensor.from_array(file["counts"].astype(np.int64))
    rows = []
    for seed in range(args.seeds):
        train, heldout = tensor.split(0.1, seed=seed)
        fit, num_cells = bnbcp.fit(train, seed=seed, **ALONE), np.prod(train.shape) - len(heldout)
        # Which cells were held out matters more than the gap, so both are taken less rank one's.
        plain = bnbcp.fit(train, 1, likelihood=fit.likelihood, **ALONE)
        left_out = [x.loo(num_cells=200_000, num_draws=200).elpd / num_cells for x in (fit, plain)]
        held = [x.score(heldout).log_likelihood / len(heldout) for x in (fit, plain)]
        row = {"rank": fit.rank, "leave-one-out": left_out[0], "held out": held[0]}
        rows.append(row | {"its gain": -np.diff(left_out)[0], "held-out gain": -np.diff(held)[0]})
    show("The shots: the mean log-probability of a cell, and its gain over rank one", rows)


if __name__ == "__main__":
    tables = [*panel.FILES, *signatures.NAMES, "icews", "speeches", "ratings"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that docs/benchmarks.md describes")
    parser.add_argument("--names", nargs="+", choices=tables, default=tables)
    parser.add_argument("--likelihoods", nargs="*", choices=NAMED, default=NAMED)
    parser.add_argument("--seeds", type=int, default=3)
    run_parts(parser, {part.__name__: part for part in (choice, real, food, coverage, loo)})
