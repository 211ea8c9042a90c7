"""Races between least-squares fits, which are the engine run with flat priors."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..data.tensor import Data
from ..inference.ascent import Stopping, ascend
from ..model.model import Model
from ..model.state import Core, Factor, State
from ..runtime.progress import report
from ..structure.layout import Structure
from ..structure.terms import Terms
from .batch import polish_components
from .settings import SETTINGS


def _find_tolerance(data: Data) -> float:
    return max(SETTINGS.polish_tolerance, SETTINGS.tolerance_per_entry * data.n_observed)


def can_batch(structure: Structure, data: Data, model: Model) -> bool:
    """Return whether the bare kernel does what the engine would, and is the quicker."""
    is_plain = structure.is_cp and model.learnt and model.transform is None
    return is_plain and data.core is not None and data.size <= SETTINGS.start_budget


def _as_state(terms: Terms, data: Data, model: Model) -> State:
    """Return the state that a sweep of the least-squares model would leave at these terms."""
    residual, count = data.residual(terms), data.n_observed
    precision = count / (residual + data.floor * count)
    core, noise = Core(terms.core, 0 * terms.core), model.likelihood.start(data, precision)
    factors, elbo = tuple(map(Factor.point, terms.factors)), count / 2 * float(np.log(precision))
    return State(terms.structure, factors, core, (None,) * len(factors), noise, elbo, residual)


def polish_all(starts: Sequence[Terms], data: Data, model: Model, n_sweeps: int) -> list[State]:
    """Return each start improved with the least-squares ``model``, in batches where possible."""
    report("polishing starts", len(starts))
    states: dict[int, State] = {}
    signed, tolerance = (
        [f.signed for f in model.families],
        2 * _find_tolerance(data) / data.n_observed,
    )
    for structure in dict.fromkeys(start.structure for start in starts):
        own = {n: start for n, start in enumerate(starts) if start.structure is structure}
        if can_batch(structure, data, model):
            batch = list(own.values()), data, signed, SETTINGS.bare_sweeps * n_sweeps, tolerance
            found = (_as_state(terms, data, model) for terms in polish_components(*batch))
        else:
            found = (_sweep(start, data, model, n_sweeps) for start in own.values())
        states.update(zip(own, found, strict=True))
    return [states[number] for number in range(len(starts))]


def _sweep(start: Terms, data: Data, model: Model, n_sweeps: int) -> State:
    state = model.start(start, model.likelihood.start(data, 1.0))
    return ascend(state, data, model, Stopping(n_sweeps, _find_tolerance(data))).state


def polish(start: Terms, data: Data, model: Model, n_sweeps: int) -> State:
    """Return a start improved with the least-squares ``model``."""
    return polish_all([start], data, model, n_sweeps)[0]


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
        states = polish_all([fit.state.terms for fit in field], data, model, n_sweeps)
        field = ranked(map(Fitted, states, (fit.starts for fit in field)))
        if len(field) <= 2:
            break
    if not (can_batch(states[0].structure, data, model) and len(field) > 1):
        return field
    # Starts that still differ may be in a swamp, which Gauss-Newton steps cross.
    n_sweeps *= SETTINGS.bare_sweeps
    return ranked(Fitted(_sweep(s.terms, data, model, n_sweeps), starts) for s, starts in field)
