"""Matrices whose labels are kept beside them: 10x folders and UCI's vocabularies."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from bnbcp_ppl.data.merging.restriction import subset
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.readers.common.files import PACKING, File, utf8
from bnbcp_ppl.readers.common.messages import option
from bnbcp_ppl.readers.common.request import Request
from bnbcp_ppl.readers.memory.arrays import choose_variable, labelled
from bnbcp_ppl.readers.text.coordinates import read_coordinates
from bnbcp_ppl.support.wording import counted, listed, tell

_GENES = "Gene Expression"
_LABEL_FILES = {"feature": "features|genes|peaks", "barcode": "barcodes"}


def find_matrix(folder: Path) -> list[Path]:
    return _find(folder, r".*\.mtx")


def read_matrix_folder(folder: Path, request: Request) -> CountTensor:
    """Features x barcodes, as Cell Ranger writes them. A feature's label is its identifier."""
    paths = find_matrix(folder)
    if len({path.name.partition(".mtx")[0] for path in paths}) > 1:
        raise ValueError(
            f"{folder} holds the matrices {listed([path.name for path in paths])}. Give each a "
            "folder of its own, with its label files."
        )
    labels, kinds = {}, {}
    for mode, stems in _LABEL_FILES.items():
        if not (found := _find(folder, rf".*({stems})\.(tsv|txt)")):
            raise FileNotFoundError(
                f"{folder} has no {stems.split('|')[0]}.tsv beside {paths[0].name}. Add it, or "
                "name the matrix itself to read it without labels."
            )
        lines = _fields(found[0], request.encoding)
        labels[mode], kinds[mode] = (pd.Index([x[n] for x in lines]) for n in (0, 2))
    content = utf8(File(paths[0]).blocks(request.encoding))
    tensor = read_coordinates(content, str(paths[0]), request.modes, request.index_base)
    sizes = tuple(map(len, labels.values()))
    if tensor.shape not in (sizes, sizes[::-1]):
        raise ValueError(
            f"{paths[0]} is {tensor.shape[0]:,} x {tensor.shape[1]:,}, but its label files list "
            f"{counted(sizes[0], 'feature')} and {counted(sizes[1], 'barcode')}. They need one "
            "line a label, and no header."
        )
    order = list(labels)[:: 1 if tensor.shape == sizes else -1]
    tensor = labelled(tensor, [labels[x] for x in order], str(folder), request.modes or order)
    assays = list(kinds["feature"].unique())
    if len(assays) == 1 and request.variable is None:
        return tensor
    usual = [_GENES] if _GENES in assays and request.variable is None else assays
    assay = choose_variable(assays, usual, request.variable, str(folder))
    if request.variable is None:
        others = [x for x in assays if x != assay]
        tell(
            f"{folder} also holds {listed(others)}, which was left out. To read it instead of the "
            f"genes, give {option('variable', others[0])}."
        )
    mode = tensor.modes[order.index("feature")]
    return subset(tensor, {mode: np.flatnonzero(kinds["feature"] == assay)})


def with_vocabulary(tensor: CountTensor, path: Path, encoding: str | None) -> CountTensor:
    """The words of docword.kos.txt are in vocab.kos.txt, if that is there."""
    name = re.sub(f"{PACKING}$", "", path.name, count=1)
    found = _find(path.parent, re.escape(name.replace("docword", "vocab")))
    if "docword" not in name or not found:
        return tensor
    words = pd.Index([x[0] for x in _fields(found[0], encoding)])
    if len(words) != tensor.shape[1]:
        tell(
            f"{found[0]} lists {counted(len(words), 'word')}, but {path} has {tensor.shape[1]:,}. "
            "The words are left numbered."
        )
        return tensor
    return labelled(tensor, [pd.RangeIndex(tensor.shape[0]), words], str(found[0]))


def _find(folder: Path, name: str) -> list[Path]:
    paths = (path for path in folder.iterdir() if not path.name.startswith("."))
    return sorted(path for path in paths if re.fullmatch(name + PACKING, path.name, re.I))


def _fields(path: Path, encoding: str | None) -> list[list[str]]:
    """Returns three or more for each line."""
    lines = "".join(File(path).blocks(encoding)).rstrip().split("\n")
    return [[x.strip() for x in f"{line}\t\t".split("\t")] for line in lines]
