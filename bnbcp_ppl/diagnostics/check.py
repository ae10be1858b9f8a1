"""What a check reports, and advice that several give. None names what a fit has or cannot have."""

from collections.abc import Sequence
from typing import NamedTuple

from bnbcp_ppl.posterior.conjugate import ConjugatePosterior
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.support.wording import tell

_MOST_LISTED = 12


class FitWarning(UserWarning):
    """A fit was returned, but it may not be what was wanted."""


class Check(NamedTuple):
    name: str
    passed: bool | None  # None: it could not be checked
    message: str


def warn(message: str) -> None:
    tell(message, FitWarning)


def listed(items: Sequence[object]) -> str:
    rest = len(items) - _MOST_LISTED
    return ", ".join(map(str, items[:_MOST_LISTED])) + (f" and {rest:,} more" if rest > 0 else "")


def wider_likelihood(fit: Decomposition) -> str:
    if not (wider := fit.likelihood.wider):
        return ""
    where = " in your model's observe" * fit.settings["model"]["own_model"]
    if fit.settings["backend"] == "jax":
        where += ", with backend='numba'"
    if fit.settings["tuning"].get("leapfrog_steps") == 0:
        where += ", without leapfrog_steps"
    return f" Try likelihood={wider!r}{where}."


def more_runs(fit: Decomposition, least: int) -> str:
    made = len(fit.posterior.runs) + (fit.sampled.num_worse if fit.sampled else 0)
    asked = max(made, fit.settings["num_restarts"] or 1)
    count = least if least > asked else 2 * asked
    if fit.settings["method"] in ("gibbs", "nuts"):
        return f"Resume it with num_chains={count}."
    has_restarts = isinstance(fit.posterior, ConjugatePosterior)  # NumPyro's SVI has none
    return f"Set num_restarts={count}." if has_restarts else "Try method='nuts'."
