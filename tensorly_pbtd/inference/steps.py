"""The steps that the loop can take. ``momentum`` and ``gauss_newton_step`` have bolder ones."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from ..data.tensor import Data
from ..parts.model import Model
from ..parts.state import State
from .sweep import shorten_sweep, sweep

#: The damping that a joint sweep gets when it first overshoots, and its growth each further time.
_LEAST_DAMPING = 1e-6
_DAMPING_GROWTH = 4
#: The most sweeps between attempts at something that has stopped paying.
_LONGEST_PAUSE = 63
#: How often a sweep that overshoots is halved before it counts as failed.
MOST_HALVINGS = 8
#: The nats for each observed entry that the shortest step may lose at an optimum.
_FLAT = 1e-6


class StepFailure(FloatingPointError):
    """A step gave no better posterior. The message says why."""


class Scored(Protocol):
    """A state of any kind, with the objective that the loop raises."""

    @property
    def elbo(self) -> float: ...


S = TypeVar("S", bound=Scored)


class Step(ABC, Generic[S]):
    """One way to get from a state to a better one. It may remember how its last tries went."""

    #: What its steps have cost so far, in sweeps, beyond their own.
    surcharge: float = 0.0

    @abstractmethod
    def take(self, state: S) -> S:
        """Return a state whose ELBO is no lower beyond rounding, or raise ``StepFailure``."""


@dataclass(frozen=True, eq=False)
class Objective:
    """The ELBO of a model on some data. ``with_residual`` asks each sweep for its residual."""

    data: Data
    model: Model
    with_residual: bool = False

    def _energy(self, state: State) -> float:
        """Return the data's sum of squares, in units of the noise variance."""
        return self.model.likelihood.typical_precision(state.noise) * self.data.energy

    def rounding(self, state: State) -> float:
        """Return how far a step may lower the ELBO, which is what rounding usually does to it."""
        data = self.data
        energy = self._energy(state)
        # An expanded error loses its leading digits; a direct one has the updates' errors, squared.
        of_sums = min(energy * data.rounding, 1e-6 * data.n_values)
        return of_sums + energy * (10 * data.rounding) ** 2 + 1e-14 * data.n_observed

    def worst_rounding(self, state: State) -> float:
        """Return how far rounding can move the ELBO, if its errors do not average out."""
        data = self.data
        expanded = min(self._energy(state), data.n_observed / data.least_expanded)
        # A Gamma variable's terms cancel too, and are as large as its shape.
        gammas = (*state.noise.precisions, *state.core.precisions)
        shapes = sum(float(np.max(q.shape)) * q.rate.size for q in gammas)
        pairs = zip(self.model.families, state.factors, strict=True)
        shapes += sum(family.cancelled_size(factor) for family, factor in pairs)
        return self.rounding(state) + 10 * data.rounding * expanded + 1e-13 * shapes

    def swept(self, origin: State, lowest: float, joint: bool, damping: float = 0.0) -> State:
        """Return a sweep from ``origin``, which fails unless its ELBO reaches ``lowest``."""
        try:
            with np.errstate(all="ignore"):
                result = sweep(origin, self.data, self.model, joint, damping, self.with_residual)
        except np.linalg.LinAlgError as error:
            raise StepFailure(f"a matrix could not be solved or factorised ({error})") from error
        except FloatingPointError as error:
            raise StepFailure(str(error)) from error
        if not np.isfinite(result.elbo):
            raise StepFailure("it gave NaN or infinite values")
        if result.elbo < lowest:
            raise StepFailure(f"the ELBO fell by {lowest - result.elbo:.3g} nats beyond rounding")
        return result


@dataclass(eq=False)
class PlainSweep(Step[State]):
    """A sweep of plain coordinate ascent. It cannot lower the ELBO, so it is the last resort."""

    objective: Objective

    def take(self, state: State) -> State:
        objective = self.objective
        result = objective.swept(state, state.elbo - objective.worst_rounding(state), joint=False)
        at_optimum = result.elbo < state.elbo - objective.rounding(state)
        if at_optimum:
            return state
        return result


@dataclass(eq=False)
class ShortenedSweep(Step[State]):
    """A plain sweep, halved until the ELBO rises, for a likelihood under which it can overshoot."""

    objective: Objective

    def take(self, state: State) -> State:
        objective = self.objective
        data = self.objective.data
        lowest = state.elbo - objective.rounding(state)
        whole = result = objective.swept(state, -np.inf, joint=False)
        for halvings in range(1, MOST_HALVINGS + 1):
            if result.elbo >= lowest:
                return result
            with np.errstate(all="ignore"):
                result = shorten_sweep(state, whole, 0.5**halvings, data, objective.model)
        # So short a step loses what its slope says, and at an optimum there is no slope.
        if result.elbo >= lowest - _FLAT * data.n_observed:
            if result.elbo >= lowest:
                return result
            return state
        raise StepFailure("the ELBO fell, however short the step")


@dataclass(eq=False)
class JointSweep(Step[State]):
    """A sweep that solves for correlated parts together, damped once that has overshot."""

    objective: Objective
    damping: float = 0.0
    _failed_from: State | None = None

    def damp(self) -> None:
        """Make the next sweeps more like plain ones."""
        self.damping = min(max(_DAMPING_GROWTH * self.damping, _LEAST_DAMPING), 1.0)

    def attempt(self, origin: State, state: State) -> State:
        """Return the sweep from ``origin``, which must do as well as ``state``."""
        if origin is self._failed_from:
            raise StepFailure("the same sweep has just failed")
        lowest = state.elbo - self.objective.rounding(state)
        try:
            return self.objective.swept(origin, lowest, True, self.damping)
        except StepFailure:
            self._failed_from = origin
            raise

    def take(self, state: State) -> State:
        try:
            return self.attempt(state, state)
        except StepFailure:
            self.damp()
            raise
        finally:
            self._failed_from = None


@dataclass(eq=False)
class OpeningSweep(Step[State]):
    """The first two sweeps of a fit, taken on a compressed tensor that stands in for the data.

    Convergence takes three sweeps to show, so at least one is on the data themselves.
    """

    joint: JointSweep
    _remaining: int = 2

    def take(self, state: State) -> State:
        if not self._remaining:
            raise StepFailure("the opening sweeps are over")
        self._remaining -= 1
        return self.joint.take(state)


class Backoff:
    """A schedule that spaces out the attempts at something that has stopped paying."""

    def __init__(self) -> None:
        self._wait = 0
        self._pause = 0

    def due(self) -> bool:
        """Count one sweep, and return whether it is time for an attempt."""
        self._wait -= 1
        return self._wait < 0

    def report(self, paid: bool) -> None:
        """End the pauses after an attempt that paid, and otherwise double them."""
        self._pause = 0 if paid else min(2 * self._pause + 1, _LONGEST_PAUSE)
        self._wait = self._pause
