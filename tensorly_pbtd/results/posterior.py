"""The posterior as users see it: immutable records, in the data's units."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, TypeVar

import numpy as np

from ..structure.layout import Ranks, Structure, structure_of
from ..structure.terms import Terms

Record = TypeVar("Record")


@dataclass(frozen=True, eq=False, repr=False)
class FactorPosterior:
    """The posterior of one mode's factor U: I rows, and the blocks' R columns side by side.

    Members that a family does not have are None.

    Attributes
    ----------
    family, prior : str
        As in ``constraints``, such as ``"nonneg"`` and ``"ard"``; ``family`` is ``"orthonormal"``
        by default, ``"fixed"`` for a fixed mode, and ``"nonneg gamma"`` for large sparse counts.
    mean, std : (I, R)
        E[U], and each entry's standard deviation. For CP, ``std`` alone includes the trade-offs
        between components; the other members are those of the variational posterior.
    second_moment : (R, R)
        E[U'U].
    concentration : (I, R)
        F of the matrix von Mises-Fisher distribution.
    ridge : (R, R)
        What an orthonormal factor adds to the normal equations of a row.
    row_covariance : (I or 1, R, R)
        Of a normal factor's rows. For an orthonormal factor, what missing entries add.
    shift, precision : (I, R)
        A truncated entry u has density proportional to exp(shift u - precision u^2 / 2).
    prior_precision : (1 or I, R), or (R, R) for the Wishart prior
        The posterior mean of the prior's precision, in units of 1 / I.
    prior_shape, prior_rate : like ``prior_precision``
        Its Gamma parameters; for a Wishart, the degrees of freedom and the inverse scale. For
        ``"nonneg gamma"``, those of the entries' own prior.
    draws : (n, I, R)
        The aligned Gibbs draws.
    correlation_length : (R,)
        In a smooth mode, the number of typical steps over which each column's prior correlation
        falls to 1 / e.
    """

    family: str
    prior: str
    mean: Any
    std: Any
    second_moment: Any
    concentration: Any = None
    ridge: Any = None
    row_covariance: Any = None
    shift: Any = None
    precision: Any = None
    prior_precision: Any = None
    prior_shape: Any = None
    prior_rate: Any = None
    draws: Any = None
    correlation_length: Any = None

    def __repr__(self) -> str:
        return f"FactorPosterior({self.family}, shape={tuple(self.mean.shape)})"


@dataclass(frozen=True, eq=False, repr=False)
class CorePosterior:
    """The posterior of the K core elements: block after block, each in C order.

    For CP these are the weights. ``Posterior.core_means`` and its like give them by block.

    Attributes
    ----------
    family, prior : str
        ``"normal"`` or ``"nonneg"``, and the core prior.
    mean, std, second_moment : (K,)
        E[g], its standard deviation, and E[g^2]. For CP, ``std`` alone includes the trade-offs.
    prior_precision : (K,)
        E[psi].
    prior_shape, prior_rate : (1, K), or (N, K) for the ARD prior
        The Gamma variables whose product is each element's psi.
    shift, precision : (K,)
        A non-negative element g has density proportional to exp(shift g - precision g^2 / 2).
    draws : (n, K)
        The aligned Gibbs draws.
    """

    family: str
    prior: str
    mean: Any
    std: Any
    second_moment: Any
    prior_precision: Any
    prior_shape: Any = None
    prior_rate: Any = None
    shift: Any = None
    precision: Any = None
    draws: Any = None

    def __repr__(self) -> str:
        return f"CorePosterior({self.family}, {self.prior}, size={len(self.mean)})"


@dataclass(frozen=True, eq=False, repr=False)
class NoisePosterior:
    """The noise precision. An entry's is the product over ``modes`` of its slices'.

    Attributes
    ----------
    modes : tuple
        The modes whose slices have their own precision; empty if there is one for all entries. A
        tuple among them has a precision for each combination of its modes' indices.
    precision : tuple of (I,) or (I, J, ...), or of one (1,)
        The posterior means. Counts and binary values have a single one, fixed at 1.
    shape, rate : like ``precision``
        The Gamma parameters; for a sampled result, matched to the draws' moments.
    draws : tuple of (n, I), or of one (n, 1)
        The Gibbs draws, or None.
    """

    modes: tuple[Any, ...]
    precision: tuple[Any, ...]
    shape: tuple[Any, ...]
    rate: tuple[Any, ...]
    draws: tuple[Any, ...] | None = None

    def __repr__(self) -> str:
        return f"NoisePosterior(modes={self.modes})"


@dataclass(frozen=True, eq=False)
class Posterior:
    """Moments and parameters of every part of the model.

    Attributes
    ----------
    block_ranks : tuple of tuple of int
    factors : tuple of FactorPosterior
    core : CorePosterior
    noise : NoisePosterior
    """

    block_ranks: Ranks
    factors: tuple[FactorPosterior, ...]
    core: CorePosterior
    noise: NoisePosterior

    @property
    def factor_means(self) -> tuple[Any, ...]:
        """E[U] for each mode."""
        return tuple(factor.mean for factor in self.factors)

    @property
    def factor_stds(self) -> tuple[Any, ...]:
        """The elementwise standard deviations of each mode's factor."""
        return tuple(factor.std for factor in self.factors)

    @property
    def factor_second_moments(self) -> tuple[Any, ...]:
        """E[U'U] for each mode."""
        return tuple(factor.second_moment for factor in self.factors)

    @property
    def core_means(self) -> tuple[Any, ...]:
        """E[G] for each block."""
        return tuple(structure(self).cores(self.core.mean))

    @property
    def core_stds(self) -> tuple[Any, ...]:
        """The elementwise standard deviations of each block's core."""
        return tuple(structure(self).cores(self.core.std))

    @property
    def core_second_moments(self) -> tuple[Any, ...]:
        """The elementwise E[G^2] of each block."""
        return tuple(structure(self).cores(self.core.second_moment))


def gamma_parameters(q: FactorPosterior) -> tuple[np.ndarray, np.ndarray]:
    """Return the shape and the scale of each entry of a ``"nonneg gamma"`` factor."""
    ratio = q.std / np.maximum(q.mean, 1e-300)
    return np.maximum(ratio, 1e-100) ** -2, q.std * ratio


def structure(posterior: Posterior) -> Structure:
    return structure_of(posterior.block_ranks)


def mean_terms(posterior: Posterior) -> Terms:
    return Terms(structure(posterior), posterior.core.mean, posterior.factor_means)


def drawn_terms(posterior: Posterior, number: int) -> Terms:
    factors = tuple(factor.draws[number] for factor in posterior.factors)
    return Terms(structure(posterior), posterior.core.draws[number], factors)


def noise_groups(noise: NoisePosterior) -> tuple[tuple[int, ...], ...]:
    return tuple(item if isinstance(item, tuple) else (item,) for item in noise.modes)


def slice_precisions(posterior: Posterior) -> tuple[float, list[np.ndarray | None]]:
    """Return the noise precision that all entries share, and each mode's slices' or None."""
    noise = posterior.noise
    by_mode = dict(zip(noise.modes, noise.precision, strict=False))
    shared = 1.0 if noise.modes else float(noise.precision[0][0])
    return shared, [by_mode.get(mode) for mode in range(len(posterior.factors))]


def map_arrays(function: Callable[[np.ndarray], Any], value: Record) -> Record:
    """Return the same records, with ``function`` applied to every array in them."""
    result: Any = value
    if isinstance(value, np.ndarray):
        result = function(value)
    elif isinstance(value, tuple):
        result = tuple(map_arrays(function, item) for item in value)
    elif is_dataclass(value) and not isinstance(value, type):
        changes = {f.name: map_arrays(function, getattr(value, f.name)) for f in fields(value)}
        result = replace(value, **changes)
    return result


def _factor_columns(q: FactorPosterior, columns: np.ndarray, scales: np.ndarray) -> FactorPosterior:
    def by_column(values: np.ndarray | None, power: float, signed: bool = True) -> Any:
        if values is None:
            return None
        return values[..., columns] * (scales if signed else np.abs(scales)) ** power

    def by_pair(values: np.ndarray | None, power: float) -> Any:
        if values is None:
            return None
        return values[..., columns[:, None], columns] * np.outer(scales, scales) ** power

    if q.prior == "wishart":
        prior = by_pair(q.prior_precision, -1), by_pair(q.prior_shape, 0), by_pair(q.prior_rate, 1)
    else:
        power = 1 if q.family in ("nonneg expo", "nonneg gamma") else 2
        prior = (
            by_column(q.prior_precision, -power, False),
            by_column(q.prior_shape, 0),
            by_column(q.prior_rate, power, False),
        )
    return FactorPosterior(
        q.family,
        q.prior,
        by_column(q.mean, 1),
        by_column(q.std, 1, False),
        by_pair(q.second_moment, 1),
        by_column(q.concentration, -1),
        by_pair(q.ridge, -1),
        by_pair(q.row_covariance, 1),
        by_column(q.shift, -1),
        by_column(q.precision, -2),
        *prior,
        by_column(q.draws, 1),
        by_column(q.correlation_length, 0),
    )


def select(
    posterior: Posterior,
    columns: Sequence[np.ndarray],
    scales: Sequence[np.ndarray] | None = None,
    unit: float = 1.0,
) -> Posterior:
    """Return the posterior of the given columns, in that order, each block's staying together.

    Each column is multiplied by its entry of ``scales``, which the cores undo. The whole signal is
    multiplied by ``unit``.
    """
    old = structure(posterior)
    scales = scales or [np.ones(width) for width in old.widths]
    layout, elements = old.selection(columns)
    gain = unit / old.element_products(scales)[elements]

    def by_element(values: np.ndarray | None, power: float, signed: bool = False) -> Any:
        if values is None:
            return None
        return values[..., elements] * (gain if signed else np.abs(gain)) ** power

    q = posterior.core
    core = CorePosterior(
        q.family,
        q.prior,
        by_element(q.mean, 1, True),
        by_element(q.std, 1),
        by_element(q.second_moment, 2),
        by_element(q.prior_precision, -2),
        by_element(q.prior_shape, 0),
        None if q.prior_rate is None else by_element(q.prior_rate, 2 / len(q.prior_rate)),
        by_element(q.shift, -1),
        by_element(q.precision, -2),
        by_element(q.draws, 1, True),
    )
    noise = posterior.noise
    share = unit ** (2 / len(posterior.noise.precision))
    noise = replace(
        noise,
        precision=map_arrays(lambda values: values / share, noise.precision),
        rate=map_arrays(lambda values: values * share, noise.rate),
        draws=map_arrays(lambda values: values / share, noise.draws),
    )
    factors = tuple(
        _factor_columns(f, c, s[c])
        for f, c, s in zip(posterior.factors, columns, scales, strict=True)
    )
    # In the memory order of a loaded fit, so that both round alike.
    return map_arrays(np.ascontiguousarray, Posterior(layout.ranks, factors, core, noise))
