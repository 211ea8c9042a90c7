"""The one score by which the search compares states. Every accepted move raises it.

    score = ELBO + what latent entries cost the bound + a credit for each switched-off element

The score depends on the state alone, so moves cannot go round in a circle. Both corrections undo a
looseness of the bound that would otherwise choose the structure:

- Latent entries count as data, which costs each parameter half the log of the observed share.
  Uncorrected, holes would prune real components.
- A given structure keeps its switched-off elements, whose bound is looser than that of one in use.
  Uncorrected, it would fill its spare room with noise. With ``rank="auto"`` they are removed.
"""

from __future__ import annotations

from dataclasses import dataclass

from ..data.tensor import Data
from ..model.model import Model
from ..model.state import State
from .limits import StructureLimits
from .settings import SETTINGS


def element_price(limits: StructureLimits) -> float:
    """What the score loses when one more core element comes into use."""
    return SETTINGS.element_cost if limits.ranks is None else SETTINGS.unused_credit


@dataclass(frozen=True, eq=False)
class Score:
    data: Data
    model: Model
    limits: StructureLimits

    def _unused(self, state: State) -> float:
        """Switched-off core elements, and the entries of columns that are held at their prior."""
        if self.limits.ranks is None or not self.model.core.shrinks:
            return 0.0
        in_use = state.structure.element_products(state.supported_columns()).sum()
        idle = sum(len(factor.mean) * len(factor.idle) for factor in state.factors)
        return float(state.structure.size - in_use + idle)

    def correction(self, state: State) -> float:
        """The score less the ELBO."""
        return self.model.looseness(self.data, state) + SETTINGS.unused_credit * self._unused(state)

    def __call__(self, state: State) -> float:
        return state.elbo + self.correction(state)
