"""The cores of a model of sparse counts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...structure.layout import Structure
from ..state import Core
from ..statistics import CoreStatistics
from .family import CoreFamily


@dataclass(frozen=True)
class RateCore(CoreFamily):
    """This family estimates the core elements of sparse counts as points.

    They need no prior, since Gamma factors learn their scale. The ELBO still charges for each
    element in use, as it would under the other families.
    """

    signed = False

    def update(
        self, structure: Structure, core: Core, statistics: CoreStatistics, tau: float, joint: bool
    ) -> Core:
        """Return each element's counts over its exposure, with the variance of such a rate.

        ``statistics.linear`` holds the counts, and ``statistics.diagonal`` the exposures.
        """
        mean = statistics.linear / (statistics.diagonal + 1e-300)
        variance = mean**2 / (statistics.linear + self.prior.shape) + 1e-100
        precisions = self.prior.update(structure, mean**2 + variance)
        return Core(mean, variance, precisions, natural=(mean / variance, 1 / variance))

    def bound(self, structure: Structure, core: Core) -> float:
        """Return the charge for the elements in use: about 7 nats each, at the default shape."""
        return float(np.count_nonzero(core.mean) * np.log(self.prior.shape))
