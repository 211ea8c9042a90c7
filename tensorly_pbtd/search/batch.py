"""Least squares for many CP starts at once, on a small core.

At these sizes a sweep's time goes on calls, not on arithmetic, so a batch costs little more than
one start. Each array has the starts along its first axis.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from ..data.tensor import Data
from ..structure.terms import Terms

_CHECKS_APART = 4  # sweeps between two looks at convergence, since one may have been rejected


def _khatri_rao(factors: Sequence[np.ndarray]) -> np.ndarray:
    """Return the products of rows, for factors of shape (starts, rank, length)."""

    def multiply(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return (left[..., None] * right[:, :, None]).reshape(*left.shape[:2], -1)

    return reduce(multiply, factors)


def _solve_free(factor: np.ndarray, linear: np.ndarray, gram: np.ndarray) -> np.ndarray:
    # Damping towards the present value keeps undetermined directions where they are.
    damping = 1e-11 * gram.max((1, 2), keepdims=True) + 1e-100
    inverse = np.linalg.inv(gram + damping * np.eye(gram.shape[1]))
    return factor + inverse @ (linear - gram @ factor)


def _solve_nonnegative(factor: np.ndarray, linear: np.ndarray, gram: np.ndarray) -> np.ndarray:
    own = np.maximum(gram.diagonal(axis1=1, axis2=2), 1e-100)[..., None]
    factor, linear, others = factor.copy(), linear / own, gram / own - np.eye(gram.shape[1])
    for row in 2 * [slice(n, n + 1) for n in range(gram.shape[1])]:
        np.maximum(linear[:, row] - others[:, row] @ factor, 1e-12, out=factor[:, row])
    return factor


@dataclass(frozen=True, eq=False)
class _Kernel:
    """``unfoldings`` has the core with each mode last, and ``bases`` what lifts it, if anything."""

    unfoldings: list[np.ndarray]
    bases: Sequence[Any] | None
    signed: Sequence[bool]

    def _lower(self, factor: np.ndarray, mode: int) -> np.ndarray:
        return factor if self.bases is None else factor @ self.bases[mode]

    def sweep(self, factors: Sequence[np.ndarray]) -> tuple[list[np.ndarray], np.ndarray]:
        """Return the factors after one sweep, and the squared error that each start leaves."""
        factors = list(factors)
        small = [self._lower(factor, mode) for mode, factor in enumerate(factors)]
        grams = [factor @ factor.swapaxes(1, 2) for factor in factors]
        for mode, unfolding in enumerate(self.unfoldings):
            design = _khatri_rao(small[:mode] + small[mode + 1 :])
            gram = reduce(np.multiply, grams[:mode] + grams[mode + 1 :])
            linear = (design.reshape(-1, len(unfolding)) @ unfolding).reshape(*gram.shape[:2], -1)
            if self.bases is not None:
                linear = linear @ self.bases[mode].T
            solve = _solve_free if self.signed[mode] else _solve_nonnegative
            factors[mode] = factor = solve(factors[mode], linear, gram)
            small[mode], grams[mode] = self._lower(factor, mode), factor @ factor.swapaxes(1, 2)
        fitted = design.swapaxes(1, 2) @ small[-1]
        errors = np.sum((fitted - unfolding) ** 2, (1, 2))
        if self.bases is not None:  # what leaves the bases
            errors += np.maximum(np.sum(gram * grams[-1], (1, 2)) - np.sum(fitted**2, (1, 2)), 0)
        return factors, errors


def polish_components(
    starts: Sequence[Terms], data: Data, signed: Sequence[bool], n_sweeps: int, tolerance: float
) -> list[Terms]:
    """Return CP starts of one rank after extrapolated sweeps on a compressed tensor.

    They end when no start's squared error falls by the share ``tolerance`` in a sweep.
    """
    assert data.core is not None and data.outside is not None
    last = [
        np.moveaxis(data.core, n, -1).reshape(-1, size) for n, size in enumerate(data.core.shape)
    ]
    kernel, noise = _Kernel(last, data.bases, signed), data.outside + data.floor * data.n_observed
    factors = [np.array([own.factors[n].T for own in starts]) for n in range(len(last))]
    factors[-1] *= np.array([start.core for start in starts])[..., None]
    best, errors = kernel.sweep(factors)
    ahead, streaks, earlier = best, np.zeros(len(starts)), errors
    for done in range(1, n_sweeps):
        new, new_errors = kernel.sweep(ahead)
        is_better = new_errors <= errors
        streaks = np.where(is_better, streaks + 1, 0)
        if not is_better.all():
            pairs = zip(new, best, strict=True)
            new = [np.where(is_better[:, None, None], now, before) for now, before in pairs]
        momentum = (streaks / (streaks + 3))[:, None, None]
        ahead = [now + momentum * (now - before) for now, before in zip(new, best, strict=True)]
        best, errors = new, np.where(is_better, new_errors, errors)
        if done % _CHECKS_APART == 0:
            if np.all(earlier - errors <= _CHECKS_APART * tolerance * (errors + noise)):
                break
            earlier = errors
    lengths = [np.maximum(np.linalg.norm(factor, axis=2, keepdims=True), 1e-100) for factor in best]
    units = [(factor / length).swapaxes(1, 2) for factor, length in zip(best, lengths, strict=True)]
    weights = reduce(np.multiply, lengths)[..., 0]
    return [
        Terms(starts[0].structure, core, tuple(own))
        for core, *own in zip(weights, *units, strict=True)
    ]
