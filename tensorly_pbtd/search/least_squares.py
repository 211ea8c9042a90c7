"""Races between least-squares fits, which are the engine run with flat priors."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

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


def ranked(states: Iterable[State]) -> list[State]:
    """Best first. Of several that are equal but for rounding, only the earliest stays."""
    distinct: list[State] = []
    for state in states:
        if all(abs(state.elbo - other.elbo) > SETTINGS.polish_tolerance for other in distinct):
            distinct.append(state)
    return sorted(distinct, key=lambda state: -state.elbo)


def race(states: Sequence[State], data: Data, model: Model, n_sweeps: int) -> list[State]:
    """Drop the worse half and polish the rest for longer, until two are left."""
    field = ranked(states)
    while True:
        n_sweeps = int(SETTINGS.race_growth * n_sweeps)
        field = field[: max(2, int(np.ceil(len(field) / 2)))]
        field = ranked(polish(state, data, model, n_sweeps) for state in field)
        if len(field) <= 2:
            return field
