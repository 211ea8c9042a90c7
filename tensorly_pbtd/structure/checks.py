"""Checks of simple arguments.

Each ``as_`` function returns its value in a standard form, or raises a ValueError. Its ``name`` is
that of the user's argument, for the message.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np


def is_whole(value: Any) -> bool:
    """Return whether a value is an integer, of Python or NumPy, and not a boolean."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def as_count(value: Any, name: str, least: int = 1) -> int:
    """Return a whole number of at least ``least`` as an int."""
    if not is_whole(value) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, but is {value!r}.")
    return int(value)


def as_level(level: Any) -> float:
    """Return the probability of an interval, which must lie strictly between 0 and 1."""
    if not isinstance(level, Real) or isinstance(level, Integral) or not 0 < float(level) < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, but is {level!r}.")
    return float(level)


def as_mode(value: Any, order: int, name: str, names: Sequence[str] = ()) -> int:
    """Return a mode's number, from 0 to ``order - 1``.

    It may be given by a number, which counts from the end if it is negative, or by one of
    ``names``.
    """
    if isinstance(value, str) and value in names:
        return names.index(value)
    if not is_whole(value) or not -order <= value < order:
        also = f" or one of {list(names)}" if names else ""
        raise ValueError(f"{name} must name a mode from 0 to {order - 1}{also}, but has {value!r}.")
    return int(value) % order


def as_modes(value: Any, order: int, name: str, names: Sequence[str] = ()) -> tuple[int, ...]:
    """Return the numbers of one mode or of several, sorted and without repeats."""
    is_several = isinstance(value, list | tuple | set | range | np.ndarray)
    modes = value if is_several else [value]
    return tuple(sorted({as_mode(mode, order, name, names) for mode in modes}))


def as_choice(value: Any, options: Collection[str], name: str) -> str:
    """Return a string that must be one of ``options``."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(
            f"{name} must be one of {', '.join(map(repr, options))}, but is {value!r}."
        )
    return value


def as_generator(random_state: Any) -> np.random.Generator:
    """Return a Generator for a ``random_state`` argument.

    A Generator is used as it is, and a whole number is a seed. A RandomState is asked for a seed.
    So is NumPy's global state if the argument is None, as in TensorLy.
    """
    if isinstance(random_state, np.random.Generator):
        return random_state
    if random_state is None or isinstance(random_state, np.random.RandomState):
        legacy = random_state or np.random
        return np.random.default_rng(legacy.randint(2**31, size=4))
    if not is_whole(random_state) or random_state < 0:
        raise ValueError(
            "random_state must be None, a whole number that is not negative, a Generator or a "
            f"RandomState, but is {random_state!r}."
        )
    return np.random.default_rng(int(random_state))
