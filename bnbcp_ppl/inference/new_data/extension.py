"""A user's own model of time, fitted again with the coming periods as missing ones."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bnbcp_ppl.compiler.reading import read_model
from bnbcp_ppl.data.exposure import Exposure
from bnbcp_ppl.data.scanned import in_memory
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.inference.search.restarts import Restarts, SearchRun
from bnbcp_ppl.inference.settings import Settings
from bnbcp_ppl.inference.sources.preparation import prepare
from bnbcp_ppl.inference.steps.starts import matched_start
from bnbcp_ppl.labels.modes import mode_position
from bnbcp_ppl.labels.timeline import timeline
from bnbcp_ppl.model.forward import rebind
from bnbcp_ppl.model.running import Model
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.support.limits import fit_bytes, require_memory
from bnbcp_ppl.support.wording import tell

_HOW = "Fit with prior=Prior(dynamic=MODE), or --dynamic MODE, by vb, gibbs, svi or cdf."


def own_time_axis(fit: Decomposition, model: Model | None, mode: str | None) -> int:
    """By default the one mode whose factor other sites decide, or of several the last."""
    if model is None and fit.settings["model"]["own_model"]:
        raise ValueError("A saved fit holds no code. To forecast by your model, pass model=...")
    is_plain = model is None and not (fit.settings["model"]["prior"] or {}).get("dynamic")
    modes = (
        ()
        if is_plain
        else read_model(rebind(model, fit.settings, fit.likelihood), fit.tensor).updates.modes
    )
    axes = [k for k, update in enumerate(modes) if update.is_nonconjugate]
    if not axes or (mode is not None and mode_position(fit.modes, mode) not in axes):
        raise ValueError(f"This fit has no model of time{f' along {mode!r}' * bool(mode)}. {_HOW}")
    return axes[-1] if mode is None else mode_position(fit.modes, mode)


def extended(fit: Decomposition, model: Model | None, axis: int, ahead: pd.Index) -> Decomposition:
    """By VB, from where the fit stands."""
    old, time = in_memory(fit.tensor), fit.modes[axis]
    if (np.diff(timeline(old.labels[time]).periods) != 1).any():
        tell(
            f"The labels of {time!r} skip periods or are out of order, and your model may take "
            "them for consecutive. Give every period a label, in order; mark absent ones missing."
        )
    labels = dict(old.labels) | {time: old.labels[time].append(ahead)}
    shape = [len(index) for index in labels.values()]
    asked = Settings.from_record(fit.settings)[0]
    needed = fit_bytes(shape, old.nnz, asked.max_rank)
    require_memory(needed, f"A forecast of {len(ahead):,} periods", "Ask for fewer.")
    tensor = CountTensor(old.indices, old.counts, shape, old.missing, labels=labels)
    tensor.pattern, tensor.exposure, tensor.partial = old.pattern, old.exposure, old.partial
    if old.exposure and axis in old.exposure.modes:
        widths = [(0, len(ahead) * (k == axis)) for k in old.exposure.modes]
        tensor.exposure = Exposure(old.exposure.modes, np.pad(old.exposure.values, widths))
    tensor = tensor.with_missing(slices={time: ahead})

    settings = Settings(
        "vb", asked.max_rank, asked.seed, tuning=replace(asked.tuning, rank_moves=False)
    )
    reading = read_model(rebind(model, fit.settings, fit.likelihood), tensor)
    data = prepare(tensor, reading.updates, settings, surrogate=reading.surrogate)
    start = matched_start(fit, tensor, settings.max_rank)
    run = SearchRun(data, settings, Restarts(reading.updates, [], start))
    while not run.stopped:
        run.advance()
    return Decomposition(**vars(run.outcome()), tensor=tensor, settings=fit.settings)
