"""The reader of format 1, whose records bore no kind and knew only BNBCP."""

from typing import Any

from bnbcp_ppl.storage.schema import KIND
from bnbcp_ppl.storage.version_2 import NAMED_BY_USERS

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


def upgraded(tree: Any) -> Any:
    """The outcome or the progress, as format 2 has it."""
    if isinstance(tree, list):
        return [upgraded(each) for each in tree]
    if not isinstance(tree, dict):
        return tree
    new = {key: each if key in NAMED_BY_USERS else upgraded(each) for key, each in tree.items()}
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


def upgraded_settings(settings: dict[str, Any], progress: Any) -> dict[str, Any]:
    """NumPyro's SVI resumes by running the model again, which then had a uniform base."""
    options = settings["model"]
    if options["own_model"] or settings["method"] != "svi" or "searches" in (progress or {}):
        return settings
    return settings | {"model": options | {"prior": (options["prior"] or {}) | {"base": "uniform"}}}
