"""Forecasts from rolling origins, beside the naive, the seasonal naive and the mean forecast."""

import argparse
import itertools
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import outside
import pandas as pd
from common import run_parts, show
from scipy.special import xlogy

import bnbcp_ppl as bnbcp


def deviance(counts: np.ndarray, means: np.ndarray) -> float:
    return float(2 * np.mean(xlogy(counts, counts / means) - counts + means))


def baselines(past: np.ndarray, horizon: int, season: int) -> dict[str, np.ndarray]:
    """The first two take a tenth of the mean, so that no rate is zero."""
    mean = past.mean(axis=-1, keepdims=True) + 1e-3
    alike = [
        past[..., (past.shape[-1] + h) % season :: season].mean(axis=-1) for h in range(horizon)
    ]
    before = past[..., np.arange(horizon) % season - season]
    return {
        "naive": 0.9 * past[..., -1:] + 0.1 * mean,
        "seasonal naive": np.where(before > 0, before, 0.1 * mean),
        "seasonal mean": 0.9 * np.stack(alike, axis=-1) + 0.1 * mean,
        "mean": mean,
    }


def trial(
    counts: np.ndarray, origin: int, horizon: int, season: Any, args: Any, seed: int
) -> dict[str, float]:
    past, future = counts[..., :origin], counts[..., origin : origin + horizon]
    tensor, options = (
        bnbcp.CountTensor.from_array(past),
        {"seed": seed, "progress": False, "likelihood": args.likelihood},
    )
    started = time.perf_counter()
    fit = bnbcp.fit(tensor, prior=bnbcp.Prior(dynamic=tensor.modes[-1], season=season), **options)
    row = {"seconds": time.perf_counter() - started, "rank": fit.rank}
    if args.timed:
        started = time.perf_counter()
        bnbcp.fit(tensor, **options)
        row["without time"] = time.perf_counter() - started
    series = pd.DataFrame(np.argwhere(np.ones(past.shape[:-1])), columns=tensor.modes[:-1])
    cells, totals = fit.forecast(horizon, series), fit.forecast(horizon)
    row["ours"] = deviance(future.ravel(), cells["expected"].to_numpy())
    row |= {
        name: deviance(future, x) for name, x in baselines(past, horizon, np.max(season)).items()
    }
    covered = pd.Series(future.ravel()).between(cells["low"], cells["high"])
    sums = pd.Series(future.reshape(-1, horizon).sum(axis=0))
    row["large cells covered"] = covered[cells["expected"] >= 10].mean()
    return row | {"totals covered": sums.between(totals["low"], totals["high"]).mean()}


def year_ahead(args: argparse.Namespace) -> None:
    counts = np.load(args.data / "panel/norovirus.npz")["counts"]
    show(
        "Norovirus, a year ahead", [trial(counts, 234, 52, 52, args, s) for s in range(args.seeds)]
    )


def four_weeks(args: argparse.Namespace) -> None:
    counts, origins = np.load(args.data / "panel/norovirus.npz")["counts"], range(234, 286, 9)
    rows = [
        pd.DataFrame([trial(counts, origin, 4, 52, args, seed) for origin in origins]).mean()
        for seed in range(args.seeds)
    ]
    show("Norovirus, four weeks ahead of six origins", pd.DataFrame(rows))


def metro(args: argparse.Namespace) -> None:
    counts = (
        np.load(args.data / "panel/metro.npz")["counts"].astype(int).reshape(80, -1, 6).sum(axis=2)
    )
    rows = [trial(counts, 22 * 18, 3 * 18, (18, 126), args, seed) for seed in range(args.seeds)]
    show("Metro by the hour, the last three days", rows)


def danish(args: argparse.Namespace) -> None:
    with np.load(args.data / "danish-deaths.npz") as file:
        counts, people = file["counts"], file["exposure"]
    prior, rows = bnbcp.Prior(dynamic="week", season=365.2425 / 7), []
    for seed, origin in itertools.product(range(args.seeds), (574, 626, 678, 730)):
        past = bnbcp.CountTensor.from_array(counts[:, :origin], ["age", "week"])
        options = {"prior": prior, "likelihood": args.likelihood, "seed": seed, "progress": False}
        fit = bnbcp.fit(past.with_exposure(people[:, :origin]), 10, **options)
        before, after = (np.s_[:, start : start + 52] for start in (origin - 52, origin))
        table = fit.forecast(52, {"age": range(len(counts))}, exposure=people[after])
        rates = counts[before].sum(axis=1) / people[before].sum(axis=1)
        ours = deviance(counts[after].ravel(), table["expected"].to_numpy())
        last = deviance(counts[after], rates[:, None] * people[after])
        rows.append({"seed": seed, "rank": fit.rank, "ours": ours, "last year's mean": last})
    show("Danish deaths, a year ahead of four origins", pd.DataFrame(rows).groupby("seed").mean())


def timelines(args: argparse.Namespace) -> None:
    rows = []
    for name in ("dblp", "nips", "sotu"):
        task = outside.timeline(args.data, name)
        for seed, season in [*((seed, None) for seed in range(args.seeds)), (0, 7)]:
            prior = bnbcp.Prior(dynamic="year", season=season)
            options = {"likelihood": args.likelihood, "seed": seed, "progress": False}
            fit = bnbcp.fit(task[0], prior=prior, **options)
            rows.append({"table": name, "seed": seed, "false season": season} | task[1](fit))
    show("Whole missing years: mean Poisson deviance", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bnbcp.FitWarning)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that docs/benchmarks.md describes")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--likelihood", default="poisson")
    parser.add_argument("--timed", action="store_true", help="also fit without a model of time")
    run_parts(parser, {x.__name__: x for x in (year_ahead, four_weeks, metro, danish, timelines)})
