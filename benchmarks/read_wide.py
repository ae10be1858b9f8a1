"""CPU time and peak memory of reading a wide table that is mostly zeros, each in a fresh process.

python benchmarks/read_wide.py --sizes 7500x5000 30000x1250 30000x5000
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from read_csv import in_fresh_process, peak_bytes

from bnbcp_ppl import read_tensor


def write_wide(path: Path, num_rows: int, num_columns: int, density: float) -> int:
    """A CSV file of counts up to 9, and their total."""
    rng, total = np.random.default_rng(0), 0
    with path.open("wb") as file:
        file.write(f"gene,{','.join(f's{i}' for i in range(num_columns))}\n".encode())
        for row in range(num_rows):
            filled = rng.choice(num_columns, rng.binomial(num_columns, density), replace=False)
            counts = rng.integers(1, 10, len(filled))
            line = np.frombuffer(b",0" * num_columns, np.uint8).copy()
            line[2 * filled + 1] = ord("0") + counts
            file.write(b"g%d%b\n" % (row, line.tobytes()))
            total += int(counts.sum())
    return total


def measure(path: Path) -> tuple[float, int, int, int, int]:
    before, start = peak_bytes(), time.process_time()
    tensor = read_tensor(path, ["gene", "sample"], wide=True)
    return time.process_time() - start, before, peak_bytes(), tensor.nnz, tensor.total


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", nargs="+", default=["7500x5000", "30000x1250", "30000x5000"])
    parser.add_argument("--density", type=float, default=0.01)
    args = parser.parse_args()
    print("| rows x columns | file MB | nonzeros | CPU s | peak MB | of which reading |")
    print("|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "wide.csv"
        for size in args.sizes:
            num_rows, num_columns = map(int, size.split("x"))
            written = write_wide(path, num_rows, num_columns, args.density)
            seconds, before, peak, nnz, total = in_fresh_process(measure, path)
            assert total == written
            print(
                f"| {num_rows:,} x {num_columns:,} | {path.stat().st_size / 1e6:.0f} | {nnz:,} "
                f"| {seconds:.1f} | {peak / 1e6:.0f} | {(peak - before) / 1e6:.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
