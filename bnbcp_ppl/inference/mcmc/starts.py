"""The solutions of VB from which chains start.

A chain seldom finds a component that its start lacks, or sheds one. So chains that are to show
whether the posterior has several peaks must start from solutions that differ, if VB finds such.
"""

from bnbcp_ppl.inference.search.progress import Search
from bnbcp_ppl.posterior.alignment import rank_of
from bnbcp_ppl.posterior.consensus import WORSE

FEWEST_SEARCHES = 4


def chosen(searches: list[Search], num_chains: int) -> list[Search]:
    """Returns the best search of each plausible rank, and then the others by their ELBO."""
    by_elbo = sorted(searches, key=lambda each: -each.ascent.elbo)
    best = by_elbo[0].ascent.elbo
    plausible = [each for each in by_elbo if each.ascent.elbo >= best - WORSE * abs(best)]
    by_rank = {int(rank_of(each.result.totals)): each.number for each in plausible[::-1]}
    by_elbo.sort(key=lambda each: each.number not in by_rank.values())
    return sorted(by_elbo[:num_chains], key=lambda each: each.number)
