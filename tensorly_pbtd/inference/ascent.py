"""The loop: take the first step that raises the ELBO, until a stopping rule ends it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple

import numpy as np

from ..data.tensor import Data
from ..parts.model import Model
from ..parts.state import State
from .gauss_newton_step import NewtonSweep
from .steps import (
    AcceleratedSweep,
    JointSweep,
    Objective,
    OpeningSweep,
    PlainSweep,
    S,
    ShortenedSweep,
    Step,
    StepFailure,
)

#: A candidate has converged when it gains this many nats, or this many for each entry.
TOLERANCE_PER_ENTRY = 1e-6

_HORIZON = 20  # sweeps over which the latest gain is expected to last, at best


@dataclass(frozen=True)
class Stopping:
    """When to stop.

    Attributes
    ----------
    n_sweeps : the most sweeps
    tolerance : two sweeps running that each gain fewer nats have converged; zero never does
    target : give up once this ELBO is out of reach
    horizon : the sweeps that it has to get there, if more may follow these
    """

    n_sweeps: int
    tolerance: float = 0.0
    target: float = -np.inf
    horizon: int | None = None

    def has_converged(self, gains: Sequence[float]) -> bool:
        return self.tolerance > 0 and len(gains) > 1 and max(gains[-2:]) < self.tolerance

    def is_hopeless(self, gains: Sequence[float], elbo: float) -> bool:
        sweeps_left = min((self.horizon or self.n_sweeps) - len(gains), _HORIZON)
        return len(gains) > 1 and self.target - elbo > sweeps_left * max(gains[-2:])


class Ascent(NamedTuple, Generic[S]):
    """The last good state, and the cause if sweeps failed before they converged.

    ``unfinished`` says that only the number of sweeps stopped it.
    """

    state: S
    converged: bool
    failure: str | None = None
    unfinished: bool = False


def _make_steps(objective: Objective) -> list[Step[State]]:
    """Return the steps that the model asks for, in the order in which the loop tries them."""
    joint = JointSweep(objective)
    steps: dict[str, Step[State]] = {
        "newton": NewtonSweep(AcceleratedSweep(joint)),
        "accelerated": AcceleratedSweep(joint),
        "joint": joint,
        "shortened": ShortenedSweep(objective),
        "plain": PlainSweep(objective),
    }
    return [steps[name] for name in objective.model.likelihood.steps]


def _first_success(steps: Sequence[Step[S]], state: S) -> S:
    for step in steps[:-1]:
        with suppress(StepFailure):
            return step.take(state)
    return steps[-1].take(state)


def ascend(
    state: State,
    data: Data,
    model: Model,
    stopping: Stopping,
    observe: Callable[[State], bool] | None = None,
) -> Ascent[State]:
    """Raise the ELBO from ``state``. ``observe`` sees each new state, and can stop the loop."""
    objective = Objective(data, model, with_residual=observe is not None)
    steps = _make_steps(objective)
    if state.stand_in is not None:
        steps.insert(0, OpeningSweep(JointSweep(replace(objective, data=state.stand_in))))
    return take_steps(steps, state, stopping, observe)


def take_steps(
    steps: Sequence[Step[S]],
    state: S,
    stopping: Stopping,
    observe: Callable[[S], bool] | None = None,
) -> Ascent[S]:
    """Raise the ELBO with the first of these steps that succeeds, again and again."""
    # The search's budgets are of work. A user's is of the sweeps that can be seen.
    charged = steps if observe is None else []
    gains: list[float] = []
    while len(gains) + sum(step.surcharge for step in charged) < stopping.n_sweeps:
        try:
            result = _first_success(steps, state)
        except StepFailure as failure:
            return Ascent(state, False, str(failure))
        # The states that an observer has seen must be evidence enough of convergence.
        unseen = observe is not None and not gains
        gains.append(np.inf if unseen else result.elbo - state.elbo)
        state = result
        if observe is not None and observe(state):
            return Ascent(state, False)
        if stopping.has_converged(gains):
            return Ascent(state, True)
        if stopping.is_hopeless(gains, state.elbo):
            return Ascent(state, False)
    return Ascent(state, False, unfinished=True)
