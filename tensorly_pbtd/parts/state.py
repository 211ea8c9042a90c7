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
    """A factor is the posterior q(U) of one mode's loadings, with all blocks side by side.

    It has I rows, one for each slice of the mode, and R columns.

    Attributes
    ----------
    mean : ndarray of shape (I, R)
        E[U].
    gram : ndarray of shape (R, R)
        E[U'U].
    spread : ndarray of shape (R, R)
        ``gram - mean' mean``. It is kept apart because that difference cancels.
    entropy : float
        The entropy of q. The orthonormal and Gamma families keep minus the KL from the prior here,
        and the smooth ones add the terms of their correlation lengths.
    rows : ndarray or None
        Each row's covariance, (I, R, R), or one that all rows share, (1, R, R), or the variances
        of independent entries, (I, R). It is None for an orthonormal factor and for a point.
    own : object or None
        What only the factor's family needs, as a record that the family defines.
    """

    mean: np.ndarray
    gram: np.ndarray
    spread: np.ndarray
    entropy: float = 0.0
    rows: np.ndarray | None = None
    own: Any = None

    @classmethod
    def point(cls, value: np.ndarray) -> Factor:
        """Return a factor with this mean, (I, R), and no uncertainty."""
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
        """Return a factor whose rows have these means, and the (co)variances in ``rows``."""
        spread = _sum_covariances(rows, np.ones(len(mean)))
        return cls(mean, mean.T @ mean + spread, spread, entropy, rows, own)

    @property
    def variance(self) -> np.ndarray | float:
        """The variance of each entry, broadcastable to (I, R). It is zero without ``rows``."""
        if self.rows is None:
            return 0.0
        if self.rows.ndim == 2:
            return self.rows
        return self.rows.diagonal(axis1=1, axis2=2)

    def weighted_spread(self, weights: np.ndarray) -> np.ndarray:
        """Return the sum of the rows' covariances, (R, R), with a weight for each row.

        A factor without ``rows`` returns its unweighted ``spread``.
        """
        if self.rows is None:
            return self.spread
        return _sum_covariances(self.rows, weights)

    def row_traces(self, quadratic: np.ndarray) -> np.ndarray | float:
        """Return tr(H_i Cov_i) for each row i, which its variance adds to a squared error.

        ``quadratic`` is H: one matrix for all rows, (R, R), or one for each, (I, R, R).
        """
        if self.rows is None:
            return 0.0
        if self.rows.ndim == 2:
            return (self.rows * quadratic.diagonal(axis1=-2, axis2=-1)).sum(-1)
        return (self.rows * quadratic).sum((-1, -2))

    def moved(self, mean: np.ndarray) -> Factor:
        """Return a factor with the same uncertainty about another mean.

        The result is a point to sweep from, and not a posterior: its entropy is not updated.
        """
        return replace(self, mean=mean, gram=mean.T @ mean + self.spread)

    def times(self, matrix: np.ndarray) -> Factor:
        """Return the moments of ``U @ matrix``, as a point to sweep from.

        If the entries are independent, ``matrix`` must be diagonal so that they stay so.
        """

        def transform_moment(moment: np.ndarray) -> np.ndarray:
            return matrix.T @ moment @ matrix

        if self.rows is None:
            rows = None
        elif self.rows.ndim == 2:
            rows = self.rows * matrix.diagonal() ** 2
        else:
            rows = transform_moment(self.rows)
        gram = transform_moment(self.gram)
        spread = transform_moment(self.spread)
        own = None
        if self.own is not None:
            own = self.own.times(matrix)
        return Factor(self.mean @ matrix, gram, spread, rows=rows, own=own)


def _sum_covariances(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted sum of the rows' covariances, given in any form of ``Factor.rows``."""
    if rows.ndim == 2:
        return np.diag(weights @ rows)
    if len(rows) == 1:
        return rows[0] * weights.sum()
    return np.tensordot(weights, rows, 1)


@dataclass(frozen=True, eq=False)
class Core:
    """A core is the posterior q(G) of all blocks' core elements, which are independent.

    The K elements lie end to end in one vector, as the structure lays them out.

    Attributes
    ----------
    mean, variance : ndarray of shape (K,)
        The moments of each element.
    precisions : tuple of Gamma
        The posterior of the prior's precisions, psi: one for each set of ``CorePrior.owners``.
    entropy : float
        The entropy of q(G).
    natural : tuple of ndarray of shape (K,)
        For a non-negative core, the shifts and the precisions of its truncated normal elements.
    """

    mean: np.ndarray
    variance: np.ndarray
    precisions: tuple[Gamma, ...] = ()
    entropy: float = 0.0
    natural: tuple[np.ndarray, ...] = ()

    @property
    def second_moment(self) -> np.ndarray:
        """E[g^2] for each element."""
        return self.mean**2 + self.variance


@dataclass(frozen=True, eq=False)
class Transformed:
    """This is the posterior of a latent transform's parameters, with the data that it leaves.

    Attributes
    ----------
    data : Data
        The tensor that the multilinear model is to fit.
    bound : float
        The transform's term of the ELBO: its parameters' expected log prior, plus their entropy.
    own : object or None
        What only that kind of transform needs.
    """

    data: Data
    bound: float
    own: Any = None


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise is all that a likelihood has learnt from the data.

    Attributes
    ----------
    precisions : tuple of Gamma
        The posterior of the shared precision tau, or one for each mode or group of modes.
    parameters : mapping from str to float
        Point estimates, such as the degrees of freedom. They stay fixed while the ELBO is raised.
    rates : tuple of ndarray
        The rates of the precisions' priors, where those follow the fit. They too stay fixed.
    observations : Data or None
        The data as ``Entries``, with any precisions that stay fixed.
    working : Data or None
        The weighted pseudo-observations that the next sweep is to fit.
    constant : float
        The part of the log likelihood that only ``parameters`` change.
    transformed : Transformed or None
        What the last sweep made of the data, if the model has a latent transform.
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
    """A state is the whole variational posterior: everything that a sweep changes.

    Attributes
    ----------
    structure : Structure
        Where each block's columns and core elements lie.
    factors : tuple of Factor
        The posterior of each mode's factor.
    core : Core
        The posterior of the core elements.
    factor_precisions : tuple of Gamma, Wishart or None
        For each mode, the posterior of its prior's precision, or None if that is not learnt.
    noise : Noise
        What the likelihood has learnt.
    elbo : float
        The evidence lower bound. It is minus infinity until a sweep has made this a posterior.
    residual : float or None
        The sum of the mean's squared residuals at the observed entries, if a sweep has it.
    curvatures : mapping from int to ndarray
        By mode, the H that gave the factor, where the next sweep averages its own H with that.
    stand_in : Data or None
        For a start, a compressed tensor on which its first sweeps have the data's own ELBO.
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
        """The block terms that the means of the factors and of the core make up."""
        return Terms(self.structure, self.core.mean, tuple(f.mean for f in self.factors))

    def supported_columns(self) -> list[np.ndarray]:
        """Return, for each mode, a mask of the columns that the data support.

        Such a column multiplies a core element that is more than two standard deviations from
        zero, and none of whose columns is all zeros.
        """
        structure = self.structure
        is_clear_of_zero = self.core.mean**2 > 4 * self.core.variance
        nonzero_columns = [factor.mean.any(0) for factor in self.factors]
        has_all_columns = structure.element_products(nonzero_columns) > 0
        in_use = is_clear_of_zero & has_all_columns
        return [structure.column_sums(in_use, mode) > 0 for mode in range(structure.order)]
