"""Limits on a slice's residual and leverage, from those of the fitted slices."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ..data.tensor import Data
from . import outliers
from .fit import Fit, Misfit
from .posterior import noise_groups
from .residuals import sum_weighted_squares

_FALSE_ALARM = 1e-3  # for each slice; real residuals have heavier tails, and give a few percent
_LEAST_RATIO = 1.3  # of mean squares; a smaller excess hardly moves a score
_LEAST_FREEDOM = 9  # with fewer, Student's limit would let any interferent through
_USUAL_SPREAD = 0.5  # that of real spectra, for modes whose own was not measured
_RESOLVED = 1e-12  # of the data's mean square; exact data are fitted no closer
_CLIP = 3.0  # robust standard deviations, so that a bad fitted slice does not set the limit


class Yardstick(NamedTuple):
    """Each slice's mean squared residual, and its degrees of freedom."""

    means: np.ndarray
    freedom: np.ndarray


def measure_leverage(fit: Fit, mode: int, scores: np.ndarray) -> np.ndarray:
    """Return the leverage of these rows on the fitted ones."""
    used = fit.supported[mode]
    return outliers.distances(scores[:, used], fit.posterior.factors[mode].mean[:, used])


def measure_slices(
    fit: Fit, data: Data, mode: int, leverage: np.ndarray, n_fitted: int | None
) -> Yardstick:
    """Return the slices' misfits. They are new if the number of fitted ones is given.

    The loadings and offsets follow a fitted slice's noise, and add theirs to a new one's.
    """
    squares, counts = sum_weighted_squares(fit, data, mode)
    freedom = np.maximum(counts - fit.supported[mode].sum(), 0)
    followed = leverage * (sum(fit.shape) - fit.shape[mode]) * counts / max(counts.max(), 1)
    if fit.preprocessing and fit.preprocessing.centred_modes == (mode,):
        followed = followed + freedom / (n_fitted or len(counts))
    expected = np.maximum(freedom + (followed if n_fitted else -followed), freedom / 4)
    means = np.divide(squares, expected, np.zeros(len(counts)), where=freedom > 0)
    return Yardstick(means, freedom)


def _find_floor(fit: Fit, typical: float, data: Data) -> float:
    return typical * max(_RESOLVED, data.floor) / max(fit.relative_error**2, 1e-300)


def summarise_misfits(fit: Fit, data: Data, mode: int) -> Misfit | None:
    """Return the yardstick for new slices, unless too few of the fitted ones have a residual."""
    leverage = measure_leverage(fit, mode, fit.posterior.factors[mode].mean)
    found = summarise_yardstick(measure_slices(fit, data, mode, leverage, None), mode)
    return found and replace(
        found, typical=max(found.typical, _find_floor(fit, found.typical, data))
    )


def summarise_yardstick(yardstick: Yardstick, mode: int) -> Misfit | None:
    means, freedom = yardstick
    if (seen := means > 0).sum() < 2:
        return None
    logs = np.log(means[seen] / (typical := float(np.median(means[seen]))))
    reach = _CLIP * outliers.MAD_TO_STD * np.median(np.abs(logs))
    variance = np.sum(np.clip(logs, -reach, reach) ** 2) / (len(logs) - 1)
    return Misfit(
        mode, typical, math.sqrt(max(variance - np.mean(2 / freedom[seen]), 0)), len(logs)
    )


def get_misfit(fit: Fit, mode: int) -> Misfit:
    """Return the mode's yardstick, or one from the noise level if it was not measured."""
    if found := next((misfit for misfit in fit.misfits if misfit.mode == mode), None):
        return found
    noise = fit.posterior.noise
    pairs = zip(noise_groups(noise) or [(mode,)], noise.precision, strict=True)
    precision = math.prod(float(np.median(values)) for group, values in pairs if mode in group)
    return Misfit(mode, 1 / precision, _USUAL_SPREAD, fit.shape[mode])


def find_residual_limits(misfit: Misfit, freedom: np.ndarray) -> np.ndarray:
    """Return how many times the typical mean square a clean new slice may have."""
    variance = (misfit.spread**2 + 2 / np.maximum(freedom, 1)) * (1 + 1 / misfit.count)
    quantile = special.stdtrit(max(misfit.count - 1, _LEAST_FREEDOM), 1 - _FALSE_ALARM)
    return np.maximum(np.exp(quantile * np.sqrt(variance)), _LEAST_RATIO)


def find_leverage_limit(fit: Fit, mode: int) -> float:
    """Return Hotelling's limit, unless some fitted slice has more leverage on the others."""
    own = measure_leverage(fit, mode, fit.posterior.factors[mode].mean)
    width = int(fit.supported[mode].sum())
    if (spare := len(own) - width + 1) < 2 or not width:
        return math.inf
    usual = width / spare * special.fdtri(width, spare, 1 - _FALSE_ALARM)
    return float(max(usual, own.max() / max(1 - own.max(), 1e-12)))
