"""The record of a collapsed chain on thin data, whose counts are far smaller than its factors.

A draw is the sparse matrix of counts by label and component. Recording one costs as much as its
entries; factors are worked out from it when asked for.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.sparse import csr_array, vstack
from scipy.special import xlogy

from bnbcp_ppl.allocators.interface import Parameters, mode_slices
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.kernels.cells.rates import Singles
from bnbcp_ppl.posterior.alignment import Components, best_order
from bnbcp_ppl.posterior.chain import Trace, no_rows
from bnbcp_ppl.updates.conditional import Conditional
from bnbcp_ppl.updates.interface import Statistics
from bnbcp_ppl.updates.listing import Updates
from bnbcp_ppl.updates.tally import Tally

_MOST_PREDICTORS = 64  # successive draws are so alike that more add little


@dataclass(kw_only=True)
class CountChain(Trace):
    model: Updates
    values: list[Singles] = field(default_factory=list)  # the three arrays of each CSR matrix
    columns: list[NDArray[np.uint16]] = field(default_factory=list)
    starts: list[NDArray[np.int64]] = field(default_factory=list)
    # Sums over draws for the first and second moments of the loadings: the counts' part of each,
    # (2, rows, rank), and what multiplies the prior's part, (2, modes, rank).
    count_sums: Singles = field(default_factory=no_rows)
    prior_sums: Floats = field(default_factory=lambda: np.zeros(0))

    def add(self, draw: Conditional, stats: dict[str, float], rng: Generator) -> None:
        counts, outlook = csr_array(draw.stats), None
        if draw.model.time is not None:
            time, part = draw.model.time
            events = counts[part][time.has_data].sum(axis=0) + draw.model.weights.g
            outlook = time.outlook(rng.standard_gamma(events))
        for part, a in draw.model.nonconjugate_priors():  # which are kept as if they were counts
            own = csr_array(counts[part] + a, dtype=np.float32)
            counts = vstack([counts[: part.start], own, counts[part.stop :]], "csr")
        sizes, order = np.diff(counts.indptr), self._order(counts, draw.totals)
        columns = np.argsort(order).astype(counts.indices.dtype)[counts.indices]
        counts = csr_array((counts.data, columns, counts.indptr), counts.shape)
        self.outlooks += [] if outlook is None else [outlook[:, order]]
        totals = self._masses + self._totals(counts)
        scales = np.array([1 / totals, 1 / (totals * (totals + 1))])
        if not self.weights:
            self.count_sums = np.zeros((2, *counts.shape), np.float32)
            self.prior_sums = np.zeros(scales.shape)
        modes = np.repeat(np.repeat(np.arange(len(self.shape)), self.shape), sizes)
        places = np.repeat(np.arange(len(sizes)) * counts.shape[1], sizes) + counts.indices
        terms = (counts.data, counts.data * (counts.data + 2 * np.repeat(self._a, sizes) + 1))
        for sums, term, scale in zip(self.count_sums, terms, scales, strict=True):
            sums.reshape(-1)[places] += term * scale[modes, counts.indices]
        self.prior_sums += scales
        if len(self) % self.stride == 0:
            self.values.append(counts.data)
            self.columns.append(counts.indices.astype(np.uint16))
            self.starts.append(counts.indptr.astype(np.int64))
            self.keep_within(self.max_bytes)
        # The sweep's log-probability is at weights that equal the counts. A draw's is a bit lower.
        weights = np.exp(log_weights := draw.draw_weights(rng).logs)
        shortfall = draw.totals @ log_weights - weights.sum()
        shortfall -= (xlogy(draw.totals, draw.totals) - draw.totals).sum()
        stats = stats | {"data_log_prob": stats["data_log_prob"] + shortfall}
        self._note(weights[order], draw.theta, stats)
        vars(self).pop("mean", None)

    def _large(self) -> list[list[np.ndarray]]:
        return [self.values, self.columns, self.starts]

    @cached_property
    def mean(self) -> Components:
        return Components(np.mean(self.weights, axis=0), self._moment(0, self._a))

    @property
    def draw_stride(self) -> int:
        """Dense draws keep to the same memory as the sparse ones."""
        affordable = max(self.max_bytes // self.count_sums[0].nbytes, 1)
        return self.stride * 2 ** (-(-len(self.values) // affordable) - 1).bit_length()

    def factor_variances(self) -> Singles:
        return np.maximum(self._moment(1, self._a * (self._a + 1)) - self.mean.factors**2, 0)

    def factor_draws(self) -> Iterator[Singles]:
        for number in range(0, len(self.values), self.draw_stride // self.stride):
            counts, totals = self._counts(number)
            tally = Tally(counts.toarray().astype(np.float64), totals.min(axis=0))
            draw, _ = Conditional(self.model, tally).draw(
                np.random.default_rng([number, counts.nnz])
            )
            yield np.exp(draw.log_factors).astype(np.float32)

    def predictors(self, num_chains: int) -> Iterator[Parameters]:
        """The posterior means given each of some draws."""
        chosen = np.linspace(0, len(self.values) - 1, min(len(self.values), _MOST_PREDICTORS))
        for number in chosen.astype(int):
            (counts, totals), logs = self._counts(number), np.empty(self.count_sums[0].shape)
            for sums, part in zip(self._masses + totals, mode_slices(self.shape), strict=True):
                np.subtract.outer(np.log(self._a[part]), np.log(sums), out=logs[part])
            rows = np.repeat(np.arange(len(logs)), np.diff(counts.indptr))
            logs[rows, counts.indices] += np.log1p(counts.data / self._a[rows])
            weights, _ = self.model.weights.moments(
                Statistics(events := totals.min(axis=0), events)
            )
            yield Parameters(np.log(weights), logs, self.thetas[number * self.stride])

    def predicts_by_draws(self, num_chains: int) -> bool:
        return False

    @cached_property
    def _a(self) -> Floats:
        return np.concatenate([mode.a for mode in self.model.bnbcp[1]])

    def _order(self, counts: csr_array, totals: Floats) -> Ints:
        """Of a draw's components, to match the mean of the earlier draws."""
        if not self.weights or len(totals) == 1:
            return np.arange(len(totals))
        shares = counts.astype(np.float32)
        shares.data /= np.maximum(totals, 1)[shares.indices]
        earlier = Components(
            np.mean(self.weights[:: 1 + len(self) // 32], axis=0),
            self.count_sums[0] / np.float32(len(self)),
        )
        return best_order(earlier, Components(totals, shares), self.shape)

    def _counts(self, number: int) -> tuple[csr_array, Floats]:
        values, columns = self.values[number], self.columns[number].astype(np.int32)
        counts = csr_array((values, columns, self.starts[number]), self.count_sums[0].shape)
        return counts, self._totals(counts)

    @cached_property
    def _masses(self) -> Floats:
        return np.array([[mode.mass] for mode in self.model.bnbcp[1]])

    def _totals(self, counts: csr_array) -> Floats:
        """By mode and component."""
        parts = [slice(*counts.indptr[[part.start, part.stop]]) for part in mode_slices(self.shape)]
        return np.array(
            [np.bincount(counts.indices[x], counts.data[x], counts.shape[1]) for x in parts]
        )

    def _moment(self, order: int, of_prior: Floats) -> Singles:
        moment = self.count_sums[order].copy()
        for part, scales in zip(mode_slices(self.shape), self.prior_sums[order], strict=True):
            moment[part] += np.outer(of_prior[part].astype(np.float32), scales.astype(np.float32))
        return moment / np.float32(len(self))
