"""The joint posterior of the stepped sites, by short Hamiltonian chains.

Independent normals miss the long ridges of a regression, where effects and residuals make up for
each other. Lanczos's method finds those ridges from gradients alone, and the metric stretches them.
"""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.support.hamiltonian import leapfrog, transition
from bnbcp_ppl.updates.given import OtherSites

Gradients = Callable[[Floats], tuple[Floats, Floats]]  # of the log-density, for each row
Bend = Callable[[Floats], Floats]  # the curvature times a change

_DIRECTIONS, _BASIS_ENTRIES = 40, 2**23
_NUDGE = 1e-4  # in standard deviations
_WARM_UP, _ACCEPTANCE = 15, 0.75
_PATH_LENGTH, _MOST_STEPS = 2.0, 24


class Metric:
    """A linear map from standard normals to changes of the sites."""

    def __init__(self, sds: Floats) -> None:
        self.sds, self._stretches = sds, list[tuple[Ints, Floats, Floats]]()

    def forward(self, standard: Floats) -> Floats:
        return self.sds * _stretched(standard, self._stretches[::-1])

    def backward(self, gradient: Floats) -> Floats:
        return _stretched(self.sds * gradient, self._stretches)

    def refine(self, sites: OtherSites, bend: Bend, rng: Generator, least: float = 1e-8) -> None:
        """Even out the curvature: in each component's own entries at once, and then along the
        ridges that run through all. It is taken to be at least `least`."""
        own = sites.entries[:, sites.is_random[sites.entries[0]]]
        for blocks in (own, np.flatnonzero(sites.is_random)[None]):
            if blocks.size:
                self._stretch(blocks, bend, rng, least)

    def _stretch(self, blocks: Ints, bend: Bend, rng: Generator, least: float) -> None:
        size = min(_DIRECTIONS, blocks.shape[1], max(_BASIS_ENTRIES // blocks.size, 1))
        basis, images = np.zeros((2, len(blocks), size, blocks.shape[1]))
        new, whole = np.zeros(blocks.shape), np.zeros((1, len(self.sds)))
        for step in range(size):
            new = new + 1e-7 * rng.standard_normal(blocks.shape)  # where a block has run out
            for _ in range(2):
                new -= (basis.mT @ (basis @ new[..., None]))[..., 0]
            basis[:, step] = whole[0, blocks] = new / np.linalg.norm(new, axis=1, keepdims=True)
            images[:, step] = new = self.backward(bend(self.forward(whole))[None])[0, blocks]
        curvatures, turns = np.linalg.eigh(np.nan_to_num(basis @ images.mT + images @ basis.mT) / 2)
        gains = np.maximum(np.abs(curvatures), least) ** -0.5 - 1
        self._stretches.append((blocks, turns.mT @ basis, gains))


def _stretched(vectors: Floats, stretches: list[tuple[Ints, Floats, Floats]]) -> Floats:
    vectors = vectors.copy()
    for blocks, directions, gains in stretches:
        own = vectors[:, blocks].swapaxes(0, 1)
        vectors[:, blocks] += (own @ directions.mT * gains[:, None] @ directions).swapaxes(0, 1)
    return vectors


def joint_draws(gradients: Gradients, sites: OtherSites, starts: Floats, num_draws: int) -> Floats:
    """One chain from each of `starts`, which are draws of the independent normals."""
    rng, slopes = np.random.default_rng(0), gradients(starts)[1]
    metric = Metric(np.exp(sites.log_sds) * sites.is_random)

    def bend(change: Floats) -> Floats:
        return (slopes - gradients(starts + _NUDGE * change)[1]).mean(axis=0) / _NUDGE

    metric.refine(sites, bend, rng)
    vectors, step_size, kept = starts, 0.25, []

    # A path's coordinates are standard ones about where it starts, with a column for each chain.
    def log_density(position: Floats) -> Floats:
        return gradients(vectors + metric.forward(position.T))[0]

    def gradient(position: Floats) -> Floats:
        return metric.backward(gradients(vectors + metric.forward(position.T))[1]).T

    for number in range(_WARM_UP + -(-num_draws // len(starts))):
        momentum = (rng.standard_normal(starts.shape) * sites.is_random).T
        sizes = step_size * rng.uniform(0.5, 1, len(starts))
        length = min(int(_PATH_LENGTH / step_size) + 1, _MOST_STEPS)
        end, info = transition(
            log_density, leapfrog(gradient), 0 * momentum, momentum, sizes, length, rng
        )
        vectors = vectors + metric.forward(end.T)
        if number < _WARM_UP:
            step_size *= np.exp(1.5 * (info.acceptance_rate.mean() - _ACCEPTANCE))
        else:
            kept.append(vectors)
    return np.concatenate(kept)
