"""Titles and partial periods."""

import re

import numpy as np
import pandas as pd
import pytest
from oracles import quiet_fit

import bnbcp_ppl as bnbcp
from bnbcp_ppl.report.cards import titles
from bnbcp_ppl.report.series import partial_ends


def test_a_title_names_only_what_characterises_the_component():
    shops, hours, items = np.eye(2), np.zeros((2, 12)), np.ones((2, 40))
    hours[0, 2:4], hours[1], items[1, 7] = 1, 1, 90
    factors = [each / each.sum(axis=1, keepdims=True) for each in (shops, hours, items)]
    counts = np.random.default_rng(0).poisson(np.einsum("r,ri,rj,rk", [9000, 6000], *factors))
    labels = {"shop": ["north", "south"], "hour": range(8, 20), "item": range(100, 4100, 100)}
    tensor = bnbcp.CountTensor(np.argwhere(counts), counts[counts > 0], counts.shape, labels=labels)
    found = titles(quiet_fit(tensor, 2).decomposition, ["hour"])
    assert [re.sub("</?bdi>", "", title) for title in found] == [
        "north · hour 10 to 11",
        "south · item 800",
    ]


@pytest.mark.parametrize(
    ("start", "end", "wanted"),
    [
        ("2024-01-01", "2024-03-31", (False, False)),
        ("2024-01-04", "2024-03-31", (True, False)),
        ("2024-01-01", "2024-03-26", (False, True)),
    ],
)
def test_a_week_that_is_covered_in_part_is_found(start, end, wanted):
    days, rng = pd.date_range(start, end), np.random.default_rng(0)
    events = pd.DataFrame({"who": "a", "day": days.repeat(rng.poisson(100, len(days)))})
    fit = quiet_fit(bnbcp.CountTensor.from_frame(events, ["who", "day:week"]), 1, num_steps=1)
    assert partial_ends(fit.decomposition, "day") == wanted
