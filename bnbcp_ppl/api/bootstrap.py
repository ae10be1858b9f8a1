"""`bootstrap`: intervals for a variational fit, by refitting."""

from dataclasses import replace
from numbers import Integral

from tqdm.auto import tqdm

from bnbcp_ppl.api.job import completed
from bnbcp_ppl.api.result import Fit
from bnbcp_ppl.compiler.reading import read_model
from bnbcp_ppl.inference.bootstrap import refitted
from bnbcp_ppl.inference.search.restarts import Restarts
from bnbcp_ppl.kernels.support import threads
from bnbcp_ppl.model.forward import rebind
from bnbcp_ppl.posterior.conjugate import ConjugatePosterior


def bootstrap(fit: Fit, num_refits: int = 20, progress: bool = True) -> Fit:
    """The same fit, with intervals, standard deviations and ArviZ draws that come from refits.

    The intervals of VB, SVI and CDF allow for the correlation among one label's loadings, but not
    for that between modes, which matters for the weights and on a matrix. Here
    the counts are drawn again, and the fit converges anew from where it stands. Its estimates stay
    as they are, and no interval becomes narrower. `fit` is left as it is.

    Args:
        num_refits: each takes a few dozen steps.
        progress: whether to show a progress bar.
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"bootstrap takes a Fit, not {type(fit).__name__}.")
    if isinstance(num_refits, bool) or not isinstance(num_refits, Integral) or num_refits < 2:
        raise ValueError(f"num_refits must be a whole number of at least 2, not {num_refits!r}.")
    found, searches = fit.decomposition, fit.progress
    if not (isinstance(found.posterior, ConjugatePosterior) and isinstance(searches, Restarts)):
        raise ValueError(
            "bootstrap is for fits by vb, svi or cdf. Those of Gibbs and of NumPyro's engines have "
            "draws of their own."
        )
    found.likelihood.sparse("bootstrap", "For its intervals, fit it with method='gibbs'.")
    if not fit.converged:
        raise ValueError("The fit has not converged, so its refits would drift. Resume it first.")
    if searches.model.others:
        raise ValueError(
            "bootstrap does not take a model whose sites need steps. For its intervals, fit it "
            "with method='gibbs'."
        )
    with (
        threads.limit(fit.settings["tuning"]["num_threads"] or 1),
        tqdm(range(num_refits), "bootstrap", unit="refit", disable=not progress) as numbers,
    ):
        refits = refitted(found, searches, numbers, int(num_refits))
        found = replace(found, posterior=replace(found.posterior, refits=refits), derived=None)
        reading = None
        if fit.model and fit.decomposition.derived:
            reading = read_model(rebind(fit.model, fit.settings), fit.tensor)
        return completed(Fit(found, searches, fit.model), reading)
