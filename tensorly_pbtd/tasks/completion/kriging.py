"""What the residuals of a fibre say about its holes.

A low-rank model leaves local structure: a sensor that runs high for an hour, or two that move
together. Each function estimates it along one mode. ``residuals`` are zero where not observed.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

_LONGEST_MODE = 1024  # beyond this, the covariance between slices outweighs the fits
# Added to each variance, as a share of their mean, for the errors of the estimated covariances.
_NUGGET = 0.5
_ITERATIONS = 12  # of conjugate gradients; the nugget keeps the systems well conditioned
# How a neighbour's weight falls with each step. Their mixtures span the usual correlations.
_DECAYS = (0.2, 0.8)
_ZERO_WEIGHT = 0.3  # of a residual of zero, in nearest neighbours, so that far ones count less


def from_other_slices(residuals: np.ndarray, observed: np.ndarray, mode: int) -> np.ndarray:
    """Return the conditional mean of each fibre, under the covariance that all fibres show."""
    moved = np.moveaxis(residuals, mode, -1)
    fibres = moved.reshape(-1, moved.shape[-1])
    seen = np.moveaxis(observed, mode, -1).reshape(fibres.shape).astype(float)
    variances, axes = np.linalg.eigh(fibres.T @ fibres / np.maximum(seen.T @ seen, 1))
    variances = np.maximum(variances, 0)
    covariance = axes * (variances + _NUGGET * variances.mean()) @ axes.T

    def lengths(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.einsum("ij,ij->i", a, b)[:, None] + 1e-100

    estimate = np.zeros_like(fibres)
    left = fibres.copy()
    direction = fibres
    size = lengths(left, left)
    for _ in range(_ITERATIONS):
        image = direction @ covariance
        step = size / lengths(direction, image)
        estimate += step * image
        left -= step * image * seen
        previous = size
        size = lengths(left, left)
        direction = left + size / previous * direction
    return np.moveaxis(estimate.reshape(moved.shape), -1, mode)


def from_neighbours(
    residuals: np.ndarray, observed: np.ndarray, mode: int, order: np.ndarray, decay: float
) -> np.ndarray:
    """A weighted average of the residuals on either side, for slices that lie in ``order``."""
    from scipy.ndimage import convolve1d

    reach = int(np.ceil(np.log(1e-2) / np.log(decay)))
    kernel = decay ** (np.abs(np.arange(-reach, reach + 1)) - 1.0)
    total, weight = (
        convolve1d(values.take(order, mode), kernel, mode, float, "constant")
        for values in (residuals, observed.astype(float))
    )
    return (total / (weight + _ZERO_WEIGHT)).take(np.argsort(order), mode)


def estimates(
    residuals: np.ndarray, observed: np.ndarray, orders: Mapping[int, np.ndarray]
) -> Iterator[np.ndarray]:
    """Yield the estimates of the residuals in the holes. ``orders`` has the smooth modes."""
    for mode, length in enumerate(residuals.shape):
        if 1 < length <= _LONGEST_MODE:
            yield from_other_slices(residuals, observed, mode)
        for decay in _DECAYS if mode in orders else ():
            yield from_neighbours(residuals, observed, mode, orders[mode], decay)
