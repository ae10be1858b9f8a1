"""Beta-negative binomial CP decomposition of sparse count tensors."""

import lazy_loader

from bnbcp_ppl.support import forking as _forking  # noqa: F401  (it must see every fork)

# The stub's names are imported on first use, so that the command starts without loading JAX.
_attribute, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name == "__version__":
        from importlib.metadata import version

        return version("bnbcp-ppl")
    return _attribute(name)
