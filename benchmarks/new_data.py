"""`update` beside refits under three seeds, and the events that `fold_in` gives fitted labels."""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
from panel import FILES

import bnbcp_ppl as bnbcp

GROWING = {"norovirus": 2, "rodents": 2, "births": 2, "g20": 2, "nips": 0, "dblp": 0}


def part(counts: np.ndarray, axis: int, kept: range) -> bnbcp.CountTensor:
    labels = {f"m{k}": kept if k == axis else range(n) for k, n in enumerate(counts.shape)}
    return bnbcp.CountTensor.from_array(counts.take(kept, axis), labels=labels)


def measure(name: str, counts: np.ndarray, likelihood: str) -> None:
    axis, options = GROWING[name], {"likelihood": likelihood, "progress": False}
    size = counts.shape[axis]
    old, new = (part(counts, axis, x) for x in (range(size * 4 // 5), range(size * 4 // 5, size)))
    first, whole = bnbcp.fit(old, **options), part(counts, axis, range(size))
    started = time.perf_counter()
    updated = bnbcp.update(first, new)
    halfway = time.perf_counter()
    refits = [bnbcp.fit(whole, seed=seed, **options) for seed in range(3)]
    seconds = (time.perf_counter() - halfway) / 3
    elbos = " ".join(f"{x.elbo:,.0f} ({x.rank})" for x in refits)
    print(
        f"{name}, {likelihood}: update {updated.history['elbo'].iloc[-1]:,.0f} ({updated.rank}) in "
        f"{halfway - started:.1f} s; refits {elbos} in {seconds:.1f} s",
        flush=True,
    )
    for k, mode in enumerate(whole.modes if likelihood == "poisson" else ()):
        events = np.moveaxis(counts, k, 0).reshape(counts.shape[k], -1).sum(axis=1)
        found = (bnbcp.fold_in(refits[0], whole, mode) @ refits[0].weights).to_numpy()
        print(f"  fold_in errs by at most {np.abs(found / events - 1)[events > 0].max():.2%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that docs/benchmarks.md describes")
    parser.add_argument("--names", nargs="+", choices=list(GROWING), default=list(GROWING))
    parser.add_argument("--likelihoods", nargs="+", default=["poisson", "overdispersed"])
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in args.names:
        with np.load(args.data / FILES[name]) as file:
            for likelihood in args.likelihoods:
                measure(name, file["counts"].astype(np.int64), likelihood)


if __name__ == "__main__":
    main()
