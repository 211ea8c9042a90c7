"""Sweeps over several data sets, each a CP model of its own, that share one factor."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...data.tensor import Data
from ...inference.gauge import Gauge, regauge
from ...inference.momentum import LEAST_GAUGE_GAIN, MomentumStep, extrapolate_means
from ...inference.steps import MOST_HALVINGS, Objective, Step, StepFailure
from ...inference.sweep import shorten_sweep
from ...parts.factors.family import FactorContext
from ...parts.factors.shared import SharedNormal
from ...parts.model import Model
from ...parts.state import Factor, State
from ...parts.statistics import RowStatistics


@dataclass(frozen=True, eq=False)
class Member:
    """One data set of a coupled model, whose own model has the shared factor in ``mode``."""

    data: Data
    model: Model
    mode: int

    @property
    def family(self) -> SharedNormal:
        """The family of the shared factor, which knows this member's rows of it."""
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
        """Return the member's state with its rows of these scores."""
        factors = list(state.factors)
        factors[self.mode] = self.family.take_rows(scores)
        return replace(state, factors=tuple(factors))

    def sweep(self, state: State, scores: Factor, joint: bool, share: float) -> State:
        """Return ``share`` of the engine's sweep over the member's own parts, for these scores."""
        swept = self.objective.swept(self.give_scores(state, scores), -np.inf, joint)
        if share == 1 or self.model.likelihood.majorised:
            return swept
        return shorten_sweep(state, swept, share, self.data, self.model)


class CoupledState(NamedTuple):
    """The posterior of all samples' scores, each member's own state, and the ELBO of them all."""

    scores: Factor
    states: tuple[State, ...]
    elbo: float = -np.inf


def sweep_members(
    state: CoupledState, members: Sequence[Member], joint: bool = False, share: float = 1.0
) -> CoupledState:
    """Update the shared factor from all data, and then sweep each member.

    A ``share`` below one goes only that part of the way.
    """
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
    """Return how far rounding usually moves the ELBO, or how far it can at ``worst``."""
    measure = Objective.worst_rounding if worst else Objective.rounding
    return sum(measure(m.objective, own) for m, own in zip(members, state.states, strict=True))


@dataclass(eq=False)
class AcceleratedCoupledSweep(MomentumStep[CoupledState]):
    """The momentum step of coupled data. The scores follow the members' own factors."""

    members: Sequence[Member]

    def sweep_from(self, origin: CoupledState, state: CoupledState) -> CoupledState:
        result = sweep_members(origin, self.members, joint=True)
        if result.elbo < state.elbo - self.measure_rounding(state):
            raise StepFailure("the ELBO fell")
        return result

    def extrapolate(
        self, state: CoupledState, previous: CoupledState, length: float
    ) -> CoupledState:
        parts = zip(self.members, state.states, previous.states, strict=True)
        moved = [extrapolate_means(now, old, length, member.model) for member, now, old in parts]
        return state._replace(states=tuple(moved))

    def measure_rounding(self, state: CoupledState) -> float:
        return _measure_rounding(state, self.members)

    def find_gauge(self, state: CoupledState) -> Callable[[CoupledState], CoupledState] | None:
        """Return what gives the columns the lengths that their priors like best."""
        squares = state.scores.gram.diagonal()
        promised = len(state.scores.mean) / 2 * (squares - 1 - np.log(squares))
        is_rescaled = promised > LEAST_GAUGE_GAIN
        of_scores = np.diag(np.where(is_rescaled, squares**-0.5, 1.0))

        gauges = []
        for member, own in zip(self.members, state.states, strict=True):
            gauge = regauge(own, member.model, LEAST_GAUGE_GAIN) or Gauge({})
            if is_rescaled.any():
                gauge = Gauge(gauge.matrices | {member.mode: of_scores})
            gauges.append(gauge)
        if not any(gauge.matrices for gauge in gauges):
            return None

        def rescale(other: CoupledState) -> CoupledState:
            states = []
            for member, gauge, own in zip(self.members, gauges, other.states, strict=True):
                states.append(gauge.apply(own, member.model) if gauge.matrices else own)
            return CoupledState(other.scores.times(of_scores), tuple(states), other.elbo)

        return rescale


@dataclass(eq=False)
class CarefulSweep(Step[CoupledState]):
    """A plain sweep, halved until the ELBO rises if some likelihood can overshoot."""

    members: Sequence[Member]

    def take(self, state: CoupledState) -> CoupledState:
        can_overshoot = not all(member.model.likelihood.majorised for member in self.members)
        for halvings in range(1 + MOST_HALVINGS * can_overshoot):
            result = sweep_members(state, self.members, share=0.5**halvings)
            if result.elbo >= state.elbo:
                return result
        if can_overshoot or state.elbo - result.elbo < _measure_rounding(state, self.members, True):
            return state
        raise StepFailure(f"the ELBO fell by {state.elbo - result.elbo:.3g} nats beyond rounding")


def make_coupled_steps(members: Sequence[Member]) -> list[Step[CoupledState]]:
    """Return the steps of a coupled model, in the order in which the loop tries them."""
    return [AcceleratedCoupledSweep(members), CarefulSweep(members)]
