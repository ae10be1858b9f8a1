"""Telling what a text file holds: records, numbered cells, or a table."""

import io
import itertools
import re
from dataclasses import replace

from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.labels.text import fold, same_names
from bnbcp_ppl.readers.binary.typed_files import read_json
from bnbcp_ppl.readers.common.files import File, utf8
from bnbcp_ppl.readers.common.messages import Guess, columns_option, lacks_header
from bnbcp_ppl.readers.common.request import Request, parse_mode
from bnbcp_ppl.readers.common.table import Table
from bnbcp_ppl.readers.memory.frames import Columnar
from bnbcp_ppl.readers.text.annotated import with_vocabulary
from bnbcp_ppl.readers.text.coordinates import has_signature, is_bag_of_words, read_coordinates
from bnbcp_ppl.readers.text.delimited import read_delimited
from bnbcp_ppl.readers.text.item_lists import WORD_MODES, has_pairs, read_lda_c, refuse_baskets
from bnbcp_ppl.readers.text.layout import Layout, find_layout, lines_of, take_head
from bnbcp_ppl.readers.text.records import checked_rows
from bnbcp_ppl.readers.text.wide_rows import Spread, spread_rows
from bnbcp_ppl.support.wording import listed, shown, tell

_FIRST_LINE_OF_NUMBERS = re.compile(rb"(?:#.*+|\s)*+((?:[0-9]+[ \t]+){2,}[0-9.e+]+) *(\n|$)")
_JSON = re.compile(r'\s*(\[\s*)?\{\s*"(?:[^"\\]|\\.)*"\s*:')
_COUNT_NAME = re.compile(r"(n|num|cnt|qty|freq)\b.*|.*(count|quantity|frequency|total|events)s?")
_MANY_COLUMNS = 200


def read_text(file: File, request: Request) -> Table | Columnar | Spread | CountTensor:
    source, modes, blocks = file.source, request.modes, file.blocks(request.encoding)
    start = next(blocks, "")
    blocks = itertools.chain([start], blocks)
    if file.suffix in (".jsonl", ".ndjson", ".json") or _JSON.match(start):
        return read_json(utf8(blocks), source)
    may_be_cells = request.columns is None and file.suffix not in (".csv", ".tsv")
    if request.wide and modes:  # which is never held whole
        ahead, blocks = itertools.tee(blocks)
        layout = find_layout(take_head(x for y in ahead for x in io.StringIO(y)), source, request)
        del ahead  # which would keep every block
        layout.report(source)
        lines = (x for y in blocks for x in lines_of(layout.dialect.requoted(y.encode())))
        rows = checked_rows(itertools.islice(lines, layout.num_skipped, None), layout, source)
        return spread_rows(rows, layout, source, request)
    head = take_head(lines_of(content := utf8(blocks)))
    if may_be_cells and is_bag_of_words(content):
        tensor = read_coordinates(content, source, modes or WORD_MODES, request.index_base)
        return with_vocabulary(tensor, file.path, request.encoding)
    if may_be_cells and (file.suffix in (".tns", ".mtx") or has_signature(content)):
        return read_coordinates(content, source, modes, request.index_base)
    if may_be_cells and (has_pairs(head) or (file.suffix in (".ldac", ".lda-c") and ":" in start)):
        return read_lda_c(lines_of(content), source, modes, request.index_base)

    layout = find_layout(head, source, request)
    if may_be_cells and (numbers := _FIRST_LINE_OF_NUMBERS.match(content)):
        if _asks_for_cells(layout, width := len(numbers[1].split()), request):
            return _guess_cells(content, source, layout, width, request)
        last = layout.header.names[-1]
        is_count = _COUNT_NAME.fullmatch(fold(last)) and not same_names(request.wanted, last)
        if is_count and modes and not request.count:
            tell(
                f"{source}: {layout.header.note}, and each row is one event. If {shown(last)} "
                "holds the counts, give it as count (--count).",
                Guess,
            )
    if not layout.header.is_sure:
        refuse_baskets(head, source)
        if modes and not layout.header.exists:
            raise lacks_header(source, len(layout.header.names))
        request.find_columns(source, layout.header.names)  # before many rows are read in vain
    if not request.wanted and len(layout.header.names) > _MANY_COLUMNS:
        return replace(read_delimited("".join(head).encode(), source, layout), is_partial=True)
    return read_delimited(content, source, layout)


def _asks_for_cells(layout: Layout, width: int, request: Request) -> bool:
    """Whether nothing that was asked for needs columns. `modes` may just name a tensor's modes."""
    if request.count is not None or request.wide or request.samples is not None:
        return False
    if request.modes is None:
        return not (request.wants_columns and layout.header.exists)
    names = layout.header.names if layout.header.exists else []
    is_plain = not any(parse_mode(mode).unit or same_names(names, mode) for mode in request.modes)
    return is_plain and len(request.modes) == width - 1


def _guess_cells(
    content: bytes, source: str, layout: Layout, width: int, request: Request
) -> CountTensor:
    remedy = f"name its columns, as in {columns_option(width)}, and choose modes among them"
    if layout.header.exists:
        remedy += f", or among those in its comment: {listed(layout.header.names)}"
    guess = (
        f"{source} has no header, so it was read as numbered cells: the last column was taken "
        f"for counts, and the others for indices. If it is a table, {remedy}."
    )
    try:
        tensor = read_coordinates(content, source, request.modes, request.index_base)
    except ValueError as error:
        raise ValueError(f"{error} {guess}") from None
    tell(f"{guess} A name that ends in .tns confirms the guess.", Guess)
    return tensor
