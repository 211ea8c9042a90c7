"""The nearest columns that have one peak."""

from __future__ import annotations

import numpy as np

_WINDOWS = (0.0, 0.04, 0.15)  # shares of a column over which its peak is sought, past any spike


def _rise_and_fall(values: np.ndarray, weights: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Return the nearest rows that rise up to these places, and fall after them."""
    from scipy.optimize import isotonic_regression  # slow to import

    falls = np.arange(values.shape[1]) > peaks[:, None]
    signs = np.where(falls, -1, 1)
    size = np.abs(values).max(1, keepdims=True) + 1e-300
    # Steps between the runs keep them apart, so that one regression serves them all.
    steps = 3.0 * (2 * np.arange(len(values))[:, None] + falls)
    fitted = isotonic_regression((signs * values / size + steps).ravel(), weights=weights.ravel()).x
    return signs * size * (fitted.reshape(values.shape) - steps)


def fit_one_peak(values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Return, for each row, a near one in weighted least squares that rises and then falls."""
    from scipy.ndimage import uniform_filter1d

    weights = np.ones_like(values) if weights is None else weights + 1e-12 * weights.max() + 1e-300
    widths = dict.fromkeys(1 + int(share * values.shape[1]) for share in _WINDOWS)
    peaks = (uniform_filter1d(values, width, axis=1).argmax(1) for width in widths)
    fits = np.array([_rise_and_fall(values, weights, own) for own in peaks])
    return fits[np.sum(weights * (fits - values) ** 2, axis=2).argmin(0), np.arange(len(values))]
