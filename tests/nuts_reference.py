"""What NUTS says of a model. It is kept in `references/`, since compiling NUTS is slow.

A file serves only while the model has the density that it had; otherwise NUTS runs again.
`BNBCP_REFERENCES=write` stores such runs.
"""

import contextlib
import functools
import json
import os
from pathlib import Path

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import potential_energy

FOLDER = Path(__file__).with_name("references")


def by_nuts(name, model, summarise, num_warmup, num_samples, **options):
    """`summarise(draws)`, which is a dict of arrays."""
    path = FOLDER / f"{name.replace(' ', '-')}.json"
    energy = jax.jit(functools.partial(potential_energy, model, (), {}))
    # A model with other sites or shapes cannot take the stored point.
    with contextlib.suppress(FileNotFoundError, AssertionError, TypeError, ValueError):
        stored = json.loads(path.read_text())
        if abs(energy(_as_arrays(stored["point"])) - stored["energy"]) < 2e-3:
            return _as_arrays(stored["summary"])
    lengths = {"num_warmup": num_warmup, "num_samples": num_samples}
    mcmc = MCMC(NUTS(model, **options), progress_bar=False, **lengths)
    mcmc.run(jax.random.key(0))
    summary = summarise({site: np.array(x, float) for site, x in mcmc.get_samples().items()})
    if os.environ.get("BNBCP_REFERENCES") == "write":
        point = _as_lists(mcmc.last_state.z)
        found = {"energy": float(energy(_as_arrays(point))), "point": point}
        path.write_text(json.dumps(found | {"summary": _as_lists(summary)}) + "\n")
    return summary


def means_and_errors(draws, most=np.inf):
    """Of each column: the mean, and the square of its standard error. `most` caps the ESS."""
    sizes = np.clip(effective_sample_size(draws[None]), 1, most)
    return np.array([draws.mean(axis=0), draws.var(axis=0) / sizes])


def largest_gap(first, second):
    """Between two results of `means_and_errors`, in standard errors."""
    return np.max(np.abs(first[0] - second[0]) / np.sqrt(first[1] + second[1]))


def _as_arrays(lists):
    return {name: np.array(each) for name, each in lists.items()}


def _as_lists(arrays):
    rounded = np.vectorize(lambda x: float(f"{x:.6g}"))
    return {name: rounded(each).tolist() for name, each in arrays.items()}
