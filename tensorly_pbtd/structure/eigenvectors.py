"""Rough leading eigenvectors of a large symmetric matrix, from a fixed number of iterations.

The method is Knyazev's locally optimal block conjugate gradient. SciPy's ``lobpcg`` warns whenever
it stops before convergence, which directions in the noise never reach, and only a change of the
process's warning filters could silence it.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np


def _orthonormalise_against(columns: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of the part of the columns that lies outside another one."""
    # After convergence, projecting the basis out would leave only rounding errors, which need not
    # be orthogonal to it. Householder's reflections give orthogonal columns whatever is left.
    together = np.linalg.qr(np.hstack([basis, columns]))[0]
    return together[:, basis.shape[1] :]


def find_leading_eigenvectors(
    multiply: Callable[[np.ndarray], np.ndarray], start: np.ndarray, n_iterations: int
) -> np.ndarray:
    """Return orthonormal columns near the eigenvectors of the largest eigenvalues, largest first.

    ``multiply`` gives the matrix times some columns. ``start`` is (I, R), with I above 3 R.
    """
    count = start.shape[1]
    # The basis holds the vectors, and then the directions of their last step.
    basis = np.linalg.qr(start)[0]
    image = multiply(basis)
    for _ in range(n_iterations):
        new = _orthonormalise_against(image[:, :count], basis)
        basis = np.hstack([basis, new])
        image = np.hstack([image, multiply(new)])

        leading = np.linalg.eigh(basis.T @ image)[1][:, : -count - 1 : -1]
        old = np.eye(len(leading), count)
        kept = np.linalg.qr(np.hstack([leading, old]))[0]
        basis = basis @ kept
        image = image @ kept
    return basis[:, :count]
