"""Predictions for slices with few observed values or none, from what the other slices look like.

A fit draws such a slice towards zero, and the held-out entries say little about its error. Here the
well-observed slices, or *donors*, give a Gaussian prior, which the slice's own values update.
"""

from __future__ import annotations

import math
from collections.abc import Collection

import numpy as np

from ...structure.algebra import unfold
from .holdout import find_thin_slices, slice_counts
from .members import Prediction

#: With more values than this, a slice's own fit is as good, and knows its own uncertainty.
_MOST_VALUES = 30
#: At most this many donors are taken, evenly spaced, to bound the cost of their SVD.
_MOST_DONORS = 200
#: With fewer donors than this, a slice is taken to be as uncertain as it is large.
_LEAST_DONORS = 3
#: The fewest whole degrees of freedom with which a Student distribution has a variance.
_LEAST_FREEDOM = 3


def _measure_unexplained(directions: np.ndarray, sizes: np.ndarray) -> float:
    """Return the squared distance of a typical donor from the span of the others.

    ``directions`` and ``sizes`` are the leading left singular vectors and singular values of the
    centred donors.
    """
    if len(sizes) < len(directions) - 1:  # they all lie in a smaller span
        return 0.0
    return float(np.mean(1 / np.sum((directions / sizes) ** 2, axis=1)))


def _predict_rows(
    donors: np.ndarray, values: np.ndarray, observed: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and variance of each row of ``values``, given its observed entries.

    Each row is a slice. Its prior is the donors' mean, plus their principal components with
    standard normal scores, plus independent variation outside those components.

    Parameters
    ----------
    donors : (n_donors, n_entries), the predictions for the well-observed slices
    values, observed : (n_rows, n_entries), the thin slices and where they have values
    noise : (n_rows, n_entries), the variance of each value about its signal
    """
    n_donors = len(donors)
    centre = donors.mean(0)
    if n_donors < _LEAST_DONORS:
        return np.broadcast_to(centre, values.shape), np.broadcast_to(centre**2, values.shape)

    left, sizes, right = np.linalg.svd(donors - centre, full_matrices=False)
    rank = min(int(np.sum(sizes**2 > noise.mean())), n_donors - 1)
    outside = 0.0  # the variance of an entry outside the components
    if rank:
        outside = _measure_unexplained(left[:, :rank], sizes[:rank]) / len(centre)
    # The donors' sample covariance, times (n + 1) / n for the error of their mean.
    basis = right[:rank].T * sizes[:rank] * np.sqrt((n_donors + 1) / n_donors / (n_donors - 1))

    means, variances = np.empty((2, *values.shape))
    for row, (own, seen) in enumerate(zip(values, observed, strict=True)):
        stds = np.sqrt(noise[row, seen] + outside)
        whitened = (own - centre)[seen] / stds
        # An SVD of the whitened design, since exact data make its normal equations singular.
        rotation, gains, axes = np.linalg.svd(basis[seen] / stds[:, None])
        n_informed = len(gains)  # the axes about which the row's values say anything

        scores = rotation.T[:n_informed] @ whitened * gains / (1 + gains**2)
        means[row] = centre + basis @ (scores @ axes[:n_informed])

        score_variances = 1 / (1 + np.pad(gains, (0, rank - n_informed)) ** 2)
        variance = (basis @ axes.T) ** 2 @ score_variances + outside
        # The prior's covariance is only an estimate, so the variance is a Student distribution's.
        freedom = max(n_donors - 1 - n_informed, _LEAST_FREEDOM)
        variances[row] = variance * freedom / (freedom - 2)
    return means, variances


def borrow_for_thin_slices(
    prediction: Prediction,
    values: np.ndarray,
    observed: np.ndarray,
    variance: np.ndarray,
    skipped: Collection[int],
) -> Prediction:
    """Return the prediction with that of each thin slice replaced, except in ``skipped`` modes.

    ``values`` and ``observed`` have the tensor's shape. ``variance`` is each entry's known relative
    noise variance, and broadcasts against it.
    """

    def copy_as_rows(array: np.ndarray, mode: int) -> np.ndarray:
        return unfold(np.broadcast_to(array, values.shape), mode).copy()

    for mode in set(range(values.ndim)) - set(skipped):
        is_thin = find_thin_slices(observed, mode).ravel()
        has_few_values = slice_counts(observed, mode).ravel() <= _MOST_VALUES
        thin = np.flatnonzero(is_thin & has_few_values)
        if not len(thin):
            continue
        donors = np.flatnonzero(~is_thin)
        stride = math.ceil(len(donors) / _MOST_DONORS)
        donors = donors[::stride]

        mean, spread, noise = (copy_as_rows(part, mode) for part in prediction)
        thin_values = copy_as_rows(values, mode)[thin]
        thin_observed = copy_as_rows(observed, mode)[thin]
        relative_variance = copy_as_rows(variance, mode)[thin]

        # A thin slice takes the donors' noise, and the uncertainty of their own predictions.
        noise[thin] = noise[donors].mean(0)
        donor_spread = np.median(spread[donors], axis=0)
        errors = noise[thin] * relative_variance + donor_spread
        mean[thin], spread[thin] = _predict_rows(mean[donors], thin_values, thin_observed, errors)
        spread[thin] += donor_spread

        shape = values.swapaxes(0, mode).shape
        folded = (rows.reshape(shape).swapaxes(0, mode) for rows in (mean, spread, noise))
        prediction = Prediction(*folded)
    return prediction
