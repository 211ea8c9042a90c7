"""Moments of the matrix von Mises-Fisher distribution, for batches of shape (count, I, D)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..structure.algebra import thin_svd
from .normaliser import stiefel

TINY = 1e-5  # below this concentration the mean is linear in it, to 1e-10
#: The least length that a mean is divided by, so that what the cores absorb stays finite.
LEAST_MEAN_LENGTH = 1e-8


class Frames(NamedTuple):
    """The distributions with concentration ``left @ diag(values) @ right``.

    Attributes
    ----------
    lengths : the mean's singular values, f
    slack : 1 - f^2, accurate at any concentration
    softness : f / values, the variance of an entry outside the span
    divergence : KL from the uniform distribution, one for each of the batch
    """

    left: np.ndarray
    values: np.ndarray
    right: np.ndarray
    lengths: np.ndarray
    slack: np.ndarray
    softness: np.ndarray
    divergence: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        scaled = self.lengths[..., None] * self.right
        if scaled.shape[1] == 1:
            return self.left * scaled
        return self.left @ scaled

    def on_columns(self, spectrum: np.ndarray) -> np.ndarray:
        """Return the D x D matrices with this spectrum on the right singular vectors."""
        return (self.right.swapaxes(1, 2) * spectrum[:, None]) @ self.right


def _normalise_each(lengths: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    deficit = np.empty(len(values))
    gap = np.empty_like(values)
    for length in np.unique(lengths).tolist():
        deficit[lengths == length], gap[lengths == length] = stiefel(
            length, values[lengths == length]
        )
    return deficit, gap


def frames(concentration: np.ndarray, lengths: np.ndarray | None = None) -> Frames:
    """Return the distributions. With ``lengths``, each has only so many of the rows."""
    left, values, right = thin_svd(concentration)
    floored = np.maximum(values, TINY)
    if lengths is None:
        deficit, gap = stiefel(concentration.shape[1], floored)
    else:
        deficit, gap = _normalise_each(lengths, floored)
    softness = (1 - gap) / floored
    divergence = deficit - (floored * gap).sum(-1)
    return Frames(left, values, right, softness * values, gap * (2 - gap), softness, divergence)


def log_normaliser(concentration: np.ndarray) -> np.ndarray:
    values = np.linalg.svd(concentration, compute_uv=False)
    return values.sum(-1) - stiefel(concentration.shape[1], values)[0]


def _hessian(length: int, values: np.ndarray) -> np.ndarray:
    """Second derivatives of the log normaliser, by central differences of its gradient."""
    values = np.maximum(values, 1e-2)
    steps = 1e-4 * values[:, :, None] * np.eye(values.shape[1])
    above, below = (stiefel(length, values[:, None] + sign * steps)[1] for sign in (1, -1))
    hessian = (below - above) / (2e-4 * values[:, :, None])
    # Of each symmetric pair, trust the entry that was differenced along the smaller value.
    lower = np.tril(hessian)
    return lower + np.tril(hessian, -1).swapaxes(1, 2)


def _covariance_parts(concentration: np.ndarray) -> tuple[np.ndarray, ...]:
    """Row i has covariance R' (p_i p_i' * C + diag(d_i)) R. Returns p, C, d and R."""
    length, width = concentration.shape[1:]
    q = frames(concentration)
    values = np.maximum(q.values, TINY)
    eye = np.eye(width)
    hessian = _hessian(length, values)
    curvature = hessian.diagonal(axis1=1, axis2=2)

    # Within the span, entries (i, j) and (j, i) vary together (shear) or oppositely (turn).
    gap = q.slack / (1 + q.lengths)
    total = values[:, :, None] + values[:, None]
    apart = values[:, :, None] - values[:, None]
    turn = (2 - gap[:, :, None] - gap[:, None]) / total
    tied = np.abs(apart) < 1e-4 * total + 10 * TINY
    shear = np.where(
        tied,
        (curvature[:, :, None] + curvature[:, None]) / 2 - hessian,
        (gap[:, None] - gap[:, :, None]) / np.where(tied, 1, apart),
    )
    inside = (shear + turn) / 2 * (1 - eye)
    coupled = hessian + (shear - turn) / 2 * (1 - eye)

    squares = q.left**2
    outside = np.maximum(1 - squares.sum(-1, keepdims=True), 0)
    diagonal = squares @ inside + outside * q.softness[:, None]
    # The normaliser is approximate; this keeps E[U'U] = I exact all the same.
    totals = diagonal.sum(1) + squares.sum(1) * curvature
    right = q.right * np.sqrt(q.slack / np.maximum(totals, 1e-300))[..., None]
    return q.left, coupled, diagonal, right


def row_covariances(concentration: np.ndarray) -> np.ndarray:
    """The covariance of each row, shape (count, I, D, D): the log normaliser's Hessian in F."""
    left, coupled, diagonal, right = _covariance_parts(concentration)
    covariances = left[..., :, None] * left[..., None, :] * coupled[:, None]
    covariances += diagonal[..., None] * np.eye(left.shape[2])
    return right.swapaxes(1, 2)[:, None] @ covariances @ right[:, None]


def _vector_variances(concentration: np.ndarray) -> np.ndarray:
    """Return ``variances`` for single columns, which have them in closed form."""
    q = frames(concentration)
    across = q.softness[:, None]
    along = np.maximum(q.slack[:, None] - (concentration.shape[1] - 1) * across, 0)
    share = q.left**2
    return share * along + np.maximum(1 - share, 0) * across


def variances(concentration: np.ndarray) -> np.ndarray:
    """Return the diagonals of ``row_covariances``, without forming them."""
    if concentration.shape[2] == 1:
        return _vector_variances(concentration)
    left, coupled, diagonal, right = _covariance_parts(concentration)
    result = diagonal @ right**2
    for column in range(left.shape[2]):
        rows = left * right[:, None, :, column]
        result[..., column] += np.einsum("bij,bij->bi", rows @ coupled, rows)
    return np.maximum(result, 0)
