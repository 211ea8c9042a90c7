"""Rotations of a batch of cores towards sparsity. They need the cores alone, and no data.

The cores are in standard deviations. The descent is chaotic, so its angles lie on a grid, which
keeps it from amplifying the data's rounding errors.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from .. import extension
from ..structure.algebra import batch_mode_dot

# This many steps are taken first, to see whether there is anything to gain.
_TRIAL_STEPS = 2
# The descent ends after this many steps, even if it still gains.
_MOST_STEPS = 200
# A step that follows a success adds this share of the last one's angles.
_MOMENTUM = 0.85
# The descent ends once this many steps together gain too little.
_STEPS_JUDGED = 4
# Cores are far from any optimum if the trial steps gain this many nats for each element.
_FAR = 0.02
# Such cores are annealed: the cost is first smoothed over this many times their mean square, and
# then less and less. That passes the many shallow optima in which single elements are zero.
_FIRST_SMOOTHING = 1.0
# The smoothing falls to one over this many steps.
_ANNEALING_STEPS = 30
# Cores of fewer elements than this have few optima, and are not annealed.
_LEAST_ANNEALED = 16
# Shrinkage is tabulated up to this square. Beyond, an element is shrunk by one over its square.
_TABLE_END = 16
# The table has this many entries for each unit of the square.
_TABLE_STEPS = 256

#: An array for each mode that may turn.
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
    """This is a batch of cores in the course of a descent.

    Attributes
    ----------
    scores : ndarray of shape (blocks, D_1, ..., D_N)
        The rotated cores, in standard deviations.
    rotations : ndarray
        The rotations that led to them from the original cores, packed by ``_pack``.
    speeds : ndarray
        The angles of the last step, as skew-symmetric matrices that are packed likewise.
    """

    scores: np.ndarray
    rotations: np.ndarray
    speeds: np.ndarray


def _pack(matrices: Iterable[np.ndarray]) -> np.ndarray:
    """Return batches of matrices, (blocks, D, D), with each block's end to end in one row."""
    rows = np.hstack([batch.reshape(len(batch), -1) for batch in matrices])
    return np.ascontiguousarray(rows, dtype=float)


@dataclass(frozen=True, eq=False)
class _Descent:
    """This is a descent over rotations, on what the cores cost under the sparse prior.

    Attributes
    ----------
    floor : float
        Twice the prior's rate, in the units of the squared scores.
    planes : dict
        By mode in rising order, booleans (blocks, D, D) for the pairs of columns that may turn.
    grid : float
        Half angles are rounded to a multiple of this.
    shape : tuple of int
        That of each core.
    """

    floor: float
    planes: ByMode
    grid: float
    shape: tuple[int, ...]

    @cached_property
    def _turner(self) -> Any:
        """What takes the steps in compiled code, or None if there is none."""
        if not extension.is_available():
            return None
        planes = _pack(self.planes.values())
        return extension.get_extension().Turner(self.shape, list(self.planes), planes, self.grid)

    def unpack(self, packed: np.ndarray) -> ByMode:
        """Return packed matrices as a batch for each mode."""
        ends = np.cumsum([plane[0].size for plane in self.planes.values()])
        pairs = zip(self.planes.items(), np.split(packed, ends[:-1], axis=1), strict=True)
        return {mode: part.reshape(plane.shape) for (mode, plane), part in pairs}

    def _shrink(self, squares: np.ndarray) -> np.ndarray:
        """Return the share by which its best precision shrinks each element with this square."""
        places = (np.minimum(squares, _TABLE_END) * _TABLE_STEPS).astype(np.intp)
        near = _tabulate_shrinkage(self.floor)[places]
        return np.where(squares < _TABLE_END, near, 1 / (squares + (self.floor + 1e-9)))

    def assess(self, scores: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the nats that the cores cost at their best precisions, and each element's weight.

        The weights are those of the next ``step``.
        """
        if extension.is_available():
            table = _tabulate_shrinkage(self.floor)
            assess = extension.get_extension().assess_sparsity
            cost, shares = assess(scores.ravel(), self.floor, table, _TABLE_STEPS)
            return cost, shares.reshape(scores.shape)
        squares = scores * scores
        shares = self._shrink(squares)
        costs = shares * (squares + self.floor / (1 - shares)) - np.log(shares)
        return float(costs.sum() / 2), shares

    def step(self, cores: _Turned, weights: np.ndarray, momentum: float, stride: float) -> _Turned:
        """Turn every plane by the angle that lowers the weighted sum of squared scores.

        Each angle is multiplied by ``stride``, and ``momentum`` times the last one is added.
        """
        speeds = momentum * cores.speeds
        if self._turner is None:
            return self._step_in_numpy(cores._replace(speeds=speeds), weights, stride)
        rows = (np.ravel(array).reshape(len(array), -1) for array in (cores.scores, weights))
        scores, rotations = self._turner.step(*rows, cores.rotations, speeds, stride)
        return _Turned(scores.reshape(weights.shape), rotations, speeds)

    def _step_in_numpy(self, cores: _Turned, weights: np.ndarray, stride: float) -> _Turned:
        """Take that step, from cores whose speeds have been multiplied by the momentum."""
        scores = cores.scores
        rotations = self.unpack(cores.rotations)
        speeds = self.unpack(cores.speeds)
        parts = np.stack([weights * scores, weights, scores, scores * scores])
        for mode, plane in self.planes.items():
            rows = parts.swapaxes(2, mode + 2).reshape(4, *plane.shape[:2], -1)
            # Over each pair of slices i and j, these are the sums of w_i s_i s_j and of w_i s_j^2.
            slope, curve = rows[:2] @ rows[2:].swapaxes(2, 3)
            angles = (slope.swapaxes(1, 2) - slope) / (curve + curve.swapaxes(1, 2) + 1e-9)
            speeds[mode] = speeds[mode] + stride * plane * angles
            half = np.rint(speeds[mode] / (2 * self.grid)) * self.grid
            # Cayley's transform makes an exact rotation of the skew-symmetric angles.
            eye = np.eye(plane.shape[1])
            turn = np.linalg.solve(eye - half, eye + half)
            scores = batch_mode_dot(scores, turn, mode)
            rotations[mode] = turn @ rotations[mode]
        return _Turned(scores, _pack(rotations.values()), _pack(speeds.values()))

    def descend(self, cores: _Turned, n_steps: int, enough: float) -> tuple[_Turned, float]:
        """Take up to ``n_steps`` steps, and return the cores and their cost.

        A step that does not lower the cost is undone. The descent ends early once the last few
        steps have gained less than ``enough`` nats.
        """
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
            elif momentum:
                momentum = 0.0
            else:
                stride /= 2
            costs.append(cost)
            if len(costs) > _STEPS_JUDGED and costs[-_STEPS_JUDGED - 1] - cost < enough:
                break
        return cores, cost

    def anneal(self, cores: _Turned) -> _Turned:
        """Take steps on a smoothed cost, with less smoothing at each. None is undone."""
        axes = tuple(range(1, cores.scores.ndim))
        smoothing = _FIRST_SMOOTHING * np.mean(cores.scores**2, axes, keepdims=True)
        # A power of two is not moved by the data's rounding errors.
        smoothing = 2 ** np.rint(np.log2(np.maximum(smoothing, 1)))
        for power in np.linspace(1, 0, _ANNEALING_STEPS):
            weights = 1 / np.maximum(cores.scores**2, smoothing**power)
            cores = self.step(cores, weights, _MOMENTUM, stride=1.0)
        return cores


def sparsify(
    scores: np.ndarray, floor: float, alive: ByMode, enough: float
) -> tuple[ByMode, float]:
    """Return rotations of the cores that suit the sparse prior, and the nats that they gain.

    Parameters
    ----------
    scores : ndarray of shape (blocks, D_1, ..., D_N)
        The cores, in standard deviations.
    floor : float
        Twice the prior's rate, in the units of the squared scores.
    alive : dict
        For each mode that may turn, booleans (blocks, D) that mark the columns in use.
    enough : float
        The gain, in nats, that would be worth having. The descent ends once it gains far less.
    """
    planes = {mode: on[:, :, None] & on[:, None] for mode, on in sorted(alive.items())}
    # The grid is a power of two, so fine that one of its steps hardly moves the largest score.
    grid = 2.0 ** np.floor(np.log2(0.003 / (1 + np.abs(scores).max())))
    # The floor is rounded to an eighth of an octave, so that its table can be used again.
    rounded_floor = 2.0 ** (np.rint(8 * np.log2(floor + 1e-12)) / 8)
    descent = _Descent(rounded_floor, planes, grid, scores.shape[1:])

    eyes = _pack(np.broadcast_to(np.eye(plane.shape[1]), plane.shape) for plane in planes.values())
    at_rest = np.zeros_like(eyes)
    first_cost, _ = descent.assess(scores)
    cores, cost = descent.descend(_Turned(scores, eyes, at_rest), _TRIAL_STEPS, enough)
    is_far = first_cost - cost > _FAR * scores.size
    if is_far and scores[0].size >= _LEAST_ANNEALED:
        annealed = descent.anneal(cores)
        annealed_cost, _ = descent.assess(annealed.scores)
        if annealed_cost < cost:
            cores = annealed
    if first_cost - cost > enough / 8:
        cores, cost = descent.descend(cores, _MOST_STEPS, enough / 2)
    return descent.unpack(cores.rotations), first_cost - cost
