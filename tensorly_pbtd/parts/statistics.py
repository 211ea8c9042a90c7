"""What the data say about one mode's rows, or about the cores, with all else held."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..structure.algebra import times_rows
from .state import Factor

#: The share of the last sweep's H that ``RowStatistics.averaged`` keeps. At a half, sweeps on
#: sparse binary data still overshoot.
CURVATURE_MEMORY = 0.8


class RowStatistics(NamedTuple):
    """Row statistics are all that the update of one mode's factor needs from the data.

    With everything else held, the expected log likelihood of rows u_i with means m_i is::

        sum over i of  b_i' m_i - tr(H_i E[u_i u_i']) / 2 + m_i' D_i m_i / 2

    Attributes
    ----------
    linear : ndarray of shape (I, R)
        b, the product of each slice with what the factor's columns multiply.
    quadratic : ndarray of shape (R, R) or (I, R, R)
        H, the curvature: one matrix for all rows, or one for each.
    missing : ndarray of shape (I, R, R), or None
        D, the part of H that latent entries supply. It acts on the rows' variances, but not on
        their means.
    """

    linear: np.ndarray
    quadratic: np.ndarray
    missing: np.ndarray | None = None

    def imputed(self, mean: np.ndarray) -> np.ndarray:
        """Return b as it would be if the latent entries held the model with these rows."""
        if self.missing is None:
            return self.linear
        return self.linear + times_rows(self.missing, mean)

    def for_means(self, quadratic: np.ndarray) -> np.ndarray:
        """Return the part of a curvature that acts on the means: ``quadratic`` less D."""
        if self.missing is None:
            return quadratic
        return quadratic - self.missing

    def expected_errors(self, sum_squares: np.ndarray, factor: Factor) -> np.ndarray:
        """Return each slice's expected squared error, from its sum of squares."""
        fitted = times_rows(self.for_means(self.quadratic), factor.mean)
        cross = (factor.mean * (fitted - 2 * self.linear)).sum(1)
        return np.maximum(sum_squares + cross + factor.row_traces(self.quadratic), 0)

    def averaged(self, factor: Factor, before: np.ndarray) -> RowStatistics:
        """Return statistics whose H is moved towards ``before``, the H of the last sweep.

        b is moved to match, so that the slope at the factor's mean stays the same.
        """
        change = (before - self.quadratic) * CURVATURE_MEMORY
        linear = self.linear + times_rows(change, factor.mean)
        return RowStatistics(linear, self.quadratic + change)

    def plus(self, other: RowStatistics) -> RowStatistics:
        """Return the sum of these statistics and those of further data, which are complete."""
        return self._replace(
            linear=self.linear + other.linear, quadratic=self.quadratic + other.quadratic
        )

    @classmethod
    def pooled(
        cls, parts: Sequence[tuple[np.ndarray, RowStatistics]], length: int
    ) -> RowStatistics:
        """Return the sum of statistics that each cover some of a factor's ``length`` rows.

        Each of ``parts`` is a pair: the numbers of the rows, and their statistics.
        """
        width = parts[0][1].linear.shape[1]
        linear = np.zeros((length, width))

        rows_share_curvature = all(
            len(rows) == length and part.quadratic.ndim == 2 for rows, part in parts
        )
        quadratic: np.ndarray
        if rows_share_curvature:
            quadratic = np.zeros((width, width))
        else:
            quadratic = np.zeros((length, width, width))

        missing = None
        if any(part.missing is not None for _, part in parts):
            missing = np.zeros((length, width, width))

        for rows, part in parts:
            linear[rows] += part.linear
            if rows_share_curvature:
                quadratic += part.quadratic
            else:
                quadratic[rows] += part.quadratic
            if missing is not None and part.missing is not None:
                missing[rows] += part.missing
        return cls(linear, quadratic, missing)

    def weighted(self, weight: float | np.ndarray) -> RowStatistics:
        """Return the statistics times one noise precision, or times each slice's own, (I,)."""
        for_vectors = np.asarray(weight)[..., None]
        for_matrices = for_vectors[..., None]
        missing = None
        if self.missing is not None:
            missing = self.missing * for_matrices
        return RowStatistics(self.linear * for_vectors, self.quadratic * for_matrices, missing)


class CoreStatistics(NamedTuple):
    """Core statistics are all that the update of the K core elements needs from the data.

    With the factors held, the expected squared error of elements with the mean g is::

        |x|^2 - 2 linear' g + g' A g + diagonal' Var[g]

    The matrix A can be too large to form, so it is given by functions.

    Attributes
    ----------
    linear : ndarray of shape (K,)
        The data's projection on each element's rank-one tensor.
    diagonal : ndarray of shape (K,)
        What each element's variance is multiplied by.
    apply : callable
        Returns A times a vector.
    matrix : callable
        Returns A itself, (K, K).
    is_dense : bool
        Whether it is cheap to form A.
    part : callable
        Returns the rows and columns of A for the elements with the given numbers.
    """

    linear: np.ndarray
    diagonal: np.ndarray
    apply: Callable[[np.ndarray], np.ndarray]
    matrix: Callable[[], np.ndarray]
    is_dense: bool
    part: Callable[[np.ndarray], np.ndarray]

    @classmethod
    def of(cls, linear: np.ndarray, matrix: np.ndarray, diagonal: np.ndarray) -> CoreStatistics:
        """Return the statistics for a matrix A that has already been formed."""
        return cls(
            linear=linear,
            diagonal=diagonal,
            apply=matrix.dot,
            matrix=lambda: matrix,
            is_dense=True,
            part=lambda elements: matrix[np.ix_(elements, elements)],
        )

    def plus(self, other: CoreStatistics, weight: float) -> CoreStatistics:
        """Return these statistics plus ``weight`` times those of further data."""
        return CoreStatistics(
            linear=self.linear + weight * other.linear,
            diagonal=self.diagonal + weight * other.diagonal,
            apply=lambda core: self.apply(core) + weight * other.apply(core),
            matrix=lambda: self.matrix() + weight * other.matrix(),
            is_dense=self.is_dense,
            part=lambda elements: self.part(elements) + weight * other.part(elements),
        )
