"""The matrix von Mises-Fisher normaliser, log 0F1(I/2; diag(s)^2/4), and its gradient.

One column is exact. More columns add the pair terms of Butler and Wood's Laplace approximation
(2003), and a term that restores the exact constant wherever each column is either free or fully
concentrated. For squarer frames a last term makes one column exact beside such others.
A zero in ``s`` drops out, so a switched-off column costs nothing.

Both functions return their distance from the limit at infinite concentration, ``sum(s) - log 0F1``
and ``1 - gradient``, because nearly noise-free data reach s = 1e16.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

EXPANSION_FROM = 40.0  # of hypot(order, s): the uniform expansion is then good to 1e-14
_N_TERMS = 11
SERIES_TERMS = 63  # below the expansion's range, later terms of the power series are rounding
# A column begins to count as concentrated at this share of its length. For squarer frames a lower
# one balances the errors against the exact values at 12x12.
ONSET = 0.5
SQUARER_ONSET = 0.42
# The last column of a square frame has no curvature to spare. This much keeps the whole convex.
SQUARE_MARGIN = 0.5


@lru_cache(maxsize=1)
def tabulate_debye() -> np.ndarray:
    """Return the table whose entry (k, j) multiplies p^(2j) in u_k(p) / p^k (DLMF 10.41.9)."""
    table = np.zeros((_N_TERMS, _N_TERMS))
    p = Polynomial([0.0, 1.0])
    u = Polynomial([1.0])
    for k in range(_N_TERMS):
        table[k, : k + 1] = u.coef[k::2]
        u = p**2 * (1 - p**2) * u.deriv() / 2 + ((1 - 5 * p**2) * u).integ() / 8
    return table


@lru_cache(maxsize=256)
def _debye_series(order: float) -> np.ndarray:
    """Coefficients of the expansion in x = 1 / hypot(order, s), and of x times its derivative."""
    series = np.zeros(3 * _N_TERMS)
    for k, row in enumerate(tabulate_debye()):
        series[k : 3 * k + 1 : 2] += row[: k + 1] * order ** (2.0 * np.arange(k + 1))
    return np.stack([series, series * np.arange(series.size)], axis=1)


def _sphere_expansion(order: float, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    radius = np.hypot(order, s)
    excess = order**2 / (radius + s)  # radius - s
    sums = radius[..., None] ** -np.arange(3.0 * _N_TERMS) @ _debye_series(order)
    series = sums[..., 0]
    slope = sums[..., 1]
    deficit = (
        order * np.log((order + radius) / 2)
        + 0.5 * np.log(2 * np.pi * radius / series**2)
        - (excess + special.gammaln(order + 1))
    )
    gap = (order + excess) / (order + radius) + s / radius**2 * (0.5 + slope / series)
    return deficit, gap


def _sphere_series(order: float, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    k = np.arange(1.0, SERIES_TERMS + 1)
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
    small = s < (EXPANSION_FROM if order < EXPANSION_FROM else 1.0)
    if not small.any():
        return _sphere_expansion(order, s)
    deficit = np.empty_like(s)
    gap = np.empty_like(s)
    deficit[small], gap[small] = _sphere_series(order, s[small])
    deficit[~small], gap[~small] = _sphere_expansion(order, s[~small])
    return deficit, gap


class _Tables(NamedTuple):
    """Sums over the number k of concentrated columns become sums over roots of unity.

    Attributes
    ----------
    steps : what the pair terms miss when one more column joins k
    shifts : the roots, less one
    transform : takes a value for each k to a weight for each root
    missing : the weights of the steps' sums
    """

    steps: np.ndarray
    shifts: np.ndarray
    transform: np.ndarray
    missing: np.ndarray


@lru_cache(maxsize=256)
def _tables(length: int, width: int) -> _Tables:
    k, count = np.arange(width), width + 1 + width % 2  # an odd count keeps -1 out of the roots
    steps = special.gammaln((length - k) / 2) - special.gammaln(length / 2)
    steps += k / 2 * np.log(length / 2)
    transform = np.fft.fft(np.eye(count)) / count
    shifts = np.exp(2j * np.pi * np.arange(count) / count) - 1
    return _Tables(steps, shifts, transform, np.cumsum(steps) @ transform[1 : width + 1])


def stiefel(length: int, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``sum(s) - log 0F1`` and one minus its gradient, for singular values on the last axis."""
    deficits, gaps = sphere(length, s)
    deficit = deficits.sum(-1)
    width = s.shape[-1]
    if width == 1:
        return deficit, gaps

    half = length / 2
    radius = np.hypot(half, s)
    rest = length / (radius + half)  # 1 - y^2, with y Butler and Wood's saddle point
    y2 = (s / (radius + half)) ** 2
    apart = 1 - np.eye(width)
    pairs = rest[..., :, None] + y2[..., :, None] * rest[..., None, :]
    deficit = deficit + 0.25 * (np.log(pairs) * apart).sum((-1, -2))
    y2_slope = rest * s / (radius * (radius + half))
    gap = gaps - 0.5 * y2_slope * (y2[..., None, :] * apart / pairs).sum(-1)

    # Each column counts as concentrated with this probability; average the constant over counts.
    counts = list(range(length // 2 + 1, width))
    tables = _tables(length, width)
    onset = length * (SQUARER_ONSET if counts else ONSET)
    share = 1 - onset / np.hypot(onset, s)
    share_slope = onset * s / np.hypot(onset, s) ** 3
    terms = 1 + share[..., None] * tables.shifts
    products = terms.prod(-2)
    weights = np.broadcast_to(tables.missing, terms.shape)
    correction = products @ tables.missing
    others = products[..., None, :] / terms
    slope = 0.0

    # Beside k concentrated columns, one more lies on a sphere of k fewer dimensions. That
    # changes how soon it concentrates, which matters once k is half of the length.
    if counts:
        k = np.array(counts)
        steps = tables.steps[counts]
        smaller = np.stack([sphere(length - count, s) for count in counts], axis=-1)
        errors = (deficits[..., None] - smaller[0]) + k / 2 * np.log(rest)[..., None]
        slopes = (gaps[..., None] - smaller[1]) - k / 2 * (y2_slope / rest)[..., None]
        if width == length:
            errors[..., -1] += SQUARE_MARGIN * s**2 / (1 + s**2) ** 1.5
            slopes[..., -1] += SQUARE_MARGIN * s * (2 - s**2) / (1 + s**2) ** 2.5
        transform = tables.transform[counts]
        own = (errors - steps * share[..., None]) @ transform / terms
        correction = correction + (products * own.sum(-2)).sum(-1)
        weights = weights + own.sum(-2, keepdims=True) - own
        slope = (others * ((slopes - steps * share_slope[..., None]) @ transform)).sum(-1).real
    slope += share_slope * (others * weights @ tables.shifts).real
    return deficit - correction.real, np.maximum(gap - slope, 0)
