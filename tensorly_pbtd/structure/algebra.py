"""Small dense algebra on the host."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

# Entries within this share of a column's largest are tied with it, so rounding picks no sign.
_TIED = 1e-6
# An eigenvalue of a Gram matrix that is this share of the largest has six digits above rounding.
_LEAST_RESOLVED = 1e-10
# With more rows than this, an SVD is first tried through the Gram matrix.
_TALL = 500
# That squares the condition number, so it is accepted only if no eigenvalue is below this share of
# the largest.
_WELL_CONDITIONED = 1e-4
# LAPACK is slow with more right-hand sides than this.
_MOST_SOLVED = 1000


def batch_mode_dot(tensors: np.ndarray, matrices: np.ndarray, axis: int) -> np.ndarray:
    """Multiply each tensor of a batch along one axis by its own matrix.

    ``tensors`` has the shape (count, ...), and ``axis`` does not count that first axis.
    ``matrices`` has the shape (count, out, in), and changes the axis's length from in to out.
    """
    count = len(tensors)
    before = tensors.shape[1 : axis + 1]
    after = tensors.shape[axis + 2 :]
    n_out, n_in = matrices.shape[1:]
    stacked = tensors.reshape(count, math.prod(before), n_in, -1)
    # A plain product, or one matrix product for each tensor, spares many tiny ones.
    if n_in == 1:
        product = stacked * np.ascontiguousarray(matrices)[:, None]
    elif stacked.shape[3] == 1:
        product = stacked[..., 0] @ np.ascontiguousarray(matrices.swapaxes(1, 2))
    else:
        product = np.ascontiguousarray(matrices)[:, None] @ stacked
    return product.reshape(count, *before, n_out, *after)


def mode_dot(tensor: np.ndarray, matrix: np.ndarray, mode: int) -> np.ndarray:
    """Multiply a tensor along one mode by a matrix of shape (out, in)."""
    return batch_mode_dot(tensor[None], matrix[None], mode)[0]


def multi_mode_dot(tensor: np.ndarray, matrices: Iterable[np.ndarray]) -> np.ndarray:
    """Multiply a tensor along each mode in turn by that mode's matrix, of shape (out, in)."""
    for mode, matrix in enumerate(matrices):
        tensor = mode_dot(tensor, matrix, mode)
    return tensor


def unfold(tensor: np.ndarray, mode: int) -> np.ndarray:
    """Return a matrix with a row for each slice of ``mode``.

    The mode is swapped with the first, so the columns are not always in TensorLy's order.
    """
    return tensor.swapaxes(0, mode).reshape(tensor.shape[mode], -1)


def column_signs(matrix: np.ndarray) -> np.ndarray:
    """Return the sign of each column's largest entry, or of the first that ties with it."""
    size = np.abs(matrix)
    rows = np.argmax(size >= (1 - _TIED) * size.max(axis=0), axis=0)
    return np.where(matrix[rows, np.arange(matrix.shape[1])] < 0, -1.0, 1.0)


def triangle(matrix: np.ndarray) -> np.ndarray:
    """Return a matrix with the same rows' inner products, and no more columns than rows."""
    return np.asarray(np.linalg.qr(matrix.T, mode="r")).T


def resolves(energies: np.ndarray) -> bool:
    """Return whether all these eigenvalues of a Gram matrix stand six digits above rounding."""
    return bool(energies.min() >= _LEAST_RESOLVED * energies.max())


def principal_axes(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the left singular vectors and the squared singular values, largest first.

    Each vector's largest entry is positive. A wide matrix goes through its Gram matrix, unless
    rounding would hide the least values there.
    """
    if matrix.shape == (1, 1):
        return np.ones((1, 1)), matrix[0] ** 2
    if matrix.shape[0] <= matrix.shape[1]:
        energies, vectors = np.linalg.eigh(matrix @ matrix.T)
        if resolves(energies):
            vectors = vectors[:, ::-1]
            return vectors * column_signs(vectors), energies[::-1]
        matrix = triangle(matrix)
    vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return vectors * column_signs(vectors), values**2


def find_leading_axes(matrix: np.ndarray, count: int) -> np.ndarray:
    """Return the first left singular vectors of a matrix, from the smaller of its Gram matrices.

    ``count`` is at most the length of either side. The signs are fixed as in ``principal_axes``.
    """
    leading = slice(None, -count - 1, -1)  # eigenvalues come in rising order
    if matrix.shape[0] <= matrix.shape[1]:
        energies, vectors = np.linalg.eigh(matrix @ matrix.T)
        axes = vectors[:, leading]
    else:
        energies, vectors = np.linalg.eigh(matrix.T @ matrix)
        axes = np.linalg.qr(matrix @ vectors[:, leading])[0]
    if not resolves(energies[-count:]):
        return principal_axes(matrix)[0][:, :count]
    return axes * column_signs(axes)


def thin_svd(batch: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the thin SVD of each matrix of a batch, as ``numpy.linalg.svd`` does.

    It has short cuts for single columns, and for tall matrices that are well conditioned.
    """
    n_rows, n_columns = batch.shape[-2:]
    if n_columns <= 1:
        values = np.sqrt(np.einsum("...ij,...ij->...j", batch, batch))
        left = batch / np.maximum(values, 1e-300)[..., None]
        return left, values, np.ones((*values.shape, 1))
    if n_rows > _TALL:
        batch = np.ascontiguousarray(batch)
        energies, axes = np.linalg.eigh(batch.swapaxes(-1, -2) @ batch)
        if (energies[..., 0] > _WELL_CONDITIONED * energies[..., -1]).all():
            values = np.sqrt(energies[..., ::-1])
            axes = axes[..., ::-1]
            return batch @ (axes / values[..., None, :]), values, axes.swapaxes(-1, -2)
    left, values, right = np.linalg.svd(batch, full_matrices=False)
    return left, values, right


def polar(batch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the polar decomposition ``q @ p`` of a matrix, or of each of a batch.

    ``q`` has the nearest orthonormal columns, and ``p`` is symmetric.
    """
    if batch.shape[1:] == (1,):
        length = math.sqrt(batch[:, 0] @ batch[:, 0])
        return batch / max(length, 1e-300), np.array([[length]])
    left, values, right = thin_svd(batch)
    symmetric = (right.swapaxes(-1, -2) * values[..., None, :]) @ right
    return left @ right, symmetric


def solve_rows(precision: np.ndarray, linear: np.ndarray) -> np.ndarray:
    """Return each row of ``linear``, (I, R), times the inverse of a matrix.

    ``precision`` is one matrix for all rows, (R, R), or one for each, (I, R, R).
    """
    if precision.ndim == 3:
        return np.linalg.solve(precision.swapaxes(1, 2), linear[..., None])[..., 0]
    if len(linear) > _MOST_SOLVED:
        # One step of refinement makes up for the rounding of the explicit inverse.
        inverse = np.linalg.inv(precision)
        rows = linear @ inverse
        return rows + (linear - rows @ precision) @ inverse
    return np.linalg.solve(precision.T, linear.T).T


def times_rows(matrices: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return each of the rows, (I, R), times a symmetric matrix.

    ``matrices`` is one matrix for all rows, (R, R), or one for each, (I, R, R).
    """
    if matrices.ndim == 2:
        return rows @ matrices
    return (matrices @ rows[..., None])[..., 0]


def row_products(matrices: np.ndarray, rows: np.ndarray, column: int) -> np.ndarray:
    """Return one column of ``times_rows``, without computing the others."""
    if matrices.ndim == 2:
        return rows @ matrices[column]
    return np.einsum("ij,ij->i", rows, matrices[:, column])
