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

# The prior's shape stays within these. At the upper one a column is as good as constant.
_LEAST_SHAPE = 1e-4
_MOST_SHAPE = 1e4
_STRIDE = 0.5  # in the shape's logarithm, between the points of a parabola
_FIRST_TURNS = 3
_NOTHING = 1e-30  # counts, of a column that is switched off


class GammaParameters(NamedTuple):
    """Of each entry's posterior, and of each column's prior."""

    shape: np.ndarray
    rate: np.ndarray
    prior_shape: np.ndarray
    prior_rate: np.ndarray


def geometric_mean(factor: Factor) -> np.ndarray:
    """exp E[log u]."""
    if factor.own is None:
        return factor.mean
    return np.exp(special.digamma(factor.own.shape)) / factor.own.rate


def _evidence(counts: np.ndarray, exposure: np.ndarray, shape: Any, rate: Any) -> np.ndarray:
    """Return each column's log likelihood with its entries integrated out, up to a constant."""
    logs = np.log1p(exposure / rate)
    totals = counts.sum(0)
    repeats = len(counts) / len(exposure)
    by_row = (counts * logs).sum(0) if len(exposure) > 1 else totals * logs[0]
    gammas = special.gammaln(counts + shape).sum(0) - len(counts) * special.gammaln(shape)
    return gammas - shape * repeats * logs.sum(0) - by_row - totals * np.log(rate)


def _fitted_prior(
    counts: np.ndarray, exposure: np.ndarray, old: tuple[np.ndarray, ...]
) -> tuple[np.ndarray, ...]:
    """One step of the shape along a parabola, with the rate to match. It cannot lose evidence."""
    level = (counts.mean(0) + _NOTHING) / (exposure.mean(0) + _NOTHING)

    def candidate(step: Any) -> tuple[np.ndarray, ...]:
        shape = np.clip(old[0] * np.exp(step), _LEAST_SHAPE, _MOST_SHAPE)
        return shape, shape / level, _evidence(counts, exposure, shape, shape / level)

    low, same, high = map(candidate, (-_STRIDE, 0.0, _STRIDE))
    bend = np.maximum(2 * same[2] - low[2] - high[2], 1e-9)
    peak = candidate(np.clip(_STRIDE * (high[2] - low[2]) / (2 * bend), -4 * _STRIDE, 4 * _STRIDE))
    # With uneven exposure the matching rate is not quite the best, so the old one competes too.
    kept = [(*old, _evidence(counts, exposure, *old))] if len(exposure) > 1 else []
    shapes, rates, evidence = np.stack([*kept, low, same, high, peak], 1)
    best = (evidence.argmax(0), np.arange(len(level)))
    return shapes[best], rates[best]


def posterior(counts: np.ndarray, exposure: np.ndarray, shape: Any, rate: Any) -> Factor:
    """``entropy`` holds minus the KL from the prior."""
    q = GammaParameters(counts + shape, exposure + rate, shape, rate)
    mean = q.shape / q.rate
    expected = counts * (special.digamma(q.shape) - np.log(q.rate)) - exposure * mean
    divergence = expected.sum() - _evidence(counts, exposure, shape, rate).sum()
    return Factor.from_rows(mean, mean / q.rate, -float(divergence), q)


@dataclass(frozen=True, eq=False)
class GammaFactor(Family):
    """Its statistics are the counts that fall to each loading, and each one's exposure."""

    name = "nonneg gamma"
    signed = False
    scalable = True
    responds = False
    stores = (("prior_shape", "prior_rate"), ())

    def update(self, factor: Factor, statistics: RowStatistics, context: FactorContext) -> Factor:
        counts, exposure, _ = statistics
        prior = factor.own[2:] if factor.own else ()
        if not prior:  # by moments, from a point estimate
            mean = counts.mean(0) + _NOTHING
            shape = np.clip(mean**2 / (counts.var(0) + _NOTHING), _LEAST_SHAPE, _MOST_SHAPE)
            prior = (shape, shape * (exposure.mean(0) + _NOTHING) / mean)
        for _ in range(1 if factor.own else _FIRST_TURNS):
            prior = _fitted_prior(counts, exposure, prior)
        return posterior(counts, exposure, *prior)

    def cancelled_size(self, factor: Factor) -> float:
        if factor.own:
            return float(np.sum(factor.own.shape + 1))
        return 0.0

    def parameters(self, factor: Factor, precision: Precision) -> dict[str, Any]:
        q = factor.own
        return {"prior_shape": q.prior_shape[None], "prior_rate": q.prior_rate[None]}
