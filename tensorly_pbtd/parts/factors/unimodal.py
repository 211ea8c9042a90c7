"""Non-negative factors whose means have one peak in each column."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...distributions import truncated
from ...structure.shapes import fit_one_peak
from ..state import Factor
from .nonnegative import NonNegative

_NEWTON_STEPS = 30


def _find_shift(mean: np.ndarray, precision: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Return the shifts that give these means."""
    for _ in range(_NEWTON_STEPS):
        now, variance, _ = truncated.moments(shift, precision, np.inf)
        if np.allclose(now, mean, rtol=1e-10, atol=0):
            break
        shift = shift + (mean - now) / variance
    return shift


def _score(own: tuple[np.ndarray, np.ndarray], shift: np.ndarray, precision: np.ndarray) -> float:
    """Return the ELBO's terms for a column with its ``own`` parameters, where others are best."""
    mean, variance, entropy = truncated.moments(*own, np.inf)
    return float(np.sum(shift * mean - precision / 2 * (mean**2 + variance) + entropy))


@dataclass(frozen=True, eq=False)
class Unimodal(NonNegative):
    """The prior is the non-negative one, and the posterior is chosen among those with one peak."""

    name = "unimodal"
    priors = ("constant", "scale", "ard")
    ordered = True

    def restrict(
        self, old: Factor, column: int, shift: np.ndarray, precision: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        own = precision * fit_one_peak((shift / precision)[None], precision[None])[0]
        if np.ptp(precision):  # the means then need not be in the order of their locations
            mean, variance, _ = truncated.moments(own, precision, np.inf)
            own = _find_shift(fit_one_peak(mean[None], 1 / variance[None])[0], precision, own)
        options = [(own, precision)]
        if old.own is not None and old.own.natural:  # the regression is not exact, so it must win
            options.append(tuple(part[:, column] for part in old.own.natural))
        return max(options, key=lambda option: _score(option, shift, precision))
