"""The spread that VB leaves out, by taking a label's loadings to be independent.

The inverse of a label's information, less VB's own variances, is a covariance of its log loadings.
Mostly it moves the label's events from one component to another, and leaves the rates as they are.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.kernels.cells.rates import Singles
from bnbcp_ppl.updates.conditional import Conditional
from bnbcp_ppl.updates.information import overlaps, scales

_FEW = 0.25  # events; a loading with fewer has little to pass on, and is left as it is
_LEAST_PRIOR = 0.5  # a precision; a sparse prior has none, but does keep loadings above zero
_KNOWN = 1e15  # the precision of a loading that the model fixes
_CHUNK = 2**20  # elements of a temporary array


class _Block(NamedTuple):
    """Labels of one mode that have events in equally many components."""

    mode: int
    rows: Ints  # (labels, 1)
    components: Ints  # (labels, n)
    covariances: Floats  # (labels, n, n)

    @property
    def variances(self) -> Floats:
        return np.einsum("jrr->jr", self.covariances)


@dataclass(frozen=True)
class Correlation:
    """Components are in the engine's order."""

    q: Conditional
    information: Singles | None  # (rows, rank): for each latent event. None: 1, as under Poisson

    @cached_property
    def variances(self) -> tuple[Floats, Floats]:
        """What it adds to the loadings' variances, and to the covariance of the log weights."""
        model, means = self.q.model, self.q.factor_moments()[0]
        of_logs, of_weights = np.zeros(means.shape), np.zeros(len(self.q.totals) ** 2)
        for block in self._blocks():
            ties, own = model.ties[block.mode], means[block.rows, block.components]
            for k in ties:
                rows = block.rows - model.parts[block.mode].start + model.parts[k].start
                of_logs[rows, block.components] = block.variances
            pairs = block.components[:, :, None] * means.shape[1] + block.components[:, None]
            terms = len(ties) ** 2 * block.covariances * own[:, :, None] * own[:, None]
            of_weights += np.bincount(pairs.ravel(), terms.ravel(), len(of_weights))
        # A factor's columns sum to one, so a loading also moves with the others.
        of_sums = model.by_row(model.sums_by_mode(means**2 * of_logs))
        of_factors = means**2 * np.maximum((1 - 2 * means) * of_logs + of_sums, 0)
        return of_factors, of_weights.reshape(means.shape[1], -1)

    def widen_weights(self, weights: Floats, rng: Generator) -> None:
        """In place, for (draws, rank) independent draws."""
        covariance = self.variances[1]
        changes = rng.multivariate_normal(
            np.zeros(len(covariance)), covariance, len(weights), "ignore", method="eigh"
        )
        weights *= _multipliers(changes, np.diag(covariance))

    def widen(self, weights: Floats, factors: Singles, rng: Generator) -> None:
        """Likewise, with (draws, rows, rank) factors. The weights take up the factors' sums."""
        model = self.q.model
        for block in self._blocks(len(weights)):
            events = self.q.stats[block.rows, block.components]
            shares = events / events.sum(axis=1, keepdims=True)
            rounding = np.eye(events.shape[1]) * (1e-6 * block.variances + 1e-9 / events)[:, None]
            roots = np.linalg.cholesky(block.covariances + rounding)
            normals = rng.standard_normal((*events.shape, len(weights)))
            changes = np.moveaxis(roots @ normals, -1, 0)
            own = _multipliers(changes, block.variances)
            of_total = np.einsum("jr,jrs,js->j", shares, block.covariances, shares)
            totals = _multipliers((changes * shares).sum(axis=-1), of_total)
            own *= (totals / (own * shares).sum(axis=-1))[..., None]
            for k in model.ties[block.mode]:
                rows = block.rows - model.parts[block.mode].start + model.parts[k].start
                factors[:, rows, block.components] *= own
        for part in model.parts:
            sums = factors[:, part].sum(axis=1, dtype=float) + 1e-300
            weights *= sums
            factors[:, part] /= sums[:, None]

    def _blocks(self, num_draws: int = 0) -> Iterator[_Block]:
        q, width = self.q, len(self.q.totals)
        for k, ((update, stats, part), overlap) in enumerate(
            zip(q.modes(), overlaps(q), strict=True)
        ):
            if q.model.ties[k][0] != k or not (is_free := update.is_free(width)).any():
                continue
            priors = np.where(is_free, np.maximum(update.prior(width), _LEAST_PRIOR), _KNOWN)
            has_events = stats.counts > _FEW
            sizes = has_events.sum(axis=1)
            for size in np.unique(sizes[sizes > 0]):
                labels = np.flatnonzero(sizes == size)
                num_chunks = min(
                    1 + len(labels) * size * max(size, num_draws) // _CHUNK, len(labels)
                )
                for some in np.array_split(labels[:, None], num_chunks):
                    own = np.nonzero(has_events[some[:, 0]])[1].reshape(-1, size)
                    events, rows = stats.counts[some, own], part.start + some
                    told = events * (1 if self.information is None else self.information[rows, own])
                    among = overlap[own[:, :, None], own[:, None]]
                    yield _Block(k, rows, own, _left_out(events, told, priors[some, own], among))


def _left_out(events: Floats, information: Floats, priors: Floats, overlap: Floats) -> Floats:
    """The inverse of each label's precision, less the inverse of VB's."""
    x, identity = scales(information, overlap), np.eye(events.shape[1])
    priors = priors + 1e-9 * events  # or rounding would spoil the inverse of two equal components
    precisions = overlap * x[:, :, None] * x[:, None]
    precisions += identity * (priors + information - precisions.sum(axis=2))[:, None]
    return np.linalg.inv(precisions) - identity / (priors + events)[:, None]


def _multipliers(changes: Floats, variances: Floats) -> Floats:
    """Positive and of mean 1, from normal changes of the logs with these variances."""
    return (1 + changes / 2) ** 2 / (1 + variances / 4)
