"""How the kernel stores the rows of one mode: grouped by their holes, weighted or compressed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum

import numpy as np


class Rows(Enum):
    """The prior on a factor, and the form of its posterior.

    ``UNIT`` stands in for unit vectors with a von Mises-Fisher posterior. Like them, its columns
    are independent and have no spread along their own direction. Missing entries are unknowns for
    both. They differ by about a third of a nat a column, but this one needs no Bessel functions.
    """

    NORMAL = "normal rows, each with a full covariance"
    UNIT = "independent normal columns, with one dimension less than their length"
    NONNEGATIVE = "independent entries, truncated at zero"


@dataclass(frozen=True, eq=False)
class Mode:
    """One mode of a ``CPProblem``, and the way between its stored rows and the tensor's slices.

    Slices that have the same entries missing share a *pattern*, and so their normal equations.
    They are stored next to each other. A mode with a single pattern can be compressed.

    Attributes
    ----------
    number : which mode of the caller's tensor it is
    rows : the kind of factor that it has
    slices : (length,), the caller's slices in the order in which they are stored
    slice_counts : (patterns,), how many of them each pattern has
    slice_weights : (length,), how often each counts, in the stored order
    basis : (length, width), orthonormal columns that span its data, in the stored order; or None
    """

    number: int
    rows: Rows
    slices: np.ndarray
    slice_counts: np.ndarray
    slice_weights: np.ndarray
    basis: np.ndarray | None = None

    @classmethod
    def of_one_pattern(cls, number: int, rows: Rows, length: int) -> Mode:
        """Return a mode whose slices all have the same holes, or none."""
        return cls(number, rows, np.arange(length), np.array([length]), np.ones(length))

    @classmethod
    def of_mask(cls, number: int, rows: Rows, observed: np.ndarray) -> Mode:
        """Return a mode whose slices are grouped by the entries that they have ``observed``."""
        length = observed.shape[number]
        packed = np.packbits(np.moveaxis(observed, number, 0).reshape(length, -1), axis=1)
        numbers: dict[bytes, int] = {}
        patterns = [numbers.setdefault(row.tobytes(), len(numbers)) for row in packed]
        slices = np.argsort(patterns, kind="stable")
        return cls(number, rows, slices, np.bincount(patterns), np.ones(length))

    @property
    def is_signed(self) -> bool:
        """Whether its loadings may be negative."""
        return self.rows is not Rows.NONNEGATIVE

    @property
    def has_independent_columns(self) -> bool:
        """Whether the entries of a row are independent in the posterior."""
        return self.rows is not Rows.NORMAL

    @property
    def length(self) -> int:
        """The number of slices in the caller's tensor."""
        return len(self.slices)

    @property
    def pattern_starts(self) -> np.ndarray:
        """Where each pattern's slices begin, in the stored order."""
        return np.cumsum(self.slice_counts) - self.slice_counts

    @property
    def can_be_compressed(self) -> bool:
        """Whether all slices have the same holes and count once, so that they can be mixed."""
        has_one_pattern = len(self.slice_counts) == 1
        return has_one_pattern and self.basis is None and bool(np.all(self.slice_weights == 1))

    @property
    def needs_lifting(self) -> bool:
        """Whether its data are compressed, while a constraint acts on its full-length factor."""
        return self.basis is not None and not self.is_signed

    @property
    def stays_in_basis(self) -> bool:
        """Whether the factor is stored in the basis too, as its mean never leaves that."""
        return self.basis is not None and self.is_signed

    @property
    def n_rows(self) -> int:
        """The number of rows of the stored factor."""
        if self.basis is None or not self.is_signed:
            return self.length
        return self.basis.shape[1]

    @property
    def weights(self) -> np.ndarray:
        """The weight of each row of the stored factor."""
        return self.slice_weights[: self.n_rows]

    @property
    def pattern_sizes(self) -> np.ndarray:
        """How many rows of the stored factor each pattern has."""
        if self.stays_in_basis:
            return np.array([self.n_rows])
        return self.slice_counts

    @property
    def pattern_weights(self) -> np.ndarray:
        """The weight of each pattern's slices. Rows beyond a basis count, for their spread."""
        return np.add.reduceat(self.slice_weights, self.pattern_starts)

    @property
    def pattern_freedoms(self) -> np.ndarray:
        """The dimensions in which each pattern's part of a column has a spread."""
        weights = self.pattern_weights
        total = weights.sum()
        if self.rows is Rows.UNIT and total >= 2:
            return weights * (1 - 1 / total)
        return weights

    def with_weights(self, weights: np.ndarray) -> Mode:
        """Return the mode with these weights, which are in the caller's order."""
        return replace(self, slice_weights=np.asarray(weights, dtype=float)[self.slices])

    def take(self, slices: np.ndarray) -> tuple[Mode, np.ndarray, np.ndarray]:
        """Return the mode of some of the caller's slices, with their stored rows and patterns."""
        rows = np.argsort(self.slices)[slices]
        order = np.argsort(rows, kind="stable")
        owners = np.repeat(np.arange(len(self.slice_counts)), self.slice_counts)[rows]
        patterns, counts = np.unique(owners, return_counts=True)
        return (
            Mode(self.number, self.rows, order, counts, np.ones(len(rows))),
            rows[order],
            patterns,
        )

    def lower(self, factor: np.ndarray) -> np.ndarray:
        """Return a factor of shape (length, rank) as it is stored, of shape (rank, n_rows)."""
        columns = factor[self.slices].T
        if self.stays_in_basis:
            return columns @ self.basis
        return columns

    def lift(self, columns: np.ndarray) -> np.ndarray:
        """Return the factor of shape (length, rank) for these stored columns."""
        factor = np.empty((self.length, len(columns)))
        factor[self.slices] = self.basis @ columns.T if self.stays_in_basis else columns.T
        return factor
