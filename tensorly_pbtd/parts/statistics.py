"""What the data say about one mode's rows, or about the cores, with all else held."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..structure.algebra import times_rows
from .state import Factor

# The share of the last H that is kept. At a half, sweeps on sparse binary data still overshoot.
CURVATURE_MEMORY = 0.8


class RowStatistics(NamedTuple):
    """The log likelihood of a mode: sum_i b_i E[u_i] - tr(H_i E[u_i u_i']) / 2 + m_i' D_i m_i / 2.

    Attributes
    ----------
    linear : b, (I, R)
    quadratic : H, (R, R) or (I, R, R)
    missing : D, (I, R, R): the part of H that latent entries supply and the means do not have
    """

    linear: np.ndarray
    quadratic: np.ndarray
    missing: np.ndarray | None = None

    def imputed(self, mean: np.ndarray) -> np.ndarray:
        """b with the latent entries set to the present model."""
        if self.missing is None:
            return self.linear
        return self.linear + times_rows(self.missing, mean)

    def for_means(self, quadratic: np.ndarray) -> np.ndarray:
        if self.missing is None:
            return quadratic
        return quadratic - self.missing

    def expected_errors(self, sum_squares: np.ndarray, factor: Factor) -> np.ndarray:
        """Return each slice's expected squared error, from its sum of squares."""
        fitted = times_rows(self.for_means(self.quadratic), factor.mean)
        cross = (factor.mean * (fitted - 2 * self.linear)).sum(1)
        return np.maximum(sum_squares + cross + factor.row_traces(self.quadratic), 0)

    def averaged(self, factor: Factor, before: np.ndarray) -> RowStatistics:
        """Return statistics with the same slope at the factor's mean, and H nearer ``before``."""
        change = (before - self.quadratic) * CURVATURE_MEMORY
        return RowStatistics(self.linear + times_rows(change, factor.mean), self.quadratic + change)

    def plus(self, other: RowStatistics) -> RowStatistics:
        """With those of further data, which are complete."""
        return self._replace(
            linear=self.linear + other.linear, quadratic=self.quadratic + other.quadratic
        )

    @classmethod
    def pooled(
        cls, parts: Sequence[tuple[np.ndarray, RowStatistics]], length: int
    ) -> RowStatistics:
        """Return the sum of statistics that are each for some of a factor's rows."""
        width = parts[0][1].linear.shape[1]
        is_even = all(len(rows) == length and own.quadratic.ndim == 2 for rows, own in parts)
        linear = np.zeros((length, width))
        quadratic = np.zeros((*[length] * (not is_even), width, width))
        has_missing = any(own.missing is not None for _, own in parts)
        missing = np.zeros((length, width, width)) if has_missing else None
        for rows, own in parts:
            linear[rows] += own.linear
            quadratic[... if is_even else rows] += own.quadratic
            if missing is not None and own.missing is not None:
                missing[rows] += own.missing
        return cls(linear, quadratic, missing)

    def weighted(self, weight: float | np.ndarray) -> RowStatistics:
        """Times the noise precision, or each slice's own."""
        rows = np.asarray(weight)[..., None]
        missing = None if self.missing is None else self.missing * rows[..., None]
        return RowStatistics(self.linear * rows, self.quadratic * rows[..., None], missing)


class CoreStatistics(NamedTuple):
    """The squared error is |x|^2 - 2 linear'g + g'Ag + diagonal'Var[g].

    ``matrix()`` forms A and ``apply`` multiplies by it; ``is_dense`` says the first is cheap.
    ``part`` forms it for some elements alone.
    """

    linear: np.ndarray
    diagonal: np.ndarray
    apply: Callable[[np.ndarray], np.ndarray]
    matrix: Callable[[], np.ndarray]
    is_dense: bool
    part: Callable[[np.ndarray], np.ndarray]

    @classmethod
    def of(cls, linear: np.ndarray, matrix: np.ndarray, diagonal: np.ndarray) -> CoreStatistics:
        return cls(
            linear, diagonal, matrix.dot, lambda: matrix, True, lambda at: matrix[np.ix_(at, at)]
        )

    def plus(self, other: CoreStatistics, weight: float) -> CoreStatistics:
        return CoreStatistics(
            self.linear + weight * other.linear,
            self.diagonal + weight * other.diagonal,
            lambda core: self.apply(core) + weight * other.apply(core),
            lambda: self.matrix() + weight * other.matrix(),
            self.is_dense,
            lambda at: self.part(at) + weight * other.part(at),
        )
