"""Which slices a model fits badly, or rests on too heavily."""

from __future__ import annotations

import numpy as np
from scipy import special

#: The chance that any slice of clean data is flagged, were its residuals' spread known exactly.
_FALSE_ALARM = 1e-3
#: A flagged slice's mean square is over this many times the median. A smaller excess is no reason
#: to drop a sample.
_LEAST_RATIO = 1.5
#: A gross outlier bends the model, raising the others' residuals by up to this share of its own.
_SPILL = 0.05
#: The standard deviation of a normal distribution over its median absolute deviation.
MAD_TO_STD = 1.4826
#: Outliers hide each other, so leverage is judged against all but this share of the slices.
_SUSPECTED = 0.1
#: The suspects are set aside in at most this many steps, since each step uncovers others.
_MOST_STEPS = 8
#: A slice with this leverage among the unsuspected ones would have a component to itself.
_HIGH_LEVERAGE = 0.9
#: Leverage is judged only with this many slices for each column. With fewer, it is normally high.
_SLICES_A_COLUMN = 3


def distances(scores: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Return the leverage that each row of scores would have on the reference rows.

    For a row x and the reference A, that is x' inv(A'A) x. It can exceed 1 for a row outside A.
    """
    triangle = np.asarray(np.linalg.qr(reference, mode="r"))
    whitened = scores @ np.linalg.pinv(triangle)
    return np.sum(whitened**2, axis=1)


def leverage(scores: np.ndarray) -> np.ndarray:
    """Return each row's leverage, from 0 to 1: the diagonal of the projection on the columns."""
    return np.sum(scores * np.linalg.pinv(scores).T, axis=1)


def influential(scores: np.ndarray) -> np.ndarray:
    """Return a mask of the rows of ``scores``, (I, R), that have extreme leverage.

    The rows of most leverage are set aside, and every row is judged against those that remain.
    With too few rows, none is flagged.
    """
    length, width = scores.shape
    n_suspects = max(2, int(_SUSPECTED * length))
    n_trusted = length - n_suspects
    if n_trusted < _SLICES_A_COLUMN * width or not width:
        return np.zeros(length, bool)
    trusted = np.arange(length)
    while len(trusted) > n_trusted:
        n_dropped = min(1 + n_suspects // _MOST_STEPS, len(trusted) - n_trusted)
        by_leverage = np.argsort(leverage(scores[trusted]))
        trusted = trusted[by_leverage[:-n_dropped]]
    # A row at the distance h / (1 - h) from some rows has leverage h once it joins them.
    limit = _HIGH_LEVERAGE / (1 - _HIGH_LEVERAGE)
    return distances(scores, scores[trusted]) > limit


def badly_fitted(squares: np.ndarray, counts: np.ndarray, floor: float) -> np.ndarray:
    """Return a mask of the slices whose residuals are large, and too large to be chance.

    Parameters
    ----------
    squares : (I,) array
        Each slice's sum of squared residuals.
    counts : (I,) array
        The number of entries in each sum. A slice with none is never flagged.
    floor : float
        The mean square that rounding alone gives. It is added to every slice's.
    """
    is_observed = counts > 0
    means = squares / np.maximum(counts, 1) + floor
    ratios = means / np.median(means[is_observed])

    # The cube root of a mean square is nearly normal (Wilson and Hilferty, 1931).
    excess = np.cbrt(ratios) - 1
    std_by_chance = np.sqrt(2 / np.maximum(counts, 1)) / 3
    robust_std = MAD_TO_STD * np.median(np.abs(excess[is_observed]))
    # The slices share the chance of a false alarm, as in Bonferroni's correction.
    quantile = -special.ndtri(_FALSE_ALARM / is_observed.sum())
    is_unlikely = excess > quantile * np.maximum(robust_std, std_by_chance)

    is_large = ratios > max(_LEAST_RATIO, _SPILL * ratios[is_observed].max())
    return is_observed & is_unlikely & is_large
