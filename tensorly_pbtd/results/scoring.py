"""Loadings of new slices, with the other modes and the cores held at their posterior."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..data.tensor import Data
from ..distributions.precisions import Gamma
from ..model.factors.family import Place
from ..model.factors.precisions import FactorPriors
from ..model.factors.registry import FAMILIES
from ..model.factors.rowwise import Normal, Rowwise
from ..model.likelihoods.gaussian import Noise
from ..model.squared_error import Likelihood, MaskedLikelihood, RowStatistics, can_contract_mask
from ..model.state import Factor
from ..structure.algebra import solve_rows
from .assembly import observed_precisions, whitened_terms
from .posterior import FactorPosterior, Posterior, mean_terms, slice_precisions, structure
from .prediction import row_covariances


def _likelihood(posterior: Posterior, data: Data, mode: int) -> Likelihood:
    layout, factors = structure(posterior), []
    for n, q in enumerate(posterior.factors):
        if n == mode:
            factors.append(Factor.point(np.zeros((data.shape[mode], layout.widths[mode]))))
        else:
            rows = None if q.ridge is not None else row_covariances(q, layout, n)
            factors.append(
                Factor(q.mean, q.second_moment, q.second_moment - q.mean.T @ q.mean, rows=rows)
            )
    weights = slice_precisions(posterior)[1]
    weights[mode] = None
    rowwise = all(q.ridge is None for q in posterior.factors)
    if not data.complete and rowwise and can_contract_mask(data, layout, exact=True):
        return MaskedLikelihood(data, layout, factors, weights, exact=True)
    return Likelihood(data, layout, factors, weights)


def _orthonormal(posterior: Posterior, data: Data, mode: int) -> tuple[np.ndarray, np.ndarray]:
    q, (tau, weights) = posterior.factors[mode], slice_precisions(posterior)
    statistics = _likelihood(posterior, data, mode).rows(mode, posterior.core.mean, None)
    linear, quadratic, _ = statistics.weighted(tau)
    for_mean = quadratic + q.ridge
    for_covariance = (for_mean + for_mean.T) / 2
    if not data.complete:
        white = whitened_terms(mean_terms(posterior), tau, weights)
        white = white.with_factors(
            np.zeros_like(linear) if n == mode else u for n, u in enumerate(white.factors)
        )
        prior = len(q.mean) * np.eye(len(quadratic))
        for_mean, for_covariance = observed_precisions(data, white, mode, for_mean, prior)
    variance = np.linalg.inv(for_covariance).diagonal(axis1=-2, axis2=-1)
    return solve_rows(for_mean, linear), np.broadcast_to(variance, linear.shape)


def _statistics(likelihood: Likelihood, posterior: Posterior, mode: int) -> RowStatistics:
    """With latent entries, a row's normal equations are those of its observed ones."""
    statistics = likelihood.rows(mode, posterior.core.mean, posterior.core.std**2)
    data = likelihood.data
    if data.complete or isinstance(likelihood, MaskedLikelihood):
        return statistics
    terms = mean_terms(posterior).with_factors(factor.mean for factor in likelihood.factors)
    white = whitened_terms(terms, 1.0, likelihood.weights)
    nothing = np.zeros_like(statistics.quadratic)
    return statistics._replace(
        quadratic=observed_precisions(data, white, mode, statistics.quadratic, nothing)[0]
    )


def _prior_precision(q: FactorPosterior, family: Rowwise, count: int) -> np.ndarray:
    """For a factor of ``count`` rows, since the families scale their priors by the length."""
    if q.prior_precision is None:  # a fixed mode has no prior
        return np.full((1, 1), 1e-12 / (np.mean(q.mean**2) + 1e-100))
    precision = (
        q.prior_precision[None]
        if q.prior == "wishart"
        else 1 / np.mean(1 / q.prior_precision, axis=0, keepdims=True)
    )
    return precision * (len(q.mean) / count) ** (1 / max(2 * family.power, 1))


def _rowwise(posterior: Posterior, data: Data, mode: int) -> tuple[np.ndarray, np.ndarray]:
    q, (tau, weights) = posterior.factors[mode], slice_precisions(posterior)
    family = FAMILIES.get(q.family, Normal)()
    assert isinstance(family, Rowwise)
    likelihood = _likelihood(posterior, data, mode)
    statistics, count = _statistics(likelihood, posterior, mode), data.shape[mode]
    place = Place(likelihood.structure, mode, _prior_precision(q, family, count))
    own = weights[mode]
    precision = tau if own is None else np.full(count, np.median(own))
    # Coordinate ascent is slow, so begin at the unconstrained solution.
    loose = place._replace(
        precision=np.diag(len(q.mean) / count / (q.second_moment.diagonal() + 1e-100))[None]
    )
    factor = Normal().update(likelihood.factors[mode], statistics.weighted(precision), loose)
    if own is not None:
        totals = data.squares(None, likelihood.weights, mode)
        unit = float(np.median(posterior.noise.rate[posterior.noise.modes.index(mode)]))
    for done in range(2000):
        previous, factor = factor, family.update(factor, statistics.weighted(precision), place)
        if q.prior == "sparse":
            stretch = (len(q.mean) / count) ** (1 / (2 * family.power))
            vague = FactorPriors()
            rate = vague.rate + stretch * family.energy(factor)
            place = place._replace(precision=stretch * (vague.shape + family.power) / rate)
        if own is not None:
            errors = statistics.expected_errors(totals, factor)
            precision = Gamma.of(
                Noise().shape + data.counts(mode) / 2, 1e-9 * unit + errors / 2, None
            ).value
            precision = np.where(data.counts(mode) > 0, precision, np.median(own))
        if done and np.all((factor.mean - previous.mean) ** 2 <= 1e-10 * factor.variance):
            break
    return factor.mean, np.broadcast_to(factor.variance, factor.mean.shape)


def score(posterior: Posterior, data: Data, mode: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of each new slice's loadings."""
    method = _rowwise if posterior.factors[mode].ridge is None else _orthonormal
    return method(posterior, replace(data, scale=1.0), mode)
