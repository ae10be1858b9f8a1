"""A model as a list of updates: all that the engines know of it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from bnbcp_ppl.allocators.interface import Parameters, mode_slices
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.kernels.cells.latent import Sites
from bnbcp_ppl.model.likelihoods import Likelihood
from bnbcp_ppl.updates.anchored import Anchored
from bnbcp_ppl.updates.beta_gamma import BetaGamma
from bnbcp_ppl.updates.dirichlet import Dirichlet
from bnbcp_ppl.updates.dynamic import Dynamic
from bnbcp_ppl.updates.given import GivenFactor, OtherSites
from bnbcp_ppl.updates.interface import Draw, Factor, Weights


@dataclass(frozen=True)
class Updates:
    shape: tuple[int, ...]
    max_rank: int
    likelihood: Likelihood
    weights: Weights
    modes: tuple[Factor, ...]
    num_anchored: int = 0  # the first components, which no move may remove
    shared: list[list[int]] | None = None  # groups of modes that have one factor
    log_constants: Floats | None = None  # by row: of its loadings; the weights hold the largest
    others: OtherSites | None = None
    named: list[int] | None = None  # anchored components that a result shows, however light
    stands_for: "Updates | None" = None  # the model for which this one stands in, early in a search
    keeps_sites: bool = False  # whether deterministic sites need a draw of every site

    @property
    def concentrations(self) -> list[float] | None:
        """Only of a model that shrinks its rank, as BNBCP does."""
        shrinks = isinstance(self.weights, BetaGamma) or getattr(self.weights, "beta", None)
        return [mode.concentration for mode in self.modes] if shrinks else None

    @property
    def own(self) -> list[int]:
        """The components that have a name, a profile or an exact prior of their own."""
        places = [(*m.informed, *m.fixed) for m in self.modes if isinstance(m, Anchored)]
        return sorted(map(int, {*(self.named or ())}.union(*places)))

    @cached_property
    def parts(self) -> list[slice]:
        """Each mode's rows in the stack."""
        return mode_slices(self.shape)

    def sums_by_mode(self, rows: Floats) -> Floats:
        """(rows, rank) -> (modes, rank)."""
        return np.array([rows[part].sum(axis=0) for part in self.parts])

    def by_row(self, by_mode: Floats) -> Floats:
        """(modes, rank) -> (rows, rank)."""
        return np.repeat(by_mode, self.shape, axis=0)

    @cached_property
    def ties(self) -> list[list[int]]:
        """For each mode, all the modes that have its factor."""
        groups = {k: group for group in self.shared or () for k in group}
        return [groups.get(k, [k]) for k in range(len(self.shape))]

    @cached_property
    def is_nonconjugate(self) -> bool:
        return self.others is not None or any(mode.is_nonconjugate for mode in self.modes)

    @property
    def runs_users_code(self) -> bool:
        """Whether its gradient needs a model's stepped sites or a likelihood function."""
        return self.others is not None or not self.likelihood.is_sparse

    @property
    def is_bnbcp(self) -> bool:
        """Whether it is BNBCP with some hyperparameters, as the collapsed sweep needs."""
        is_plain = isinstance(self.weights, BetaGamma) and all(
            isinstance(mode, Dirichlet) for mode in self.modes
        )
        extras = self.shared or self.others or self.stands_for or self.hyperparameters
        return is_plain and not extras and self.log_constants is None

    @property
    def bnbcp(self) -> tuple[BetaGamma, tuple[Dirichlet, ...]]:
        """The entries, for code that takes no other model."""
        assert self.is_bnbcp
        return cast(BetaGamma, self.weights), cast(tuple[Dirichlet, ...], self.modes)

    @property
    def hyperparameters(self) -> dict[str, Floats]:
        entries = (self.weights, *self.modes)
        return {name: x for entry in entries for name, x in entry.hyperparameters.items()}

    @property
    def site_axes(self) -> dict[str, int]:
        """Of the sites that a draw holds, the axes that run over components."""
        of_weights = {self.weights.scale_site: 0} if self.weights.scale_site else {}
        return of_weights | (self.others.site_axes if self.others else {})

    def distinct_modes(self) -> Iterator[tuple[Factor, slice]]:
        """A shared factor comes once."""
        for k, (mode, part) in enumerate(zip(self.modes, self.parts, strict=True)):
            if self.ties[k][0] == k:
                yield mode, part

    def pooled(self, rows: Floats) -> Floats:
        """Values by row, averaged over the modes that share a factor."""
        if not self.shared:
            return rows
        parts = self.parts
        return np.concatenate([sum(rows[parts[k]] for k in ks) / len(ks) for ks in self.ties])

    def capped(self, ceiling: float, only_learned: bool = True) -> "Updates":
        return replace(self, modes=tuple(mode.capped(ceiling, only_learned) for mode in self.modes))

    def with_likelihood(self, likelihood: Likelihood) -> "Updates":
        real = self.stands_for and self.stands_for.with_likelihood(likelihood)
        return replace(self, likelihood=likelihood, stands_for=real)

    def hyperprior(self, theta: Sites) -> float:
        of_modes = sum(mode.hyperprior for mode, _ in self.distinct_modes())
        of_others = self.others.objective if self.others else 0.0
        return (
            self.likelihood.theta_log_prior(theta) + self.weights.hyperprior + of_modes + of_others
        )

    def log_prior(self, draw: Parameters, sites: dict[str, Floats]) -> float:
        """The prior density at a draw, in float64 and from logs, which do not underflow."""
        return float(self.log_priors(draw, sites).sum() + self.hyperprior(draw.theta))

    def log_priors(self, draw: Parameters, sites: dict[str, Floats]) -> Floats:
        """Its terms by component."""
        terms = self.weights.log_prior(Draw(draw.log_weights, sites))
        for update, part in self.distinct_modes():
            terms += update.log_prior(Draw(draw.log_factors[part], sites))
        return terms

    def columns(self, chosen: Ints, width: int) -> "Updates":
        """For a state of this `width` that keeps these components."""
        if not self.is_nonconjugate:
            return self
        unused = np.r_[width : self.max_rank] if width < self.max_rank else np.r_[:width]
        order = np.r_[chosen, np.resize(np.setdiff1d(unused, chosen), self.max_rank - len(chosen))]
        return replace(
            self,
            weights=self.weights.reorder(order),
            modes=tuple(mode.reorder(order) for mode in self.modes),
            others=self.others and self.others.reorder(order),
        )

    def adopt(self, other: "Updates") -> "Updates":
        """Another chain's hyperparameters."""
        if not self.is_nonconjugate:
            return other
        return replace(
            self,
            weights=self.weights.adopt(other.weights),
            modes=tuple(a.adopt(b) for a, b in zip(self.modes, other.modes, strict=True)),
            others=self.others and other.others and self.others.adopt(other.others),
        )

    def stand_in(self, concentrations: list[float]) -> "Updates":
        """With BNBCP's entries in place of those that steps must keep up."""
        if not self.is_nonconjugate:
            return self
        modes = tuple(
            _stand_in(mode, a) if mode.is_nonconjugate else mode
            for mode, a in zip(self.modes, concentrations, strict=True)
        )
        weights = self._usual_weights if self.weights.is_nonconjugate else self.weights
        return replace(self, weights=weights, modes=modes, others=None, stands_for=self)

    @property
    def time_axis(self) -> int | None:
        """The first dynamic mode."""
        return next((k for k, mode in enumerate(self.modes) if isinstance(mode, Dynamic)), None)

    @property
    def time(self) -> tuple[Dynamic, slice] | None:
        """Its update and its rows."""
        k = self.time_axis
        return None if k is None else (cast(Dynamic, self.modes[k]), self.parts[k])

    @cached_property
    def without_paths(self) -> "Updates":
        """With next to no prior in a dynamic mode: add `nonconjugate_priors` to the counts."""
        return replace(self.stand_in([1e-30] * len(self.shape)), stands_for=None)

    def nonconjugate_priors(self) -> list[tuple[slice, Floats]]:
        pairs = self.distinct_modes()
        return [(part, mode.prior(self.max_rank)) for mode, part in pairs if mode.is_nonconjugate]

    @cached_property
    def plain(self) -> "Updates":
        """The nearest BNBCP, which treats any set of columns alike."""
        modes = (mode.common if isinstance(mode, Anchored) else mode for mode in self.modes)
        plain = tuple(
            replace(m, concentration_prior=None)
            if isinstance(m, Dirichlet)
            else Dirichlet(m.size, 0.1)
            for m in modes
        )
        weights = self.weights if isinstance(self.weights, BetaGamma) else self._usual_weights
        weights = replace(weights, g_prior=None)
        return Updates(self.shape, self.max_rank, self.likelihood, weights, plain)

    @property
    def _usual_weights(self) -> BetaGamma:
        eps = 1 / max(self.max_rank, 2)
        return BetaGamma(eps, 1 - eps, 0.1)


def _stand_in(mode: Factor, concentration: float) -> Factor:
    # Under a sparse prior each component would cover too short a time to show a season.
    common = Dirichlet(mode.size, concentration, not (isinstance(mode, Dynamic) and mode.season))
    if not (isinstance(mode, GivenFactor) and len(mode.fixed)):
        return common
    profiles = np.exp(mode.logs[0][:, mode.fixed])
    return Anchored(common, mode.fixed[:0], profiles[:, :0], mode.fixed, profiles)
