"""The iteration for leading eigenvectors, against a dense decomposition."""

import numpy as np
import pytest

from tensorly_pbtd.structure.eigenvectors import find_leading_eigenvectors


@pytest.mark.parametrize("unit", [1e-30, 1e30])
@pytest.mark.parametrize("noise", [0, 1])
def test_the_largest_eigenvalues_win_over_more_negative_ones(unit, noise, rng):
    axes = np.linalg.qr(rng.normal(size=(120, 120)))[0]
    values = np.r_[9, 4, 2, -30, noise * rng.uniform(-1, 1, 116)]
    matrix = unit * (axes * values) @ axes.T
    found = find_leading_eigenvectors(matrix.__matmul__, rng.normal(size=(120, 5)), 10)
    np.testing.assert_allclose(found.T @ found, np.eye(5), atol=1e-8)
    np.testing.assert_allclose(np.abs(np.sum(found[:, :3] * axes[:, :3], 0)), 1, atol=1e-3)
