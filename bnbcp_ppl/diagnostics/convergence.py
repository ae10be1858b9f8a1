"""Whether an engine finished its work and, if chains have not converged, why not.

The causes call for different remedies: a chain is faulty, the chains move slowly, or they found
different solutions. More draws cure only the second.
"""

import math

import numpy as np

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.diagnostics.check import Check, listed, more_runs
from bnbcp_ppl.diagnostics.mixing import MAX_RHAT, MIN_ESS, rhat_and_ess
from bnbcp_ppl.posterior.consensus import STRAY_WEIGHT
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.posterior.sampled import SampledPosterior
from bnbcp_ppl.support.wording import printable

_LOG_PROB = "the log-probability of the data"
_MOST_ENTRIES = 100  # of a site, that are looked at
_HOPELESS = 0.04  # effective draws of two chains, for each sweep
APART = 1.2  # an R-hat
_FAR_SHORT, _STILL_CLIMBING = 0.02, 0.005  # shares of that log-probability


def convergence_checks(fit: Decomposition) -> list[Check]:
    """The first is `Fit.converged`."""
    if (posterior := fit.sampled) is None:
        return [_check_optimiser(fit)]
    names, draws = _quantities(fit, posterior)
    has_mixed, figures, _ = _mixing(names, draws)
    thinned = _check_thinned(fit, posterior)
    # Of each chain about its own mean, so that their differences do not count.
    within = _mixing(names, draws - draws.mean(axis=1, keepdims=True))
    modes = _check_modes(fit, posterior, within[0] and rhat_and_ess(draws)[0].max() > APART)
    mixing = _check_mixing(*within, draws.shape[1], has_mixed, modes.passed is False)
    causes = [_check_chains(fit, posterior), mixing, modes, *thinned]
    if failed := [check.name for check in causes if check.passed is False]:
        figures += f" For the cause, see: {listed(failed)}."
    elif not has_mixed:
        figures += f" The chains differ a little. {_more_draws(4 * draws.shape[1])}"
    elif not fit.converged:
        figures += " It stopped before its last draw. Resume it."
    elif modes.passed is None:
        figures += " That is of one solution; others were not looked for."
    return [Check("convergence", fit.converged and has_mixed and not failed, figures), *causes]


def largest_rhat(fit: Decomposition) -> float:
    """Of what `Fit.converged` looks at; 1 for an engine without chains."""
    if fit.sampled is None:
        return 1.0
    return float(rhat_and_ess(_quantities(fit, fit.sampled)[1])[0].max())


def is_just_short(fit: Decomposition) -> bool:
    """Whether sound chains agree, and would pass with about three times as many draws."""
    if fit.sampled is None or len(fit.sampled.consensus.agreeing) < len(fit.sampled.chains):
        return False
    has_mixed, _, ess = _mixing(*_quantities(fit, fit.sampled))
    return not has_mixed and ess >= MIN_ESS / 5


def have_parted(fit: Decomposition) -> bool:
    """Whether the chains are in different solutions, or so far apart that the most draws that
    they may take would not settle them."""
    assert fit.sampled is not None
    if len(fit.sampled.consensus.agreeing) < len(fit.sampled.chains):
        return True
    names, draws = _quantities(fit, fit.sampled)
    return _mixing(names, draws)[2] < _HOPELESS * draws.shape[1]


def _check_optimiser(fit: Decomposition) -> Check:
    if not fit.converged:
        return Check("convergence", False, "It is unfinished: resume it with a higher num_steps.")
    return Check("convergence", True, f"It stopped improving after {fit.num_steps:,} steps.")


def _quantities(fit: Decomposition, posterior: SampledPosterior) -> tuple[list[str], Floats]:
    """Names, and (chain, draw, quantity)."""
    draws = posterior.draws(0, np.random.default_rng(0), with_factors=False)
    optional = {
        "the total weight": fit.in_counts(draws.weights, draws.thetas).sum(axis=-1),
    }
    for name, values in fit.likelihood.reported(draws.thetas).items():
        optional[f"the likelihood's {printable(name)}"] = _slow_entry(fit, values, None)
    for component in _heavy(fit):
        optional[f"the weight of component {component}"] = fit.weight_draws[..., component]
    for name, values in draws.sites.items() if fit.settings["model"]["own_model"] else ():
        optional[f"the site {printable(name)}"] = _slow_entry(
            fit, values, draws.site_axes.get(name)
        )
    found = {_LOG_PROB: draws.stats["data_log_prob"]}
    found |= {name: each for name, each in optional.items() if np.ptp(each)}  # else it is fixed
    return list(found), np.stack(list(found.values()), axis=-1)


def _heavy(fit: Decomposition) -> Ints:
    return np.flatnonzero(fit.weights / fit.weights.sum() > STRAY_WEIGHT)


def _check_thinned(fit: Decomposition, posterior: SampledPosterior) -> list[Check]:
    """One check of the sites that are so large that only some draws were kept, if there are any."""
    first, slow = posterior.chains[0], {}
    for name, kept in first.sites.items() if fit.settings["model"]["own_model"] else ():
        if len(kept) < len(first):
            values = posterior.site_draws(name, max(chain.stride for chain in posterior.chains))
            entry = _slow_entry(fit, values, first.site_axes.get(name))
            if np.ptp(entry) or values.shape[1] == 1:  # else it is fixed
                slow[f"the site {printable(name)}"] = entry
    if not slow:
        return []
    has_mixed, figures, _ = _mixing(list(slow), np.stack(list(slow.values()), axis=-1))
    message = f"One draw in {first.stride:,} was kept of the large sites. Among those, {figures}"
    remedy = " Fit again with a higher num_samples and Tuning(max_draw_bytes=...)."
    return [Check("thinned", has_mixed, message + remedy * (not has_mixed))]


def _slow_entry(fit: Decomposition, values: Floats, axis: int | None) -> Floats:
    """Of a site's entries for the heavy components, the slowest of a few; or the slowest but a
    twentieth, since of many some look slow by chance."""
    own = values if axis is None else values.take(_heavy(fit), axis + 2)
    entries = own.reshape(*own.shape[:2], -1)
    moving = np.flatnonzero((entries != entries[:1, :1]).any(axis=(0, 1)))
    if not len(moving):
        return np.zeros(entries.shape[:2])
    entries = entries[..., moving[:: -(-len(moving) // _MOST_ENTRIES)]].astype(float)
    return entries[..., np.argsort(rhat_and_ess(entries)[1])[entries.shape[2] // 20]]


def _mixing(names: list[str], draws: Floats) -> tuple[bool, str, float]:
    """Whether the draws have mixed, their figures in words, and the least effective sample size."""
    rhat, ess = rhat_and_ess(draws)
    if not np.isfinite(rhat).all():
        return False, "R-hat needs more draws that move.", 0.0
    figures = (
        f"R-hat is at most {rhat.max():.2f} ({names[rhat.argmax()]}); the least effective sample "
        f"size is {ess.min():.0f} ({names[ess.argmin()]})."
    )
    return bool(rhat.max() < MAX_RHAT and ess.min() >= MIN_ESS), figures, ess.min()


def _check_chains(fit: Decomposition, posterior: SampledPosterior) -> Check:
    log_probs = np.array([chain.stats["data_log_prob"] for chain in posterior.chains])
    if log_probs.size < MIN_ESS or log_probs.shape[1] < 8:
        return Check("chains", False, f"There are too few draws to judge. {_more_draws(500)}")
    faults, means = [], log_probs.mean(axis=1)
    # On a small tensor, chance alone moves the log-probability by a large share of itself.
    scale, chance = abs(means.max()), 3 * np.abs(np.diff(log_probs)).mean()
    is_frozen = (np.diff(log_probs) == 0).mean(axis=1) > 0.5
    bar = np.sort(means)[-1 - len(means) // 4]  # among many, one may be luckier than all others
    is_short = bar - means > max(_FAR_SHORT * scale, chance)
    for is_stuck, how in ((is_frozen, "hardly moves"), (is_short, "fits the data far worse")):
        faults += [f"Chain {number} is stuck: it {how}." for number in np.flatnonzero(is_stuck)]
    if faults:
        faults.append("Fit again with another seed.")
    first, _, *last = np.array_split(log_probs, 4, axis=1)  # a chain may find a component early on
    earlier, later = first.mean(axis=1), np.hstack(last).mean(axis=1)
    if np.sort(later - earlier)[len(later) // 2] > max(_STILL_CLIMBING * scale, chance):
        faults.append(f"The fit was still improving. Set num_warmup={2 * fit.num_steps}.")
    if count := sum(np.nansum(chain.stats.get("diverging", 0)) for chain in posterior.chains):
        faults.append(
            f"The path to {count:,.0f} of the draws diverged, so the chains may have missed part "
            "of the posterior. If the model has a hierarchy, draw standard normals and multiply "
            "them by its spread. If it does that already, try narrower priors."
        )
    return Check(
        "chains",
        not faults,
        " ".join(faults) or "None is stuck or still climbing.",
    )


def _check_mixing(
    is_quick: bool, figures: str, ess: float, num_draws: int, has_mixed: bool, has_modes: bool
) -> Check:
    if has_mixed or is_quick:
        return Check("mixing", True, "Each chain mixes well where it is.")
    message = f"The chains move slowly: within them, {figures} "
    if has_modes:
        message += "As they found different solutions, more draws will seldom help."
        return Check("mixing", False, message)
    longer = np.clip(3 * MIN_ESS / max(ess, 1), 4, 20) * num_draws
    return Check("mixing", False, message + _more_draws(longer))


def _check_modes(fit: Decomposition, posterior: SampledPosterior, is_apart: bool) -> Check:
    """Chains are apart if each mixes well, and yet they disagree."""
    count, agreeing = len(posterior.chains), posterior.consensus.agreeing
    worse = f" Chains that fit clearly worse ({posterior.num_worse}) were left out."
    worse *= bool(posterior.num_worse)
    if count == 1:
        return Check("modes", None, f"One chain cannot show other solutions. {more_runs(fit, 4)}")
    if len(agreeing) == count and is_apart:
        message = (
            "The chains found nearly the same components, but sit in different solutions. "
            "Predictions and totals pool them."
        )
        return Check("modes", False, message + worse)
    if len(agreeing) == count and worse:  # chains that were kept for their fit agree too easily
        message = f"The {count} chains that fit best agree, but others found different solutions."
        return Check("modes", False, message + worse)
    if len(agreeing) == count and fit.settings["model"].get("has_init"):
        message = "Chains from one start cannot show other solutions. Leave out init."
        return Check("modes", None, message)
    if len(agreeing) == count:
        return Check("modes", True, f"All {count} chains found the same decomposition.")
    return Check(
        "modes",
        False,
        f"The chains found different solutions: {count - len(agreeing)} of {count} differ from "
        f"chain {posterior.best_chain}, which fits best.{worse} Predictions and totals pool the "
        f"{count}. Interpret only the stable components.",
    )


def _more_draws(count: float) -> str:
    return f"Resume it with num_samples={100 * math.ceil(count / 100)}."
