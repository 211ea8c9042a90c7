"""Gamma factors, for sparse counts.

Each column learns its prior's shape and rate. A small shape suits a component that most slices have
no part in. A truncated normal prior charges for each such slice, and loses the component.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..state import Factor
from ..statistics import RowStatistics
from .family import FactorContext, Family, Precision

# The least shape of a column's prior. At a shape of zero the prior would be improper.
_LEAST_SHAPE = 1e-4
# The largest shape of a column's prior. There the column is as good as constant.
_MOST_SHAPE = 1e4
# The distance, in the shape's logarithm, between the three points that a parabola is fitted to.
_STRIDE = 0.5
# The longest step towards that parabola's peak. Far from its points, a parabola says little.
_LONGEST_STEP = 4 * _STRIDE
# The steps that refine a first prior, which comes from moments. Later updates take one step.
_FIRST_TURNS = 3
# It is added to counts and exposures, so that a column that is switched off has finite ratios.
_TINY_COUNT = 1e-30


class GammaParameters(NamedTuple):
    """These are the parameters that a Gamma factor keeps, as ``Factor.own``.

    Attributes
    ----------
    shape : ndarray of shape (I, R)
        The shape of each entry's posterior.
    rate : ndarray of shape (I, R) or (1, R)
        The rate of each entry's posterior. Rows with the same exposure share it.
    prior_shape, prior_rate : ndarray of shape (R,)
        The parameters of each column's prior.
    """

    shape: np.ndarray
    rate: np.ndarray
    prior_shape: np.ndarray
    prior_rate: np.ndarray


def geometric_mean(factor: Factor) -> np.ndarray:
    """Return exp E[log u] for each entry u. For a point estimate, that is its value."""
    if factor.own is None:
        return factor.mean
    return np.exp(special.digamma(factor.own.shape)) / factor.own.rate


def _log_evidence(counts: np.ndarray, exposure: np.ndarray, shape: Any, rate: Any) -> np.ndarray:
    """Return each column's log likelihood with its entries integrated out, up to a constant.

    ``counts`` is (I, R), and ``exposure`` is (I, R), or (1, R) if all rows have the same. ``shape``
    and ``rate`` are those of each column's prior.
    """
    log_ratios = np.log1p(exposure / rate)
    totals = counts.sum(0)
    rows_per_exposure = len(counts) / len(exposure)
    if len(exposure) > 1:
        count_terms = (counts * log_ratios).sum(0)
    else:
        count_terms = totals * log_ratios[0]
    shape_terms = shape * rows_per_exposure * log_ratios.sum(0)
    gamma_terms = special.gammaln(counts + shape).sum(0) - len(counts) * special.gammaln(shape)
    return gamma_terms - shape_terms - count_terms - totals * np.log(rate)


class _Candidate(NamedTuple):
    """A candidate is a Gamma prior for each column, with its log evidence. All are (R,)."""

    shape: np.ndarray
    rate: np.ndarray
    evidence: np.ndarray


def _guess_prior(counts: np.ndarray, exposure: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return a first shape and rate for each column's prior, from the moments of its counts."""
    mean = counts.mean(0) + _TINY_COUNT
    shape = np.clip(mean**2 / (counts.var(0) + _TINY_COUNT), _LEAST_SHAPE, _MOST_SHAPE)
    rate = shape * (exposure.mean(0) + _TINY_COUNT) / mean
    return shape, rate


def _improve_prior(
    counts: np.ndarray, exposure: np.ndarray, old: tuple[np.ndarray, ...]
) -> tuple[np.ndarray, ...]:
    """Return a shape and a rate for each column's prior, with no less evidence than ``old``.

    The evidence is taken at the old shape, at one on either side, and at the peak of the parabola
    through those three. Each shape gets the rate that matches the column's mean, and the best wins.
    """
    old_shape, old_rate = old
    prior_mean = (counts.mean(0) + _TINY_COUNT) / (exposure.mean(0) + _TINY_COUNT)

    def try_step(step: Any) -> _Candidate:
        shape = np.clip(old_shape * np.exp(step), _LEAST_SHAPE, _MOST_SHAPE)
        rate = shape / prior_mean
        return _Candidate(shape, rate, _log_evidence(counts, exposure, shape, rate))

    low = try_step(-_STRIDE)
    same = try_step(0.0)
    high = try_step(_STRIDE)
    curvature = np.maximum(2 * same.evidence - low.evidence - high.evidence, 1e-9)
    to_peak = _STRIDE * (high.evidence - low.evidence) / (2 * curvature)
    peak = try_step(np.clip(to_peak, -_LONGEST_STEP, _LONGEST_STEP))

    candidates = [low, same, high, peak]
    if len(exposure) > 1:
        # With uneven exposure the matching rate is not quite the best, so the old one competes too.
        old_evidence = _log_evidence(counts, exposure, old_shape, old_rate)
        candidates.insert(0, _Candidate(old_shape, old_rate, old_evidence))
    shapes, rates, evidence = np.stack(candidates, 1)
    best = (evidence.argmax(0), np.arange(len(prior_mean)))
    return shapes[best], rates[best]


def posterior(counts: np.ndarray, exposure: np.ndarray, shape: Any, rate: Any) -> Factor:
    """Return the factor for these counts and exposures, under priors of this shape and rate.

    Its ``entropy`` holds minus the KL from the prior.
    """
    q = GammaParameters(counts + shape, exposure + rate, shape, rate)
    mean = q.shape / q.rate
    variance = mean / q.rate
    # The posterior is exact, so its KL is the expected log likelihood less the log evidence.
    log_likelihood = counts * (special.digamma(q.shape) - np.log(q.rate)) - exposure * mean
    divergence = log_likelihood.sum() - _log_evidence(counts, exposure, shape, rate).sum()
    return Factor.from_rows(mean, variance, -float(divergence), q)


@dataclass(frozen=True, eq=False)
class GammaFactor(Family):
    """This family gives each entry a Gamma prior, whose shape and rate its column learns.

    Its statistics are not those of a squared error. ``linear`` holds the counts that fall to each
    loading, and ``quadratic`` holds each loading's exposure.
    """

    name = "nonneg gamma"
    signed = False
    scalable = True
    responds = False
    stores = (("prior_shape", "prior_rate"), ())

    def update(self, factor: Factor, statistics: RowStatistics, context: FactorContext) -> Factor:
        counts, exposure, _ = statistics
        prior: tuple[np.ndarray, ...]
        if factor.own is None:  # a point estimate has no prior yet
            prior = _guess_prior(counts, exposure)
            turns = _FIRST_TURNS
        else:
            prior = (factor.own.prior_shape, factor.own.prior_rate)
            turns = 1
        for _ in range(turns):
            prior = _improve_prior(counts, exposure, prior)
        return posterior(counts, exposure, *prior)

    def cancelled_size(self, factor: Factor) -> float:
        if factor.own:
            return float(np.sum(factor.own.shape + 1))
        return 0.0

    def parameters(self, factor: Factor, precision: Precision) -> dict[str, Any]:
        q = factor.own
        return {"prior_shape": q.prior_shape[None], "prior_rate": q.prior_rate[None]}
