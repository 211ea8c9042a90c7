"""The structure of a model's square, for sums of second moments over chosen entries."""

from __future__ import annotations

from functools import cached_property, lru_cache

import numpy as np

from .layout import Ranks, Structure, structure_of


class Pairs:
    """This is the structure of a model's square, taken entry by entry.

    The square of a sum of blocks is itself a sum of blocks, with one for each pair s <= t. Its
    columns and core elements are products of two of the model's. Unless ``crossed`` is true, only
    the pairs of a block with itself are kept.

    Attributes
    ----------
    structure : Structure
        That of the square, with its blocks sorted by shape.
    columns : list of ndarray
        For each mode, the two columns of the model that make each column of the square,
        (2, the square's width).
    elements : ndarray of shape (2, the square's size)
        The two core elements of the model that make each core element of the square.
    """

    def __init__(self, structure: Structure, crossed: bool) -> None:
        ranks = structure.ranks
        count = len(structure.ranks)
        if crossed:
            pairs = [(s, t) for s in range(count) for t in range(s, count)]
        else:
            pairs = [(s, s) for s in range(count)]

        def shape(pair: tuple[int, int]) -> tuple[int, ...]:
            return tuple(a * b for a, b in zip(ranks[pair[0]], ranks[pair[1]], strict=True))

        pairs.sort(key=shape)  # so that each group's columns and elements lie together
        self._blocks = structure.element_blocks
        self.structure = Structure(tuple(map(shape, pairs)))
        self.columns = [
            np.hstack([np.mgrid[slices[s], slices[t]].reshape(2, -1) for s, t in pairs])
            for slices in structure.columns
        ]
        # A pair's core is the Kronecker product of the two cores.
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
        """Return the square's factor, which holds each row's second moments.

        ``mean`` is (I, R). ``covariance`` is each row's matrix (I or 1, R, R), or its variances
        (I, R), or None for a point.
        """
        left, right = self.columns[mode]
        columns = np.ascontiguousarray(mean.T)  # so that whole rows are copied
        squares = (columns[left] * columns[right]).T
        if covariance is None:
            return squares
        if covariance.ndim == 3:
            flat = covariance.reshape(len(covariance), -1)
            return squares + flat.take(left * len(columns) + right, axis=1)
        same = left == right
        squares[:, same] += covariance[:, left[same]]
        return squares

    @cached_property
    def _places(self) -> list[np.ndarray]:
        """For each mode, the column of the square that each pair of columns makes, (R, R)."""
        places = []
        for left, right in self.columns:
            place = np.empty((left.max() + 1,) * 2, dtype=np.intp)
            place[left, right] = place[right, left] = np.arange(len(left))
            places.append(place)
        return places

    def matrices(self, mode: int, packed: np.ndarray) -> np.ndarray:
        """Unpack rows with a value for each column of the square into symmetric matrices.

        The result has the shape (I, R, R). It needs the crossed pairs.
        """
        return packed.take(self._places[mode], axis=1)

    def core(self, mean: np.ndarray, variance: np.ndarray | None) -> np.ndarray:
        """Return the square's cores, which hold the second moments of independent core elements.

        They are not multiplied by ``multiplicity``.
        """
        left, right = self.elements
        squares = mean[left] * mean[right]
        if variance is not None:
            same = left == right
            squares[same] += variance[left[same]]
        return squares


@lru_cache(maxsize=16)
def pairs_of(ranks: Ranks, crossed: bool = True) -> Pairs:
    """Return the pairs of the structure with these ranks. Recent ones are kept."""
    return Pairs(structure_of(ranks), crossed)
