"""What a fit costs beside its passes over the cells: threads, saving, diagnosing and empty ranks.

Run it on a quiet machine, with no variable that limits BLAS.
"""

import argparse
import multiprocessing
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from common import in_new_process, run_parts, show, variant

import bnbcp_ppl as bnbcp

SEEDS = (0, 1)
SEASON = bnbcp.Prior(dynamic="hour", season=168)


def hourly(num_series: int, num_hours: int) -> bnbcp.CountTensor:
    hours = np.arange(num_hours) * np.pi
    means = 15 * np.exp(np.sin(hours / 12) + 0.4 * np.sin(hours / 84))
    counts = np.random.default_rng(0).poisson(means, (num_series, num_hours))
    return bnbcp.CountTensor.from_array(counts, ["series", "hour"])


FITS: dict[str, Callable[..., bnbcp.Fit]] = {
    "flights": lambda **options: bnbcp.fit(bnbcp.load_flights(), **options),
    "season": lambda **options: bnbcp.fit(hourly(30, 672), prior=SEASON, **options),
    "gibbs": lambda **options: bnbcp.fit(
        bnbcp.load_disruptions(), 8, "gibbs", num_warmup=40, num_samples=40, **options
    ),
    "stepped": lambda **options: bnbcp.fit(
        hourly(30, 672), 4, model=variant("smooth_time"), num_steps=300, **options
    ),
    "jax": lambda **options: bnbcp.fit(bnbcp.load_flights(), 8, backend="jax", **options),
}


def clocked(call: Callable[[], Any]) -> dict[str, float]:
    wall, processor = time.perf_counter(), time.process_time()
    call()
    seconds = time.perf_counter() - wall
    return {"seconds": seconds, "cores": (time.process_time() - processor) / seconds}


def one_thread(_: Any) -> None:
    options, rows = {"tuning": bnbcp.Tuning(num_threads=1), "progress": False}, []
    for name, fit in FITS.items():
        rows.append({"fit": name} | clocked(lambda fit=fit: fit(**options)))
    show("With num_threads=1", rows)


def _seconds(name: str, seed: int) -> float:
    bnbcp.fit(hourly(5, 24), 2, progress=False)  # so that no import is timed
    return clocked(lambda: FITS[name](seed=seed, progress=False))["seconds"]


def side_by_side(_: Any) -> None:
    def seconds(name: str, seed: int, count: int) -> float:
        with ProcessPoolExecutor(count, multiprocessing.get_context("spawn")) as pool:
            return max(pool.map(_seconds, [name] * count, [seed] * count))

    rows = []
    for name in ("flights", "season", "gibbs"):
        for seed in SEEDS:
            one, two = seconds(name, seed, 1), seconds(name, seed, 2)
            rows.append({"fit": name, "seed": seed, "one": one, "two": two, "ratio": two / one})
    show("Seconds for one process, and for two side by side", rows)


def saving(_: Any) -> None:
    prior = bnbcp.Prior(concentration=0.3)
    tensor = bnbcp.simulate((200, 150), 3, weights=[1000] * 3, prior=prior).tensor
    fit = bnbcp.fit(tensor, 10, "gibbs", num_warmup=20, num_samples=200, progress=False)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "fit.nc")
        calls = {"save": lambda: fit.save(path), "load": lambda: bnbcp.load(path)}
        show("A sparse Gibbs fit", [{"step": name} | clocked(x) for name, x in calls.items()])


def many_modes(_: Any) -> None:
    cells, rows = np.random.default_rng(0).integers(0, 5, (60, 16)), []
    for size in (3, 8, 16):
        tensor = bnbcp.CountTensor(cells[:, :size], np.full(60, 4), (5,) * size)
        fit = bnbcp.fit(tensor, 3, num_steps=30, progress=False)
        rows.append({"modes": size} | clocked(fit.diagnose))
    show("diagnose, on 60 nonzeros", rows)


def _at_the_largest_rank() -> None:
    tensor = bnbcp.CountTensor.from_array(np.random.default_rng(0).poisson(3, (6, 5, 4)))
    bnbcp.fit(tensor, 10_000, "gibbs", num_steps=20, progress=False)


def largest_rank(_: Any) -> None:
    show("Gibbs on 120 cells at max_rank=10,000", [{"GB": in_new_process(_at_the_largest_rank)[1]}])


if __name__ == "__main__":
    parts = (one_thread, side_by_side, saving, many_modes, largest_rank)
    run_parts(argparse.ArgumentParser(description=__doc__), {x.__name__: x for x in parts})
