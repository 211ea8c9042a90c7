"""Parameters that stand between the data and the multilinear model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

from ..data.tensor import Data
from .likelihoods.likelihood import Likelihood
from .state import State, Transformed


@dataclass(frozen=True, eq=False, kw_only=True)
class LatentTransform(ABC):
    """A latent transform is a learnt change to the data, such as the removal of offsets.

    Each sweep updates it first, and then fits the data as it has left them.

    Attributes
    ----------
    first : Transformed or None
        The data from which the search takes its first starts, if those are not the given data.
    flattened_mode : int or None
        The mode across which ``first`` has been centred. Starts from there lack the means of
        their columns in this mode.
    """

    first: Transformed | None = None
    flattened_mode: int | None = None

    @abstractmethod
    def update(self, data: Data, state: State, likelihood: Likelihood) -> Transformed:
        """Return the best posterior of its parameters for this state."""
