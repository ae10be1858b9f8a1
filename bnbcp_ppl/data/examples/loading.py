"""Reads the bundled tables."""

from importlib import resources

import numpy as np
import pandas as pd

from bnbcp_ppl.data.tensor import CountTensor


def load_flights() -> CountTensor:
    """The flights scheduled to leave New York in 2013: carrier x origin x dest x hour x week.

    The hour is that of the scheduled departure. Weeks run from Monday to Sunday, so the first and
    the last are partial. The data is from the US Bureau of Transportation Statistics, by way of
    Hadley Wickham's nycflights13 (CC0).

    >>> load_flights().total
    336776
    """
    return _bundled("flights", "week", "W-SUN")


def load_disruptions() -> CountTensor:
    """Those of the flights that were cancelled or left an hour late or more: outcome x hour x day.

    >>> load_disruptions().total
    35314
    """
    return _bundled("disruptions", "day", "D")


def _bundled(name: str, dated: str, frequency: str) -> CountTensor:
    with (resources.files(__package__) / f"{name}.csv.gz").open("rb") as file:
        frame = pd.read_csv(file, compression="gzip")
    counts = frame.pop("flights")
    found = {mode: pd.factorize(column, sort=True) for mode, column in frame.items()}
    labels = {mode: index for mode, (_, index) in found.items()}
    labels[dated] = pd.PeriodIndex(labels[dated], freq=frequency)
    cells = np.column_stack([positions for positions, _ in found.values()])
    return CountTensor(cells, counts, [len(index) for index in labels.values()], labels=labels)
