"""Sweeps until convergence, with every acceleration checked against the ELBO."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..data.tensor import Data
from ..model.model import Model
from ..model.state import State
from .gauge import Gauge, regauge
from .sweep import sweep


def _extrapolated(state: State, previous: State, step: float, model: Model) -> State:
    def beyond(now: np.ndarray, before: np.ndarray, signed: bool) -> np.ndarray:
        ahead = now + step * (now - before)
        return ahead if signed else np.maximum(ahead, now / 2)

    factors = tuple(
        now if now is before else now.moved(beyond(now.mean, before.mean, family.signed))
        for family, now, before in zip(model.families, state.factors, previous.factors, strict=True)
    )
    mean = beyond(state.core.mean, previous.core.mean, model.core.signed)
    return replace(state, factors=factors, core=replace(state.core, mean=mean))


class _Backoff:
    """Spaces out attempts at something that has stopped paying."""

    def __init__(self) -> None:
        self._wait = self._pause = 0

    def due(self) -> bool:
        self._wait -= 1
        return self._wait < 0

    def report(self, paid: bool) -> None:
        self._wait = self._pause = 0 if paid else min(2 * self._pause + 1, 63)


def rounding(state: State, data: Data, model: Model) -> float:
    """How far rounding alone can move the ELBO."""
    energy = model.noise.typical_precision(state.noise) * data.sum_squares
    # An expanded error loses its leading digits; a direct one has the updates' errors, squared.
    of_sums = min(energy * data.rounding, 1e-6 * data.n_observed)
    return of_sums + energy * (10 * data.rounding) ** 2 + 1e-14 * data.n_observed


def worst_rounding(state: State, data: Data, model: Model) -> float:
    """The most that an expanded error can move the ELBO, if its rounding does not average out."""
    energy = model.noise.typical_precision(state.noise) * data.sum_squares
    of_sums = 10 * data.rounding * min(energy, data.n_observed / data.least_expanded)
    # A Gamma variable's terms cancel too, and are as large as its shape.
    gammas = (*state.noise, *state.core.precisions)
    return of_sums + 1e-13 * sum(float(np.max(q.shape)) * q.rate.size for q in gammas)


class SweepFailure(FloatingPointError):
    """A sweep gave no better posterior. The message says why."""


class Ascent(NamedTuple):
    """The last good state, and the cause if sweeps failed before they converged."""

    state: State
    converged: bool
    failure: str | None = None


def _checked_sweep(
    state: State,
    data: Data,
    model: Model,
    leap: bool,
    with_residual: bool,
    damping: float,
    lowest: float,
) -> State:
    try:
        with np.errstate(all="ignore"):
            result = sweep(state, data, model, leap, with_residual=with_residual, damping=damping)
    except np.linalg.LinAlgError as error:
        raise SweepFailure(f"a matrix could not be solved or factorised ({error})") from error
    if not np.isfinite(result.elbo):
        raise SweepFailure("it gave NaN or infinite values")
    if result.elbo < lowest:
        raise SweepFailure(f"the ELBO fell by {lowest - result.elbo:.3g} nats beyond rounding")
    return result


def climb(state: State, data: Data, model: Model, with_residual: bool = False) -> Iterator[State]:
    """Successive states, without end, whose ELBO never falls beyond rounding.

    Each step first tries a leap from an extrapolated point, in a better gauge if there is one.
    If the ELBO falls it tries a leap from where it is, then a plain sweep. That cannot lower
    the ELBO, so if it does, or breaks down, ``SweepFailure`` is raised.
    """

    def attempt(origin: State, leap: bool, lowest: float) -> State | None:
        with suppress(SweepFailure):
            return _checked_sweep(origin, data, model, leap, with_residual, damping, lowest)
        return None

    previous, streak, gain = state, 0, np.inf
    gauging, damping = _Backoff(), 0.0
    worthwhile = max(0.1, 1e-6 * data.n_observed)  # nats that a change of gauge must promise
    while True:
        noise = rounding(state, data, model)
        lowest, origin = state.elbo - noise, state
        gauge: Gauge | None = None
        if gauged := (np.isfinite(state.elbo) and not model.is_point and gauging.due()):
            gauge = regauge(state, model, worthwhile + 10 * noise)
        if gauge is not None:
            origin, previous = gauge.apply(state, model), gauge.apply(previous, model)
        base = origin
        if streak > 1 and gain > 10 * noise:
            origin = _extrapolated(origin, previous, (streak - 1) / (streak + 2), model)

        result = attempt(origin, True, lowest)
        if gauged:
            gained = 0.0 if gauge is None or result is None else result.elbo - state.elbo
            gauging.report(gained > 1e-6 * data.n_observed)
        if result is not None:
            streak, damping = streak + 1, damping * 0.97
        else:
            if gauge is None and streak < 12:  # too soon for the extrapolation to be at fault
                damping = min(max(4 * damping, 1e-6), 1.0)
            base, streak = state, 1
            if origin is not state:
                result = attempt(state, True, lowest)
        if result is None:
            damping = min(max(4 * damping, 1e-6), 1.0)
            least = lowest - worst_rounding(state, data, model)
            result = _checked_sweep(state, data, model, False, with_residual, damping, least)
            if result.elbo < lowest:  # a loss to rounding: this is the optimum
                result = state
        previous, gain, state = base, result.elbo - state.elbo, result
        yield state


def ascend(
    state: State,
    data: Data,
    model: Model,
    n_sweeps: int,
    tolerance: float,
    target: float = -np.inf,
    stop: Callable[[State], bool] | None = None,
) -> Ascent:
    """Sweep until two sweeps running gain less than ``tolerance`` nats, and say if they did.

    Give up early if ``target`` is out of reach. ``stop`` sees each state and can end the climb;
    the first gain is then left out, so that the states it saw are evidence enough of convergence.
    """
    gains = [np.inf]
    states = climb(state, data, model, with_residual=stop is not None)
    for done in range(1, n_sweeps + 1):
        try:
            result = next(states)
        except SweepFailure as failure:
            return Ascent(state, False, str(failure))
        gains.append(result.elbo - state.elbo if done > 1 or stop is None else np.inf)
        state, recent = result, max(gains[-2:])
        if stop is not None and stop(state):
            break
        if tolerance > 0 and recent < tolerance:
            return Ascent(state, True)
        if target - state.elbo > min(n_sweeps - done, 20) * recent:
            break
    return Ascent(state, False)
