"""Simulation-based calibration, coverage of intervals, and Gibbs's efficiency against NUTS."""

import argparse
import time
from typing import Any

import jax
import numpy as np
from common import ENGINES, cp_rates, run_parts, show
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_value
from scipy import stats

import bnbcp_ppl as bnbcp


def rate_draws(fit: bnbcp.Fit, cells: np.ndarray) -> np.ndarray:
    """(draws, cells). Rates do not depend on the order of the components."""
    draws = fit.decomposition.posterior.draws(500, np.random.default_rng(0))
    rows = cells + np.cumsum([0, *fit.tensor.shape[:-1]])
    rates = np.einsum("cdr,cdnr->cdn", draws.weights, draws.factors[:, :, rows].prod(axis=3))
    return rates.reshape(-1, len(cells))


def true_rates(truth: Any, cells: np.ndarray) -> np.ndarray:
    return cp_rates(truth.weights, truth.factors.values(), cells)


def calibration(args: argparse.Namespace) -> None:
    """Under the prior, the truth's rank among the posterior draws must be uniform."""
    prior = bnbcp.Prior(c=20.0, eps=0.8, g=4.0, concentration=0.7)
    cells, ranks = np.array([[0, 0, 0], [1, 2, 1], [3, 3, 2]]), []
    lengths = {"num_warmup": 60, "num_samples": 380, "num_chains": 1}
    for seed in range(args.repeats):
        truth = bnbcp.simulate((4, 4, 3), 2, prior=prior, seed=seed)
        train = truth.tensor.with_missing(cells[2:])
        if not train.nnz:  # leaving out data sets by what is observed keeps the ranks uniform
            continue
        tuning = bnbcp.Tuning(rank_moves=False, tolerance=1e-2)
        fit = bnbcp.fit(
            train,
            2,
            "gibbs",
            likelihood="poisson",
            prior=prior,
            seed=seed,
            progress=False,
            tuning=tuning,
            **lengths,
        )
        weights = fit.decomposition.posterior.draws(
            0, np.random.default_rng(0), with_factors=False
        ).weights[0]
        draws = np.column_stack([weights.sum(axis=1), weights.max(axis=1), rate_draws(fit, cells)])[
            ::20
        ]
        ranks.append(
            (draws < [truth.weights.sum(), truth.weights.max(), *true_rates(truth, cells)]).sum(
                axis=0
            )
        )
    names = [
        "total weight",
        "heaviest weight",
        "rate of a cell",
        "rate of another",
        "rate of a missing cell",
    ]
    histograms = [np.bincount(column // 2, minlength=10) for column in np.transpose(ranks)]
    rows = [
        {"quantity": name, "histogram": each, "p of uniformity": stats.chisquare(each).pvalue}
        for name, each in zip(names, histograms, strict=True)
    ]
    show(f"Simulation-based calibration of Gibbs, {len(ranks)} tensors", rows)


def coverage(args: argparse.Namespace) -> None:
    shares: dict[str, list] = {method: [] for method in ENGINES}
    shape, weights = (60, 50, 40), np.geomspace(10_000, 1000, 5)
    for seed, concentration in enumerate(np.geomspace(0.1, 1, 5)):
        truth = bnbcp.simulate(
            shape, 5, weights=weights, prior=bnbcp.Prior(concentration=concentration), seed=seed
        )
        rng = np.random.default_rng(seed)
        cells = np.concatenate(
            [rng.integers(shape, size=(1000, 3)), rng.choice(truth.tensor.indices, 1000)]
        )
        for method in ENGINES:
            fit = bnbcp.fit(truth.tensor, 15, method, seed=seed, progress=False)
            low, high = np.quantile(rate_draws(fit, cells), [0.05, 0.95], axis=0)
            rates = true_rates(truth, cells)
            shares[method].append(((low <= rates) & (rates <= high)).reshape(2, -1).mean(axis=1))
    rows = [
        {
            "method": method,
            "any cell": np.mean(each, axis=0)[0],
            "nonzero cells": np.mean(each, axis=0)[1],
            "least": np.min(each),
            "most": np.max(each),
        }
        for method, each in shares.items()
    ]
    show("Coverage of 90% intervals for cell rates; five tensors of 60 x 50 x 40, rank 5", rows)


def missing_slice(args: argparse.Namespace) -> None:
    shares, prior = [], bnbcp.Prior(concentration=0.7)
    lengths = {"num_chains": 1, "num_warmup": 60, "num_samples": 200}
    for seed in range(args.repeats // 4):
        truth = bnbcp.simulate((20, 15, 12), 3, weights=[3000, 1500, 750], prior=prior, seed=seed)
        train, rng = truth.tensor.with_missing(slices={"mode_2": [0]}), np.random.default_rng(seed)
        cells = rng.integers((20, 15, 1), size=(100, 3))
        fit = bnbcp.fit(train, 6, "gibbs", seed=seed, progress=False, **lengths)
        low, high = np.quantile(rate_draws(fit, cells), [0.05, 0.95], axis=0)
        shares.append(
            ((low <= true_rates(truth, cells)) & (true_rates(truth, cells) <= high)).mean()
        )
    row = {"tensors": len(shares), "coverage": np.mean(shares), "error": stats.sem(shares)}
    show("Coverage of Gibbs's 90% intervals for the rates of a missing slice", [row])


def efficiency(args: argparse.Namespace) -> None:
    for shape, events in (((30, 25, 20), 10_000), ((100, 80, 50), 50_000)):
        samples_a_second(shape, events)


def samples_a_second(shape: tuple[int, ...], events: int) -> None:
    """Both samplers under NumPyro's MCMC, from the truth, timed after warm-up and compilation."""
    prior = bnbcp.Prior(concentration=0.5)
    truth = bnbcp.simulate(shape, 4, weights=events * np.array([0.4, 0.3, 0.2, 0.1]), prior=prior)
    cells = np.random.default_rng(0).choice(truth.tensor.indices, 200)
    values = {f"factor_{mode}": factor.T for mode, factor in truth.factors.items()}
    values |= {"log_weights": np.log(truth.weights), "logit_p": np.log(truth.weights)}
    nuts = NUTS(bnbcp.bnbcp_model, init_strategy=init_to_value(values=values))
    rows = []
    for name, kernel, start, length in (
        ("gibbs", bnbcp.GibbsKernel(), values, 5000),
        ("nuts", nuts, None, 500),
    ):
        mcmc = MCMC(kernel, num_warmup=500, num_samples=length, progress_bar=False)
        mcmc.warmup(jax.random.key(0), truth.tensor, 4, prior, init_params=start)
        for key in range(4):
            started = time.perf_counter()
            mcmc.run(jax.random.key(key), truth.tensor, 4, prior)
            samples = jax.device_get(mcmc.get_samples())
            seconds = time.perf_counter() - started
            loadings = [
                samples[f"factor_{mode}"][:, :, column]
                for mode, column in zip(truth.factors, cells.T, strict=True)
            ]
            rates = np.einsum("dr,drn->dn", np.exp(samples["log_weights"]), np.prod(loadings, 0))
            sizes = effective_sample_size(rates[None].astype(float)) / seconds
            row = {"sampler": name, "seconds": seconds, "median ESS/s": np.median(sizes)}
            rows += [row | {"least ESS/s": sizes.min()}] * (key > 0)  # the first compiles
    show(f"Effective samples of 200 cell rates; {truth.tensor}", rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=600)
    run_parts(
        parser,
        {part.__name__: part for part in (calibration, coverage, missing_slice, efficiency)},
    )
