"""Races between least-squares fits, which are the engine run with flat priors."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..data.tensor import Data
from ..inference.ascent import Stopping, ascend
from ..model.model import Model
from ..model.state import State
from ..structure.terms import Terms
from .settings import SETTINGS


def polish(start: Terms | State, data: Data, model: Model, n_sweeps: int) -> State:
    """Improve a start with the least-squares ``model``."""
    if isinstance(start, Terms):
        start = model.start(start, model.likelihood.start(data, 1.0))
    tolerance = max(SETTINGS.polish_tolerance, SETTINGS.tolerance_per_entry * data.n_observed)
    return ascend(start, data, model, Stopping(n_sweeps, tolerance)).state


class Fitted(NamedTuple):
    """A fit, and how many starts led to it."""

    state: State
    starts: int = 1


def ranked(fits: Iterable[Fitted]) -> list[Fitted]:
    """Best first. Of several that are equal but for rounding, the earliest stands for all."""
    distinct: list[Fitted] = []
    for fit in fits:
        for number, (state, starts) in enumerate(distinct):
            if abs(fit.state.elbo - state.elbo) <= SETTINGS.polish_tolerance:
                distinct[number] = Fitted(state, starts + fit.starts)
                break
        else:
            distinct.append(fit)
    return sorted(distinct, key=lambda fit: -fit.state.elbo)


def race(states: Sequence[State], data: Data, model: Model, n_sweeps: int) -> list[Fitted]:
    """Drop the worse half and polish the rest for longer, until two are left."""
    field = ranked(map(Fitted, states))
    while True:
        n_sweeps = int(SETTINGS.race_growth * n_sweeps)
        field = field[: max(2, int(np.ceil(len(field) / 2)))]
        field = ranked(Fitted(polish(s, data, model, n_sweeps), starts) for s, starts in field)
        if len(field) <= 2:
            return field
