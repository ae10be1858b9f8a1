"""Compile into the cache what a fit needs later, while another process compiles its first pass."""

import gc

import numpy as np

from bnbcp_ppl.kernels.cells import overdispersed
from bnbcp_ppl.kernels.collapsed import urns
from bnbcp_ppl.kernels.factors import dirichlet, newton, rows

if __name__ == "__main__":
    gc.disable()
    matrix, vector, rng = np.ones((2, 2)), np.ones(2), np.random.default_rng(0)
    urns.scatter(vector, matrix, np.zeros((2, 2), np.int32), vector, rng)
    dirichlet.sums_of_x_log_x(matrix)
    dirichlet.column_sums(matrix, vector)
    overlaps = newton.overlaps_elsewhere(np.stack([newton.gram(matrix)] * 2))
    newton.newton_rows(matrix, matrix, overlaps[0], 1.0, matrix.copy())
    dirichlet.rate_ratios(matrix, vector, matrix, vector, matrix)
    rows.extrapolate(matrix, matrix, 1.0, matrix.copy())
    dirichlet.expected_tables(matrix, vector)
    overdispersed.scores(vector, vector, 0.0, 1.0)
    for expect in (overdispersed.expect_downweighted, overdispersed.expect_count):
        expect(vector, vector, 0.0, 1.0, vector.copy(), vector.copy())
    dirichlet.draw_log_dirichlet(matrix, rng)
