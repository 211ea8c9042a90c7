"""A Gaussian log rate, given the knowledge that rates far above a ceiling do not occur.

The Gaussian is multiplied by one below the ceiling, and by a half Gaussian above it. That leaves
two truncated Gaussian pieces. A log rate that is well determined hardly moves, up to ``REACH``.
"""

from __future__ import annotations

import numpy as np
from scipy import special

#: The variance of the half Gaussian: a rate three times the ceiling is two deviations out.
_LEEWAY = 0.3
#: How far above the ceiling a log rate is believed, however sure the fit is: five times the rate.
REACH = np.log(5)
_CLEAR = 6.0  # deviations below the ceiling from which it changes nothing
_LEAST_VARIANCE = 1e-12  # so that a known log rate can be divided by its deviation


def is_near(mean: np.ndarray, variance: np.ndarray, ceiling: float) -> np.ndarray:
    """Return where the ceiling has a say in the mean or the variance of the rate."""
    return mean + 2 * variance + _CLEAR * np.sqrt(variance) > ceiling


def _excess(
    mean: np.ndarray, variance: np.ndarray, ceiling: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the moments of the log rate over the ceiling, before the half Gaussian draws it in."""
    variance = np.maximum(variance, _LEAST_VARIANCE)
    return np.minimum(mean - ceiling, REACH * (1 + variance / _LEEWAY)), variance


def _pieces(excess: np.ndarray, variance: np.ndarray, power: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the log integrals of (rate / ceiling) ** power, below the ceiling and above it."""
    tilted = excess + power * variance
    share = _LEEWAY / (_LEEWAY + variance)
    common = power * excess + power**2 * variance / 2
    below = special.log_ndtr(-tilted / np.sqrt(variance))
    above = special.log_ndtr(tilted * np.sqrt(share / variance))
    above += np.log(share) / 2 - tilted**2 / (2 * (_LEEWAY + variance))
    return common + below, common + above


def log_moments(mean: np.ndarray, variance: np.ndarray, ceiling: float) -> list[np.ndarray]:
    """Return the logarithms of the rate's mean and of its mean square."""
    excess, variance = _excess(mean, variance, ceiling)
    total, *moments = (np.logaddexp(*_pieces(excess, variance, power)) for power in range(3))
    return [power * ceiling + moment - total for power, moment in enumerate(moments, 1)]


def quantile(
    mean: np.ndarray, variance: np.ndarray, ceiling: float, probability: float
) -> np.ndarray:
    """Return this quantile of the log rate."""
    excess, variance = _excess(mean, variance, ceiling)
    below, above = _pieces(excess, variance, 0)
    total = np.logaddexp(below, above)
    share = _LEEWAY / (_LEEWAY + variance)
    left = np.log(probability) + total
    right = np.log1p(-probability) + total - above
    right += special.log_ndtr(excess * np.sqrt(share / variance))
    lower = excess + np.sqrt(variance) * special.ndtri_exp(np.minimum(left, 0))
    upper = share * excess - np.sqrt(share * variance) * special.ndtri_exp(np.minimum(right, 0))
    return ceiling + np.where(left < below, lower, upper)
