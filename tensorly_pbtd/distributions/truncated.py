"""Densities proportional to exp(shift x - precision x^2 / 2) on [0, upper], upper 1 or infinity.

These parameters stay finite where the precision vanishes: the exponential and uniform limits.
"""

from __future__ import annotations

import numpy as np
from scipy import special

Moments = tuple[np.ndarray, np.ndarray, np.ndarray]

_FAR = 12.0  # standard deviations into the tail, beyond which the direct formulas cancel
_VERY_FAR = 200.0  # where three terms of a continued fraction are as good as the mean's formula
_HAZARD = np.sqrt(2 / np.pi)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
_DEPTH = 45.0  # nats below its peak at which a density is cut off for quadrature


def _half_line(shift: np.ndarray, precision: np.ndarray) -> Moments:
    scale = np.maximum(precision, 1e-200) ** -0.5
    cut = -shift * scale
    near = np.clip(cut, -37.0, _FAR)
    hazard = _HAZARD / special.erfcx(near / np.sqrt(2))
    mean = hazard - cut
    variance = 1 - hazard * (hazard - near)
    entropy = 0.5 * (np.log(2 * np.pi * np.e) + near * hazard) + special.log_ndtr(-near)
    far = cut > _FAR
    if far.any():
        deep = cut[far]
        tail = 0.0
        for k in range(16, 1, -1):  # Laplace's continued fraction for the hazard
            tail = k / (deep + tail)
        mean[far] = excess = 1 / (deep + tail)
        variance[far] = excess * (tail - excess)
        entropy[far] = 0.5 * (1 + deep * excess) - np.log(deep + excess)
    return mean * scale, variance * scale**2, entropy + np.log(scale)


def _mirrored(shift: np.ndarray, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where to reflect the unit interval so that the mass lies nearer zero, and the new shift."""
    mirror = shift > precision / 2
    return mirror, np.where(mirror, precision - shift, shift)


def _unit_interval(shift: np.ndarray, precision: np.ndarray) -> Moments:
    precision = np.maximum(precision, 1e-200)
    mirror, shift = _mirrored(shift, precision)
    peak = np.maximum(shift, 0) / precision
    slope = np.maximum(-shift, 0)
    reach = 2 * _DEPTH / (slope + np.sqrt(slope**2 + 2 * _DEPTH * precision))
    low = -np.minimum(peak, reach)
    high = np.minimum(1 - peak, reach)
    offsets = low[..., None] + (high - low)[..., None] * (_NODES + 1) / 2
    depth = offsets * (slope[..., None] + precision[..., None] * offsets / 2)
    mass = np.exp(-depth) * _WEIGHTS
    total = mass.sum(-1)
    centre = (mass * offsets).sum(-1) / total
    variance = (mass * (offsets - centre[..., None]) ** 2).sum(-1) / total
    entropy = np.log(total * (high - low) / 2) + (mass * depth).sum(-1) / total
    return np.where(mirror, 1 - peak - centre, peak + centre), variance, entropy


def moments(shift: np.ndarray, precision: np.ndarray, upper: float) -> Moments:
    """Mean, variance and entropy, elementwise."""
    if np.isinf(upper):
        return _half_line(shift, precision)
    return _unit_interval(shift, precision)


def mean(shift: np.ndarray, precision: np.ndarray, upper: float) -> np.ndarray:
    """Return the first of ``moments``, in a fraction of their time."""
    if upper < np.inf:
        return _unit_interval(shift, precision)[0]
    scale = np.maximum(precision, 1e-200) ** -0.5
    cut = shift * -scale
    excess = _HAZARD / special.erfcx(cut * 0.5**0.5) - cut
    if cut.max() > _VERY_FAR:
        deep = np.maximum(cut, _VERY_FAR)
        excess = np.where(cut > _VERY_FAR, 1 / (deep + 2 / (deep + 3 / deep)), excess)
    return excess * scale


def draw(
    shift: np.ndarray, precision: np.ndarray, upper: float, rng: np.random.Generator
) -> np.ndarray:
    """One draw for each element, by inverting the survival function in logarithms."""
    mirror = np.zeros(shift.shape, dtype=bool)
    if np.isfinite(upper):
        mirror, shift = _mirrored(shift, precision)
    uniform = rng.random(shift.shape)
    root = np.sqrt(np.maximum(precision, 1e-200))
    # Where the quadratic term is negligible the inversion cancels, and an exponential is exact.
    linear = (shift < -1e4 * root) | (root < 1e-5 / upper)
    rate = np.maximum(-shift, 1e-100)
    exponential = -np.log1p(uniform * np.expm1(-rate * upper)) / rate
    cut = np.where(linear, 0, -shift / root)
    low = special.log_ndtr(-cut)
    high = special.log_ndtr(-cut - root * upper)
    normal = (-special.ndtri_exp(low + np.log1p(uniform * np.expm1(high - low))) - cut) / root
    values = np.clip(np.where(linear, exponential, normal), 0, upper)
    return np.where(mirror, 1 - values, values)
