"""Exposures, missing pairs and the overdispersed likelihood on real tables, beside rivals."""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import in_new_process, run_parts, show
from panel import table
from scipy import stats

import bnbcp_ppl as bnbcp


def births(args: argparse.Namespace) -> None:
    """The rival is the Poisson regression with the offset and all two-way terms."""
    exposure, rows = np.load(args.data / "panel/births.npz")["exposure"].astype(float), []
    for split in range(args.seeds):
        data = table(args.data, "births", split)
        rates, held = exposure.copy(), data.counts[data.is_held]
        for axis in np.tile(range(3), 500):  # proportional fitting gives its maximum likelihood
            wanted, have = (
                (x * data.is_fitted).sum(axis, keepdims=True) for x in (data.counts, rates)
            )
            rates *= (wanted + 1e-3) / (have + 1e-3)
        fit = bnbcp.fit(
            data.train.with_exposure(exposure), likelihood="overdispersed", progress=False
        )
        cells = np.argwhere(data.is_held)
        row = {"split": split, "rank": fit.rank, "ours": fit.log_prob(cells, held).mean()}
        row["scored as Poisson"] = stats.poisson.logpmf(held, fit.predict(cells)).mean()
        rows.append(row | {"regression": stats.poisson.logpmf(held, rates[data.is_held]).mean()})
    show("Births with their exposure: mean log-probability of a held-out cell", rows)


def pairs(args: argparse.Namespace) -> None:
    with np.load(args.data / "g20.npz") as file:
        counts, is_held = file["counts"], file["held_out"].astype(bool)
    tensor = bnbcp.CountTensor.from_array(counts, list("ijt")).with_missing(self_pairs=("i", "j"))
    train, held = tensor.split(cells=pd.DataFrame(np.argwhere(is_held), columns=list("ij")))
    rows = []
    for method in args.methods:
        for likelihood in ("poisson", "overdispersed"):
            for seed in range(args.seeds):
                fit = bnbcp.fit(train, 50, method, likelihood=likelihood, seed=seed, progress=False)
                means = fit.predict(held.indices)
                row = {
                    "method": method,
                    "likelihood": likelihood,
                    "of total": means.sum() / held.counts.sum(),
                }
                rows.append(
                    row | {"scored as Poisson": stats.poisson.logpmf(held.counts, means).mean()}
                )
    show("G20's missing pairs", rows)


def gdelt_fit(path: Path, likelihood: str) -> dict[str, float]:
    warnings.simplefilter("ignore", bnbcp.FitWarning)
    train, heldout = bnbcp.read_tensor(path).split(0.05, seed=0)
    started = time.perf_counter()
    fit = bnbcp.fit(train, likelihood=likelihood, progress=False)
    seconds = time.perf_counter() - started
    return {"score": fit.score(heldout).log_likelihood, "rank": fit.rank, "seconds": seconds}


def gdelt(args: argparse.Namespace) -> None:
    rows = []
    for likelihood in ("negative_binomial", "overdispersed"):
        row, peak = in_new_process(gdelt_fit, args.data / "gdelt.mat", likelihood)
        rows.append({"likelihood": likelihood} | row | {"GB": peak})
    show("GDELT with 5% of all cells held out", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bnbcp.FitWarning)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that docs/benchmarks.md describes")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--methods", nargs="+", default=["vb", "gibbs"])
    run_parts(parser, {part.__name__: part for part in (births, pairs, gdelt)})
