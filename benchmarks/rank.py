"""Does each engine find the rank of simulated tensors, with its defaults and max_rank=50?"""

import argparse
import itertools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
from common import ENGINES, congruence, run_parts, show
from scipy.optimize import linear_sum_assignment

import bnbcp_ppl as bnbcp

DESIGNS = {(300, 300, 300): 20, (2000, 50, 500): 12, (60, 60, 20, 30): 8}
CONCENTRATIONS = np.geomspace(0.03, 0.3, 10)  # one for each of a design's ten tensors
ONE_THREAD = bnbcp.Tuning(num_threads=1)


def simulate(shape: tuple[int, ...], events: float, concentration: float, seed: int) -> Any:
    weights = np.geomspace(20, 1, DESIGNS[shape])
    prior = bnbcp.Prior(concentration=concentration)
    return bnbcp.simulate(
        shape, len(weights), weights=weights * events / weights.sum(), prior=prior, seed=seed
    )


def factor_match(truth: Any, fit: bnbcp.Fit) -> float:
    """The mean congruence of the true components with their partners; 0 for one that has none."""
    stacks = (np.vstack(list(each.factors.values())) for each in (truth, fit))
    matches = congruence(*stacks, truth.tensor.shape)
    return matches[linear_sum_assignment(matches, maximize=True)].sum() / len(matches)


def trial(shape: tuple[int, ...], number: int, args: argparse.Namespace) -> list[dict[str, Any]]:
    truth, rows = simulate(shape, args.events, CONCENTRATIONS[number], args.seed + number), []
    for method in args.methods:
        length = {"num_samples": args.num_samples} if method == "gibbs" else {}
        length |= {"prior": bnbcp.Prior(scale=truth.tensor.total)} if args.scaled else {}
        fit = bnbcp.fit(truth.tensor, 50, method, progress=False, tuning=ONE_THREAD, **length)
        rows.append(
            {"shape": shape, "method": method, "rank": fit.rank, "match": factor_match(truth, fit)}
        )
    return rows


def recovery(args: argparse.Namespace) -> None:
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        jobs = [pool.submit(trial, *case, args) for case in itertools.product(DESIGNS, range(10))]
        trials = pd.DataFrame([row for job in jobs for row in job.result()])
    rows = []
    for (shape, method), group in trials.groupby(["shape", "method"], sort=False):
        errors = (group["rank"] - DESIGNS[shape]).abs()
        rows.append(
            {
                "shape": shape,
                "true": DESIGNS[shape],
                "method": method,
                "exact": (errors == 0).sum(),
                "and match >= 0.95": ((errors == 0) & (group["match"] >= 0.95)).sum(),
                "within 2": (errors <= 2).sum(),
                "least match": group["match"].min(),
                "ranks": " ".join(map(str, group["rank"])),
            }
        )
    show(
        f"{args.events:,.0f} events; ten tensors each, concentrations rising from 0.03 to 0.3", rows
    )


def subsets(args: argparse.Namespace) -> None:
    """The paper's experiment: Gibbs on a share of the nonzeros, the others taken for zeros."""
    tensor, rows = simulate((300, 300, 300), 1e5, 0.1, args.seed).tensor, []
    for share in (0.2, 0.5, 0.8):
        kept = np.random.default_rng(args.seed).random(tensor.nnz) < share
        part = bnbcp.CountTensor(tensor.indices[kept], tensor.counts[kept], tensor.shape)
        fit = bnbcp.fit(part, 50, "gibbs", num_samples=args.num_samples, progress=False)
        rows.append(
            {
                "nonzeros": share,
                "rank": fit.rank,
                "posterior": fit.rank_probabilities.round(2).to_dict(),
            }
        )
    show("300 x 300 x 300, rank 20, 100,000 events, concentration 0.1", rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=float, default=3e5)
    parser.add_argument("--methods", nargs="+", choices=ENGINES, default=ENGINES)
    parser.add_argument("--num-samples", type=int, help="draws of each Gibbs chain")
    parser.add_argument("--scaled", action="store_true", help="scale the prior to the data's total")
    parser.add_argument("--seed", type=int, default=1000, help="of the first tensor")
    run_parts(parser, {"recovery": recovery, "subsets": subsets})
