"""Expectations of the logistic functions of a Gaussian variable, by Gauss-Hermite quadrature."""

from __future__ import annotations

import numpy as np
from scipy import special

# Eight nodes are good to 0.001 up to a standard deviation of two, and to 0.03 at five.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(8)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
# Predictions are made once, so they can afford more.
_FINE_NODES, _FINE_WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
_LEAST_STD = 1e-4  # the derivative by the variance is a difference over this


def expected_softplus(
    mean: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """E[log(1 + exp(x))], its derivative by the mean, and twice that by the variance.

    The derivatives are those of the quadrature itself, so that all three agree.
    """
    std = np.maximum(np.sqrt(variance), _LEAST_STD)
    value, slope, curvature = np.zeros((3, *mean.shape))
    point, grown = np.empty((2, *mean.shape))
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        np.multiply(std, node, out=point)
        point += mean
        # softplus(x) = x + log(1 + exp(-x)); the clip keeps both parts finite and their sum right.
        np.maximum(point, -40.0, out=point)
        np.exp(-point, out=grown)
        grown += 1
        point += np.log(grown)
        point *= weight
        value += point
        np.divide(weight, grown, out=grown)
        slope += grown
        grown *= node
        curvature += grown
    return value, slope, np.maximum(curvature / std, 0)


def sigmoid_moments(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the variance of 1 / (1 + exp(-x))."""
    centre = special.expit(mean)
    std = np.sqrt(variance)
    first, second = np.zeros((2, *np.shape(mean)))
    for node, weight in zip(_FINE_NODES, _FINE_WEIGHTS / _FINE_WEIGHTS.sum(), strict=True):
        change = special.expit(mean + node * std) - centre
        first = first + weight * change
        second = second + weight * change**2
    return np.clip(centre + first, 0, 1), np.maximum(second - first**2, 0)
