"""With none named, a fit takes the narrowest likelihood that the data allow."""

import functools

import numpy as np
import pytest
from oracles import SHORT_PATHS, all_cells, assert_same_fit, quiet_fit, variant

import bnbcp_ppl as bnbcp
from bnbcp_ppl.cli import main
from bnbcp_ppl.sklearn import BNBCP

pytestmark = pytest.mark.filterwarnings("ignore::bnbcp_ppl.FitWarning")
NOISE = {"poisson": None, "negative_binomial": (3.0, np.inf), "overdispersed": (1.5, 5.0)}
FEW_DRAWS = {"num_warmup": 4, "num_samples": 4, "num_chains": 1}


@functools.cache
def table(likelihood, shape=(16, 12, 8)):
    """Of rank 2."""
    rng = np.random.default_rng(0)
    means = np.einsum("ir,jr,kr->ijk", *(rng.gamma(0.7, 3.5, (size, 2)) for size in shape))
    if NOISE[likelihood] is None:
        return bnbcp.CountTensor.from_array(rng.poisson(means))
    d, k = NOISE[likelihood]
    odds = d - 1 + means / k
    return bnbcp.CountTensor.from_array(rng.negative_binomial(means / odds, 1 / (1 + odds)))


@pytest.mark.parametrize("likelihood", NOISE)
@pytest.mark.parametrize("method", ["vb", "svi", "cdf", "gibbs"])
def test_every_engine_finds_the_likelihood_and_the_rank(method, likelihood):
    options = FEW_DRAWS | {"tuning": SHORT_PATHS} if method == "gibbs" else {}
    fit = quiet_fit(table(likelihood), 10, method, **options)
    assert (fit.likelihood, fit.rank) == (likelihood, 2) and likelihood in repr(fit)
    sites = {"logit_pi": fit.dispersion, "log_k": fit.k}
    assert {*sites} & {*fit.updates} == {name for name, value in sites.items() if value}


@pytest.mark.parametrize("likelihood", ["negative_binomial", "overdispersed"])
def test_a_wider_likelihood_gives_the_fit_that_naming_it_does(likelihood):
    fits = (
        quiet_fit(table(likelihood), 10, likelihood=x, num_restarts=2) for x in (None, likelihood)
    )
    assert_same_fit(*fits)


@pytest.mark.parametrize("likelihood", ["poisson", "overdispersed"])
def test_a_fit_that_stopped_before_its_choice_resumes_to_the_same_result(likelihood, tmp_path):
    quiet_fit(table(likelihood), 10, num_restarts=2, num_steps=10).save(tmp_path / "fit.nc")
    resumed = bnbcp.resume(tmp_path / "fit.nc", num_steps=9999, progress=False)
    assert resumed.likelihood == likelihood
    assert_same_fit(resumed, quiet_fit(table(likelihood), 10, num_restarts=2))


def test_a_named_likelihood_stays_through_resume_and_update():
    tensor = table("overdispersed")
    named = bnbcp.resume(quiet_fit(tensor, 4, likelihood="poisson", num_steps=9), num_steps=999)
    assert named.likelihood == bnbcp.update(named, tensor, append="mode_0").likelihood == "poisson"


def test_update_learns_a_learned_likelihood_again():
    first = quiet_fit(table("poisson", (3, 12, 8)), 6)
    assert first.likelihood == "poisson"
    assert (
        bnbcp.update(first, table("overdispersed"), append="mode_0").likelihood == "overdispersed"
    )


def test_the_choice_is_among_those_that_the_engine_can_fit():
    plain = bnbcp.Tuning(leapfrog_steps=0)
    fit = quiet_fit(table("overdispersed"), 4, "gibbs", tuning=plain, **FEW_DRAWS)
    assert fit.likelihood == "negative_binomial"


def test_a_variant_gets_the_choice_unless_it_has_made_one():
    tensor, model = table("overdispersed"), variant("bayes_ptf")
    assert quiet_fit(tensor, 3, model=model).likelihood == "overdispersed"
    named = functools.partial(model, likelihood="poisson")
    assert quiet_fit(tensor, 3, model=named).likelihood == "poisson"


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"backend": "jax"}, {"method": "nuts", **FEW_DRAWS}])
def test_jax_and_nuts_get_the_choice_too(options):
    tensor = table("negative_binomial").with_exposure(np.arange(8, 16)[None, None])
    fit, cells = quiet_fit(tensor, 2, **options), all_cells(tensor.shape)
    assert fit.likelihood == "negative_binomial"
    reference = quiet_fit(tensor, 2).predict(cells)
    assert np.abs(fit.predict(cells) - reference).sum() < 0.05 * reference.sum()


def test_the_command_and_the_transformer_learn_it(tmp_path, capsys):
    tensor = table("negative_binomial")
    tensor.to_frame().to_csv(tmp_path / "t.csv", index=False)
    flags = ["--modes", ",".join(tensor.modes), "--count", "count", "--out", str(tmp_path / "f.nc")]
    assert main(["fit", str(tmp_path / "t.csv"), *flags]) == 0
    assert "negative_binomial" in capsys.readouterr().out
    counts = np.random.default_rng(0).negative_binomial(4, 0.2, (30, 20))
    assert BNBCP().fit(counts).n_components_ == 1


@pytest.mark.parametrize("likelihood", [None, "negative_binomial"])
def test_small_blocks_are_not_taken_for_noise(likelihood):
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.kron(np.eye(15), np.ones((4, 4))) * rng.gamma(5, 20, (60, 1)))
    assert quiet_fit(bnbcp.CountTensor.from_array(counts), likelihood=likelihood).rank == 15


def test_the_prior_on_missing_cells_does_not_choose_it():
    blocks = np.indices((12, 12, 12)) // 3
    is_seen = (blocks == blocks[0]).all(axis=0)
    counts = np.random.default_rng(0).poisson(200.0 * 3.0 ** blocks[0]) * is_seen
    tensor = bnbcp.CountTensor.from_array(counts).with_missing(np.argwhere(~is_seen))
    assert quiet_fit(tensor, 1).likelihood == "poisson"


@pytest.mark.slow
def test_a_variant_that_was_stopped_early_resumes_to_the_same_result():
    options = {"model": variant("smooth_time"), "likelihood": "overdispersed"}
    short = quiet_fit(table("overdispersed"), 4, num_steps=20, **options)
    assert not short.converged and np.isfinite(short.k)
    resumed = bnbcp.resume(short, num_steps=9999, progress=False)
    assert_same_fit(resumed, quiet_fit(table("overdispersed"), 4, **options))


@pytest.mark.parametrize("seed", [1, 4])
def test_k_is_tried_even_if_d_has_gone(seed):
    train = bnbcp.load_disruptions().split(0.3, seed=5)[0]
    assert quiet_fit(train, seed=seed).likelihood == "overdispersed"
