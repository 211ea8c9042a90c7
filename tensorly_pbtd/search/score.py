"""The one score by which the search compares states. Every accepted move raises it.

    score = ELBO + what latent entries cost the bound + credits for core elements that say nothing

The score depends on the state alone, so moves cannot go round in a circle. Each correction undoes a
looseness of the bound that would otherwise choose the structure:

- Latent entries count as data, which costs each parameter half the log of the observed share.
  Uncorrected, holes would prune real components.
- A given structure keeps its switched-off elements, whose bound is looser than that of one in use.
  Uncorrected, it would fill its spare room with noise. With ``rank="auto"`` they are removed.
- A core that is a matrix is diagonal in its own singular vectors, but the sparse prior charges for
  all its elements. Uncorrected, ``rank="auto"`` would cut large (L, L, 1) terms into pieces.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ..data.tensor import Data
from ..parts.cores.precisions import Sparse
from ..parts.model import Model
from ..parts.state import State
from .limits import StructureLimits

#: What the default prior charges for a core element, used or not: minus the log of its shape.
_ELEMENT_COST = 7.0
#: What the score gives back for each switched-off element of a given structure. Their bound is
#: looser by one to two nats. With less, spare room fills with noise. With more,
#: faint components are pruned.
_UNUSED_CREDIT = 1.0


def element_price(limits: StructureLimits) -> float:
    """Return the nats that the score loses when one more core element comes into use."""
    if limits.ranks is None:
        return _ELEMENT_COST
    return _UNUSED_CREDIT


def priced_elements(limits: StructureLimits, rank: Sequence[int]) -> int:
    """Return how many core elements the score charges for, in a block of this rank.

    With the rank left open, a core that is a matrix pays for its diagonal, and unless a form was
    given, for one pair beside it.
    """
    wide = [width for width in rank if width > 1]
    if limits.ranks is not None or len(wide) != 2:
        return math.prod(rank)
    # With one pair charged, the ELBO alone decides between two components and a 2x2 core. A form
    # says that such cores are expected.
    return min(wide) + (0 if limits.form else 2)


@dataclass(frozen=True, eq=False)
class Score:
    """The score is a function from a state to its corrected ELBO, in nats.

    Attributes
    ----------
    data : what the states were swept on
    model : the model of the states
    limits : say whether the structure was given, which decides the credits
    """

    data: Data
    model: Model
    limits: StructureLimits

    def _count_unused(self, state: State) -> float:
        """Count a given structure's switched-off core elements, and its idle loadings.

        Idle loadings are the entries of columns that are held at their prior.
        """
        if self.limits.ranks is None or not self.model.core.shrinks:
            return 0.0
        elements_in_use = state.structure.element_products(state.supported_columns()).sum()
        idle_loadings = 0
        for family, factor in zip(self.model.families, state.factors, strict=True):
            idle_loadings += len(factor.mean) * len(family.idle_columns(factor))
        return float(state.structure.size - elements_in_use + idle_loadings)

    def _count_off_diagonal(self, state: State) -> int:
        """Count the elements of matrix cores that the sparse prior charges for, but the score not.

        Only cores that can be turned to their diagonal form count.
        """
        families = self.model.families
        core = self.model.core
        if not (core.signed and isinstance(core.prior, Sparse)) or len(families) < 3:
            return 0
        count = 0
        for rank in state.structure.ranks:
            modes = zip(families, rank, strict=True)
            if all(family.rotatable for family, width in modes if width > 1):
                count += math.prod(rank) - priced_elements(self.limits, rank)
        return count

    def correction(self, state: State) -> float:
        """Return the score less the ELBO."""
        credit = _UNUSED_CREDIT * self._count_unused(state)
        credit += _ELEMENT_COST * self._count_off_diagonal(state)
        return self.model.looseness(self.data, state) + credit

    def __call__(self, state: State) -> float:
        return state.elbo + self.correction(state)
