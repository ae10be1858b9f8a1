"""The records of the current file format, and the values that they stand for.

A record is a mapping with its kind under "record". Kinds and field names are the format: when a
class changes, change how it maps to them here, and leave them as they are.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bnbcp_ppl.allocators.interface import Parameters
from bnbcp_ppl.data.exposure import Exposure
from bnbcp_ppl.data.missing import MissingPattern, Side
from bnbcp_ppl.data.partial import PartlyObserved
from bnbcp_ppl.data.scanned import AnyTensor, Margins, ScannedTensor, Source, label_totals
from bnbcp_ppl.data.split import HeldOut
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.inference.algorithms.collapsed import Events
from bnbcp_ppl.inference.hamiltonian.density import Point
from bnbcp_ppl.inference.hamiltonian.move import Mover
from bnbcp_ppl.inference.hamiltonian.schedule import Schedule
from bnbcp_ppl.inference.hamiltonian.step_size import StepSize
from bnbcp_ppl.inference.mcmc.chains import Sampling
from bnbcp_ppl.inference.search.ascent import Ascent
from bnbcp_ppl.inference.search.halves import Halves
from bnbcp_ppl.inference.search.progress import Pace, Phase, Search
from bnbcp_ppl.inference.search.restarts import Restarts
from bnbcp_ppl.inference.search.trials import Round
from bnbcp_ppl.inference.sources.batches import Noise
from bnbcp_ppl.inference.steps.state import State
from bnbcp_ppl.labels.coverage import Coverage
from bnbcp_ppl.model.likelihoods import Likelihood, named
from bnbcp_ppl.posterior.alignment import Components
from bnbcp_ppl.posterior.chain import Chain
from bnbcp_ppl.posterior.conjugate import ConjugatePosterior, Refits
from bnbcp_ppl.posterior.count_chain import CountChain
from bnbcp_ppl.posterior.decomposition import Outcome
from bnbcp_ppl.posterior.derived import Derived
from bnbcp_ppl.posterior.sampled import SampledPosterior
from bnbcp_ppl.storage.labels import index_from_plain, index_to_plain
from bnbcp_ppl.updates.anchored import Anchored
from bnbcp_ppl.updates.beta_gamma import BetaGamma
from bnbcp_ppl.updates.conditional import Conditional
from bnbcp_ppl.updates.dirichlet import Dirichlet
from bnbcp_ppl.updates.dynamic import Dynamic
from bnbcp_ppl.updates.gamma_product import GammaProduct
from bnbcp_ppl.updates.given import GivenConcentrations, GivenFactor, GivenWeights, OtherSites
from bnbcp_ppl.updates.listing import Updates
from bnbcp_ppl.updates.scalars import Hyperprior
from bnbcp_ppl.updates.season import Season
from bnbcp_ppl.updates.tally import Tally

VERSION = 7
KIND = "record"
Progress = Restarts | Sampling | dict[str, Any]  # the last is of NumPyro's SVI or NUTS


class Record(NamedTuple):
    value_type: type
    fields: str  # each is its attribute's name, or "field=attribute"

    def attributes(self) -> dict[str, str]:
        return {each.split("=")[0]: each.split("=")[-1] for each in self.fields.split()}


RECORDS = {
    "outcome": Record(
        Outcome, "posterior likelihood converged num_steps history concentrations elbo derived"
    ),
    "partial": Record(PartlyObserved, "periods cells bounds unlisted dates"),
    "dates": Record(Coverage, "axis times events spans"),
    "side": Record(Side, "modes indices weights"),
    "derived": Record(Derived, "sites site_axes"),
    "distribution": Record(
        ConjugatePosterior,
        "conditional max_bytes restarts=replicates shared_thetas refits worse information "
        "theta_draws",
    ),
    "refits": Record(Refits, "deviations variances"),
    "draws": Record(SampledPosterior, "chains approximate num_worse has_rank_moves"),
    "components": Record(Components, "weights factors"),
    "chain": Record(
        Chain,
        "shape max_bytes site_axes weights thetas stats stride factors sites mean_weights "
        "mean_factors factor_squares num_anchored named time_axis outlooks seasons",
    ),
    "conditional": Record(Conditional, "model tally theta shown"),
    "tally": Record(Tally, "stored totals rates log_seen=log_observed decay"),
    "model": Record(
        Updates,
        "shape max_rank likelihood weights modes num_anchored shared log_constants others "
        "named awaited=stands_for keeps_sites",
    ),
    "beta_gamma": Record(BetaGamma, "p_a p_b g learned=is_learned g_prior"),
    "gamma_product": Record(GammaProduct, "g shapes log_scale beta"),
    "hyperprior": Record(Hyperprior, "site table unit"),
    "anchored": Record(Anchored, "common informed concentrations fixed profiles"),
    "dynamic": Record(
        Dynamic,
        "concentration=concentrations drift=drifts learned seen=has_data paths curvature "
        "pooled=is_pooled season reversions jumps spans",
    ),
    "season": Record(Season, "lengths sds coefficients variances costs periods"),
    "given_weights": Record(GivenWeights, "logs"),
    "given_factor": Record(GivenFactor, "logs size fixed"),
    "given_concentrations": Record(GivenConcentrations, "a size"),
    "other_sites": Record(
        OtherSites, "centres log_sds random=is_random entries site_axes sites objective"
    ),
    "dirichlet": Record(
        Dirichlet,
        "size concentration learned=is_learned base_learned=is_base_learned base unseen=unobserved "
        "concentration_prior",
    ),
    "state": Record(State, "model tally theta observed latent noise"),
    "noise": Record(Noise, "zeros draw sds provisional=is_provisional log_prob"),
    "restarts": Record(Restarts, "model searches init alternatives"),
    "search": Record(
        Search,
        "number ascent phase pace steps sharpens round best best_elbo retries history "
        "has_second_start num_refits halves",
    ),
    "halves": Record(Halves, "parents gains settled=is_settled"),
    "ascent": Record(Ascent, "state elbo ahead trail origin streak trust"),
    "pace": Record(
        Pace,
        "online=is_online phase_steps steps length checked_elbo gain settled=is_settled measured",
    ),
    "round": Record(Round, "failures at_once record_elbo=record"),
    "parameters": Record(Parameters, "log_weights log_factors theta"),
    "sampling": Record(
        Sampling,
        "starts states chains sweeps num_warmup history collapsed=is_collapsed movers schedule "
        "added",
    ),
    "mover": Record(Mover, "step_size reference theta_units"),
    "step_size": Record(StepSize, "average trial num_tuned"),
    "point": Record(Point, "model draw sites"),
    "schedule": Record(Schedule, "wanted affordable recent"),
    "events": Record(Events, "model rows components theta"),
    "count_chain": Record(
        CountChain,
        "shape max_bytes site_axes weights thetas stats stride sites model values columns "
        "starts count_sums prior_sums num_anchored named time_axis outlooks seasons",
    ),
}
_KINDS = {record.value_type: kind for kind, record in RECORDS.items()}
_READERS: dict[str, Callable[[Any], object]] = {
    "shape": tuple,
    "modes": tuple,
    "unseen": tuple,
    "phase": lambda name: Phase[name.upper()],
    # Plain random walks were kept without the two rows of their reversion, which is zero.
    "outlooks": lambda kept: [np.pad(x, [(0, max(5 - len(x), 0)), (0, 0)]) for x in kept],
}


def encode(value: object, kind: str | None = None) -> Any:
    """A tree of dicts, lists, numbers, text and arrays. No code is stored."""
    if kind := kind or _KINDS.get(type(value)):
        fields = RECORDS[kind].attributes().items()
        return {KIND: kind} | {field: encode(getattr(value, name)) for field, name in fields}
    if isinstance(value, Likelihood | Phase):
        return value.name.lower()  # the settings have the rest of a function
    if isinstance(value, Mapping):
        return {key: encode(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [encode(each) for each in value]
    return value.item() if isinstance(value, np.generic) else value


def decode(tree: Any, function: Likelihood | None = None) -> Any:
    """`function` is the fit's likelihood, if that is not built in."""
    if isinstance(tree, list):
        return [decode(each, function) for each in tree]
    if not isinstance(tree, dict):
        return tree
    values = {key: decode(each, function) for key, each in tree.items()}
    if not isinstance(values.get(KIND), str):  # a model may have a site of that name
        return values
    record = RECORDS[values.pop(KIND)]
    values |= {field: read(values[field]) for field, read in _READERS.items() if field in values}
    if "likelihood" in values:
        values["likelihood"] = function or named(values["likelihood"])
    return record.value_type(**{record.attributes()[key]: each for key, each in values.items()})


def tensor_to_plain(tensor: AnyTensor) -> dict[str, Any]:
    labels = {mode: index_to_plain(index) for mode, index in tensor.labels.items()}
    if isinstance(tensor, ScannedTensor):
        source = tensor.source and list(tensor.source)
        totals = label_totals(tensor)
        return {"labels": labels, "totals": totals, "nnz": tensor.nnz, "source": source}
    slices, pairs = tensor.pattern.slices, tensor.pattern.pairs
    smallest = np.min_scalar_type(max(tensor.shape))
    return {
        "labels": labels,
        "indices": tensor.indices.astype(smallest),
        "counts": tensor.counts.astype(np.min_scalar_type(tensor.counts.max(initial=0))),
        "missing": tensor.missing.astype(smallest),
        "missing_slices": slices,
        "missing_pairs": pairs and [list(pairs.modes), pairs.indices],
        "missing_sides": [[list(side.modes), side.indices] for side in tensor.pattern.sides],
        "heldout": (held := tensor.heldout) and [held.indices, held.counts, held.weights],
        "heldout_fractions": held and held.fractions,
        "partial": encode(tensor.partial),
        "exposure": tensor.exposure and [list(tensor.exposure.modes), tensor.exposure.values],
    }


def tensor_from_plain(plain: dict[str, Any], as_shown: Callable[[str], Sequence[str]]) -> AnyTensor:
    labels = {
        mode: index_from_plain(index, functools.partial(as_shown, mode))
        for mode, index in plain["labels"].items()
    }
    if "totals" in plain:
        parts = zip(labels.items(), plain["totals"], strict=True)
        totals = {mode: pd.Series(each, index.rename(mode)) for (mode, index), each in parts}
        return ScannedTensor(
            Margins(totals, plain["nnz"]), plain["source"] and Source(*plain["source"])
        )
    shape = [len(index) for index in labels.values()]
    tensor = CountTensor(plain["indices"], plain["counts"], shape, plain["missing"], labels=labels)
    pairs, exposure = plain["missing_pairs"], plain.get("exposure")
    sides = tuple(Side(tuple(modes), indices) for modes, indices in plain.get("missing_sides", ()))
    pairs = pairs and Side(tuple(pairs[0]), pairs[1])
    tensor.pattern = MissingPattern(plain["missing_slices"], pairs, sides)
    tensor.exposure = exposure and Exposure(tuple(exposure[0]), exposure[1])
    if held := plain.get("heldout"):
        tensor.heldout = HeldOut(
            held[0], held[1], held[2], dict(tensor.labels), None, plain.get("heldout_fractions")
        )
    tensor.partial = decode(plain.get("partial")) or tensor.partial
    return tensor
