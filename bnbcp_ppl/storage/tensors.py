"""A tensor and its labels as a plain tree, and back."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from bnbcp_ppl.data.missing import MissingPattern, Side
from bnbcp_ppl.data.scanned import AnyTensor, ScannedTensor, Source, Tally, label_totals
from bnbcp_ppl.data.tensor import CountTensor


def tensor_to_plain(tensor: AnyTensor) -> dict[str, Any]:
    labels = {mode: _index_to_plain(index) for mode, index in tensor.labels.items()}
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
    }


def tensor_from_plain(plain: dict[str, Any]) -> AnyTensor:
    labels = {mode: _index_from_plain(index) for mode, index in plain["labels"].items()}
    if "totals" in plain:
        pairs = zip(labels.items(), plain["totals"], strict=True)
        totals = {mode: pd.Series(each, index.rename(mode)) for (mode, index), each in pairs}
        return ScannedTensor(
            Tally(totals, plain["nnz"]), plain["source"] and Source(*plain["source"])
        )
    shape = [len(index) for index in labels.values()]
    tensor = CountTensor(plain["indices"], plain["counts"], shape, plain["missing"], labels=labels)
    pairs = plain["missing_pairs"]
    tensor.pattern = MissingPattern(
        plain["missing_slices"], pairs and Side(tuple(pairs[0]), pairs[1])
    )
    return tensor


def _index_to_plain(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.RangeIndex):
        return {"kind": "range", "values": [index.start, index.stop, index.step]}
    if isinstance(index, pd.PeriodIndex):
        return {"kind": "period", "values": index.asi8, "freq": index.freqstr}
    if isinstance(index, pd.DatetimeIndex):
        zone = index.tz and str(index.tz)
        return {"kind": "time", "values": index.asi8, "unit": index.unit, "zone": zone}
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iuf":
        return {"kind": "number", "values": index.to_numpy()}
    return {"kind": "any", "values": [_label_to_plain(label) for label in index.tolist()]}


def _index_from_plain(plain: dict[str, Any]) -> pd.Index:
    kind, values = plain["kind"], plain["values"]
    if kind == "range":
        return pd.RangeIndex(*values)
    if kind == "period":
        return pd.PeriodIndex.from_ordinals(values, freq=plain["freq"])
    if kind == "time":
        times = pd.DatetimeIndex(values.astype(f"datetime64[{plain['unit']}]"))
        return times.tz_localize("UTC").tz_convert(plain["zone"]) if plain["zone"] else times
    if kind == "number":
        return pd.Index(values)
    return pd.Index([_label_from_plain(label) for label in values], tupleize_cols=False)


def _label_to_plain(label: object) -> Any:
    """Text, numbers, dates and tuples of them come back as they are; anything else as its text."""
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, tuple):
        return [_label_to_plain(part) for part in label]
    if type(label) is datetime.date:
        return {"date": label.isoformat()}
    return label if isinstance(label, str | int | float | None) else str(label)


def _label_from_plain(plain: Any) -> Any:
    if isinstance(plain, list):
        return tuple(_label_from_plain(part) for part in plain)
    return datetime.date.fromisoformat(plain["date"]) if isinstance(plain, dict) else plain
