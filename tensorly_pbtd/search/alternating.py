"""Alternating least squares on a small three-way array, for searches that need many quick fits.

It has no priors and no posterior, and so costs a fraction of the engine's sweep. Blocks of a given
form and PARAFAC2 both find their starts with it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .. import extension
from ..inference.ascent import Stopping, take_steps
from ..inference.momentum import MomentumStep
from ..inference.steps import S, Step, StepFailure

#: Rounds of coordinate descent for a non-negative factor. They cost no pass over the data.
_INNER_ROUNDS = 3
#: No entry falls below this share of its column's largest, so that no column dies.
_LEAST_SHARE = 1e-9
#: Both, as the compiled descent takes them.
DESCENT = _INNER_ROUNDS, _LEAST_SHARE
#: The sweeps over which the gain is judged, since momentum needs some to build up.
_WINDOW = 10

#: A factor matrix for each of the three modes.
Factors = tuple[np.ndarray, np.ndarray, np.ndarray]


def _descend_columns(linear: np.ndarray, gram: np.ndarray, columns: np.ndarray) -> None:
    """Make each column in turn the best non-negative one, in place. All arrays are contiguous."""
    if extension.is_available():
        descend = extension.get_extension().descend_columns
        descend(linear, gram, columns, *DESCENT)
        return
    for r in list(range(len(gram))) * _INNER_ROUNDS:
        best = columns[:, r] + (linear[:, r] - columns @ gram[r]) / gram[r, r]
        columns[:, r] = np.maximum(best, _LEAST_SHARE * np.abs(best).max())


def solve_columns(
    linear: np.ndarray, gram: np.ndarray, start: np.ndarray, is_signed: bool
) -> np.ndarray:
    """Return the factor U that solves ``U @ gram = linear``.

    If it must be non-negative, return a few steps of coordinate descent from ``start`` instead.
    """
    gram = gram.copy()
    gram.flat[:: len(gram) + 1] += 1e-14 * gram.trace() + 1e-300  # a ridge on the diagonal
    if is_signed:
        return np.linalg.solve(gram, linear.T).T
    columns = start.copy()
    _descend_columns(np.ascontiguousarray(linear), gram, columns)
    return columns


def normalise(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns at unit length, and the lengths that they had."""
    lengths = np.sqrt((columns * columns).sum(0)) + 1e-100
    return columns / lengths, lengths


class Penalty(NamedTuple):
    """A quadratic pull on a factor, as terms that are added to its normal equations."""

    linear: np.ndarray
    gram: np.ndarray


class Swept(NamedTuple):
    """The factors after a sweep, and the sum of squares that they explain in each first slice."""

    factors: Factors
    explained: np.ndarray


@dataclass(frozen=True, eq=False)
class AlternatingProblem:
    """A three-way array that CP components are to fit by least squares.

    Attributes
    ----------
    values : (I, J, K), or the array's core in the ``bases``
    signed : for each mode, whether its factor may be negative
    bases : for each mode, orthonormal columns; None if the values are the array itself
    weights : (I,), the precision of each slice of the first mode; None if all count alike
    """

    values: np.ndarray
    signed: Sequence[bool]
    bases: Sequence[np.ndarray] | None = None
    weights: np.ndarray | None = None

    def _lower(self, columns: np.ndarray, mode: int) -> np.ndarray:
        """Return columns of the array's length in the coordinates of the values."""
        if self.bases is None:
            return columns
        return self.bases[mode].T @ columns

    def _lift(self, columns: np.ndarray, mode: int) -> np.ndarray:
        """Return columns in the coordinates of the values at the array's length."""
        if self.bases is None:
            return columns
        return self.bases[mode] @ columns

    def _update_second_and_third(
        self, factors: Factors, owners: np.ndarray | None, penalty: Penalty | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return those two factors, of which the second has columns of unit length."""
        first, second, third = factors
        weighted = first if self.weights is None else first * self.weights[:, None]
        overlap = first.T @ weighted
        # One pass over the values gives each component a matrix, which serves both updates.
        unfolded = self._lower(weighted, 0).T @ self.values.reshape(len(self.values), -1)
        matrices = unfolded.reshape(-1, *self.values.shape[1:])
        if owners is not None:
            overlap = overlap[owners][:, owners]
            matrices = matrices[owners]

        linear = self._lift(np.einsum("rjk,kr->jr", matrices, self._lower(third, 2)), 1)
        gram = overlap * (third.T @ third)
        if penalty is not None:
            linear += penalty.linear
            gram += penalty.gram
        second, lengths = normalise(solve_columns(linear, gram, second, self.signed[1]))

        linear = self._lift(np.einsum("rjk,jr->kr", matrices, self._lower(second, 1)), 2)
        gram = overlap * (second.T @ second)
        return second, solve_columns(linear, gram, third * lengths, self.signed[2])

    def update_first(self, factors: Factors, owners: np.ndarray | None = None) -> Swept:
        """Return the best first factor for the other two. ``owners`` is as in ``sweep``."""
        first, second, third = factors
        contracted = self.values @ self._lower(third, 2)
        linear = self._lift(np.einsum("ijr,jr->ir", contracted, self._lower(second, 1)), 0)
        gram = (second.T @ second) * (third.T @ third)
        if owners is not None:
            membership = np.eye(first.shape[1])[owners]
            linear = linear @ membership
            gram = membership.T @ gram @ membership
        first = solve_columns(linear, gram, first, self.signed[0])
        explained = np.sum(first * (2 * linear - first @ gram), axis=1)
        return Swept((first, second, third), explained)

    def sweep(
        self, factors: Factors, owners: np.ndarray | None = None, penalty: Penalty | None = None
    ) -> Swept:
        """Return the factors after an update of the second, the third and then the first.

        With ``owners``, components share columns of the first factor, and component r has column
        ``owners[r]``. ``penalty`` pulls on the second factor.
        """
        second, third = self._update_second_and_third(factors, owners, penalty)
        return self.update_first((factors[0], second, third), owners)


@dataclass(eq=False)
class _PlainSweep(Step[S]):
    """A least-squares sweep that fails once it gains nothing."""

    sweep: Callable[[S], S]

    def sweep_from(self, origin: S, state: S) -> S:
        result = self.sweep(origin)
        if not result.elbo > state.elbo:
            raise StepFailure("the residual did not fall")
        return result

    def take(self, state: S) -> S:
        return self.sweep_from(state, state)


@dataclass(eq=False)
class _AcceleratedSweep(MomentumStep[S]):
    """The momentum step of a named tuple whose first three fields are its factors."""

    plain: _PlainSweep[S]

    def sweep_from(self, origin: S, state: S) -> S:
        return self.plain.sweep_from(origin, state)

    def extrapolate(self, state: Any, previous: Any, length: float) -> Any:
        pairs = zip(state[:3], previous[:3], strict=True)
        factors = [now + length * (now - before) for now, before in pairs]
        return state._make((*factors, *state[3:]))


def converge(start: S, sweep: Callable[[S], S], n_sweeps: int, tolerance: float) -> S:
    """Return a least-squares fit after sweeps with momentum, until they gain under ``tolerance``.

    A fit is a named tuple that begins with its three factors. Its ``elbo`` is its log likelihood,
    which is what the bound comes to under flat priors.
    """
    plain = _PlainSweep(sweep)
    steps = [_AcceleratedSweep(plain), plain]
    return take_steps(steps, start, Stopping(n_sweeps, tolerance, window=_WINDOW)).state
