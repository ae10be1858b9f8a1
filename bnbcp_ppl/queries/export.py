"""A fit in other programs' terms: CSV and Parquet tables, and other libraries' CP tensors."""

import csv
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.queries.loadings import top_labels, weight_table
from bnbcp_ppl.support.destination import PathLike, replacing
from bnbcp_ppl.support.wording import optional_import

FORMATS = ("csv", "parquet")
# Spreadsheets also take the full-width forms of these signs as the start of a formula.
_FORMULA = re.compile(r"[\t\r\n]|[\s\x00-\x1f\ufeff]*[=+\-@\uff1d\uff0b\uff0d\uff20]")
_NEGATIVE_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?")


def export(fit: Decomposition, folder: PathLike, format: str, top: int, prob: float) -> list[Path]:
    _check_format(format)
    tables = {
        "weights": weight_table(fit, prob),
        "top_labels": top_labels(fit, None, None, top, prob),
        "factors": _factor_table(fit),
    }
    if Path(folder).is_file():
        raise NotADirectoryError(f"Cannot export into {folder}: it is a file. Name a folder.")
    Path(folder).mkdir(parents=True, exist_ok=True)
    paths = [Path(folder) / f"{name}.{format}" for name in tables]
    for path, table in zip(paths, tables.values(), strict=True):
        write_table(table, path)
    return paths


def write_table(table: pd.DataFrame, path: PathLike) -> None:
    """Write CSV or Parquet, as the name ends. All that is not a number is written as text."""
    format = Path(path).suffix.lower().removeprefix(".")
    _check_format(format)
    as_text = _inert if format == "csv" else str
    table = table.copy()
    for name in table.columns:
        if table[name].dtype.kind not in "biuf":
            table[name] = pd.array([as_text(value) for value in table[name]], dtype="string")
    table.columns = [as_text(name) for name in table.columns]
    with replacing(path) as temporary:
        if format == "csv":
            # Without the byte-order mark, Excel reads UTF-8 in the local code page.
            table.to_csv(temporary, index=False, encoding="utf-8-sig", quoting=csv.QUOTE_NONNUMERIC)
        else:
            table.to_parquet(temporary, index=False, engine="pyarrow")


def to_tensorly(fit: Decomposition) -> Any:
    tensorly = optional_import("tensorly", "to_tensorly")
    factors = [tensorly.tensor(np.array(fit.factor(mode))) for mode in fit.modes]
    return tensorly.cp_tensor.CPTensor((tensorly.tensor(fit.weights), factors))


def to_pyttb(fit: Decomposition) -> Any:
    pyttb = optional_import("pyttb", "to_pyttb")
    factors = [np.array(fit.factor(mode), order="F") for mode in fit.modes]
    return pyttb.ktensor(factors, fit.weights)


def _check_format(format: str) -> None:
    if format not in FORMATS:
        raise ValueError(f"Tables are written as csv or parquet, not as {format!r}.")


def _factor_table(fit: Decomposition) -> pd.DataFrame:
    columns = [f"component_{component}" for component in range(fit.rank)]
    table = pd.DataFrame(fit.posterior.mean.factors[:, : fit.rank], columns=columns)
    table.insert(0, "mode", np.repeat(np.array(fit.modes, object), fit.tensor.shape))
    table.insert(1, "label", [str(label) for index in fit.labels.values() for label in index])
    return table


def _inert(value: object) -> str:
    """Text that a spreadsheet shows. An apostrophe goes before what it would run."""
    text = str(value)
    return f"'{text}" if _FORMULA.match(text) and not _NEGATIVE_NUMBER.fullmatch(text) else text
