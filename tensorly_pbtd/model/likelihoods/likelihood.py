"""What the engine asks of a likelihood.

The engine solves weighted least-squares problems and nothing else. A likelihood gives it a
precision and a pseudo-observation for each entry. The precision is the product of three parts:
``precision``, each mode's ``weights``, and the entries' own weights in ``working_data``. So a
likelihood whose precision is a product over modes costs no more than a plain one.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from ...data.tensor import Data
from ...data.tiles import Weights
from ..priors import VAGUE
from ..squared_error import SquaredError
from ..state import Core, Noise
from ..statistics import CoreStatistics


class NoiseUpdate(NamedTuple):
    """``bound`` is the expected log likelihood less the KL; ``residual`` as in ``State``."""

    noise: Noise
    bound: float
    residual: float | None = None


@dataclass(frozen=True, eq=False)
class Likelihood(ABC):
    """How the data scatter about the model.

    Attributes
    ----------
    shape, rate : of the Gamma prior on a noise precision; with no rate, the default one
    modes : those whose slices each have a precision
    """

    name: ClassVar[str]
    shape: float = VAGUE
    rate: float | None = None
    modes: tuple[int, ...] = ()

    def for_data(self, data: Data) -> Likelihood:
        """With the defaults that depend on these data."""
        return self

    @abstractmethod
    def start(self, data: Data, precision: float, weights: Weights = ()) -> Noise:
        """Noise of this precision once the slices are whitened by ``weights``."""

    def precision(self, noise: Noise) -> float:
        """The part of the precision that all entries share."""
        return 1.0

    def weights(self, noise: Noise, order: int) -> list[np.ndarray | None]:
        """For each mode, its slices' precisions or None."""
        return [None] * order

    def working_data(self, data: Data, noise: Noise) -> Data:
        """The pseudo-observations, with whatever weights the entries have of their own."""
        return data

    def typical_precision(self, noise: Noise) -> float:
        return float(np.prod([q.value.mean() for q in noise.precisions]))

    @abstractmethod
    def update(
        self,
        error: SquaredError,
        core: Core,
        statistics: CoreStatistics,
        rng: np.random.Generator | None,
    ) -> NoiseUpdate:
        """The best noise for the factors in ``error`` and this core; with ``rng``, a draw."""
