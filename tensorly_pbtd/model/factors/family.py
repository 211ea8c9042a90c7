"""What the engine asks of a factor family, and the two that have no uncertainty."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from ...structure.algebra import polar, row_products, solve_rows
from ...structure.layout import Structure
from ..squared_error import RowStatistics
from ..state import Factor


class Place(NamedTuple):
    """Where a factor stands in the model.

    Attributes
    ----------
    precision : its prior's expected precision: broadcastable to (I, R), or a matrix (1, R, R)
    stiffness : (R, R), what the core prior charges for moving scale into the cores
    damping : shortens a leap, as in the Levenberg-Marquardt method
    """

    structure: Structure
    mode: int
    precision: np.ndarray = np.ones((1, 1))
    stiffness: np.ndarray | None = None
    damping: float = 0.0


@dataclass(frozen=True, eq=False)
class Family(ABC):
    """A prior on one mode's factor, with its variational update and its Gibbs draw."""

    name: ClassVar[str]
    #: The columns of each block are orthonormal, so E[U'U] is known there.
    orthonormal: ClassVar[bool] = False
    #: A column may change sign, and a block's columns may be mixed.
    signed: ClassVar[bool] = True

    @property
    def rotatable(self) -> bool:
        """Whether the prior is unchanged by rotating a block's columns."""
        return False

    @property
    def pinned(self) -> bool:
        """Whether the user has tied the columns to given directions."""
        return False

    @property
    def idles(self) -> bool:
        """Whether switched-off columns must be held at their prior to stay off."""
        return False

    def start(self, mean: np.ndarray, place: Place) -> Factor:
        """A factor to sweep from. Columns of zeros are switched off."""
        return Factor.point(mean)

    @abstractmethod
    def update(self, factor: Factor, statistics: RowStatistics, place: Place) -> Factor:
        """A step that cannot lower the ELBO."""

    def leap(
        self, factor: Factor, statistics: RowStatistics, place: Place
    ) -> tuple[Factor, np.ndarray | None]:
        """A longer step with the same fixed points, and a matrix for the cores to absorb."""
        return self.update(factor, statistics, place), None

    def draw(
        self, factor: Factor, statistics: RowStatistics, place: Place, rng: np.random.Generator
    ) -> np.ndarray:
        """A Gibbs step from ``factor.mean``."""
        return factor.mean


@dataclass(frozen=True, eq=False)
class Fixed(Family):
    """A factor that keeps its starting value."""

    name = "fixed"
    signed = False

    @property
    def pinned(self) -> bool:
        return True

    def update(self, factor: Factor, statistics: RowStatistics, place: Place) -> Factor:
        return factor


@dataclass(frozen=True, eq=False)
class LeastSquares(Family):
    """A point estimate under a flat prior: one step of alternating least squares."""

    name = "least squares"

    def update(self, factor: Factor, statistics: RowStatistics, place: Place) -> Factor:
        # Damping towards the present value keeps undetermined directions where they are.
        diagonal = statistics.quadratic.diagonal(axis1=-2, axis2=-1).reshape(-1, len(factor.gram))
        damping = 1e-11 * diagonal.max(0) + 1e-20 * diagonal.max() + 1e-100
        linear = statistics.linear + damping * factor.mean
        return Factor.point(solve_rows(statistics.quadratic + np.diag(damping), linear))

    def leap(
        self, factor: Factor, statistics: RowStatistics, place: Place
    ) -> tuple[Factor, np.ndarray | None]:
        mean = self.update(factor, statistics, place).mean
        absorbed = np.zeros_like(factor.gram)
        for group in place.structure.groups:
            frames, absorbed[group.diagonal(place.mode)] = polar(group.factors(mean, place.mode))
            group.set_factors(mean, place.mode, frames)
        return Factor.point(mean), absorbed


@dataclass(frozen=True, eq=False)
class NonNegativeLeastSquares(Family):
    """A non-negative point estimate, one column at a time."""

    name = "non-negative least squares"
    signed = False

    def update(self, factor: Factor, statistics: RowStatistics, place: Place) -> Factor:
        mean, (linear, quadratic, _) = factor.mean.copy(), statistics
        for column in 2 * list(range(mean.shape[1])):
            pull = linear[:, column] - row_products(quadratic, mean, column)
            step = pull / np.maximum(quadratic[..., column, column], 1e-100)
            mean[:, column] = np.maximum(mean[:, column] + step, 1e-12)
        return Factor.point(mean)
