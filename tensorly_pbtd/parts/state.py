"""The variational posterior during a fit, in units of the data's root mean square."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..data.tensor import Data
from ..distributions.precisions import Gamma, Wishart
from ..structure.layout import Structure
from ..structure.terms import Terms


@dataclass(frozen=True, eq=False)
class Factor:
    """q(U) for one mode, all blocks side by side: I rows and R columns.

    Attributes
    ----------
    mean : E[U], (I, R)
    gram : E[U'U], (R, R)
    spread : ``gram - mean' mean``, kept apart because that difference cancels
    entropy : of q; for orthonormal families, minus the KL from the prior
    rows : each row's covariance (I or 1, R, R) or variances (I, R); None if orthonormal or a point
    own : what only its family needs, as a record of that family's; None for a point
    """

    mean: np.ndarray
    gram: np.ndarray
    spread: np.ndarray
    entropy: float = 0.0
    rows: np.ndarray | None = None
    own: Any = None

    @classmethod
    def point(cls, value: np.ndarray) -> Factor:
        gram = value.T @ value
        return cls(value, gram, np.zeros_like(gram))

    @classmethod
    def from_rows(
        cls,
        mean: np.ndarray,
        rows: np.ndarray,
        entropy: float = 0.0,
        own: Any = None,
    ) -> Factor:
        spread = _summed(rows, np.ones(len(mean)))
        return cls(mean, mean.T @ mean + spread, spread, entropy, rows, own)

    @property
    def variance(self) -> np.ndarray | float:
        """Of each entry, for the families that have ``rows``."""
        if self.rows is None:
            return 0.0
        if self.rows.ndim == 2:
            return self.rows
        return self.rows.diagonal(axis1=1, axis2=2)

    def weighted_spread(self, weights: np.ndarray) -> np.ndarray:
        if self.rows is None:
            return self.spread
        return _summed(self.rows, weights)

    def row_traces(self, quadratic: np.ndarray) -> np.ndarray | float:
        """tr(H_i Cov_i) for each row."""
        if self.rows is None:
            return 0.0
        if self.rows.ndim == 2:
            return (self.rows * quadratic.diagonal(axis1=-2, axis2=-1)).sum(-1)
        return (self.rows * quadratic).sum((-1, -2))

    def moved(self, mean: np.ndarray) -> Factor:
        """The same uncertainty about another mean: a point to sweep from, not a posterior."""
        return replace(self, mean=mean, gram=mean.T @ mean + self.spread)

    def times(self, matrix: np.ndarray) -> Factor:
        """The moments of U @ matrix, to sweep from. Independent entries need a diagonal matrix."""

        def both_sides(moment: np.ndarray) -> np.ndarray:
            return matrix.T @ moment @ matrix

        rows = self.rows
        if rows is not None:
            rows = rows * matrix.diagonal() ** 2 if rows.ndim == 2 else both_sides(rows)
        gram = both_sides(self.gram)
        spread = both_sides(self.spread)
        own = None if self.own is None else self.own.times(matrix)
        return Factor(self.mean @ matrix, gram, spread, rows=rows, own=own)


def _summed(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    if rows.ndim == 2:
        return np.diag(weights @ rows)
    if len(rows) == 1:
        return rows[0] * weights.sum()
    return np.tensordot(weights, rows, 1)


@dataclass(frozen=True, eq=False)
class Core:
    """q(G): independent elements, laid out as the structure says.

    Attributes
    ----------
    precisions : q of the core prior's precisions, psi
    natural : shift and precision, for a non-negative core
    """

    mean: np.ndarray
    variance: np.ndarray
    precisions: tuple[Gamma, ...] = ()
    entropy: float = 0.0
    natural: tuple[np.ndarray, ...] = ()

    @property
    def second_moment(self) -> np.ndarray:
        return self.mean**2 + self.variance


@dataclass(frozen=True, eq=False)
class Transformed:
    """q of a latent transform's parameters.

    Attributes
    ----------
    data : the tensor that the multilinear model is to fit
    bound : the parameters' expected log prior, plus their entropy
    own : what only that kind of transform needs
    """

    data: Data
    bound: float
    own: Any = None


@dataclass(frozen=True, eq=False)
class Noise:
    """What a likelihood has learnt.

    Attributes
    ----------
    precisions : q of the shared precision tau, or of those of each mode or group of modes
    parameters : such as the degrees of freedom; they stay fixed while the ELBO is raised
    rates : of the precisions' priors, where those follow the fit; they too stay fixed
    observations : the data as ``Entries``, with any precisions that stay fixed
    working : the pseudo-observations for the next sweep
    constant : the part of the log likelihood that only ``parameters`` change
    transformed : what the last sweep made of the data, if the model has a latent transform
    """

    precisions: tuple[Gamma, ...]
    parameters: Mapping[str, float] = field(default_factory=dict)
    rates: tuple[np.ndarray, ...] = ()
    observations: Data | None = None
    working: Data | None = None
    constant: float = 0.0
    transformed: Transformed | None = None


@dataclass(frozen=True, eq=False)
class State:
    """Everything that a sweep changes.

    Attributes
    ----------
    factor_precisions : for each mode, q of its prior's precision if that is learnt
    noise : what the likelihood has learnt
    elbo : minus infinity until a sweep has made this a posterior
    residual : the mean's sum of squared observed residuals, where a sweep has it for free
    curvatures : by mode, the H that gave the factor, where the next one is averaged with that
    stand_in : for a start, a compressed tensor on which its first sweeps have the data's own ELBO
    """

    structure: Structure
    factors: tuple[Factor, ...]
    core: Core
    factor_precisions: tuple[Gamma | Wishart | None, ...]
    noise: Noise
    elbo: float = -np.inf
    residual: float | None = None
    curvatures: Mapping[int, np.ndarray] = field(default_factory=dict)
    stand_in: Data | None = None

    @property
    def terms(self) -> Terms:
        return Terms(self.structure, self.core.mean, tuple(f.mean for f in self.factors))

    def supported_columns(self) -> list[np.ndarray]:
        """For each mode, the columns that multiply a core element two deviations from zero."""
        alive = self.core.mean**2 > 4 * self.core.variance
        alive &= self.structure.element_products([f.mean.any(0) for f in self.factors]) > 0
        return [self.structure.column_sums(alive, n) > 0 for n in range(self.structure.order)]
