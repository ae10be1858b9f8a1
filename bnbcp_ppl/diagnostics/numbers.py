"""Which of the numbers that people publish the chains have settled, and what would settle more.

Each is judged by itself, since totals and effects are often settled where components are not.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.scanned import label_totals
from bnbcp_ppl.diagnostics.check import Check, listed
from bnbcp_ppl.diagnostics.mixing import MIN_ESS, mixing_table
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.posterior.sampled import SampledPosterior
from bnbcp_ppl.posterior.totals import Margin, adds_up, total_draws
from bnbcp_ppl.support.wording import printable

_MOST_ENTRIES = 625  # of one quantity; of more, an evenly spread sample is judged
_MOST_VISITED = 2_000_000  # cells, under a likelihood whose totals must visit them
_TOP = 10  # labels, as `top_labels` shows by default
_NOT_OWN = ("logit_p", "log_weights")  # sites that only say what the weights say
_TOTALS_INSTEAD = "publish totals instead"


class Quantity(NamedTuple):
    name: str
    entries: list[str]
    draws: Floats  # (chain, draw, entry)
    components: Ints | None = None  # to which the entries belong
    is_sample: bool = False  # whether it has further entries


def judged(
    fit: Decomposition, of_engine: list[Check], stable: list[int], strained: str
) -> tuple[Check, pd.DataFrame | None]:
    """Returns the answer, and a row for each number. `strained` names the checks that failed."""
    if (posterior := fit.sampled) is None:
        message = (
            f"Unknown without chains. For intervals to publish, fit with method={fit.sampler!r}."
        )
        return Check("numbers", None, message), None
    checks = {check.name: check for check in of_engine}
    if not checks["chains"].passed:
        return Check("numbers", False, f"None yet. {checks['chains'].message}"), None
    if checks["modes"].passed is None:
        return Check("numbers", None, f"Unknown. {checks['modes'].message}"), None
    found = quantities(fit)
    do_agree = bool(checks["modes"].passed)
    table = pd.concat([_rows(x, posterior, stable, do_agree) for x in found])
    message = _in_words(table)
    if any(each.is_sample for each in found):
        message += f" Where there are over {_MOST_ENTRIES} of a kind, a sample was judged."
    if not found[0].name.startswith("totals"):
        message += " The table has too many cells for its totals to be judged here."
    if strained and table["publishable"].any():
        message += f" They are only as right as the model, so mind the checks of {strained}."
    message += " diagnosis.mixing has each number's R-hat and effective sample sizes."
    return Check("numbers", bool(table["publishable"].all()), message), table


def quantities(fit: Decomposition) -> list[Quantity]:
    """Returns the draws of all that is judged in a fit by Gibbs or NUTS."""
    assert fit.sampled is not None
    return [*_totals(fit), *_sites(fit, fit.sampled), *_components(fit, fit.sampled)]


def _totals(fit: Decomposition) -> Iterator[Quantity]:
    shape = fit.tensor.shape
    if not adds_up(fit) and math.prod(shape) > _MOST_VISITED:
        return
    by_size = [np.argsort(-x, kind="stable") for x in label_totals(fit.tensor)]
    margins = []
    for size in (1, 2):
        for axes in itertools.combinations(range(len(shape)), size):
            most = max(_MOST_ENTRIES // min(shape[k] for k in axes), math.isqrt(_MOST_ENTRIES))
            most = most if size == 2 else _MOST_ENTRIES
            margins.append(
                Margin(axes, [np.sort(by_size[k][_spread(shape[k], most)]) for k in axes])
            )
    for margin, draws in zip(margins, total_draws(fit, margins), strict=True):
        modes = [fit.modes[k] for k in margin.axes]
        labels = (fit.labels[m][at] for m, at in zip(modes, margin.positions, strict=True))
        entries = [", ".join(map(printable, each)) for each in itertools.product(*labels)]
        is_sample = len(entries) < math.prod(shape[k] for k in margin.axes)
        name = f"totals by {' x '.join(map(printable, modes))}"
        yield Quantity(name, entries, draws.reshape(*draws.shape[:2], -1), None, is_sample)


def _sites(fit: Decomposition, posterior: SampledPosterior) -> Iterator[Quantity]:
    sites, axes = {**fit.likelihood.reported(posterior.thetas)}, posterior.chains[0].site_axes
    if fit.settings["model"]["own_model"]:
        first, stride = posterior.chains[0], max(chain.stride for chain in posterior.chains)
        for name, kept in first.sites.items():
            sites[name] = posterior.site_draws(name, 1 if len(kept) == len(first) else stride)
        if fit.derived:
            sites, axes = sites | fit.derived.sites, axes | fit.derived.site_axes
    for name, values in sites.items():
        axis = axes.get(name)
        values = values if axis is None else values.take(range(fit.rank), axis + 2)
        if name not in _NOT_OWN and (size := math.prod(values.shape[2:])):
            at = _spread(size, _MOST_ENTRIES)
            places = np.argwhere(np.ones(values.shape[2:], bool))[at]
            entries = [", ".join(map(str, each)) for each in places]
            draws = values.reshape(*values.shape[:2], -1)[..., at].astype(float)
            components = None if axis is None else places[:, axis]
            yield Quantity(printable(name), entries, draws, components, len(at) < size)


def _components(fit: Decomposition, posterior: SampledPosterior) -> Iterator[Quantity]:
    every = np.arange(fit.rank)
    yield Quantity("weights", list(map(str, every)), fit.weight_draws[..., every], every)
    factors = posterior.joined(posterior.draws(0, np.random.default_rng(0))).factors
    assert factors is not None
    entries, rows, components = [], [], []
    for mode in fit.modes:
        for component, loadings in enumerate(fit.factor(mode).T):
            top = np.argsort(-loadings, kind="stable")[:_TOP]
            entries += [
                f"{component}, {printable(mode)}, {printable(x)}" for x in fit.labels[mode][top]
            ]
            rows += list(top + fit.rows_of(mode).start)
            components += [component] * len(top)
    draws = factors[..., rows, components].astype(float)
    yield Quantity("top loadings", entries, draws, np.array(components))


def _spread(size: int, most: int) -> Ints:
    return np.linspace(0, size - 1, min(size, most)).round().astype(np.int64)


def _rows(
    quantity: Quantity, posterior: SampledPosterior, stable: list[int], do_agree: bool
) -> pd.DataFrame:
    """More chains raise an ESS in proportion. More draws do so only if the chains agree."""
    table = mixing_table(quantity.draws)
    ess = table[["ess_bulk", "ess_tail"]].min(axis=1).fillna(MIN_ESS).clip(lower=2)
    times = 2 ** np.ceil(np.log2(2 * MIN_ESS / ess)).clip(lower=1).astype(int)
    if do_agree:
        steps = [f"resume with num_samples={n * len(posterior.chains[0])}" for n in times]
    else:
        count = len(posterior.chains) + posterior.num_worse
        steps = [f"resume with num_chains={n * count}" for n in times]
    table["next_step"] = steps
    if quantity.components is not None and not do_agree:
        is_fleeting = ~np.isin(quantity.components, stable)
        table.loc[is_fleeting, ["publishable", "next_step"]] = False, _TOTALS_INSTEAD
    table.loc[table["publishable"], "next_step"] = ""
    names = pd.MultiIndex.from_product([[quantity.name], quantity.entries])
    return table.set_axis(names.set_names(["quantity", "entry"]))


def _in_words(table: pd.DataFrame) -> str:
    whole, partly, by_step = [], [], dict[str, list[str]]()
    for name, rows in table.groupby("quantity", sort=False):
        if (count := rows["publishable"].sum()) == len(rows):
            whole.append(str(name))
        elif count:
            partly.append(f"{count:,} of {len(rows):,} {name}")
        steps = set(rows["next_step"]) - {"", _TOTALS_INSTEAD}
        if steps:  # the longest, which serves for all its entries
            by_step.setdefault(max(steps, key=lambda x: (len(x), x)), []).append(str(name))
    if table["publishable"].all():
        return f"All that were judged: {listed(whole)}."
    sentences = [f"All of these: {listed(whole)}."] * bool(whole)
    sentences += [f"Some of these: {listed(partly)}."] * bool(partly)
    sentences = sentences or ["None yet."]
    for step in sorted(by_step, key=lambda x: (len(x), x)):
        sentences.append(f"For the remaining {listed(by_step[step])}, {step}.")
    if (table["next_step"] == _TOTALS_INSTEAD).any():
        sentences.append(
            "A component that is not stable differs from one solution to the next, so publish "
            "totals in place of its own numbers."
        )
    return " ".join(sentences)
