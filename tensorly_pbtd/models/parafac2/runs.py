"""Matrices with the same columns and different numbers of rows, and their projections."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ...data.sources import ArraySource
from ...data.tensor import Data
from ...data.tiles import Weights

#: The least noise variance. What a projection leaves is found by subtraction, to about 1e-15.
FLOOR = 1e-11
_PIECE = 2**16  # holes whose model is formed at once


@dataclass(frozen=True, eq=False)
class Runs:
    """The matrices over ``scale``, padded with zeros to (K, J, L), and zero at the ``holes``.

    With a ``basis``, (L, M), the values are those of complete matrices times it.
    """

    values: np.ndarray
    lengths: np.ndarray
    holes: tuple[np.ndarray, ...]
    scale: float
    basis: np.ndarray | None = None

    @classmethod
    def of(cls, matrices: Sequence[np.ndarray], scale: float | None = None) -> Runs:
        """Return the runs with NaN missing, by default over their root mean square."""
        lengths = np.array([len(matrix) for matrix in matrices])
        holes = []
        values = np.zeros((len(matrices), lengths.max(), matrices[0].shape[1]))
        for k, matrix in enumerate(matrices):
            values[k, : len(matrix)] = np.where(missing := np.isnan(matrix), 0, matrix)
            holes.append(np.array([np.full(missing.sum(), k), *np.nonzero(missing)], np.int32))
        runs = cls(values, lengths, tuple(np.hstack(holes)), scale or 1.0)
        if scale is None:
            values /= (
                size := max(values.max(), -values.min()) or 1.0
            )  # so that squares are finite
            spread = np.sqrt(np.vdot(values, values) / max(runs.counts.sum(), 1)) or 1.0
            values /= spread
            return replace(runs, scale=float(size * spread))
        values /= scale
        return runs

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        count, length, width = self.values.shape
        return count, length, width if self.basis is None else len(self.basis)

    @cached_property
    def counts(self) -> np.ndarray:
        """The observed entries of each run."""
        return self.lengths * self.shape[2] - np.bincount(self.holes[0], minlength=self.shape[0])

    @cached_property
    def squares(self) -> np.ndarray:
        return np.einsum("kjl,kjl->k", self.values, self.values)

    def get_matrix(self, k: int) -> np.ndarray:
        """Return a run with NaN at its holes."""
        matrix = self.values[k, : self.lengths[k]].copy()
        at = slice(*np.searchsorted(self.holes[0], [k, k + 1]))
        matrix[self.holes[1][at], self.holes[2][at]] = np.nan
        return matrix

    def take(self, runs: np.ndarray, columns: np.ndarray | slice = slice(None)) -> Runs:
        return replace(
            Runs.of([self.get_matrix(k)[:, columns] for k in runs], 1.0), scale=self.scale
        )

    def compress(self, width: int) -> Runs:
        """Return complete runs along the columns' strongest directions, if that saves much."""
        if len(self.holes[0]) or 2 * width > self.shape[2]:
            return self
        rows = self.values.reshape(-1, self.shape[2])
        if len(rows) < self.shape[2]:
            basis = np.linalg.svd(rows, full_matrices=False)[2][:width].T
        else:
            basis = np.linalg.eigh(rows.T @ rows)[1][:, -width:]
        return replace(self, values=(rows @ basis).reshape(*self.shape[:2], -1), basis=basis)

    def fill_holes(self, profiles: np.ndarray, shared: np.ndarray) -> np.ndarray:
        """Return the values at the holes of the model with these profiles, (K, J, R)."""
        (k, j, l), values = self.holes, np.empty(len(self.holes[0]))  # noqa: E741
        for start in range(0, len(values), _PIECE):
            at = slice(start, start + _PIECE)
            values[at] = np.einsum("nr,nr->n", profiles[k[at], j[at]], shared[l[at]])
        return values

    @cached_property
    def _by_row(self) -> sparse.csr_array:
        """The holes' places, with a row for each row of each run."""
        count, length, width = self.shape
        k, j, columns = self.holes
        return sparse.csr_array(
            (np.ones(len(k)), (k * np.int64(length) + j, columns)), (count * length, width)
        )

    @cached_property
    def _by_column(self) -> sparse.csr_array:
        """The same, with a column for each column of each run."""
        count, length, width = self.shape
        k, j, columns = self.holes
        places = k * np.int64(length) + j, k * np.int64(width) + columns
        return sparse.csr_array((np.ones(len(k)), places), (count * length, count * width))

    def times(self, shared: np.ndarray, filling: np.ndarray | None = None) -> np.ndarray:
        """Return each run, with this filling of its holes, times a matrix: (K, J, R)."""
        inner = shared if self.basis is None else self.basis.T @ shared
        product = self.values.reshape(-1, len(inner)) @ inner
        if filling is not None and len(filling):
            product += _with_values(self._by_row, filling) @ shared
        return product.reshape(*self.shape[:2], -1)

    def project(self, projections: np.ndarray, filling: np.ndarray | None = None) -> np.ndarray:
        """Return the transposed projections times each run: (K, R, L)."""
        product = projections.swapaxes(1, 2) @ self.values
        width = projections.shape[2]
        if filling is not None and len(filling):
            filled = _with_values(self._by_column, filling).T @ projections.reshape(-1, width)
            product += filled.reshape(len(product), -1, width).swapaxes(1, 2)
        if self.basis is None:
            return product
        return product @ self.basis.T

    def sum_squares(self, filling: np.ndarray) -> np.ndarray:
        return self.squares + np.bincount(self.holes[0], filling**2, self.shape[0])


def _with_values(places: sparse.csr_array, values: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((values, places.indices, places.indptr), places.shape)


@dataclass(frozen=True, eq=False)
class ProjectedData(Data):
    """The runs' projections, (K, R, L). They stand for ``entries`` each, and leave ``leftover``."""

    entries: np.ndarray = field(kw_only=True)
    leftover: np.ndarray = field(kw_only=True)

    @classmethod
    def of(cls, runs: Runs, projected: np.ndarray, totals: np.ndarray) -> ProjectedData:
        """``totals`` has each run's sum of squares, with that of what fills its holes."""
        squares = np.einsum("krl,krl->k", projected, projected)
        return cls(
            ArraySource(projected, "float64"),
            1.0,
            int(runs.counts.sum()),
            float(squares.sum()),
            floor=FLOOR,
            entries=runs.counts,
            leftover=np.maximum(totals - squares, 0),
        )

    @property
    def least_expanded(self) -> float:
        return FLOOR  # the leftover is such a difference, so no direct pass could do better

    def counts(self, mode: int) -> np.ndarray:
        if mode == 0:
            return self.entries
        return super().counts(mode)

    def shift_errors(self, weights: Weights, mode: int) -> np.ndarray:
        return self.leftover
