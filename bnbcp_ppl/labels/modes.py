"""The names of modes, and an index of labels for each."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from bnbcp_ppl.support.wording import printable, suggest

Labels = Mapping[str, pd.Index]


def make_labels(
    shape: Sequence[int], modes: Sequence[str] | None, labels: Mapping[str, Any] | None
) -> dict[str, pd.Index]:
    """One index of labels a mode, in mode order. Modes without labels count from 0."""
    labels = labels or {}
    if modes is None:
        modes = list(labels) if len(labels) == len(shape) else default_modes(len(shape))
    if isinstance(modes, str) or not all(isinstance(mode, str) for mode in modes):
        raise TypeError(f"modes must be a list of names, such as ['user', 'item'], not {modes!r}.")
    if len(modes) != len(shape) or len(set(modes)) != len(modes):
        raise ValueError(f"modes must be {len(shape)} different names, not {list(modes)}.")
    for mode in labels:
        mode_position(modes, mode)
    indexes = {}
    for mode, size in zip(modes, shape, strict=True):
        given = labels.get(mode, range(size))
        is_index = isinstance(given, pd.Index) and given.nlevels == 1
        index = given.rename(mode) if is_index else pd.Index(given, name=mode, tupleize_cols=False)
        if len(index) != size:
            raise ValueError(f"Mode {mode!r} has size {size} but {len(index)} labels.")
        if not index.is_unique:
            repeated = index[index.duplicated()][0]
            raise ValueError(f"Mode {mode!r} has the label {repeated!r} twice; rename one.")
        indexes[mode] = index
    return indexes


def told_apart(index: pd.Index) -> pd.Index:
    """Labels of which the repeats are numbered.

    >>> list(told_apart(pd.Index(["a", "b", "a"])))
    ['a', 'b', 'a (2)']
    """
    while not index.is_unique:
        codes = pd.Series(pd.factorize(index)[0])
        pairs = zip(index, codes.groupby(codes).cumcount(), strict=True)
        index = pd.Index([f"{x} ({n + 1})" if n else x for x, n in pairs], tupleize_cols=False)
    return index


def default_modes(num_modes: int) -> list[str]:
    return [f"mode_{position}" for position in range(num_modes)]


def mode_position(modes: Iterable[str], mode: str) -> int:
    names = list(modes)
    if mode not in names:
        raise ValueError(f"There is no mode {mode!r}. {suggest(mode, names)}")
    return names.index(mode)


def named(modes: Sequence[int], positions: Any, labels: Labels) -> str:
    """Such as "region='Seoul', year=2020"."""
    items = [list(labels.items())[mode] for mode in modes]
    pairs = zip(items, positions, strict=True)
    return ", ".join(f"{name}={index[[at]].tolist()[0]!r}" for (name, index), at in pairs)


def preview(labels: pd.Index) -> str:
    """The first labels and the last, as printable text.

    >>> preview(pd.RangeIndex(10))
    '0, 1, ..., 9'
    """
    chosen = list(labels) if len(labels) <= 3 else [*labels[:2], "...", labels[-1]]
    texts = [printable(label) for label in chosen]
    return ", ".join(text if len(text) <= 30 else text[:27] + "..." for text in texts)
