"""A tree of arrays as two netCDF variables: `tree`, which is JSON, and `arrays`, which is bytes.

HDF5 spends milliseconds on each variable, and a chain may have thousands of arrays.
"""

import hashlib
import json
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import h5netcdf
import numpy as np

_ARRAY, _ARRAYS = "__array__", "__arrays__"
_ALIGNMENT = 16  # bytes


def pack(record: dict[str, Any], group: h5netcdf.Group) -> None:
    layout, digest = _Layout(), hashlib.sha256()
    tree = np.frombuffer(json.dumps(layout.stripped(record)).encode(), np.uint8)
    variables = {"arrays": (layout.size, map(_bytes, layout.lists)), "tree": (len(tree), [tree])}
    for name, (size, pieces) in variables.items():
        group.dimensions[f"{name}_byte"] = size
        variable, start = group.create_variable(name, (f"{name}_byte",), np.uint8), 0
        for piece in filter(len, pieces):
            variable[start : (start := start + len(piece))] = piece
            digest.update(piece.data)
    group.attrs["sha256"] = digest.hexdigest()


def unpack(variables: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """The record, whose arrays are views of the variable."""

    def arrays_at(kind: str, start: int, dtype: str, shapes: list[list[int]]) -> Any:
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        entries = np.frombuffer(variables["arrays"], dtype, ends[-1], start)
        arrays = list(map(np.reshape, np.split(entries, ends[:-1]), shapes))
        return arrays[0] if kind == _ARRAY else arrays

    return read_tree(variables["tree"], arrays_at)


def read_tree(text: np.ndarray, arrays_at: Callable[..., Any]) -> dict[str, Any]:
    """The record, with `arrays_at(kind, *place)` wherever its JSON gives the place of arrays."""

    def restored(node: Any) -> Any:
        if isinstance(node, list):
            return [restored(each) for each in node]
        if not isinstance(node, dict):
            return node
        if "items" in node:
            return {key: restored(each) for key, each in node["items"]}
        ((kind, place),) = node.items()
        return arrays_at(kind, *place)

    return restored(json.loads(text.tobytes()))


def checksum(variables: Mapping[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for name in sorted(variables):
        digest.update(np.ascontiguousarray(variables[name]).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


class _Layout:
    """Where each array, or list of arrays of one type, starts. What occurs twice is stored once."""

    def __init__(self) -> None:
        self.lists: list[list[np.ndarray]] = []
        self.size = 0
        self._starts: dict[tuple[int, ...], int] = {}

    def stripped(self, node: Any) -> Any:
        """The tree, with a start, a type and shapes in place of its arrays."""
        if isinstance(node, dict):
            return {"items": [[key, self.stripped(each)] for key, each in node.items()]}
        if isinstance(node, np.ndarray):
            return {_ARRAY: self._placed([node])}
        if not isinstance(node, list):
            return node
        if all(isinstance(x, np.ndarray) for x in node) and len({x.dtype for x in node}) == 1:
            return {_ARRAYS: self._placed(node)}
        return [self.stripped(each) for each in node]

    def _placed(self, arrays: list[np.ndarray]) -> list[Any]:
        if (key := tuple(map(id, arrays))) not in self._starts:
            self._starts[key] = self.size
            self.lists.append(arrays)
            self.size += sum(each.nbytes for each in arrays) + _padding(arrays)
        return [self._starts[key], arrays[0].dtype.str, [each.shape for each in arrays]]


def _bytes(arrays: list[np.ndarray]) -> np.ndarray:
    pieces = [np.ravel(each).view(np.uint8) for each in arrays]
    return np.concatenate([*pieces, np.zeros(_padding(arrays), np.uint8)])


def _padding(arrays: Iterable[np.ndarray]) -> int:
    return -sum(each.nbytes for each in arrays) % _ALIGNMENT
