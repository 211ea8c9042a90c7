"""When to take Gauss-Newton steps: once sweeps crawl, and for as long as they repay their cost."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from ..parts.state import State
from . import gauss_newton
from .momentum import AcceleratedSweep
from .steps import Objective, Step, StepFailure

# The gains of sweeps are compared over spans of this many.
_SPAN = 2
# Sweeps crawl if a span of them gains more than this share of what the span before did.
_CRAWL = 0.3
# Below this many nats a sweep for each observed entry, nothing is left to gain.
_LEAST_RATE = 1e-7
# The Levenberg-Marquardt damping starts at this share of each unknown's own curvature.
_FIRST_DAMPING = 1e-4
# Successes never bring the damping below this.
_LEAST_DAMPING = 1e-10
# A failed try multiplies the damping by this.
_DAMPING_GROWTH = 4
# A success multiplies the damping by no less than this.
_DAMPING_DECAY = 0.2
# A step is given up after this many dampings have failed.
_TRIES = 4
# The steps end once they are this many steps' worth behind what sweeps would have gained.
_CREDIT = 3.0
# What sweeps would have gained is taken to fade by this factor at each step.
_RATE_DECAY = 0.7


@dataclass(eq=False)
class NewtonSweep(Step[State]):
    """This step is a sweep from the end of a Gauss-Newton step, or else the ``usual`` sweep.

    It takes usual sweeps until they crawl. It then takes Gauss-Newton steps for as long as they
    gain more than sweeps of the same cost would have.

    Attributes
    ----------
    usual : AcceleratedSweep
        What is taken in between.
    _damping : float
        That of the next Gauss-Newton step.
    _elbos : list of float
        The ELBO before each usual sweep since the last Gauss-Newton step.
    _patience : float
        Sweeps must have cost this many steps before one is tried. It doubles when the steps end.
    _rate : float or None
        The nats that a usual sweep would gain. None while no Gauss-Newton steps are being taken.
    _credit : float
        How many steps' worth of gain the steps may still fall behind.
    """

    usual: AcceleratedSweep
    _damping: float = _FIRST_DAMPING
    _elbos: list[float] = field(default_factory=list)
    _patience: float = 1.0
    _rate: float | None = None
    _credit: float = 0.0

    @property
    def _objective(self) -> Objective:
        return self.usual.joint.objective

    @property
    def _least_rate(self) -> float:
        return _LEAST_RATE * self._objective.data.n_observed

    def _measure_crawl(self, state: State) -> float | None:
        """Return the nats that a sweep gains if the sweeps crawl, and None if they do not.

        They crawl if they have cost as much as a step would, and their gains are slow to fade.
        """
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

    def _try_step(self, state: State) -> State | None:
        """Take a Gauss-Newton step and a sweep, with more damping after each failure.

        Return None if every try fails or lowers the ELBO.
        """
        objective = self._objective
        quadratic = gauss_newton.Linearised(state, objective.data, objective.model)
        for _ in range(_TRIES):
            with suppress(StepFailure, np.linalg.LinAlgError):
                origin, promise = quadratic.step(self._damping)
                result = objective.swept(origin, state.elbo, True, self.usual.joint.damping)
                # Nielsen's rule: the more of its promise a step keeps, the less the next is damped.
                kept = min((result.elbo - state.elbo) / (abs(promise) + 1e-300), 1)
                change = max(1 - (2 * kept - 1) ** 3, _DAMPING_DECAY)
                self._damping = max(self._damping * change, _LEAST_DAMPING)
                return result
            self._damping = min(_DAMPING_GROWTH * self._damping, 1.0)
        return None

    def _return_to_sweeps(self) -> None:
        """Start the usual sweeps afresh, and wait twice as long before the next step."""
        self._rate = None
        self._elbos = []
        self._patience *= 2
        self.usual = AcceleratedSweep(self.usual.joint)

    def take(self, state: State) -> State:
        if self._rate is None and np.isfinite(state.elbo):
            self._elbos.append(state.elbo)
            self._rate = self._measure_crawl(state)
            self._credit = _CREDIT
        if self._rate is None:
            return self.usual.take(state)
        with np.errstate(all="ignore"):
            result = self._try_step(state)
        cost = gauss_newton.cost(self._objective.data, state)
        self.surcharge += cost - 1
        paid = 0.0  # the step's gain, over that of sweeps of the same cost
        if result is not None:
            paid = (result.elbo - state.elbo) / (self._rate * cost)
        self._credit = min(self._credit + paid - 1, _CREDIT)
        self._rate = max(self._rate * _RATE_DECAY, self._least_rate)
        if result is None or self._credit < 0:
            self._return_to_sweeps()
        return result or self.usual.take(state)
