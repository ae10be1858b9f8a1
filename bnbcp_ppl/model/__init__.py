"""The model as NumPyro declares it. Start at `bnbcp.py`."""

import sys

import numpyro.distributions


def _reattach_numpyro() -> None:
    """ArviZ 1 registers NumPyro as a lazy module. The first subpackage imported after that is run
    twice and loses its submodules, without which `numpyro.factor` fails."""
    for name, module in list(sys.modules.items()):
        parent, _, child = name.rpartition(".")
        if name.startswith(f"{numpyro.__name__}.") and not hasattr(sys.modules[parent], child):
            setattr(sys.modules[parent], child, module)


_reattach_numpyro()
