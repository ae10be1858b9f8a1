"""Loadings for new labels of one mode, with the weights and all other factors held fixed."""

import numpy as np
from scipy.special import digamma

from bnbcp_ppl.allocators.interface import mode_slices
from bnbcp_ppl.allocators.unseen import Unseen
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.labels import label_positions, mode_position
from bnbcp_ppl.data.missing import MissingPattern, Side
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.inference.sources.batches import deal
from bnbcp_ppl.posterior.alignment import Components, as_parameters
from bnbcp_ppl.posterior.decomposition import Decomposition

_SMOOTH_STEPS = 30  # at plain means first, since VB's never revive a component that fell behind
_MAX_STEPS = 2000
_TOLERANCE = 1e-4  # the share of a label's events that may still change component in a step


def new_loadings(fit: Decomposition, new_data: CountTensor, mode: str) -> tuple[Floats, int]:
    """Labels x all components, and how many of the labels had not settled."""
    axis = mode_position(fit.modes, mode)
    tensor = _in_terms_of(fit, new_data, mode)
    weights, stacked = fit.posterior.mean
    factors = [stacked[part] for part in mode_slices(fit.tensor.shape)]
    known = fit.concentrations
    concentration = (
        known[axis] if known and known[axis] > 0 else _concentration_like(factors[axis], weights)
    )
    totals = concentration * len(factors[axis]) + weights
    factors[axis] = np.ones((tensor.shape[axis], len(weights)))
    totals = totals * factors[axis]
    if unseen := Unseen.of(tensor):  # which leave the exposure
        missing = unseen.masses(np.log(np.maximum(np.concatenate(factors), 1e-300)))
        totals -= weights * np.minimum(missing[mode_slices(tensor.shape)[axis]], 1)
    stats, moving = _settle(fit, tensor, axis, np.concatenate(factors), concentration, totals)
    return (concentration + stats) / totals, moving


def _settle(
    fit: Decomposition,
    tensor: CountTensor,
    axis: int,
    stacked: Floats,
    concentration: float,
    totals: Floats,
) -> tuple[Floats, int]:
    """The new labels' expected latent counts by component: VB on their rows alone."""
    fit.likelihood.check(tensor.counts)
    (batch,) = deal(tensor, fit.likelihood, "numba", tensor.nnz, np.random.default_rng(0))
    rows = np.asarray(batch.rows)
    part = mode_slices(tensor.shape)[axis]
    free = slice(*np.searchsorted(rows, [part.start, part.stop]))
    parameters = as_parameters(
        Components(fit.posterior.mean.weights, stacked[rows]), fit.posterior.theta
    )
    log_factors = parameters.log_factors

    log_factors[free] = -np.log(fit.tensor.shape[axis])
    stats = np.zeros_like(log_factors[free])
    for step in range(_MAX_STEPS):
        previous, stats = stats, batch.allocate(parameters).stats[free]
        moved = np.abs(stats - previous).sum(axis=1) / (1 + stats.sum(axis=1))
        if step > _SMOOTH_STEPS and moved.max() < _TOLERANCE:
            break
        log_of = np.log if step < _SMOOTH_STEPS else digamma
        log_factors[free] = log_of(concentration + stats) - np.log(totals[rows[free] - part.start])
    of_all = np.zeros_like(totals)
    of_all[rows[free] - part.start] = stats
    return of_all, int((moved >= _TOLERANCE).sum())


def _concentration_like(factor: Floats, weights: Floats) -> float:
    """For a model without a Dirichlet prior: the one whose draws are this uneven, up to 1."""
    squares = np.average((factor**2).sum(axis=0), weights=weights)
    return float(np.clip((1 - squares) / max(len(factor) * squares - 1, 1e-12), 1e-3, 1))


def _in_terms_of(fit: Decomposition, new_data: CountTensor, mode: str) -> CountTensor:
    """`new_data` with the fit's order of modes and, except in `mode`, the fit's labels."""
    if not isinstance(new_data, CountTensor):
        raise TypeError(
            f"new_data must be a CountTensor, not {type(new_data).__name__}. Make one with "
            "read_tensor or CountTensor.from_frame."
        )
    if set(new_data.modes) != set(fit.modes):
        raise ValueError(
            f"new_data must have the fit's modes, {list(fit.modes)}, not {list(new_data.modes)}."
        )
    if not new_data.nnz:
        raise ValueError("new_data has no nonzero count, so there is nothing to fold in.")
    axes = [fit.modes.index(name) for name in new_data.modes]

    def translated(cells: Ints, theirs: tuple[int, ...]) -> Ints:
        columns = zip(theirs, cells.T, strict=True)
        return np.column_stack([_positions(fit, new_data, mode, *each) for each in columns])

    every, pattern = tuple(range(len(axes))), new_data.pattern
    indices, missing = (
        translated(cells, every)[:, np.argsort(axes)]
        for cells in (new_data.indices, new_data.missing)
    )
    labels = dict(fit.labels) | {mode: new_data.labels[mode]}
    shape = [len(index) for index in labels.values()]
    tensor = CountTensor(indices, new_data.counts, shape, missing, labels=labels)
    slices = {
        axes[axis]: np.unique(translated(positions[:, None], (axis,)))
        for axis, positions in pattern.slices.items()
    }
    pairs = pattern.pairs and Side(
        tuple(axes[axis] for axis in pattern.pairs.modes),
        translated(pattern.pairs.indices, pattern.pairs.modes),
    )
    tensor.pattern = MissingPattern(slices, pairs)
    return tensor


def _positions(
    fit: Decomposition, new_data: CountTensor, mode: str, axis: int, column: Ints
) -> Ints:
    name = new_data.modes[axis]
    if name == mode or not len(column):
        return column
    used, inverse = np.unique(column, return_inverse=True)
    try:
        return label_positions(fit.labels[name], new_data.labels[name][used])[inverse]
    except ValueError as error:
        raise ValueError(
            f"{error} Only {mode!r} may have new labels; drop the rows that have others."
        ) from None
