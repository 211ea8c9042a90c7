"""Races between least-squares fits, which are the engine run with flat priors."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from ..data.tensor import Data
from ..inference.ascent import ascend
from ..model.model import Model
from ..model.state import State
from ..structure.terms import Terms

_TOLERANCE = 0.5  # nats; the variational sweeps that follow move the fit by more than this


def polish(start: Terms | State, data: Data, model: Model, n_sweeps: int) -> State:
    """Improve a start with the least-squares ``model``."""
    if isinstance(start, Terms):
        start = model.start(start, model.noise.start(data, 1.0))
    return ascend(start, data, model, n_sweeps, max(_TOLERANCE, 1e-6 * data.n_observed))[0]


def ranked(states: Iterable[State]) -> list[State]:
    """Best first. Of several that are equal but for rounding, only the earliest stays."""
    distinct: list[State] = []
    for state in states:
        if all(abs(state.elbo - other.elbo) > _TOLERANCE for other in distinct):
            distinct.append(state)
    return sorted(distinct, key=lambda state: -state.elbo)


def race(states: Sequence[State], data: Data, model: Model, n_sweeps: int) -> list[State]:
    """Drop the worse half and polish the rest for longer, until two are left."""
    field = ranked(states)
    while True:
        n_sweeps = int(1.5 * n_sweeps)
        field = field[: max(2, int(np.ceil(len(field) / 2)))]
        field = ranked(polish(state, data, model, n_sweeps) for state in field)
        if len(field) <= 2:
            return field
