"""Gibbs sweeps on a small tensor, many at a time."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.inference.gibbs import Sample
from bnbcp_ppl.inference.step import State
from bnbcp_ppl.kernels import small_sweeps
from bnbcp_ppl.kernels.allocation import Parameters, first_rows
from bnbcp_ppl.kernels.layout import log_factorials
from bnbcp_ppl.model.updates.listing import Updates

_MOST_WORK = 1e6  # events x components; with more, the usual sweep is as quick


class Samples(NamedTuple):
    """Successive ones, along the first axis."""

    logit_p: Floats
    log_weights: Floats
    log_factors: Floats  # (sweeps, rank, rows)
    theta: Floats
    lp: Floats

    @classmethod
    def of(cls, sample: Sample) -> "Samples":
        log_weights, log_factors, theta = sample.parameters
        parts = (sample.sites["logit_p"], log_weights, log_factors.T, theta, sample.stats["lp"])
        return cls(*(np.asarray(part)[None] for part in parts))


def suits(tensor: CountTensor, model: Updates) -> bool:
    is_plain = model.is_bnbcp and model.likelihood.name == "poisson" and not tensor.num_missing
    return is_plain and tensor.total * model.max_rank <= _MOST_WORK


class Streaks:
    def __init__(self, tensor: CountTensor) -> None:
        order = np.argsort(tensor.counts, kind="stable")  # so that the loops' lengths are foreseen
        rows = tensor.indices[order] + first_rows(tensor.shape)
        self._cells = (np.array(rows.T, np.int32, order="C"), tensor.counts[order].astype(float))
        self._log_factorials = log_factorials(tensor.counts)

    def sweep(self, state: State, length: int, rng: Generator) -> tuple[State, Samples]:
        model, stats = state.model, np.array(state.stats.T, order="C")
        (weights, modes), (rank, num_rows) = model.bnbcp, stats.shape
        shapes = ((length, rank), (length, rank), (length, rank, num_rows), (length,))
        out = small_sweeps.Streak(*map(np.empty, shapes))
        a = np.concatenate([mode.a for mode in modes])
        beta_gamma = (float(weights.p_a), float(weights.p_b), float(weights.g))
        small_sweeps.sweeps(*self._cells, np.cumsum(model.shape), a, beta_gamma, stats, out, rng)

        side_by_side = Parameters(out.log_weights.ravel(), out.log_factors.reshape(-1, num_rows).T)
        priors = model.log_priors(side_by_side, {"logit_p": out.logit_p.ravel()})
        lp = (priors.reshape(length, rank) - np.exp(out.log_weights)).sum(axis=1) + out.log_rates
        lp += model.hyperprior(0.0) - self._log_factorials
        return state.with_stats(stats.T), Samples(*out[:3], np.zeros(length), lp)
