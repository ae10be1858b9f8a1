"""Likelihood functions: excess zeros, the built-in ones rewritten, dispersions, and an effect."""

import argparse
import functools
import itertools
import runpy
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from common import run_parts, show

import bnbcp_ppl as bnbcp

_compiling = [0.0]
TABLES = {  # the file, and the exposure
    "gingivitis": ("gingivitis", lambda own: own["counts"].sum(axis=1, keepdims=True)),
    "rodents": ("panel/rodents", lambda own: own["exposure"].reshape(24, 1, 15)),
    "birds": ("birds", lambda own: own["visits"][:, None]),
    "norovirus": ("panel/norovirus", lambda own: None),
}


def example(name: str) -> Any:
    return runpy.run_path(str(Path(__file__).parents[1] / "models" / f"{name}.py"))["likelihood"]


def poisson(mean: Any, cells: Any) -> Any:
    return dist.Poisson(mean)


def overdispersed(mean: Any, cells: Any) -> Any:
    excess, k = (jnp.exp(numpyro.sample(x, bnbcp.LogitBeta(1, 1))) for x in ("logit_pi", "log_k"))
    return bnbcp.Overdispersed(mean, 1 + excess, k)


def _note(event: str, duration: float, **_: Any) -> None:
    _compiling[0] += duration * event.endswith(("backend_compile_duration", "mlir_module_duration"))


def timed(*args: Any, **options: Any) -> tuple[bnbcp.Fit, float, float]:
    """The fit, its seconds, and those of them that JAX spent compiling."""
    started, _compiling[0] = time.perf_counter(), 0.0
    fit = bnbcp.fit(*args, progress=False, **options)
    return fit, time.perf_counter() - started, _compiling[0]


def held_out(folder: Path, name: str) -> tuple[bnbcp.CountTensor, np.ndarray, np.ndarray]:
    """A tensor without a fifth of its cells; and those cells, with their counts."""
    own = np.load(folder / f"{TABLES[name][0]}.npz")
    counts, exposure = own["counts"], TABLES[name][1](own)
    tensor = bnbcp.CountTensor.from_array(counts)
    tensor = tensor if exposure is None else tensor.with_exposure(exposure)
    is_held = np.random.default_rng(0).random(counts.shape) < 0.2
    cells = np.argwhere(is_held & (exposure is None or exposure > 0))
    return tensor.with_missing(np.argwhere(is_held)), cells, counts[tuple(cells.T)]


def zeros(args: argparse.Namespace) -> None:
    rows = []
    for chance, seed in itertools.product((0, 0.2, 0.4, 0.6, 0.8), range(args.seeds)):
        rng = np.random.default_rng(seed)
        means = np.einsum("ir,jr,kr->ijk", *(rng.gamma(3, 1 / 0.3, (n, 9)) for n in (10, 20, 300)))
        counts = rng.poisson(means) * (rng.random(means.shape) >= chance)
        tensor = bnbcp.CountTensor.from_array(counts)
        fit, seconds, _ = timed(tensor, likelihood=example("zero_inflated"), seed=seed)
        rebuilt = np.einsum("r,ir,jr,kr->ijk", fit.weights, *fit.factors.values())
        explained = 1 - ((rebuilt - means) ** 2).sum() / (means**2).sum()
        rows.append({"chance": chance, "rank": fit.rank, "explained": explained, "s": seconds})
    show("Excess zeros, by VB, compiling included", rows)


def _scored(args: argparse.Namespace, likelihoods: list[Any], title: str) -> None:
    rows = []
    for name, likelihood, seed in itertools.product(args.names, likelihoods, range(args.seeds)):
        tensor, cells, counts = held_out(args.folder, name)
        timed(tensor, likelihood="overdispersed", num_steps=30)  # loads the kernels
        lengths = {"num_warmup": 150, "num_samples": 250} if args.method == "gibbs" else {}
        fit, seconds, compiling = timed(
            tensor, method=args.method, likelihood=likelihood, seed=seed, **lengths
        )
        row = {"table": name, "likelihood": fit.likelihood, "rank": fit.rank}
        row |= {"score": fit.log_prob(cells, counts).sum(), "converged": fit.converged}
        row |= {"s": seconds - compiling, "compiling": compiling}
        theta = fit.decomposition.posterior.thetas
        for site in {"logit_pi", "log_k"} & {*theta}:
            row |= {site: theta[site].mean(), f"sd of {site}": theta[site].std()}
        rows.append(row)
    show(f"{title}, by {args.method}", rows)


def rewritten(args: argparse.Namespace) -> None:
    _scored(args, ["poisson", poisson, "overdispersed", overdispersed], "Built in, and a function")


def dispersions(args: argparse.Namespace) -> None:
    _scored(args, ["overdispersed", example("dispersion_by_label")], "Dispersions by label")


def effect(args: argparse.Namespace) -> None:
    """A policy that regions take up in different years, and that bears on two of four ages."""
    rows, shape, truth = [], (20, 4, 12), -0.2
    index = pd.MultiIndex.from_product(map(range, shape), names=["region", "age", "year"])
    for seed in range(40):
        rng = np.random.default_rng(seed)
        starts = rng.integers(3, 16, (shape[0], 1, 1))
        policy = (np.arange(shape[2]) >= starts) * np.array([1, 1, 0, 0])[:, None]
        means = np.einsum("ir,jr,kr->ijk", *(rng.gamma(2, 1.2, (size, 2)) for size in shape))
        means *= np.exp(truth * policy)
        odds = 0.5 + means / 30
        counts = rng.poisson(rng.gamma(means / odds, odds))
        covariates = pd.DataFrame({"policy": policy.ravel()}, index)
        likelihood = functools.partial(example("cell_covariates"), covariates=covariates)
        tensor = bnbcp.CountTensor.from_array(counts, index.names)
        lengths = {"num_warmup": 120, "num_samples": 200} if args.method == "gibbs" else {}
        fit = timed(tensor, 4, args.method, likelihood=likelihood, seed=seed, **lengths)[0]
        draws = fit.to_arviz(factors=False).posterior["effects"].to_numpy()
        low, high = np.quantile(draws, [0.05, 0.95])
        rows.append([low <= truth <= high, draws.mean(), draws.std(), fit.rank == 2])
    covered, means, sds, is_right = np.transpose(rows)
    row = {"covered": covered.sum(), "mean": means.mean(), "its sd": means.std()}
    row |= {"posterior sd": sds.mean(), "right rank": is_right.sum()}
    show(f"An effect of {truth} in 40 simulations, by {args.method}: 90% intervals", [row])


if __name__ == "__main__":
    jax.monitoring.register_event_duration_secs_listener(_note)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="of the real tables")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--method", choices=["vb", "gibbs"], default="vb")
    parser.add_argument("--names", nargs="+", choices=list(TABLES), default=list(TABLES))
    run_parts(parser, {x.__name__: x for x in (zeros, rewritten, dispersions, effect)})
