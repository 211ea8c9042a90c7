"""Sweeps over several observations, each a CP model of its own, that share one factor."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ...data.tensor import Data
from ...inference.ascent import Ascent, Stopping, take_steps
from ...inference.gauge import Gauge, regauge
from ...inference.steps import Backoff, Objective, Step, StepFailure, extrapolate
from ...inference.sweep import shorten_sweep
from ...parts.factors.family import FactorContext
from ...parts.factors.shared import SharedNormal
from ...parts.model import Model
from ...parts.state import Factor, State
from ...parts.statistics import RowStatistics

_WORTHWHILE = 0.1  # nats that a change of scale must promise
_MOST_HALVINGS = 8


@dataclass(frozen=True, eq=False)
class Member:
    """One data set. Its model has the shared factor in ``mode``."""

    data: Data
    model: Model
    mode: int

    @property
    def family(self) -> SharedNormal:
        family = self.model.families[self.mode]
        assert isinstance(family, SharedNormal)
        return family

    @property
    def objective(self) -> Objective:
        return Objective(self.data, self.model)

    def gather_statistics(self, state: State, joint: bool) -> tuple[np.ndarray, RowStatistics]:
        """Return its rows of the shared factor, and what its data say about them."""
        model = self.model
        mode = self.mode
        error = model.squared_error(self.data, state)
        tau = model.likelihood.precision(state.noise)
        statistics = model.row_statistics(error, state.core, tau, mode)
        if joint and mode in state.curvatures:
            statistics = statistics.averaged(state.factors[mode], state.curvatures[mode])
        return self.family.rows, statistics

    def give_scores(self, state: State, scores: Factor) -> State:
        factors = list(state.factors)
        factors[self.mode] = self.family.take_rows(scores)
        return replace(state, factors=tuple(factors))

    def sweep(self, state: State, scores: Factor, joint: bool, share: float) -> State:
        swept = self.objective.swept(self.give_scores(state, scores), -np.inf, joint)
        if share == 1 or self.model.likelihood.majorised:
            return swept
        return shorten_sweep(state, swept, share, self.data, self.model)


class CoupledState(NamedTuple):
    scores: Factor
    states: tuple[State, ...]
    elbo: float = -np.inf


def sweep_members(
    state: CoupledState, members: Sequence[Member], joint: bool = False, share: float = 1.0
) -> CoupledState:
    """Update the shared factor from all data, then sweep each member: ``share`` of the way."""
    family = members[0].family.whole
    pairs = list(zip(members, state.states, strict=True))
    with np.errstate(all="ignore"):
        parts = [member.gather_statistics(own, joint) for member, own in pairs]
        statistics = RowStatistics.pooled(parts, len(state.scores.mean))
        try:
            scores = family.update(
                state.scores, statistics, FactorContext(pairs[0][1].structure, 0)
            )
        except np.linalg.LinAlgError as error:
            raise StepFailure(f"the scores could not be solved for ({error})") from error
        scores = scores if share == 1 else family.between(state.scores, scores, share)
        states = tuple(member.sweep(own, scores, joint, share) for member, own in pairs)
    elbo = sum(own.elbo for own in states) + scores.entropy + family.log_prior(scores, None)
    return CoupledState(scores, states, float(elbo))


def widen_scores(state: CoupledState, members: Sequence[Member]) -> CoupledState:
    """Return the state with the variance that observed entries alone leave the scores.

    Beside unit-norm columns holes are latent, and count as data in the sweeps.
    """
    pairs = list(zip(members, state.states, strict=True))
    parts = []
    for member, own in pairs:
        rows, statistics = member.gather_statistics(own, joint=False)
        is_seen = member.data.counts(member.mode) > 0
        parts.append((rows, statistics if is_seen.all() else statistics.weighted(is_seen)))
    if (pooled := RowStatistics.pooled(parts, len(state.scores.mean))).missing is None:
        return state
    observed = RowStatistics(pooled.linear, pooled.for_means(pooled.quadratic))
    scores = members[0].family.whole.update(
        state.scores, observed, FactorContext(pairs[0][1].structure, 0)
    )
    return CoupledState(
        scores, tuple(member.give_scores(own, scores) for member, own in pairs), state.elbo
    )


def _measure_rounding(state: CoupledState, members: Sequence[Member], worst: bool = False) -> float:
    measure = Objective.worst_rounding if worst else Objective.rounding
    return sum(measure(m.objective, own) for m, own in zip(members, state.states, strict=True))


def _rescale(state: CoupledState, members: Sequence[Member]) -> CoupledState:
    """Return the state with the columns at the lengths that their priors like best."""
    squares = state.scores.gram.diagonal()
    length = len(state.scores.mean)
    is_off = length / 2 * (squares - 1 - np.log(squares)) > _WORTHWHILE
    matrix = np.diag(np.where(is_off, squares**-0.5, 1.0))
    states = []
    for member, own in zip(members, state.states, strict=True):
        gauge = regauge(own, member.model, _WORTHWHILE) or Gauge({})
        matrices = gauge.matrices | ({member.mode: matrix} if is_off.any() else {})
        states.append(Gauge(matrices).apply(own, member.model) if matrices else own)
    if all(new is old for new, old in zip(states, state.states, strict=True)):
        return state
    return CoupledState(state.scores.times(matrix), tuple(states), state.elbo)


@dataclass(eq=False)
class BoldSweep(Step[CoupledState]):
    """A joint sweep from better scales, or from further along the last step."""

    members: Sequence[Member]
    _previous: CoupledState | None = None
    _streak: int = 0
    _gauging: Backoff = field(default_factory=Backoff)

    def _move_ahead(self, state: CoupledState) -> CoupledState:
        if self._previous is None or self._streak < 2:
            return state
        momentum = (self._streak - 1) / (self._streak + 2)
        parts = zip(state.states, self._previous.states, self.members, strict=True)
        return state._replace(
            states=tuple(extrapolate(a, b, momentum, m.model) for a, b, m in parts)
        )

    def take(self, state: CoupledState) -> CoupledState:
        base = state
        if np.isfinite(state.elbo) and self._gauging.due():
            base = _rescale(state, self.members)
            self._gauging.report(paid=False)
        origin = self._move_ahead(state) if base is state else base
        streak = self._streak
        self._previous = None
        self._streak = 0
        result = sweep_members(origin, self.members, joint=True)
        if result.elbo < state.elbo - _measure_rounding(state, self.members):
            raise StepFailure("the ELBO fell")
        self._previous = base
        self._streak = streak + 1
        return result


@dataclass(eq=False)
class CarefulSweep(Step[CoupledState]):
    """A plain sweep, halved until the ELBO rises if some likelihood can overshoot."""

    members: Sequence[Member]

    def take(self, state: CoupledState) -> CoupledState:
        can_overshoot = not all(member.model.likelihood.majorised for member in self.members)
        for halvings in range(1 + _MOST_HALVINGS * can_overshoot):
            result = sweep_members(state, self.members, share=0.5**halvings)
            if result.elbo >= state.elbo:
                return result
        if can_overshoot or state.elbo - result.elbo < _measure_rounding(state, self.members, True):
            return state
        raise StepFailure(f"the ELBO fell by {state.elbo - result.elbo:.3g} nats beyond rounding")


def ascend_members(
    state: CoupledState,
    members: Sequence[Member],
    stopping: Stopping,
    observe: Callable[[CoupledState], bool] | None = None,
) -> Ascent[CoupledState]:
    return take_steps([BoldSweep(members), CarefulSweep(members)], state, stopping, observe)
