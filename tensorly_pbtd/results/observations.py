"""Predictions and intervals on the scale of the data, through the likelihood's link."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..parts.likelihoods.likelihood import Likelihood
from .fit import Fit
from .posterior import Posterior, noise_groups
from .prediction import Positions, shaped, signal_draws, signal_mean, signal_moments


def _invert_precisions(posterior: Posterior, positions: Positions) -> np.ndarray:
    """Return one over each entry's noise precision, in a shape that broadcasts against them."""
    noise = posterior.noise
    if not noise.modes:
        return 1 / noise.precision[0][0]
    indices = positions or np.indices([len(q.mean) for q in posterior.factors], sparse=True)
    variance = np.ones(())
    for group, precision in zip(noise_groups(noise), noise.precision, strict=True):
        variance = variance / precision[tuple(indices[mode] for mode in group)]
    return variance


def _take_entries(values: np.ndarray, fit: Fit, positions: Positions) -> np.ndarray:
    """Return the chosen entries of an array that broadcasts against the tensor."""
    if positions is None:
        return values
    return np.broadcast_to(values, fit.shape)[tuple(positions)]


def _get_exposure(fit: Fit, positions: Positions) -> np.ndarray | float:
    """Return the exposure of the chosen entries, which is 1 if the fit had none."""
    if fit.likelihood.exposure is None:
        return 1.0
    return _take_entries(fit.likelihood.exposure, fit, positions)


def _summarise_draws(family: Likelihood, draws: np.ndarray) -> np.ndarray:
    """Return the mean and variance of the expected data, (2, entries), from draws of the signal.

    The draws know nothing of the ceiling on a log rate. Where it bears, the likelihood's closed
    form is applied to their moments instead.
    """
    values = family.inverse_link(draws)
    empirical = np.array([values.mean(0), values.var(0)])
    mean = draws.mean(0)
    variance = draws.var(0)
    return np.where(family.is_capped(mean, variance), family.expected(mean, variance), empirical)


def _find_draw_quantiles(family: Likelihood, draws: np.ndarray, level: float) -> np.ndarray:
    """Return a central interval for the expected data, (2, entries), from draws of the signal.

    Where the ceiling on a log rate bears, the interval comes from the draws' moments instead.
    """
    probabilities = [(1 - level) / 2, (1 + level) / 2]
    empirical = family.inverse_link(np.quantile(draws, probabilities, axis=0))
    mean = draws.mean(0)
    variance = draws.var(0)
    is_capped = family.is_capped(mean, variance)
    return np.where(is_capped, family.signal_interval(mean, variance, level), empirical)


def _restore_units(
    fit: Fit, positions: Positions, mean: np.ndarray, variance: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the moments at the entries' exposure, or with any centring and scaling undone."""
    if fit.likelihood.exposure is not None:
        exposure = _get_exposure(fit, positions)
        return mean * exposure, np.asarray(variance * exposure**2)
    steps = fit.preprocessing
    if steps is None:
        return mean, np.asarray(variance)
    spread = _take_entries(steps.spread, fit, positions)
    offset = _take_entries(steps.offset, fit, positions)
    offset_variance = _take_entries(steps.offset_variance, fit, positions)
    return spread * (mean + offset), spread**2 * (variance + offset_variance)


def noise_variance(fit: Fit, positions: Positions) -> np.ndarray:
    """Return the noise variance that the precisions and any ``sigma`` give, in the data's units.

    The result broadcasts against the entries. An entry with no finite sigma counts as typical.
    """
    variance = _invert_precisions(fit.posterior, positions)
    steps = fit.preprocessing
    if steps is not None and (steps.scale is not None or steps.spread.size > 1):
        variance = variance * _take_entries(steps.spread, fit, positions) ** 2
    if fit.likelihood.sigma is None:
        return variance
    sigma = _take_entries(fit.likelihood.sigma, fit, positions)
    typical_sigma = fit.likelihood.sigma_unit or 1
    return variance * np.where(np.isfinite(sigma), sigma / typical_sigma, 1) ** 2


def expected_moments(fit: Fit, positions: Positions) -> tuple[np.ndarray, np.ndarray]:
    """Return the posterior mean and variance of the expected data, in the data's units.

    The expected data are the signal through the inverse link, such as a rate or a probability.
    """
    posterior = fit.posterior
    family = fit.likelihood.family
    if posterior.core.draws is None:
        mean, variance = family.expected(*signal_moments(fit, positions))
        if fit.bootstrap is not None and family.link != "identity":
            # Under a link the mean depends on the variance, but refits must only widen the bars.
            without_refits = replace(fit, bootstrap=None)
            mean = family.expected(*signal_moments(without_refits, positions))[0]
        return _restore_units(fit, positions, mean, variance)
    parts = [_summarise_draws(family, draws) for draws in signal_draws(posterior, positions)]
    mean, variance = shaped(parts, posterior, positions)
    return _restore_units(fit, positions, mean, variance)


def expected_mean(fit: Fit, positions: Positions) -> np.ndarray:
    """Return the mean of ``expected_moments``, skipping the costly variance where possible."""
    if fit.likelihood.link == "identity" and fit.posterior.core.draws is None:
        return _restore_units(fit, positions, signal_mean(fit.posterior, positions), 0.0)[0]
    return expected_moments(fit, positions)[0]


def interval(
    fit: Fit, level: float, positions: Positions, noise: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends of a central credible interval that holds the probability ``level``.

    It is for the expected data, or with ``noise`` for a new observation. The ends are quantiles of
    a distribution with the right mean and variance. A sampled fit uses those of its draws instead,
    unless noise or preprocessing has to be added to them.
    """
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
        chunks_of_draws = signal_draws(posterior, positions)
        parts = [_find_draw_quantiles(family, draws, level) for draws in chunks_of_draws]
        low, high = shaped(parts, posterior, positions)
    exposure = _get_exposure(fit, positions)
    return low * exposure, high * exposure
