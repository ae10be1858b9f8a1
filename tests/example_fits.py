"""Small fits for the tests of queries and pictures, each made once."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
from oracles import quiet_fit, shared

import bnbcp_ppl as bnbcp
from bnbcp_ppl import CountTensor
from bnbcp_ppl.api.result import Fit
from bnbcp_ppl.posterior.alignment import Components
from bnbcp_ppl.posterior.conjugate import ConjugatePosterior
from bnbcp_ppl.updates.conditional import Conditional
from bnbcp_ppl.updates.dirichlet import Dirichlet
from bnbcp_ppl.updates.tally import Tally

LABELS = {
    "user": [f"user {i}" for i in range(14)],
    "item": [f"item {i}" for i in range(11)],
    "week": pd.period_range("2024-01-01", periods=16, freq="W"),
}
SHAPE = (14, 11, 16)
_GIBBS = {"method": "gibbs", "num_warmup": 40, "num_samples": 150}
KINDS = {
    "vb": {},
    "svi": {"method": "svi", "batch_size": 300},
    "cdf": {"method": "cdf", "batch_size": 300},
    "gibbs": _GIBBS,
    "thinned": _GIBBS | {"tuning": bnbcp.Tuning(max_draw_bytes=1000)},
    "negative_binomial": {"likelihood": "negative_binomial"},
    "bernoulli": {"likelihood": "bernoulli"},
}
AWKWARD = [
    "</script><script>document.title = 'run'</script>",
    "<img src=x onerror=\"document.title = 'run'\">",
    "=HYPERLINK(1)",
    r"$\frac{a$ & _b_",
    "東京都 千代田区",
    "مرحبا بالعالم",
    "Zürich, Höngg",
    "very long " * 30 + "end",
    "\x1b[31mred\nline",
    "@home",
    "-5",
]


@shared
def example(kind="vb"):
    likelihood = KINDS[kind].get("likelihood")
    drawn = bnbcp.simulate(
        SHAPE,
        3,
        weights=np.array([3000, 1500, 800]) / (4 if likelihood == "bernoulli" else 1),
        prior=bnbcp.Prior(concentration=0.4),
        likelihood=likelihood,
        dispersion=3 if likelihood == "negative_binomial" else None,
    ).tensor
    return quiet_fit(
        CountTensor(drawn.indices, drawn.counts, SHAPE, labels=LABELS), 5, **KINDS[kind]
    )


@cache
def topics():
    """400 documents x 200 words from four topics, and a fit to the first 300."""
    rng = np.random.default_rng(0)
    rates = rng.dirichlet([0.5] * 4, 400) @ rng.dirichlet([0.2] * 200, 4)
    counts, words = rng.poisson(1000 * rates), [f"w{i}" for i in range(200)]
    tensor = CountTensor.from_array(counts[:300], ["doc", "word"], {"word": words})
    return counts, quiet_fit(tensor, 8)


def relabelled(fit, labels):
    tensor = CountTensor(fit.tensor.indices, fit.tensor.counts, fit.tensor.shape, labels=labels)
    return Fit(replace(fit.decomposition, tensor=tensor))


@cache
def partly_stable():
    """With three more restarts, none of which has component 1."""
    found = example().decomposition
    weights, factors = found.posterior.mean
    others = [Components(weights[[0, 2]], factors[:, [0, 2]])] * 3
    return Fit(replace(found, posterior=replace(found.posterior, replicates=others)))


@cache
def awkward():
    """Labels that a page, a plot, a terminal or a spreadsheet could mistake for commands."""
    labels = {"<b>user</b>": LABELS["user"], "item": AWKWARD, "week": LABELS["week"]}
    return relabelled(example(), labels)


@cache
def large(num_items, rank):
    """A posterior of any size, made from sparse random statistics rather than fitted."""
    rng, shape = np.random.default_rng(0), (300, num_items, 365)
    totals = np.linspace(2000, 500, rank)
    factors = [rng.dirichlet(np.full(size, 8 / size), rank).T for size in shape]
    labels = {
        "user": [f"user {i}" for i in range(shape[0])],
        "item": [f"item {i}." for i in range(num_items)],
        "day": pd.period_range("2023-01-01", periods=shape[2], freq="D"),
    }
    cells = np.column_stack(
        [np.concatenate([rng.choice(len(f), 500, p=each) for each in f.T]) for f in factors]
    )
    tensor = CountTensor(cells, np.ones(len(cells), int), shape, labels=labels)
    small = example().decomposition
    modes = tuple(Dirichlet(size, 1 / size) for size in shape)
    updates = replace(small.posterior.conditional.model, shape=shape, max_rank=rank, modes=modes)
    posterior = ConjugatePosterior(
        Conditional(updates, Tally(np.vstack(factors) * totals, totals)), 10**7
    )
    settings = small.settings | {"max_rank": rank}
    return Fit(replace(small, posterior=posterior, tensor=tensor, settings=settings))
