"""Telling what a text file holds: records, numbered cells, or a table."""

import contextlib
import dataclasses
import io
import itertools
import re
from collections.abc import Iterator, Sequence

from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.readers.binary.typed_files import read_json
from bnbcp_ppl.readers.columns.counts import is_count_name
from bnbcp_ppl.readers.columns.headers import columns_option, lacks_header
from bnbcp_ppl.readers.columns.request import check_names_first, parse_mode, wanted_columns
from bnbcp_ppl.readers.common.compression import Packed
from bnbcp_ppl.readers.common.encodings import evident_encoding, to_utf8
from bnbcp_ppl.readers.common.messages import Guess, listed, shown
from bnbcp_ppl.readers.common.options import Options
from bnbcp_ppl.readers.common.table import Table, fold
from bnbcp_ppl.readers.memory.frames import Columnar
from bnbcp_ppl.readers.text.annotated import with_vocabulary
from bnbcp_ppl.readers.text.coordinates import has_signature, is_bag_of_words, read_coordinates
from bnbcp_ppl.readers.text.delimited import lines_of, read_delimited
from bnbcp_ppl.readers.text.item_lists import has_pairs, read_lda_c, refuse_baskets
from bnbcp_ppl.readers.text.layout import Layout, find_layout, take_head
from bnbcp_ppl.readers.text.records import checked_rows
from bnbcp_ppl.readers.text.wide_rows import Spread, spread_rows
from bnbcp_ppl.support.wording import tell

_FIRST_LINE_OF_NUMBERS = re.compile(
    rb"(?:#[^\r\n]*+|\s)*+((?:[0-9]+[ \t]+){2,}[0-9.e+]+) *([\r\n]|$)"
)
_JSON = re.compile(r'[\s\ufeff]*(\[\s*)?\{\s*"(?:[^"\\]|\\.)*"\s*:')
_MANY_COLUMNS = 200


def read_text(
    file: Packed, modes: Sequence[str] | None, count: str | None, options: Options
) -> Table | Columnar | Spread | CountTensor:
    source, encoding = file.source, evident_encoding(file.head, options.encoding) or "utf-8"
    start = file.head.decode(encoding, "replace")
    is_json = file.suffix in (".jsonl", ".ndjson", ".json") or _JSON.match(start)
    if options.wide and modes and not is_json:
        # Text that is not Unicode is judged as a whole, below.
        with (
            contextlib.suppress(UnicodeError),
            file.open() as stream,
            io.TextIOWrapper(stream, encoding) as lines,
        ):
            return _read_wide(lines, source, modes, options)
    content = to_utf8(file.read(), source, options.encoding)
    if is_json:
        return read_json(content, source)
    if options.wide and modes:
        return _read_wide(lines_of(content), source, modes, options)
    may_be_cells = options.columns is None and file.suffix not in (".csv", ".tsv")
    if may_be_cells and is_bag_of_words(content):
        names = ["document", "word"] if modes is None else modes
        tensor = read_coordinates(content, source, names, options.index_base)
        return with_vocabulary(tensor, file.path, options.encoding)
    if may_be_cells and (file.suffix in (".tns", ".mtx") or has_signature(content)):
        return read_coordinates(content, source, modes, options.index_base)

    head, wanted = take_head(lines_of(content)), wanted_columns(modes, count, options.exposure)
    if may_be_cells and (
        has_pairs(head) or (file.suffix in (".ldac", ".lda-c") and b":" in content)
    ):
        return read_lda_c(lines_of(content), source, modes, options.index_base)
    layout = find_layout(head, source, wanted, options)
    if may_be_cells and (numbers := _FIRST_LINE_OF_NUMBERS.match(content)):
        width = len(numbers[1].split())
        if _asks_for_cells(layout, width, modes, count, options):
            return _guess_cells(content, source, layout, width, modes, options)
        last = layout.header.names[-1]
        if count is None and modes and is_count_name(last) and fold(last) not in map(fold, wanted):
            tell(
                f"{source}: {layout.header.note}, and each row is one event. If {shown(last)} "
                "holds the counts, give it as count (--count).",
                Guess,
            )
    if not layout.header.is_sure:
        refuse_baskets(head, source)
        if modes and not layout.header.exists:
            raise lacks_header(source, len(layout.header.names))
        check_names_first(source, layout.header.names, modes, count)
    if not wanted and len(layout.header.names) > _MANY_COLUMNS:  # only its columns are wanted
        table = read_delimited("".join(head).encode(), source, layout)
        return dataclasses.replace(table, is_partial=True)
    return read_delimited(content, source, layout)


def _read_wide(lines: Iterator[str], source: str, modes: Sequence[str], options: Options) -> Spread:
    lines = _cleaned(lines, source)
    head = take_head(lines)
    layout = find_layout(head, source, wanted_columns(modes[:-1], None), options)
    layout.report(source)
    rows = checked_rows(itertools.chain(head[layout.num_skipped :], lines), layout, source)
    return spread_rows(rows, layout, source, modes, options)


def _cleaned(lines: Iterator[str], source: str) -> Iterator[str]:
    """What `to_utf8` does to a whole file, a line at a time."""
    for number, line in enumerate(lines, start=1):
        if "\0" in line:
            raise ValueError(f"{source}, line {number}: a zero byte. The file is damaged.")
        yield line.lstrip("\ufeff").removesuffix("\x1a")


def _asks_for_cells(
    layout: Layout, width: int, modes: Sequence[str] | None, count: str | None, options: Options
) -> bool:
    """Whether nothing that was asked for needs columns. `modes` may just name a tensor's modes."""
    if count is not None or options.wide:
        return False
    if modes is None:
        return not (options.wants_columns and layout.header.exists)
    names = set(map(fold, layout.header.names)) if layout.header.exists else set()
    is_plain = not any(parse_mode(mode).unit or fold(mode) in names for mode in modes)
    return is_plain and len(modes) == width - 1


def _guess_cells(
    content: bytes,
    source: str,
    layout: Layout,
    width: int,
    modes: Sequence[str] | None,
    options: Options,
) -> CountTensor:
    remedy = f"name its columns, as in {columns_option(width)}, and choose modes among them"
    if layout.header.exists:
        remedy += f", or among those in its comment: {listed(layout.header.names)}"
    guess = (
        f"{source} has no header, so it was read as numbered cells: the last column was taken "
        f"for counts, and the others for indices. If it is a table, {remedy}."
    )
    try:
        tensor = read_coordinates(content, source, modes, options.index_base)
    except ValueError as error:
        raise ValueError(f"{error} {guess}") from None
    tell(f"{guess} A name that ends in .tns confirms the guess.", Guess)
    return tensor
