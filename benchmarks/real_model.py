"""What only the real model can see: the best optimum, smoothed rates, and patterns in residuals."""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
from common import run_parts, show

import bnbcp_ppl as bnbcp

NOISY = {"likelihood": "overdispersed", "progress": False}


def failed(fit: bnbcp.Fit) -> list[str]:
    return [check.name for check in fit.diagnose().checks if check.passed is False]


def optima(args: argparse.Namespace) -> None:
    with np.load(args.data / "bikes.npz") as file:
        tensor = bnbcp.CountTensor.from_array(file["odd"] + file["even"])
    for max_rank in (3, 8):
        rows = []
        for seed in range(15):
            started = time.perf_counter()
            fit = bnbcp.fit(tensor, max_rank, seed=seed, **NOISY)
            rows.append({"seconds": time.perf_counter() - started, "ELBO": fit.elbo})
            rows[-1]["gaps"] = "gaps" in failed(fit)
        best = max(row["ELBO"] for row in rows)
        show(f"Bikes at {max_rank}", [x | {"short, %": 100 * (x["ELBO"] / best - 1)} for x in rows])


def smoothing(args: argparse.Namespace) -> None:
    """The mean log of an even week's trip's cell's share of all predictions from the odd weeks."""
    with np.load(args.data / "bikes.npz") as file:
        odd, even = file["odd"], file["even"].ravel()
    cells, rows = np.argwhere(np.ones(odd.shape)), []
    for seed in range(3):
        fit = bnbcp.fit(bnbcp.CountTensor.from_array(odd), seed=seed, **NOISY)
        rates = {"plain": fit.predict(cells), "smoothed": fit.predict(cells, smooth=True)}
        shares = {name: 0.999 * x / x.sum() + 0.001 / len(x) for name, x in rates.items()}
        rows.append({name: even @ np.log(x) / even.sum() for name, x in shares.items()})
    show("Bikes in other weeks", rows)


def patterns(args: argparse.Namespace) -> None:
    with np.load(args.data / "danish-deaths.npz") as file:
        deaths = bnbcp.CountTensor.from_array(file["counts"]).with_exposure(file["exposure"])
    print(
        "Danish deaths at rank one:",
        [failed(bnbcp.fit(deaths, 1, seed=n, **NOISY)) for n in range(3)],
    )
    alarms = []
    for seed in range(40):
        rng, noise = np.random.default_rng(seed), {"dispersion": 2, "k": 10} if seed % 2 else {}
        likelihood, rank = "overdispersed" if noise else "poisson", int(rng.integers(2, 6))
        truth = bnbcp.simulate(
            tuple(rng.integers(8, 60, rng.integers(2, 4)).tolist()),
            rank,
            weights=10 ** rng.uniform(3, 5) * rng.uniform(0.3, 1, rank),
            prior=bnbcp.Prior(concentration=rng.uniform(0.2, 1)),
            likelihood=likelihood,
            seed=seed,
            **noise,
        )
        alarms += failed(bnbcp.fit(truth.tensor, 10, likelihood=likelihood, progress=False))
    print("False alarms in 40 fits of the right model:", alarms)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bnbcp.FitWarning)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that docs/benchmarks.md describes")
    run_parts(parser, {part.__name__: part for part in (optima, smoothing, patterns)})
