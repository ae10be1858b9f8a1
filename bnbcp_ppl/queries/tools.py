"""What the queries share: checks of their arguments, and the making of their tables."""

from collections.abc import Container, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.selection import label_frame, locate
from bnbcp_ppl.labels.modes import Labels
from bnbcp_ppl.posterior.decomposition import Decomposition

CHUNK = 2**21  # elements of a temporary array


class MixedTable(pd.DataFrame):
    """A table with labels of several types in one column. In a typed file they become text."""

    @staticmethod
    def _constructor(*args: Any, **options: Any) -> pd.DataFrame:
        """What pandas makes of such a table is one too, while it has a column of objects."""
        table = pd.DataFrame(*args, **options)
        return MixedTable(table) if any(map(pd.api.types.is_object_dtype, table.dtypes)) else table

    def to_parquet(self, *args: Any, **options: Any) -> Any:
        return self._typed().to_parquet(*args, **options)

    def to_feather(self, *args: Any, **options: Any) -> None:
        self._typed().to_feather(*args, **options)

    def _typed(self) -> pd.DataFrame:
        table = pd.DataFrame(self, copy=True)
        for name, column in table.loc[:, table.dtypes.map(pd.api.types.is_object_dtype)].items():
            is_mixed = column.dropna().map(type).nunique() > 1
            table[name] = column.map(str, na_action="ignore") if is_mixed else column.tolist()
        return table


def check_top(top: int) -> None:
    if isinstance(top, bool) or not isinstance(top, Integral):
        raise TypeError(f"top must be a whole number, such as 10, not {top!r}.")
    if top < 1:
        raise ValueError(f"top must be at least 1, not {top}.")


def tail_of(prob: float) -> float:
    """The probability on each side of a central interval."""
    if not (isinstance(prob, Real) and 0 < prob < 1):
        raise ValueError(f"prob must lie between 0 and 1, such as 0.9, not {prob!r}.")
    return (1 - prob) / 2


def chosen_components(fit: Decomposition, component: Any) -> list[int]:
    """One component, several, or for None all."""
    rank = fit.rank
    if component is None:
        return list(range(rank))
    chosen: list[Any] = list(component) if pd.api.types.is_list_like(component) else [component]
    numbers = {name: number for number, name in fit.names.items()}
    chosen = [numbers.get(each, each) if isinstance(each, str) else each for each in chosen]
    for each in chosen or [chosen]:
        if isinstance(each, bool) or not isinstance(each, Integral) or not 0 <= int(each) < rank:
            raise ValueError(f"There is no component {each!r}. Choose from 0 to {rank - 1}.")
    return list(dict.fromkeys(map(int, chosen)))


def with_names(fit: Decomposition, table: pd.DataFrame, column: str = "component") -> pd.DataFrame:
    """With a name beside each component, if any has one."""
    if names := fit.names:
        texts = [names.get(component, "") for component in table[column]]
        table.insert(
            list(table.columns).index(column) + 1, free_name("name", list(table.columns)), texts
        )
    return table


def position_of(index: pd.Index, label: object) -> int:
    if pd.api.types.is_list_like(label) and not isinstance(label, tuple):
        raise TypeError(f"Give one label of mode {index.name!r}, not a {type(label).__name__}.")
    return int(
        locate({index.name: pd.Index([label], tupleize_cols=False)}, {index.name: index})[0, 0]
    )


def largest(values: Floats, top: int) -> Ints:
    """Where the `top` largest values are, largest first; of equal ones, the earliest."""
    if top >= len(values):
        return np.argsort(-values, kind="stable")
    values = np.ascontiguousarray(values)
    candidates = np.flatnonzero(values >= np.partition(values, -top)[-top])
    return candidates[np.argsort(-values[candidates], kind="stable")[:top]]


def cell_table(cells: Ints, labels: Labels, columns: Mapping[str, Any]) -> pd.DataFrame:
    """A column of labels a mode, then `columns`. A name that a mode has gains an underscore."""
    table = label_frame(cells, labels)
    for name, values in columns.items():
        table[free_name(name, table.columns)] = values
    return table


def free_name(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "_"
    return name
