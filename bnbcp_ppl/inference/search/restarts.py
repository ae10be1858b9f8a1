"""The run of VB, SVI or CDF: one search or several."""

from dataclasses import dataclass

import numpy as np

from bnbcp_ppl.allocators.interface import Parameters, Theta
from bnbcp_ppl.inference.algorithms import vb
from bnbcp_ppl.inference.search.progress import Search
from bnbcp_ppl.inference.search.searcher import Searcher
from bnbcp_ppl.inference.settings import Settings
from bnbcp_ppl.inference.sources.preparation import Data
from bnbcp_ppl.inference.steps.nonconjugate import finished
from bnbcp_ppl.posterior.alignment import Components
from bnbcp_ppl.posterior.consensus import WORSE
from bnbcp_ppl.posterior.decomposition import Outcome
from bnbcp_ppl.posterior.representations import ConjugatePosterior
from bnbcp_ppl.updates.listing import Updates

_FAILED = 0.02  # a restart whose ELBO falls short by this share takes no part in predictions


@dataclass
class Restarts:
    model: Updates
    searches: list[Search]
    init: Parameters | None = None  # in place of a random start


class SearchRun:
    """Searches from different random starts, one after another. All predict, and the best ELBO
    gives the components."""

    def __init__(
        self, data: Data, settings: Settings, progress: Restarts, count: int | None = None
    ) -> None:
        self.progress, self.searcher = progress, Searcher(data, progress.model, settings)
        self._count = count or settings.num_restarts or 1
        self._max_bytes = settings.tuning.max_draw_bytes

    @property
    def _current(self) -> Search | None:
        return next((s for s in self.progress.searches if not self.searcher.stopped(s)), None)

    @property
    def stopped(self) -> bool:
        return self._current is None and len(self.progress.searches) >= self._count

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

    def outcome(self) -> Outcome:
        searches = self.progress.searches or [self.searcher.start(0, self.progress.init)]
        whole = self.searcher.whole
        elbos = [vb.step(search.result, whole)[1] for search in searches]
        best, elbo = searches[int(np.argmax(elbos))], max(elbos)
        others: list[Components] = []
        thetas, worse = dict[int, Theta](), list[int]()
        for search, own in zip(searches, elbos, strict=True):
            if search is not best and search.done >= best.done:
                weights, factors, theta = finished(search.result, whole).mean()
                if elbo - own < _FAILED * abs(elbo):
                    thetas[len(others)] = theta
                others.append(Components(np.exp(weights), np.exp(factors).astype(np.float32)))
                worse += [len(others)] * (elbo - own > WORSE * abs(elbo))
        conditional = finished(best.result, whole)
        posterior = ConjugatePosterior(conditional, self._max_bytes, others, thetas, worse=worse)
        model, ending = best.result.model, (best.done, best.steps, best.history)
        return Outcome(posterior, model.likelihood, *ending, model.concentrations, elbo)
