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

# The loadings get at most this many updates under one set of statistics. These need no data.
_MOST_UPDATES = 2000
# The loadings have settled once no squared change exceeds this share of its variance.
_SETTLED = 1e-10
# The entries' weights are renewed at most this many times, since each time costs passes.
_MOST_PASSES = 200
# New weights end once no loading's squared change exceeds this share of its variance.
_REWEIGHTED = 1e-6


@dataclass(frozen=True, eq=False)
class HeldModel:
    """This is a fitted model in the data's units, held fixed while new slices are scored.

    Attributes
    ----------
    structure, factors, core
        The fit's posterior.
    mode : int
        The mode along which slices are added.
    family : Rowwise or None
        That of the new rows. None if the factor is orthonormal, when its ``ridge`` takes the place
        of a prior.
    prior_precision : ndarray
        That of the new rows, as ``FactorContext`` has it for the fitted length.
    noise_precision : float
        The part of the noise precision that all entries share.
    weights : Weights
        The precisions of each mode's slices.
    likelihood : Entrywise or None
        If entries have weights of their own, it replaces ``noise_precision`` and ``weights``.
    noise : Noise or None
        What that likelihood has learnt.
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
        """Return the held cores with the factors' means in ``error``, the new rows among them."""
        return Terms(self.structure, self.core.mean, tuple(f.mean for f in error.factors))

    def squared_error(self, data: Data) -> SquaredError:
        """Pose the least-squares problem for new slices.

        The new rows are zero, and the slices' own noise levels are left out.
        """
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
    """These are the loadings of new slices.

    Attributes
    ----------
    mean, variance : ndarray of shape (slices, R)
        Their posterior moments.
    statistics : RowStatistics or None
        Under a row-wise family, what the data alone say of them.
    """

    mean: np.ndarray
    variance: np.ndarray
    statistics: RowStatistics | None = None


def _score_orthonormal(held: HeldModel, data: Data) -> Scored:
    """Score new slices of an orthonormal factor, by ridge regression on the other modes."""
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


def _find_typical_precision(held: HeldModel) -> float:
    """Return the shared noise precision, or the fitted slices' median if each has its own."""
    of_slices = held.weights[held.mode]
    if of_slices is None:
        return held.noise_precision
    return float(np.median(of_slices))


def _collect_statistics(held: HeldModel, error: SquaredError) -> RowStatistics:
    """Return what the data say of the new rows, before the noise precision is applied.

    If holes are not integrated out, each row's normal equations are cut down to those of its
    observed entries.
    """
    statistics = error.rows(held.mode, held.core.mean, held.core.variance)
    if error.data.complete or isinstance(error, MaskedError):
        return statistics
    tau = _find_typical_precision(held)  # it takes out the units
    white = whitened_terms(held.terms(error), tau, error.weights)
    normal = tau * statistics.quadratic
    observed = observed_precisions(error.data, white, held.mode, normal, 0 * normal)[0]
    return statistics._replace(quadratic=observed / tau)


@dataclass(eq=False)
class NewRows:
    """These are the loadings of new slices under a row-wise family, as they are updated.

    Attributes
    ----------
    family : Rowwise
        The fitted factor's family.
    context : FactorContext
        Holds the precision of the rows' prior.
    stretch : float
        The multiple of that precision that gives each new row the prior of a fitted one.
    factor : Factor
        The rows' present posterior.
    """

    family: Rowwise
    context: FactorContext
    stretch: float
    factor: Factor

    @classmethod
    def start(cls, held: HeldModel, statistics: RowStatistics) -> NewRows:
        """Begin at the unconstrained solution, because coordinate ascent is slow to get there."""
        assert held.family is not None
        fitted = held.factors[held.mode]
        zero = Factor.point(np.zeros_like(statistics.linear))
        # The families scale their priors by the length, which is now that of the new slices.
        ratio = len(fitted.mean) / len(zero.mean)
        stretch = ratio ** (1 / max(2 * held.family.power, 1))
        context = FactorContext(held.structure, held.mode, stretch * held.prior_precision)
        # This normal prior gives an entry the mean square of its fitted column.
        loose = np.diag(ratio / (fitted.gram.diagonal() + 1e-100))[None]
        factor = Normal().update(zero, statistics, context._replace(precision=loose))
        return cls(held.family, context, stretch, factor)

    def settle(self, statistics: RowStatistics) -> None:
        """Update the loadings until they stop changing."""
        for _ in range(_MOST_UPDATES):
            if self.update(statistics):
                break

    def update(self, statistics: RowStatistics) -> bool:
        """Update the loadings once, and return whether they have settled."""
        family = self.family
        previous = self.factor
        factor = family.update(previous, statistics, self.context)
        self.factor = factor
        if family.prior == "sparse":  # each new entry has a precision of its own to learn
            vague = FactorPriors()
            rate = vague.rate + self.stretch * family.energy(factor)
            precision = self.stretch * (vague.shape + family.power) / rate
            self.context = self.context._replace(precision=precision)
        return bool(np.all((factor.mean - previous.mean) ** 2 <= _SETTLED * factor.variance))

    @property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The loadings' means and variances, each of shape (slices, R)."""
        return self.factor.mean, np.broadcast_to(self.factor.variance, self.factor.mean.shape)


def _score_rowwise(held: HeldModel, data: Data) -> Scored:
    """Score new slices under a row-wise family and Gaussian noise.

    If the fitted slices had noise levels of their own, the new ones learn theirs in turn with their
    loadings.
    """
    mode = held.mode
    learns_noise = held.weights[mode] is not None
    error = held.squared_error(data)
    statistics = _collect_statistics(held, error)
    counts = data.counts(mode)
    typical = _find_typical_precision(held)
    precision = np.full(len(counts), typical) if learns_noise else typical
    rows = NewRows.start(held, statistics.weighted(precision))
    if learns_noise:
        totals = data.squares(None, error.weights, mode)
    for done in range(_MOST_UPDATES):
        has_settled = rows.update(statistics.weighted(precision))
        if has_settled and done > 0:
            break
        if learns_noise:
            errors = statistics.expected_errors(totals, rows.factor)
            least_error = 1e-9 * counts.max() / typical  # keeps an exact fit's precision finite
            posterior = Gamma.of(VAGUE + counts / 2, (least_error + errors) / 2, None)
            precision = np.where(counts > 0, posterior.value, typical)
    return Scored(*rows.moments, statistics.weighted(precision))


def _score_entrywise(held: HeldModel, data: Data) -> Scored:
    """Score new slices whose entries have weights, by updating loadings and weights in turn."""
    assert held.likelihood is not None and held.noise is not None
    likelihood = replace(held.likelihood, new_mode=held.mode)
    mode = held.mode
    core = held.core
    noise = likelihood.for_new_slices(data, held.noise)
    rows = None
    for done in range(_MOST_PASSES):
        error = held.squared_error(likelihood.working_data(data, noise))
        statistics = error.rows(mode, core.mean, core.variance)
        if rows is None:
            rows = NewRows.start(held, statistics)
        before = rows.factor
        rows.settle(statistics)
        if done > 0 and not likelihood.majorised:  # half steps do not overshoot
            rows.factor = rows.family.between(before, rows.factor, 0.5)
        change = (rows.factor.mean - before.mean) ** 2
        if done > 0 and np.all(change <= _REWEIGHTED * rows.factor.variance):
            break
        error.factors[mode] = rows.factor
        noise = likelihood.for_scores(data, held.terms(error), noise)
        noise = likelihood.update(error, core, None, noise, None).noise
    assert rows is not None
    excess = likelihood.overconfidence(noise)
    mean, variance = rows.moments
    return Scored(mean, variance * excess, statistics.weighted(1 / excess))


def weighted_data(held: HeldModel, data: Data) -> Data:
    """Return the fitted tensor itself, with the weights that the fit gives its entries."""
    if held.likelihood is None or held.noise is None:
        return data
    likelihood = replace(held.likelihood, new_mode=-1)  # so that every precision is held
    noise = likelihood.for_new_slices(data, held.noise)
    working = likelihood.working_data(data, noise)
    error = SquaredError(working, held.structure, held.factors, held.weights)
    noise = likelihood.for_scores(data, held.terms(error), noise)
    noise = likelihood.update(error, held.core, None, noise, None).noise
    return likelihood.working_data(data, noise)


def score(held: HeldModel, data: Data) -> Scored:
    """Return the mean and the variance of each new slice's loadings."""
    data = replace(data, scale=1.0)  # the held model is in the data's own units
    if held.likelihood is not None:
        return _score_entrywise(held, data)
    if held.family is None:
        return _score_orthonormal(held, data)
    return _score_rowwise(held, data)
