"""What the engine asks of a family of cores."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from ...structure.layout import Structure
from ..state import Core
from ..statistics import CoreStatistics
from .precisions import CorePrior, Precisions, Sparse


@dataclass(frozen=True)
class CoreFamily(ABC):
    """The defaults are those of a point estimate. ``tau`` is the noise precision throughout."""

    signed: ClassVar[bool] = True
    #: Each core is a diagonal matrix.
    diagonal: ClassVar[bool] = False
    #: The prior switches off what the data do not support.
    shrinks: ClassVar[bool] = False

    prior: CorePrior = field(default_factory=Sparse)

    def variance(self, core: Core) -> np.ndarray | None:
        """Return each element's variance, or None if the family has none."""
        if self.shrinks:
            return core.variance
        return None

    def start(
        self,
        structure: Structure,
        unshrunk: np.ndarray,
        evidence: np.ndarray,
        precisions: Precisions = (),
    ) -> Core:
        """Return a core to sweep from. The arguments are those of ``CorePrior.settle``."""
        return Core(unshrunk, np.zeros_like(unshrunk))

    def stiffness(self, structure: Structure, core: Core, mode: int) -> np.ndarray | None:
        """Return the slope of the prior's energy under a change of basis, if that is allowed."""
        return None

    @abstractmethod
    def update(
        self, structure: Structure, core: Core, statistics: CoreStatistics, tau: float, joint: bool
    ) -> Core:
        """Return a core whose ELBO is no lower, unless the step is ``joint``."""

    def between(self, old: Core, new: Core, share: float) -> Core:
        """Return a posterior this share of the way from one to the other."""
        return new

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
        """Return a Gibbs draw, or with ``accepts`` the outcome of a Metropolis proposal."""
        return core

    def bound(self, structure: Structure, core: Core) -> float:
        """Return the expected log prior, plus the entropy."""
        return 0.0
