"""One fit in a process of its own, for `scale.py`. With public names, so any release runs it."""

import json
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bnbcp_ppl as bnbcp

MODES = ["household", "store", "item"]


def opened(folder: Path) -> Any:
    if (folder / "parquet").exists():
        return bnbcp.scan_parquet(folder / "parquet", MODES, "n")
    with np.load(folder / "train.npz") as file:
        return bnbcp.CountTensor(file["cells"], file["counts"], file["shape"].tolist())


def score(fit: bnbcp.Fit, folder: Path) -> float:
    """The mean log of a new event's cell's share of the total rate."""
    with np.load(folder / "new.npz") as new:
        is_streamed = (folder / "parquet").exists()
        cells = pd.DataFrame(new["cells"], columns=MODES) if is_streamed else new["cells"]
        return np.average(np.log(fit.predict(cells) / fit.tensor.total), weights=new["counts"])


if __name__ == "__main__":
    warnings.simplefilter("ignore", bnbcp.FitWarning)
    folder, options = Path(sys.argv[1]), json.loads(sys.argv[2])
    options.setdefault("likelihood", "poisson")
    options |= {"tuning": bnbcp.Tuning(**options.get("tuning", {})), "progress": False}
    bnbcp.fit(bnbcp.load_flights(), **options | {"max_rank": 8, "num_steps": 200})  # compiles
    for rank in range(32, options["max_rank"] + 32, 16):  # each width has loops of its own
        bnbcp.fit(
            bnbcp.load_disruptions(),
            rank,
            num_steps=2,
            likelihood=options["likelihood"],
            tuning=bnbcp.Tuning(rank_moves=False),
            progress=False,
        )
    tensor = opened(folder)
    started = time.perf_counter()
    fit = bnbcp.fit(tensor, **options)
    row = {"seconds": time.perf_counter() - started, "steps": fit.num_steps, "rank": fit.rank}
    peak = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
    print(json.dumps(row | {"score": score(fit, folder), "GB": int(peak) * 1024 / 1e9}))
