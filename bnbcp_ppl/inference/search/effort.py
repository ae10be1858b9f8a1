"""How much searching a tensor's size allows, and its counts call for."""

from dataclasses import dataclass

import numpy as np

from bnbcp_ppl.inference.step import State

RIDGES = 10  # the mean count from which the likelihood's ridges matter
MAX_PATIENCE = 3
_PATIENT_WORK = 1e8  # a kind of move may fail as often as a step's work goes into this
_SMALL_WORK = 5e6


@dataclass(frozen=True)
class Effort:
    nnz: int
    starts_split: bool  # as thin data do where a sampler is too dear

    def mean_count(self, state: State) -> float:
        return float(state.totals.sum() / self.nnz)

    def has_ridges(self, state: State) -> bool:
        return self.mean_count(state) >= RIDGES

    def patience(self, state: State) -> int:
        """The failures after which a kind of move is given up."""
        return int(np.clip(_PATIENT_WORK / self._work(state), 1, MAX_PATIENCE))

    def split_patience(self, state: State) -> int:
        """Likewise for splits, each of which costs as much as a fit."""
        return min(self.patience(state), 2 + (self.has_ridges(state) and self.is_small(state)))

    def is_small(self, state: State) -> bool:
        return self._work(state) <= _SMALL_WORK

    def is_vast(self, state: State) -> bool:
        """Thin, and with steps so dear that trials are cut short."""
        return self.starts_split and self.patience(state) == 1

    def _work(self, state: State) -> int:
        return (self.nnz + 20 * len(state.stored)) * len(state.totals)
