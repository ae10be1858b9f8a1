"""The reader of format 3, which kept `k` apart from a draw, and the logs by which missing cells
moved the parameters in place of their rates."""

import math
from typing import Any

import numpy as np

from bnbcp_ppl.storage.schema import KIND, decode
from bnbcp_ppl.storage.version_2 import NAMED_BY_USERS

_DROPPED = {"noise": ("k", "multipliers"), "other_sites": ("step_size",)}


def upgraded(tree: Any, k: float = math.inf) -> Any:
    """The outcome or the progress, as the current format has it."""
    if isinstance(tree, list):
        return [upgraded(each, k) for each in tree]
    if not isinstance(tree, dict):
        return tree
    tree, kind = dict(tree), tree.get(KIND)
    if isinstance(tree.get("likelihood"), list):
        tree["likelihood"], k = tree["likelihood"]
    k = (tree.get("noise") or {}).get("k", k)
    new = {key: x if key in NAMED_BY_USERS else upgraded(x, k) for key, x in tree.items()}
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
