"""Which kind of engine and likelihood a model gets, and the record of that."""

from typing import Any

import jax
import numpy as np

from bnbcp_ppl.compiler.built_in import built_in
from bnbcp_ppl.compiler.probe import NotConjugateError, Probe
from bnbcp_ppl.compiler.reading import Reading, read_model
from bnbcp_ppl.data.scanned import AnyTensor, in_memory
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.inference.search.likelihood_choice import FIRST, NARROWER, WIDER
from bnbcp_ppl.inference.search.restarts import Restarts, SearchRun
from bnbcp_ppl.inference.settings import Settings
from bnbcp_ppl.inference.sources.preparation import prepare
from bnbcp_ppl.model.dimensions import named_axes, named_dimensions
from bnbcp_ppl.model.running import Model
from bnbcp_ppl.storage.schema import Progress


def alternatives_for(tensor: AnyTensor, settings: Settings, is_local: bool = True) -> list[str]:
    """The likelihoods, beside the one that a search starts with, that the engine can fit here."""
    is_in_memory = isinstance(tensor, CountTensor) and settings.backend == "numba" and is_local
    is_plain_sweep = settings.method == "gibbs" and settings.tuning.leapfrog_steps == 0
    return [NARROWER, WIDER] if is_in_memory and not is_plain_sweep else [NARROWER]


def learned_likelihood(tensor: AnyTensor, settings: Settings) -> str:
    """The name of the one that VB chooses under BNBCP. NumPyro's engines cannot change theirs."""
    tensor, settings = in_memory(tensor), Settings("vb", settings.max_rank, settings.seed)
    model = built_in(tensor, settings.max_rank, None, FIRST)[0]
    start = Restarts(model, [], None, alternatives_for(tensor, settings))
    run = SearchRun(prepare(tensor, model, settings), settings, start)
    while run.is_choosing:
        run.advance()
    return start.model.likelihood.name


def read_if_possible(
    model: Model, tensor: AnyTensor, method: str | None, guide: Model | None
) -> Reading | None:
    """None for what only NumPyro's SVI or NUTS can fit, if the method allows those."""
    try:
        return read_model(model, tensor)
    except NotConjugateError:
        if method not in (None, "svi", "nuts"):
            raise
    except ValueError:
        if guide is None:  # a guide can fit discrete sites
            raise
    return None


def described(
    reading: Reading | None, start: Progress | None, settings: Settings
) -> dict[str, Any]:
    """The update of each site, and the names of the components that keep their identity."""
    if reading is None:
        return {}
    whole = f"NumPyro's {settings.method.upper()}"
    updates = dict.fromkeys(reading.sites, whole) if isinstance(start, dict) else reading.sites
    given = dict(enumerate(reading.probe.observation.names))
    own = reading.order[: reading.updates.num_anchored].tolist()
    anchored = [[r, given.get(r)] for r in own]
    dimensions = named_dimensions(reading.probe.sites, reading.probe.observation.tensor.labels)
    record = {"updates": updates, "anchored": anchored, "dimensions": dimensions}
    return record | {"num_parameters": _num_parameters(reading.probe)}


def _num_parameters(probe: Probe) -> dict[str, int]:
    """Of each component, and of all together. `logit_p` only sets a weight's prior."""
    sizes = {"by_component": 0, "shared": 0}
    for name in probe.probed.keys() - {"logit_p"}:
        size = sum(map(np.size, jax.tree.leaves(probe.sites[name]["value"])))
        if "component" in named_axes(probe.sites[name]).values():
            sizes["by_component"] += size // probe.rank
        else:
            sizes["shared"] += size
    return sizes
