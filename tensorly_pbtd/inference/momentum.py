"""Momentum with a restart: the one accelerated step, for a state of any kind.

Alternating updates creep along narrow valleys. So each sweep starts from further along the
direction that the last one took (Nesterov), and the momentum is dropped when that overshoots.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..parts.model import Model
from ..parts.state import State
from .gauge import regauge
from .steps import Backoff, JointSweep, S, Step, StepFailure

#: Successes in a row after which a failure is the momentum's fault, and not the sweep's.
_LONG_STREAK = 12
#: Damping fades by this factor with each success. Any quicker, and it is soon needed again.
_DAMPING_DECAY = 0.97
#: The nats for each observed entry that a change of gauge must gain to count as having paid.
GAUGE_GAIN = 1e-6
#: The nats in all that a change of gauge must promise to be tried.
LEAST_GAUGE_GAIN = 0.1


@dataclass(eq=False, kw_only=True)
class MomentumStep(Step[S]):
    """A step that sweeps from a better gauge, and from further along the last step.

    A subclass says how its kind of state is swept and extrapolated. A gauge is a change of scale
    or basis that leaves the signal as it is, and that the priors like better.
    """

    _previous: S | None = None
    _streak: int = 0
    _gauging: Backoff = field(default_factory=Backoff)

    @abstractmethod
    def sweep_from(self, origin: S, state: S) -> S:
        """Return a sweep from ``origin``. Raise ``StepFailure`` if it ends below ``state``."""

    @abstractmethod
    def extrapolate(self, state: S, previous: S, length: float) -> S:
        """Return the state, moved on by ``length`` times the way that it came from ``previous``."""

    def measure_rounding(self, state: S) -> float:
        """Return how far rounding errors can move this state's ELBO."""
        return 0.0

    def find_gauge(self, state: S) -> Callable[[S], S] | None:
        """Return the function that takes states to a better gauge, if one is worth trying."""
        return None

    def has_gauge_paid(self, gain: float) -> bool:
        """Return whether a step from a new gauge gained enough nats to try another at once."""
        return False

    def note_failure(self, is_the_sweeps_fault: bool) -> None:
        """Learn from a step that failed."""

    def note_success(self) -> None:
        """Learn from a step that succeeded."""

    def _move_ahead(self, base: S, gauge: Callable[[S], S] | None) -> S:
        """Return ``base``, carried on in the direction that led to it."""
        previous = self._previous
        if previous is None or self._streak < 2:
            return base
        if base.elbo - previous.elbo <= 10 * self.measure_rounding(base):
            return base  # the last step was only rounding error
        if gauge is not None:
            previous = gauge(previous)
        length = (self._streak - 1) / (self._streak + 2)
        return self.extrapolate(base, previous, length)

    def take(self, state: S) -> S:
        tries_gauge = np.isfinite(state.elbo) and self._gauging.due()
        gauge = self.find_gauge(state) if tries_gauge else None
        base = state if gauge is None else gauge(state)

        try:
            result = self.sweep_from(self._move_ahead(base, gauge), state)
        except StepFailure:
            if tries_gauge:
                self._gauging.report(paid=False)
            self.note_failure(gauge is None and self._streak < _LONG_STREAK)
            self._previous = state
            self._streak = 1
            raise

        if tries_gauge:
            gain = result.elbo - state.elbo
            self._gauging.report(paid=gauge is not None and self.has_gauge_paid(gain))
        self.note_success()
        self._previous = base
        self._streak += 1
        return result


def _move_beyond(now: np.ndarray, before: np.ndarray, length: float, is_signed: bool) -> np.ndarray:
    """Return extrapolated values. Non-negative ones at most halve, so that none is lost."""
    ahead = now + length * (now - before)
    if is_signed:
        return ahead
    return np.maximum(ahead, now / 2)


def extrapolate_means(state: State, previous: State, length: float, model: Model) -> State:
    """Return the engine's state, with its means moved on along the way from ``previous``."""
    is_one_core = len(state.structure.ranks) == 1 and model.core.shrinks
    if is_one_core and all(family.orthonormal and family.rotatable for family in model.families):
        # Only the subspaces move on. Rotations within them would creep for ever, to no purpose.
        factors = []
        for now, before in zip(state.factors, previous.factors, strict=True):
            outside = before.mean - now.mean @ (now.mean.T @ before.mean)
            factors.append(now.moved(now.mean - length * outside))
        return replace(state, factors=tuple(factors))

    factors = []
    for family, now, before in zip(model.families, state.factors, previous.factors, strict=True):
        if now is before:
            factors.append(now)
        else:
            factors.append(now.moved(_move_beyond(now.mean, before.mean, length, family.signed)))
    core = _move_beyond(state.core.mean, previous.core.mean, length, model.core.signed)
    return replace(state, factors=tuple(factors), core=replace(state.core, mean=core))


@dataclass(eq=False)
class AcceleratedSweep(MomentumStep[State]):
    """The momentum step of the engine. Its joint sweep is damped after it has overshot."""

    joint: JointSweep

    @property
    def _least_paying_gain(self) -> float:
        return GAUGE_GAIN * self.joint.objective.data.n_observed

    def sweep_from(self, origin: State, state: State) -> State:
        return self.joint.attempt(origin, state)

    def extrapolate(self, state: State, previous: State, length: float) -> State:
        return extrapolate_means(state, previous, length, self.joint.objective.model)

    def measure_rounding(self, state: State) -> float:
        return self.joint.objective.rounding(state)

    def find_gauge(self, state: State) -> Callable[[State], State] | None:
        model = self.joint.objective.model
        worthwhile = max(LEAST_GAUGE_GAIN, self._least_paying_gain)
        gauge = regauge(state, model, worthwhile + 10 * self.measure_rounding(state))
        if gauge is None:
            return None
        return lambda other: gauge.apply(other, model)

    def has_gauge_paid(self, gain: float) -> bool:
        return gain > self._least_paying_gain

    def note_failure(self, is_the_sweeps_fault: bool) -> None:
        if is_the_sweeps_fault:
            self.joint.damp()

    def note_success(self) -> None:
        self.joint.damping *= _DAMPING_DECAY
