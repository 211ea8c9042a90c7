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


@pytest.mark.parametrize("n_nonzero", [0, 1, 3])
def test_the_columns_stay_orthonormal_when_the_matrix_has_fewer_directions(n_nonzero, rng):
    values = np.r_[np.arange(n_nonzero, 0, -1), np.zeros(40 - n_nonzero)]
    for start in [np.eye(40, 5), rng.normal(size=(40, 5))]:
        found = find_leading_eigenvectors(np.diag(values).__matmul__, start, 10)
        np.testing.assert_allclose(found.T @ found, np.eye(5), atol=1e-12)
        np.testing.assert_allclose(np.abs(np.diag(found)[:n_nonzero]), 1)
