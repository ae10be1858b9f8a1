"""The sites of a likelihood function, as a table."""

import itertools

import numpy as np
import pandas as pd

from bnbcp_ppl.posterior.decomposition import Decomposition


def site_table(fit: Decomposition) -> pd.DataFrame:
    """Returns the median and 90% interval of each entry, named such as `k[owl]`."""
    draws = fit.posterior.draws(1000, np.random.default_rng(0), with_factors=False)
    names, rows = [], [np.zeros((0, 3))]
    for site, values in fit.likelihood.reported(draws.thetas).items():
        labels: list = list(map(range, values.shape[2:]))
        for axis, title, own in fit.likelihood.dimensions.get(site, ()):
            labels[axis] = own or fit.labels[title]
        entries = (", ".join(map(str, entry)) for entry in itertools.product(*labels))
        names += [f"{site}[{entry}]" if labels else site for entry in entries]
        rows.append(np.quantile(values, [0.5, 0.05, 0.95], (0, 1)).reshape(3, -1).T)
    return pd.DataFrame(np.vstack(rows), names, ["median", "low", "high"])
