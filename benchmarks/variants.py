"""Variants beside BNBCP: their speed on GDELT, forecasts, and what known structure buys."""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np
import outside
import pandas as pd
from common import run_parts, show, variant
from signatures import f1

import bnbcp_ppl as bnbcp


def timed(*args: Any, **options: Any) -> tuple[bnbcp.Fit, float]:
    started = time.perf_counter()
    return bnbcp.fit(
        *args, progress=False, **{"likelihood": "poisson"} | options
    ), time.perf_counter() - started


def speed(args: argparse.Namespace) -> None:
    train, heldout = bnbcp.read_tensor(args.data / "gdelt.mat").split(0.05, seed=0)
    (sender, *_, week), events = train.modes, train.to_frame()
    sent, received, actions = (
        events.groupby(mode)["count"].sum().reindex(train.labels[mode], fill_value=0) + 1.0
        for mode in train.modes[:3]
    )
    sizes = pd.DataFrame({"sent": sent, "received": received.to_numpy()})
    options = {
        "BNBCP": {},
        "bayes_ptf": {"model": variant("bayes_ptf")},
        "known_profiles": {"model": variant("known_profiles", profiles=actions.to_frame("usual"))},
        "symmetric_network": {"model": variant("symmetric_network")},
        "exposure": {"model": variant("exposure", exposure=sent.rename_axis(sender))},
        "dynamic": {"prior": bnbcp.Prior(dynamic=week)},
        "smooth_time": {"model": variant("smooth_time")},
        "covariates": {"model": variant("covariates", covariates=np.log(sizes))},
    }
    for name in args.models or options:
        fit, seconds = timed(train, 50, seed=args.first_seed, **options[name])
        row = {"seconds": seconds, "steps": fit.num_steps, "score": fit.score(heldout)[0] / 1e6}
        show(f"GDELT's cell split at rank 50, {name}: log-likelihood in millions", [row])


def forecasts(args: argparse.Namespace) -> None:
    rows = []
    tasks = {name: outside.timeline(args.data, name) for name in ("dblp", "nips", "sotu")}
    for (name, task), seed in ((each, seed) for each in tasks.items() for seed in seeds(args)):
        fit, seconds = timed(task.train, seed=seed, prior=bnbcp.Prior(dynamic="year"))
        rows.append({"timeline": name, "seed": seed, **task.score(fit), "seconds": seconds})
    show("Timelines: mean deviance of the held-out years", rows)


def icews(args: argparse.Namespace) -> None:
    task, rows = outside.icews_forecast(args.data), []
    for seed in seeds(args):
        options = {"seed": seed, "prior": bnbcp.Prior(dynamic="date")}
        fit, seconds = timed(task.train, 400, "gibbs", **options)
        rows.append({"seed": seed, **task.score(fit), "seconds": seconds})
    show("ICEWS: the last four weeks, by Gibbs at max_rank=400", rows)


def wandering_series(seed: int, ahead: int) -> tuple[bnbcp.CountTensor, np.ndarray]:
    """Three components whose levels wander, and the counts of the periods that follow."""
    rng = np.random.default_rng(seed)
    drift, concentration = rng.uniform(0.05, 0.3), 10 ** rng.uniform(0.7, 2.3)
    levels = np.exp(rng.normal(0, drift, (3, 40 + ahead)).cumsum(axis=1))
    levels /= levels[:, :40].mean(axis=1, keepdims=True)
    weekly = rng.gamma(concentration * levels, 1 / concentration) * [[300], [150], [80]]
    shops, items = (rng.dirichlet(np.full(size, 0.3), 3) for size in (10, 12))
    counts = rng.poisson(np.einsum("ri,rj,rt->ijt", shops, items, weekly))
    modes = ["shop", "item", "week"]
    return bnbcp.CountTensor.from_array(counts[..., :40], modes), counts[..., 40:]


def coverage(args: argparse.Namespace) -> None:
    rows = []
    for method, seed in (
        (method, seed) for method in ("vb", "gibbs") for seed in range(args.series)
    ):
        past, future = wandering_series(seed, 8)
        lengths = (
            {"num_warmup": 100, "num_samples": 150, "num_chains": 1} if method == "gibbs" else {}
        )
        fit, _ = timed(past, 6, method, prior=bnbcp.Prior(dynamic="week"), **lengths)
        for of, given, true in (
            ("totals", None, future.sum(axis=(0, 1))),
            ("shops", {"shop": range(10)}, future.sum(axis=1).ravel()),
        ):
            table = fit.forecast(8, given)
            is_in = ((table["low"] <= true) & (true <= table["high"])).to_numpy().reshape(-1, 8)
            covered = {
                "all": is_in.mean(),
                "next": is_in[:, 0].mean(),
                "eighth": is_in[:, 7].mean(),
            }
            rows.append({"method": method, "of": of, **covered})
    show(
        "Coverage of 90% forecast intervals",
        pd.DataFrame(rows).groupby(["method", "of"]).mean().reset_index(),
    )


def school(args: argparse.Namespace) -> None:
    from sklearn.cluster import KMeans

    names = ["seconds", "i", "j", "class_i", "class_j"]
    contacts = pd.read_csv(args.data / "primaryschool.csv.gz", sep="\t", names=names)
    classes = (
        pd.concat([contacts.set_index(k)[f"class_{k}"] for k in "ij"]).groupby(level=0).first()
    )
    bins, _ = pd.factorize((contacts["seconds"] - contacts["seconds"].min()) // 780, sort=True)
    cells = np.column_stack([*(classes.index.get_indexer(contacts[k]) for k in "ij"), bins])
    cells = np.unique(np.vstack([cells, cells[:, [1, 0, 2]]]), axis=0)
    tensor = bnbcp.CountTensor(
        cells, np.ones(len(cells)), cells.max(axis=0) + 1, modes=["i", "j", "bin"]
    )
    rows = []
    for seed in seeds(args):
        fit, seconds = timed(tensor, 13, seed=seed, model=variant("symmetric_network"))
        found = set()
        for loadings in fit.factors["i"].to_numpy().T:
            clusters = KMeans(2, n_init=3, random_state=0).fit(loadings[:, None])
            members = set(classes[clusters.labels_ == clusters.cluster_centers_.argmax()]) - {
                "Teachers"
            }
            found |= members if len(members) == 1 else set()
        rows.append({"seed": seed, "classes": len(found), "seconds": seconds})
    show("School, with a shared factor at max_rank=13", rows)


def known(args: argparse.Namespace) -> None:
    with np.load(args.data / "signatures" / "fifteen.npz") as file:
        tensor, true = (
            bnbcp.CountTensor.from_array(file["counts"], ["type", "sample"]),
            file["signatures"],
        )
    rows = []
    for seed in seeds(args):
        chosen = np.random.default_rng(seed).choice(15, 5, replace=False)
        profiles = pd.DataFrame(true[:, chosen]).rename(columns=str).rename_axis("type")
        fit, seconds = timed(tensor, seed=seed, model=variant("known_profiles", profiles=profiles))
        found = fit.factors["type"].rename(columns=fit.names)
        named = sum(np.allclose(found[name], profiles[name], atol=1e-3) for name in profiles)
        rows.append(
            {"seed": seed, "named": named, "F1": f1(true, found.to_numpy()), "seconds": seconds}
        )
    show("Fifteen signatures, five of them given", rows)


def seeds(args: argparse.Namespace) -> range:
    return range(args.first_seed, args.first_seed + args.seeds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of benchmark data")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--series", type=int, default=20, help="simulated ones, for the coverage")
    parser.add_argument("--models", nargs="+", help="whose speed to measure (default: all)")
    run_parts(parser, {f.__name__: f for f in (speed, forecasts, icews, coverage, school, known)})
