"""Eight real tables, scored on held-out cells beside a log-linear model. It judges every change.

It uses public names only, so it also measures an earlier release that is put on `PYTHONPATH`.
"""

import argparse
import itertools
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import bnbcp_ppl as bnbcp

FILES = {
    "metro": "panel/metro.npz",
    "births": "panel/births.npz",
    "rodents": "panel/rodents.npz",
    "norovirus": "panel/norovirus.npz",
    "g20": "g20.npz",
    "sotu": "timelines/sotu.npz",
    "nips": "timelines/nips.npz",
    "dblp": "timelines/dblp.npz",
}


class Table(NamedTuple):
    counts: np.ndarray
    is_fitted: np.ndarray
    is_held: np.ndarray

    @property
    def train(self) -> bnbcp.CountTensor:
        return bnbcp.CountTensor.from_array(self.counts).with_missing(np.argwhere(~self.is_fitted))


def table(folder: Path, name: str, split: int = 0) -> Table:
    with np.load(folder / FILES[name]) as file:
        counts = file["counts"].astype(np.int64)
    is_held = np.random.default_rng(split).random(counts.shape) < (0.3 if name == "metro" else 0.2)
    exists = np.ones(counts.shape, bool)
    if name == "g20":  # a country does not act on itself
        exists[np.diag_indices(len(counts))] = False
    return Table(counts, exists & ~is_held, exists & is_held)


def log_linear(data: Table) -> float:
    """The model with all margins of one mode less than the table, by proportional fitting. Each
    label gets up to half an event, so that no rate is zero. It is scored as negative binomial, at
    the dispersion that suits the fitted cells best."""
    seen = data.counts * data.is_fitted
    rates = np.full(seen.shape, seen.sum() / data.is_fitted.sum())
    seen = seen + data.is_fitted * 0.5 / max(seen.shape)
    for _, axis in itertools.product(range(200), range(seen.ndim)):
        wanted, have = (x.sum(axis, keepdims=True) for x in (seen, rates * data.is_fitted))
        rates *= np.divide(wanted, have, out=np.ones_like(have), where=have > 0)

    def score(cells: np.ndarray, excess: float) -> float:
        counts, means = data.counts[cells], rates[cells]
        return stats.nbinom.logpmf(counts, means / excess, 1 / (1 + excess)).mean()

    best = max(np.geomspace(1e-3, 1e3, 121), key=lambda excess: score(data.is_fitted, excess))
    return score(data.is_held, best)


def fitted(data: Table, max_rank: int, seed: int, **options: Any) -> dict[str, Any]:
    train, started = data.train, time.perf_counter()
    fit = bnbcp.fit(train, max_rank, seed=seed, progress=False, **options)
    seconds = time.perf_counter() - started
    cells, counts = np.argwhere(data.is_held), data.counts[data.is_held]
    expected, low, high = fit.predict_interval(cells)[["expected", "low", "high"]].to_numpy().T
    is_covered = pd.Series((low <= counts) & (counts <= high))[expected >= 10]
    bands = is_covered.groupby(np.log10(expected[expected >= 10]).astype(int)).agg(["mean", "size"])
    errors = (expected - counts)[counts > 0]
    return {
        "score": fit.log_prob(cells, counts).mean(),
        "rank": fit.rank,
        "seconds": seconds,
        "coverage": "/".join(f"{x:.2f}" for x in bands["mean"][bands["size"] >= 50]) or "-",
        "rmse": np.sqrt(np.mean(errors**2)),
        "mape": np.mean(np.abs(errors) / counts[counts > 0]),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that docs/benchmarks.md describes")
    parser.add_argument("--names", nargs="+", choices=list(FILES), default=list(FILES))
    parser.add_argument("--max-ranks", nargs="+", type=int, default=[25, 50, 200])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--split", type=int, default=0, help="the seed of the held-out cells")
    parser.add_argument("--likelihood", help="by default it is learned")
    parser.add_argument("--method", default="vb")
    parser.add_argument("--restarts", type=int)
    args = parser.parse_args()
    options = {"likelihood": args.likelihood, "method": args.method, "num_restarts": args.restarts}
    warnings.simplefilter("ignore", bnbcp.FitWarning)
    fitted(table(args.data, "rodents"), 3, 0, **options)  # loads the kernels

    formats = {"score": "{:.3f}", "rank": "{}", "seconds": "{:.1f}", "coverage": "{}"}
    formats |= {"rmse": "{:.1f}", "mape": "{:.3f}"}
    for name in args.names:
        data, rows = table(args.data, name, args.split), {}
        for max_rank in args.max_ranks:
            runs = [fitted(data, max_rank, seed, **options) for seed in range(args.seeds)]
            rows[max_rank] = {
                column: " ".join(form.format(run[column]) for run in runs)
                for column, form in formats.items()
            }
        print(f"\n{name} {data.counts.shape}; the log-linear model scores {log_linear(data):.3f}")
        print(pd.DataFrame(rows).T.rename_axis(columns="max_rank").to_string(), flush=True)


if __name__ == "__main__":
    main()
