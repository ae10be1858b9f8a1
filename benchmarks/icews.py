"""Very sparse data: ICEWS events of 2014 by week, fitted at once and month by month."""

import argparse
import time

import numpy as np
import pandas as pd
from common import show

import bnbcp_ppl as bnbcp
from bnbcp_ppl.data.labels import locate

MODES, RANK = ["sender", "action", "receiver", "date:week"], 100


def main(path: str) -> None:
    events = pd.read_csv(path, keep_default_na=False, parse_dates=["date"])
    is_held = np.random.default_rng(0).random(len(events)) < 0.1
    train, heldout = events[~is_held], events[is_held]
    labels = bnbcp.CountTensor.from_frame(events, MODES).labels

    def tensor(rows: pd.DataFrame, labels: dict) -> bnbcp.CountTensor:
        cells = locate(rows, labels)
        return bnbcp.CountTensor(
            cells, np.ones(len(cells)), [len(each) for each in labels.values()], labels=labels
        )

    def month_by_month() -> bnbcp.Fit:
        # A month brings the labels of all its events, so that its held-out ones can be scored.
        first, *later = (
            tensor(month[~is_held[month.index]], bnbcp.CountTensor.from_frame(month, MODES).labels)
            for _, month in events.groupby(events["date"].dt.month)
        )
        fit = bnbcp.fit(first, RANK, progress=False)
        for month in later:
            fit = bnbcp.update(fit, month)
        return fit

    whole, rows = tensor(train, labels), []
    authors = bnbcp.Prior(concentration="authors")
    for name, make in {
        "defaults": lambda: bnbcp.fit(whole, RANK, progress=False),
        "the authors' concentrations": lambda: bnbcp.fit(
            whole, RANK, prior=authors, progress=False
        ),
        "updated month by month": month_by_month,
    }.items():
        started = time.perf_counter()
        fit = make()
        seconds, shares = (
            time.perf_counter() - started,
            fit.predict(heldout) / fit.decomposition.posterior.mean.weights.sum(),
        )
        rows.append(
            {"fit": name, "rank": fit.rank, "log share": np.log(shares).mean(), "seconds": seconds}
        )
    show(f"Mean log of a held-out event's share of the total rate; VB, max_rank={RANK}", rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help="a CSV of ICEWS14 with columns sender, action, receiver, date")
    main(parser.parse_args().path)
