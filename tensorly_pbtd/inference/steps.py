"""The steps that the loop can take, from the boldest to the one that cannot fail."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Generic, Protocol, TypeVar

import numpy as np

from ..data.tensor import Data
from ..parts.model import Model
from ..parts.state import State
from .gauge import Gauge, regauge
from .sweep import shorten_sweep, sweep

# Damping grows fourfold when a joint sweep overshoots. It fades slowly, or it is needed again.
_LEAST_DAMPING = 1e-6
_DAMPING_GROWTH = 4
_DAMPING_DECAY = 0.97
_LONG_STREAK = 12  # successes after which a failure is the extrapolation's fault, not the sweep's
_LONGEST_PAUSE = 63  # sweeps between attempts at a change of gauge that has stopped paying
_MOST_HALVINGS = 8
_FLAT = 1e-6  # nats for each observed entry that the shortest step may lose at an optimum
_GAUGE_GAIN = 1e-6  # nats for each observed entry that a change of gauge must gain,
_LEAST_GAUGE_GAIN = 0.1  # and promise in all


class StepFailure(FloatingPointError):
    """A step gave no better posterior. The message says why."""


class Scored(Protocol):
    @property
    def elbo(self) -> float: ...


S = TypeVar("S", bound=Scored)


class Step(ABC, Generic[S]):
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
        return self.model.likelihood.typical_precision(state.noise) * self.data.energy

    def rounding(self, state: State) -> float:
        """How far a step may lower the ELBO: what rounding usually does, if that is slight."""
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
    """Coordinate ascent. If it fails, something is wrong."""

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
        for halvings in range(1, _MOST_HALVINGS + 1):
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
    """Spaces out attempts at something that has stopped paying."""

    def __init__(self) -> None:
        self._wait = self._pause = 0

    def due(self) -> bool:
        self._wait -= 1
        return self._wait < 0

    def report(self, paid: bool) -> None:
        self._wait = self._pause = 0 if paid else min(2 * self._pause + 1, _LONGEST_PAUSE)


def extrapolate(state: State, previous: State, step: float, model: Model) -> State:
    def beyond(now: np.ndarray, before: np.ndarray, signed: bool) -> np.ndarray:
        ahead = now + step * (now - before)
        if signed:
            return ahead
        return np.maximum(ahead, now / 2)

    is_one_core = len(state.structure.ranks) == 1 and model.core.shrinks
    if is_one_core and all(family.orthonormal and family.rotatable for family in model.families):
        # Only the subspaces move on. Rotations within them would creep for ever, to no purpose.
        pairs = zip(state.factors, previous.factors, strict=True)
        moves = ((q, old.mean - q.mean @ (q.mean.T @ old.mean)) for q, old in pairs)
        return replace(state, factors=tuple(q.moved(q.mean - step * back) for q, back in moves))
    factors = tuple(
        now if now is before else now.moved(beyond(now.mean, before.mean, family.signed))
        for family, now, before in zip(model.families, state.factors, previous.factors, strict=True)
    )
    mean = beyond(state.core.mean, previous.core.mean, model.core.signed)
    return replace(state, factors=factors, core=replace(state.core, mean=mean))


@dataclass(eq=False)
class AcceleratedSweep(Step[State]):
    """A joint sweep from a better gauge, and from further along the last step (Nesterov)."""

    joint: JointSweep
    _previous: State | None = None
    _streak: int = 0
    _gauging: Backoff = field(default_factory=Backoff)

    def _gauge(self, state: State) -> Gauge | None:
        objective = self.joint.objective
        worthwhile = max(_LEAST_GAUGE_GAIN, _GAUGE_GAIN * objective.data.n_observed)
        return regauge(state, objective.model, worthwhile + 10 * objective.rounding(state))

    def _ahead(self, base: State, gauge: Gauge | None) -> State:
        """Return ``base``, carried on in the direction that led to it."""
        objective = self.joint.objective
        previous = self._previous
        if previous is None or self._streak < 2:
            return base
        if base.elbo - previous.elbo <= 10 * objective.rounding(base):
            return base
        if gauge is not None:
            previous = gauge.apply(previous, objective.model)
        momentum = (self._streak - 1) / (self._streak + 2)
        return extrapolate(base, previous, momentum, objective.model)

    def take(self, state: State) -> State:
        objective = self.joint.objective
        tries_gauge = np.isfinite(state.elbo) and self._gauging.due()
        gauge = self._gauge(state) if tries_gauge else None
        base = state if gauge is None else gauge.apply(state, objective.model)
        try:
            result = self.joint.attempt(self._ahead(base, gauge), state)
        except StepFailure:
            if tries_gauge:
                self._gauging.report(paid=False)
            if gauge is None and self._streak < _LONG_STREAK:
                self.joint.damp()
            self._previous = state
            self._streak = 1
            raise
        if tries_gauge:
            gained = result.elbo - state.elbo > _GAUGE_GAIN * objective.data.n_observed
            self._gauging.report(paid=gauge is not None and gained)
        self.joint.damping *= _DAMPING_DECAY
        self._previous, self._streak = base, self._streak + 1
        return result
