"""Time and peak memory of summing an AnnData's cells by donor and cell type. It needs anndata.

python benchmarks/read_anndata.py --sizes 250000x100 1000000x25 1000000x100 1000000x200
"""

import argparse
import time
import tracemalloc

import anndata
import numpy as np
import pandas as pd
from read_csv import in_fresh_process
from scipy import sparse

from bnbcp_ppl import read_tensor

GENES, DONORS, TYPES = 20_000, 50, 10


def cells(num_cells: int, per_cell: int) -> anndata.AnnData:
    """With so many nonzeros in each cell, as single precision in a CSR matrix."""
    rng, step = np.random.default_rng(0), GENES // per_cell
    genes = rng.integers(step, size=(num_cells, per_cell), dtype=np.int32)
    genes += step * np.arange(per_cell, dtype=np.int32)
    counts = rng.integers(1, 9, genes.size, np.uint8).astype(np.float32)
    starts = per_cell * np.arange(num_cells + 1, dtype=np.int32)
    obs = {
        name: pd.Categorical(rng.integers(size, size=num_cells)).rename_categories(str)
        for name, size in (("donor", DONORS), ("cell_type", TYPES))
    }
    matrix = sparse.csr_matrix((counts, genes.ravel(), starts), (num_cells, GENES))
    return anndata.AnnData(matrix, pd.DataFrame(obs).rename(index=str))


def measure(num_cells: int, per_cell: int) -> tuple[float, int, int]:
    data, modes = cells(num_cells, per_cell), ["donor", "cell_type", "gene"]
    start = time.perf_counter()
    tensor = read_tensor(data, modes)
    seconds = time.perf_counter() - start
    assert tensor.total == data.X.data.sum(dtype=float)
    tracemalloc.start()
    read_tensor(data, modes)
    return seconds, tracemalloc.get_traced_memory()[1], tensor.nnz


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    sizes = ["250000x100", "1000000x25", "1000000x100", "1000000x200"]
    parser.add_argument("--sizes", nargs="+", default=sizes, metavar="CELLSxNONZEROS")
    print("| Cells | Nonzeros | Of the sum | Time | Further memory |\n|---|---|---|---|---|")
    for size in parser.parse_args().sizes:
        num_cells, per_cell = map(int, size.split("x"))
        seconds, peak, nnz = in_fresh_process(measure, num_cells, per_cell)
        millions = f"{num_cells * per_cell / 1e6:.0f} million | {nnz / 1e6:.0f} million"
        print(f"| {num_cells:,} | {millions} | {seconds:.1f} s | {peak / 1e9:.1f} GB |", flush=True)


if __name__ == "__main__":
    main()
