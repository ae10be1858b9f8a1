"""The run of VB, SVI or CDF: one search or several."""

from dataclasses import dataclass

import numpy as np

from bnbcp_ppl.inference import vb
from bnbcp_ppl.inference.search.phases import Search, Searcher
from bnbcp_ppl.inference.settings import Settings
from bnbcp_ppl.inference.sources import Data
from bnbcp_ppl.model.conditional import Updates
from bnbcp_ppl.posterior.alignment import Components
from bnbcp_ppl.posterior.decomposition import Outcome
from bnbcp_ppl.posterior.representations import ConjugatePosterior


@dataclass
class Restarts:
    model: Updates
    searches: list[Search]


class SearchRun:
    """Searches from different random starts, one after another. The best ELBO wins."""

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
        start = f"start {search.number + 1}/{self._count}, " if self._count > 1 else ""
        elbo = "".join(f", ELBO {elbo:,.0f}" for elbo in search.history["elbo"][-1:])
        return f"{start}{search.phase.name.lower()}, {len(search.state.totals)} components{elbo}"

    def advance(self) -> None:
        if (search := self._current) is None:
            search = self.searcher.start(len(self.progress.searches))
            self.progress.searches.append(search)
        self.searcher.advance(search)

    def outcome(self) -> Outcome:
        searches = self.progress.searches or [self.searcher.start(0)]
        elbos = [vb.step(search.result, self.searcher.whole)[1] for search in searches]
        best = searches[int(np.argmax(elbos))]
        means = [search.result.conditional().mean() for search in searches if search is not best]
        others = [Components(np.exp(w), np.exp(u).astype(np.float32)) for w, u, _ in means]
        posterior = ConjugatePosterior(best.result.conditional(), self._max_bytes, others)
        model, ending = best.result.model, (best.done, best.steps, best.history)
        return Outcome(posterior, model.likelihood, *ending, model.concentrations, max(elbos))
