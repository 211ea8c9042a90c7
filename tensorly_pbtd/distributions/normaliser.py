"""The matrix von Mises-Fisher normaliser, log 0F1(I/2; diag(s)^2/4), and its gradient.

One column is exact. More columns add the pair terms of Butler and Wood's Laplace approximation
(2003), and a term that restores the exact constant wherever each column is either free or fully
concentrated. A zero in ``s`` drops out exactly, so a switched-off column costs nothing.

Both functions return their distance from the limit at infinite concentration, ``sum(s) - log 0F1``
and ``1 - gradient``, because nearly noise-free data reach s = 1e16.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

_EXPANSION_FROM = 40.0  # of hypot(order, s): the uniform expansion is then good to 1e-14
_N_TERMS = 11
# A larger correction for one more column would make a nearly square frame's normaliser non-convex.
_LARGEST_STEP = 0.2


@lru_cache(maxsize=1)
def _debye_coefficients() -> np.ndarray:
    """Entry (k, j) multiplies p^(2j) in u_k(p) / p^k, by the recurrence of DLMF 10.41.9."""
    table = np.zeros((_N_TERMS, _N_TERMS))
    p, u = Polynomial([0.0, 1.0]), Polynomial([1.0])
    for k in range(_N_TERMS):
        table[k, : k + 1] = u.coef[k::2]
        u = p**2 * (1 - p**2) * u.deriv() / 2 + ((1 - 5 * p**2) * u).integ() / 8
    return table


@lru_cache(maxsize=256)
def _debye_series(order: float) -> np.ndarray:
    """Coefficients of the expansion in x = 1 / hypot(order, s), and of x times its derivative."""
    series = np.zeros(3 * _N_TERMS)
    for k, row in enumerate(_debye_coefficients()):
        series[k : 3 * k + 1 : 2] += row[: k + 1] * order ** (2.0 * np.arange(k + 1))
    return np.stack([series, series * np.arange(series.size)], axis=1)


def _sphere_expansion(order: float, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    radius = np.hypot(order, s)
    excess = order**2 / (radius + s)  # radius - s
    sums = radius[..., None] ** -np.arange(3.0 * _N_TERMS) @ _debye_series(order)
    series, slope = sums[..., 0], sums[..., 1]
    deficit = (
        order * np.log((order + radius) / 2)
        + 0.5 * np.log(2 * np.pi * radius / series**2)
        - (excess + special.gammaln(order + 1))
    )
    gap = (order + excess) / (order + radius) + s / radius**2 * (0.5 + slope / series)
    return deficit, gap


def _sphere_series(order: float, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    k = np.arange(1.0, 64.0)
    terms = np.cumprod((s[..., None] ** 2 / 4) / (k * (order + k)), axis=-1)
    total = terms.sum(-1)
    mean = s / 2 * (1 / (order + 1) + terms @ (1 / (order + 1 + k))) / (1 + total)
    return s - np.log1p(total), 1 - mean


def sphere(length: int, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``s - log 0F1`` and one minus the mean resultant length, for unit vectors."""
    if length == 1:
        tail = np.exp(-2 * s)
        return np.log(2) - np.log1p(tail), 2 * tail / (1 + tail)
    order = length / 2 - 1
    small = s < (_EXPANSION_FROM if order < _EXPANSION_FROM else 1.0)
    if not small.any():
        return _sphere_expansion(order, s)
    deficit, gap = np.empty_like(s), np.empty_like(s)
    deficit[small], gap[small] = _sphere_series(order, s[small])
    deficit[~small], gap[~small] = _sphere_expansion(order, s[~small])
    return deficit, gap


@lru_cache(maxsize=256)
def _correction(length: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """What the pair terms miss with k concentrated columns, as a sum over roots of unity."""
    k = np.arange(width)
    steps = special.gammaln((length - k) / 2) - special.gammaln(length / 2)
    steps = np.minimum(steps + k / 2 * np.log(length / 2), _LARGEST_STEP * length)
    missing = np.zeros(width + 1 + width % 2)  # an odd count keeps -1 out of the roots
    missing[1 : width + 1] = np.cumsum(steps)
    roots = np.exp(2j * np.pi * np.arange(missing.size) / missing.size)
    return roots - 1, np.fft.fft(missing) / missing.size


def stiefel(length: int, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``sum(s) - log 0F1`` and one minus its gradient, for singular values on the last axis."""
    deficits, gap = sphere(length, s)
    deficit, width = deficits.sum(-1), s.shape[-1]
    if width == 1:
        return deficit, gap

    half = length / 2
    radius = np.hypot(half, s)
    rest = length / (radius + half)  # 1 - y^2, with y Butler and Wood's saddle point
    y2 = (s / (radius + half)) ** 2
    apart = 1 - np.eye(width)
    pairs = rest[..., :, None] + y2[..., :, None] * rest[..., None, :]
    deficit = deficit + 0.25 * (np.log(pairs) * apart).sum((-1, -2))
    y2_slope = rest * s / (radius * (radius + half))
    gap = gap - 0.5 * y2_slope * (y2[..., None, :] * apart / pairs).sum(-1)

    # Each column counts as concentrated with this probability; average the constant over counts.
    share = 1 - half / radius
    shifts, weights = _correction(length, width)
    terms = 1 + share[..., None] * shifts
    products = terms.prod(-2) * weights
    slope = (products[..., None, :] * shifts / terms).sum(-1).real
    return deficit - products.sum(-1).real, gap - slope * half * s / radius**3
