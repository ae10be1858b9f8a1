"""Prediction on other people's sparse data and missing cells, beside the simple alternatives."""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np
import outside
import pandas as pd
from common import in_new_process, median_seconds, run_parts, show, snapshots, variant

import bnbcp_ppl as bnbcp
from bnbcp_ppl.compiler.built_in import built_in
from bnbcp_ppl.inference.algorithms import collapsed
from bnbcp_ppl.inference.mcmc import transitions
from bnbcp_ppl.inference.settings import Settings
from bnbcp_ppl.inference.sources import batches


def fitted(
    task: outside.Task, max_rank: int, method: str, seed: int, **options: Any
) -> dict[str, Any]:
    started, options = time.perf_counter(), {"likelihood": "poisson"} | options
    options |= {"num_chains": 2} if method == "gibbs" else {}
    fit = bnbcp.fit(task.train, max_rank, method, seed=seed, progress=False, **options)
    row = {"method": method, "max_rank": max_rank, "seed": seed, "rank": fit.rank}
    row |= {"restarts": options.get("num_restarts", 1), "seconds": time.perf_counter() - started}
    return row | task.score(fit)


def _icews_gibbs(folder: Path, max_rank: int, seed: int) -> dict[str, Any]:
    return fitted(outside.icews(folder), max_rank, "gibbs", seed)


def icews(args: argparse.Namespace) -> None:
    task, rows = outside.icews(args.data), []
    for seed in range(args.seeds):
        rows += [fitted(task, 100, "vb", seed, num_restarts=n) for n in (1, 4)]
        row, peak = in_new_process(_icews_gibbs, args.data, 400, seed)
        rows.append(row | {"GB": peak})
    show("ICEWS", rows)


def icews_wide(args: argparse.Namespace) -> None:
    runs = [in_new_process(_icews_gibbs, args.data, 1500, seed) for seed in range(args.seeds)]
    show("ICEWS", [row | {"GB": peak} for row, peak in runs])


def icews_monthly(args: argparse.Namespace) -> None:
    task, events = outside.icews(args.data), outside.icews_events(args.data)
    is_held, fit = outside.held_out(len(events), 0.1), None
    for _, month in events.groupby(events["date"].dt.end_time.dt.to_period("M")):
        # A month brings the labels of all its events, so that its held-out ones can be scored.
        cells, labels = outside.numbered(month)
        tensor = outside.of_events(cells[~is_held[month.index]], labels)
        fit = (
            bnbcp.update(fit, tensor)
            if fit
            else bnbcp.fit(tensor, 100, likelihood="poisson", progress=False)
        )
    shares = fit.predict(events[is_held]) / task.train.total
    show(
        "ICEWS by VB at max_rank=100, updated month by month",
        [{"log share": np.log(shares).mean()}],
    )


def speeches(args: argparse.Namespace) -> None:
    import tomotopy

    task, rows = outside.speeches(), []
    tokens = np.repeat(task.train.indices, task.train.counts, axis=0)
    for seed in range(args.seeds):
        lda, kept = tomotopy.LDAModel(k=100, seed=seed), []
        for passage, words in pd.Series(tokens[:, 1].astype(str)).groupby(tokens[:, 0]):
            lda.add_doc(words.tolist())
            kept.append(passage)
        started = time.perf_counter()
        lda.train(500, workers=1)
        seconds = time.perf_counter() - started
        mixtures = pd.DataFrame([doc.get_topic_dist() for doc in lda.docs], kept)
        topics = pd.DataFrame(
            np.transpose([lda.get_topic_word_dist(k) for k in range(100)]),
            map(int, lda.used_vocabs),
        )
        passages, words = task.heldout.T
        shares = mixtures.reindex(passages).to_numpy() * topics.reindex(words).to_numpy()
        target = np.nanmean(np.log(shares.sum(axis=1)))  # leaving out what it has no word for
        rows.append(
            {
                "method": "tomotopy",
                "seed": seed,
                "seconds": seconds,
                "log p": target,
                "ns an event": seconds * 2e6 / len(tokens),
            }
        )

        alone = Settings("gibbs", 100, seed, num_chains=1)
        passed = next(
            s for s, fit in snapshots(task.train, alone, 1.1) if task.score(fit)["log p"] > target
        )
        rows.append(
            {
                "method": "gibbs, until it passes that",
                "seed": seed,
                "seconds": passed,
                "ns an event": _sweep_ns(task.train),
            }
        )
        rows += [fitted(task, 100, method, seed) for method in ("gibbs", "vb")]
    show("Speeches", rows)


def _sweep_ns(tensor: bnbcp.CountTensor) -> float:
    (model, _), rng = built_in(tensor, 100, None, None), np.random.default_rng(0)
    events = transitions.random_start(model, batches.whole(tensor, model.likelihood), rng)
    return 1e9 * median_seconds(lambda: collapsed.sweep(events, rng)) / tensor.total


def ratings(args: argparse.Namespace) -> None:
    task, rows = outside.ratings(), []
    seen = np.zeros(task.train.shape)
    seen[tuple(task.train.indices.T)] = 1
    peers = {"popularity": np.tile(seen.sum(axis=0), (len(seen), 1))}
    for penalty in (100, 300, 1000):  # EASE, by Woodbury's identity, since users are few
        solved = np.linalg.solve(seen @ seen.T + penalty * np.eye(len(seen)), seen)
        diagonal = 1 - (seen * solved).sum(axis=0)
        peers[f"EASE, penalty {penalty}"] = seen - penalty * solved / diagonal
    for seed in range(args.seeds):
        peers[f"hpfrec, 20 components, seed {seed}"] = _hpfrec(task.train, seed)
        rows += [fitted(task, 50, "gibbs", seed), fitted(task, 50, "vb", seed, num_restarts=4)]
        presence = fitted(task, 50, "gibbs", seed, likelihood="bernoulli")
        rows.append(presence | {"method": "gibbs, bernoulli"})
    rows += [
        {"method": name, "NDCG@10": outside.ndcg(scores, task.train, task.heldout)}
        for name, scores in peers.items()
    ]
    show("Ratings", rows)


def _hpfrec(train: bnbcp.CountTensor, seed: int) -> np.ndarray:
    from hpfrec import HPF

    table = pd.DataFrame({"UserId": train.indices[:, 0], "ItemId": train.indices[:, 1], "Count": 1})
    model = HPF(k=20, reindex=False, verbose=False, random_seed=seed + 1).fit(table)
    scores = np.zeros(train.shape)
    scores[: len(model.Theta), : len(model.Beta)] = model.Theta @ model.Beta.T
    return scores


def g20(args: argparse.Namespace) -> None:
    task, rows = outside.g20(args.data), []
    for seed in range(args.seeds):
        rows += [fitted(task, 50, "vb", seed, num_restarts=n) for n in (1, 4)]
        rows.append(fitted(task, 50, "gibbs", seed))
        gamma = fitted(task, 50, "vb", seed, model=variant("bayes_ptf"))
        rows.append(gamma | {"method": "vb, bayes_ptf"})
    show("G20", rows)


def timelines(args: argparse.Namespace) -> None:
    rows = [
        {"table": name} | fitted(outside.timeline(args.data, name), 50, "vb", seed)
        for name in ("dblp", "nips", "sotu")
        for seed in range(args.seeds)
    ]
    show("Timelines", rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that docs/benchmarks.md describes")
    parser.add_argument("--seeds", type=int, default=3)
    parts = (icews, icews_wide, icews_monthly, speeches, ratings, g20, timelines)
    run_parts(parser, {part.__name__: part for part in parts})
