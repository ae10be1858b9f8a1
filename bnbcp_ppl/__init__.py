"""Beta-negative binomial CP decomposition of sparse count tensors.

Names are imported on first use, so that the command line starts without loading JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bnbcp_ppl.data.example import load_flights as load_flights
    from bnbcp_ppl.data.read import read_tensor as read_tensor
    from bnbcp_ppl.data.scanned import scan_parquet as scan_parquet
    from bnbcp_ppl.data.tensor import CountTensor as CountTensor
    from bnbcp_ppl.inference.block import gibbs_block as gibbs_block
    from bnbcp_ppl.inference.driver import FitWarning as FitWarning
    from bnbcp_ppl.inference.driver import fit as fit
    from bnbcp_ppl.inference.driver import resume as resume
    from bnbcp_ppl.inference.fold_in import fold_in as fold_in
    from bnbcp_ppl.inference.kernel import GibbsKernel as GibbsKernel
    from bnbcp_ppl.inference.settings import Tuning as Tuning
    from bnbcp_ppl.inference.update import update as update
    from bnbcp_ppl.model.bnbcp import bnbcp_model as bnbcp_model
    from bnbcp_ppl.model.distributions import LogGamma as LogGamma
    from bnbcp_ppl.model.distributions import LogitBeta as LogitBeta
    from bnbcp_ppl.model.forward import simulate as simulate
    from bnbcp_ppl.model.guide import ConjugateELBO as ConjugateELBO
    from bnbcp_ppl.model.guide import ConjugateGuide as ConjugateGuide
    from bnbcp_ppl.model.minibatch import minibatches as minibatches
    from bnbcp_ppl.model.observation import observe as observe
    from bnbcp_ppl.model.prior import Prior as Prior
    from bnbcp_ppl.posterior.fit import Fit as Fit
    from bnbcp_ppl.posterior.scoring import compare as compare
    from bnbcp_ppl.posterior.storage import load as load

_HOMES = {
    "CountTensor": "data.tensor",
    "read_tensor": "data.read",
    "load_flights": "data.example",
    "fit": "inference.driver",
    "resume": "inference.driver",
    "FitWarning": "inference.driver",
    "Tuning": "inference.settings",
    "Fit": "posterior.fit",
    "load": "posterior.storage",
    "compare": "posterior.scoring",
    "Prior": "model.prior",
    "bnbcp_model": "model.bnbcp",
    "simulate": "model.forward",
    "observe": "model.observation",
    "LogitBeta": "model.distributions",
    "LogGamma": "model.distributions",
    "minibatches": "model.minibatch",
    "ConjugateGuide": "model.guide",
    "ConjugateELBO": "model.guide",
    "GibbsKernel": "inference.kernel",
    "gibbs_block": "inference.block",
    "scan_parquet": "data.scanned",
    "update": "inference.update",
    "fold_in": "inference.fold_in",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("bnbcp-ppl")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
