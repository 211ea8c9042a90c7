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
    """A core family is a prior on the core elements, with its update, ELBO term and Gibbs draw.

    The methods' defaults are those of a point estimate. Throughout, ``tau`` is the noise precision,
    and the statistics have not been multiplied by it.

    Attributes
    ----------
    prior : CorePrior
        The prior on the elements' precisions.
    """

    #: An element may be negative.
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
        """Return the slope of the prior's energy as the cores change their basis in this mode.

        It has the shape (R, R). It is None if the family does not allow for such a change.
        """
        return None

    @abstractmethod
    def update(
        self, structure: Structure, core: Core, statistics: CoreStatistics, tau: float, joint: bool
    ) -> Core:
        """Return the core that is updated from these statistics.

        A plain update cannot lower the ELBO. A ``joint`` one may take a longer step, which can.
        """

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
        """Return a Gibbs draw of the elements, and of their precisions.

        ``orthonormal`` says that every factor is. With ``accepts`` the draw is a Metropolis
        proposal, and the elements stay as they are unless that function returns True for it.
        """
        return core

    def bound(self, structure: Structure, core: Core) -> float:
        """Return the core's term of the ELBO: the expected log prior, plus the entropy."""
        return 0.0
