import numpy as np
import pandas as pd
import pytest
from oracles import (
    ENGINES,
    LIKELIHOODS,
    all_cells,
    cell_distribution,
    component_rates,
    latent_rates,
    planted,
    planted_fit,
    quiet_fit,
)

import bnbcp_ppl as bnbcp
from bnbcp_ppl.allocators.interface import Parameters
from bnbcp_ppl.posterior.chain import Chain
from bnbcp_ppl.posterior.sampled import SampledPosterior

CELLS = all_cells((30, 25, 12))


@pytest.mark.parametrize("method", ENGINES)
def test_weights_and_factors_have_the_promised_form(method):
    fit = planted_fit(method)
    assert list(fit.factors) == ["who", "what", "when"]
    assert (np.diff(fit.weights) <= 0).all()
    for mode, factor in fit.factors.items():
        assert factor.index.equals(fit.labels[mode]) and factor.shape[1] == fit.rank
        np.testing.assert_allclose(factor.sum(), 1)
    rates = component_rates(fit.weights, [each.to_numpy() for each in fit.factors.values()]).sum(
        axis=-1
    )
    assert np.abs(fit.predict(CELLS) - rates.ravel()).sum() < 0.005 * rates.sum()
    assert fit.rank_probabilities.idxmax() == 3 and fit.rank_probabilities.sum() == pytest.approx(1)


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_predictions_and_scores_match_scipy(likelihood):
    train, heldout = planted(likelihood, scale=0.5).tensor.split(0.2)
    fit = quiet_fit(train, 3, likelihood=likelihood)
    rates = component_rates(fit.weights, [each.to_numpy() for each in fit.factors.values()]).sum(
        axis=-1
    )
    rates = latent_rates(likelihood, rates, fit.dispersion)
    cells = cell_distribution(
        likelihood, rates[tuple(heldout.indices.T)], np.log((fit.dispersion or 2) - 1)
    )
    log_probs, errors, nonzero = (
        cells.logpmf(heldout.counts),
        np.abs(heldout.counts - cells.mean()),
        heldout.counts > 0,
    )
    np.testing.assert_allclose(fit.predict(heldout.indices), cells.mean(), rtol=1e-5)
    np.testing.assert_allclose(
        fit.log_prob(heldout.indices, heldout.counts), log_probs, rtol=1e-4, atol=1e-6
    )
    expected = (
        log_probs.sum(),
        errors.mean(),
        log_probs[nonzero].sum(),
        errors[nonzero].mean(),
        len(heldout),
        nonzero.sum(),
    )
    assert fit.score(heldout) == pytest.approx(expected, rel=1e-5)


def test_gibbs_predictions_average_over_draws():
    fit = planted_fit("gibbs")
    draws = fit.decomposition.posterior.draws(0, None)
    factors = np.split(draws.factors, [30, 55], axis=2)
    rates = np.einsum("cdr,cdir,cdjr,cdkr->ijk", draws.weights, *factors, optimize=True) / 400
    np.testing.assert_allclose(fit.predict(CELLS), rates.ravel(), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit saw")
def test_a_sample_of_the_zeros_scores_like_all_of_them():
    tensor = bnbcp.simulate(
        (150, 100, 60), 2, weights=[2e4, 1e4], prior=bnbcp.Prior(concentration=0.2)
    ).tensor
    fit = quiet_fit(tensor, 3)
    zeros = []
    for max_zeros in (10**6, 10**4):
        score = fit.score(tensor.split(0.3, max_zeros=max_zeros)[1])
        zeros.append(score.log_likelihood - score.nonzero_log_likelihood)
    assert zeros[1] == pytest.approx(zeros[0], rel=0.1)


@pytest.mark.filterwarnings("ignore:The fit saw")
def test_cells_can_be_given_by_label():
    labels = {"city": ["Oslo", "Riga"], "item": ["bread", "milk", "tea"]}
    tensor = bnbcp.CountTensor([[0, 0], [1, 2], [1, 1]], [5, 9, 2], (2, 3), labels=labels)
    fit = quiet_fit(tensor, 2)
    frame = pd.DataFrame({"item": ["tea", "bread"], "city": ["Riga", "Oslo"]})
    np.testing.assert_array_equal(fit.predict(frame), fit.predict([[1, 2], [0, 0]]))
    reordered = bnbcp.CountTensor([[0, 0]], [9], (1, 1), labels={"item": ["tea"], "city": ["Riga"]})
    assert fit.score(reordered).log_likelihood == fit.log_prob([[1, 2]], [9])[0]
    with pytest.raises(ValueError, match="Did you mean 'Riga'"):
        fit.predict({"city": "Rigga", "item": "tea"})
    with pytest.raises(ValueError, match="outside the shape"):
        fit.predict([[2, 0]])
    with pytest.raises(ValueError, match="one a cell"):
        fit.log_prob([[0, 0]], [1, 2])


def shuffled_chain(rng, max_bytes=10**9):
    """Noisy copies of the truth, each with its components in a new order."""
    truth, chain, aligned = planted(), Chain((30, 25, 12), max_bytes, {"tag": 0}), []
    for _ in range(50):
        factors = np.vstack(list(truth.factors.values())) * rng.lognormal(0, 0.05, (67, 3))
        order = rng.permutation(3)
        chain.add(
            Parameters(np.log(truth.weights[order]), np.log(factors[:, order])), {}, {"tag": order}
        )
        aligned.append(factors)
    return chain, np.array(aligned)


def test_components_are_aligned_across_draws_and_chains():
    rng = np.random.default_rng(0)
    chains, expected = zip(*(shuffled_chain(rng) for _ in range(3)), strict=True)
    posterior = SampledPosterior(list(chains))
    draws = posterior.draws(0, None)
    np.testing.assert_allclose(draws.factors, expected, rtol=1e-6, atol=1e-30)
    assert (draws.sites["tag"] == np.arange(3)).all()
    np.testing.assert_allclose(posterior.mean.weights, planted().weights)
    np.testing.assert_allclose(
        posterior.factor_sds, np.std(expected, axis=(0, 1)), rtol=0.02, atol=1e-12
    )


def test_draws_keep_to_their_budget_while_moments_use_them_all():
    chain, expected = shuffled_chain(np.random.default_rng(0), max_bytes=8000)
    assert 4 <= len(chain.factors) <= 8000 // (67 * 3 * 4) and len(chain.weights) == 50
    posterior = SampledPosterior([chain])
    np.testing.assert_allclose(
        posterior.draws(0, None).factors[0], expected[:: chain.stride], rtol=1e-6, atol=1e-30
    )
    np.testing.assert_allclose(posterior.mean.factors, expected.mean(axis=0), rtol=0.01, atol=1e-30)
