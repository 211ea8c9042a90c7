"""Draws from the matrix von Mises-Fisher distribution.

Single columns are drawn exactly, by Wood's method (1994). Whole frames are drawn by a Gibbs scan
of two exact moves: one column given the others, and one plane rotation of two columns. In the
basis of the concentration's singular vectors these moves are nearly independent at any
concentration, where rejection from independent columns accepts about 2^(-D^2/4) of its proposals.
"""

from __future__ import annotations

from itertools import combinations

import numpy as np
from scipy import special

_SCANS = 8


def _shortfall(length: int, kappa: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One minus the cosine between a draw on the sphere and its mean direction."""
    if length == 1:
        return 2.0 * (rng.random(kappa.shape) < special.expit(-2 * kappa))
    free = length - 1
    result = np.empty(kappa.shape)
    pending = np.arange(kappa.size)
    while pending.size:
        k = kappa[pending]
        b = free / (2 * k + np.hypot(2 * k, free))
        centre = 2 * b / (1 + b)
        z = rng.beta(free / 2, free / 2, k.size)
        result[pending] = trial = 2 * b * z / (1 - (1 - b) * z)
        ratio = (centre + trial - centre * trial) / (centre * (2 - centre))
        accepted = k * (centre - trial) + free * np.log(ratio) >= -rng.exponential(size=k.size)
        pending = pending[~accepted]
    return result


def _unit(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    norms = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.maximum(norms, 1e-300), norms[..., 0]


def _redraw_column(rows: np.ndarray, field: np.ndarray, j: int, rng: np.random.Generator) -> None:
    """``rows`` holds the frames transposed, (count, D, I)."""
    count, width, length = rows.shape
    current = rows[:, j].copy()
    rows[:, j] = 0

    def outside(vectors: np.ndarray) -> np.ndarray:
        for _ in range(2):  # once is not enough for a vector that lies almost inside
            vectors = vectors - (rows.swapaxes(1, 2) @ (rows @ vectors[..., None]))[..., 0]
        return vectors

    direction, kappa = _unit(outside(field[:, j]))
    rows[:, j] = direction = np.where(kappa[:, None] > 1e-100, direction, current)
    shortfall = _shortfall(length - width + 1, kappa, rng)[:, None]
    tangent = _unit(outside(rng.standard_normal((count, length))))[0]
    rows[:, j] = (1 - shortfall) * direction + np.sqrt(shortfall * (2 - shortfall)) * tangent


def _turn_pair(
    rows: np.ndarray, field: np.ndarray, pair: tuple[int, int], rng: np.random.Generator
) -> None:
    both = rows[:, pair]
    overlap = field[:, pair] @ both.swapaxes(1, 2)
    along = overlap[:, 0, 0] + overlap[:, 1, 1]
    across = overlap[:, 0, 1] - overlap[:, 1, 0]
    angle = rng.vonmises(np.arctan2(across, along), np.hypot(along, across))
    cos = np.cos(angle)[:, None]
    sin = np.sin(angle)[:, None]
    rows[:, pair[0]] = cos * both[:, 0] + sin * both[:, 1]
    rows[:, pair[1]] = cos * both[:, 1] - sin * both[:, 0]


def draw_frames(
    concentration: np.ndarray, rng: np.random.Generator, current: np.ndarray | None = None
) -> np.ndarray:
    """One frame for each concentration of the batch (count, I, D).

    With ``current``, make one scan from those frames instead, which leaves the distribution
    invariant: all that a Gibbs sampler needs.
    """
    width = concentration.shape[2]
    left, values, right = np.linalg.svd(concentration, full_matrices=False)
    field = (left * values[:, None]).swapaxes(1, 2)
    rows = left.swapaxes(1, 2).copy() if current is None else right @ current.swapaxes(1, 2)
    for _ in range(_SCANS if current is None and width > 1 else 1):
        for j in range(width):
            _redraw_column(rows, field, j, rng)
        for pair in combinations(range(width), 2):
            _turn_pair(rows, field, pair, rng)
    return rows.swapaxes(1, 2) @ right
