"""Competition between states, by their score after a few sweeps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..data.tensor import Data
from ..data.tiles import Weights
from ..inference.ascent import Stopping, ascend
from ..model.model import Model
from ..model.state import Noise, State
from ..structure.terms import Block
from .blocks import aligned_with_priors, blocks_in_use, conformed, reweighted
from .compression import Compression
from .limits import StructureLimits
from .moves import Moves
from .score import Score
from .settings import SETTINGS


@dataclass(frozen=True, eq=False)
class Competition:
    """States compete on ``data``: the tensor itself, or its compression.

    ``compression`` is of the data with their holes filled and their noise made white by
    ``weights``. Without one, the only moves are prunings.
    """

    data: Data
    model: Model
    limits: StructureLimits
    rng: np.random.Generator
    compression: Compression | None = None
    weights: Weights | None = None

    @cached_property
    def score(self) -> Score:
        return Score(self.data, self.model, self.limits)

    def _ascend(self, state: State, n_sweeps: int, target: float = -np.inf) -> State:
        per_entry = SETTINGS.tolerance_per_entry * self.data.n_observed
        stopping = Stopping(n_sweeps, max(SETTINGS.trial_tolerance, per_entry), target)
        return ascend(state, self.data, self.model, stopping).state

    def settle(self, state: State) -> State:
        return self._ascend(state, SETTINGS.settling_sweeps)

    def refreshed(self, state: State) -> State:
        """The state with the likelihood's fixed parts fitted to it, in turns, until both settle."""
        for _ in range(SETTINGS.refreshes):
            if (noise := self.model.likelihood.refreshed(self.data, state)) is None:
                break
            state = self.settle(replace(state, noise=noise, elbo=-np.inf))
        return state

    def state_of(self, blocks: Sequence[Block], noise: Noise) -> State | None:
        """None if the blocks do not fit the limits."""
        terms = self.limits.embed([conformed(block, self.model) for block in blocks])
        if terms is None:
            return None
        return self.model.start(aligned_with_priors(terms, self.model), noise)

    def challenge(self, best: State | None, blocks: Sequence[Block], noise: Noise) -> State | None:
        """The better of ``best`` and what a few sweeps make of ``blocks``."""
        state = self.state_of(blocks, noise)
        if state is None:
            return best
        if best is None:
            return self._ascend(state, SETTINGS.trial_sweeps)
        target = self.score(best) + SETTINGS.margin
        state = self._ascend(state, SETTINGS.trial_sweeps, target - self.score.correction(state))
        return state if self.score(state) > target else best

    def is_tidy(self, state: State) -> bool:
        """Whether every column is either supported or out of the model altogether."""
        supported = state.supported_columns()
        if self.limits.ranks is None:
            return state.structure.size == 1 or all(mask.all() for mask in supported)
        if self.model.pinned:  # such columns follow their prior
            return True
        for family, factor, on in zip(self.model.families, state.factors, supported, strict=True):
            # Non-negative columns never have a mean of zero.
            if family.signed and factor.mean[:, ~on].any():
                return False
            if family.idles and len(factor.idle) < np.sum(~on):
                return False
        return True

    def _white_variance(self, noise: Noise, weights: Weights) -> float:
        """The noise variance of the filled tensor, once ``weights`` have whitened it."""
        likelihood = self.model.likelihood
        if likelihood.entrywise:
            return 1 / likelihood.precision(noise)
        observed = min(self.data.n_observed / np.prod(self.data.shape, dtype=float), 1)
        precision = likelihood.precision(noise) * observed
        for now, used in zip(likelihood.weights(noise, len(weights)), weights, strict=True):
            if now is not None and used is not None:
                precision *= np.median(now / used)
        return 1 / precision

    def _moved(self, state: State, weights: Weights) -> State | None:
        """The first move that raises the score, swept until it has settled."""
        unit = self.model.as_least_squares()
        blocks = [conformed(b, unit) for b in reweighted(blocks_in_use(state), weights, 0.5)]
        variance = self._white_variance(state.noise, weights)
        moves = Moves(blocks, variance, self.limits, self.model, self.compression, self.rng)
        for proposal in moves.proposals(tidy_first=not self.is_tidy(state)):
            winner = self.challenge(state, reweighted(proposal, weights, -0.5), state.noise)
            if winner is not None and winner is not state:
                # Further sweeps raise the ELBO, but may bring columns back into use.
                settled = self.settle(winner)
                return (
                    settled if self.score(settled) > self.score(state) + SETTINGS.margin else winner
                )
        return None

    def improve(self, state: State) -> State:
        """Take moves while any raises the score."""
        if not (self.model.core.shrinks and self.model.learnt):
            return state
        weights = self.weights or self.model.slice_weights(state.noise, len(self.data.shape))
        for _ in range(SETTINGS.least_moves + SETTINGS.moves_per_column * sum(self.limits.widths)):
            if (better := self._moved(state, weights)) is None:
                break
            state = better
        return state
