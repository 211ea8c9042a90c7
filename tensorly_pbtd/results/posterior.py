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
        The words that ``constraints`` takes, such as ``"nonneg"`` and ``"ard"``. The family is
        ``"orthonormal"`` by default, ``"fixed"`` for a fixed mode, and ``"nonneg gamma"`` for large
        sparse counts.
    mean, std : (I, R)
        E[U], and each entry's standard deviation. For CP, ``std`` alone includes the trade-offs
        between components; the other members are those of the variational posterior.
    second_moment : (R, R)
        E[U'U].
    concentration : (I, R)
        The parameter F of an orthonormal factor's matrix von Mises-Fisher distribution.
    ridge : (R, R)
        What an orthonormal factor adds to the normal equations of a row.
    row_covariance : (I or 1, R, R)
        The covariance of each row of a normal factor, or one that all rows share. For an
        orthonormal factor, the covariance that missing entries add.
    shift, precision : (I, R)
        A truncated entry u has density proportional to exp(shift u - precision u^2 / 2).
    prior_precision : (1 or I, R), or (R, R) for the Wishart prior
        The posterior mean of the prior's precision, in units of 1 / I.
    prior_shape, prior_rate : like ``prior_precision``
        The Gamma parameters of that precision; for a Wishart, the degrees of freedom and the
        inverse scale. For ``"nonneg gamma"``, the Gamma parameters of the entries' own prior.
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
        E[psi], the posterior mean of each element's prior precision.
    prior_shape, prior_rate : (1, K), or (N, K) for the ARD prior
        The parameters of the Gamma variables whose product is each element's psi.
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
    """The posterior of the noise precision.

    An entry's precision is the product, over ``modes``, of those of the slices that it lies in.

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
    """The posterior of a whole model, with the moments and parameters of each of its parts.

    Attributes
    ----------
    block_ranks : tuple of tuple of int
        The multilinear rank of each block.
    factors : tuple of FactorPosterior
        One for each mode, with the blocks' columns side by side.
    core : CorePosterior
        The core elements of all blocks, or the weights of a CP model.
    noise : NoisePosterior
        The precision of the noise.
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
    """Return the shape and the scale of each entry of a ``"nonneg gamma"`` factor.

    They follow from the moments: the shape is (mean / std)^2, and the scale std^2 / mean.
    """
    relative_std = q.std / np.maximum(q.mean, 1e-300)
    shape = np.maximum(relative_std, 1e-100) ** -2
    scale = q.std * relative_std
    return shape, scale


def structure(posterior: Posterior) -> Structure:
    """Return the record of where each block's columns and core elements lie."""
    return structure_of(posterior.block_ranks)


def mean_terms(posterior: Posterior) -> Terms:
    """Return the decomposition made of the posterior means."""
    return Terms(structure(posterior), posterior.core.mean, posterior.factor_means)


def drawn_terms(posterior: Posterior, number: int) -> Terms:
    """Return the Gibbs draw with this number, as a decomposition."""
    factors = tuple(factor.draws[number] for factor in posterior.factors)
    return Terms(structure(posterior), posterior.core.draws[number], factors)


def noise_groups(noise: NoisePosterior) -> tuple[tuple[int, ...], ...]:
    """Return ``noise.modes`` with each item as a tuple, so ``(0, 1)`` gives ``((0,), (1,))``."""
    return tuple(item if isinstance(item, tuple) else (item,) for item in noise.modes)


def slice_precisions(posterior: Posterior) -> tuple[float, list[np.ndarray | None]]:
    """Return the noise precision that all entries share, and the precisions of each mode's slices.

    A mode whose slices have no precisions of their own gets None. Precisions that belong to a
    combination of modes are left out.
    """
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


def _select_factor_columns(
    q: FactorPosterior, columns: np.ndarray, scales: np.ndarray
) -> FactorPosterior:
    """Return the posterior of these columns of a factor, each multiplied by its scale.

    Every member changes by its own power of the scale: a mean by the first, a precision by the
    inverse square, and so on. ``scales`` has one value for each of ``columns``.
    """

    def by_column(values: np.ndarray | None, power: float, signed: bool = True) -> Any:
        """Rescale a member whose last axis runs over the columns."""
        if values is None:
            return None
        multipliers = scales if signed else np.abs(scales)
        return values[..., columns] * multipliers**power

    def by_pair(values: np.ndarray | None, power: float) -> Any:
        """Rescale a member whose last two axes run over the columns."""
        if values is None:
            return None
        return values[..., columns[:, None], columns] * np.outer(scales, scales) ** power

    if q.prior == "wishart":
        prior_precision = by_pair(q.prior_precision, -1)
        prior_shape = by_pair(q.prior_shape, 0)
        prior_rate = by_pair(q.prior_rate, 1)
    else:
        # The parameter of these two priors multiplies an entry, and that of the others its square.
        power = 1 if q.family in ("nonneg expo", "nonneg gamma") else 2
        prior_precision = by_column(q.prior_precision, -power, signed=False)
        prior_shape = by_column(q.prior_shape, 0)
        prior_rate = by_column(q.prior_rate, power, signed=False)
    return FactorPosterior(
        family=q.family,
        prior=q.prior,
        mean=by_column(q.mean, 1),
        std=by_column(q.std, 1, signed=False),
        second_moment=by_pair(q.second_moment, 1),
        concentration=by_column(q.concentration, -1),
        ridge=by_pair(q.ridge, -1),
        row_covariance=by_pair(q.row_covariance, 1),
        shift=by_column(q.shift, -1),
        precision=by_column(q.precision, -2),
        prior_precision=prior_precision,
        prior_shape=prior_shape,
        prior_rate=prior_rate,
        draws=by_column(q.draws, 1),
        correlation_length=by_column(q.correlation_length, 0),
    )


def _select_core_elements(
    q: CorePosterior, elements: np.ndarray, gains: np.ndarray
) -> CorePosterior:
    """Return the posterior of these core elements, each multiplied by its gain."""

    def by_element(values: np.ndarray | None, power: float, signed: bool = False) -> Any:
        """Rescale a member whose last axis runs over the elements."""
        if values is None:
            return None
        multipliers = gains if signed else np.abs(gains)
        return values[..., elements] * multipliers**power

    prior_rate = None
    if q.prior_rate is not None:
        # The Gamma variables whose product is psi take equal shares of the squared gain.
        prior_rate = by_element(q.prior_rate, 2 / len(q.prior_rate))
    return CorePosterior(
        family=q.family,
        prior=q.prior,
        mean=by_element(q.mean, 1, signed=True),
        std=by_element(q.std, 1),
        second_moment=by_element(q.second_moment, 2),
        prior_precision=by_element(q.prior_precision, -2),
        prior_shape=by_element(q.prior_shape, 0),
        prior_rate=prior_rate,
        shift=by_element(q.shift, -1),
        precision=by_element(q.precision, -2),
        draws=by_element(q.draws, 1, signed=True),
    )


def _rescale_noise(noise: NoisePosterior, unit: float) -> NoisePosterior:
    """Return the posterior of the noise for data that are multiplied by ``unit``."""
    # The precisions whose product is an entry's take equal shares of the squared unit.
    share = unit ** (2 / len(noise.precision))
    return replace(
        noise,
        precision=map_arrays(lambda values: values / share, noise.precision),
        rate=map_arrays(lambda values: values * share, noise.rate),
        draws=map_arrays(lambda values: values / share, noise.draws),
    )


def select(
    posterior: Posterior,
    columns: Sequence[np.ndarray],
    scales: Sequence[np.ndarray] | None = None,
    unit: float = 1.0,
) -> Posterior:
    """Return the posterior of the given columns, in the given order, and optionally rescaled.

    Parameters
    ----------
    posterior : Posterior
        The posterior to select from.
    columns : sequence of int arrays
        For each mode, the numbers of the columns to keep. Those of one block must stay together.
    scales : sequence of (R,) arrays, optional
        For each mode, a multiplier for each column of ``posterior``. The cores undo these, so they
        leave the signal as it is.
    unit : float
        The multiplier of the whole signal, and of the noise's standard deviation.
    """
    old_layout = structure(posterior)
    scales = scales or [np.ones(width) for width in old_layout.widths]
    layout, elements = old_layout.selection(columns)
    gains = unit / old_layout.element_products(scales)[elements]

    core = _select_core_elements(posterior.core, elements, gains)
    noise = _rescale_noise(posterior.noise, unit)
    factors = tuple(
        _select_factor_columns(q, kept, column_scales[kept])
        for q, kept, column_scales in zip(posterior.factors, columns, scales, strict=True)
    )
    # A loaded fit is in C order. The same order here makes both round alike.
    return map_arrays(np.ascontiguousarray, Posterior(layout.ranks, factors, core, noise))
