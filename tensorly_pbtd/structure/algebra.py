"""Small dense algebra on the host."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np


def batch_mode_dot(tensors: np.ndarray, matrices: np.ndarray, axis: int) -> np.ndarray:
    """Multiply each of a batch of tensors along its ``axis`` by its matrix (out, in)."""
    count = len(tensors)
    before = tensors.shape[1 : axis + 1]
    after = tensors.shape[axis + 2 :]
    n_out, n_in = matrices.shape[1:]
    stacked = tensors.reshape(count, math.prod(before), n_in, -1)
    if n_in == 1:
        product = stacked * np.ascontiguousarray(matrices)[:, None]
    elif stacked.shape[3] == 1:
        product = stacked[..., 0] @ np.ascontiguousarray(matrices.swapaxes(1, 2))
    else:
        product = np.ascontiguousarray(matrices)[:, None] @ stacked
    return product.reshape(count, *before, n_out, *after)


def mode_dot(tensor: np.ndarray, matrix: np.ndarray, mode: int) -> np.ndarray:
    return batch_mode_dot(tensor[None], matrix[None], mode)[0]


def multi_mode_dot(tensor: np.ndarray, matrices: Iterable[np.ndarray]) -> np.ndarray:
    for mode, matrix in enumerate(matrices):
        tensor = mode_dot(tensor, matrix, mode)
    return tensor


def unfold(tensor: np.ndarray, mode: int) -> np.ndarray:
    return tensor.swapaxes(0, mode).reshape(tensor.shape[mode], -1)


def column_signs(matrix: np.ndarray) -> np.ndarray:
    """Return the sign of each column's largest entry; the first of any that tie to rounding."""
    size = np.abs(matrix)
    rows = np.argmax(size >= (1 - 1e-6) * size.max(axis=0), axis=0)
    return np.where(matrix[rows, np.arange(matrix.shape[1])] < 0, -1.0, 1.0)


def triangle(matrix: np.ndarray) -> np.ndarray:
    """Return a matrix with the same rows' inner products, and no more columns than rows."""
    return np.asarray(np.linalg.qr(matrix.T, mode="r")).T


def resolves(energies: np.ndarray) -> bool:
    """Whether the least of these eigenvalues of a Gram matrix has six digits above rounding."""
    return bool(energies.min() >= 1e-10 * energies.max())


def principal_axes(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Left singular vectors with fixed signs, and squared singular values, largest first."""
    if matrix.shape == (1, 1):
        return np.ones((1, 1)), matrix[0] ** 2
    if matrix.shape[0] <= matrix.shape[1]:
        energies, vectors = np.linalg.eigh(matrix @ matrix.T)
        if resolves(energies):
            return vectors[:, ::-1] * column_signs(vectors[:, ::-1]), energies[::-1]
        matrix = triangle(matrix)
    vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return vectors * column_signs(vectors), values**2


def find_leading_axes(matrix: np.ndarray, count: int) -> np.ndarray:
    """Return the first left singular vectors of a matrix, from the smaller of its Gram matrices.

    ``count`` is at most the length of either side. The signs are fixed as in ``principal_axes``.
    """
    if matrix.shape[0] <= matrix.shape[1]:
        energies, vectors = np.linalg.eigh(matrix @ matrix.T)
        axes = vectors[:, : -count - 1 : -1]
    else:
        energies, vectors = np.linalg.eigh(matrix.T @ matrix)
        axes = np.linalg.qr(matrix @ vectors[:, : -count - 1 : -1])[0]
    if not resolves(energies[-count:]):
        return principal_axes(matrix)[0][:, :count]
    return axes * column_signs(axes)


def thin_svd(batch: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """``numpy.linalg.svd``, with short cuts for single columns and for tall, benign matrices."""
    if batch.shape[-1] > 1:
        if batch.shape[-2] > 500:
            batch = np.ascontiguousarray(batch)
            energies, axes = np.linalg.eigh(batch.swapaxes(-1, -2) @ batch)
            if (energies[..., 0] > 1e-4 * energies[..., -1]).all():
                values = np.sqrt(energies[..., ::-1])
                axes = axes[..., ::-1]
                return batch @ (axes / values[..., None, :]), values, axes.swapaxes(-1, -2)
        left, values, right = np.linalg.svd(batch, full_matrices=False)
        return left, values, right
    values = np.sqrt(np.einsum("...ij,...ij->...j", batch, batch))
    left = batch / np.maximum(values, 1e-300)[..., None]
    return left, values, np.ones((*values.shape, 1))


def polar(batch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nearest orthonormal columns ``q``, and the symmetric ``p`` with ``batch = q @ p``."""
    if batch.shape[1:] == (1,):
        length = math.sqrt(batch[:, 0] @ batch[:, 0])
        return batch / max(length, 1e-300), np.array([[length]])
    left, values, right = thin_svd(batch)
    return left @ right, (right.swapaxes(-1, -2) * values[..., None, :]) @ right


def solve_rows(precision: np.ndarray, linear: np.ndarray) -> np.ndarray:
    """Return each row of ``linear`` times the inverse of one matrix, or of its own."""
    if precision.ndim == 3:
        return np.linalg.solve(precision.swapaxes(1, 2), linear[..., None])[..., 0]
    if len(linear) > 1000:  # LAPACK is slow with many right-hand sides
        inverse = np.linalg.inv(precision)
        rows = linear @ inverse
        return rows + (linear - rows @ precision) @ inverse
    return np.linalg.solve(precision.T, linear.T).T


def times_rows(matrices: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return each row times one symmetric matrix, or times its own."""
    if matrices.ndim == 2:
        return rows @ matrices
    return (matrices @ rows[..., None])[..., 0]


def row_products(matrices: np.ndarray, rows: np.ndarray, column: int) -> np.ndarray:
    """One column of ``times_rows``."""
    if matrices.ndim == 2:
        return rows @ matrices[column]
    return np.einsum("ij,ij->i", rows, matrices[:, column])
