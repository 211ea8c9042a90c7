"""The steps that the bare least-squares searches have in common."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

_INNER_TURNS = 3  # of coordinate descent for a non-negative factor; they cost no pass over the data
_WINDOW = 10  # turns over which the gain is judged, since momentum needs some to build up


def solve_columns(
    linear: np.ndarray, gram: np.ndarray, start: np.ndarray, is_signed: bool
) -> np.ndarray:
    """Return the least-squares factor, or if it must be non-negative, steps towards that."""
    gram = gram + (1e-14 * gram.trace() + 1e-300) * np.eye(len(gram))
    if is_signed:
        return np.linalg.solve(gram, linear.T).T
    columns = start.copy()
    for r in list(range(len(gram))) * _INNER_TURNS:
        best = columns[:, r] + (linear[:, r] - columns @ gram[r]) / gram[r, r]
        columns[:, r] = np.maximum(best, 1e-9 * np.abs(best).max())  # so that no column dies
    return columns


def normalise(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    lengths = np.linalg.norm(columns, axis=0) + 1e-100
    return columns / lengths, lengths


class Costed(Protocol):
    @property
    def cost(self) -> float: ...


G = TypeVar("G", bound=Costed)


def descend(guess: G, turn: Callable[[G, G, float], G], most_turns: int, least_gain: float) -> G:
    """Return the guess after turns with momentum, which is dropped whenever it overshoots.

    ``turn`` takes the guess, the one before, and how far to go on in the direction between them.
    """
    previous = guess
    streak = 0
    costs = []
    for _ in range(most_turns):
        result = turn(guess, previous, streak / (streak + 3))
        if result.cost < guess.cost:
            previous = guess
            guess = result
            streak = streak + 1
        elif streak:
            streak = 0
        else:
            return result
        costs.append(guess.cost)
        if len(costs) > _WINDOW and costs[-_WINDOW - 1] - guess.cost < _WINDOW * least_gain:
            break
    return guess
