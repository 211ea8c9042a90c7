"""Competition between states, by their score after a few sweeps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakSet

import numpy as np

from ..data.tensor import Data
from ..data.tiles import Weights
from ..inference.ascent import TOLERANCE_PER_ENTRY, Ascent, Stopping, ascend
from ..inference.relaxed import can_relax, relaxed
from ..parts.model import Model
from ..parts.state import Noise, State
from ..runtime.progress import report
from ..structure.terms import Block
from .blocks import aligned_with_priors, conformed, extract_supported_blocks, reweighted
from .compression import Compression
from .limits import StructureLimits
from .moves import Moves
from .score import Score
from .tally import Leaders

#: Nats by which a later state must win, so that rounding decides nothing.
SCORE_MARGIN = 0.05
#: Sweeps in which a candidate must overtake the best state. Good ones need about ten.
TRIAL_SWEEPS = 40
#: Sweeps for a winner, so that the next candidate does not win on convergence alone.
_SETTLING_SWEEPS = 200
#: Sweeps before block terms take a detour through a smooth prior, and after they are back.
_STRICT_SWEEPS = 8
#: A candidate has converged when it gains this many nats, or this many for each entry.
_TRIAL_TOLERANCE = 0.2
#: Moves for each column that the structure may have, and in any case. Real data, in which
#: there is always more to find, would otherwise go on for long with tiny gains.
_MOVES_PER_COLUMN = 3
LEAST_MOVES = 10
#: Turns between a likelihood's parameters and the fit. Two or three are usual.
REFRESHES = 8
#: A round that gains fewer nats than this, or than this for each entry, is the last.
ROUND_GAIN = 20.0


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

    @cached_property
    def leaders(self) -> Leaders:
        return Leaders()

    @cached_property
    def _converged(self) -> WeakSet[State]:
        return WeakSet()

    def _note(self, ascent: Ascent) -> State:
        """Return its state, and remember if that needs no more sweeps."""
        if ascent.converged:
            self._converged.add(ascent.state)
        return ascent.state

    def _ascend(self, state: State, n_sweeps: int, target: float = -np.inf) -> State:
        report(f"trying {len(state.structure.ranks)} terms")
        data = self.data
        model = self.model
        n_sweeps = self.limits.ration(n_sweeps)
        per_entry = self.limits.slack * TOLERANCE_PER_ENTRY
        tolerance = max(_TRIAL_TOLERANCE, per_entry * data.n_observed)
        stopping = Stopping(n_sweeps, tolerance, target)
        if state in self._converged:
            return state
        if not can_relax(model, state):
            return self._note(ascend(state, data, model, stopping))
        brief = replace(stopping, n_sweeps=_STRICT_SWEEPS, horizon=n_sweeps)
        first = ascend(state, data, model, brief)
        if not first.unfinished or first.state.elbo > target > -np.inf:
            return self._note(first)
        detour = relaxed(first.state, data, model, Stopping(n_sweeps, tolerance))
        detour = ascend(
            detour,
            data,
            model,
            replace(stopping, n_sweeps=_STRICT_SWEEPS, target=-np.inf),
        ).state
        return max(first.state, detour, key=lambda state: state.elbo)

    def settle(self, state: State) -> State:
        return self._ascend(state, _SETTLING_SWEEPS)

    def refreshed(self, state: State) -> State:
        """The state with the likelihood's fixed parts fitted to it, in turns, until both settle."""
        for _ in range(self.limits.ration(REFRESHES)):
            data = self.model.transformed(self.data, state.noise)
            if (noise := self.model.likelihood.refreshed(data, state)) is None:
                break
            state = self.settle(replace(state, noise=noise, elbo=-np.inf))
        return state

    def state_of(self, blocks: Sequence[Block], noise: Noise) -> State | None:
        """None if the blocks do not fit the limits."""
        terms = self.limits.embed([conformed(block, self.model) for block in blocks])
        if terms is None:
            return None
        return self.model.start(aligned_with_priors(terms, self.model), noise)

    def trial(self, blocks: Sequence[Block], noise: Noise, target: float = -np.inf) -> State | None:
        """What a few sweeps make of ``blocks``; fewer once the ``target`` score is out of reach."""
        if (state := self.state_of(blocks, noise)) is None:
            return None
        state = self._ascend(state, TRIAL_SWEEPS, target - self.score.correction(state))
        if blocks and not np.isfinite(state.elbo):  # least squares has diverged: grow afresh
            return self.trial([], noise, target)
        if self.limits.ranks is None:
            self.leaders.add(state, self.score(state))
        return state

    def challenge(self, best: State | None, blocks: Sequence[Block], noise: Noise) -> State | None:
        """Return the better of ``best`` and a trial of ``blocks``."""
        target = -np.inf if best is None else self.score(best) + SCORE_MARGIN
        state = self.trial(blocks, noise, target)
        if best is None or (state is not None and self.score(state) > target):
            return state
        return best

    def is_tidy(self, state: State) -> bool:
        """Return whether every column is either supported or out of the model altogether."""
        supported = state.supported_columns()
        if self.limits.ranks is None:
            return state.structure.size == 1 or all(mask.all() for mask in supported)
        if self.model.pinned:  # such columns follow their prior
            return True
        for family, factor, on in zip(self.model.families, state.factors, supported, strict=True):
            # Non-negative columns never have a mean of zero.
            if family.signed and factor.mean[:, ~on].any():
                return False
            if family.idles and len(family.idle_columns(factor)) < np.sum(~on):
                return False
        return True

    def _white_variance(self, noise: Noise, weights: Weights) -> float:
        """Return the noise variance of the filled tensor, once ``weights`` have whitened it."""
        likelihood = self.model.likelihood
        if likelihood.entrywise:
            return 1 / likelihood.precision(noise)
        observed = min(self.data.n_observed / np.prod(self.data.shape, dtype=float), 1)
        precision = likelihood.precision(noise) * observed
        for now, used in zip(likelihood.weights(noise, len(weights)), weights, strict=True):
            if now is not None and used is not None:
                precision *= np.median(now / used)
        return 1 / precision

    def _weights(self, state: State) -> Weights:
        return self.weights or self.model.slice_weights(state.noise, len(self.data.shape))

    def _moves(self, state: State, weights: Weights) -> Moves:
        unit = self.model.as_least_squares()
        blocks = [
            conformed(b, unit) for b in reweighted(extract_supported_blocks(state), weights, 0.5)
        ]
        variance = self._white_variance(state.noise, weights)
        return Moves(blocks, variance, self.limits, self.model, self.compression, self.rng)

    def neighbour(self, state: State) -> State | None:
        """Return a trial of the pruning or merge that should lose least."""
        weights = self._weights(state)
        moves = replace(self._moves(state, weights), lenient=True)
        proposals = [*moves.prunings(), *moves.merges()]
        if (best := max(proposals, key=lambda p: round(p.promise, 3), default=None)) is None:
            return None
        return self.trial(reweighted(best.blocks, weights, -0.5), state.noise)

    def _moved(self, state: State, weights: Weights, first: str) -> tuple[State, str] | None:
        """The first move that raises the score, and its kind. Those of kind ``first`` go first."""
        moves = self._moves(state, weights)
        for kind, proposal in moves.proposals(not self.is_tidy(state), first):
            winner = self.challenge(state, reweighted(proposal, weights, -0.5), state.noise)
            if winner is None or winner is state:
                continue
            if not winner.structure.is_cp:  # the next move would undo much of a slow convergence
                return winner, kind
            # Further sweeps raise the ELBO, but may bring columns back into use.
            settled = self.settle(winner)
            better = self.score(settled) > self.score(state) + SCORE_MARGIN
            return (settled if better else winner), kind
        return None

    def improve(self, state: State) -> State:
        """Take moves while any raises the score."""
        if not (self.model.core.shrinks and self.model.learnt):
            return state
        weights = self._weights(state)
        kind = ""
        for _ in range(LEAST_MOVES + _MOVES_PER_COLUMN * sum(self.limits.widths)):
            if (move := self._moved(state, weights, kind)) is not None:
                state, kind = move
                continue
            if not kind or state.structure.is_cp:
                break
            before = self.score(state)
            kind = ""
            state = max(state, self.settle(state), key=self.score)
            if self.score(state) < before + ROUND_GAIN:
                break
        return state
