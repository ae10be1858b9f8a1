"""Whether default chains converge on real tables, and the effective draws that they give a second.

It uses public names only, so it also measures an earlier release that is put on `PYTHONPATH`.
"""

import argparse
import functools
import runpy
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from scipy.optimize import linear_sum_assignment

import bnbcp_ppl as bnbcp

CATALOGUES = ("five", "fifteen", "pancreas")
TABLES = ("disruptions", "norovirus", "births", "rodents", "shots", "covariates", "season")


class Problem(NamedTuple):
    tensor: bnbcp.CountTensor
    options: dict[str, Any]
    signatures: np.ndarray | None = None


def problem(folder: Path, name: str, seed: int) -> Problem:
    if name in CATALOGUES:
        with np.load(folder / "signatures" / f"{name}.npz") as file:
            signatures, exposures = file["signatures"], file["exposures"][:200]
        counts = np.random.default_rng(seed).poisson(signatures @ exposures.T)
        return Problem(
            bnbcp.CountTensor.from_array(counts),
            {"likelihood": "poisson"},
            signatures / signatures.sum(axis=0),
        )
    options: dict[str, Any] = {"likelihood": "overdispersed"}
    if name == "disruptions":
        return Problem(bnbcp.load_disruptions(), options)
    table = {"covariates": "rodents", "season": "norovirus"}.get(name, name)
    with np.load(folder / ("shots.npz" if name == "shots" else f"panel/{table}.npz")) as file:
        tensor = bnbcp.CountTensor.from_array(file["counts"].astype(np.int64))
        if name == "covariates":
            treatments = pd.get_dummies(file["treatment"], drop_first=True, dtype=float)
            model = runpy.run_path(str(Path(__file__).parents[1] / "models" / "covariates.py"))
            covariates = treatments.rename_axis("mode_0")
            options["model"] = functools.partial(model["model"], covariates=covariates)
            options["max_rank"] = 15
    if name == "season":
        options["prior"] = bnbcp.Prior(dynamic="mode_2", season=52)
    return Problem(tensor, options)


def against_truth(fit: bnbcp.Fit, signatures: np.ndarray) -> dict[str, float]:
    """Of the true loadings above a fifth of an even one, the share in their 90% intervals."""
    found = fit.factors["mode_0"].to_numpy()
    true, ours = linear_sum_assignment(np.sqrt(signatures).T @ np.sqrt(found), maximize=True)
    draws = fit.to_arviz(factors=True).posterior["factor_mode_0"].to_numpy()[..., ours]
    (low, high), truth = np.quantile(draws, [0.05, 0.95], axis=(0, 1)), signatures[:, true]
    is_covered = ((low <= truth) & (truth <= high))[truth > 0.2 / len(truth)]
    return {"coverage": is_covered.mean(), "L1": np.abs(found[:, ours] - truth).sum(axis=0).mean()}


def measured(given: Problem, method: str, seed: int, **lengths: Any) -> dict[str, Any]:
    started = time.perf_counter()
    options = given.options | lengths
    fit = bnbcp.fit(given.tensor, method=method, seed=seed, progress=False, **options)
    seconds = time.perf_counter() - started
    is_heavy = fit.weights > 0.02 * fit.weights.sum()
    weights = fit.to_arviz(factors=False).posterior["weights"].to_numpy()[..., is_heavy]
    ess = effective_sample_size(weights).min()
    row = {"rank": fit.rank, "draws": weights.shape[1], "seconds": seconds}
    row |= {"converged": fit.converged, "R-hat": split_gelman_rubin(weights).max(), "ESS": ess}
    row |= {"ESS/s": ess / seconds}
    row |= {"modes agree": {x.name: x.passed for x in fit.diagnose().checks}["modes"]}
    return row | ({} if given.signatures is None else against_truth(fit, given.signatures))


def leave_one_out(folder: Path, seed: int) -> None:
    """Of the fitted cells of the shots, beside the score of held-out ones; both for each cell."""
    given = problem(folder, "shots", seed)
    train, heldout = given.tensor.split(0.2, seed=seed)
    num_cells = np.prod(train.shape) - train.num_missing
    for method in ("vb", "gibbs"):
        fit = bnbcp.fit(train, method=method, seed=seed, progress=False, **given.options)
        loo, terms = fit.loo(num_cells=20_000), fit.log_prob(heldout.indices, heldout.counts)
        mean, total = np.average(terms, weights=heldout.weights), heldout.weights.sum()
        se = np.sqrt(np.sum((heldout.weights * (terms - mean)) ** 2)) / total
        se = np.hypot(se, np.hypot(loo.se, loo.subsampling_se) / num_cells)
        print(
            f"{method} {seed}: LOO {loo.elpd / num_cells:.4f}, held out {mean:.4f}, se {se:.4f}",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that docs/benchmarks.md describes")
    names = [*TABLES, *CATALOGUES]
    parser.add_argument("--names", nargs="+", choices=names, default=names)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--method", default="gibbs", choices=["gibbs", "nuts"])
    parser.add_argument("--num-samples", type=int)
    parser.add_argument("--num-warmup", type=int)
    parser.add_argument("--max-rank", type=int)
    parser.add_argument("--loo", action="store_true", help="check leave-one-out on the shots")
    args = parser.parse_args()
    given = {name: getattr(args, name) for name in ("num_samples", "num_warmup", "max_rank")}
    lengths = {name: x for name, x in given.items() if x}
    warnings.simplefilter("ignore")
    for likelihood in ("poisson", "overdispersed"):  # loads the kernels
        few = bnbcp.CountTensor.from_array(np.arange(1, 13).reshape(3, 4) * 5000)
        bnbcp.fit(few, 2, "gibbs", likelihood=likelihood, num_steps=20, progress=False)
    for seed in args.seeds if args.loo else ():
        leave_one_out(args.data, seed)
    for name in () if args.loo else args.names:
        for seed in args.seeds:
            row = measured(problem(args.data, name, seed), args.method, seed, **lengths)
            shown = (f"{k} {x:.3g}" if isinstance(x, float) else f"{k} {x}" for k, x in row.items())
            print(f"{name}, seed {seed}: {', '.join(shown)}", flush=True)


if __name__ == "__main__":
    main()
