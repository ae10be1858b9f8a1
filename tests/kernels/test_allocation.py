from dataclasses import replace

import numpy as np
import pytest
from oracles import (
    LIKELIHOODS,
    cell_distribution,
    component_rates,
    dense_counts,
    random_parameters,
    small_problem,
    unstack,
)
from scipy import special, stats

from bnbcp_ppl import CountTensor
from bnbcp_ppl.allocators.interface import Allocation, Parameters, first_rows, mode_slices
from bnbcp_ppl.allocators.memory import allocate_shares
from bnbcp_ppl.inference.sources.batches import deal, whole
from bnbcp_ppl.kernels.cells.fibres import sort_into_fibres
from bnbcp_ppl.kernels.support import threads
from bnbcp_ppl.model.likelihoods import find_likelihood

BACKENDS = ["numba", "jax"]
POISSON = find_likelihood("poisson")


def latent_pmf(likelihood, count, rate, theta):
    """P(latent count | count) by Bayes' rule, from the generative story alone."""
    latent = np.arange(count + 60)
    if likelihood == "negative_binomial":
        burst = stats.logser(special.expit(theta)).pmf(np.arange(count + 1))
        sums, given = np.eye(count + 1)[0], []
        for _ in latent:
            given.append(sums[count])
            sums = np.convolve(sums, burst)[: count + 1]
    else:
        given = (latent if likelihood == "poisson" else np.minimum(latent, 1)) == count
    joint = stats.poisson(rate).pmf(latent) * given
    return joint / joint.sum()


def allocate_all(data, parameters, rng=None):
    """The nonzeros and the missing cells together, without the prior on the missing ones."""
    data = replace(
        data,
        missing_prior=None,
        unobserved=data.unobserved and data.unobserved.without_missing_prior,
    )
    parts = [cells.allocate(parameters, rng) for cells in (data, data.unobserved) if cells]
    return Allocation(*map(sum, zip(*parts, strict=True)))


def dense_allocation(tensor, observed, parameters, likelihood):
    parts = component_rates(*unstack(parameters, tensor.shape))
    rates, counts = parts.sum(axis=-1), dense_counts(tensor)
    latent = np.where(observed, 0.0, rates)
    for cell in map(tuple, tensor.indices):
        pmf = latent_pmf(likelihood, counts[cell], rates[cell], parameters.theta["logit_pi"])
        latent[cell] = pmf @ np.arange(len(pmf))
    shares, axes = parts * (latent / rates)[..., None], range(len(tensor.shape))
    margins = [shares.sum(axis=tuple(other for other in axes if other != axis)) for axis in axes]
    log_probs = cell_distribution(likelihood, rates, parameters.theta["logit_pi"]).logpmf(counts)
    return np.vstack(margins), log_probs[observed].sum() + rates.sum()


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("likelihood", "shape", "rank", "missing"),
    [
        *((name, (4, 4, 3), 3, True) for name in LIKELIHOODS),
        ("poisson", (7, 5), 1, False),
        ("poisson", (3, 3, 2, 4, 3), 9, True),
    ],
)
def test_expected_allocation_matches_the_dense_one(backend, likelihood, shape, rank, missing):
    tensor, observed = small_problem(likelihood, shape, missing)
    parameters = random_parameters(shape, rank, np.random.default_rng(1))
    found = allocate_all(whole(tensor, find_likelihood(likelihood), backend), parameters)
    expected_stats, expected_excess = dense_allocation(tensor, observed, parameters, likelihood)
    np.testing.assert_allclose(found.stats, expected_stats, rtol=2e-5)
    assert found.excess == pytest.approx(expected_excess, rel=2e-5)


@pytest.mark.parametrize("rank", [8, 16, 17, 40, 57, 65, 90, 105, 170])
def test_every_tile_of_components_is_allocated(rank):
    tensor, observed = small_problem(missing=True)
    rng, data = np.random.default_rng(rank), whole(tensor, POISSON)
    parameters = random_parameters(tensor.shape, rank, rng)
    expected, _ = dense_allocation(tensor, observed, parameters, "poisson")
    np.testing.assert_allclose(allocate_all(data, parameters).stats, expected, rtol=2e-5)
    total = sum(allocate_all(data, parameters, rng).stats for _ in range(200))
    assert stats.poisson(200 * expected).cdf(total).min() > 1e-6
    assert stats.poisson(200 * expected).sf(total - 1).min() > 1e-6


@pytest.mark.parametrize("num_threads", [1, 3])
def test_backends_agree_across_blocks_chunks_and_threads(num_threads):
    tensor, _ = small_problem(shape=(40, 30, 25), missing=True)
    parameters = random_parameters(tensor.shape, 50, np.random.default_rng(1))
    with threads.limit(num_threads):
        fused, chunked = (whole(tensor, POISSON, each).allocate(parameters) for each in BACKENDS)
        sampled = whole(tensor, POISSON).allocate(parameters, np.random.default_rng(0))
    np.testing.assert_allclose(fused.stats, chunked.stats, rtol=1e-4)
    assert fused.excess == pytest.approx(chunked.excess, rel=1e-5)
    assert sampled.latent == tensor.total


@pytest.mark.parametrize("num_threads", [1, 3])
def test_cells_in_tiles_and_fibres_of_uneven_length_are_allocated_alike(num_threads):
    rng, shape = np.random.default_rng(0), (2500, 3, 3000)
    cells = (rng.random((150_000, 3)) ** [4, 1, 2] * shape).astype(int)
    tensor = CountTensor(cells, rng.integers(1, 4, len(cells)), shape)
    parameters = random_parameters(shape, 5, rng)
    fused, chunked = (whole(tensor, POISSON, each) for each in BACKENDS)
    # Each tile's cells lie together: three ranges of each large mode, of 834 and 1,000 labels.
    positions = np.sort(fused.allocator.cells.rows, axis=1) - first_rows(shape)
    tiles = positions[:, 0] // 834 * 3 + positions[:, 2] // 1000
    assert np.count_nonzero(np.diff(tiles)) + 1 == 9
    with threads.limit(num_threads):
        found, expected = fused.allocate(parameters), chunked.allocate(parameters)
    np.testing.assert_allclose(found.stats, expected.stats, rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(found.excess, expected.excess, rtol=1e-6)


@pytest.mark.parametrize("num_parts", [1, 2000])
def test_a_label_with_millions_of_cells_loses_no_small_share(num_parts):
    """One sum in single precision would be out by a hundredth. A file on disk comes in parts."""
    size, shares = 1_500_000, np.array([0.1, 0.9])
    rows = np.column_stack([1 + np.arange(size), np.zeros(size, int)])
    cells = sort_into_fibres(rows, np.ones(size, int), [0, 1])
    parameters = Parameters(np.log(shares), np.zeros((size + 1, 2)))
    parts = [cells.part(n, num_parts) for n in range(num_parts)]
    stats = allocate_shares(POISSON.rule, lambda *_: parts, size, 1, parameters, None).stats
    np.testing.assert_allclose(stats[0], size * shares, rtol=2e-5)


@pytest.mark.parametrize(("backend", "rank"), [("jax", 3), ("numba", 3), ("numba", 100)])
def test_large_counts_are_allocated_to_the_precision_of_float64(backend, rank):
    rng, shape = np.random.default_rng(0), (12, 10, 8)
    parameters = random_parameters(shape, rank, rng, scale=9e11 / rank)
    parts = component_rates(*unstack(parameters, shape)).astype(np.longdouble)
    rates = parts.sum(axis=-1)
    counts = rng.poisson(rates.astype(float))
    found = whole(CountTensor.from_array(counts), POISSON, backend).allocate(parameters)
    excess = (counts * np.log(rates) - special.gammaln(counts + 1.0)).sum()
    assert found.excess == pytest.approx(excess, abs=0.1)  # float32 is off by thousands
    expected = (parts * (counts / rates)[..., None]).sum(axis=(1, 2))
    np.testing.assert_allclose(found.stats[:12], expected.astype(float), rtol=1e-12)


@pytest.mark.parametrize(("backend", "scale"), [("numba", 1), ("jax", 1), ("numba", 1000)])
def test_cells_whose_products_all_underflow_are_allocated_from_logs(backend, scale):
    tensor = CountTensor.from_array(scale * dense_counts(small_problem()[0]))
    rng = np.random.default_rng(2)
    parameters = Parameters(np.zeros(3), -400 * rng.exponential(size=(11, 3)))
    rows = tensor.indices + first_rows(tensor.shape)
    logs = parameters.log_factors[rows].sum(axis=1)
    expected = np.zeros((11, 3))
    np.add.at(expected, rows, (tensor.counts[:, None] * special.softmax(logs, axis=1))[:, None])
    excess = (
        tensor.counts @ special.logsumexp(logs, axis=1) - special.gammaln(tensor.counts + 1).sum()
    )

    data = whole(tensor, POISSON, backend)
    found = data.allocate(parameters)
    np.testing.assert_allclose(found.stats, expected, atol=1e-3)
    assert found.excess == pytest.approx(excess, rel=1e-5)
    np.testing.assert_allclose(data.allocate(parameters, rng).stats, expected, atol=3 * scale)


@pytest.mark.parametrize(
    ("backend", "count"),
    [
        *(("numba", n) for n in (1, 2, 3, 7, 48, 49, 120, 121, 300, 10**4, 10**5, 10**10)),
        ("jax", 1),
        ("jax", 10**5),
    ],
)
def test_sampled_allocations_conserve_counts_and_are_multinomial(backend, count):
    """Each row of the first mode holds one cell, so its statistics are one multinomial draw."""
    draws, rank = 20_000, 19
    shares = np.random.default_rng(0).permutation(np.geomspace(1, 1e-3, rank))
    shares /= shares.sum()
    cells = np.column_stack([np.arange(draws), np.zeros(draws, int)])
    tensor = CountTensor(cells, np.full(draws, count), (draws, 1))
    parameters = Parameters(np.log(shares), np.zeros((draws + 1, rank)))
    found = whole(tensor, POISSON, backend).allocate(parameters, np.random.default_rng(1)).stats
    parts = found[:draws]

    assert (parts.sum(axis=1) == count).all() and (parts == parts.round()).all()
    np.testing.assert_array_equal(found[-1], parts.sum(axis=0))
    covariance = count * (np.diag(shares) - np.outer(shares, shares))
    errors = 4.5 * np.sqrt(np.diag(covariance) / draws) + 1e-7 * count * shares  # float32 shares
    assert (np.abs(parts.mean(axis=0) - count * shares) < errors).all()
    centred = parts - count * shares
    products = centred[:, :, None] * centred[:, None, :]
    assert (
        np.abs(products.mean(axis=0) - covariance) < 5.5 * products.std(axis=0) / draws**0.5 + 1e-4
    ).all()


@pytest.mark.parametrize(
    ("likelihood", "count", "rate"),
    [
        ("bernoulli", 1, 0.05),
        ("bernoulli", 1, 4.0),
        *(("negative_binomial", 40, r) for r in (0.3, 3.0, 25.0)),
    ],
)
def test_latent_counts_are_drawn_from_their_conditional(likelihood, count, rate):
    size, latent = 40_000, np.empty(40_000)
    draw = find_likelihood(likelihood).rule.draw
    draw(np.full(size, float(count)), np.full(size, rate), 0.4, latent, np.random.default_rng(0))
    pmf = latent_pmf(likelihood, count, rate, 0.4)
    frequencies = np.bincount(latent.astype(int), minlength=len(pmf)) / size
    assert (np.abs(frequencies - pmf) <= 4.5 * np.sqrt((pmf + 1 / size) / size)).all()


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_sampled_allocation_averages_to_the_expected_one(likelihood):
    tensor, _ = small_problem(likelihood, missing=True)
    rng, data = np.random.default_rng(3), whole(tensor, find_likelihood(likelihood))
    parameters = random_parameters(tensor.shape, 3, rng)
    draws = np.array([allocate_all(data, parameters, rng).stats for _ in range(1000)])
    errors = draws.mean(axis=0) - allocate_all(data, parameters).stats
    assert (np.abs(errors) < 4.5 * draws.std(axis=0) / np.sqrt(1000) + 0.01).all()
    totals = [draws[:, part].sum(axis=1) for part in mode_slices(tensor.shape)]
    assert (np.ptp(totals, axis=0) == 0).all()


@pytest.mark.parametrize("blocks", [False, True])
def test_minibatch_allocations_average_to_the_whole_one(blocks):
    tensor, _ = small_problem(shape=(9, 8, 7), missing=blocks)
    tensor, rng = tensor.split(0.1)[0], np.random.default_rng(4)
    parameters = random_parameters(tensor.shape, 4, rng)
    batches, total, excess = deal(tensor, POISSON, "numba", 10, rng), np.zeros((24, 4)), 0.0
    for batch in batches:
        rows = slice(None) if batch.rows is None else batch.rows
        part = batch.allocate(parameters._replace(log_factors=parameters.log_factors[rows]))
        total[rows] += part.stats / len(batches)
        excess += part.excess / len(batches)
    expected = whole(tensor, POISSON).allocate(parameters)
    np.testing.assert_allclose(total, expected.stats, rtol=1e-5)
    assert excess == pytest.approx(expected.excess, rel=1e-5)
