"""Starts for (L, L, 1) terms: the combinations of a short mode's slices that have low rank.

It is independent vector analysis. Each combination is a matrix with Gaussian columns of its own
covariance, so the likelihood rewards a small determinant, which is a smooth stand-in for rank.
"""

from __future__ import annotations

import numpy as np

from ..structure.terms import Block

#: Random starts of the demixing, beside the one that leaves the slices as they are.
_DEMIXING_STARTS = 2
#: Turns for each start, over which the floor falls to the noise.
_DEMIXING_TURNS = 20


def _update_rows(slices: np.ndarray, rows: np.ndarray, floor: float) -> tuple[np.ndarray, float]:
    """Return the rows after updating each in turn, and their cost before that.

    The cost is minus the log likelihood for each column of the matrices. ``floor`` is the energy of
    a direction, in unit combinations, below which it counts as absent.
    """
    count, length = slices.shape[:2]
    cost = -length * np.linalg.slogdet(rows)[1]
    rows = rows.copy()
    for number in range(count):
        matrix = np.tensordot(rows[number], slices, 1)
        energies, axes = np.linalg.eigh(matrix @ matrix.T)
        energies = np.maximum(energies, 0) + floor
        cost += np.log(energies).sum() / 2
        # Whitened by this combination's covariance, whatever the others add to it looks large.
        whitener = (axes / np.sqrt(energies)).T
        white = (whitener @ slices).reshape(count, -1)
        gram = white @ white.T + floor * np.sum(1 / energies) * np.eye(count)
        row = np.linalg.solve(gram, np.linalg.inv(rows)[:, number])
        rows[number] = row / np.linalg.norm(row)
    return rows, float(cost)


def demixing(slices: np.ndarray, variance: float, starts: list[np.ndarray]) -> np.ndarray:
    """Return unit rows, of shape (count, count), that combine slices into matrices of low rank.

    Parameters
    ----------
    slices : shape (count, I, J), with the weakest last
    variance : the noise variance of an entry
    starts : first guesses at the rows, of which the one that ends best wins
    """
    if slices.shape[1] > slices.shape[2]:
        slices = slices.swapaxes(1, 2)
    typical_energy = np.sum(slices[-1] ** 2) / slices.shape[1]
    last_floor = max(variance * slices.shape[2], 1e-12 * typical_energy)
    # A high floor at first smooths the local optima away.
    floors = np.geomspace(max(typical_energy, last_floor), last_floor, _DEMIXING_TURNS)
    outcomes = []
    for start in starts:
        rows = start / np.linalg.norm(start, axis=1, keepdims=True)
        cost = np.inf
        for floor in floors:
            rows, cost = _update_rows(slices, rows, floor)
        outcomes.append((round(cost, 2), rows))
    _, best_rows = min(outcomes, key=lambda outcome: outcome[0])
    return best_rows


def demixed(core: np.ndarray, mode: int, variance: float, rng: np.random.Generator) -> list[Block]:
    """Return blocks of rank one in ``mode`` that sum to a three-way core, one for each slice.

    The other modes keep identity factors, and the noise in each block's core is white.
    """
    count = core.shape[mode]
    starts = [np.eye(count), *rng.standard_normal((_DEMIXING_STARTS, count, count))]
    rows = demixing(np.moveaxis(core, mode, 0), variance, starts)
    blocks = []
    for row, vector in zip(rows, np.linalg.inv(rows).T, strict=True):
        factors = [np.eye(length) for length in core.shape]
        factors[mode] = vector[:, None]
        matrix = np.tensordot(row, core, (0, mode))
        blocks.append(Block(np.expand_dims(matrix, mode), factors))
    return blocks
