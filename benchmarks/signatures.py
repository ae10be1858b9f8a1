"""Dense tables: catalogues of mutations with known signatures, and exact tables of any total."""

import numpy as np
from scipy.optimize import linear_sum_assignment

NAMES = [
    "five",
    "fifteen",
    "pancreas",
    "bladder-melanoma",
    "many-types",
    "kidney-ovary",
    "noisy-indels",
]


def matched(true: np.ndarray, found: np.ndarray) -> np.ndarray:
    """For each found signature, whether it has a true one to itself, at a cosine of 0.9 or more."""
    left, right = (each / np.linalg.norm(each, axis=0) for each in (true, found))
    is_close = left.T @ right >= 0.9
    rows, columns = linear_sum_assignment(is_close, maximize=True)
    return np.isin(np.arange(found.shape[1]), columns[is_close[rows, columns]])


def f1(true: np.ndarray, found: np.ndarray) -> float:
    return 2 * matched(true, found).sum() / (true.shape[1] + found.shape[1])
