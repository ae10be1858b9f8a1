"""Labels that are no counts of their own: sums of other labels, and the summary rows of tools."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from bnbcp_ppl.data.cells import Ints
from bnbcp_ppl.data.merging.restriction import subset
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.labels.bins import is_binned
from bnbcp_ppl.labels.text import as_text
from bnbcp_ppl.support.wording import listed, shown, tell

Mask = NDArray[np.bool_]
Hashes = NDArray[np.uint64]
Signs = tuple[Mask, Mask]

_TOTAL = r"(grand|row|col|column|sub)?[ _.-]?(totals?|totale|totaal|gesamt(ergebnis)?)"
_WHOLE_NAME = rf"(?i)^({_TOTAL}|sum(s|me)?|\(?all\)?)$"
MARGIN_NAME = rf"(?i)(\b|_)({_TOTAL}|sum(s|me)?)(\b|_)|^\(?all\b"
_OF_A_TOOL = (  # HTSeq, STAR and HUMAnN
    r"^((__)?(no_feature|too_low_aQual|not_aligned|alignment_not_unique)|(__|N_)ambiguous"
    r"|N_(unmapped|multimapping|noFeature)|UNMAPPED|UNINTEGRATED(\|.*)?)$"
)
# Sparse rows add up by chance. Those that hold this share of the events, or so many cells, do not.
_LARGE_SHARE, _FEWEST_CELLS = 0.25, 3


def without_margins(
    tensor: CountTensor, source: str, orders: Mapping[str, Ints] | None = None, keep: bool = False
) -> CountTensor:
    """A label goes if it is the sum of others and its name says so; with one sign it is reported.
    `orders` has the modes to search, with their positions as they come in the table."""
    kept = {}
    for axis, (mode, index) in enumerate(tensor.labels.items()):
        if is_binned(index) or (orders and mode not in orders):
            continue
        text, order = as_text(index), orders[mode] if orders else np.arange(len(index))
        column = np.ascontiguousarray(tensor.indices[:, axis])
        totals, cells = (np.bincount(column, x, len(index)) for x in (tensor.counts, None))
        is_named, is_sum = _signs(text, order, totals, cells, totals.astype(np.uint64))
        if is_sum.any():  # totals alone are quick, and rule out most
            is_named, is_sum = _signs(text, order, totals, cells, _hashes(tensor, axis))
        is_tools, is_margin = _has(text, _OF_A_TOOL), "is a margin: the sum of other labels"
        findings = [
            (is_tools, "is a tool's summary of what it did not count", not keep),
            (is_named & is_sum, is_margin, not keep),
            (is_sum & ~is_named, is_margin, False),
            (is_named & ~is_sum, "may be a margin, though not the exact sum of others", False),
        ]
        for is_meant, finding, goes in (each for each in findings if each[0].any()):
            first, *others = index[is_meant]
            likewise = f" Likewise {listed(others)} ({len(others):,} more)." * bool(others)
            outcome = "It was kept; if it is a total, remove it, or its events count twice."
            outcome = "It was left out. To keep it, rename it." if goes else outcome
            tell(f"{source}: {shown(first)} in {shown(mode)} {finding}. {outcome}{likewise}")
        if not keep and (goes_out := is_tools | (is_named & is_sum)).any():
            kept[mode] = np.flatnonzero(~goes_out)
    return subset(tensor, kept)


def _signs(text: pa.Array, order: Ints, totals: NDArray, cells: NDArray, hashes: Hashes) -> Signs:
    """Returns which labels are named like a margin, and which are sums of others."""
    is_named, is_sum = _has(text, MARGIN_NAME), np.zeros(len(text), bool)
    order = order[totals[order] > 0]
    own, is_twin = hashes[order], np.zeros(len(text), bool)
    is_sum[order] = _are_sums(own, is_named[order])
    is_twin[order] = (own == np.roll(own, 1)) | (own == np.roll(own, -1))
    is_parent, is_sum_of_children = _lineages(text, totals, hashes)
    is_sum = np.where(is_parent, is_sum_of_children, is_sum & (is_named | ~is_twin))
    is_large = totals[is_sum | is_parent].sum() >= _LARGE_SHARE * totals.sum()
    is_clear = is_large & ((cells[is_sum].sum() >= _FEWEST_CELLS) | _has(text, _WHOLE_NAME))
    has_cells = (cells >= _FEWEST_CELLS) & ~is_twin & ~is_parent
    is_sum &= np.where(is_named | is_parent, is_clear | has_cells, is_large & has_cells)
    # "All" and "sum" are also words, so their name says little unless they outweigh the rest.
    is_likely = is_named & (totals >= 0.9 * totals[~is_named].sum()) & ((~is_named).sum() > 1)
    is_likely |= _has(text, f"(?i)^{_TOTAL}$") & (2 * totals >= totals.max())
    return ((is_named | is_parent) & is_sum) | is_likely | (is_parent & is_large), is_sum


def _are_sums(hashes: Hashes, is_named: Mask) -> Mask:
    """Returns which are the sum of all the unnamed others, or of a run just before or after."""
    running = np.cumsum(np.r_[np.uint64(0), hashes * ~is_named])
    is_sum = np.isin(running[1:] + hashes, running) | np.isin(running[:-1] - hashes, running)
    return is_sum | (hashes + hashes * ~is_named == running[-1])


def _lineages(text: pa.Array, totals: NDArray, hashes: Hashes) -> Signs:
    """Returns which seem to include the labels that go on with their lineage, as "a" does "a|b";
    and which are exactly the sum of those."""
    text = pc.utf8_rtrim(text, "|;>/")
    stems = pc.replace_substring_regex(text, r"(.) *[|;>/][^|;>/]*$", r"\1")
    parents = np.asarray(pc.index_in(pc.utf8_rtrim(stems, " "), text).fill_null(-1))
    children = np.flatnonzero((parents >= 0) & np.asarray(pc.not_equal(stems, text)))
    is_parent = np.bincount(parents[children], minlength=len(text)) > 0
    np.add.at(sums := np.zeros_like(hashes), parents[children], hashes[children])
    is_cumulative = totals[is_parent].sum() >= 0.99 * totals[children].sum()  # tools round
    return is_parent & is_cumulative & (len(children) > 1), sums == hashes


def _hashes(tensor: CountTensor, axis: int) -> Hashes:
    """Returns a number for each label's cells, such that the hash of a sum is the sum of hashes."""
    rng, terms = np.random.default_rng(0), tensor.counts.astype(np.uint64)
    for other in np.delete(np.arange(len(tensor.shape)), axis):
        weights = rng.integers(2**64, size=tensor.shape[other], dtype=np.uint64) | 1
        terms *= weights[tensor.indices[:, other]]
    np.add.at(hashes := np.zeros(tensor.shape[axis], np.uint64), tensor.indices[:, axis], terms)
    return hashes


def _has(text: pa.Array, pattern: str) -> Mask:
    return np.asarray(pc.match_substring_regex(text, pattern))
