"""The reader of format 2, whose searches had other phases and moves."""

from typing import Any

from bnbcp_ppl.storage.schema import KIND

NAMED_BY_USERS = ("sites", "site_axes", "params")


def upgraded(tree: Any) -> Any:
    """The outcome or the progress, as format 3 has it."""
    if isinstance(tree, list):
        return [upgraded(each) for each in tree]
    if not isinstance(tree, dict):
        return tree
    new = {key: each if key in NAMED_BY_USERS else upgraded(each) for key, each in tree.items()}
    if new.get(KIND) == "state":
        new.pop("cautious_tilts", None)
    return _search(new) if new.get(KIND) == "search" else new


def _search(old: dict[str, Any]) -> dict[str, Any]:
    """An unfinished one goes on from its best state, without the trial that it may have been in."""
    ascent = {KIND: "ascent", "state": old["best"] or old["ascent"]["state"]}
    phase = old["phase"] if old["phase"] in ("smooth", "done") else "settle"
    kept = {name: old[name] for name in (KIND, "number", "steps", "history")}
    return kept | {"phase": phase, "ascent": ascent}
