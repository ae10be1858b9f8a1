"""What the benchmarks share: data, clocks, and a fit that can be scored as it runs."""

import functools
import multiprocessing
import runpy
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bnbcp_ppl as bnbcp
from bnbcp_ppl.allocators.interface import mode_slices
from bnbcp_ppl.compiler.built_in import built_in
from bnbcp_ppl.inference.algorithms import vb
from bnbcp_ppl.inference.mcmc.chains import GibbsRun, Sampling
from bnbcp_ppl.inference.search.restarts import Restarts, SearchRun
from bnbcp_ppl.inference.settings import Settings
from bnbcp_ppl.inference.sources import batches
from bnbcp_ppl.inference.sources.preparation import prepare
from bnbcp_ppl.inference.steps.state import State
from bnbcp_ppl.posterior.conjugate import ConjugatePosterior
from bnbcp_ppl.posterior.decomposition import Decomposition, Outcome
from bnbcp_ppl.updates.conditional import starting_point

ENGINES = ("vb", "gibbs", "svi", "cdf")
warnings.simplefilter("ignore", bnbcp.FitWarning)


def variant(name: str, **arguments: Any) -> Any:
    path = Path(__file__).parents[1] / "models" / f"{name}.py"
    return functools.partial(runpy.run_path(str(path))["model"], **arguments)


def split_nonzeros(
    tensor: bnbcp.CountTensor, fraction: float = 0.05
) -> tuple[bnbcp.CountTensor, bnbcp.CountTensor]:
    """The paper's split: some nonzeros are held out, and training takes them for zeros."""
    is_held = np.random.default_rng(0).random(tensor.nnz) < fraction
    train, heldout = (
        bnbcp.CountTensor(
            tensor.indices[rows], tensor.counts[rows], tensor.shape, labels=tensor.labels
        )
        for rows in (~is_held, is_held)
    )
    return train, heldout


def cp_rates(weights: Any, factors: Any, cells: np.ndarray) -> np.ndarray:
    rows = [np.asarray(factor)[column] for factor, column in zip(factors, cells.T, strict=True)]
    return np.prod(rows, axis=0) @ np.asarray(weights)


def congruence(first: np.ndarray, second: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """For each pair of components, the product over modes of their factors' cosines."""
    product = np.ones((first.shape[1], second.shape[1]))
    for part in mode_slices(shape):
        left, right = (f[part] / np.linalg.norm(f[part], axis=0) for f in (first, second))
        product *= left.T @ right
    return product


def snapshots(
    tensor: Any, settings: Settings, growth: float = 1.25
) -> Iterator[tuple[float, bnbcp.Fit]]:
    """The fit so far and the seconds that it took, each time that they have grown by `growth`.

    This is the loop of `bnbcp.fit`. The clock stands while the caller looks at a snapshot.
    """
    started, due = time.perf_counter(), 0.0
    model, _ = built_in(tensor, settings.max_rank, None, None)
    data, start = prepare(tensor, model, settings), Restarts(model, [])
    is_gibbs = settings.method == "gibbs"
    run = (
        GibbsRun(data, settings, Sampling(start)) if is_gibbs else SearchRun(data, settings, start)
    )
    while not run.stopped:
        run.advance()
        seconds = time.perf_counter() - started
        if run.stopped or (seconds >= due and not run.status.startswith("VB")):
            yield seconds, _so_far(run, tensor, settings)
            started, due = time.perf_counter() - seconds, seconds * growth


def _so_far(run: GibbsRun | SearchRun, tensor: Any, settings: Settings) -> bnbcp.Fit:
    if isinstance(run, GibbsRun) or run.stopped:
        outcome = run.outcome()
    else:  # without the pass over the data that an outcome's ELBO takes
        search = run.progress.searches[0]
        posterior = ConjugatePosterior(search.result.conditional(), 0)
        outcome = Outcome(posterior, search.state.model.likelihood, False, search.steps, {})
    return bnbcp.Fit(Decomposition(**vars(outcome), tensor=tensor, settings=settings.to_record({})))


def warmed_state(
    tensor: bnbcp.CountTensor, rank: int, likelihood: str = "poisson", steps: int = 30
) -> tuple[State, batches.Batch]:
    """A state some VB steps into a fit, with all its components, for timing steps from."""
    model, _ = built_in(tensor, rank, None, likelihood)
    data = batches.whole(tensor, model.likelihood)
    state = State.at(starting_point(model, tensor, np.random.default_rng(0)))
    for _ in range(steps):
        state, _ = vb.step(state, data)
    return state, data


def median_seconds(function: Callable[[], Any], repeats: int = 15) -> float:
    function()  # compiles
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        function()
        times.append(time.perf_counter() - started)
    return float(np.median(times))


def in_new_process(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """The function's result, and the peak resident memory of a process that ran only it, in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *args).result()


def _with_peak(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    result = function(*args)
    # Linux's ru_maxrss is inherited from the parent, and VmHWM is not.
    status = Path("/proc/self/status").read_text()
    return result, int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e9


def show(title: str, rows: list[dict[str, Any]] | pd.DataFrame) -> None:
    table = pd.DataFrame(rows).to_string(index=False, float_format=lambda x: f"{x:.5g}", na_rep="-")
    print(f"\n{title}\n{table}", flush=True)


def run_parts(parser: Any, parts: dict[str, Callable[[Any], None]]) -> None:
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    args = parser.parse_args()
    for name in args.only:
        parts[name](args)
