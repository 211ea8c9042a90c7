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
from ...parts.moments import second_moment
from ...parts.state import Factor, Noise, State
from ...search.blocks import conformed
from ...search.competition import Competition
from ...search.fitting import Setup
from ...search.least_squares import polish
from ...search.restarts import WEIGHTED_START_SWEEPS
from ...search.starts import random_terms
from ...structure.terms import Terms

#: A variational member's sweeps, its tolerance for each entry, and its turns with the
#: likelihood's parameters. Predictions settle long before loadings do.
_MEMBER_SWEEPS = 30
_MEMBER_TOLERANCE = 1e-4
_MEMBER_REFRESHES = 2
#: Scans in which a chain's noise is held, while its components find the signal.
_HELD_SCANS = 8
#: It warms up in rounds of this many scans, until one changes the noise variance by this share.
_WARM_UP_SCANS = 5
_WARM_UP_CHANGE = 0.03
_MOST_WARM_UPS = 30
#: Draws that it averages. Further chains help more than further draws.
_MEMBER_DRAWS = 16
#: Standard deviations of the chains' prediction beyond which a single fit's is not believed.
_WILD_DEVIATIONS = 3.0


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
    whole = mixture(parts, np.full(count, 1 / count))
    means = np.array([p.mean for p in parts])
    # As the error of predicting one more member, which means the same for any number of them.
    spread = whole.spread + 2 * means.var(0) / max(count - 1, 1)
    if count < 4:
        return whole._replace(spread=spread)
    middle = (means.sum(0) - means.max(0) - means.min(0)) / (count - 2)
    return Prediction(middle, spread, whole.noise)


def within(prediction: Prediction, reference: Prediction) -> Prediction:
    """Return the prediction, cut to what the reference allows: one fit may be wild too."""
    reach = _WILD_DEVIATIONS * np.sqrt(reference.spread + reference.noise)
    mean = np.clip(prediction.mean, reference.mean - reach, reference.mean + reach)
    return prediction._replace(mean=mean)


def _prediction(setup: Setup, state: State, mean: np.ndarray, spread: np.ndarray) -> Prediction:
    likelihood = setup.model.likelihood
    noise = state.noise
    scale = setup.data.scale
    whole = Tile(mean, None, tuple(range(mean.ndim)), (slice(None),) * mean.ndim)
    precision = spread_over(whole, likelihood.groups or ((),), [q.value for q in noise.precisions])
    variance = likelihood.variance_function(mean, noise.parameters) / precision
    return Prediction(scale * mean, scale**2 * spread, scale**2 * variance)


def _carry_over(member: Member, setup: Setup) -> tuple[Terms, Noise]:
    """Return a member's terms and noise level, in the units of another setup."""
    state = member.state
    ratio = member.setup.data.scale / setup.data.scale
    noise = setup.model.likelihood.start(setup.data, member.precision / ratio**2)
    return replace(state.terms, core=state.core.mean * ratio), noise


@dataclass(frozen=True, eq=False)
class Member(ABC):
    setup: Setup
    state: State

    @property
    def precision(self) -> float:
        return self.setup.model.likelihood.typical_precision(self.state.noise)

    def at_exposure(self, prediction: Prediction, exposure: np.ndarray) -> Prediction:
        """Return the prediction of counts, from that of their rate for an exposure of one."""
        mean = prediction.mean * exposure
        spread = prediction.spread * exposure**2
        return _prediction(self.setup, self.state, mean, spread)

    @abstractmethod
    def predicted(self) -> tuple[Member, Prediction]:
        """Return the prediction, and the member as making it has left it."""

    @abstractmethod
    def moved_to(self, setup: Setup) -> Member:
        """Return the same member, adapted to other data."""


class Variational(Member):
    @classmethod
    def settled(cls, setup: Setup, state: State, n_sweeps: int | None = None) -> Variational:
        data = setup.data
        model = setup.model
        tolerance = _MEMBER_TOLERANCE * data.n_observed
        stopping = Stopping(n_sweeps or _MEMBER_SWEEPS, tolerance)
        state = ascend(state, data, model, stopping).state
        for _ in range(_MEMBER_REFRESHES):
            if (noise := model.likelihood.refreshed(data, state)) is None:
                break
            state = ascend(replace(state, noise=noise, elbo=-np.inf), data, model, stopping).state
        return cls(setup, state)

    @classmethod
    def started(cls, setup: Setup) -> Variational:
        data = setup.data
        model = setup.model
        noise = model.likelihood.start(data, 1.0)
        working = model.likelihood.working_data(data, noise)
        plain = model.as_least_squares()
        terms = polish(_random(setup), working, plain, WEIGHTED_START_SWEEPS).terms
        state = Competition(data, model, setup.limits, setup.rng).state_of(terms.blocks(), noise)
        assert state is not None
        return cls.settled(setup, state)

    @classmethod
    def like(cls, member: Member, setup: Setup, n_sweeps: int | None = None) -> Variational:
        """Return the fit that starts from any member."""
        terms, noise = _carry_over(member, setup)
        blocks = [conformed(block, setup.model) for block in terms.blocks()]
        state = setup.model.start(Terms.from_blocks(blocks), noise)
        if member.setup.model.likelihood.name == setup.model.likelihood.name:
            # Sweeps with even weights would lose the optimum that the member's own had found.
            state = replace(
                state, noise=setup.model.likelihood.refreshed(setup.data, state) or noise
            )
        return cls.settled(setup, state, n_sweeps)

    @classmethod
    def pruned_from(cls, member: Member, setup: Setup) -> Variational:
        """Return the fit that starts from a member, without the components that it can spare."""
        competition = Competition(setup.data, setup.model, setup.limits, setup.rng)
        return cls(setup, competition.improve(cls.like(member, setup).state))

    def moved_to(self, setup: Setup) -> Variational:
        return self.like(self, setup)

    def predicted(self) -> tuple[Member, Prediction]:
        state = self.state
        mean = state.terms.to_tensor()
        square = second_moment(state.structure, state.factors, state.core).to_tensor()
        moments = self.setup.model.likelihood.expected(mean, np.maximum(square - mean**2, 0))
        return self, _prediction(self.setup, state, *moments)


def _random(setup: Setup) -> Terms:
    model = setup.model
    limits = setup.limits
    assert limits.ranks is not None
    nonnegative = any(map(model.rigid, range(len(limits.shape))))
    blocks = random_terms(limits.shape, limits.ranks, setup.rng, nonnegative).blocks()
    return Terms.from_blocks([conformed(block, model) for block in blocks])


def _scan(state: State, setup: Setup) -> State:
    try:
        return gibbs_scan(state, setup.data, setup.model, setup.rng)
    except np.linalg.LinAlgError:  # the noise is down to rounding, so there is nothing to draw
        return state


class Chain(Member):
    def _advance(self, count: int) -> Chain:
        state = self.state
        for _ in range(count):
            state = _scan(state, self.setup)
        return Chain(self.setup, state)

    def _refresh_noise(self) -> Chain:
        noise = self.setup.model.likelihood.refreshed(self.setup.data, self.state)
        if noise is None:
            return self
        return Chain(self.setup, replace(self.state, noise=noise))

    def _warm_up(self) -> Chain:
        """Return the chain once its noise has stopped falling."""
        chain = self
        for _ in range(_MOST_WARM_UPS):
            before = chain
            chain = chain._advance(_WARM_UP_SCANS)._refresh_noise()
            if abs(np.log(chain.precision / before.precision)) < _WARM_UP_CHANGE:
                break
        return chain

    @classmethod
    def started(cls, setup: Setup, precision: float) -> Chain:
        """Return a new chain. Its noise is first held, or it would switch components off."""
        data = setup.data
        model = setup.model
        terms = _random(setup)
        noise = model.likelihood.start(data, precision)
        weights = np.full(len(terms.core), np.sqrt(data.size / len(terms.core)))
        start = model.start(replace(terms, core=weights), noise)
        core = replace(start.core, variance=0 * weights)
        factors = tuple(Factor.point(factor.mean) for factor in start.factors)
        state = replace(start, factors=factors, core=core)
        for _ in range(_HELD_SCANS):
            state = replace(_scan(state, setup), noise=noise)
        return cls(setup, state)._refresh_noise()._warm_up()

    def moved_to(self, setup: Setup) -> Chain:
        terms, noise = _carry_over(self, setup)
        state = replace(self.state, core=replace(self.state.core, mean=terms.core), noise=noise)
        chain = Chain(setup, state)
        return chain._refresh_noise()._advance(_WARM_UP_SCANS)

    def predicted(self) -> tuple[Member, Prediction]:
        chain = self
        count = _MEMBER_DRAWS
        mean, squares = np.zeros((2, *self.setup.data.shape))
        for number in range(1, count + 1):
            chain = chain._advance(1)
            change = chain.state.terms.to_tensor() - mean
            mean += change / number
            squares += change**2 * (1 - 1 / number)
        return chain, _prediction(self.setup, chain.state, mean, squares / (count - 1))
