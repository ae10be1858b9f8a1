"""`backend="jax"` on JAX's default device, beside the default backend, on GDELT."""

import argparse
import time

import jax
import numpy as np
from common import median_seconds, run_parts, show, split_nonzeros, warmed_state

import bnbcp_ppl as bnbcp
from bnbcp_ppl.inference.algorithms import gibbs, vb
from bnbcp_ppl.inference.sources import batches
from bnbcp_ppl.kernels.support import threads


def steps(args: argparse.Namespace) -> None:
    tensor, rows, rng = bnbcp.read_tensor(args.path), [], np.random.default_rng(0)
    for rank in (50, 200):
        state, _ = warmed_state(tensor, rank)
        for backend, num_threads in (("numba", 2), ("numba", threads.available()), ("jax", 2)):
            data = batches.whole(tensor, state.model.likelihood, backend)
            with threads.limit(num_threads):
                of_vb = median_seconds(lambda s=state, d=data: vb.step(s, d), 7)
                of_gibbs = median_seconds(lambda s=state, d=data: gibbs.sweep(s, d, rng), 3)
                elbo = vb.step(state, data)[1]
            where = {"rank": rank, "backend": backend, "threads": num_threads}
            rows.append(where | {"VB ms": 1e3 * of_vb, "Gibbs ms": 1e3 * of_gibbs, "ELBO": elbo})
    show(f"One step, with JAX on {jax.devices()[0].device_kind}", rows)


def fits(args: argparse.Namespace) -> None:
    (train, heldout), rows = split_nonzeros(bnbcp.read_tensor(args.path)), []
    for backend, seed in (("numba", 0), ("numba", 1), ("jax", 0), ("jax", 0), ("jax", 1)):
        started = time.perf_counter()
        fit = bnbcp.fit(train, 50, likelihood="poisson", backend=backend, seed=seed, progress=False)
        seconds, score = time.perf_counter() - started, fit.score(heldout).log_likelihood
        figures = {"steps": fit.num_steps, "ELBO": f"{fit.elbo:.1f}", "score": score}
        rows.append({"backend": backend, "seed": seed, "seconds": seconds, **figures})
    show("Whole fits by VB, max_rank=50", rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help="gdelt.mat")
    run_parts(parser, {"steps": steps, "fits": fits})
