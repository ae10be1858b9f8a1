"""A search's steps on minibatches, for SVI and CDF."""

from dataclasses import replace

from bnbcp_ppl.inference.algorithms import cdf, svi, vb
from bnbcp_ppl.inference.search import moves
from bnbcp_ppl.inference.search.progress import Phase, Search
from bnbcp_ppl.inference.settings import Settings, Stream
from bnbcp_ppl.inference.sources.preparation import CELLS_A_ROW, Data
from bnbcp_ppl.inference.steps import observed

_STALE = 1.2  # times the latent events at which the rates were last measured


def step(search: Search, data: Data, settings: Settings) -> float:
    """Takes one, and returns the rate at which it was blended in."""
    pace, size, rate = search.pace, len(data.minibatches), _rate(search, data, settings)
    epoch, position = divmod(search.steps, size)
    order = settings.rng(Stream.ORDER, search.number, epoch).permutation(size)
    batch, state = data.minibatches[order[position]], search.ascent.ahead or search.state
    if not pace.steps:  # these steps write in place, and the best state may be this one
        state = replace(state, tally=replace(state.tally, stored=state.tally.stored.copy()))
    # Latent counts that grow with their rates would feed on a tally that has gone stale.
    if not pace.steps or state.totals.sum() > _STALE * pace.measured:
        state = observed.remeasured(state, data.whole) if pace.steps else state
        pace.measured = state.totals.sum()
    if search.phase in (Phase.SPLIT, Phase.PRUNE):
        state = vb.em_step(state, batch, rate)
    elif settings.method == "cdf":
        rng = settings.rng(Stream.STEP, search.number, search.steps)
        state = cdf.step(state, batch, rate, rng, settings.tuning.cdf_draws)
    else:
        state = svi.step(state, batch, rate)
    # Halves are known by their places, so none is dropped yet.
    search.ascent = search.ascent.at(
        state if search.phase == Phase.SPLIT else moves.drop_dead(state)
    )
    return rate


def goes_on(search: Search, data: Data, settings: Settings) -> bool:
    """Returns whether the phase is still in its first epoch, or a minibatch still does a larger
    share of a whole step than it costs. It may touch nearly all rows, however few its cells are."""
    tensor, size = data.tensor, len(data.minibatches)
    cells = tensor.nnz / size
    work = cells + CELLS_A_ROW * sum(min(num_labels, cells) for num_labels in tensor.shape)
    cost = work / (tensor.nnz + CELLS_A_ROW * sum(tensor.shape))
    return search.pace.phase_steps < size or _rate(search, data, settings) > cost


def _rate(search: Search, data: Data, settings: Settings) -> float:
    """Returns the paper's, begun anew in each phase."""
    # A rate near 1 would forget what a minibatch says nothing of.
    usual = len(data.minibatches) * min(search.state.tally.stored.size / data.tensor.nnz, 1)
    t0 = usual if settings.tuning.t0 is None else settings.tuning.t0
    return (t0 + search.pace.phase_steps + 1) ** -settings.tuning.kappa
