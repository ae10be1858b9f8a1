"""Whether another seed confirms what a default fit by Gibbs offers to publish."""

import argparse
import itertools
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import in_new_process, run_parts, show
from convergence import CATALOGUES, TABLES, problem

import bnbcp_ppl as bnbcp
from bnbcp_ppl.diagnostics.numbers import quantities

HELD_OUT = ("rodents", "births", "shots", "birds", "disruptions")


def split(folder: Path, name: str) -> tuple[bnbcp.CountTensor, Any]:
    if name == "disruptions":
        return bnbcp.load_disruptions().split(0.3, seed=5)
    with np.load(
        folder / (f"{name}.npz" if name in ("shots", "birds") else f"panel/{name}.npz")
    ) as file:
        tensor = bnbcp.CountTensor.from_array(file["counts"].astype(np.int64))
        tensor = tensor.with_exposure(file["visits"][:, None]) if name == "birds" else tensor
    return tensor.split(0.2, seed=0)


def timed(tensor: bnbcp.CountTensor, seed: int, **options: Any) -> tuple[bnbcp.Fit, dict]:
    started = time.perf_counter()
    fit = bnbcp.fit(tensor, method="gibbs", seed=seed, progress=False, **options)
    chains = f"{len(fit.runs)} of {fit.settings['num_chains'] or 2}"
    row = {"seed": seed, "seconds": time.perf_counter() - started, "chains": chains}
    return fit, row | {"draws": fit.settings["num_samples"] or 500, "converged": fit.converged}


def held(own: np.ndarray, other: np.ndarray) -> np.ndarray:
    """For each number, the share of the other draws that its 90% interval holds."""
    low, high = np.quantile(own, [0.05, 0.95], axis=(0, 1))
    return ((low <= other) & (other <= high)).mean(axis=(0, 1))[high > low]


def seeds(args: argparse.Namespace) -> None:
    rows = []
    for name in args.names or HELD_OUT:
        train, heldout = split(args.data, name)
        fits, own = zip(*(timed(train, seed) for seed in args.seeds), strict=True)
        shares = [[], []]
        for by in itertools.combinations(train.modes, 2):
            totals = [fit.totals(by).to_numpy() for fit in fits]
            for n in (0, 1):
                shares[n].append(held(totals[n], totals[1 - n]).mean())
        for fit, row, of_pairs in zip(fits, own, shares, strict=True):
            row |= {"held": np.mean(of_pairs), "worst pair of modes": min(of_pairs)}
            rows.append({"table": name} | row | {"score": fit.score(heldout).log_likelihood})
        show("The other seed's draws in the 90% intervals of two-mode totals", rows[-2:])


def numbers_of(fit: bnbcp.Fit, like: bnbcp.Fit) -> dict[tuple[str, str], np.ndarray]:
    """The draws of all that `diagnose` judges in the fit `like`, with the components matched."""
    from bnbcp_ppl.posterior.consensus import match

    own, theirs = fit.decomposition, like.decomposition
    found = {
        (each.name, entry): each.draws[..., n]
        for each in quantities(own)
        for n, entry in enumerate(each.entries)
        if each.components is None
    }
    pairs = match(theirs.posterior.mean, own.posterior.mean, own.tensor.shape)
    draws = own.sampled.joined(own.sampled.draws(0, None))
    weights, factors = pairs.weights(own.weight_draws), pairs.loadings(draws.weights, draws.factors)
    for component in range(like.rank):
        found["weights", str(component)] = weights[..., component]
        for mode in fit.modes:
            for label, row in zip(fit.labels[mode], itertools.count(own.rows_of(mode).start)):
                found["top loadings", f"{component}, {mode}, {label}"] = factors[
                    ..., row, component
                ]
    return found


def verdicts(args: argparse.Namespace) -> None:
    for name in args.names or [*TABLES, *CATALOGUES]:
        given, rows = problem(args.data, name, 0), []
        options = {key: x for key, x in given.options.items() if key != "likelihood"}
        fits, own = zip(*(timed(given.tensor, s, **options) for s in args.seeds), strict=True)
        for fit, other, row in zip(fits, fits[::-1], own, strict=True):
            table = fit.diagnose().mixing
            offered = [] if table is None else table.index[table["publishable"]]
            ours, theirs = numbers_of(fit, fit), numbers_of(other, fit)
            shares = pd.Series(
                {
                    key: held(ours[key][..., None], theirs[key][..., None]).mean()
                    for key in offered
                    if key in theirs and np.ptp(ours[key])
                },
                dtype=float,
            )
            row |= {"judged": 0 if table is None else len(table), "offered": len(offered)}
            if len(shares):
                kinds = shares.groupby(level=0).mean()
                row |= {"held": shares.mean(), "under 70%": (shares < 0.7).mean()}
                row |= {"worst kind": kinds.idxmin(), "holds": kinds.min()}
            rows.append({"table": name} | row)
        show("The other seed's draws in the 90% intervals of what is called publishable", rows)


def simulated(seed: int) -> tuple[bnbcp.CountTensor, np.ndarray]:
    """Counts of two to four components, under each likelihood in turn, and their means."""
    rng = np.random.default_rng([seed, 1])
    shape, rank = rng.integers(6, 20, size=2 + (seed % 4 > 0)), rng.integers(2, 5)
    factors = [rng.dirichlet(np.full(size, rng.choice([0.3, 1])), rank).T for size in shape]
    means = factors[0] * rng.uniform(0.5, 3, rank) * shape.prod()
    for factor in factors[1:]:
        means = means[..., None, :] * factor
    means = means.sum(axis=-1)
    odds = [1e-6, 1.0, 0.5 + means / 10][seed % 3]
    return bnbcp.CountTensor.from_array(rng.negative_binomial(means / odds, 1 / (1 + odds))), means


def truth(args: argparse.Namespace) -> None:
    for method in args.methods:
        rows = []
        for seed in range(40):
            tensor, means = simulated(seed)
            fit = bnbcp.fit(tensor, method=method, seed=seed, progress=False)
            row: dict[str, Any] = {
                "seed": seed,
                "likelihood": fit.likelihood,
                "runs": len(fit.runs),
            }
            for size in (1, 2):
                covered = []
                for axes in itertools.combinations(range(means.ndim), size):
                    true = means.sum(axis=tuple({*range(means.ndim)} - {*axes}))
                    draws = fit.totals([fit.modes[k] for k in axes])
                    low, high = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
                    covered += list(((low <= true) & (true <= high)).ravel())
                row[f"by {size}"] = np.mean(covered)
            failed = [check.name for check in fit.diagnose().checks if check.passed is False]
            rows.append(row | {"failed": " ".join(failed)})
        table = pd.DataFrame(rows)
        show(f"{method}: fits that failed a check", table[table["failed"] != ""])
        show(f"{method}: true totals in the 90% intervals", [dict(table[["by 1", "by 2"]].mean())])


def _one_mode(path: Path) -> float:
    fit, started = bnbcp.load(path), time.perf_counter()
    print(fit, dict(fit.totals(fit.modes[0]).sizes))
    return time.perf_counter() - started


def size(args: argparse.Namespace) -> None:
    if args.fit:
        seconds, memory = in_new_process(_one_mode, args.fit)
        show("The totals of one mode", [{"seconds": seconds, "peak GB": memory}])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that docs/benchmarks.md describes")
    parser.add_argument("--names", nargs="+")
    parser.add_argument("--seeds", nargs=2, type=int, default=[0, 1])
    parser.add_argument("--methods", nargs="+", default=["vb", "gibbs"])
    parser.add_argument("--fit", type=Path, help="a saved fit of a large table, for --only size")
    few = bnbcp.CountTensor.from_array(np.arange(1, 13).reshape(3, 4) * 5000)
    for likelihood in ("poisson", "overdispersed"):  # loads the kernels
        bnbcp.fit(few, 2, "gibbs", likelihood=likelihood, num_steps=20, progress=False)
    run_parts(parser, {"seeds": seeds, "verdicts": verdicts, "truth": truth, "size": size})


if __name__ == "__main__":
    main()
