"""The members of an ensemble: short Gibbs chains from random starts, and variational fits.

A chain stays near one of the many optima of a large CP model. So several short chains predict far
better than one long one.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...data.entries import spread_over
from ...data.tiles import Tile
from ...inference.ascent import Stopping, ascend
from ...inference.scan import gibbs_scan
from ...model.moments import second_moment
from ...model.state import Factor, Noise, State
from ...search.blocks import conformed
from ...search.competition import Competition
from ...search.fitting import Problem
from ...search.least_squares import polish
from ...search.settings import ENSEMBLE, SETTINGS
from ...search.starts import random_terms
from ...structure.terms import Terms


class Prediction(NamedTuple):
    """For each entry, in the data's units: its expected value, that one's variance, the noise's."""

    mean: np.ndarray
    spread: np.ndarray
    noise: np.ndarray


def mixture(parts: Sequence[Prediction], weights: Sequence[float] | np.ndarray) -> Prediction:
    pairs = [(weight, part) for weight, part in zip(weights, parts, strict=True) if weight]
    mean = sum(weight * part.mean for weight, part in pairs)
    spread = sum(weight * (part.spread + (part.mean - mean) ** 2) for weight, part in pairs)
    noise = sum(weight * part.noise for weight, part in pairs)
    return Prediction(*map(np.asarray, (mean, spread, noise)))


def pool_predictions(parts: Sequence[Prediction]) -> Prediction:
    """Return the prediction of like members, less the extremes, which may be wild."""
    count = len(parts)
    whole, means = mixture(parts, np.full(count, 1 / count)), np.array([p.mean for p in parts])
    # As the error of predicting one more member, which means the same for any number of them.
    spread = whole.spread + 2 * means.var(0) / max(count - 1, 1)
    if count < 4:
        return whole._replace(spread=spread)
    middle = (means.sum(0) - means.max(0) - means.min(0)) / (count - 2)
    return Prediction(middle, spread, whole.noise)


def within(prediction: Prediction, reference: Prediction) -> Prediction:
    """Return the prediction, cut to what the reference allows: one fit may be wild too."""
    reach = ENSEMBLE.wild_deviations * np.sqrt(reference.spread + reference.noise)
    mean = np.clip(prediction.mean, reference.mean - reach, reference.mean + reach)
    return prediction._replace(mean=mean)


def _prediction(problem: Problem, state: State, mean: np.ndarray, spread: np.ndarray) -> Prediction:
    likelihood, noise, scale = problem.model.likelihood, state.noise, problem.data.scale
    whole = Tile(mean, None, tuple(range(mean.ndim)), (slice(None),) * mean.ndim)
    precision = spread_over(whole, likelihood.groups or ((),), [q.value for q in noise.precisions])
    variance = likelihood.variance_function(mean, noise.parameters) / precision
    return Prediction(scale * mean, scale**2 * spread, scale**2 * variance)


def _carry_over(member: Member, problem: Problem) -> tuple[Terms, Noise]:
    """Return a member's terms and noise level, in the units of another problem."""
    state, ratio = member.state, member.problem.data.scale / problem.data.scale
    noise = problem.model.likelihood.start(problem.data, member.precision / ratio**2)
    return replace(state.terms, core=state.core.mean * ratio), noise


@dataclass(frozen=True, eq=False)
class Member(ABC):
    problem: Problem
    state: State

    @property
    def precision(self) -> float:
        return self.problem.model.likelihood.typical_precision(self.state.noise)

    def at_exposure(self, prediction: Prediction, exposure: np.ndarray) -> Prediction:
        """Return the prediction of counts, from that of their rate for an exposure of one."""
        mean, spread = prediction.mean * exposure, prediction.spread * exposure**2
        return _prediction(self.problem, self.state, mean, spread)

    @abstractmethod
    def predicted(self) -> tuple[Member, Prediction]:
        """Return the prediction, and the member as making it has left it."""

    @abstractmethod
    def moved_to(self, problem: Problem) -> Member:
        """Return the same member, adapted to other data."""


class Variational(Member):
    @classmethod
    def settled(cls, problem: Problem, state: State, n_sweeps: int | None = None) -> Variational:
        data, model = problem.data, problem.model
        tolerance = ENSEMBLE.member_tolerance * data.n_observed
        stopping = Stopping(n_sweeps or ENSEMBLE.member_sweeps, tolerance)
        state = ascend(state, data, model, stopping).state
        for _ in range(ENSEMBLE.member_refreshes):
            if (noise := model.likelihood.refreshed(data, state)) is None:
                break
            state = ascend(replace(state, noise=noise, elbo=-np.inf), data, model, stopping).state
        return cls(problem, state)

    @classmethod
    def started(cls, problem: Problem) -> Variational:
        data, model = problem.data, problem.model
        noise = model.likelihood.start(data, 1.0)
        working = model.likelihood.working_data(data, noise)
        plain = model.as_least_squares()
        terms = polish(_random(problem), working, plain, SETTINGS.weighted_start_sweeps).terms
        state = Competition(data, model, problem.limits, problem.rng).state_of(
            terms.blocks(), noise
        )
        assert state is not None
        return cls.settled(problem, state)

    @classmethod
    def like(cls, member: Member, problem: Problem, n_sweeps: int | None = None) -> Variational:
        """Return the fit that starts from any member."""
        terms, noise = _carry_over(member, problem)
        blocks = [conformed(block, problem.model) for block in terms.blocks()]
        state = problem.model.start(Terms.from_blocks(blocks), noise)
        if member.problem.model.likelihood.name == problem.model.likelihood.name:
            # Sweeps with even weights would lose the optimum that the member's own had found.
            state = replace(
                state, noise=problem.model.likelihood.refreshed(problem.data, state) or noise
            )
        return cls.settled(problem, state, n_sweeps)

    @classmethod
    def pruned_from(cls, member: Member, problem: Problem) -> Variational:
        """Return the fit that starts from a member, without the components that it can spare."""
        competition = Competition(problem.data, problem.model, problem.limits, problem.rng)
        return cls(problem, competition.improve(cls.like(member, problem).state))

    def moved_to(self, problem: Problem) -> Variational:
        return self.like(self, problem)

    def predicted(self) -> tuple[Member, Prediction]:
        state = self.state
        mean = state.terms.to_tensor()
        square = second_moment(state.structure, state.factors, state.core).to_tensor()
        moments = self.problem.model.likelihood.expected(mean, np.maximum(square - mean**2, 0))
        return self, _prediction(self.problem, state, *moments)


def _random(problem: Problem) -> Terms:
    model, limits = problem.model, problem.limits
    assert limits.ranks is not None
    nonnegative = any(map(model.rigid, range(len(limits.shape))))
    blocks = random_terms(limits.shape, limits.ranks, problem.rng, nonnegative).blocks()
    return Terms.from_blocks([conformed(block, model) for block in blocks])


def _scan(state: State, problem: Problem) -> State:
    try:
        return gibbs_scan(state, problem.data, problem.model, problem.rng)
    except np.linalg.LinAlgError:  # the noise is down to rounding, so there is nothing to draw
        return state


class Chain(Member):
    def _advance(self, count: int) -> Chain:
        state = self.state
        for _ in range(count):
            state = _scan(state, self.problem)
        return Chain(self.problem, state)

    def _refresh_noise(self) -> Chain:
        noise = self.problem.model.likelihood.refreshed(self.problem.data, self.state)
        return self if noise is None else Chain(self.problem, replace(self.state, noise=noise))

    def _warm_up(self) -> Chain:
        """Return the chain once its noise has stopped falling."""
        chain = self
        for _ in range(ENSEMBLE.most_warm_ups):
            before, chain = chain, chain._advance(ENSEMBLE.warm_up_scans)._refresh_noise()
            if abs(np.log(chain.precision / before.precision)) < ENSEMBLE.warm_up_change:
                break
        return chain

    @classmethod
    def started(cls, problem: Problem, precision: float) -> Chain:
        """Return a new chain. Its noise is first held, or it would switch components off."""
        data, model, terms = problem.data, problem.model, _random(problem)
        noise = model.likelihood.start(data, precision)
        weights = np.full(len(terms.core), np.sqrt(data.size / len(terms.core)))
        start = model.start(replace(terms, core=weights), noise)
        core = replace(start.core, variance=0 * weights)
        factors = tuple(Factor.point(factor.mean) for factor in start.factors)
        state = replace(start, factors=factors, core=core)
        for _ in range(ENSEMBLE.held_scans):
            state = replace(_scan(state, problem), noise=noise)
        return cls(problem, state)._refresh_noise()._warm_up()

    def moved_to(self, problem: Problem) -> Chain:
        terms, noise = _carry_over(self, problem)
        state = replace(self.state, core=replace(self.state.core, mean=terms.core), noise=noise)
        chain = Chain(problem, state)
        return chain._refresh_noise()._advance(ENSEMBLE.warm_up_scans)

    def predicted(self) -> tuple[Member, Prediction]:
        chain, count = self, ENSEMBLE.member_draws
        mean, squares = np.zeros((2, *self.problem.data.shape))
        for number in range(1, count + 1):
            chain = chain._advance(1)
            change = chain.state.terms.to_tensor() - mean
            mean += change / number
            squares += change**2 * (1 - 1 / number)
        return chain, _prediction(self.problem, chain.state, mean, squares / (count - 1))
