"""Exact split and merge proposals on the collapsed posterior, by sequential allocation (Dahl).

Of a pair of components, one is split if the other is empty, and the two are merged if neither is. A
split seats two events apart, and then each other one, in random order, by its odds among those
seated. A merge retraces that for the split that would undo it.
"""

import math

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.kernels.collapsed.urns import Priors, Urns, count, gain
from bnbcp_ppl.kernels.support.special import compiled


@compiled
def split_or_merge(urns: Urns, priors: Priors, pairs: Ints, rng: Generator) -> None:
    """One Metropolis-Hastings step for each of some disjoint pairs."""
    pair_of = np.full(len(urns.totals), len(pairs))
    for number in range(len(pairs)):
        pair_of[pairs[number]] = number
    starts = np.zeros(len(pairs) + 2, np.int64)
    for component in urns.components:
        starts[pair_of[component] + 1] += 1
    starts = np.cumsum(starts)
    members, ends = np.empty(len(urns.rows), np.int64), starts.copy()
    for event, component in enumerate(urns.components):
        members[ends[pair_of[component]]] = event
        ends[pair_of[component]] += 1
    tallies = np.zeros((len(urns.counts), 2))
    for number in range(len(pairs)):
        events = members[starts[number] : starts[number + 1]]
        if len(events) > 1:
            first, second = pairs[number]
            if urns.totals[first] < urns.totals[second]:
                first, second = second, first
            _propose(urns, priors, events, first, second, tallies, rng)


@compiled
def _propose(
    urns: Urns,
    priors: Priors,
    events: Ints,
    heavy: int,
    light: int,
    tallies: Floats,
    rng: Generator,
) -> None:
    size, is_split = len(events), urns.totals[light] == 0
    sides = np.empty(size, np.uint8)
    for i in range(size):
        sides[i] = urns.components[events[i]] == light
    for i in range(size):  # a shuffle, in which a merge's first two events lie apart
        other = i + int(rng.random() * (size - i))
        while not is_split and i < 2 and sides[other] != i:
            other = i + int(rng.random() * (size - i))
        events[i], events[other] = events[other], events[i]
        sides[i], sides[other] = sides[other], sides[i]

    # The odds of the split against the merge, over the chance of proposing it, are a product of
    # each event's odds on either side against its odds among all before it.
    log_ratio, ratio, totals = 0.0, 1.0, np.zeros(2)
    for i in range(size):
        left, right = gain(priors, 0, totals[0]), gain(priors, 0, totals[1])
        together = gain(priors, 0, np.float64(i))
        for k in range(urns.rows.shape[1]):
            row = urns.rows[events[i], k]
            left *= tallies[row, 0] + priors.a[row]
            right *= tallies[row, 1] + priors.a[row]
            together *= tallies[row, 0] + tallies[row, 1] + priors.a[row]
        if is_split:
            sides[i] = i if i < 2 else rng.random() * (left + right) >= left
        ratio *= (left + right if i > 1 else right if i else left) / together
        if not 1e-100 < ratio < 1e100:
            log_ratio, ratio = log_ratio + math.log(ratio), 1.0
        totals[sides[i]] += 1
        for k in range(urns.rows.shape[1]):
            tallies[urns.rows[events[i], k], sides[i]] += 1
    for event in events:
        for k in range(urns.rows.shape[1]):
            tallies[urns.rows[event, k], 0] = tallies[urns.rows[event, k], 1] = 0

    # Either way round, a split is the same; and the first two events have their own chances.
    log_ratio += math.log(ratio) + math.log(size * (size - 1.0) / (2 * totals[0] * totals[1]))
    if -rng.standard_exponential() < (log_ratio if is_split else -log_ratio):
        lighter_side = 1 if totals[1] <= totals[0] else 0
        for i, event in enumerate(events):
            count(urns, event, urns.components[event], -1.0)
            urns.components[event] = light if is_split and sides[i] == lighter_side else heavy
            count(urns, event, urns.components[event], 1.0)
