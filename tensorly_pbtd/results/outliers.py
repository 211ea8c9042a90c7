"""Which slices a model fits badly, or rests on too heavily."""

from __future__ import annotations

import numpy as np
from scipy import special

# The chance that any slice of clean data is flagged, were its residuals' spread known exactly.
_FALSE_ALARM = 1e-3
_LEAST_RATIO = 1.5  # of mean squares; a smaller excess is no reason to drop a sample
# A gross outlier bends the model, raising the others' residuals by up to this share of its own.
_SPILL = 0.05
MAD_TO_STD = 1.4826
# Outliers hide each other, so leverage is judged against all but this share of the slices.
_SUSPECTED = 0.1
_HIGH_LEVERAGE = 0.9  # alone among those, such a slice would have a component to itself
_SLICES_A_COLUMN = 3  # with fewer, high leverage is normal


def distances(scores: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Return the leverage that each row of scores would have on the reference rows."""
    return np.sum(
        (scores @ np.linalg.pinv(np.asarray(np.linalg.qr(reference, mode="r")))) ** 2, axis=1
    )


def leverage(scores: np.ndarray) -> np.ndarray:
    """Return the diagonal of the projection on the columns."""
    return np.sum(scores * np.linalg.pinv(scores).T, axis=1)


def influential(scores: np.ndarray) -> np.ndarray:
    length, width = scores.shape
    kept = np.arange(length)
    dropped = max(2, int(_SUSPECTED * length))
    if length - dropped < _SLICES_A_COLUMN * width or not width:
        return np.zeros(length, bool)
    while len(kept) > length - dropped:  # in a few steps, since each uncovers others
        step = min(1 + dropped // 8, len(kept) - length + dropped)
        kept = kept[np.argsort(leverage(scores[kept]))[:-step]]
    return distances(scores, scores[kept]) > _HIGH_LEVERAGE / (1 - _HIGH_LEVERAGE)


def badly_fitted(squares: np.ndarray, counts: np.ndarray, floor: float) -> np.ndarray:
    """From each slice's sum of squared residuals and its entries; ``floor`` is rounding's share."""
    seen = counts > 0
    means = squares / np.maximum(counts, 1) + floor
    ratios = means / np.median(means[seen])
    excess = np.cbrt(ratios) - 1  # nearly normal for a mean square (Wilson and Hilferty, 1931)
    by_chance = np.sqrt(2 / np.maximum(counts, 1)) / 3
    spread = np.maximum(MAD_TO_STD * np.median(np.abs(excess[seen])), by_chance)
    unlikely = excess > -special.ndtri(_FALSE_ALARM / seen.sum()) * spread
    return seen & unlikely & (ratios > max(_LEAST_RATIO, _SPILL * ratios[seen].max()))
