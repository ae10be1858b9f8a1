"""VB's draws of the sites of a likelihood function, by Laplace's approximation.

An effect is less certain where the components could stand in for it. So the sites that a user sees
have the precision that is left once the weights and loadings are integrated out: a Schur
complement. VB's draws of the loadings do not follow the sites. So the vector, which predictions use
together with those draws, has only the spread that it would have if the loadings were known.
"""

from typing import cast

import numpy as np

from bnbcp_ppl.inference.sources.batches import Batch
from bnbcp_ppl.inference.steps.response import Profile
from bnbcp_ppl.inference.steps.state import State
from bnbcp_ppl.kernels.cells.latent import Sites
from bnbcp_ppl.model.likelihoods.function import FunctionLikelihood
from bnbcp_ppl.model.likelihoods.function_cells import VECTOR

_KEPT_DRAWS, _KEPT_ENTRIES = 1000, 2**21
_BLOCK = 64  # entries whose correlations are kept; one probe moves an entry of every block
_LEAST_PRECISION = 1e-6  # of what it would be if all else were known


def theta_draws(state: State, data: Batch) -> Sites:
    """Returns draws by site. Other likelihoods have none."""
    if state.noise is None or (sds := state.noise.sds) is None or not len(sds):
        return {}
    likelihood = cast(FunctionLikelihood, state.model.likelihood)
    size = int(np.clip(_KEPT_ENTRIES // len(sds), 8, _KEPT_DRAWS))
    normals = np.random.default_rng(0).standard_normal((size, len(sds)))
    centre, widened = likelihood.coordinates_of(state.theta, sds), normals.copy()
    blocks, places = np.divmod(np.arange(len(sds)), _BLOCK)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], blocks[-1] + 1)[blocks]
    with np.errstate(all="ignore"):
        rates = data.dense.rates(state.conditional().mean())
        profile = Profile(state, data, rates, state.theta, sds)
        columns, of_prior = (
            np.transpose([signs * times(signs * (places == n)) for n in np.unique(places)])
            for times in (profile.precision_times, profile.prior_precision_times)
        )
    for start in range(0, len(sds), _BLOCK):
        block, prior = (np.nan_to_num(x[start : start + _BLOCK]) for x in (columns, of_prior))
        block, prior = block[:, : len(block)], prior[:, : len(block)]
        values, axes = np.linalg.eigh((block + block.T) / 2)
        least = np.maximum(np.abs((axes * (prior @ axes)).sum(axis=0)), _LEAST_PRECISION)
        # Away from a mode the curvature says nothing, and the independent normals stay.
        root = axes / np.sqrt(np.where(values > 0, np.maximum(values, least), 1)) @ axes.T
        widened[:, start : start + _BLOCK] = normals[:, start : start + _BLOCK] @ root
    return likelihood.drawn(sds * (centre + widened)) | {VECTOR: sds * (centre + normals)}
