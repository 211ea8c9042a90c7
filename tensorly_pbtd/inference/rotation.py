"""Rotations of a batch of cores towards sparsity. They need the cores alone, and no data.

The cores are in standard deviations. The descent is chaotic, so its angles lie on a grid, which
keeps it from amplifying the data's rounding errors.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..structure.algebra import batch_mode_dot

_MOST_STEPS = 200
_MOMENTUM = 0.85
_STEPS_JUDGED = 4
#: Cores are far from any optimum if one step gains this many nats for each element.
_FAR = 0.02
#: Those are annealed: the cost is first smoothed over this many times their mean square, and
#: then less and less. That passes the many shallow optima in which single elements are zero.
_FIRST_SMOOTHING = 1.0
_ANNEALING_STEPS = 30
_LEAST_ANNEALED = 16  # elements; smaller cores have few optima
_TABLE_END, _TABLE_STEPS = 16, 256  # beyond, an element is shrunk by one over its square

ByMode = dict[int, np.ndarray]


@lru_cache(maxsize=64)
def _tabulate_shrinkage(floor: float) -> np.ndarray:
    """Return the share by which the best precision shrinks an element, for rising squares.

    At a share w the square is 1 / w - floor / (1 - w)^2, where ``floor`` is twice the prior's rate.
    """
    shares = 1 / (1 + np.geomspace(1e-7, 10 * _TABLE_END, 1000))
    squares = (np.arange(_TABLE_END * _TABLE_STEPS + 1) + 0.5) / _TABLE_STEPS
    return np.interp(squares, 1 / shares - floor / (1 - shares) ** 2, shares)


class _Turned(NamedTuple):
    """Cores, the rotations that led to them, and the angles of the last step."""

    scores: np.ndarray
    rotations: ByMode
    speeds: ByMode


@dataclass(frozen=True, eq=False)
class _Descent:
    """``planes`` marks, for each mode and core, the pairs of columns that may turn."""

    floor: float
    planes: ByMode
    grid: float

    def _shrink(self, squares: np.ndarray) -> np.ndarray:
        places = (np.minimum(squares, _TABLE_END) * _TABLE_STEPS).astype(np.intp)
        near = _tabulate_shrinkage(self.floor)[places]
        return np.where(squares < _TABLE_END, near, 1 / (squares + (self.floor + 1e-9)))

    def assess(self, scores: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the nats that the cores cost at their best precisions, and each one's weight."""
        shares = self._shrink(squares := scores * scores)
        costs = shares * (squares + self.floor / (1 - shares)) - np.log(shares)
        return float(costs.sum() / 2), shares

    def step(self, cores: _Turned, weights: np.ndarray, momentum: float, stride: float) -> _Turned:
        """Turn all planes by their reweighted least-squares angles, and by some of the last."""
        scores = cores.scores
        rotations = {}
        speeds = {}
        parts = np.stack([weights * scores, weights, scores, scores * scores])
        for mode, plane in self.planes.items():
            rows = parts.swapaxes(2, mode + 2).reshape(4, *plane.shape[:2], -1)
            slope, curve = rows[:2] @ rows[2:].swapaxes(2, 3)
            angles = (slope.swapaxes(1, 2) - slope) / (curve + curve.swapaxes(1, 2) + 1e-9)
            speeds[mode] = momentum * cores.speeds[mode] + stride * plane * angles
            half = np.rint(speeds[mode] / (2 * self.grid)) * self.grid
            eye = np.eye(plane.shape[1])
            turn = np.linalg.solve(eye - half, eye + half)
            scores = batch_mode_dot(scores, turn, mode)
            rotations[mode] = turn @ cores.rotations[mode]
        return _Turned(scores, rotations, speeds)

    def descend(self, cores: _Turned, n_steps: int, enough: float) -> tuple[_Turned, float]:
        """Return the cores, and their cost, once a few steps gain less than ``enough``."""
        cost, weights = self.assess(cores.scores)
        momentum = 0.0
        stride = 1.0
        costs = [cost]
        for _ in range(n_steps):
            trial = self.step(cores, weights, momentum, stride)
            trial_cost, trial_weights = self.assess(trial.scores)
            if trial_cost < cost - 1e-7:
                cores = trial
                cost = trial_cost
                weights = trial_weights
                momentum = _MOMENTUM
            else:
                momentum, stride = 0.0, stride if momentum else stride / 2
            costs.append(cost)
            if len(costs) > _STEPS_JUDGED and costs[-_STEPS_JUDGED - 1] - cost < enough:
                break
        return cores, cost

    def anneal(self, cores: _Turned) -> _Turned:
        axes = tuple(range(1, cores.scores.ndim))
        first = _FIRST_SMOOTHING * np.mean(cores.scores**2, axes, keepdims=True)
        first = 2 ** np.rint(np.log2(np.maximum(first, 1)))
        for power in np.linspace(1, 0, _ANNEALING_STEPS):
            cores = self.step(cores, 1 / np.maximum(cores.scores**2, first**power), _MOMENTUM, 1.0)
        return cores


def sparsify(
    scores: np.ndarray, floor: float, alive: ByMode, enough: float
) -> tuple[ByMode, float]:
    """Return rotations of the ``alive`` columns that the sparse prior likes, and their gain."""
    planes = {mode: on[:, :, None] & on[:, None] for mode, on in alive.items()}
    eyes = {mode: np.tile(np.eye(on.shape[1]), (len(on), 1, 1)) for mode, on in alive.items()}
    grid = 2.0 ** np.floor(np.log2(0.003 / (1 + np.abs(scores).max())))
    level = 2.0 ** (np.rint(8 * np.log2(floor + 1e-12)) / 8)  # so that tables can be kept
    descent = _Descent(level, planes, grid)
    start = _Turned(scores, eyes, {n: 0 * eye for n, eye in eyes.items()})
    first = descent.assess(scores)[0]
    cores, cost = descent.descend(start, 2, enough)
    if first - cost > _FAR * scores.size and scores[0].size >= _LEAST_ANNEALED:
        annealed = descent.anneal(cores)
        cores = annealed if descent.assess(annealed.scores)[0] < cost else cores
    if first - cost > enough / 8:
        cores, cost = descent.descend(cores, _MOST_STEPS, enough / 2)
    return cores.rotations, first - cost
