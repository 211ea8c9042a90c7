"""The nearest columns that have one peak."""

from __future__ import annotations

import numpy as np

# A curve is averaged over each of these shares of its length before its peak is sought, so that a
# spike need not be taken for it.
_WINDOWS = (0.0, 0.04, 0.15)


def _fit_given_peaks(values: np.ndarray, weights: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Return the nearest rows that rise up to the indices ``peaks``, and fall after them."""
    from scipy.optimize import isotonic_regression  # slow to import

    # The falling part of each row is negated, so that every part must rise.
    falls = np.arange(values.shape[1]) > peaks[:, None]
    signs = np.where(falls, -1, 1)
    size = np.abs(values).max(1, keepdims=True) + 1e-300
    # Once scaled, each part lies between -1 and 1. Steps of three keep the parts apart, so that one
    # regression serves them all.
    steps = 3.0 * (2 * np.arange(len(values))[:, None] + falls)
    staircase = signs * values / size + steps
    fitted = isotonic_regression(staircase.ravel(), weights=weights.ravel()).x
    return signs * size * (fitted.reshape(values.shape) - steps)


def fit_one_peak(values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Fit each row of ``values`` with a curve that rises and falls, by weighted least squares.

    Only a few places are tried for the peak, so the curve need not be the very nearest.
    """
    from scipy.ndimage import uniform_filter1d

    if weights is None:
        weights = np.ones_like(values)
    else:
        weights = weights + 1e-12 * weights.max() + 1e-300  # the regression allows no zeros
    distinct_widths = dict.fromkeys(1 + int(share * values.shape[1]) for share in _WINDOWS)
    candidates = []
    for width in distinct_widths:
        peaks = uniform_filter1d(values, width, axis=1).argmax(1)
        candidates.append(_fit_given_peaks(values, weights, peaks))
    fits = np.array(candidates)
    errors = np.sum(weights * (fits - values) ** 2, axis=2)
    return fits[errors.argmin(0), np.arange(len(values))]
