"""The tuning of a chain's step size."""

import math
from dataclasses import dataclass


@dataclass
class StepSize:
    """Robbins-Monro adaptation of its log, with averaged iterates (Andrieu and Thoms 2008,
    "A tutorial on adaptive MCMC", sections 4.2 and 5.1.2)."""

    average: float = 0.1  # of the recent trials; it is used once tuning has ended
    trial: float = 0.1
    num_tuned: int = 0

    def tune(self, acceptance_rate: float, target: float) -> None:
        self.num_tuned += 1
        self.trial *= math.exp(2 * (acceptance_rate - target) / (self.num_tuned + 2) ** 0.6)
        self.trial = min(self.trial, 1.0)
        self.average *= (self.trial / self.average) ** min(3 / self.num_tuned, 1)
