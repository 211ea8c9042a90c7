"""Starts for (L, L, 1) terms: the combinations of a short mode's slices that have low rank.

It is independent vector analysis. Each combination is a matrix with Gaussian columns of its own
covariance, so the likelihood rewards a small determinant, which is a smooth stand-in for rank.
"""

from __future__ import annotations

import numpy as np

from ..structure.terms import Block

#: Its most directions, the random starts beside the plain one, and the turns of each.
_DEMIXING_STARTS = 2
_DEMIXING_TURNS = 20


def _turned(slices: np.ndarray, rows: np.ndarray, floor: float) -> tuple[np.ndarray, float]:
    """One turn over the combinations, and minus the log likelihood before it, for each column.

    ``floor`` is the energy of a direction, in unit combinations, below which it counts as absent.
    """
    count, length = slices.shape[:2]
    rows, cost = rows.copy(), -length * np.linalg.slogdet(rows)[1]
    for t in range(count):
        matrix = np.tensordot(rows[t], slices, 1)
        energies, axes = np.linalg.eigh(matrix @ matrix.T)
        energies = np.maximum(energies, 0) + floor
        white = ((axes / np.sqrt(energies)).T @ slices).reshape(count, -1)
        gram = white @ white.T + floor * np.sum(1 / energies) * np.eye(count)
        row = np.linalg.solve(gram, np.linalg.inv(rows)[:, t])
        rows[t], cost = row / np.linalg.norm(row), cost + np.log(energies).sum() / 2
    return rows, float(cost)


def demixing(slices: np.ndarray, variance: float, starts: list[np.ndarray]) -> np.ndarray:
    """Unit rows that combine ``slices``, shape (count, I, J), into matrices of low rank."""
    slices = slices if slices.shape[1] <= slices.shape[2] else slices.swapaxes(1, 2)
    typical = np.sum(slices[-1] ** 2) / slices.shape[1]
    least = max(variance * slices.shape[2], 1e-12 * typical)
    outcomes = []
    for rows in starts:
        rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        cost = np.inf
        # A high floor at first smooths the local optima away.
        for floor in np.geomspace(max(typical, least), least, _DEMIXING_TURNS):
            rows, cost = _turned(slices, rows, floor)
        outcomes.append((round(cost, 2), rows))
    return min(outcomes, key=lambda outcome: outcome[0])[1]


def demixed(core: np.ndarray, mode: int, variance: float, rng: np.random.Generator) -> list[Block]:
    """One block for each slice of ``mode`` of a three-way core, each with white noise in it."""
    count = core.shape[mode]
    starts = [np.eye(count), *rng.standard_normal((_DEMIXING_STARTS, count, count))]
    rows = demixing(np.moveaxis(core, mode, 0), variance, starts)
    blocks = []
    for row, vector in zip(rows, np.linalg.inv(rows).T, strict=True):
        factors = [np.eye(length) for length in core.shape]
        factors[mode] = vector[:, None]
        blocks.append(Block(np.expand_dims(np.tensordot(row, core, (0, mode)), mode), factors))
    return blocks
