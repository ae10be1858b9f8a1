"""The run of VB, SVI or CDF: one search or several."""

from dataclasses import dataclass, field

import numpy as np

from bnbcp_ppl.allocators.interface import Parameters
from bnbcp_ppl.inference.algorithms import vb
from bnbcp_ppl.inference.search.progress import Search
from bnbcp_ppl.inference.search.searcher import Searcher, taken_over
from bnbcp_ppl.inference.settings import Settings
from bnbcp_ppl.inference.sources.preparation import Data
from bnbcp_ppl.inference.steps.function_draws import theta_draws
from bnbcp_ppl.inference.steps.nonconjugate import finished
from bnbcp_ppl.inference.steps.observed import information
from bnbcp_ppl.kernels.cells.latent import Sites
from bnbcp_ppl.posterior.alignment import Components
from bnbcp_ppl.posterior.conjugate import ConjugatePosterior
from bnbcp_ppl.posterior.consensus import WORSE
from bnbcp_ppl.posterior.decomposition import Outcome
from bnbcp_ppl.updates.listing import Updates

_FAILED = 0.02  # a restart whose ELBO falls short by this share takes no part in predictions


@dataclass
class Restarts:
    model: Updates
    searches: list[Search]
    init: Parameters | None = None  # in place of a random start
    alternatives: list[str] = field(default_factory=list)  # likelihoods for the first to try


class SearchRun:
    """Searches from different random starts, one after another. All predict, and the best ELBO
    gives the components."""

    def __init__(
        self, data: Data, settings: Settings, progress: Restarts, count: int | None = None
    ) -> None:
        self.progress = progress
        self.searcher = Searcher(data, progress.model, settings, True, progress.alternatives)
        self._count = count or settings.num_restarts or 1
        self._max_bytes = settings.tuning.max_draw_bytes

    @property
    def _current(self) -> Search | None:
        return next((s for s in self.progress.searches if not self.searcher.stopped(s)), None)

    @property
    def stopped(self) -> bool:
        return self._current is None and len(self.progress.searches) >= self._count

    @property
    def is_choosing(self) -> bool:
        """Whether the likelihood may still change."""
        first = self.progress.searches[:1]
        return bool(self.progress.alternatives) and not any(map(self.searcher.stopped, first))

    @property
    def status(self) -> str:
        search = self._current or self.progress.searches[-1]
        count = max(self._count, search.number + 1)
        start = f"start {search.number + 1}/{count}, " if count > 1 else ""
        elbo = "".join(f", ELBO {elbo:,.0f}" for elbo in search.history["elbo"][-1:])
        return f"{start}{search.phase.name.lower()}, {len(search.state.totals)} components{elbo}"

    def advance(self) -> None:
        if (search := self._current) is None:
            search = self.searcher.start(len(self.progress.searches), self.progress.init)
            self.progress.searches.append(search)
        self.searcher.advance(search)
        progress, likelihood = self.progress, self.searcher.model.likelihood
        progress.alternatives = self.searcher.alternatives
        if likelihood is not progress.model.likelihood:
            progress.model = progress.model.with_likelihood(likelihood)
            del progress.searches[1:]  # which `num_steps` let begin under the other one

    def outcome(self) -> Outcome:
        searches = self.progress.searches or [self.searcher.start(0, self.progress.init)]
        whole = self.searcher.whole
        results = [taken_over(search.result, whole) for search in searches]
        elbos = [  # a search is judged by where it stood before it discounted its bases
            max(vb.step(result, whole)[1], search.ascent.elbo if search.done else -np.inf)
            for search, result in zip(searches, results, strict=True)
        ]
        best, elbo = searches[number := int(np.argmax(elbos))], max(elbos)
        others: list[Components] = []
        thetas, worse = dict[int, Sites](), list[int]()
        for search, result, own in zip(searches, results, elbos, strict=True):
            if search is not best and search.done >= best.done:
                weights, factors, theta = finished(result, whole).mean()
                if elbo - own < _FAILED * abs(elbo):
                    thetas[len(others)] = theta
                others.append(Components(np.exp(weights), np.exp(factors).astype(np.float32)))
                worse += [len(others)] * (elbo - own > WORSE * abs(elbo))
        conditional = finished(results[number], whole)
        told = information(results[number], whole)
        posterior = ConjugatePosterior(
            conditional,
            self._max_bytes,
            others,
            thetas,
            worse=worse,
            information=told,
            theta_draws=theta_draws(results[number], whole),
        )
        model, ending = conditional.model, (best.done, best.steps, best.history)
        return Outcome(posterior, model.likelihood, *ending, model.concentrations, elbo)
