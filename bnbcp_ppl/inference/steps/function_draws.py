"""VB's draws of the sites of a likelihood function, by Laplace's approximation.

An effect is less certain where the components could stand in for it. So the sites that a user sees
have the precision that is left once the weights and loadings are integrated out: a Schur
complement, found by conjugate gradients. VB's draws of the loadings do not follow the sites, so
what goes with those, the vector, has only the spread that it would have if they were known.
"""

from collections.abc import Callable
from typing import cast

import numpy as np

from bnbcp_ppl.allocators.dense import ObservedCells
from bnbcp_ppl.allocators.interface import Parameters
from bnbcp_ppl.allocators.memory import cell_rates
from bnbcp_ppl.allocators.unobserved import times_constants
from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.inference.hamiltonian.density import concentrations
from bnbcp_ppl.inference.sources.batches import Batch
from bnbcp_ppl.inference.steps.state import State
from bnbcp_ppl.kernels.cells.latent import Sites
from bnbcp_ppl.model.likelihoods.function import FunctionLikelihood
from bnbcp_ppl.model.likelihoods.function_cells import VECTOR

_KEPT_DRAWS, _KEPT_ENTRIES = 1000, 2**21
_BLOCK = 64  # entries whose correlations are kept; one probe moves an entry of every block
_NUDGE, _ITERATIONS = 0.01, 25
_LEAST_PRIOR, _OF_WEIGHTS, _KNOWN = 0.5, 0.1, 1e15  # precisions of log loadings and log weights
_LEAST_PRECISION = 1e-6  # of what it would be if all else were known


def theta_draws(state: State, data: Batch) -> Sites:
    """Returns draws by site. Other likelihoods have none."""
    if state.noise is None or (sds := state.noise.sds) is None or not len(sds):
        return {}
    likelihood = cast(FunctionLikelihood, state.model.likelihood)
    size = int(np.clip(_KEPT_ENTRIES // len(sds), 8, _KEPT_DRAWS))
    normals = np.random.default_rng(0).standard_normal((size, len(sds)))
    centre, widened = likelihood.coordinates_of(state.theta, sds), normals.copy()
    with np.errstate(all="ignore"):
        columns = _precisions(state, data, likelihood, sds)
    for start in range(0, len(sds), _BLOCK):
        own = columns[start : start + _BLOCK]
        block = np.nan_to_num(own[:, : len(own)])
        values, axes = np.linalg.eigh((block + block.T) / 2)
        # Away from a mode the curvature says nothing, and the independent normals stay.
        root = axes / np.sqrt(np.where(values > _LEAST_PRECISION, values, 1)) @ axes.T
        widened[:, start : start + _BLOCK] = normals[:, start : start + _BLOCK] @ root
    return likelihood.drawn(sds * (centre + widened)) | {VECTOR: sds * (centre + normals)}


def _precisions(state: State, data: Batch, likelihood: FunctionLikelihood, sds: Floats) -> Floats:
    """Returns for each entry, in units of `sds`, its row of its own block."""
    at, cells = times_constants(state.conditional().mean(), data.log_constants), likelihood.observed
    rates, centre = cells.rates(at), likelihood.coordinates_of(state.theta, sds)
    absorbed = _absorber(state, cells, at, cells.weights(rates, state.theta)[2])

    def gradients(position: Floats, rates: Floats) -> tuple[Floats, Floats]:
        theta = likelihood.theta_at(position, sds)
        _, of_cells, of_sites = cells.function.value_and_gradient(cells.counts, rates, theta)
        return of_cells, sds * (of_sites + likelihood.log_priors(theta[VECTOR][None])[1][0])

    signs = np.random.default_rng(0).choice([-1, 1], len(sds) // _BLOCK + 1).repeat(_BLOCK)
    before, columns, signs = gradients(centre, rates), [], signs[: len(sds)]
    for probe in range(min(len(sds), _BLOCK)):
        moved = centre + _NUDGE * signs * (np.arange(len(sds)) % _BLOCK == probe)
        change = absorbed(gradients(moved, rates)[0] - before[0])
        columns.append((before[1] - gradients(moved, rates * np.exp(change))[1]) * signs / _NUDGE)
    return np.column_stack(columns)


def _absorber(
    state: State, cells: ObservedCells, at: Parameters, information: Floats
) -> Callable[[Floats], Floats]:
    """Returns the function from a pull on each cell's log rate to the change of those log rates,
    once the weights and loadings have followed it. Their first row is the weights'."""
    from scipy.sparse.linalg import LinearOperator, cg  # slow to import

    model, width = state.model, len(at.log_weights)
    is_free = model.by_row(np.array([mode.is_free(width) for mode in model.modes])) > 0
    priors = np.where(is_free, np.maximum(concentrations(model, width), _LEAST_PRIOR), _KNOWN)
    priors = np.vstack([np.full(width, _OF_WEIGHTS), priors]).ravel()

    def log_rates(change: Floats) -> Floats:
        rows = change.reshape(-1, width)
        moved = Parameters(at.log_weights + rows[0], at.log_factors + rows[1:])
        return np.log(cell_rates(moved, cells.fibres.rows, np.dtype(float)))

    def of_cells(change: Floats) -> Floats:
        step = 1e-5 / (np.abs(change).max() + 1e-300)
        return (log_rates(step * change) - start) / step

    def of_parameters(pulls: Floats) -> Floats:
        stats = cells.shared_out(pulls, at)
        return np.vstack([stats[model.parts[0]].sum(axis=0), stats]).ravel()

    start, diagonal = log_rates(0 * priors), priors + of_parameters(information)
    precision, inverse = (
        LinearOperator((len(priors),) * 2, product, dtype=float)
        for product in (
            lambda x: of_parameters(information * of_cells(x)) + priors * x,
            lambda x: x / diagonal,
        )
    )
    return lambda pulls: of_cells(
        cg(precision, of_parameters(pulls), rtol=1e-3, maxiter=_ITERATIONS, M=inverse)[0]
    )
