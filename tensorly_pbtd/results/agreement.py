"""How alike the components of two fits are."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .fit import Fit
from .posterior import mean_terms


def _bases(fit: Fit, modes: Sequence[int]) -> list[list[np.ndarray]]:
    if not fit.supported[0].any():
        return []
    blocks = mean_terms(fit.pruned().posterior).blocks()
    return [[np.linalg.qr(block.factors[mode])[0] for mode in modes] for block in blocks]


def _congruence(one: np.ndarray, other: np.ndarray) -> float:
    """The root mean square cosine of two subspaces' principal angles: for columns, their cosine."""
    return float(np.linalg.norm(one.T @ other) / np.sqrt(max(one.shape[1], other.shape[1])))


def agreement(one: Fit, other: Fit, modes: Sequence[int]) -> float:
    """The least congruence in these modes, with the blocks matched; zero if one has no partner."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    ours, theirs = _bases(one, modes), _bases(other, modes)
    if len(ours) != len(theirs) or not ours:
        return 0.0
    table = np.array([[min(map(_congruence, a, b)) for b in theirs] for a in ours])
    return min(float(table[linear_sum_assignment(table, maximize=True)].min()), 1.0)
