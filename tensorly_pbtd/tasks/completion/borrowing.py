"""Predictions for slices with few observed values or none, from what the other slices look like.

A fit draws such a slice towards zero, and the held-out entries say little about its error. Here the
well-observed slices give a Gaussian prior, which the slice's own values update.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from ...structure.algebra import unfold
from .holdout import find_thin_slices, slice_counts
from .members import Prediction

# With more values than this, a slice's own fit is as good, and knows its own uncertainty.
_MOST_VALUES = 30
_MOST_DONORS = 200  # evenly spaced, to bound the cost of their SVD
_LEAST_DONORS = 3  # with fewer, a slice is as uncertain as it is large
_LEAST_FREEDOM = 3  # of a Student distribution that has a variance


def _unexplained(directions: np.ndarray, sizes: np.ndarray) -> float:
    """Return the squared distance of a typical slice from the span of the others."""
    if len(sizes) < len(directions) - 1:  # they all lie in a smaller span
        return 0.0
    return float(np.mean(1 / np.sum((directions / sizes) ** 2, axis=1)))


def _predict_rows(
    donors: np.ndarray, values: np.ndarray, observed: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and variance of each row of ``values``, given its observed entries."""
    count = len(donors)
    centre = donors.mean(0)
    if count < _LEAST_DONORS:
        return np.broadcast_to(centre, values.shape), np.broadcast_to(centre**2, values.shape)
    left, sizes, right = np.linalg.svd(donors - centre, full_matrices=False)
    rank = min(int(np.sum(sizes**2 > noise.mean())), count - 1)
    outside = _unexplained(left[:, :rank], sizes[:rank]) / len(centre) if rank else 0.0
    basis = right[:rank].T * sizes[:rank] * np.sqrt((count + 1) / count / (count - 1))
    means, variances = np.empty((2, *values.shape))
    for row, (own, seen) in enumerate(zip(values, observed, strict=True)):
        roots = np.sqrt(noise[row, seen] + outside)
        # From the SVD of the whitened design, since its normal equations are singular if exact.
        turn, gains, axes = np.linalg.svd(basis[seen] / roots[:, None])
        pull = turn.T[: len(gains)] @ ((own - centre)[seen] / roots) * gains / (1 + gains**2)
        means[row] = centre + basis @ (pull @ axes[: len(gains)])
        left_over = 1 / (1 + np.pad(gains, (0, rank - len(gains))) ** 2)
        freedom = max(count - 1 - len(gains), _LEAST_FREEDOM)
        variances[row] = ((basis @ axes.T) ** 2 @ left_over + outside) * freedom / (freedom - 2)
    return means, variances


def borrow_for_thin_slices(
    prediction: Prediction,
    values: np.ndarray,
    observed: np.ndarray,
    variance: np.ndarray,
    skipped: Collection[int],
) -> Prediction:
    """Return the prediction with that of each thin slice replaced, but in the ``skipped`` modes.

    ``variance`` is each entry's known relative noise variance, broadcastable.
    """
    for mode in set(range(values.ndim)) - set(skipped):
        is_thin = find_thin_slices(observed, mode).ravel()
        thin = np.flatnonzero(is_thin & (slice_counts(observed, mode).ravel() <= _MOST_VALUES))
        if not len(thin):
            continue
        donors = np.flatnonzero(~is_thin)
        donors = donors[:: -(-len(donors) // _MOST_DONORS)]
        mean, spread, noise, data, seen, known = (
            unfold(np.broadcast_to(part, values.shape), mode).copy()
            for part in (*prediction, values, observed, variance)
        )
        noise[thin], unsure = noise[donors].mean(0), np.median(spread[donors], axis=0)
        errors = noise[thin] * known[thin] + unsure
        mean[thin], spread[thin] = _predict_rows(mean[donors], data[thin], seen[thin], errors)
        spread[thin] += unsure
        shape = values.swapaxes(0, mode).shape
        prediction = Prediction(
            *(p.reshape(shape).swapaxes(0, mode) for p in (mean, spread, noise))
        )
    return prediction
