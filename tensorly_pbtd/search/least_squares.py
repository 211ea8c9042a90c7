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

#: Sweeps of the CP kernel that stand for one of the engine's. The kernel has no Gauss-Newton steps,
#: but is cheap.
_BARE_SWEEPS = 3
#: Each heat of a race halves the field, so it can afford to run this much longer.
_RACE_GROWTH = 1.5
#: Nats at which least squares stops. The variational sweeps that follow move the fit by more.
POLISH_TOLERANCE = 0.5


def _find_tolerance(data: Data) -> float:
    """Return the gain for a sweep, in nats, below which least squares has converged."""
    return max(POLISH_TOLERANCE, TOLERANCE_PER_ENTRY * data.n_observed)


def _as_state(terms: Terms, residual: float, data: Data, model: Model) -> State:
    """Return the state that a sweep of the least-squares model would leave at these terms.

    Its ELBO is the log likelihood at the best noise precision, up to a constant.
    """
    count = data.n_observed
    precision = count / (residual + data.floor * count)
    core = Core(terms.core, 0 * terms.core)
    noise = model.likelihood.start(data, precision)
    factors = tuple(map(Factor.point, terms.factors))
    factor_precisions = (None,) * len(factors)
    elbo = count / 2 * float(np.log(precision))
    return State(terms.structure, factors, core, factor_precisions, noise, elbo, residual)


def _polish_on_kernel(
    starts: Sequence[Terms], data: Data, model: Model, n_sweeps: int
) -> list[State]:
    """Return CP starts improved by least squares in compiled code, as the engine's states."""
    problem = coverage.pose_core(data, model)
    lowered = [coverage.lower_terms(problem, start) for start in starts]
    fits = fit_all(problem, lowered, False, _BARE_SWEEPS * n_sweeps, _find_tolerance(data))
    states = []
    for fit in fits:
        terms = coverage.lift_fit(problem, fit)
        states.append(_as_state(terms, fit.squared_error, data, model))
    return states


def _polish_on_engine(start: Terms, data: Data, model: Model, n_sweeps: int) -> State:
    """Return a start improved by the engine's sweeps, which may take Gauss-Newton steps."""
    state = model.start(start, model.likelihood.start(data, 1.0))
    return ascend(state, data, model, Stopping(n_sweeps, _find_tolerance(data))).state


def polish_all(starts: Sequence[Terms], data: Data, model: Model, n_sweeps: int) -> list[State]:
    """Return each start improved with the least-squares ``model``, on the kernel if possible."""
    report("polishing starts", len(starts))
    if starts and all(coverage.can_polish(start.structure, data, model) for start in starts):
        return _polish_on_kernel(starts, data, model, n_sweeps)
    return [_polish_on_engine(start, data, model, n_sweeps) for start in starts]


def polish(start: Terms, data: Data, model: Model, n_sweeps: int) -> State:
    """Return a start improved with the least-squares ``model``."""
    return polish_all([start], data, model, n_sweeps)[0]


class Fitted(NamedTuple):
    """This is a fit that stands for all starts that reached its optimum.

    Attributes
    ----------
    state : the fit
    starts : how many starts led to it
    """

    state: State
    starts: int = 1


def ranked(fits: Iterable[Fitted]) -> list[Fitted]:
    """Return the distinct fits, best first.

    Of several whose ELBOs are within ``POLISH_TOLERANCE``, the earliest stands for all, and takes
    over their counts of starts.
    """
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
    """Return the best one or two of these least-squares fits, best first.

    Each heat drops the worse half, and polishes the rest for longer than the heat before.
    ``n_sweeps`` is the number that the states have had so far.
    """
    runners = ranked(map(Fitted, states))
    while True:
        n_sweeps = int(_RACE_GROWTH * n_sweeps)
        n_kept = max(2, int(np.ceil(len(runners) / 2)))
        runners = runners[:n_kept]
        states = polish_all([fit.state.terms for fit in runners], data, model, n_sweeps)
        counts = [fit.starts for fit in runners]
        runners = ranked(map(Fitted, states, counts))
        if len(runners) <= 2:
            break
    ran_on_kernel = coverage.can_polish(states[0].structure, data, model)
    if not (ran_on_kernel and len(runners) > 1):
        return runners

    # Starts that still differ may be in a swamp, which the engine's Gauss-Newton steps cross.
    finishers = []
    for state, count in runners:
        state = _polish_on_engine(state.terms, data, model, n_sweeps * _BARE_SWEEPS)
        finishers.append(Fitted(state, count))
    return ranked(finishers)
