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

#: The most sweeps in a run of a variational member. Predictions settle long before loadings do.
_MEMBER_SWEEPS = 30
#: The tolerance of such a run, in nats for each observed entry.
_MEMBER_TOLERANCE = 1e-4
#: The most times that such a member fits the likelihood's parameters, each followed by a run.
_MEMBER_REFRESHES = 2
#: Scans in which a chain's noise is held, while its components find the signal.
_HELD_SCANS = 8
#: The scans in each round of a chain's warm-up.
_WARM_UP_SCANS = 5
#: The warm-up ends once a round changes the noise variance by less than about this share.
_WARM_UP_CHANGE = 0.03
#: The most rounds of a warm-up, should the noise not settle.
_MOST_WARM_UPS = 30
#: The draws that a chain averages. Further chains help more than further draws.
_MEMBER_DRAWS = 16
#: Standard deviations of the chains' prediction beyond which a single fit's is not believed.
_WILD_DEVIATIONS = 3.0


class Prediction(NamedTuple):
    """A prediction is a mean and two variances for each entry of the tensor, in the data's units.

    Attributes
    ----------
    mean : the entry's expected value
    spread : the variance of that value, which is the uncertainty of the signal
    noise : the variance of an observation about the signal. It broadcasts against the others.
    """

    mean: np.ndarray
    spread: np.ndarray
    noise: np.ndarray


def mixture(parts: Sequence[Prediction], weights: Sequence[float] | np.ndarray) -> Prediction:
    """Return the moments of a mixture of predictions, with weights that sum to one.

    Its spread includes the disagreement between their means.
    """
    pairs = [(weight, part) for weight, part in zip(weights, parts, strict=True) if weight]
    mean = sum(weight * part.mean for weight, part in pairs)
    spread = sum(weight * (part.spread + (part.mean - mean) ** 2) for weight, part in pairs)
    noise = sum(weight * part.noise for weight, part in pairs)
    return Prediction(*map(np.asarray, (mean, spread, noise)))


def pool_predictions(parts: Sequence[Prediction]) -> Prediction:
    """Return the joint prediction of members of the same model.

    With four members or more, each entry's mean leaves out the highest and the lowest, which may be
    wild.
    """
    count = len(parts)
    even_mixture = mixture(parts, np.full(count, 1 / count))
    means = np.array([part.mean for part in parts])
    # As the error of predicting one more member, which means the same for any number of them.
    spread = even_mixture.spread + 2 * means.var(0) / max(count - 1, 1)
    if count < 4:
        return even_mixture._replace(spread=spread)
    trimmed_mean = (means.sum(0) - means.max(0) - means.min(0)) / (count - 2)
    return Prediction(trimmed_mean, spread, even_mixture.noise)


def within(prediction: Prediction, reference: Prediction) -> Prediction:
    """Return the prediction with its mean held near the reference's, since one fit may be wild."""
    reach = _WILD_DEVIATIONS * np.sqrt(reference.spread + reference.noise)
    mean = np.clip(prediction.mean, reference.mean - reach, reference.mean + reach)
    return prediction._replace(mean=mean)


def _make_prediction(
    setup: Setup, state: State, mean: np.ndarray, spread: np.ndarray
) -> Prediction:
    """Return the prediction with the state's noise, from moments in the engine's units."""
    likelihood = setup.model.likelihood
    noise = state.noise
    scale = setup.data.scale
    whole = Tile(mean, None, tuple(range(mean.ndim)), (slice(None),) * mean.ndim)
    by_group = [posterior.value for posterior in noise.precisions]
    precision = spread_over(whole, likelihood.groups or ((),), by_group)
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
    """A member is one fit of an ensemble: a Gibbs chain, or a variational fit.

    Attributes
    ----------
    setup : its data, its model and its random generator
    state : the chain's last draw, or the variational posterior
    """

    setup: Setup
    state: State

    @property
    def precision(self) -> float:
        """The precision of the noise in a typical entry, in the engine's units."""
        return self.setup.model.likelihood.typical_precision(self.state.noise)

    def at_exposure(self, prediction: Prediction, exposure: np.ndarray) -> Prediction:
        """Return the prediction of counts, from that of their rate for an exposure of one."""
        mean = prediction.mean * exposure
        spread = prediction.spread * exposure**2
        return _make_prediction(self.setup, self.state, mean, spread)

    @abstractmethod
    def predicted(self) -> tuple[Member, Prediction]:
        """Return the member and its prediction. A chain moves on as it predicts."""

    @abstractmethod
    def moved_to(self, setup: Setup) -> Member:
        """Return the same member, adapted to other data."""


class Variational(Member):
    """A variational member is a fit whose prediction comes from the moments of its posterior."""

    @classmethod
    def settled(cls, setup: Setup, state: State, n_sweeps: int | None = None) -> Variational:
        """Return the fit that sweeps from this state, in turns with the likelihood's parameters.

        ``n_sweeps`` limits each run of sweeps, in place of the default.
        """
        data = setup.data
        model = setup.model
        tolerance = _MEMBER_TOLERANCE * data.n_observed
        stopping = Stopping(n_sweeps or _MEMBER_SWEEPS, tolerance)
        state = ascend(state, data, model, stopping).state
        for _ in range(_MEMBER_REFRESHES):
            noise = model.likelihood.refreshed(data, state)
            if noise is None:
                break
            state = replace(state, noise=noise, elbo=-np.inf)
            state = ascend(state, data, model, stopping).state
        return cls(setup, state)

    @classmethod
    def started(cls, setup: Setup) -> Variational:
        """Return a fit from a random start, which least squares improves first."""
        data = setup.data
        model = setup.model
        noise = model.likelihood.start(data, 1.0)
        working = model.likelihood.working_data(data, noise)
        least_squares = model.as_least_squares()
        terms = polish(_draw_terms(setup), working, least_squares, WEIGHTED_START_SWEEPS).terms
        competition = Competition(data, model, setup.limits, setup.rng)
        state = competition.state_of(terms.blocks(), noise)
        assert state is not None
        return cls.settled(setup, state)

    @classmethod
    def like(cls, member: Member, setup: Setup, n_sweeps: int | None = None) -> Variational:
        """Return the fit to ``setup`` that starts from a member's terms and noise level."""
        model = setup.model
        terms, noise = _carry_over(member, setup)
        blocks = [conformed(block, model) for block in terms.blocks()]
        state = model.start(Terms.from_blocks(blocks), noise)
        if member.setup.model.likelihood.name == model.likelihood.name:
            # Sweeps with even weights would lose the optimum that the member's own had found.
            refreshed = model.likelihood.refreshed(setup.data, state)
            state = replace(state, noise=refreshed or noise)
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
        variance = np.maximum(square - mean**2, 0)
        expected, spread = self.setup.model.likelihood.expected(mean, variance)
        return self, _make_prediction(self.setup, state, expected, spread)


def _draw_terms(setup: Setup) -> Terms:
    """Return random terms of the setup's rank that meet its model's constraints."""
    model = setup.model
    limits = setup.limits
    assert limits.ranks is not None
    nonnegative = any(map(model.rigid, range(len(limits.shape))))
    blocks = random_terms(limits.shape, limits.ranks, setup.rng, nonnegative).blocks()
    return Terms.from_blocks([conformed(block, model) for block in blocks])


def _scan(state: State, setup: Setup) -> State:
    """Return the state after one Gibbs scan, or as it is if that scan cannot be drawn."""
    try:
        return gibbs_scan(state, setup.data, setup.model, setup.rng)
    except np.linalg.LinAlgError:  # the noise is down to rounding, so there is nothing to draw
        return state


class Chain(Member):
    """A chain is a member that predicts by the mean of a few Gibbs draws."""

    def _advance(self, count: int) -> Chain:
        """Return the chain after this many scans."""
        state = self.state
        for _ in range(count):
            state = _scan(state, self.setup)
        return Chain(self.setup, state)

    def _refresh_noise(self) -> Chain:
        """Return the chain with the likelihood's parameters fitted again, if they would change."""
        noise = self.setup.model.likelihood.refreshed(self.setup.data, self.state)
        if noise is None:
            return self
        return Chain(self.setup, replace(self.state, noise=noise))

    def _warm_up(self) -> Chain:
        """Return the chain once its noise has stopped changing."""
        chain = self
        for _ in range(_MOST_WARM_UPS):
            before = chain
            chain = chain._advance(_WARM_UP_SCANS)._refresh_noise()
            if abs(np.log(chain.precision / before.precision)) < _WARM_UP_CHANGE:
                break
        return chain

    @classmethod
    def started(cls, setup: Setup, precision: float) -> Chain:
        """Return a chain from a random start, warmed up.

        Its noise is first held at this ``precision``, or it would switch components off.
        """
        data = setup.data
        model = setup.model
        terms = _draw_terms(setup)
        noise = model.likelihood.start(data, precision)

        # The components share the data's energy equally.
        rank = len(terms.core)
        weights = np.full(rank, np.sqrt(data.size / rank))
        start = model.start(replace(terms, core=weights), noise)

        # A chain's state is a draw, which has no variance.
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
        """Return the chain after further draws, and the mean and variance of their tensors."""
        chain = self
        # Welford's running mean and sum of squares, so that no draw needs to be stored.
        mean, squares = np.zeros((2, *self.setup.data.shape))
        for number in range(1, _MEMBER_DRAWS + 1):
            chain = chain._advance(1)
            change = chain.state.terms.to_tensor() - mean
            mean += change / number
            squares += change**2 * (1 - 1 / number)
        spread = squares / (_MEMBER_DRAWS - 1)
        return chain, _make_prediction(self.setup, chain.state, mean, spread)
