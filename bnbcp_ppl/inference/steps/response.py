"""How far the components could stand in for a change of the likelihood: VB's linear response."""

from collections.abc import Callable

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

_NUDGE = 0.01  # in standard deviations
_ITERATIONS = 25  # of conjugate gradients
_LEAST_PRIOR, _OF_WEIGHTS, _KNOWN = 0.5, 0.1, 1e15  # precisions of log loadings and log weights


class Profile:
    """The log posterior of a function's sites near `theta`, as the components follow them.
    Changes of the sites are in units of `sds`."""

    def __init__(self, state: State, data: Batch, rates: Floats, theta: Sites, sds: Floats) -> None:
        assert data.function is not None
        self._likelihood, self._rates, self._sds = data.function, rates, sds
        self.centre, cells = data.function.coordinates_of(theta, sds), data.function.observed
        at = times_constants(state.conditional().mean(), data.log_constants)
        self._response = _linear_response(state, cells, at, cells.weights(rates, theta)[2])
        self.of_cells, self._of_sites = self._gradients(self.centre, rates)

    def gradient_after(self, pulls: Floats, change: Floats | float = 0.0) -> Floats:
        """Returns by how much the sites' gradient changes, once the components have followed these
        pulls on the cells' log rates."""
        rates = self._rates * np.exp(np.clip(self._response(pulls), -1, 1))
        return self._gradients(self.centre + change, rates)[1] - self._of_sites

    def precision_times(self, change: Floats) -> Floats:
        """Returns the product with a Schur complement of the joint precision."""
        step = _NUDGE / (np.abs(change).max() + 1e-300)
        pulls = self._gradients(self.centre + step * change, self._rates)[0] - self.of_cells
        return -self.gradient_after(pulls, step * change) / step

    def prior_precision_times(self, change: Floats) -> Floats:
        vectors = self._sds * (self.centre + _NUDGE * np.outer([0, 1], change))
        return self._sds * np.subtract(*self._likelihood.log_priors(vectors)[1]) / _NUDGE

    def _gradients(self, position: Floats, rates: Floats) -> tuple[Floats, Floats]:
        likelihood, (_, counts, function) = self._likelihood, self._likelihood.observed
        theta = likelihood.theta_at(position, self._sds)
        _, of_cells, of_sites = function.value_and_gradient(counts, rates, theta)
        of_prior = likelihood.log_priors((position * self._sds)[None])[1][0]
        return of_cells, self._sds * (of_sites + of_prior)


def _linear_response(
    state: State, cells: ObservedCells, at: Parameters, information: Floats
) -> Callable[[Floats], Floats]:
    """Returns the function from a pull on each cell's log rate to the change of those log rates,
    once the weights and loadings have followed it."""
    from scipy.sparse.linalg import LinearOperator, cg  # slow to import

    model, width = state.model, len(at.log_weights)
    is_free = model.by_row(np.array([mode.is_free(width) for mode in model.modes])) > 0
    # A learned base follows the loadings, so it does not hold them.
    holds = model.by_row(
        np.array([[not getattr(x, "is_base_learned", False)] for x in model.modes])
    )
    priors = np.maximum(holds * concentrations(model, width), _LEAST_PRIOR)
    priors = np.where(is_free, priors, _KNOWN)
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
        cg(precision, of_parameters(pulls), rtol=3e-3, maxiter=_ITERATIONS, M=inverse)[0]
    )
