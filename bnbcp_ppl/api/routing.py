"""Which kind of engine a model goes to, and the record of that."""

from typing import Any

from bnbcp_ppl.data.scanned import AnyTensor
from bnbcp_ppl.inference.settings import Settings
from bnbcp_ppl.model.probe import Model, NotConjugateError
from bnbcp_ppl.model.reading import STEPS, Reading, read_model
from bnbcp_ppl.storage.schema import Progress


def read_if_possible(
    model: Model, tensor: AnyTensor, method: str | None, guide: Model | None
) -> Reading | None:
    """None for what only NumPyro's SVI or NUTS can fit, if the method allows those."""
    try:
        return read_model(model, tensor)
    except NotConjugateError:
        if method not in (None, "svi", "nuts"):
            raise
    except ValueError:
        if guide is None:  # a guide can fit discrete sites
            raise
    return None


def is_left_to_numpyro(reading: Reading, method: str | None, batch_size: int | None) -> bool:
    if method is not None:
        return method == "nuts" or (method == "svi" and reading.surrogate is not None)
    if reading.updates.is_bnbcp:
        return False
    # Only NumPyro's engines can record what a model derives from exactly updated sites.
    stepped = [name for name, how in reading.sites.items() if how == STEPS]
    probe = reading.probe
    is_unrecorded = len(probe.determined_by(stepped)) < len(probe.determined_by(list(probe.probed)))
    return is_unrecorded or (batch_size is not None and reading.surrogate is not None)


def described(
    reading: Reading | None, start: Progress | None, settings: Settings
) -> dict[str, Any]:
    """The update of each site, and the names of the components that keep their identity."""
    if reading is None:
        return {}
    whole = f"NumPyro's {settings.method.upper()}"
    updates = dict.fromkeys(reading.sites, whole) if isinstance(start, dict) else reading.sites
    given = dict(enumerate(reading.probe.observation.names))
    own = reading.order[: reading.updates.num_anchored].tolist()
    return {"updates": updates, "anchored": [[r, given.get(r)] for r in own]}
