"""What the engine asks of a factor family."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy.linalg

from ...distributions.precisions import Gamma, Wishart
from ...structure.algebra import polar
from ...structure.layout import Structure
from ..state import Factor
from ..statistics import RowStatistics

#: The posterior of the precision of a factor's prior, or None if that is not learnt.
Precision = Gamma | Wishart | None


class FactorContext(NamedTuple):
    """A context is what a factor's update needs to know beside the data's statistics.

    Attributes
    ----------
    structure : Structure
        Where each block's columns and core elements lie.
    mode : int
        The mode whose factor is updated. The factor has I rows and R columns.
    precision : ndarray
        The expected precision of the factor's prior. It is broadcastable to (I, R), or else a
        matrix of shape (1, R, R).
    stiffness : ndarray of shape (R, R), or None
        What the core prior charges for moving scale from the factor into the cores.
    damping : float
        How much a joint update is shortened, as in the Levenberg-Marquardt method.
    reversible : bool
        Whether a draw is a Metropolis proposal, whose steps must come in a random order.
    """

    structure: Structure
    mode: int
    precision: np.ndarray = np.ones((1, 1))
    stiffness: np.ndarray | None = None
    damping: float = 0.0
    reversible: bool = False


def _find_nonnegative_basis(factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return non-negative columns, and a matrix such that their product is about ``factor``."""
    width = factor.shape[1]
    if factor.min() >= 0:
        return factor, np.eye(width)
    if width == 1:
        # Keep the sign that has the larger sum of squares.
        sign = np.sign(np.sum(factor * np.abs(factor))) or 1.0
        return np.maximum(sign * factor, 0), np.array([[sign]])
    # Pivoting finds the most extreme rows. Each is taken to have a single non-zero column.
    pivots = scipy.linalg.qr(factor.T, mode="r", pivoting=True)[1]
    corners = factor[pivots[:width]]
    return np.maximum(factor @ np.linalg.pinv(corners), 0), corners


@dataclass(frozen=True, eq=False)
class Family(ABC):
    """A family is a prior on one mode's factor, with its update, ELBO term and Gibbs draw.

    A family holds no posterior: its methods take a ``Factor``, of I rows and R columns, and return
    a new one. A subclass must give ``name`` and ``update``. The class variables below tell the rest
    of the package what it may assume about the factor.
    """

    #: The family's name in results, and in ``constraints`` if it can be asked for there.
    name: ClassVar[str]
    #: The columns of each block are orthonormal, so E[U'U] is known there.
    orthonormal: ClassVar[bool] = False
    #: A column may change sign, and a block's columns may be mixed.
    signed: ClassVar[bool] = True
    #: The data have a say in the factor.
    learnt: ClassVar[bool] = True
    #: The posterior has a variance.
    uncertain: ClassVar[bool] = True
    #: The prior sets a column's length, so results may show it at unit length.
    scalable: ClassVar[bool] = False
    #: All of the factor's columns are orthonormal, so it has no more of them than rows.
    orthogonal: ClassVar[bool] = False
    #: Linear response can tell how its CP components trade off.
    responds: ClassVar[bool] = True
    #: Its columns carry the data's units, so that the cores have none.
    has_units: ClassVar[bool] = False
    #: Neighbouring rows are alike.
    smooth: ClassVar[bool] = False
    #: The order of the rows is constrained, so they cannot be drawn or added one by one.
    ordered: ClassVar[bool] = False
    #: The members of ``FactorPosterior`` that it fills: first those that it always does, and then
    #: those that it does unless it is sampled.
    stores: ClassVar[tuple[tuple[str, ...], tuple[str, ...]]] = ((), ())

    @property
    def rotatable(self) -> bool:
        """Whether the prior is unchanged by rotating a block's columns."""
        return False

    @property
    def unconstrained(self) -> bool:
        """Whether the mean's rows can move freely, each under ``added_curvature``."""
        return False

    def added_curvature(self, factor: Factor, context: FactorContext) -> np.ndarray:
        """Return what the prior adds to a row's normal equations, (R, R)."""
        return np.zeros_like(factor.gram)

    @property
    def pinned(self) -> bool:
        """Whether the user has tied the columns to given directions."""
        return False

    @property
    def idles(self) -> bool:
        """Whether switched-off columns must be held at their prior to stay off."""
        return False

    def idle_columns(self, factor: Factor) -> frozenset[int]:
        """Return the columns that are held at their prior."""
        return frozenset()

    def with_columns(self, keep: np.ndarray) -> Family:
        """Return the family for a factor that is cut down to the marked columns."""
        return self

    def placed_at(self, positions: np.ndarray | None) -> Family:
        """Return the family for rows that lie at these positions, if their order matters to it."""
        return self

    def for_rows(self, rows: np.ndarray | slice) -> Family:
        """Return the family for a factor that has only these of the rows."""
        return self

    def prior_directions(self) -> np.ndarray | None:
        """Return the directions that the user has drawn the columns to, if any."""
        return None

    def random_curves(self, width: int, rng: np.random.Generator) -> np.ndarray | None:
        """Return random columns that change slowly, if the family's do."""
        return None

    def cancelled_size(self, factor: Factor) -> float:
        """Return the size of the terms that cancel in its ELBO term, which sets the rounding."""
        return 0.0

    def ridge(
        self, factor: Factor, quadratic: np.ndarray, context: FactorContext
    ) -> np.ndarray | None:
        """Return the matrix, (R, R), that stands in for a prior when new rows are scored.

        ``quadratic`` is the data's H. A family whose rows have a prior of their own returns None.
        """
        return None

    def first_draw(
        self, factor: Factor, context: FactorContext, rng: np.random.Generator
    ) -> Factor:
        """Return a point of the variational posterior that meets the constraints."""
        return Factor.point(factor.mean.copy())

    def lengths(self, factor: np.ndarray) -> np.ndarray:
        """Return what to divide the columns by, to bring them to the prior's scale."""
        return np.linalg.norm(factor, axis=0)

    def conform(self, factor: np.ndarray, mixable: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return one block's columns as the prior allows them, and a matrix for its core.

        The columns times the matrix give ``factor``, apart from negative values that are cut off.
        ``mixable`` says that the core can take up any matrix.
        """
        if self.signed and (mixable or self.orthonormal):
            return polar(factor)
        matrix = np.eye(factor.shape[1])
        if not self.signed:
            factor, matrix = _find_nonnegative_basis(factor)
        lengths = self.lengths(factor)
        return factor / np.maximum(lengths, 1e-100), lengths[:, None] * matrix

    def start(self, mean: np.ndarray, context: FactorContext) -> Factor:
        """Return a factor to sweep from. Columns of zeros are switched off."""
        return Factor.point(mean)

    @abstractmethod
    def update(self, factor: Factor, statistics: RowStatistics, context: FactorContext) -> Factor:
        """Return the factor after one step on these statistics, which cannot lower the ELBO."""

    def joint_update(
        self, factor: Factor, statistics: RowStatistics, context: FactorContext
    ) -> tuple[Factor, np.ndarray | None]:
        """Return the factor after a longer step than ``update``, with the same fixed points.

        The second value is a matrix, (R, R), that the cores must absorb in this mode, or None.
        """
        return self.update(factor, statistics, context), None

    def draw(
        self,
        factor: Factor,
        statistics: RowStatistics,
        context: FactorContext,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Return the value, (I, R), that one Gibbs step from ``factor.mean`` arrives at."""
        return factor.mean

    def drawn(self, value: np.ndarray, context: FactorContext, rng: np.random.Generator) -> Factor:
        """Return the factor at a drawn value, with a draw of any parameters of its own."""
        return Factor.point(value)

    def between(self, old: Factor, new: Factor, share: float) -> Factor:
        """Return a posterior that lies this share of the way from one to the other."""
        return new

    def log_prior(self, factor: Factor, precision: Precision) -> float:
        """Return the part of E[log p(U)] that is not in ``factor.entropy``."""
        return 0.0

    def variances(self, factor: Factor, context: FactorContext) -> np.ndarray:
        """Return the variance of each entry."""
        return np.broadcast_to(factor.variance, factor.mean.shape).copy()

    def parameters(self, factor: Factor, precision: Precision) -> dict[str, Any]:
        """Return the members of ``FactorPosterior`` that describe q beyond its moments."""
        return {}
