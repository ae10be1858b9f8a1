"""BNBCP finds the components, but the fit is of the model, which may want others or elsewhere."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from oracles import all_cells, quiet_fit

import bnbcp_ppl as bnbcp

SHAPE, WEIGHTS = (30, 20, 10), np.array([4000.0, 3000, 2000, 1000])
_rng = np.random.default_rng(0)
TRUTH = [_rng.dirichlet(np.full(size, 0.5), len(WEIGHTS)) for size in SHAPE]
TENSOR = bnbcp.CountTensor.from_array(_rng.poisson(np.einsum("r,ri,rj,rk->ijk", WEIGHTS, *TRUTH)))
KNOWN = np.vstack([TRUTH[0][2:], np.arange(1, 31) / 465])  # the last is not in the data


def dirichlets(rank, known=0):
    shapes = zip((rank - known, rank, rank), SHAPE, strict=True)
    return [sample(f"u{k}", dist.Dirichlet(np.full(x, 0.5))) for k, x in enumerate(shapes)]


def equal_weights(tensor, rank):
    bnbcp.observe(tensor, dirichlets(rank), np.log(WEIGHTS.sum() / rank))


def similar_weights(tensor, rank):
    log_weights = sample("size", dist.Normal(np.log(WEIGHTS.sum() / rank), 0.1).expand([rank]))
    bnbcp.observe(tensor, dirichlets(rank), log_weights)


@pytest.mark.parametrize("model", [equal_weights, similar_weights])
@pytest.mark.slow
def test_components_whose_weights_cannot_vanish_are_all_fitted(model):
    fit = quiet_fit(TENSOR, 10, model=model)
    assert fit.rank == 10
    assert fit.predict(all_cells(SHAPE)).sum() == pytest.approx(TENSOR.total, rel=0.03)


def test_a_fit_that_leaves_such_components_out_says_so():
    tuning = bnbcp.Tuning(rank_moves=False)
    with pytest.warns(bnbcp.FitWarning, match="expects 6,000 events of them"):
        bnbcp.fit(TENSOR, 10, model=equal_weights, tuning=tuning, progress=False)


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.slow
def test_heavy_components_go_where_the_prior_expects_them(direction):
    def model(tensor, rank):
        log_weights = 9 + jnp.cumsum(jnp.log(sample("kept", dist.Beta(2, 2).expand([rank]))))
        bnbcp.observe(tensor, dirichlets(rank), log_weights[::direction])

    np.testing.assert_allclose(quiet_fit(TENSOR, 10, model=model).weights, WEIGHTS, rtol=0.1)


def shrunk(rank):
    odds = sample("odds", bnbcp.LogitBeta(0.1, 0.9).expand([rank]))
    return sample("size", bnbcp.LogGamma(0.1, odds))


@pytest.mark.slow
def test_no_start_leaves_a_known_row_starved_by_a_free_one():
    def model(tensor, rank):
        first, *others = dirichlets(rank, known=3)
        bnbcp.observe(tensor, [jnp.concatenate([first, KNOWN]), *others], shrunk(rank))

    for seed in range(10):
        fit = quiet_fit(TENSOR, 10, model=model, seed=seed)
        np.testing.assert_allclose(fit.factors["mode_0"].T[2:], KNOWN[:2], atol=1e-6)


@pytest.mark.slow
def test_known_rows_beside_stepped_ones_get_their_events(tmp_path):
    def model(tensor, rank):
        free = jax.nn.softmax(sample("logits", dist.Normal(0, 2).expand([rank - 3, SHAPE[0]])))
        bnbcp.observe(tensor, [jnp.concatenate([free, KNOWN]), *dirichlets(rank)[1:]], shrunk(rank))

    quiet_fit(TENSOR, 10, model=model).save(tmp_path / "fit.nc")
    fit = bnbcp.load(tmp_path / "fit.nc")
    assert fit.progress.model.modes[0].fixed.tolist() == [7, 8, 9]
    np.testing.assert_allclose(fit.weights, WEIGHTS, rtol=0.1)
    np.testing.assert_allclose(fit.factors["mode_0"].T[2:], KNOWN[:2], atol=1e-9)
