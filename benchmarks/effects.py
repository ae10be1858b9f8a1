"""How often the 90% intervals of covariates' effects cover, and what variants with steps cost."""

import argparse
import time
import warnings
from pathlib import Path

import jax.monitoring
import numpy as np
import pandas as pd
from common import variant
from panel import FILES, table

import bnbcp_ppl as bnbcp

EFFECTS = np.array([[0.6, -0.4, 0, 0], [-0.5, 0.3, 0, 0], [0.2, 0.5, 0, 0]])
_compiling = [0.0]


def covariates(size: int, mode: str, rng: np.random.Generator) -> pd.DataFrame:
    x = pd.DataFrame(rng.normal(size=(size, 4))).rename_axis(mode)
    return (x - x.mean()) / x.std(ddof=0)


def intervals(fit: bnbcp.Fit) -> np.ndarray:
    return fit.to_arviz().posterior["effects"].quantile([0.05, 0.95], ("chain", "draw")).to_numpy()


def simulated(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Whether each real effect, and each null one, is covered."""
    rng = np.random.default_rng(seed)
    x = covariates(40, "mode_0", rng)
    first = np.exp(EFFECTS @ x.to_numpy().T + 0.5 * rng.normal(size=(3, 40)))
    others = [rng.dirichlet(np.full(size, 0.3), 3) for size in (20, 12)]
    first /= first.sum(axis=1, keepdims=True)
    counts = rng.poisson(np.einsum("r,ri,rj,rk->ijk", [9000, 5000, 2500], first, *others))
    model = variant("covariates", covariates=x)
    fit = bnbcp.fit(bnbcp.CountTensor.from_array(counts), 8, model=model, seed=seed, progress=False)
    low, high = intervals(fit)[:, (others[0] @ fit.factors["mode_1"].to_numpy()).argmax(axis=1)]
    covered = (low <= EFFECTS) & (high >= EFFECTS)
    return covered[:, :2].ravel(), covered[:, 2:].ravel()


def seconds(tensor: bnbcp.CountTensor, **options: object) -> tuple[float, float, bnbcp.Fit]:
    """Without and with JAX's compiling."""
    started, before = time.perf_counter(), _compiling[0]
    fit = bnbcp.fit(tensor, likelihood="negative_binomial", progress=False, **options)
    whole = time.perf_counter() - started
    return whole - (_compiling[0] - before), whole, fit


def _count_compiling(event: str, duration: float, **_: object) -> None:
    _compiling[0] += duration * event.endswith(("backend_compile_duration", "mlir_module_duration"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that docs/benchmarks.md describes")
    parser.add_argument("--seeds", type=int, default=12)
    parser.add_argument("--names", nargs="*", choices=list(FILES), default=list(FILES))
    args = parser.parse_args()
    warnings.simplefilter("ignore", bnbcp.FitWarning)
    jax.monitoring.register_event_duration_secs_listener(_count_compiling)

    for name in args.names:
        data = table(args.data, name)
        train, held = data.train, (np.argwhere(data.is_held), data.counts[data.is_held])
        x = covariates(train.shape[0], "mode_0", np.random.default_rng(0))
        seconds(train, num_steps=5)
        models = {"bnbcp": None, "covariates": variant("covariates", covariates=x)}
        time_mode = train.modes[0 if "timelines" in FILES[name] else -1]
        models["smooth_time"] = variant("smooth_time", time=time_mode)
        for title, model in models.items():
            net, whole, fit = seconds(train, model=model)
            print(
                f"{name}, {title}: {net:.1f} s, {whole:.1f} s with compiling; {fit.num_steps} "
                f"steps, rank {fit.rank}, score {fit.log_prob(*held).mean():.3f}",
                flush=True,
            )
    if not args.seeds:
        return
    real, null = np.mean([simulated(seed) for seed in range(args.seeds)], axis=(0, 2))
    print(f"Simulated: {real:.0%} of real effects covered; {1 - null:.0%} of null ones exclude 0")
    rodents, excluded = bnbcp.CountTensor.from_array(table(args.data, "rodents").counts), []
    for seed in range(-(-args.seeds // 3)):
        x = covariates(rodents.shape[0], "mode_0", np.random.default_rng(seed))
        fit = seconds(rodents, max_rank=20, model=variant("covariates", covariates=x))[2]
        low, high = intervals(fit)
        excluded += list(((low > 0) | (high < 0)).ravel())
    print(f"Rodents: {sum(excluded)} of {len(excluded)} intervals of pure noise exclude 0")


if __name__ == "__main__":
    main()
