"""The scikit-learn estimator beside KL-NMF and LDA, on blood cells and on speeches.

A tenth of the events is held out. The score is the mean log-probability of a held-out event's
column, given its row. The time is that of `fit_transform`, in CPU seconds.
"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import outside
from common import run_parts, show
from scipy import sparse
from sklearn.decomposition import NMF, LatentDirichletAllocation
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits

from bnbcp_ppl.sklearn import BNBCP

RIVALS = {
    "KL-NMF": partial(NMF, beta_loss="kullback-leibler", solver="mu", random_state=0),
    "LDA": partial(LatentDirichletAllocation, random_state=0),
}
_SMOOTHING = (0, 0.001, 0.01, 0.03, 0.1, 0.2, 0.3, 0.5)


def measured(name: str, model: Any, train: sparse.csr_array, test: sparse.coo_array) -> dict:
    """NMF gives some events no chance at all. So each model's probabilities are also mixed with
    the columns' overall shares, in the proportion that suits it best."""
    started = time.process_time()
    rows = model.fit_transform(train)
    seconds, topics = time.process_time() - started, model.components_
    if name == "LDA":
        topics = topics / topics.sum(axis=1, keepdims=True)
    rows = rows / np.maximum(rows @ topics.sum(axis=1), 1e-300)[:, None]
    chances = (rows[test.row] * topics.T[test.col]).sum(axis=1)
    overall = (train.sum(axis=0) + 0.5) / (train.sum() + 0.5 * train.shape[1])
    with np.errstate(divide="ignore"):
        scores = [
            np.average(np.log((1 - share) * chances + share * overall[test.col]), weights=test.data)
            for share in _SMOOTHING
        ]
    row = {"method": name, "rank": len(topics), "log p": scores[0], "smoothed": max(scores)}
    print(row := row | {"seconds": seconds}, flush=True)
    return row


def contest(title: str, train: Any, test: Any, max_rank: int, ranks: list[int]) -> None:
    train, test = sparse.csr_array(train, dtype=float), sparse.coo_array(test)
    train.eliminate_zeros()
    test.eliminate_zeros()
    BNBCP(2, num_steps=2).fit_transform(train[:50])  # loads the kernels
    rows = [measured("BNBCP", BNBCP(max_rank, likelihood="poisson"), train, test)]
    for rank in dict.fromkeys([rows[0]["rank"], *ranks]):
        rows += [measured(name, rival(rank), train, test) for name, rival in RIVALS.items()]
    show(title, rows)


def pbmc(args: argparse.Namespace) -> None:
    counts = sparse.csr_array(sparse.load_npz(args.data / "pbmc.npz"), dtype=np.int64)
    test = counts.copy()
    test.data = np.random.default_rng(0).binomial(counts.data, 0.1)
    contest("Blood cells", counts - test, test, 50, args.ranks or [])


def speeches(args: argparse.Namespace) -> None:
    train, _, heldout = outside.speeches()
    matrix = sparse.coo_array((train.counts, train.indices.T), train.shape)
    test = sparse.coo_array((np.ones(len(heldout)), heldout.T), train.shape)
    contest("Speeches", matrix, test, 100, args.ranks or [20, 100])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that docs/benchmarks.md describes")
    parser.add_argument("--ranks", type=int, nargs="+", help="the rivals' ranks besides ours")
    warnings.simplefilter("ignore", ConvergenceWarning)
    with threadpool_limits(1):
        run_parts(parser, {"pbmc": pbmc, "speeches": speeches})
