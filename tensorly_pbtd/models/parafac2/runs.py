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
    """K matrices with L columns each, and at most J rows.

    Attributes
    ----------
    values : (K, J, L), over ``scale``; zero at the holes and beyond each run's length
    lengths : (K,), the rows of each run
    holes : (3, n_holes), the run, the row and the column of each missing entry, in order
    basis : (L, M); if given, the values are those of complete matrices times it
    """

    values: np.ndarray
    lengths: np.ndarray
    holes: np.ndarray
    scale: float
    basis: np.ndarray | None = None

    @classmethod
    def of(cls, matrices: Sequence[np.ndarray], scale: float | None = None) -> Runs:
        """Return the runs with NaN missing, by default over their root mean square."""
        lengths = np.array([len(matrix) for matrix in matrices])
        holes = []
        values = np.zeros((len(matrices), lengths.max(), matrices[0].shape[1]))
        for k, matrix in enumerate(matrices):
            missing = np.isnan(matrix)
            values[k, : len(matrix)] = np.where(missing, 0, matrix)
            holes.append(np.array([np.full(missing.sum(), k), *np.nonzero(missing)], np.int32))
        runs = cls(values, lengths, np.hstack(holes), scale or 1.0)
        if scale is None:
            size = max(values.max(), -values.min()) or 1.0
            values /= size  # so that the squares are finite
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
        """Each run's sum of squares."""
        return np.einsum("kjl,kjl->k", self.values, self.values)

    def get_matrix(self, k: int) -> np.ndarray:
        """Return a run with NaN at its holes."""
        matrix = self.values[k, : self.lengths[k]].copy()
        at = slice(*np.searchsorted(self.holes[0], [k, k + 1]))
        matrix[self.holes[1][at], self.holes[2][at]] = np.nan
        return matrix

    def _with_matrices(self, matrices: Sequence[np.ndarray]) -> Runs:
        """Return other runs of the same scale, from matrices that are already divided by it."""
        return replace(Runs.of(matrices, 1.0), scale=self.scale)

    def take(self, runs: np.ndarray, columns: np.ndarray | slice = slice(None)) -> Runs:
        """Return these columns of these runs, either of which may repeat."""
        return self._with_matrices([self.get_matrix(k)[:, columns] for k in runs])

    def split(self, share: float, rng: np.random.Generator) -> tuple[Runs, Runs]:
        """Return the runs less a random share of their entries, and that share alone."""
        kept = []
        hidden = []
        for k in range(self.shape[0]):
            matrix = self.get_matrix(k)
            is_hidden = rng.random(matrix.shape) < share
            kept.append(np.where(is_hidden, np.nan, matrix))
            hidden.append(np.where(is_hidden, matrix, np.nan))
        return self._with_matrices(kept), self._with_matrices(hidden)

    def compress(self, width: int) -> Runs:
        """Return complete runs along the columns' strongest directions, if that saves much."""
        if len(self.holes[0]) or 2 * width > self.shape[2]:
            return self
        rows = self.values.reshape(-1, self.shape[2])
        if len(rows) < self.shape[2]:
            basis = np.linalg.svd(rows, full_matrices=False)[2][:width].T
        else:
            basis = np.linalg.eigh(rows.T @ rows)[1][:, -width:]
        values = (rows @ basis).reshape(*self.shape[:2], -1)
        return replace(self, values=values, basis=np.ascontiguousarray(basis))

    def fill_holes(self, profiles: np.ndarray, shared: np.ndarray) -> np.ndarray:
        """Return the values at the holes of the model with these profiles, (K, J, R)."""
        runs, rows, columns = self.holes
        values = np.empty(len(runs))
        for start in range(0, len(values), _PIECE):
            at = slice(start, start + _PIECE)
            values[at] = np.einsum("nr,nr->n", profiles[runs[at], rows[at]], shared[columns[at]])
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
        """Return each run's sum of squares, with this filling of its holes."""
        return self.squares + np.bincount(self.holes[0], filling**2, self.shape[0])


def _with_values(places: sparse.csr_array, values: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((values, places.indices, places.indptr), places.shape)


@dataclass(frozen=True, eq=False)
class ProjectedData(Data):
    """The runs times their frames, (K, R, L), as data for the engine.

    Attributes
    ----------
    entries : (K,), the observed entries that each projection stands for
    leftover : (K,), the sum of squares that lies outside each frame
    """

    entries: np.ndarray = field(kw_only=True)
    leftover: np.ndarray = field(kw_only=True)

    @classmethod
    def of(cls, runs: Runs, projected: np.ndarray, totals: np.ndarray) -> ProjectedData:
        """Return the data. ``totals`` has each run's sum of squares, with its holes filled."""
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
