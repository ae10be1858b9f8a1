"""Dense tables: catalogues of mutations with known signatures, and exact tables of any total."""

import argparse
import itertools
import time
from pathlib import Path
from typing import Any

import numpy as np
from common import run_parts, show
from scipy.optimize import linear_sum_assignment

import bnbcp_ppl as bnbcp
from bnbcp_ppl.compiler.built_in import built_in
from bnbcp_ppl.inference.algorithms import vb
from bnbcp_ppl.inference.search.searcher import solve
from bnbcp_ppl.inference.settings import Settings
from bnbcp_ppl.inference.sources import batches
from bnbcp_ppl.posterior.alignment import Components, as_parameters

NAMES = [
    "five",
    "fifteen",
    "pancreas",
    "bladder-melanoma",
    "many-types",
    "kidney-ovary",
    "noisy-indels",
]


def matched(true: np.ndarray, found: np.ndarray) -> np.ndarray:
    """For each found signature, whether it has a true one to itself, at a cosine of 0.9 or more."""
    left, right = (each / np.linalg.norm(each, axis=0) for each in (true, found))
    is_close = left.T @ right >= 0.9
    rows, columns = linear_sum_assignment(is_close, maximize=True)
    return np.isin(np.arange(found.shape[1]), columns[is_close[rows, columns]])


def f1(true: np.ndarray, found: np.ndarray) -> float:
    return 2 * matched(true, found).sum() / (true.shape[1] + found.shape[1])


def from_truth(
    tensor: bnbcp.CountTensor, true: np.ndarray, exposures: np.ndarray, likelihood: str
) -> float:
    """The ELBO that the search reaches from the true signatures and exposures."""
    model, _ = built_in(tensor, 50, None, likelihood)
    weights, factors = (
        exposures.sum(axis=0),
        [each / each.sum(axis=0) for each in (true, exposures)],
    )
    start = as_parameters(Components(weights, np.vstack(factors) + 1e-12), {})
    settings = Settings("vb", 50, tuning=bnbcp.Tuning(rank_moves=False))
    state = solve(tensor, model, settings, start)
    return vb.step(state, batches.whole(tensor, model.likelihood))[1]


def catalogues(args: argparse.Namespace) -> None:
    from sklearn.decomposition import NMF

    rows = []
    for name in args.names:
        with np.load(Path(args.data) / "signatures" / f"{name}.npz") as file:
            counts, true, exposures = file["counts"], file["signatures"], file["exposures"]
        tensor = bnbcp.CountTensor.from_array(counts)
        likelihood = "overdispersed" if name == "noisy-indels" else "poisson"
        best = from_truth(tensor, true, exposures, likelihood)
        for seed in range(args.seeds):
            started, options = (
                time.perf_counter(),
                {"prior": bnbcp.Prior(base=args.base)},
            )
            fit = bnbcp.fit(tensor, seed=seed, progress=False, **options)
            row = {"catalogue": name, "true": true.shape[1], "seed": seed, "rank": fit.rank}
            row |= {
                "seconds": time.perf_counter() - started,
                "F1": f1(true, fit.factors["mode_0"].to_numpy()),
            }
            row["% below the truth's ELBO"] = 100 * (fit.elbo / best - 1)
            if not args.no_peers:
                nmf = NMF(
                    true.shape[1],
                    init="random",
                    solver="mu",
                    beta_loss=1,
                    max_iter=2000,
                    random_state=seed,
                )
                row["KL-NMF"] = f1(true, nmf.fit_transform(counts.astype(float)))
            rows.append(row)
    show("VB at max_rank=50, and scikit-learn's KL-NMF at the true rank", rows)


def exact(args: argparse.Namespace) -> None:
    rows = []
    for (shape, rank), exponent in itertools.product(
        {(12, 10, 8): 2, (20, 15, 10): 4}.items(), range(4, 13, 2)
    ):
        row: dict[str, Any] = {
            "shape": shape,
            "rank": rank,
            "total": f"1e{exponent}",
            "vb": [],
            "gibbs": [],
        }
        for seed in range(args.seeds):
            rng = np.random.default_rng(seed)
            rates = rng.dirichlet(np.full(rank, 5.0)) * 10.0**exponent
            for size in shape:
                rates = rates[..., None, :] * rng.dirichlet(np.ones(size), rank).T
            tensor = bnbcp.CountTensor.from_array(rng.poisson(rates.sum(axis=-1)))
            row["vb"].append(bnbcp.fit(tensor, seed=seed, progress=False).rank)
            chain = {"num_chains": 1, "num_samples": 200, "seed": seed + 100}
            row["gibbs"].append(bnbcp.fit(tensor, method="gibbs", progress=False, **chain).rank)
        rows.append(row)
    show("The rank found in exact Poisson tables, at max_rank=50", rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="the folder that docs/benchmarks.md describes")
    parser.add_argument("--names", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--base", choices=["uniform", "learned"])
    parser.add_argument("--no-peers", action="store_true")
    run_parts(parser, {"catalogues": catalogues, "exact": exact})
