"""Matrices whose labels are kept beside them: AnnData, 10x folders and UCI's vocabularies."""

import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from bnbcp_ppl.data.labels import told_apart
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.readers.binary.typed_files import reading
from bnbcp_ppl.readers.common.compression import Packed
from bnbcp_ppl.readers.common.encodings import to_utf8
from bnbcp_ppl.readers.common.messages import counted, listed, option, shown
from bnbcp_ppl.readers.common.options import Options
from bnbcp_ppl.readers.memory.arrays import array_tensor, choose_variable
from bnbcp_ppl.readers.text.coordinates import read_coordinates
from bnbcp_ppl.support.wording import optional_import, tell

_PACKING = r"(\.(gz|bz2|xz|zst|zip))?"
_LABEL_FILES = {"feature": "features|genes|peaks", "barcode": "barcodes"}


def is_anndata(data: object) -> bool:
    return all(hasattr(type(data), name) for name in ("obs_names", "var_names", "layers"))


def anndata_tensor(
    data: Any, modes: Sequence[str] | None, layer: str | None, source: str = "The AnnData"
) -> CountTensor:
    """Observations x variables, from `X`, `raw` or a layer."""
    others = [name for name in data.layers if name] + ["raw"] * (data.raw is not None)
    names = ["X"] * (data.X is not None) + others
    name = choose_variable(names, names if layer or data.X is None else ["X"], layer, source)
    holder = data.raw if name == "raw" and name not in data.layers else data
    matrix = holder.X if name not in others or holder is not data else data.layers[name]
    matrix = matrix.to_memory() if hasattr(matrix, "to_memory") else matrix
    try:
        tensor = array_tensor(
            matrix, ["obs", "var"] if modes is None else modes, f"{source}, {name}"
        )
    except ValueError as error:
        if layer is not None or not others:
            raise
        raise ValueError(
            f"{error} If the counts are in another layer ({listed(others)}), choose it, as in "
            f"{option('variable', others[0])}."
        ) from None
    return _labelled(tensor, [data.obs_names, holder.var_names], source)


def read_h5ad(file: Packed, modes: Sequence[str] | None, layer: str | None) -> CountTensor:
    anndata = optional_import("anndata", f"Reading {file.source}")
    with reading(file.source, "AnnData"):
        data = anndata.read_h5ad(file.path if file.is_plain_file else io.BytesIO(file.read()))
    return anndata_tensor(data, modes, layer, file.source)


def find_matrix(folder: Path) -> list[Path]:
    return _find(folder, r".*\.mtx")


def read_matrix_folder(folder: Path, modes: Sequence[str] | None, options: Options) -> CountTensor:
    """Features x barcodes, as Cell Ranger writes them. A feature's label is its identifier."""
    paths = find_matrix(folder)
    if len({path.name.partition(".mtx")[0] for path in paths}) > 1:
        raise ValueError(
            f"{folder} holds the matrices {listed([path.name for path in paths])}. Give each a "
            "folder of its own, with its label files."
        )
    labels = {}
    for mode, stems in _LABEL_FILES.items():
        if not (found := _find(folder, rf".*({stems})\.(tsv|txt)")):
            raise FileNotFoundError(
                f"{folder} has no {stems.split('|')[0]}.tsv beside {paths[0].name}. Add it, or "
                "name the matrix itself to read it without labels."
            )
        labels[mode] = _first_fields(found[0], options.encoding)
    content = to_utf8(Packed(paths[0]).read(), str(paths[0]), options.encoding)
    tensor = read_coordinates(content, str(paths[0]), modes, options.index_base)
    sizes = tuple(map(len, labels.values()))
    if tensor.shape not in (sizes, sizes[::-1]):
        raise ValueError(
            f"{paths[0]} is {tensor.shape[0]:,} x {tensor.shape[1]:,}, but its label files list "
            f"{counted(sizes[0], 'feature')} and {counted(sizes[1], 'barcode')}. They need one "
            "line a label, and no header."
        )
    order = list(labels)[:: 1 if tensor.shape == sizes else -1]
    return _labelled(tensor, [labels[mode] for mode in order], str(folder), modes or order)


def with_vocabulary(tensor: CountTensor, path: Path, encoding: str | None) -> CountTensor:
    """The words of docword.kos.txt are in vocab.kos.txt, if that is there."""
    name = re.sub(f"{_PACKING}$", "", path.name, count=1)
    found = _find(path.parent, re.escape(name.replace("docword", "vocab")))
    if "docword" not in name or not found:
        return tensor
    words = _first_fields(found[0], encoding)
    if len(words) != tensor.shape[1]:
        tell(
            f"{found[0]} lists {counted(len(words), 'word')}, but {path} has {tensor.shape[1]:,}. "
            "The words are left numbered."
        )
        return tensor
    return _labelled(tensor, [pd.RangeIndex(tensor.shape[0]), words], str(found[0]))


def _find(folder: Path, name: str) -> list[Path]:
    paths = (path for path in folder.iterdir() if not path.name.startswith("."))
    return sorted(path for path in paths if re.fullmatch(name + _PACKING, path.name, re.I))


def _first_fields(path: Path, encoding: str | None) -> pd.Index:
    lines = to_utf8(Packed(path).read(), str(path), encoding).rstrip().splitlines()
    return pd.Index([line.decode().partition("\t")[0].strip() for line in lines])


def _labelled(
    tensor: CountTensor,
    indexes: Sequence[pd.Index],
    source: str,
    modes: Sequence[str] | None = None,
) -> CountTensor:
    labels = {}
    for mode, index in zip(modes or tensor.modes, indexes, strict=True):
        if not index.is_unique:
            repeats = index[index.duplicated()]
            tell(
                f"{source} repeats {counted(len(repeats), 'label')} of {shown(mode)}, such as "
                f"{shown(repeats[0])}. They were kept apart, and numbered like '... (2)'."
            )
        labels[mode] = told_apart(index)
    return CountTensor(tensor.indices, tensor.counts, tensor.shape, tensor.missing, labels=labels)
