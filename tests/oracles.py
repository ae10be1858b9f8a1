"""Dense, slow and plain versions of the mathematics, and small problems to try them on."""

import contextlib
import functools
import os
import pickle
import runpy
import signal
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from scipy import special, stats
from scipy.optimize import linear_sum_assignment

import bnbcp_ppl as bnbcp
from bnbcp_ppl.allocators.interface import Parameters, mode_slices
from bnbcp_ppl.allocators.unobserved import Unobserved
from bnbcp_ppl.api import driver
from bnbcp_ppl.data.missing import is_observed
from bnbcp_ppl.model.simulation import draw_counts
from bnbcp_ppl.support.destination import replacing

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
LIKELIHOODS = ["poisson", "negative_binomial", "bernoulli"]
ENGINES = ["vb", "svi", "cdf", "gibbs"]
SHORT_PATHS = bnbcp.Tuning(leapfrog_steps=8)  # for tests that are not of how well chains mix
SHORT_CHAINS = {"num_warmup": 40, "num_samples": 40}


def component_rates(weights, factors):
    """(*shape, rank), from (size, rank) factors."""
    rates = np.asarray(weights)
    for factor in factors:
        rates = rates[..., None, :] * factor
    return rates


def unstack(parameters, shape):
    factors = [np.exp(parameters.log_factors[part]) for part in mode_slices(shape)]
    return np.exp(parameters.log_weights), factors


def cell_distribution(likelihood, rates, theta):
    pi = special.expit(theta)
    if likelihood == "negative_binomial":
        return stats.nbinom(rates / -np.log1p(-pi), 1 - pi)
    return stats.poisson(rates) if likelihood == "poisson" else stats.bernoulli(-np.expm1(-rates))


def latent_rates(likelihood, means, dispersion):
    """Those that give these expected counts."""
    is_clumped = likelihood in ("negative_binomial", "overdispersed")
    return means * np.log(dispersion) / (dispersion - 1) if is_clumped else means


def dense_counts(tensor):
    dense = np.zeros(tensor.shape, int)
    dense[tuple(tensor.indices.T)] = tensor.counts
    return dense


def all_cells(shape):
    return np.argwhere(np.ones(shape))


def random_parameters(shape, rank, rng, scale=30.0):
    factors = [rng.dirichlet(np.ones(size), rank).T for size in shape]
    return Parameters(
        np.log(rng.gamma(3, scale / 3, rank)), np.log(np.vstack(factors)), {"logit_pi": 0.4}
    )


def small_problem(likelihood="poisson", shape=(4, 4, 3), missing=False, seed=0):
    """A random tensor, and the dense mask of its observed cells."""
    rng = np.random.default_rng(seed)
    dense = rng.poisson(3 * rng.exponential(size=shape)) * (rng.random(shape) < 0.6)
    dense = np.minimum(dense, 1) if likelihood == "bernoulli" else dense
    tensor = bnbcp.CountTensor(np.argwhere(dense), dense[dense > 0], shape)
    observed = np.ones(shape, bool)
    if missing:
        listed, last = rng.random(shape) < 0.15, tensor.modes[-1]
        slices = {"mode_0": [2], last: [1]}
        tensor = tensor.with_missing(
            np.argwhere(listed), slices=slices, self_pairs=("mode_0", "mode_1")
        )
        observed[listed] = observed[2] = observed[..., 1] = False
        for position in range(min(shape[:2])):
            observed[position, position] = False
    return tensor, observed


@functools.cache
def planted(likelihood="poisson", seed=0, scale=1.0):
    """A well-identified tensor of rank 3."""
    options = {"dispersion": 4.0} if likelihood == "negative_binomial" else {}
    return bnbcp.simulate(
        (30, 25, 12),
        3,
        weights=np.array([6000, 3000, 1500]) * scale / latent_rates(likelihood, 1, 4.0),
        prior=bnbcp.Prior(concentration=0.3),
        likelihood=likelihood,
        modes=["who", "what", "when"],
        seed=seed,
        **options,
    )


@contextlib.contextmanager
def counts_like(template):
    """A function from dense counts to a tensor with the template's missing cells and exposure.
    What follows from those alone is worked out once, for tests that make thousands of tensors."""
    shape = template.shape
    is_seen = is_observed(template, all_cells(shape)).reshape(shape)

    def as_tensor(counts):
        is_kept = is_seen & (counts > 0)
        tensor = bnbcp.CountTensor(np.argwhere(is_kept), counts[is_kept], shape, template.missing)
        tensor.pattern, tensor.exposure = template.pattern, template.exposure
        return tensor

    with mock.patch.object(Unobserved, "of", return_value=Unobserved.of(template)):
        yield as_tensor


def drawn(shape, weights, concentration):
    """A Poisson tensor by NumPy alone, since `simulate` compiles anew for each shape."""
    rng = np.random.default_rng(0)
    factors = [rng.dirichlet(np.full(size, concentration), len(weights)).T for size in shape]
    return bnbcp.CountTensor(*draw_counts(np.array(weights, float), factors, rng), shape)


def quiet_fit(*args, **kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bnbcp.FitWarning)
        return bnbcp.fit(*args, progress=False, **kwargs)


def shared(make):
    """Like `functools.cache`, and across the workers of one run. The arguments are words."""

    @functools.cache
    @functools.wraps(make)
    def made(*words):
        path = Path(os.environ["BNBCP_SHARED_FITS"], "-".join([make.__name__, *words]))
        if not path.exists():
            with replacing(path) as temporary:
                temporary.write_bytes(pickle.dumps(make(*words)))
        return pickle.loads(path.read_bytes())

    return made


def planted_fit(method, likelihood="poisson"):
    return _planted_fit(method, likelihood)


@shared
def _planted_fit(method, likelihood):
    lengths = {"num_samples": 200} if method == "gibbs" else {}
    return quiet_fit(planted(likelihood).tensor, 8, method, likelihood=likelihood, **lengths)


def factor_match(truth, fit):
    """The mean, over true components, of the product of cosines with the best partner."""
    cosines = 1.0
    for true, found in zip(truth.factors.values(), fit.factors.values(), strict=True):
        left, right = (np.asarray(f) / np.linalg.norm(f, axis=0) for f in (true, found))
        cosines = cosines * (left.T @ right)
    return cosines[linear_sum_assignment(cosines, maximize=True)].sum() / len(truth.weights)


def assert_same_fit(first, second):
    np.testing.assert_array_equal(first.weights, second.weights)
    for mode in first.modes:
        np.testing.assert_array_equal(first.factors[mode], second.factors[mode])
    assert (first.num_steps, first.converged) == (second.num_steps, second.converged)
    assert first.history.equals(second.history)
    assert first.dispersion == second.dispersion


def example_likelihood(name):
    return runpy.run_path(str(ROOT / "models" / f"{name}.py"))["likelihood"]


def variant(name):
    return runpy.run_path(str(ROOT / "models" / f"{name}.py"))["model"]


@contextlib.contextmanager
def full_disk(most_bytes):
    """The system refuses to write any file beyond that size."""
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, before[1]))
    try:
        with pytest.MonkeyPatch.context() as patch:
            # Python would keep half of a module's bytecode, and later imports of it would fail.
            patch.setattr("sys.dont_write_bytecode", True)
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def press_ctrl_c(monkeypatch, every):
    """Send this process a real SIGINT from inside every `every`-th step."""
    start = driver.Job.__init__

    def patched(job, *args):
        start(job, *args)
        advance, countdown = job.run.advance, iter(range(every, -(10**9), -1))

        def interrupted():
            if next(countdown) == 1:
                signal.raise_signal(signal.SIGINT)
            advance()

        job.run.advance = interrupted

    monkeypatch.setattr(driver.Job, "__init__", patched)
