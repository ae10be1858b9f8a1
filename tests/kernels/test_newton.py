import numpy as np
from scipy.optimize import lsq_linear

from bnbcp_ppl.kernels.factors import newton


def test_overlaps_are_products_of_the_other_modes_cosines():
    rng = np.random.default_rng(0)
    by_mode = [rng.gamma(1, 50, (size, 11)) + 1 for size in (7, 30, 4)]
    grams = [stats.T @ (stats / stats.sum(axis=1, keepdims=True)) for stats in by_mode]
    cosines = [gram / np.sqrt(np.outer(np.diag(gram), np.diag(gram))) for gram in grams]
    found = newton.overlaps_elsewhere(np.array([newton.gram(stats) for stats in by_mode]))
    for k in range(3):
        expected = np.prod(np.delete(cosines, k, axis=0), axis=0)
        np.testing.assert_allclose(found[k, :, :11], expected, rtol=1e-5)


def test_a_label_like_the_whole_table_gets_the_exact_newton_step():
    """Its Hessian is then the one that the overlaps stand for."""
    rng = np.random.default_rng(0)
    other = rng.dirichlet(np.full(40, 0.2), 3).T * [5e4, 4e4, 3e4] + 1
    stats = other.sum(axis=0)
    slope = stats * [0.02, -0.03, 0.01]
    shares = other / other.sum(axis=1, keepdims=True)
    hessian = shares.T @ other + np.diag(1 + 1e-3 * stats)
    root = np.linalg.cholesky(hessian)
    step = lsq_linear(root.T, np.linalg.solve(root, slope), (-0.8, 4)).x
    plain = slope / (1 + 1.001 * stats)
    assert np.abs(step - plain).max() > 0.005

    overlap = newton.overlaps_elsewhere(np.array([newton.gram(stats[None]), newton.gram(other)]))[0]
    out = np.empty((1, 3))
    totals = newton.newton_rows(stats[None], (stats - slope)[None], overlap, 1.0, out)
    np.testing.assert_allclose(out[0], stats * (1 + step) / (1 + plain), rtol=5e-4)
    np.testing.assert_array_equal(totals, out[0])


def test_components_that_share_no_cell_keep_the_plain_step():
    stats, out = np.array([[900.0, 50.0, 0.01]]), np.empty((1, 3))
    overlap = np.eye(3, 8, dtype=np.float32)
    newton.newton_rows(stats, stats * [0.9, 1.2, 2.0], overlap, 1.0, out)
    np.testing.assert_allclose(out, stats, rtol=1e-6)
