"""Any prior on one positive hyperparameter, as a table of its density."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.updates.scalars import mode_of, slice_step

LOGS = np.linspace(-20, 12, 6401)
IMPOSSIBLE = -1e100


@dataclass(frozen=True)
class Hyperprior:
    site: str
    table: Floats  # the log-density of the hyperparameter's log, at `LOGS`
    unit: float = 1.0  # the hyperparameter, over the site's value

    def log_density(self, logs: Floats | float) -> Floats:
        return np.asarray(np.interp(logs, LOGS, self.table, IMPOSSIBLE, IMPOSSIBLE))

    def best(self, log_likelihood: Callable) -> float:
        """`log_likelihood` takes an array of values."""
        low, high = LOGS[self.table > IMPOSSIBLE][[0, -1]]
        return float(np.exp(mode_of(self._log_posterior(log_likelihood), low, high)))

    def draw(self, log_likelihood: Callable, value: float, rng: Generator) -> float:
        return float(np.exp(slice_step(self._log_posterior(log_likelihood), np.log(value), rng, 2)))

    def _log_posterior(self, log_likelihood: Callable) -> Callable:
        return lambda logs: self.log_density(logs) + log_likelihood(np.exp(logs))
