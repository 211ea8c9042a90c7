"""The structure of a model's square, for sums of second moments over chosen entries."""

from __future__ import annotations

from functools import cached_property, lru_cache

import numpy as np

from .layout import Ranks, Structure, structure_of


class Pairs:
    """The structure of the model's square: one block for each pair of blocks t <= t'.

    Its columns and core elements are products of two of the model's. ``columns[n]`` and
    ``elements`` hold, in two rows, which two.
    """

    def __init__(self, structure: Structure, crossed: bool) -> None:
        ranks = structure.ranks
        count = len(structure.ranks)
        pairs = [(s, t) for s in range(count) for t in range(s, count if crossed else s + 1)]

        def shape(pair: tuple[int, int]) -> tuple[int, ...]:
            return tuple(a * b for a, b in zip(ranks[pair[0]], ranks[pair[1]], strict=True))

        pairs.sort(key=shape)
        self._blocks = structure.element_blocks
        self.structure = Structure(tuple(map(shape, pairs)))
        self.columns = [
            np.hstack([np.mgrid[slices[s], slices[t]].reshape(2, -1) for s, t in pairs])
            for slices in structure.columns
        ]
        numbers = structure.cores(np.arange(structure.size))
        ones = structure.cores(np.ones(structure.size, dtype=int))
        self.elements = np.hstack(
            [
                [np.kron(numbers[s], ones[t]).ravel(), np.kron(ones[s], numbers[t]).ravel()]
                for s, t in pairs
            ]
        )

    @cached_property
    def multiplicity(self) -> np.ndarray:
        """How often each core element occurs in the square: twice if its blocks differ."""
        left, right = self._blocks[self.elements]
        return np.where(left == right, 1.0, 2.0)

    def factor(self, mode: int, mean: np.ndarray, covariance: np.ndarray | None) -> np.ndarray:
        """Return each row's second moments, from its covariance matrix or its variances."""
        left, right = self.columns[mode]
        columns = np.ascontiguousarray(mean.T)  # so that whole rows are copied
        squares = (columns[left] * columns[right]).T
        if covariance is None:
            return squares
        if covariance.ndim == 3:
            flat = covariance.reshape(len(covariance), -1)
            return squares + flat.take(left * len(columns) + right, axis=1)
        squares[:, left == right] += covariance[:, left[left == right]]
        return squares

    @cached_property
    def _places(self) -> list[np.ndarray]:
        places = []
        for left, right in self.columns:
            place = np.empty((left.max() + 1,) * 2, dtype=np.intp)
            place[left, right] = place[right, left] = np.arange(len(left))
            places.append(place)
        return places

    def matrices(self, mode: int, packed: np.ndarray) -> np.ndarray:
        """A symmetric matrix for each row of values, which has one for each pair of columns."""
        return packed.take(self._places[mode], axis=1)

    def core(self, mean: np.ndarray, variance: np.ndarray | None) -> np.ndarray:
        left, right = self.elements
        squares = mean[left] * mean[right]
        if variance is not None:
            squares[left == right] += variance[left[left == right]]
        return squares


@lru_cache(maxsize=16)
def pairs_of(ranks: Ranks, crossed: bool = True) -> Pairs:
    return Pairs(structure_of(ranks), crossed)
