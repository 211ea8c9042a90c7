"""Loadings of new slices, with the other modes and the cores held at their posterior."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..data.tensor import Data
from ..data.tiles import Weights
from ..distributions.precisions import Gamma
from ..parts.factors.family import FactorContext
from ..parts.factors.normal import Normal
from ..parts.factors.precisions import FactorPriors
from ..parts.factors.rowwise import Rowwise
from ..parts.likelihoods.entrywise import Entrywise
from ..parts.priors import VAGUE
from ..parts.squared_error import MaskedError, SquaredError, can_contract_mask
from ..parts.state import Core, Factor, Noise
from ..parts.statistics import RowStatistics
from ..structure.algebra import solve_rows
from ..structure.layout import Structure
from ..structure.terms import Terms
from .uncertainty import observed_precisions, whitened_terms

_MOST_UPDATES = 2000
_SETTLED = 1e-10  # a loading's squared change over its variance
_MOST_PASSES, _REWEIGHTED = 200, 1e-6  # the same two for new weights, which cost passes


@dataclass(frozen=True, eq=False)
class HeldModel:
    """A fitted model in the data's units, to which slices along ``mode`` are added.

    Attributes
    ----------
    family : of the new rows; None if the factor is orthonormal, and its ``ridge`` says it all
    prior_precision : of the new rows, as ``FactorContext`` has it for the fitted length
    noise_precision, weights : the shared part of the noise precision, and each mode's slices'
    likelihood, noise : if entries have weights of their own, in place of those two
    """

    structure: Structure
    factors: tuple[Factor, ...]
    core: Core
    mode: int
    family: Rowwise | None
    prior_precision: np.ndarray
    noise_precision: float
    weights: Weights
    likelihood: Entrywise | None = None
    noise: Noise | None = None

    def terms(self, error: SquaredError) -> Terms:
        return Terms(self.structure, self.core.mean, tuple(f.mean for f in error.factors))

    def squared_error(self, data: Data) -> SquaredError:
        """With the new rows at zero, and without their own noise."""
        factors = list(self.factors)
        weights = list(self.weights)
        size = (data.shape[self.mode], self.structure.widths[self.mode])
        factors[self.mode] = Factor.point(np.zeros(size))
        weights[self.mode] = None
        rowwise = all(factor.own is None for factor in self.factors)
        if not data.complete and rowwise and can_contract_mask(data, self.structure, exact=True):
            return MaskedError(data, self.structure, factors, weights, exact=True)
        return SquaredError(data, self.structure, factors, weights)


class Scored(NamedTuple):
    """The loadings' moments, and under a row-wise family what the data alone say of them."""

    mean: np.ndarray
    variance: np.ndarray
    statistics: RowStatistics | None = None


def _orthonormal(held: HeldModel, data: Data) -> Scored:
    mode = held.mode
    fitted = held.factors[held.mode]
    error = held.squared_error(data)
    linear, quadratic, _ = error.rows(mode, held.core.mean, None).weighted(held.noise_precision)
    for_mean = quadratic + fitted.own.ridge
    for_covariance = (for_mean + for_mean.T) / 2
    if not data.complete:
        white = whitened_terms(held.terms(error), held.noise_precision, error.weights)
        prior = len(fitted.mean) * np.eye(len(quadratic))
        for_mean, for_covariance = observed_precisions(data, white, mode, for_mean, prior)
    variance = np.linalg.inv(for_covariance).diagonal(axis1=-2, axis2=-1)
    return Scored(solve_rows(for_mean, linear), np.broadcast_to(variance, linear.shape))


def _statistics(held: HeldModel, error: SquaredError) -> RowStatistics:
    """With latent entries, a row's normal equations are those of its observed ones."""
    statistics = error.rows(held.mode, held.core.mean, held.core.variance)
    if error.data.complete or isinstance(error, MaskedError):
        return statistics
    own = held.weights[held.mode]
    tau = held.noise_precision if own is None else float(np.median(own))  # it takes out the units
    white = whitened_terms(held.terms(error), tau, error.weights)
    normal = tau * statistics.quadratic
    observed = observed_precisions(error.data, white, held.mode, normal, 0 * normal)[0]
    return statistics._replace(quadratic=observed / tau)


@dataclass(eq=False)
class NewRows:
    """The loadings of new slices under a row-wise family, as they are updated."""

    family: Rowwise
    context: FactorContext
    stretch: float
    factor: Factor

    @classmethod
    def start(cls, held: HeldModel, statistics: RowStatistics) -> NewRows:
        """Coordinate ascent is slow, so begin at the unconstrained solution."""
        assert held.family is not None
        fitted = held.factors[held.mode]
        zero = Factor.point(np.zeros_like(statistics.linear))
        # The families scale their priors by the length, which is now that of the new slices.
        ratio = len(fitted.mean) / len(zero.mean)
        stretch = ratio ** (1 / max(2 * held.family.power, 1))
        context = FactorContext(held.structure, held.mode, stretch * held.prior_precision)
        loose = np.diag(ratio / (fitted.gram.diagonal() + 1e-100))[None]
        factor = Normal().update(zero, statistics, context._replace(precision=loose))
        return cls(held.family, context, stretch, factor)

    def settle(self, statistics: RowStatistics) -> None:
        for _ in range(_MOST_UPDATES):
            if self.update(statistics):
                break

    def update(self, statistics: RowStatistics) -> bool:
        """Returns whether the loadings have settled."""
        family = self.family
        previous = self.factor
        self.factor = factor = family.update(previous, statistics, self.context)
        if family.prior == "sparse":
            vague = FactorPriors()
            rate = vague.rate + self.stretch * family.energy(factor)
            precision = self.stretch * (vague.shape + family.power) / rate
            self.context = self.context._replace(precision=precision)
        return bool(np.all((factor.mean - previous.mean) ** 2 <= _SETTLED * factor.variance))

    @property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        return self.factor.mean, np.broadcast_to(self.factor.variance, self.factor.mean.shape)


def _rowwise(held: HeldModel, data: Data) -> Scored:
    mode = held.mode
    own = held.weights[held.mode]
    error = held.squared_error(data)
    statistics = _statistics(held, error)
    counts = data.counts(mode)
    typical = held.noise_precision if own is None else float(np.median(own))
    precision = typical if own is None else np.full(len(counts), typical)
    rows = NewRows.start(held, statistics.weighted(precision))
    if own is not None:
        totals = data.squares(None, error.weights, mode)
    for done in range(_MOST_UPDATES):
        if rows.update(statistics.weighted(precision)) and done:
            break
        if own is not None:  # each new slice has a noise level of its own
            errors = statistics.expected_errors(totals, rows.factor)
            q = Gamma.of(VAGUE + counts / 2, (1e-9 * counts.max() / typical + errors) / 2, None)
            precision = np.where(counts > 0, q.value, typical)
    return Scored(*rows.moments, statistics.weighted(precision))


def _entrywise(held: HeldModel, data: Data) -> Scored:
    assert held.likelihood is not None and held.noise is not None
    likelihood = replace(held.likelihood, new_mode=held.mode)
    mode = held.mode
    core = held.core
    noise = likelihood.for_new_slices(data, held.noise)
    rows = None
    for done in range(_MOST_PASSES):
        error = held.squared_error(likelihood.working_data(data, noise))
        statistics = error.rows(mode, core.mean, core.variance)
        rows = rows or NewRows.start(held, statistics)
        before = rows.factor
        rows.settle(statistics)
        if done and not likelihood.majorised:  # half steps do not overshoot
            rows.factor = rows.family.between(before, rows.factor, 0.5)
        change = (rows.factor.mean - before.mean) ** 2
        if done and np.all(change <= _REWEIGHTED * rows.factor.variance):
            break
        error.factors[mode] = rows.factor
        noise = likelihood.for_scores(data, held.terms(error), noise)
        noise = likelihood.update(error, core, None, noise, None).noise
    assert rows is not None
    excess = likelihood.overconfidence(noise)
    return Scored(rows.moments[0], rows.moments[1] * excess, statistics.weighted(1 / excess))


def weighted_data(held: HeldModel, data: Data) -> Data:
    """Return the fitted tensor itself, with the weights that the fit gives its entries."""
    if held.likelihood is None or held.noise is None:
        return data
    likelihood = replace(held.likelihood, new_mode=-1)  # so that every precision is held
    noise = likelihood.for_new_slices(data, held.noise)
    error = SquaredError(
        likelihood.working_data(data, noise), held.structure, held.factors, held.weights
    )
    noise = likelihood.for_scores(data, held.terms(error), noise)
    return likelihood.working_data(
        data, likelihood.update(error, held.core, None, noise, None).noise
    )


def score(held: HeldModel, data: Data) -> Scored:
    """Return the mean and the variance of each new slice's loadings."""
    method = _orthonormal if held.family is None else _rowwise
    if held.likelihood is not None:
        method = _entrywise
    return method(held, replace(data, scale=1.0))
