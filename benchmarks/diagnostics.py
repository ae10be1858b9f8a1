"""Whether the diagnostics are right: on simulations with planted faults, and on real data."""

import argparse
import copy
import itertools
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import outside
import pandas as pd
import panel
from common import congruence, run_parts, show
from signatures import matched

import bnbcp_ppl as bnbcp
from bnbcp_ppl.data.examples.loading import load_disruptions
from bnbcp_ppl.data.split import HeldOut
from bnbcp_ppl.posterior.sampled import SampledPosterior

SHORT = {"num_warmup": 100, "num_samples": 60}


def fit(*args: Any, **options: Any) -> bnbcp.Fit:
    return bnbcp.fit(*args, progress=False, **{"likelihood": "poisson"} | options)


def simulated(seed: int, **options: Any) -> Any:
    """Of a random shape, rank, total and sparsity."""
    rng = np.random.default_rng(seed)
    shape, rank = rng.integers([20, 15, 8], [50, 35, 20]).tolist(), int(rng.integers(3, 7))
    weights = rng.uniform(500, 1500) * rng.uniform(1, 4, rank)
    prior = bnbcp.Prior(concentration=rng.uniform(0.1, 0.5))
    return bnbcp.simulate(shape, rank, prior=prior, seed=seed, **{"weights": weights} | options)


def checks(result: bnbcp.Fit) -> dict[str, Any]:
    return {check.name: check for check in result.diagnose().checks}


def says(result: bnbcp.Fit, name: str, words: str) -> bool:
    check = checks(result)[name]
    return check.passed is False and words in check.message


def chains_of(result: bnbcp.Fit) -> list[Any]:
    return list(result.decomposition.posterior.chains)


def with_chains(result: bnbcp.Fit, chains: list[Any]) -> bnbcp.Fit:
    return bnbcp.Fit(replace(result.decomposition, posterior=SampledPosterior(chains)))


def with_stuck_chain(result: bnbcp.Fit, rng: np.random.Generator) -> bnbcp.Fit:
    """One chain stops moving, somewhere in the first third of its draws."""
    sound, stuck = copy.deepcopy(chains_of(result))
    at = rng.integers(len(stuck) // 3)
    for values in (stuck.weights, stuck.thetas, stuck.factors, *stuck.stats.values()):
        values[at:] = [values[at]] * (len(values) - at)
    return with_chains(result, [sound, stuck])


def in_two_modes(seed: int) -> bnbcp.Fit:
    """With room for all but one of some equal components, two chains that each start without
    another. If by the truth they end up alike, the next tensor is tried."""
    rank = len(simulated(seed).weights)
    truth, runs, kept = simulated(seed, weights=np.full(rank, 2000.0)), [], []
    true, shape = np.vstack(list(truth.factors.values())), truth.tensor.shape
    for absent in range(2):
        rates = np.einsum("r,ir,jr,kr", np.arange(rank) != absent, *truth.factors.values())
        start = fit(bnbcp.CountTensor.from_array(np.round(1e4 * rates)), rank - 1, num_steps=40)
        runs.append(fit(truth.tensor, rank - 1, "gibbs", init=start, num_chains=1, **SHORT))
        found = np.vstack(list(runs[-1].factors.values()))
        kept.append((congruence(true, found, shape).max(axis=1) > 0.9).tolist())
    if kept[0] == kept[1]:
        return in_two_modes(seed + 1000)
    return with_chains(runs[0], [chains_of(run)[0] for run in runs])


def false_alarms(args: argparse.Namespace) -> None:
    rows = []
    for seed in range(args.fits):
        train, heldout = simulated(seed).tensor.split(0.1, seed=seed)
        engines = {"VB": {"num_restarts": 3}, "Gibbs": {"method": "gibbs"}}
        for name, options in engines.items():
            found = fit(train, 10, seed=seed, **options).diagnose(heldout)
            failed = ", ".join(check.name for check in found.checks if check.passed is False)
            rows.append(
                {
                    "engine": name,
                    "failed": failed or "nothing",
                    "yes": bool(found.predictions.passed),
                }
            )
    show(
        f"Of {args.fits} tensors from the right model",
        pd.DataFrame(rows).value_counts().reset_index(),
    )


def verdicts(args: argparse.Namespace) -> None:
    """The verdict is from half of the held-out cells, and is judged on the other half."""
    rows = []
    for name in panel.FILES:
        data = panel.table(Path(args.data), name)
        train, cells = data.train, np.argwhere(data.is_held)
        whole = HeldOut(cells, data.counts[data.is_held], np.ones(len(cells)), dict(train.labels))
        is_first = np.random.default_rng(1).random(len(cells)) < 0.5
        for likelihood in ("poisson", "negative_binomial", "overdispersed"):
            result = fit(train, likelihood=likelihood)
            first, second = (result.diagnose(whole.only(half)) for half in (is_first, ~is_first))
            row = {"table": name, "likelihood": likelihood, "yes": first.predictions.passed}
            row["least coverage"] = second.coverage.query("cells >= 50")["coverage"].min()
            row["over rank one"] = second.scores["fit"] - second.scores["rank one"]
            rows.append(
                row | {"failed": " ".join(c.name for c in first.checks if c.passed is False)}
            )
    show("Verdicts on the panel", rows)


def faults(args: argparse.Namespace) -> None:
    rows = []
    for seed in range(args.fits):
        truth, rng = simulated(seed), np.random.default_rng(seed)
        tensor, vb = truth.tensor, {"max_rank": 10, "seed": seed}
        sampled = fit(tensor, method="gibbs", **vb, **SHORT)
        bursty = simulated(seed, likelihood="negative_binomial", dispersion=rng.uniform(1.5, 5))
        is_kept = rng.random(tensor.nnz) > rng.uniform(0.1, 0.3)
        gappy = bnbcp.CountTensor(tensor.indices[is_kept], tensor.counts[is_kept], tensor.shape)
        overdispersed = fit(bursty.tensor, **vb)
        rows.append(
            {
                "overdispersion": says(overdispersed, "dispersion", "overdispersed"),
                "  taken for missing zeros": says(overdispersed, "zeros", "with_missing"),
                "too low a rank": says(fit(tensor, len(truth.weights) - 1), "rank", "max_rank"),
                "a stuck chain": says(with_stuck_chain(sampled, rng), "chains", "1 is stuck"),
                "two modes": says(in_two_modes(seed), "modes", "different solutions"),
                "missing zeros": says(fit(gappy, **vb), "zeros", "with_missing"),
            }
        )
    counts = pd.DataFrame(rows).sum().rename_axis("finding").reset_index(name="fits")
    show(f"Of {args.fits} simulated tensors", counts)


def advice(args: argparse.Namespace) -> None:
    rows = []
    for seed in range(args.fits // 2):
        short = fit(simulated(seed).tensor, 10, "gibbs", seed=seed, **SHORT)
        if asked := re.search(r"num_samples=(\d+)", " ".join(str(short.diagnose()).split())):
            longer = bnbcp.resume(short, num_samples=int(asked[1]), progress=False)
            rows.append({"draws advised": int(asked[1]), "converged then": longer.converged})
    show("Chains of 60 draws, resumed as advised", pd.DataFrame(rows).value_counts().reset_index())


def signatures(args: argparse.Namespace) -> None:
    rows = []
    for name, likelihood, runs in (
        ("many-types", "poisson", 4),
        ("noisy-indels", "negative_binomial", 10),
    ):
        with np.load(Path(args.data) / "signatures" / f"{name}.npz") as file:
            tensor, true = bnbcp.CountTensor.from_array(file["counts"]), file["signatures"]
        found = fit(tensor, likelihood=likelihood, num_restarts=runs, seed=args.seed)
        is_true = matched(true, found.factors["mode_0"].to_numpy())
        rows.append({"catalogue": name, "restarts": runs} | by_stability(found, is_true))
    show("Components that match a true signature", rows)


def icews(args: argparse.Namespace) -> None:
    task, rows = outside.icews(Path(args.data)), []
    options = {"num_chains": 10, "num_warmup": 150, "num_samples": 50}
    fits = [fit(task.train, 400, "gibbs", seed=args.seed + n, **options) for n in range(2)]
    for found, other in itertools.permutations(fits):
        stacks = (np.vstack(list(each.factors.values())) for each in (found, other))
        is_back = congruence(*stacks, task.train.shape).max(axis=1) >= 0.9
        scores = [
            task.score(with_chains(found, chains_of(found)[:n]))["log share"] for n in (2, 10)
        ]
        rows.append(by_stability(found, is_back) | {"score, 2 chains": scores[0], "10": scores[1]})
    show("ICEWS: components that come back in an independent fit", rows)


def by_stability(found: bnbcp.Fit, is_right: np.ndarray) -> dict[str, str]:
    is_stable = found.summary()["stable"].to_numpy()
    groups = {"stable": is_right[is_stable], "others": is_right[~is_stable]}
    return {name: f"{each.sum()} of {len(each)}" for name, each in groups.items()}


def real_tensors(folder: Path) -> Iterator[tuple[str, bnbcp.CountTensor, int]]:
    yield "flights", bnbcp.load_flights(), 20
    yield "disruptions", load_disruptions(), 8
    with np.load(folder / "g20.npz") as file:
        yield "G20", bnbcp.CountTensor.from_array(file["counts"]), 10
    with np.load(folder / "timelines" / "sotu.npz") as file:
        yield "State of the Union", bnbcp.CountTensor.from_array(file["counts"]), 8


def seeds(args: argparse.Namespace) -> None:
    rows = []
    for name, tensor, max_rank in real_tensors(Path(args.data)):
        train, heldout = tensor.split(0.1, max_zeros=30_000)
        singles = [fit(train, max_rank, seed=seed) for seed in range(9)]
        kinds = {
            "one run": singles,
            "two restarts": [fit(train, max_rank, seed=20 + n, num_restarts=2) for n in range(4)],
            "lists of three": [singles[start : start + 3] for start in range(0, 9, 3)],
        }
        rows.append({"data": name})
        for kind, models in kinds.items():
            pairs = itertools.combinations(models, 2)
            losers = [bnbcp.compare({"a": a, "b": b}, heldout).iloc[1] for a, b in pairs]
            apart = sum(-each["difference"] > 2 * each["difference_se"] for each in losers)
            rows[-1][kind] = f"{apart} of {len(losers)}"
        halved = [fit(train, max_rank // 2, seed=seed) for seed in range(3)]
        loser = bnbcp.compare({"a": singles[:3], "b": halved}, heldout).iloc[1]
        rows[-1]["half the rank, in errors"] = -loser["difference"] / loser["difference_se"]
    show("Pairs of seeds of one model that compare puts two standard errors apart", rows)


def sampled_cells(args: argparse.Namespace) -> None:
    prior, weights = bnbcp.Prior(concentration=0.2), [2e4, 1e4, 5e3, 2e3]
    found = fit(bnbcp.simulate((60, 50, 24), 4, weights=weights, prior=prior).tensor, 6)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Estimated shape")  # it is counted here
        sizes = {"all 72,000": 10**6, "10,000": 5000, "2,000": 1000}
        loos = {name: found.loo(num_draws=200, num_cells=n) for name, n in sizes.items()}
    show(
        "LOO",
        [
            {"cells": name} | each._asdict() | {"elpd": round(each.elpd)}
            for name, each in loos.items()
        ],
    )
    data = found.to_arviz(posterior_predictive=True, num_draws=100)
    replicated = (data.posterior_predictive["counts"] > 0).sum("cell")
    row = {"observed": int((data.observed_data["counts"] > 0).sum())}
    row |= {"replicated": float(replicated.mean()), "sd": float(replicated.std())}
    show("Nonzeros among the cells that ArviZ plots", [row])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="the folder that docs/benchmarks.md describes")
    parser.add_argument("--fits", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0, help="of the parts signatures and icews")
    parts = (false_alarms, verdicts, faults, advice, seeds, sampled_cells, signatures, icews)
    run_parts(parser, {part.__name__: part for part in parts})
