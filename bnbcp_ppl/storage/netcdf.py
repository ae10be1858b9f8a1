"""A fit as one netCDF file.

The root group holds the weights and factors, labelled, for any reader. The group `record` holds
everything, as a JSON tree whose arrays are variables beside it.
"""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import xarray as xr

from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.posterior.labelled import coordinate, dimension_names
from bnbcp_ppl.storage.schema import (
    VERSION,
    Progress,
    decode,
    encode,
    tensor_from_plain,
    tensor_to_plain,
)
from bnbcp_ppl.storage.upgrades import upgraded
from bnbcp_ppl.support.destination import PathLike, replacing

FORMAT = "bnbcp-ppl fit"
_ARRAY, _STACK = "__array__", "__stack__"


def save(fit: Decomposition, progress: Progress | None, path: PathLike) -> None:
    record = {
        "tensor": tensor_to_plain(fit.tensor),
        "settings": fit.settings,
        "outcome": encode(fit, "outcome"),
        "progress": encode(progress),
    }
    groups = {"/": _readable(fit), "/record": _Packer().pack(record)}
    with replacing(path) as temporary:
        xr.DataTree.from_dict(groups).to_netcdf(temporary, engine="h5netcdf")


def load(path: PathLike) -> tuple[Decomposition, Progress | None]:
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no file {os.fspath(path)!r}.")
    with _reading(path) as file:
        options: dict[str, Any] = {"engine": "h5netcdf", "decode_cf": False}
        with xr.open_dataset(file, phony_dims="sort", **options) as root:
            attributes = dict(root.attrs)
    if str(attributes.get("format")) != FORMAT:
        raise ValueError(f"{path} is a netCDF file, but not a fit saved by bnbcp-ppl.")
    if attributes["format_version"] > VERSION:
        raise ValueError(
            f"{path} has format version {attributes['format_version']}, and this release reads up "
            f"to {VERSION}. Upgrade bnbcp-ppl."
        )
    with _reading(path) as file:
        record = _unpack(xr.load_dataset(file, group="record", **options))
        settings, trees = upgraded(record, attributes["format_version"])
        outcome, progress = decode(trees)
        names = dimension_names(record["tensor"]["labels"])

        def as_shown(mode: str) -> list[str]:
            with xr.open_dataset(file, **options) as root:
                return root[names[mode]].to_numpy().tolist()

        tensor = tensor_from_plain(record["tensor"], as_shown)
        return Decomposition(**vars(outcome), tensor=tensor, settings=settings), progress


@contextlib.contextmanager
def _reading(path: PathLike) -> Iterator[BinaryIO]:
    """The open file, whose faults become one message. Given a path, HDF5 may keep it locked."""
    with Path(path).open("rb") as file:
        is_hdf5 = file.read(4) == b"\x89HDF"
        file.seek(0)
        try:
            yield file
        except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
            damaged = "is cut short or damaged; copy or fit it again"
            raise ValueError(f"{path} {damaged if is_hdf5 else 'is not a saved fit'}.") from error


def _readable(fit: Decomposition) -> xr.Dataset:
    names = dimension_names(fit.labels)
    variables: dict[str, Any] = {"weights": ("component", fit.weights)}
    for mode in fit.modes:
        variables[f"factor_{names[mode]}"] = ((names[mode], "component"), fit.factor(mode))
    coords = {names[mode]: coordinate(index) for mode, index in fit.labels.items()}
    attributes = {
        "format": FORMAT,
        "format_version": VERSION,
        "likelihood": fit.likelihood.name,
        "settings": json.dumps(fit.settings),
    }
    return xr.Dataset(variables, coords | {"component": np.arange(fit.rank)}, attributes)


class _Packer:
    """Moves a tree's arrays into variables. An array that occurs twice is stored once."""

    def __init__(self) -> None:
        self._names: dict[tuple[int, ...], str] = {}
        self._arrays: dict[str, np.ndarray] = {}

    def pack(self, record: dict[str, Any]) -> xr.Dataset:
        self._arrays["tree"] = np.frombuffer(json.dumps(self._strip(record)).encode(), np.uint8)
        variables: dict[str, tuple] = {
            name: ([f"{name}_{axis}" for axis in range(x.ndim)], x, {}, {"_FillValue": None})
            for name, x in self._arrays.items()
        }
        return xr.Dataset(variables, attrs={"sha256": _digest(self._arrays)})

    def _strip(self, node: Any) -> Any:
        if isinstance(node, dict):
            return {"items": [[key, self._strip(each)] for key, each in node.items()]}
        if isinstance(node, np.ndarray):
            return {_ARRAY: self._store([node])}
        if not isinstance(node, list):
            return node
        are_arrays = all(isinstance(each, np.ndarray) for each in node)
        if are_arrays and len({(each.shape, each.dtype) for each in node}) == 1:
            return {_STACK: self._store(node)}
        return [self._strip(each) for each in node]

    def _store(self, arrays: list[np.ndarray]) -> list[str]:
        name = self._names.setdefault(tuple(map(id, arrays)), f"array{len(self._names)}")
        if name not in self._arrays:
            stack = arrays[0][None] if len(arrays) == 1 else np.stack(arrays)
            self._arrays[name] = stack.view(np.uint8) if stack.dtype == bool else stack
        return [name, arrays[0].dtype.str]


def _unpack(group: xr.Dataset) -> Any:
    arrays = {str(name): variable.to_numpy() for name, variable in group.data_vars.items()}
    if _digest(arrays) != group.attrs["sha256"]:
        raise ValueError("The checksum does not match.")

    def restore(node: Any) -> Any:
        if isinstance(node, list):
            return [restore(each) for each in node]
        if not isinstance(node, dict):
            return node
        if "items" in node:
            return {key: restore(each) for key, each in node["items"]}
        ((kind, (name, dtype)),) = node.items()
        stack = arrays[name].astype(dtype, copy=False)
        return stack[0, ...] if kind == _ARRAY else [stack[i, ...] for i in range(len(stack))]

    return restore(json.loads(arrays["tree"].tobytes()))


def _digest(arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for name in sorted(arrays):
        digest.update(np.ascontiguousarray(arrays[name]).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()
