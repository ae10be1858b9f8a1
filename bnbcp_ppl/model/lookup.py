"""`lookup`: the rows of a labelled table that go with a mode's labels, or with some cells."""

from typing import Any, TypeVar

import numpy as np
import pandas as pd

from bnbcp_ppl.data.cells import find_cells
from bnbcp_ppl.data.selection import matching
from bnbcp_ppl.labels.modes import named
from bnbcp_ppl.model.likelihoods.function_checks import Cells

Table = TypeVar("Table", pd.DataFrame, pd.Series)


def lookup(table: Table, where: Any) -> Table:
    """Returns the rows of `table` that a model or a likelihood function needs, matched by label.

    The table's index is named after one or more modes. A row that is needed and is absent, comes
    twice or has a blank is refused by name. Rows that are not needed are passed over.

    Args:
        where: a likelihood function's `cells`, for a row for each cell; or a model's `tensor`, for
            a row for each label of the mode (of several modes, each combination, in C order).

    >>> from bnbcp_ppl import CountTensor
    >>> tensor = CountTensor.from_array([[1], [2]], ["site", "year"], {"site": ["7", "8"]})
    >>> lookup(pd.Series({8: 0.5, 7: 0.1}).rename_axis("site"), tensor).tolist()
    [0.1, 0.5]
    """
    modes: list[Any] = list(table.index.names)
    if not {*modes} <= {*where.labels}:
        raise ValueError(
            f"The table's index is named {', '.join(map(repr, modes))}. Name it after one or more "
            f"of the modes {list(where.labels)}, with rename_axis or set_index."
        )
    labels = {mode: where.labels[mode] for mode in modes}
    shape = [len(index) for index in labels.values()]
    if not isinstance(where, Cells):
        needed = np.argwhere(np.ones(shape, bool))
    else:
        needed = np.column_stack([where[mode] for mode in modes])
    cells, rows = matching({mode: table.index.get_level_values(mode) for mode in modes}, labels)
    cells, rows = cells[is_known := cells.min(axis=1) >= 0], rows[is_known]
    cells, first, repeats = np.unique(cells, return_index=True, return_counts=True, axis=0)
    places = find_cells(needed, cells, shape)

    def refuse(is_wrong: np.ndarray, fault: str, remedy: str) -> None:
        if is_wrong.any():
            label = named(range(len(modes)), needed[is_wrong.argmax()], labels)
            raise ValueError(f"The table has {fault} for {label}. {remedy}")

    refuse(places < 0, "no row", "Add one, or leave that out of the tensor.")
    refuse(repeats[places] > 1, "several rows", "Keep one.")
    found = table.iloc[rows[first[places]]]
    for name, column in pd.DataFrame(found).items():
        is_blank = (column.isna() | column.isin([np.inf, -np.inf])).to_numpy()
        refuse(is_blank, f"no value in the column {name!r}", "Fill it in.")
    return found
