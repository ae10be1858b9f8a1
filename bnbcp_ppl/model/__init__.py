"""The NumPyro model, its guide, priors and likelihoods."""

import sys

import numpyro.distributions

from bnbcp_ppl.model.thread_safety import separate_handler_stacks


def _reattach_numpyro() -> None:
    """ArviZ 1 registers NumPyro as a lazy module. The first subpackage imported after that is run
    twice and loses its submodules, without which `numpyro.factor` fails."""
    for name, module in list(sys.modules.items()):
        parent, _, child = name.rpartition(".")
        if name.startswith(f"{numpyro.__name__}.") and not hasattr(sys.modules[parent], child):
            setattr(sys.modules[parent], child, module)


_reattach_numpyro()
separate_handler_stacks()
