"""Predictions and intervals on the scale of the data, through the likelihood's link."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..parts.likelihoods.likelihood import Likelihood
from .fit import Fit
from .posterior import Posterior, noise_groups
from .prediction import Positions, shaped, signal_draws, signal_mean, signal_moments


def _precision_variance(posterior: Posterior, positions: Positions) -> np.ndarray:
    noise = posterior.noise
    variance = np.ones(())
    if not noise.modes:
        return 1 / noise.precision[0][0]
    indices = positions or np.indices([len(q.mean) for q in posterior.factors], sparse=True)
    for group, precision in zip(noise_groups(noise), noise.precision, strict=True):
        variance = variance / precision[tuple(indices[mode] for mode in group)]
    return variance


def _at(values: np.ndarray, fit: Fit, positions: Positions) -> np.ndarray:
    if positions is None:
        return values
    return np.broadcast_to(values, fit.shape)[tuple(positions)]


def _exposure(fit: Fit, positions: Positions) -> np.ndarray | float:
    if (known := fit.likelihood.exposure) is None:
        return 1.0
    return _at(known, fit, positions)


def _drawn_moments(family: Likelihood, draws: np.ndarray) -> np.ndarray:
    """Return the mean and variance of the expected data, from draws of the decomposition."""
    values = family.inverse_link(draws)
    moments = (draws.mean(0), draws.var(0))
    plain = np.array([values.mean(0), values.var(0)])
    return np.where(family.is_capped(*moments), family.expected(*moments), plain)


def _drawn_interval(family: Likelihood, draws: np.ndarray, level: float) -> np.ndarray:
    plain = family.inverse_link(np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0))
    moments = draws.mean(0), draws.var(0)
    return np.where(family.is_capped(*moments), family.signal_interval(*moments, level), plain)


def _restored(
    fit: Fit, positions: Positions, mean: np.ndarray, variance: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Moments with any centring and scaling undone, and at the entries' exposure."""
    if fit.likelihood.exposure is not None:
        exposure = _exposure(fit, positions)
        return mean * exposure, np.asarray(variance * exposure**2)
    if (steps := fit.preprocessing) is None:
        return mean, np.asarray(variance)
    spread, offset, more = (
        _at(v, fit, positions) for v in (steps.spread, steps.offset, steps.offset_variance)
    )
    return spread * (mean + offset), spread**2 * (variance + more)


def noise_variance(fit: Fit, positions: Positions) -> np.ndarray:
    """From the precisions and ``sigma``, broadcastable. An entry with no sigma is a typical one."""
    variance = _precision_variance(fit.posterior, positions)
    sigma = fit.likelihood.sigma
    if fit.preprocessing is not None and fit.preprocessing.spread.size > 1:
        variance = variance * _at(fit.preprocessing.spread, fit, positions) ** 2
    if sigma is None:
        return variance
    sigma = _at(sigma, fit, positions)
    return variance * np.where(np.isfinite(sigma), sigma / (fit.likelihood.sigma_unit or 1), 1) ** 2


def expected_moments(fit: Fit, positions: Positions) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the variance of the expected data."""
    posterior = fit.posterior
    family = fit.likelihood.family
    if posterior.core.draws is None:
        mean, variance = family.expected(*signal_moments(fit, positions))
        if fit.bootstrap is not None and family.link != "identity":  # refits only widen the bars
            mean = family.expected(*signal_moments(replace(fit, bootstrap=None), positions))[0]
        return _restored(fit, positions, mean, variance)
    parts = [_drawn_moments(family, draws) for draws in signal_draws(posterior, positions)]
    mean, variance = shaped(parts, posterior, positions)
    return _restored(fit, positions, mean, variance)


def expected_mean(fit: Fit, positions: Positions) -> np.ndarray:
    if fit.likelihood.link == "identity" and fit.posterior.core.draws is None:
        return _restored(fit, positions, signal_mean(fit.posterior, positions), 0.0)[0]
    return expected_moments(fit, positions)[0]


def interval(
    fit: Fit, level: float, positions: Positions, noise: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Quantiles of the drawn signals, or of a distribution with the right mean and variance."""
    posterior = fit.posterior
    family = fit.likelihood.family
    parameters = fit.likelihood.parameters
    if noise:
        expected = expected_moments(fit, positions)
        variance = family.noise_variance(expected[0], noise_variance(fit, positions), parameters)
        return family.observation_interval(expected, variance, parameters, level)
    if fit.preprocessing is not None:
        return family.signal_interval(*expected_moments(fit, positions), level)
    if posterior.core.draws is None:
        low, high = family.signal_interval(*signal_moments(fit, positions), level)
    else:
        parts = [_drawn_interval(family, d, level) for d in signal_draws(posterior, positions)]
        low, high = shaped(parts, posterior, positions)
    return low * _exposure(fit, positions), high * _exposure(fit, positions)
