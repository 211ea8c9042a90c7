"""The prior that the maps of (L, L, 1) terms sum to one: a further band, all of ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..data.tensor import Data
from ..structure.layout import Structure
from .squared_error import SquaredError
from .state import Core, Factor
from .statistics import CoreStatistics, RowStatistics


@dataclass(frozen=True, eq=False)
class Closure:
    """A made-up band of ones, which the maps must fit beside the tensor's own bands.

    Attributes
    ----------
    shape : the tensor's
    mode : the mode of the spectra
    precision : how closely each position's shares must sum to one
    """

    shape: tuple[int, ...]
    mode: int
    precision: float

    @cached_property
    def _ones(self) -> Data:
        ones = np.ones([1 if n == self.mode else length for n, length in enumerate(self.shape)])
        return Data.compressed(ones, None, ones.size, 0.0, 0.0)

    def _error(self, structure: Structure, factors: Sequence[Factor]) -> SquaredError:
        """Return the least-squares problem of that band, in which every spectrum is one."""
        factors = list(factors)
        factors[self.mode] = Factor.point(np.ones((1, structure.widths[self.mode])))
        return SquaredError(self._ones, structure, factors, [None] * len(factors))

    def rows(
        self,
        structure: Structure,
        factors: Sequence[Factor],
        core: tuple[np.ndarray, np.ndarray | None],
        mode: int,
    ) -> RowStatistics | None:
        """Return its weighted statistics for a factor of the maps, given the core's moments."""
        if mode == self.mode:
            return None
        return self._error(structure, factors).rows(mode, *core).weighted(self.precision)

    def core(self, structure: Structure, factors: Sequence[Factor]) -> tuple[CoreStatistics, float]:
        """Return its statistics for the core, and their precision."""
        return self._error(structure, factors).core(), self.precision

    def bound(self, structure: Structure, factors: Sequence[Factor], core: Core) -> float:
        """Return its term of the ELBO."""
        # The prior's normalising constant is left out. It could only add to the evidence.
        error = self._error(structure, factors)
        return -self.precision * error.total(core, error.core())[0] / 2
