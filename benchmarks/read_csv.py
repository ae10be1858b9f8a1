"""Time and peak memory of `read_tensor` beside `pandas.read_csv`, each in a fresh process.

The ratio is to plain `read_csv`. "As text" is `read_csv` told to keep labels such as NA and 01234.

python benchmarks/read_csv.py --rows 1000000 10000000
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from bnbcp_ppl import read_tensor

# For each kind of file, its modes and its count.
KINDS = {
    "words": (["user", "item", "time:week"], "n"),  # text labels and days
    "log": (["user", "item", "time:week"], None),  # text labels, and a time to the second
    "numbers": (["user", "item", "store"], "n"),  # integers only, which pandas reads fastest
}


def write_csv(path: Path, kind: str, num_rows: int) -> None:
    rng = np.random.default_rng(0)
    columns = {}
    for name, size in (("user", 100_000), ("item", 5_000)):
        ids = pa.array((size * rng.random(num_rows) ** 2).astype(np.int64)).cast("string")
        columns[name] = ids if kind == "numbers" else pc.binary_join_element_wise(name, ids, "_")
    seconds = np.datetime64("2024-01-01T00:00:00") + rng.integers(365 * 86_400, size=num_rows)
    if kind == "numbers":
        columns["store"] = rng.integers(500, size=num_rows)
    else:
        columns["time"] = seconds if kind == "log" else seconds.astype("datetime64[D]")
    if kind != "log":
        columns["n"] = rng.geometric(0.3, num_rows)
    pyarrow.csv.write_csv(pa.table(columns), path, pyarrow.csv.WriteOptions(quoting_style="none"))


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def measure(reader: str, path: Path, kind: str) -> tuple[float, float]:
    """Seconds, and the megabytes by which the peak grew."""
    before, start = peak_bytes(), time.perf_counter()
    if reader == "pandas":
        pd.read_csv(path)
    elif reader == "pandas as text":
        pd.read_csv(path, dtype=str, keep_default_na=False)
    else:
        read_tensor(path, *KINDS[kind])
    return time.perf_counter() - start, (peak_bytes() - before) / 1e6


def in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, nargs="+", default=[1_000_000, 10_000_000])
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--repeats", type=int, default=3, help="the fastest counts")
    args = parser.parse_args()
    print(f"pandas {pd.__version__}, pyarrow {pa.__version__}, {pa.cpu_count()} threads\n")
    print("| file | rows | pandas s | as text s | read_tensor s | ratio | s / 1M | MB / 1M |")
    print("|---|---|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "events.csv"
        for kind in args.kinds:
            for num_rows in args.rows:
                in_fresh_process(write_csv, path, kind, num_rows)
                (baseline, _), (as_text, _), (seconds, megabytes) = (
                    min(in_fresh_process(measure, reader, path, kind) for _ in range(args.repeats))
                    for reader in ("pandas", "pandas as text", "read_tensor")
                )
                millions = num_rows / 1e6
                print(
                    f"| {kind} | {num_rows:,} | {baseline:.2f} | {as_text:.2f} | {seconds:.2f} "
                    f"| {seconds / baseline:.2f} | {seconds / millions:.2f} "
                    f"| {megabytes / millions:.0f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
