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

#: The nominal chance that a clean new slice exceeds a limit. Real residuals have heavier tails, and
#: give a few percent.
_FALSE_ALARM = 1e-3
#: The lowest limit on a mean square over the typical one. A smaller excess hardly moves a score.
_LEAST_RATIO = 1.3
#: The fewest degrees of freedom for Student's limit. With fewer it would let any interferent pass.
_LEAST_FREEDOM = 9
#: The ``Misfit.spread`` of real spectra. It serves for modes whose own was not measured.
_USUAL_SPREAD = 0.5
#: The least typical misfit, as a share of the data's mean square. Exact data are fitted no closer.
_RESOLVED = 1e-12
#: The share of their mean by which scores are taken to vary at least, for data without noise.
_LEAST_VARIATION = 1e-4
#: Log misfits are clipped at this many robust standard deviations, so that a bad fitted slice does
#: not set the limit.
_CLIP = 3.0
#: A slice keeps at least this share of its degrees of freedom, so that high leverage cannot leave
#: its sum of squares with a divisor of zero or less.
_LEAST_SHARE_OF_FREEDOM = 0.25


class Yardstick(NamedTuple):
    """A yardstick holds the misfit of each slice along one mode.

    Attributes
    ----------
    means : (I,) array
        Each slice's mean squared residual. It is zero for a slice with no degrees of freedom.
    freedom : (I,) array
        The degrees of freedom of each slice's residual.
    """

    means: np.ndarray
    freedom: np.ndarray


def measure_leverage(fit: Fit, mode: int, scores: np.ndarray) -> np.ndarray:
    """Return each row's leverage on the fitted rows of this mode, in the supported columns."""
    used = fit.supported[mode]
    return outliers.distances(scores[:, used], fit.posterior.factors[mode].mean[:, used])


def measure_remoteness(fit: Fit, mode: int, scores: np.ndarray) -> np.ndarray:
    """Return each row's leverage in a regression on the fitted rows that has an intercept.

    That measures from the fitted rows' mean. From zero, a row could be many of their standard
    deviations away and still seem near, as long as it lay in the direction of that mean.
    """
    used = fit.supported[mode]
    q = fit.posterior.factors[mode]
    fitted = q.mean[:, used]
    centre = fitted.mean(0)
    # Scores that hardly vary are still known only as well as the noise allows.
    blur = np.hypot.reduce(q.std[:, used], axis=0) + _LEAST_VARIATION * np.abs(centre)
    reference = np.vstack([fitted - centre, np.diag(blur)])
    return 1 / len(fitted) + outliers.distances(scores[:, used] - centre, reference)


def measure_slices(
    fit: Fit, data: Data, mode: int, leverage: np.ndarray, n_fitted: int | None
) -> Yardstick:
    """Return each slice's mean squared residual, on a scale that fitted and new slices share.

    ``n_fitted`` is None if these are the fitted slices. For new ones it is how many were fitted.

    The other modes' loadings, and any offsets, follow a fitted slice's noise, which makes its
    residual smaller. Their errors add to a new slice's residual instead. The divisor of each sum of
    squares allows for that.
    """
    squares, counts = sum_weighted_squares(fit, data, mode)
    freedom = np.maximum(counts - fit.supported[mode].sum(), 0)

    # The degrees of freedom that the shared parameters take from each slice, or add to it.
    n_other_rows = sum(fit.shape) - fit.shape[mode]
    shared = leverage * n_other_rows * counts / max(counts.max(), 1)
    if fit.preprocessing and fit.preprocessing.centred_modes == (mode,):
        shared = shared + freedom / (n_fitted or len(counts))
    if n_fitted:
        divisor = freedom + shared
    else:
        divisor = freedom - shared
    divisor = np.maximum(divisor, _LEAST_SHARE_OF_FREEDOM * freedom)

    means = np.divide(squares, divisor, out=np.zeros(len(counts)), where=freedom > 0)
    return Yardstick(means, freedom)


def _find_floor(fit: Fit, typical: float, data: Data) -> float:
    """Return the least misfit that can be told from rounding, in the units of ``typical``.

    The typical misfit over the squared relative error stands for the data's mean square.
    """
    return typical * max(_RESOLVED, data.floor) / max(fit.relative_error**2, 1e-300)


def summarise_misfits(fit: Fit, data: Data, mode: int) -> Misfit | None:
    """Return what new slices are judged by, or None if too few fitted ones have a residual."""
    leverage = measure_leverage(fit, mode, fit.posterior.factors[mode].mean)
    yardstick = measure_slices(fit, data, mode, leverage, n_fitted=None)
    misfit = summarise_yardstick(yardstick, mode)
    if misfit is None:
        return None
    floor = _find_floor(fit, misfit.typical, data)
    return replace(misfit, typical=max(misfit.typical, floor))


def summarise_yardstick(yardstick: Yardstick, mode: int) -> Misfit | None:
    """Return the median and the spread of the slices' misfits, or None if under two have any."""
    means, freedom = yardstick
    has_residual = means > 0
    if has_residual.sum() < 2:
        return None
    typical = float(np.median(means[has_residual]))
    logs = np.log(means[has_residual] / typical)
    reach = _CLIP * outliers.MAD_TO_STD * np.median(np.abs(logs))
    variance = np.sum(np.clip(logs, -reach, reach) ** 2) / (len(logs) - 1)
    # The log of a mean square with f degrees of freedom has a variance of about 2 / f.
    by_chance = np.mean(2 / freedom[has_residual])
    spread = math.sqrt(max(variance - by_chance, 0))
    return Misfit(mode, typical, spread, count=len(logs))


def get_misfit(fit: Fit, mode: int) -> Misfit:
    """Return the mode's measured misfit, or else one that is made from the noise level."""
    for misfit in fit.misfits:
        if misfit.mode == mode:
            return misfit
    noise = fit.posterior.noise
    # The residuals are standardised by all precisions but this mode's, or a single shared one.
    groups = noise_groups(noise) or [(mode,)]
    precision = math.prod(
        float(np.median(values))
        for group, values in zip(groups, noise.precision, strict=True)
        if mode in group
    )
    return Misfit(mode, 1 / precision, _USUAL_SPREAD, fit.shape[mode])


def find_residual_limits(misfit: Misfit, freedom: np.ndarray) -> np.ndarray:
    """Return how many times the typical mean square a clean new slice may have.

    This is Student's one-sided prediction limit on the logarithm of the mean square. That varies
    as the fitted slices' do, and by chance, according to each new slice's degrees of ``freedom``.
    """
    variance = (misfit.spread**2 + 2 / np.maximum(freedom, 1)) * (1 + 1 / misfit.count)
    quantile = special.stdtrit(max(misfit.count - 1, _LEAST_FREEDOM), 1 - _FALSE_ALARM)
    return np.maximum(np.exp(quantile * np.sqrt(variance)), _LEAST_RATIO)


def find_leverage_limit(fit: Fit, mode: int) -> float:
    """Return the ``measure_remoteness`` above which a new slice is an extrapolation.

    It is Hotelling's limit, or the largest leverage that a fitted slice has on the others if that
    is more. With too few fitted slices, or no column in use, it is infinite.
    """
    leverage = measure_remoteness(fit, mode, fit.posterior.factors[mode].mean)
    count = len(leverage)
    width = int(fit.supported[mode].sum())
    freedom = count - width
    if freedom < 2 or not width:
        return math.inf
    quantile = special.fdtri(width, freedom, 1 - _FALSE_ALARM)
    hotelling = 1 / count + (1 + 1 / count) * width / freedom * quantile
    # A slice with leverage h among all slices has h / (1 - h) on the others.
    largest_left_out = leverage.max() / max(1 - leverage.max(), 1e-12)
    return float(max(hotelling, largest_left_out))
