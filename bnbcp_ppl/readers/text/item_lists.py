"""Text with a list of items on each line: LDA-C, which is read, and its relatives."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.readers.common.indices import to_cells
from bnbcp_ppl.readers.memory.arrays import entries_tensor
from bnbcp_ppl.support.wording import shown

WORD_MODES = ("document", "word")
_PAIRS = re.compile(r"\s*([+-]?[\d.,]+)((?:[ \t]+(?:\d{1,15}|qid):[\d.e+-]+)*)\s*")
_LDA_C = re.compile(r"\s*\d+(?:[ \t]+\d{1,15}:\d{1,15}(?:\.0*)?)*\s*")


def has_pairs(head: Sequence[str]) -> bool:
    """Whether lines are like "2 0:3 4:1". A column of clock times has one pair on every line."""
    matches = [_PAIRS.fullmatch(line) for line in head[:20] if line.strip()]
    sizes = {match[2].count(":") for match in matches if match}
    return all(matches) and max(sizes, default=0) > 1


def read_lda_c(
    lines: Iterable[str], source: str, modes: Sequence[str] | None, index_base: int | None
) -> CountTensor:
    """A document a line: its number of distinct words, and then word:count for each."""
    numbers, documents = [], []
    for number, line in enumerate(lines, start=1):
        if not (fields := line.replace(":", " ").split()):
            continue
        if not _LDA_C.fullmatch(line) or int(fields[0]) != line.count(":"):
            raise ValueError(
                f"{source}, line {number}: {shown(line.strip())} is not LDA-C, in which a line has "
                "the number of its pairs and then word:count in whole numbers. If the file is "
                "SVMlight, pass the matrix from sklearn.datasets.load_svmlight_file instead."
            )
        numbers.append(number)
        documents.append(np.array(fields[1:], np.float64).reshape(-1, 2))
    rows = np.repeat(np.arange(len(documents)), list(map(len, documents)))
    pairs = np.concatenate(documents)

    def place(pair: int, _column: int = 0) -> str:
        return f"{source}, line {numbers[rows[pair]]}"

    base = index_base or 0
    cells, shape = to_cells(np.column_stack([rows + base, pairs[:, 0]]), None, base, place)
    return entries_tensor(
        cells, pairs[:, 1], (len(documents), shape[1]), place, modes or WORD_MODES
    )


def refuse_baskets(head: Sequence[str], source: str) -> None:
    """Their lines have no usual length, and an item comes at any place in them."""
    lines = [line.strip() for line in head if line.strip() and not line.startswith(("#", "%"))]
    separator = next((mark for mark in "\t;,|" if any(mark in line for line in lines)), None)
    rows = [line.split(separator) for line in lines]
    places = defaultdict(set)
    for row in rows:
        for position, item in enumerate(row):
            places[item.strip()].add(position)
    is_ragged = 2 * max(Counter(map(len, rows)).values(), default=0) < len(rows)
    if is_ragged and any(item and len(found) > 1 for item, found in places.items()):
        raise ValueError(
            f"{source} seems to hold baskets: a list of items on each line, of any length. Give "
            "each item a row, as in pandas.DataFrame([(i, item.strip()) for i, line in "
            f"enumerate(open(path)) for item in line.split({separator!r})], "
            "columns=['basket', 'item']), and read that."
        )
