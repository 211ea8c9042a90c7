"""The loop: take the first step that raises the ELBO, until a stopping rule ends it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Generic, NamedTuple

import numpy as np

from ..data.tensor import Data
from ..parts.model import Model
from ..parts.state import State
from .gauss_newton_step import NewtonSweep
from .momentum import AcceleratedSweep
from .steps import (
    JointSweep,
    Objective,
    OpeningSweep,
    PlainSweep,
    S,
    ShortenedSweep,
    Step,
    StepFailure,
)

#: The nats for each observed entry below which a sweep's gain counts as convergence.
TOLERANCE_PER_ENTRY = 1e-6

#: The sweeps over which the latest gain is expected to last, at best.
_HORIZON = 20


@dataclass(frozen=True)
class Stopping:
    """The rules that end the loop.

    Attributes
    ----------
    n_sweeps : the most sweeps
    tolerance : two sweeps running that each gain fewer nats have converged; zero never does
    target : give up once this ELBO is out of reach
    horizon : the sweeps that it has to get there, if more may follow these
    window : if given, the mean gain of this many sweeps is held to the tolerance instead
    """

    n_sweeps: int
    tolerance: float = 0.0
    target: float = -np.inf
    horizon: int | None = None
    window: int | None = None

    def has_converged(self, gains: Sequence[float]) -> bool:
        """Return whether the latest gains, in nats, are within the tolerance."""
        if self.window is not None:
            latest = gains[-self.window :]
            return len(latest) == self.window and sum(latest) < self.window * self.tolerance
        return self.tolerance > 0 and len(gains) > 1 and max(gains[-2:]) < self.tolerance

    def is_hopeless(self, gains: Sequence[float], elbo: float) -> bool:
        """Return whether the target is out of reach, even if the latest gain were to last."""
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


def make_steps(state: State, data: Data, model: Model, with_residual: bool) -> list[Step[State]]:
    """Return the steps that the model asks for, in the order in which the loop tries them."""
    objective = Objective(data, model, with_residual)
    joint = JointSweep(objective)
    by_name: dict[str, Step[State]] = {
        "newton": NewtonSweep(AcceleratedSweep(joint)),
        "accelerated": AcceleratedSweep(joint),
        "joint": joint,
        "shortened": ShortenedSweep(objective),
        "plain": PlainSweep(objective),
    }
    steps = [by_name[name] for name in model.likelihood.steps]
    if state.stand_in is not None:
        steps.insert(0, OpeningSweep(JointSweep(replace(objective, data=state.stand_in))))
    return steps


def _first_success(steps: Sequence[Step[S]], state: S) -> S:
    """Return the result of the first step that succeeds. Only the last one's failure is raised."""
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
    steps = make_steps(state, data, model, with_residual=observe is not None)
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


@dataclass(eq=False)
class Trace(Generic[S]):
    """The last sweeps of a fit, which are the ones that its user sees and can stop.

    Attributes
    ----------
    state : the latest good one
    elbos : the ELBO after each sweep
    converged : the tolerance was met
    interrupted : an observer stopped the sweeps
    failure : why a sweep failed, if one did
    """

    state: S
    elbos: list[float] = field(default_factory=list)
    converged: bool = False
    interrupted: bool = False
    failure: str | None = None

    def extend(
        self,
        steps: Sequence[Step[S]],
        n_iter_max: int,
        tolerance: float,
        observe: Callable[[S], bool] | None = None,
    ) -> None:
        """Take steps until they gain under ``tolerance`` nats, or there are ``n_iter_max`` in all.

        ``observe`` sees each new state, and stops the sweeps by returning True.
        """

        def record(state: S) -> bool:
            self.state = state
            self.elbos.append(state.elbo)
            self.interrupted = observe is not None and observe(state)
            return self.interrupted

        stopping = Stopping(n_iter_max - len(self.elbos), tolerance)
        ending = take_steps(steps, self.state, stopping, record)
        self.converged = ending.converged
        self.failure = ending.failure
        if self.failure and not self.elbos:
            if not np.isfinite(self.state.elbo):
                raise FloatingPointError(
                    f"No sweep succeeded: {self.failure}. Try another init, rank or random_state."
                )
            self.elbos.append(self.state.elbo)
