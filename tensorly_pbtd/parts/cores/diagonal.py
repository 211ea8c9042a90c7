"""Diagonal, non-negative cores, for (L, L, 1) terms whose factors are non-negative.

Such a factor can take up any non-negative core, so the diagonal loses no map.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...distributions.precisions import Gamma
from ...structure.layout import Structure, structure_of
from ..state import Core
from ..statistics import CoreStatistics
from .family import CoreFamily
from .nonnegative import NonNegativeCore
from .precisions import Precisions

# The precision that is shown for the elements off the diagonals. It is far beyond what rounding can
# resolve, so they count as zeros.
_OFF_DIAGONAL_PRECISION = 1e40


@lru_cache(maxsize=16)
def _find_diagonal(structure: Structure) -> tuple[Structure, np.ndarray]:
    """Return a CP structure with a component for each diagonal element, and their numbers."""
    numbers = structure.cores(np.arange(structure.size))
    at = np.concatenate([np.atleast_2d(block.squeeze()).diagonal() for block in numbers])
    rank_one = (1,) * structure.order
    return structure_of((rank_one,) * len(at)), at


def _take_diagonal(core: Core, at: np.ndarray) -> Core:
    """Return the posterior of the diagonal elements alone, whose numbers are ``at``."""
    precisions = tuple(Gamma(q.shape, q.rate[at], q.value[at]) for q in core.precisions)
    natural = tuple(values[at] for values in core.natural)
    return Core(core.mean[at], core.variance[at], precisions, core.entropy, natural)


def _expand_diagonal(core: Core, at: np.ndarray, size: int) -> Core:
    """Return a core of ``size`` elements, with these at ``at`` and zeros elsewhere."""

    def place(values: np.ndarray, elsewhere: float) -> np.ndarray:
        whole = np.full(size, elsewhere)
        whole[at] = values
        return whole

    precisions = []
    for q in core.precisions:
        rate = place(q.rate, q.shape / _OFF_DIAGONAL_PRECISION)
        value = place(q.value, _OFF_DIAGONAL_PRECISION)
        precisions.append(Gamma(q.shape, rate, value))

    # A start or a draw has no natural parameters, and a draw has no variance anywhere.
    natural_elsewhere = (0.0, _OFF_DIAGONAL_PRECISION)
    natural = tuple(map(place, core.natural, natural_elsewhere))
    variance_elsewhere = core.variance.any() / _OFF_DIAGONAL_PRECISION
    variance = place(core.variance, variance_elsewhere)
    return Core(place(core.mean, 0.0), variance, tuple(precisions), core.entropy, natural)


def _take_statistics(statistics: CoreStatistics, at: np.ndarray) -> CoreStatistics:
    """Return the statistics of the elements ``at`` alone, with all others held at zero."""
    return CoreStatistics.of(statistics.linear[at], statistics.part(at), statistics.diagonal[at])


@dataclass(frozen=True)
class DiagonalCore(CoreFamily):
    """This family has non-negative elements on each core's diagonal, and zeros elsewhere.

    Each method takes out the diagonal elements, hands them to ``NonNegativeCore`` as if they were
    the weights of a CP model, and puts the result back. The prior must be the sparse one.
    """

    signed = False
    diagonal = True
    shrinks = True

    @property
    def _inner(self) -> NonNegativeCore:
        return NonNegativeCore(self.prior)

    def start(
        self,
        structure: Structure,
        unshrunk: np.ndarray,
        evidence: np.ndarray,
        precisions: Precisions = (),
    ) -> Core:
        components, at = _find_diagonal(structure)
        diagonal = self._inner.start(components, unshrunk[at], evidence[at])
        return _expand_diagonal(diagonal, at, structure.size)

    def update(
        self, structure: Structure, core: Core, statistics: CoreStatistics, tau: float, joint: bool
    ) -> Core:
        components, at = _find_diagonal(structure)
        diagonal = _take_diagonal(core, at)
        statistics = _take_statistics(statistics, at)
        diagonal = self._inner.update(components, diagonal, statistics, tau, joint)
        return _expand_diagonal(diagonal, at, structure.size)

    def between(self, old: Core, new: Core, share: float) -> Core:
        # No structure is given here, so the diagonal is told by its precisions.
        precision = new.natural[1]
        at = np.flatnonzero(precision < _OFF_DIAGONAL_PRECISION)
        diagonal = self._inner.between(_take_diagonal(old, at), _take_diagonal(new, at), share)
        return _expand_diagonal(diagonal, at, len(new.mean))

    def draw(
        self,
        structure: Structure,
        core: Core,
        statistics: CoreStatistics,
        tau: float,
        rng: np.random.Generator,
        orthonormal: bool,
        accepts: Callable[[np.ndarray], bool] | None = None,
    ) -> Core:
        components, at = _find_diagonal(structure)

        def accepts_diagonal(values: np.ndarray) -> bool:
            assert accepts is not None
            whole = np.bincount(at, values, structure.size)
            return accepts(whole)

        test = None if accepts is None else accepts_diagonal
        diagonal = _take_diagonal(core, at)
        statistics = _take_statistics(statistics, at)
        diagonal = self._inner.draw(components, diagonal, statistics, tau, rng, orthonormal, test)
        return _expand_diagonal(diagonal, at, structure.size)

    def bound(self, structure: Structure, core: Core) -> float:
        components, at = _find_diagonal(structure)
        return self._inner.bound(components, _take_diagonal(core, at))
