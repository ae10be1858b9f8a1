"""A fit as one netCDF file.

The root group holds the weights and factors, labelled, for any reader. The group `record` holds
everything, as a JSON tree with its arrays beside it.
"""

import contextlib
import io
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import h5netcdf
import numpy as np
import xarray as xr

from bnbcp_ppl.model.likelihoods import restored
from bnbcp_ppl.model.likelihoods.function import Function
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.posterior.labelled import coordinate, dimension_names
from bnbcp_ppl.storage.packing import checksum, pack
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


def save(fit: Decomposition, progress: Progress | None, path: PathLike) -> None:
    record = {
        "tensor": tensor_to_plain(fit.tensor),
        "settings": fit.settings,
        "outcome": encode(fit, "outcome"),
        "progress": encode(progress),
    }
    # HDF5 crashes the process after a write has failed, so it writes to memory.
    with h5netcdf.File(content := io.BytesIO(), "w") as file:
        # Beside a Dask client, `to_netcdf` would ask the scheduler to lock this buffer, and fail.
        _readable(fit).dump_to_store(xr.backends.H5NetCDFStore(file, mode="w"))
        pack(record, file.create_group("record"))
    with replacing(path) as temporary:
        # This makes no copy. A view by `getbuffer`, kept in a traceback, can crash Python.
        temporary.write_bytes(content.getvalue())


def load(path: PathLike, function: Function | None = None) -> tuple[Decomposition, Progress | None]:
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
        group = xr.load_dataset(file, group="record", **options)
        variables = {str(name): each.to_numpy() for name, each in group.data_vars.items()}
        if checksum(variables) != group.attrs["sha256"]:
            raise ValueError("The checksum does not match.")
        record = upgraded(variables, attributes["format_version"])
        names = dimension_names(record["tensor"]["labels"])

        def as_shown(mode: str) -> list[str]:
            with xr.open_dataset(file, **options) as root:
                return root[names[mode]].to_numpy().tolist()

        tensor = tensor_from_plain(record["tensor"], as_shown)
    likelihood = restored(record["settings"]["model"], tensor, function)
    with _reading(path):
        outcome, progress = decode([record["outcome"], record["progress"]], likelihood)
        return Decomposition(**vars(outcome), tensor=tensor, settings=record["settings"]), progress


def stored_checksum(path: PathLike) -> str | None:
    """Two files of one fit have the same, whenever they were saved. Another file has none."""
    with (
        contextlib.suppress(ValueError),
        _reading(path) as content,
        h5netcdf.File(content, "r") as file,
    ):
        return str(file["record"].attrs["sha256"])
    return None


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
