"""A tensor and its labels as a plain tree, and back."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bnbcp_ppl.data.exposure import Exposure
from bnbcp_ppl.data.missing import MissingPattern, Side
from bnbcp_ppl.data.scanned import AnyTensor, Margins, ScannedTensor, Source, label_totals
from bnbcp_ppl.data.split import HeldOut
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.storage.labels import index_from_plain, index_to_plain


def tensor_to_plain(tensor: AnyTensor) -> dict[str, Any]:
    labels = {mode: index_to_plain(index) for mode, index in tensor.labels.items()}
    if isinstance(tensor, ScannedTensor):
        source = tensor.source and list(tensor.source)
        totals = label_totals(tensor)
        return {"labels": labels, "totals": totals, "nnz": tensor.nnz, "source": source}
    slices, pairs = tensor.pattern.slices, tensor.pattern.pairs
    smallest = np.min_scalar_type(max(tensor.shape))
    return {
        "labels": labels,
        "indices": tensor.indices.astype(smallest),
        "counts": tensor.counts.astype(np.min_scalar_type(tensor.counts.max(initial=0))),
        "missing": tensor.missing.astype(smallest),
        "missing_slices": slices,
        "missing_pairs": pairs and [list(pairs.modes), pairs.indices],
        "missing_sides": [[list(side.modes), side.indices] for side in tensor.pattern.sides],
        "heldout": (held := tensor.heldout) and [held.indices, held.counts, held.weights],
        "exposure": tensor.exposure and [list(tensor.exposure.modes), tensor.exposure.values],
    }


def tensor_from_plain(plain: dict[str, Any], as_shown: Callable[[str], Sequence[str]]) -> AnyTensor:
    labels = {
        mode: index_from_plain(index, functools.partial(as_shown, mode))
        for mode, index in plain["labels"].items()
    }
    if "totals" in plain:
        parts = zip(labels.items(), plain["totals"], strict=True)
        totals = {mode: pd.Series(each, index.rename(mode)) for (mode, index), each in parts}
        return ScannedTensor(
            Margins(totals, plain["nnz"]), plain["source"] and Source(*plain["source"])
        )
    shape = [len(index) for index in labels.values()]
    tensor = CountTensor(plain["indices"], plain["counts"], shape, plain["missing"], labels=labels)
    pairs, exposure = plain["missing_pairs"], plain.get("exposure")
    sides = tuple(Side(tuple(modes), indices) for modes, indices in plain.get("missing_sides", ()))
    pairs = pairs and Side(tuple(pairs[0]), pairs[1])
    tensor.pattern = MissingPattern(plain["missing_slices"], pairs, sides)
    tensor.exposure = exposure and Exposure(tuple(exposure[0]), exposure[1])
    if held := plain.get("heldout"):
        tensor.heldout = HeldOut(held[0], held[1], held[2], dict(tensor.labels))
    return tensor
