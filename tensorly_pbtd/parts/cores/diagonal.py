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

_OFF = 1e40  # the precision shown for the other elements, far beyond what rounding can resolve


@lru_cache(maxsize=16)
def _diagonal(structure: Structure) -> tuple[Structure, np.ndarray]:
    """Return the elements on the diagonals, and a structure of as many components."""
    numbers = structure.cores(np.arange(structure.size))
    at = np.concatenate([np.atleast_2d(block.squeeze()).diagonal() for block in numbers])
    return structure_of(((1,) * structure.order,) * len(at)), at


def _on_diagonal(core: Core, at: np.ndarray) -> Core:
    precisions = tuple(Gamma(q.shape, q.rate[at], q.value[at]) for q in core.precisions)
    natural = tuple(values[at] for values in core.natural)
    return Core(core.mean[at], core.variance[at], precisions, core.entropy, natural)


def _whole(core: Core, at: np.ndarray, size: int) -> Core:
    def placed(values: np.ndarray, elsewhere: float) -> np.ndarray:
        whole = np.full(size, elsewhere)
        whole[at] = values
        return whole

    precisions = tuple(
        Gamma(q.shape, placed(q.rate, q.shape / _OFF), placed(q.value, _OFF))
        for q in core.precisions
    )
    natural = tuple(map(placed, core.natural, (0.0, _OFF)))
    variance = placed(core.variance, core.variance.any() / _OFF)
    return Core(placed(core.mean, 0.0), variance, precisions, core.entropy, natural)


def _statistics(statistics: CoreStatistics, at: np.ndarray) -> CoreStatistics:
    return CoreStatistics.of(statistics.linear[at], statistics.part(at), statistics.diagonal[at])


@dataclass(frozen=True)
class DiagonalCore(CoreFamily):
    """``NonNegativeCore`` on the diagonals, under the sparse prior."""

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
        small, at = _diagonal(structure)
        return _whole(self._inner.start(small, unshrunk[at], evidence[at]), at, structure.size)

    def update(
        self, structure: Structure, core: Core, statistics: CoreStatistics, tau: float, joint: bool
    ) -> Core:
        small, at = _diagonal(structure)
        core = self._inner.update(
            small, _on_diagonal(core, at), _statistics(statistics, at), tau, joint
        )
        return _whole(core, at, structure.size)

    def between(self, old: Core, new: Core, share: float) -> Core:
        at = np.flatnonzero(new.natural[1] < _OFF)
        core = self._inner.between(_on_diagonal(old, at), _on_diagonal(new, at), share)
        return _whole(core, at, len(new.mean))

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
        small, at = _diagonal(structure)

        def accepted(values: np.ndarray) -> bool:
            return accepts is None or accepts(np.bincount(at, values, structure.size))

        parts = small, _on_diagonal(core, at), _statistics(statistics, at), tau, rng, orthonormal
        return _whole(self._inner.draw(*parts, accepts and accepted), at, structure.size)

    def bound(self, structure: Structure, core: Core) -> float:
        small, at = _diagonal(structure)
        return self._inner.bound(small, _on_diagonal(core, at))
