"""The part of a sample's residual that is a pattern, and so does not average out as noise does."""

from __future__ import annotations

import math

import numpy as np

#: A pattern is stronger than this many times the strongest that noise usually makes. Small
#: matrices of noise exceed it less than once in a hundred.
_ABOVE_NOISE = 1.5


def measure_pattern(residual: np.ndarray) -> float:
    """Return the sum of squares of a residual's strongest pattern, beyond what noise would give.

    The pattern is the best rank-one fit to the residual, unfolded along its longest axis. NaN is
    missing. It is zero if the residual is too small to tell a pattern from noise.
    """
    longest = int(np.argmax(residual.shape))
    matrix = np.moveaxis(residual, longest, 0).reshape(residual.shape[longest], -1)
    is_observed = ~np.isnan(matrix)
    n_rows = int(is_observed.any(1).sum())
    n_columns = int(is_observed.any(0).sum())
    if min(n_rows, n_columns) < 3:
        return 0.0
    matrix = np.nan_to_num(matrix)
    if len(matrix) < matrix.shape[1]:
        matrix = matrix.T
    *others, strongest = np.linalg.eigvalsh(matrix.T @ matrix)
    variance = sum(others) / ((n_rows - 1) * (n_columns - 1))
    edge = variance * (math.sqrt(n_rows) + math.sqrt(n_columns)) ** 2
    return float(max(strongest - _ABOVE_NOISE * edge, 0))
