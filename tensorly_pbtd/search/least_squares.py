"""Races between least-squares fits, which are the engine run with flat priors."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..data.tensor import Data
from ..inference.ascent import TOLERANCE_PER_ENTRY, Stopping, ascend
from ..kernels.cp import fit_all
from ..parts.model import Model
from ..parts.state import Core, Factor, State
from ..runtime.progress import report
from ..structure.terms import Terms
from .cp import coverage

#: Sweeps of the bare CP kernel for each of those. It has no Gauss-Newton steps, but is cheap.
_BARE_SWEEPS = 3
#: Each heat of a race halves the field, so it can afford to run this much longer.
_RACE_GROWTH = 1.5
#: Nats at which least squares stops. The variational sweeps that follow move the fit by more.
POLISH_TOLERANCE = 0.5


def _find_tolerance(data: Data) -> float:
    return max(POLISH_TOLERANCE, TOLERANCE_PER_ENTRY * data.n_observed)


def _as_state(terms: Terms, residual: float, data: Data, model: Model) -> State:
    """Return the state that a sweep of the least-squares model would leave at these terms."""
    count = data.n_observed
    precision = count / (residual + data.floor * count)
    core = Core(terms.core, 0 * terms.core)
    noise = model.likelihood.start(data, precision)
    factors = tuple(map(Factor.point, terms.factors))
    elbo = count / 2 * float(np.log(precision))
    return State(terms.structure, factors, core, (None,) * len(factors), noise, elbo, residual)


def _polish_on_kernel(
    starts: Sequence[Terms], data: Data, model: Model, n_sweeps: int
) -> list[State]:
    problem = coverage.pose_core(data, model)
    lowered = [coverage.lower_terms(problem, start) for start in starts]
    fits = fit_all(problem, lowered, False, _BARE_SWEEPS * n_sweeps, _find_tolerance(data))
    return [
        _as_state(coverage.lift_fit(problem, fit), fit.squared_error, data, model) for fit in fits
    ]


def polish_all(starts: Sequence[Terms], data: Data, model: Model, n_sweeps: int) -> list[State]:
    """Return each start improved with the least-squares ``model``, on the kernel if possible."""
    report("polishing starts", len(starts))
    if starts and all(coverage.can_polish(start.structure, data, model) for start in starts):
        return _polish_on_kernel(starts, data, model, n_sweeps)
    return [_sweep(start, data, model, n_sweeps) for start in starts]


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
            if abs(fit.state.elbo - state.elbo) <= POLISH_TOLERANCE:
                distinct[number] = Fitted(state, starts + fit.starts)
                break
        else:
            distinct.append(fit)
    return sorted(distinct, key=lambda fit: -fit.state.elbo)


def race(states: Sequence[State], data: Data, model: Model, n_sweeps: int) -> list[Fitted]:
    """Drop the worse half and polish the rest for longer, until two are left."""
    field = ranked(map(Fitted, states))
    while True:
        n_sweeps = int(_RACE_GROWTH * n_sweeps)
        field = field[: max(2, int(np.ceil(len(field) / 2)))]
        states = polish_all([fit.state.terms for fit in field], data, model, n_sweeps)
        field = ranked(map(Fitted, states, (fit.starts for fit in field)))
        if len(field) <= 2:
            break
    if not (coverage.can_polish(states[0].structure, data, model) and len(field) > 1):
        return field
    # Starts that still differ may be in a swamp, which Gauss-Newton steps cross.
    n_sweeps *= _BARE_SWEEPS
    return ranked(Fitted(_sweep(s.terms, data, model, n_sweeps), starts) for s, starts in field)
