"""What the chains or restarts agree on: components, their sums and single modes, and the rank."""

import math

import numpy as np
import pandas as pd

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.diagnostics.check import Check, listed, more_runs, wider_likelihood
from bnbcp_ppl.diagnostics.mixing import rhat_and_ess
from bnbcp_ppl.posterior.alignment import Components, rank_of
from bnbcp_ppl.posterior.consensus import SAME, STABLE, products_of, similarity_of
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.support.wording import printable

_MIN_STABLE_WEIGHT = 0.9
_LEAST_ESS = 25
_MOST_FREE = 0.6  # loadings for each observed cell
_MANY_RUNS = 10  # enough to make a component stable, however little else recurs
_RANK_GAP = 0.2  # between a rank's probability in one chain and in all
_SAME_PROFILE = 0.95  # a cosine
_NEARLY_ALL = 0.9  # of the weight; that such a sum recurs says nothing


def stability_table(fit: Decomposition, components: Ints | None = None) -> pd.DataFrame:
    """By component: stability and stable, if there are runs to compare; and for Gibbs and NUTS
    the r_hat and ess of its weight."""
    chosen = np.arange(fit.rank) if components is None else components
    table = pd.DataFrame(index=pd.Index(chosen, name="component"))
    if (stability := fit.posterior.consensus.stability) is not None and not why_unknown(fit):
        table["stability"] = stability[chosen]
        table["stable"] = table["stability"] >= STABLE
    if fit.sampled:
        table["r_hat"], table["ess"] = rhat_and_ess(draws := fit.weight_draws[..., chosen])
        if "stable" in table:  # chains that hardly move agree on whatever they started from
            consensus = fit.posterior.consensus
            voting = draws[[consensus.best, *consensus.voters]]
            table["stable"] &= rhat_and_ess(voting)[1] >= _LEAST_ESS
    return table


def stable_components(table: pd.DataFrame) -> list[int]:
    return table.index[table["stable"]].tolist() if "stable" in table else []


def why_unknown(fit: Decomposition) -> str | None:
    """Why the runs say nothing of stability, with the remedy."""
    if fit.settings["model"].get("has_init"):
        return "Runs from one start cannot vouch for their components. Leave out init."
    if not (fit.sampled or fit.converged):
        return "Unfinished runs cannot vouch for their components. Resume the fit."
    if (consensus := fit.posterior.consensus).voters:
        return None
    if not consensus.num_worse:
        return f"One run cannot vouch for its components. {more_runs(fit, 4)}"
    alone = "All other runs fit clearly worse than the best, so none can confirm it."
    if len(fit.posterior.runs) < _MANY_RUNS:
        return f"{alone} {more_runs(fit, _MANY_RUNS)}"
    return f"{alone} More runs will not help, so use the predictions and not the components."


def recurrence(fit: Decomposition) -> pd.Series | None:
    if why_unknown(fit):
        return None
    shares = fit.posterior.consensus.recurrence[: fit.rank]
    return pd.Series(shares, name="recurrence").rename_axis("component")


def check_recurrence(
    fit: Decomposition, table: pd.DataFrame, by_mode: pd.DataFrame | None, groups: list[list[int]]
) -> Check:
    if by_mode is None:
        return Check("recurrence", None, why_unknown(fit) or "")
    consensus = fit.posterior.consensus
    share = fit.weights[table["stable"]].sum() / fit.weights.sum()
    message = (
        f"{table['stable'].sum():,} of {fit.rank:,} components, with {share:.0%} of the weight, "
        f"are stable over {len(consensus.voters) + 1} runs."
    )
    if consensus.num_worse:
        message += (
            f" Runs that fit clearly worse than the best ({consensus.num_worse}) have no say."
        )
    if table["stable"].any() and (fleeting := table.index[~table["stable"]].tolist()):
        message += f" Read little into {_named(fleeting)}."
    if stuck := table.index[(table["stability"] >= STABLE) & ~table["stable"]].tolist():
        message += (
            f" The runs agree on {_named(stuck)}, but the chains move too slowly there to vouch "
            f"for that: a weight needs an effective sample size of {_LEAST_ESS}. Draw more samples."
        )
    is_unanimous = fit.posterior.consensus.recurrence[: fit.rank] == 1
    likely = table.index[is_unanimous & (table["stability"] < STABLE)].tolist()
    if likely and len(fit.posterior.runs) < _MANY_RUNS:
        message += (
            f" Each of these runs found {_named(likely)}, but it takes more runs to show that "
            f"another would too. {more_runs(fit, _MANY_RUNS)}"
        )
    if share < _MIN_STABLE_WEIGHT:
        message += _what_recurs(by_mode[table["stability"] < STABLE], groups)
    if not (likely or stuck or table["stable"].any()):
        message += " No whole component recurs, and more runs will not help. Use the predictions."
    return Check("recurrence", bool(share >= _MIN_STABLE_WEIGHT), message)


def _what_recurs(by_mode: pd.DataFrame, groups: list[list[int]]) -> str:
    sums = [
        " + ".join(map(str, group)) if len(group) < 7 else f"[{listed(group)}]" for group in groups
    ]
    found = [f" These sums of components do recur: {'; '.join(sums)}."] * bool(groups)
    for mode, shares in by_mode.items():
        if components := shares.index[shares == 1].tolist():
            found.append(
                f" The runs agree on the {printable(mode)} loadings of {_named(components)}."
            )
    return "".join(found)


def _named(components: list[int]) -> str:
    return f"component{'s' * (len(components) > 1)} {listed(components)}"


def check_rank(fit: Decomposition) -> Check:
    limit, shape = fit.settings["max_rank"], fit.tensor.shape
    num_free = fit.rank * (sum(shape) - len(shape) + 1)
    if sizes := fit.settings["model"].get("num_parameters"):  # a variant may have far fewer
        num_free = min(num_free, sizes["shared"] + fit.rank * sizes["by_component"])
    if fit.rank > 1 and num_free > _MOST_FREE * (
        num_cells := math.prod(shape) - fit.tensor.num_missing
    ):
        message = (
            f"The {fit.rank} components have {num_free:,} free parameters for {num_cells:,} "
            "observed cells, so they can copy the noise. "
            f"{wider_likelihood(fit).strip() or 'Lower max_rank.'}"
        )
        return Check("rank", False, message)
    if fit.is_rank_limited:
        message = f"All {limit} components are in use, so the data may hold more. Raise max_rank."
        return Check("rank", False, message)
    if fit.rank == limit:
        message = f"All {limit} components are in use; this model may not shrink its rank."
        return Check("rank", None, message)
    message = f"{fit.rank} of at most {limit} components matter. {_disagreement(fit) or ''}"
    return Check("rank", True, message.strip())


def rank_probabilities(fit: Decomposition) -> pd.Series:
    """Chains that could not have left their rank count as one vote each, by Laplace's rule of
    succession. The ranks on either side share what that leaves open."""
    shares = _rank_shares(fit)
    if not _is_held(fit, shares):
        return shares
    rank, count = shares.idxmax(), len(fit.posterior.runs)
    beside = [r for r in (rank - 1, rank + 1) if 1 <= r <= fit.settings["max_rank"]]
    moved = shares.max() - (count + 1) / (count + 2)
    changes = pd.Series({rank: -moved} | dict.fromkeys(beside, moved / len(beside)))
    return shares.add(changes, fill_value=0).rename("probability").rename_axis("rank")


def _rank_shares(fit: Decomposition) -> pd.Series:
    draws = fit.posterior.draws(200, np.random.default_rng(0), with_factors=False)
    ranks = pd.Series(draws.stats["rank"].ravel(), name="rank")
    return ranks.value_counts(normalize=True).sort_index().rename("probability")


def _is_held(fit: Decomposition, shares: pd.Series) -> bool:
    """Whether chains that can neither split nor merge components stayed at one rank."""
    if not fit.sampled or fit.sampled.has_rank_moves or shares.idxmax() == fit.settings["max_rank"]:
        return False
    return shares.max() > (len(fit.posterior.runs) + 1) / (len(fit.posterior.runs) + 2)


def rank_doubt(fit: Decomposition) -> str | None:
    """In words, why the rank's probabilities mean little, if they do."""
    if fit.sampled and _is_held(fit, _rank_shares(fit)):
        return (
            "These chains cannot split or merge components, so each counts as one vote for the "
            "rank that it started at. To judge another rank, compare held-out cells."
        )
    return _disagreement(fit)


def _disagreement(fit: Decomposition) -> str | None:
    if fit.sampled is None:
        found = sorted({int(rank_of(run.weights)) for run in fit.posterior.runs})
        return f"The restarts found the ranks {listed(found)}." if len(found) > 1 else None
    ranks = np.array([chain.stats["rank"] for chain in fit.sampled.chains])
    parts = ranks if len(ranks) > 1 else np.array_split(ranks[0], min(2, ranks.size))
    values = np.unique(ranks)
    below = np.array([(part[:, None] <= values).mean(axis=0) for part in parts])
    if np.abs(below - below.mean(axis=0)).max() <= _RANK_GAP:
        return None
    who = "the chains" if len(ranks) > 1 else "the chain's halves"
    means = listed([f"{part.mean():.1f}" for part in parts])
    return f"The rank has not mixed: on average {who} hold {means} components."


def recurrence_by_mode(fit: Decomposition) -> pd.DataFrame:
    """Components x modes: the share of the other runs in which some component has its loadings."""
    shares = {}
    for mode in fit.modes:
        own, rows = _unit(fit.factor(mode)), fit.rows_of(mode)
        cosines = [(own.T @ _unit(run.factors[rows])).max(axis=1) for run in _others(fit)]
        shares[mode] = np.mean(np.array(cosines) >= _SAME_PROFILE, axis=0)
    return pd.DataFrame(shares).rename_axis("component")


def recurring_groups(fit: Decomposition) -> list[list[int]]:
    """Groups of components whose sum every other run has, as the sum of some of its own. A group
    that does not recur joins the one with which the other runs most confuse it."""
    shape, (weights, factors) = fit.tensor.shape, fit.posterior.mean
    own = Components(weights[: fit.rank], factors[:, : fit.rank])
    within = products_of(own, own, shape)
    runs = [(products_of(own, x, shape), products_of(x, x, shape), x.weights) for x in _others(fit)]
    members = np.eye(fit.rank)  # groups x components
    while len(members) > 1:
        squares = np.einsum("gr,rs,gs->g", members, within, members, optimize=True) + 1e-300
        least, links = np.ones(len(members)), np.zeros((len(members),) * 2)
        for across, theirs, their_weights in runs:
            cosines = members @ across / np.sqrt(np.outer(squares, np.diag(theirs)) + 1e-300)
            taken = cosines == cosines.max(axis=0)
            similarities = similarity_of(
                (members @ across * taken).sum(axis=1),
                squares * (taken @ theirs * taken).sum(axis=1),
                members @ own.weights,
                taken @ their_weights,
            )
            least, links = np.minimum(least, similarities), links + cosines @ cosines.T
        if least[worst := least.argmin()] >= SAME:
            break
        links = links[worst] / np.sqrt(np.diag(links) + 1e-300)
        links[worst] = -1
        members[links.argmax()] += members[worst]
        members = np.delete(members, worst, axis=0)
    is_part = (members.sum(axis=1) > 1) & (members @ own.weights < _NEARLY_ALL * own.weights.sum())
    return sorted(np.flatnonzero(group).tolist() for group in members[is_part])


def _others(fit: Decomposition) -> list[Components]:
    return [fit.posterior.runs[number] for number in fit.posterior.consensus.voters]


def _unit(loadings: Floats) -> Floats:
    return loadings / (np.linalg.norm(loadings, axis=0) + 1e-300)
