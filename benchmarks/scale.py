"""Simulated tensors of the paper's food size and ten times that: time, rank and memory."""

import argparse
import functools
import itertools
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import (
    ENGINES,
    cp_rates,
    in_new_process,
    median_seconds,
    run_parts,
    show,
    snapshots,
    warmed_state,
)

import bnbcp_ppl as bnbcp
from bnbcp_ppl.inference.algorithms import cdf, svi, vb
from bnbcp_ppl.inference.settings import Settings
from bnbcp_ppl.inference.sources import batches
from bnbcp_ppl.model.simulation import draw_counts

SHAPE, MODES = (117_054, 438, 67_095), ["household", "store", "item"]
EVENTS, TRUE_RANK, MAX_RANK = 6.21e6, 60, 100  # nearly every event has a cell to itself
BUSY_SHAPE = (10_000, 8_000, 2_000)
TENFOLD = 10.3  # times the events, which fall on ten times the cells
NEAR = 0.01  # of the converged score


@functools.cache
def simulated(divisor: int = 1) -> Any:
    weights = np.geomspace(5, 1, TRUE_RANK)
    weights *= EVENTS / divisor / weights.sum()
    shape, prior = [size // divisor for size in SHAPE], bnbcp.Prior(concentration=0.02)
    return bnbcp.simulate(shape, TRUE_RANK, weights=weights, prior=prior, modes=MODES)


def more_events(truth: Any, share: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    factors = list(truth.factors.values())
    return draw_counts(share * truth.weights, factors, np.random.default_rng(seed))


def trace(folder: Path, method: str) -> list[dict[str, float]]:
    """The score is the mean log of a new event's cell's share of the total rate."""
    with np.load(folder / "food.npz") as file:
        tensor = bnbcp.CountTensor(file["cells"], file["counts"], SHAPE, modes=MODES)
        cells, counts = file["new_cells"], file["new_counts"]
    lengths = {"num_warmup": 30, "num_samples": 30} if method == "gibbs" else {}
    rows = []
    for seconds, fit in snapshots(tensor, Settings(method, MAX_RANK, **lengths)):
        score = np.average(np.log(fit.predict(cells) / tensor.total), weights=counts)
        rows.append({"seconds": seconds, "score": score, "rank": fit.rank})
        del fit  # so that the peak is that of one fit
    return rows


def summarised(method: str, points: list[dict[str, float]], peak: float) -> dict[str, Any]:
    near = next(p for p in points if p["score"] > points[-1]["score"] * (1 + NEAR))
    return {"method": method, **points[-1], "within 1% at": near["seconds"], "GB": peak}


def food(args: argparse.Namespace) -> None:
    truth, rows = simulated(), []
    cells, counts = more_events(truth, 0.01, seed=1)
    rates = cp_rates(truth.weights, truth.factors.values(), cells)
    best = np.average(np.log(rates / truth.weights.sum()), weights=counts)
    with tempfile.TemporaryDirectory() as folder:
        arrays = {"cells": truth.tensor.indices, "counts": truth.tensor.counts}
        np.savez(Path(folder) / "food.npz", **arrays, new_cells=cells, new_counts=counts)
        for method in args.engines:
            points, peak = in_new_process(trace, Path(folder), method)
            rows.append(summarised(method, points, peak))
    show(f"{truth.tensor}, max_rank={MAX_RANK}; the truth scores {best:.3f}", rows)


def minibatch(args: argparse.Namespace) -> None:
    rows, rng = [], np.random.default_rng(0)
    for divisor in (10, 1):
        tensor = simulated(divisor).tensor
        state, _ = warmed_state(tensor, MAX_RANK, steps=0)
        dealt = itertools.cycle(batches.deal(tensor, state.model.likelihood, "numba", 10_000, rng))
        row = {"shape": tensor.shape, "nonzeros": tensor.nnz, "labels met": len(next(dealt).rows)}
        for name, step in (
            ("SVI", svi.step),
            ("CDF", functools.partial(cdf.step, rng=rng, num_draws=None)),
        ):

            def one_step(step: Any = step, state: Any = state, dealt: Any = dealt) -> None:
                step(state, next(dealt), 0.01)

            row[name] = 1e3 * median_seconds(one_step, 101)
        rows.append(row)
    show(f"A step on 10,000 nonzeros at rank {MAX_RANK}, in ms", rows)


def stream(
    folder: Path, method: str, limit: float, cells: np.ndarray, counts: np.ndarray
) -> list[dict[str, float]]:
    """The clock starts after the scan, and includes the shuffle to disk."""
    scanned, rows = bnbcp.scan_parquet(folder, MODES, "n"), []
    labelled = pd.DataFrame(cells, columns=MODES)
    for seconds, fit in snapshots(scanned, Settings(method, 50), growth=1.04):
        score = np.average(np.log(fit.predict(labelled) / scanned.total), weights=counts)
        rows.append({"seconds": seconds, "steps": fit.num_steps, "score": score, "rank": fit.rank})
        if seconds > limit:
            break
    return rows


def online(args: argparse.Namespace) -> None:
    """Thousands of nonzeros a label, from Parquet."""
    rng, weights, rows = np.random.default_rng(0), np.geomspace(5, 1, 30), []
    weights *= args.events / weights.sum()
    factors = [rng.dirichlet(np.full(size, 0.1), len(weights)).T for size in BUSY_SHAPE]
    new_events = draw_counts(weights * 5e4 / args.events, factors, rng)
    with tempfile.TemporaryDirectory() as folder:
        for part in range(10):
            cells, counts = draw_counts(weights / 10, factors, rng)
            frame = pd.DataFrame(cells.astype(np.int32), columns=MODES).assign(n=counts)
            frame.to_parquet(Path(folder) / f"{part}.parquet")
        for method in (each for each in args.engines if each != "gibbs"):
            points, peak = in_new_process(stream, Path(folder), method, args.seconds, *new_events)
            rows.append(summarised(method, points, peak) | {"first step at": points[0]["seconds"]})
            show(method, rows[-1:])
    show(f"{args.events:,.0f} events in {BUSY_SHAPE}, rank {len(weights)}, max_rank=50", rows)


def linear(args: argparse.Namespace) -> None:
    rows = []
    for multiple in (1, 3.2, TENFOLD):
        tensor = bnbcp.CountTensor(*more_events(simulated(), multiple, seed=0), SHAPE)
        state, data = warmed_state(tensor, MAX_RANK, steps=0)
        seconds = median_seconds(lambda state=state, data=data: vb.step(state, data), 3)
        rows.append({"nonzeros": tensor.nnz, "seconds": seconds, "ns": 1e9 * seconds / tensor.nnz})
    show(f"A batch VB step at rank {MAX_RANK}, and its time for each nonzero", rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--engines", nargs="+", choices=ENGINES, default=ENGINES)
    parser.add_argument("--events", type=float, default=6.1e7, help="of the part `online`")
    parser.add_argument("--seconds", type=float, default=np.inf, help="likewise, a cap on each fit")
    run_parts(parser, {part.__name__: part for part in (food, minibatch, online, linear)})
