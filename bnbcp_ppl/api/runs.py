"""A fit's restarts or chains, each by itself."""

from collections.abc import Iterator
from dataclasses import replace

from bnbcp_ppl.inference.search.restarts import Restarts, SearchRun
from bnbcp_ppl.inference.settings import Settings
from bnbcp_ppl.inference.sources.preparation import prepare
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.posterior.representations import SampledPosterior
from bnbcp_ppl.storage.schema import Progress


def separate_runs(
    fit: Decomposition, progress: Progress | None
) -> Iterator[tuple[Decomposition, Progress | None]]:
    if len(fit.posterior.runs) == 1:
        yield fit, progress
    elif isinstance(fit.posterior, SampledPosterior):
        for chain in fit.posterior.chains:
            alone, record = replace(fit.posterior, chains=[chain]), fit.settings | {"num_chains": 1}
            yield replace(fit, posterior=alone, settings=record, derived=None), None
    elif isinstance(progress, Restarts):
        record = fit.settings | {"num_restarts": None}
        data = prepare(fit.tensor, progress.model, settings := Settings.from_record(record)[0])
        for search in progress.searches:
            own = replace(progress, searches=[search])
            outcome = SearchRun(data, settings, own).outcome()
            yield Decomposition(**vars(outcome), tensor=fit.tensor, settings=record), own
    else:
        raise ValueError("This fit's file holds only the means of its restarts. Fit it again.")
