"""The names and labels of a site's axes."""

from typing import Any

import numpy as np

from bnbcp_ppl.labels.modes import Labels


def named_axes(site: dict[str, Any]) -> dict[int, str]:
    """Returns the axes that a site's plates, or its `infer={"coords": ...}`, give a name."""
    if isinstance(site["value"], dict | list | tuple):
        return {}
    shape, frames = np.shape(site["value"]), site["cond_indep_stack"]
    axes = dict(zip(range(len(shape))[::-1], reversed(site_coords(site)), strict=False))
    for skipped in [site["fn"].event_dim] if site["type"] == "sample" else range(len(shape)):
        found = {len(shape) + frame.dim - skipped: frame for frame in frames}
        if all(axis >= 0 and shape[axis] == frame.size for axis, frame in found.items()):
            return {axis: frame.name for axis, frame in found.items()} | axes
    return axes


def component_axes(sites: dict[str, Any]) -> dict[str, int]:
    """Returns the axis of each sample or deterministic site that runs over the components."""
    return {
        name: axis
        for name, site in sites.items()
        if site["type"] in ("sample", "deterministic")
        for axis, plate in named_axes(site).items()
        if plate == "component"
    }


def named_dimensions(sites: dict[str, Any], labels: Labels) -> dict[str, list]:
    """Returns by site each axis that has a name, that name, and any labels of the site's own."""
    found: dict[str, list] = {}
    for name, site in sites.items():
        coords = site_coords(site)
        for axis, title in ({} if site["type"] == "plate" else named_axes(site)).items():
            if title in coords or title in labels:
                own = None if title in labels else list(map(str, coords[title]))
                if len(labels[title] if own is None else own) == np.shape(site["value"])[axis]:
                    found.setdefault(name, []).append([axis, title, own])
    return found


def site_coords(site: dict[str, Any]) -> dict[str, Any]:
    """Labels for a site's last axes, by their names."""
    return (site.get("infer") or {}).get("coords", {})
