"""The formats of earlier releases. Each is turned into the next."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bnbcp_ppl.storage.packing import read_tree, unpack
from bnbcp_ppl.storage.schema import KIND, decode

_KIND_BY_FIELD = {  # the first that a record has
    "posterior": "outcome",
    "conditional": "distribution",
    "approximate": "draws",
    "stride": "chain",
    "stored": "state",
    "searches": "restarts",
    "hyper": "conditional",
    "phase": "search",
    "sweeps": "sampling",
}
_NAMED_BY_USERS = ("sites", "site_axes", "params")
_DROPPED = {"noise": ("k", "multipliers"), "other_sites": ("step_size",)}


def upgraded(variables: Mapping[str, np.ndarray], version: int) -> dict[str, Any]:
    """The record that a file's variables hold, as the current format has it."""
    record = _from_4(variables) if version <= 4 else unpack(variables)
    settings, trees = record["settings"], [record["outcome"], record["progress"]]
    if version == 1:
        settings, trees = _settings_from_1(settings, trees[1]), _leaves_first(_from_1, trees)
    trees = _leaves_first(_from_2, trees) if version <= 2 else trees
    trees = _from_3(trees) if version <= 3 else trees
    outcome, progress = _leaves_first(_from_5, trees) if version <= 5 else trees
    if version <= 6 and progress and progress.get("collapsed"):
        posterior = outcome["posterior"]  # which did not say what sampler it came from
        posterior |= {"has_rank_moves": True} if posterior[KIND] == "draws" else {}
    return record | {"settings": settings, "outcome": outcome, "progress": progress}


def _leaves_first(change: Callable[[dict[str, Any]], dict[str, Any]], tree: Any) -> Any:
    if isinstance(tree, list):
        return [_leaves_first(change, each) for each in tree]
    if not isinstance(tree, dict):
        return tree
    own = {key: _leaves_first(change, x) for key, x in tree.items() if key not in _NAMED_BY_USERS}
    return change(tree | own)


def _from_1(new: dict[str, Any]) -> dict[str, Any]:
    """Its records bore no kind, and knew only BNBCP."""
    kind = next((kind for field, kind in _KIND_BY_FIELD.items() if field in new), None)
    if "hyper" in new:
        hyper = new.pop("hyper")
        new["model"] = _model(hyper, new.pop("concentrations", hyper["concentrations"]))
        new.pop("rows", None)
    if kind == "distribution":
        new["restarts"] = [
            {KIND: "components", "weights": w, "factors": f} for w, f in new["restarts"]
        ]
    if kind == "search":
        new["ascent"] = {KIND: "ascent", "state": new["state"]}
    return new if kind is None else {KIND: kind} | new


def _model(hyper: dict[str, Any], concentrations: list[float]) -> dict[str, Any]:
    modes = zip(hyper["shape"], map(float, concentrations), hyper["learned"], strict=True)
    return {
        KIND: "model",
        "shape": hyper["shape"],
        "max_rank": hyper["max_rank"],
        "likelihood": hyper["likelihood_name"],
        "weights": {KIND: "beta_gamma"} | {name: hyper[name] for name in ("p_a", "p_b", "g")},
        "modes": [
            {KIND: "dirichlet", "size": n, "concentration": a, "learned": free}
            for n, a, free in modes
        ],
    }


def _settings_from_1(settings: dict[str, Any], progress: Any) -> dict[str, Any]:
    """NumPyro's SVI resumes by running the model again, which then had a uniform base."""
    options = settings["model"]
    if options["own_model"] or settings["method"] != "svi" or "searches" in (progress or {}):
        return settings
    return settings | {"model": options | {"prior": (options["prior"] or {}) | {"base": "uniform"}}}


def _from_2(new: dict[str, Any]) -> dict[str, Any]:
    """Its searches had other phases and moves."""
    if new.get(KIND) == "state":
        new.pop("cautious_tilts", None)
    return _search(new) if new.get(KIND) == "search" else new


def _search(old: dict[str, Any]) -> dict[str, Any]:
    """An unfinished one goes on from its best state, without the trial that it may have been in."""
    ascent = {KIND: "ascent", "state": old["best"] or old["ascent"]["state"]}
    phase = old["phase"] if old["phase"] in ("smooth", "done") else "settle"
    kept = {name: old[name] for name in (KIND, "number", "steps", "history")}
    return kept | {"phase": phase, "ascent": ascent}


def _from_3(tree: Any, k: float = math.inf) -> Any:
    """It kept `k` apart from a draw. In place of the rates it had the logs by which missing cells
    moved the parameters."""
    if isinstance(tree, list):
        return [_from_3(each, k) for each in tree]
    if not isinstance(tree, dict):
        return tree
    tree, kind = dict(tree), tree.get(KIND)
    if isinstance(tree.get("likelihood"), list):
        tree["likelihood"], k = tree["likelihood"]
    k = (tree.get("noise") or {}).get("k", k)
    new = {key: x if key in _NAMED_BY_USERS else _from_3(x, k) for key, x in tree.items()}
    if kind and "theta" in new:
        new["theta"] = [new["theta"], k]
    if "shared_thetas" in new:
        new["shared_thetas"] = {run: [x, k] for run, x in new["shared_thetas"].items()}
    if kind in ("chain", "count_chain"):
        ks = np.exp(new["sites"].get("log_k", [np.log(k)] * len(new["thetas"])), dtype=float)
        new["thetas"] = [[x, float(ks[n // new["stride"]])] for n, x in enumerate(new["thetas"])]
    for field in _DROPPED.get(kind or "", ()):
        del new[field]
    if "log_exposures" in new:
        new["log_constants"] = new.pop("log_exposures")
    return _with_tally(new) if kind in ("state", "conditional") else new


def _with_tally(new: dict[str, Any]) -> dict[str, Any]:
    """A result keeps its logs exactly. A search gets the rates that gave them."""
    is_result, totals, tilts = "stats" in new, new.pop("totals"), new.pop("tilts", None)
    tally = {KIND: "tally", "stored": new.pop("stats" if is_result else "stored"), "totals": totals}
    tally["decay"] = new.pop("decay", 1.0)
    if tilts:
        tally["log_seen"] = -tilts["log_weights"]
        if is_result:
            new["shown"] = tilts | {"log_weights": np.zeros(len(totals))}
        else:
            model = decode(new["model"])
            pairs = zip(model.modes, model.ties, strict=True)
            masses = [
                np.resize(m.prior(len(totals)).sum(0), len(totals)) / len(t) for m, t in pairs
            ]
            mass = model.by_row(np.array(masses))
            rates = (mass + totals) * np.exp(-tilts["log_factors"]) - mass
            tally["rates"] = rates / np.maximum(totals, 1)
    return new | {"tally": tally}


def _from_4(variables: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """Up to it, each array had a variable of its own, as had each list of arrays of one shape."""

    def arrays_at(kind: str, name: str, dtype: str) -> Any:
        stack = variables[name].astype(dtype, copy=False)
        return stack[0, ...] if kind == "__array__" else [stack[i, ...] for i in range(len(stack))]

    return read_tree(variables["tree"], arrays_at)


def _from_5(new: dict[str, Any]) -> dict[str, Any]:
    """Every likelihood had the two parameters `log(d - 1)` and `k`, without names."""

    def by_name(theta: list[float]) -> dict[str, float]:
        return {"logit_pi": theta[0]} | (
            {"log_k": math.log(theta[1])} if theta[1] < math.inf else {}
        )

    if new.get(KIND) == "mover":
        size = {"average": new.pop("step"), "trial": new.pop("trial_step")}
        new["step_size"] = {KIND: "step_size", "num_tuned": new.pop("num_tuned")} | size
    if KIND in new and "theta" in new:
        new["theta"] = by_name(new["theta"])
    if "thetas" in new:
        new["thetas"] = list(map(by_name, new["thetas"]))
    if "shared_thetas" in new:
        new["shared_thetas"] = {run: by_name(x) for run, x in new["shared_thetas"].items()}
    return new
