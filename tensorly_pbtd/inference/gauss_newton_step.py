"""When to take Gauss-Newton steps: once sweeps crawl, and for as long as they repay their cost."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from ..parts.state import State
from . import gauss_newton
from .steps import AcceleratedSweep, Objective, Step, StepFailure

# Sweeps crawl if a span of them gains this share of what the span before did.
_SPAN = 2
_CRAWL = 0.3
_LEAST_RATE = 1e-7  # nats a sweep for each observed entry, below which nothing is left to gain
# The damping of the Levenberg-Marquardt method, and the tries in which it must find a step.
_FIRST_DAMPING = 1e-4
_LEAST_DAMPING = 1e-10
_DAMPING_GROWTH = 4
_DAMPING_DECAY = 0.2
_TRIES = 4
# The steps end once they are this many behind what sweeps would have gained, whose gains are taken
# to fade at this rate.
_CREDIT = 3.0
_RATE_DECAY = 0.7


@dataclass(eq=False)
class NewtonSweep(Step[State]):
    """A sweep from the end of a Gauss-Newton step, or else the ``usual`` one."""

    usual: AcceleratedSweep
    _damping: float = _FIRST_DAMPING
    _elbos: list[float] = field(default_factory=list)  # since the last step
    _patience: float = 1.0
    _rate: float | None = None  # the gain of a usual sweep, while steps are being taken
    _credit: float = 0.0

    @property
    def _objective(self) -> Objective:
        return self.usual.joint.objective

    @property
    def _least_rate(self) -> float:
        return _LEAST_RATE * self._objective.data.n_observed

    def _crawl(self, state: State) -> float | None:
        """The gain of a sweep, if sweeps have cost as much as a step would and go on gaining."""
        objective = self._objective
        elbos = self._elbos
        if len(elbos) <= 2 * _SPAN or not gauss_newton.applies(objective.model, state):
            return None
        if len(elbos) < self._patience * gauss_newton.cost(objective.data, state):
            return None
        earlier, later = np.diff(elbos[-2 * _SPAN - 1 :: _SPAN]) / _SPAN
        if later > max(_CRAWL * earlier, self._least_rate):
            return later
        return None

    def _stepped(self, state: State) -> State | None:
        objective = self._objective
        quadratic = gauss_newton.Linearised(state, objective.data, objective.model)
        for _ in range(_TRIES):
            with suppress(StepFailure, np.linalg.LinAlgError):
                origin, promise = quadratic.step(self._damping)
                result = objective.swept(origin, state.elbo, True, self.usual.joint.damping)
                kept = min((result.elbo - state.elbo) / (abs(promise) + 1e-300), 1)
                change = max(1 - (2 * kept - 1) ** 3, _DAMPING_DECAY)  # Nielsen's rule
                self._damping = max(self._damping * change, _LEAST_DAMPING)
                return result
            self._damping = min(_DAMPING_GROWTH * self._damping, 1.0)
        return None

    def take(self, state: State) -> State:
        if self._rate is None and np.isfinite(state.elbo):
            self._elbos.append(state.elbo)
            self._rate = self._crawl(state)
            self._credit = _CREDIT
        if self._rate is None:
            return self.usual.take(state)
        with np.errstate(all="ignore"):
            result = self._stepped(state)
        cost = gauss_newton.cost(self._objective.data, state)
        self.surcharge += cost - 1
        paid = 0.0 if result is None else (result.elbo - state.elbo) / (self._rate * cost)
        self._credit = min(self._credit + paid - 1, _CREDIT)
        self._rate = max(self._rate * _RATE_DECAY, self._least_rate)
        if result is None or self._credit < 0:
            self._rate, self._elbos, self._patience = None, [], 2 * self._patience
            self.usual = AcceleratedSweep(self.usual.joint)
        return result or self.usual.take(state)
