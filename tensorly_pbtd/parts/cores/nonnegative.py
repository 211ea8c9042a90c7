"""Non-negative cores."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ...distributions import truncated
from ...structure.layout import Structure
from ..state import Core
from ..statistics import CoreStatistics
from .gaussian import GaussianCore


@dataclass(frozen=True)
class NonNegativeCore(GaussianCore):
    """This family has the prior of ``GaussianCore``, truncated at zero.

    Each element's posterior is a truncated normal, and they are updated one at a time.
    """

    signed = False

    @staticmethod
    def _conditionals(
        value: np.ndarray,
        statistics: CoreStatistics,
        tau: float,
        psi: np.ndarray,
        order: Iterable[int],
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Yield, for each element in ``order``, its slice, its shift and its precision.

        Each is conditional on the rest of ``value``, which the caller updates in place meanwhile.
        """
        matrix = statistics.matrix()
        diagonal = statistics.diagonal
        for element in order:
            at = slice(element, element + 1)
            shift = statistics.linear[at] - matrix[at] @ value + diagonal[at] * value[at]
            yield at, tau * shift, tau * diagonal[at] + psi[at]

    def _update_elements(
        self, core: Core, statistics: CoreStatistics, tau: float, psi: np.ndarray
    ) -> Core:
        mean = core.mean.copy()
        shifts, precisions = np.empty((2, len(mean)))
        order = range(len(mean))
        for at, shift, precision in self._conditionals(mean, statistics, tau, psi, order):
            mean[at] = truncated.mean(shift, precision, np.inf)
            shifts[at] = shift
            precisions[at] = precision
        mean, variance, entropy = truncated.moments(shifts, precisions, np.inf)
        return Core(mean, variance, entropy=float(entropy.sum()), natural=(shifts, precisions))

    def between(self, old: Core, new: Core, share: float) -> Core:
        shift, precision = (
            before + share * (after - before)
            for before, after in zip(old.natural, new.natural, strict=True)
        )
        mean, variance, entropy = truncated.moments(shift, precision, np.inf)
        return Core(mean, variance, old.precisions, float(entropy.sum()), (shift, precision))

    def _draw_elements(
        self,
        structure: Structure,
        core: Core,
        statistics: CoreStatistics,
        tau: float,
        rng: np.random.Generator,
        orthonormal: bool,
        reversible: bool,
    ) -> np.ndarray:
        value = core.mean.copy()
        psi = self.prior.expected(structure, core.precisions)
        order = rng.permutation(len(value)) if reversible else range(len(value))
        for at, shift, precision in self._conditionals(value, statistics, tau, psi, order):
            value[at] = truncated.draw(shift, precision, np.inf, rng)
        return value

    def bound(self, structure: Structure, core: Core) -> float:
        # Truncation at zero doubles each element's prior density.
        return super().bound(structure, core) + structure.size * np.log(2)
