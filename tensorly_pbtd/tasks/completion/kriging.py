"""What the residuals of a fibre say about its holes.

A low-rank model leaves local structure: a sensor that runs high for an hour, or two that move
together. Each function estimates it along one mode. ``residuals`` are zero where not observed.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

#: Beyond this length of a mode, the covariance between its slices outweighs the fits.
_LONGEST_MODE = 1024
#: Added to each variance, as a share of their mean, for the errors of the estimated covariances.
_NUGGET = 0.5
#: Steps of conjugate gradients. Few are enough, as the nugget keeps the systems well conditioned.
_ITERATIONS = 12
#: How a neighbour's weight falls with each step. Their mixtures span the usual correlations.
_DECAYS = (0.2, 0.8)
#: Each average includes a residual of zero with this weight, where a nearest neighbour has one.
#: So an estimate from far neighbours alone is small.
_ZERO_WEIGHT = 0.3


def _estimate_covariance(fibres: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return the covariance between the columns, from the rows in which each pair is seen.

    Such an estimate can have negative eigenvalues. They are set to zero, and the nugget is added.
    """
    n_pairs = np.maximum(seen.T @ seen, 1)
    variances, axes = np.linalg.eigh(fibres.T @ fibres / n_pairs)
    variances = np.maximum(variances, 0)
    return axes * (variances + _NUGGET * variances.mean()) @ axes.T


def _dot_rows(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the inner product of each pair of rows, as a column that is safe to divide by."""
    return np.einsum("ij,ij->i", left, right)[:, None] + 1e-100


def from_other_slices(residuals: np.ndarray, observed: np.ndarray, mode: int) -> np.ndarray:
    """Return the conditional mean of each fibre, under the covariance that all fibres show.

    For a fibre ``r`` with the observed entries ``o``, that is ``C[:, o] @ inv(C[o, o]) @ r[o]``.
    Conjugate gradients solve the systems of all fibres at once.
    """
    moved = np.moveaxis(residuals, mode, -1)
    fibres = moved.reshape(-1, moved.shape[-1])
    seen = np.moveaxis(observed, mode, -1).reshape(fibres.shape).astype(float)
    covariance = _estimate_covariance(fibres, seen)

    estimate = np.zeros_like(fibres)
    remainder = fibres.copy()
    direction = fibres
    squared_norm = _dot_rows(remainder, remainder)
    for _ in range(_ITERATIONS):
        image = direction @ covariance
        step = squared_norm / _dot_rows(direction, image)
        estimate += step * image
        remainder -= step * image * seen
        previous = squared_norm
        squared_norm = _dot_rows(remainder, remainder)
        direction = remainder + squared_norm / previous * direction
    return np.moveaxis(estimate.reshape(moved.shape), -1, mode)


def from_neighbours(
    residuals: np.ndarray, observed: np.ndarray, mode: int, order: np.ndarray, decay: float
) -> np.ndarray:
    """Return, for each hole, a weighted average of the residuals on either side along the mode.

    ``order`` lists the slices as they lie along the mode's axis. A nearest neighbour has the
    weight one, and each further step multiplies that by ``decay``.
    """
    from scipy.ndimage import convolve1d

    reach = int(np.ceil(np.log(1e-2) / np.log(decay)))  # until the weight is about a hundredth
    distances = np.abs(np.arange(-reach, reach + 1))
    kernel = decay ** (distances - 1.0)

    def sum_neighbours(values: np.ndarray) -> np.ndarray:
        return convolve1d(values.take(order, mode), kernel, mode, float, "constant")

    total = sum_neighbours(residuals)
    weight = sum_neighbours(observed.astype(float))
    average = total / (weight + _ZERO_WEIGHT)
    return average.take(np.argsort(order), mode)


def estimates(
    residuals: np.ndarray, observed: np.ndarray, orders: Mapping[int, np.ndarray]
) -> Iterator[np.ndarray]:
    """Yield each estimate of the residuals in the holes, as an array of the tensor's shape.

    ``orders`` has the order of the slices in each smooth mode. Only those modes have neighbours.
    """
    for mode, length in enumerate(residuals.shape):
        if 1 < length <= _LONGEST_MODE:
            yield from_other_slices(residuals, observed, mode)
        if mode in orders:
            for decay in _DECAYS:
                yield from_neighbours(residuals, observed, mode, orders[mode], decay)
