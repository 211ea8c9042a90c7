"""Parameters that stand between the data and the multilinear model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

from ..data.tensor import Data
from .likelihoods.likelihood import Likelihood
from .state import State, Transformed


@dataclass(frozen=True, eq=False, kw_only=True)
class LatentTransform(ABC):
    """Each sweep updates it first, and then fits the data as it has left them.

    ``first`` has the data from which the search takes its first starts, if not the given ones.
    Starts from there lack the means of their columns in ``flattened_mode``.
    """

    first: Transformed | None = None
    flattened_mode: int | None = None

    @abstractmethod
    def update(self, data: Data, state: State, likelihood: Likelihood) -> Transformed:
        """Return the best posterior of its parameters for this state."""
