"""Competition between states, by their score after a few sweeps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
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
#: A candidate has converged when its sweeps gain fewer nats than this. On large data, the tolerance
#: for each entry takes over.
_TRIAL_TOLERANCE = 0.2
#: Moves that are allowed for each column that the structure may have. Real data, in which there is
#: always more to find, would otherwise go on for long with tiny gains.
_MOVES_PER_COLUMN = 3
#: Moves that are allowed besides, however small the structure is.
LEAST_MOVES = 10
#: Moves for block terms that have used up their columns, in data of no sharp rank. Those have
#: countless structures that score alike, and the first moves bring most of the gain.
_MOVES_AT_THE_LIMIT = 8
#: Their trials end at this many times the usual tolerance, and get about half the sweeps.
_SLACK_AT_THE_LIMIT = 10.0
#: The most turns between a likelihood's parameters and the fit. Two or three are usual.
REFRESHES = 8
#: A gain of fewer nats than this may be convergence alone, so it earns no further round.
ROUND_GAIN = 20.0


@dataclass(frozen=True, eq=False)
class Competition:
    """A competition is the setting in which states are swept on the same data, and scored.

    Attributes
    ----------
    data : what the states are swept on: the tensor itself, or its compression
    model : the model of every state
    limits : the structures that the states may have
    rng : the source of the random draws of further starts
    compression : of the data with their holes filled and their noise whitened. Without one, the
        only moves are prunings.
    weights : for each mode, None or the weights that whitened its slices, of shape (length,). If
        there are none at all, each state's own noise gives them.
    leaders : the two best structures on these data, which trials record if the rank is left open
    """

    data: Data
    model: Model
    limits: StructureLimits
    rng: np.random.Generator
    compression: Compression | None = None
    weights: Weights | None = None
    leaders: Leaders = field(default_factory=Leaders)

    @cached_property
    def score(self) -> Score:
        """The function that compares states. Higher is better."""
        return Score(self.data, self.model, self.limits)

    @cached_property
    def _converged(self) -> WeakSet[State]:
        """The states that need no more sweeps."""
        return WeakSet()

    def _note_convergence(self, ascent: Ascent) -> State:
        """Return the ascent's last state, and remember if that needs no more sweeps."""
        if ascent.converged:
            self._converged.add(ascent.state)
        return ascent.state

    def _ascend(self, state: State, n_sweeps: int, target: float = -np.inf) -> State:
        """Return the state after sweeps, which end early if the ``target`` ELBO is out of reach."""
        report(f"trying {len(state.structure.ranks)} terms")
        if state in self._converged:
            return state
        per_entry = self.limits.slack * TOLERANCE_PER_ENTRY
        tolerance = max(_TRIAL_TOLERANCE, per_entry * self.data.n_observed)
        stopping = Stopping(self.limits.ration(n_sweeps), tolerance, target)
        if can_relax(self.model, state):
            return self._ascend_with_detour(state, stopping)
        return self._note_convergence(ascend(state, self.data, self.model, stopping))

    def _ascend_with_detour(self, state: State, stopping: Stopping) -> State:
        """Sweep block terms briefly, and if they have not finished, go by way of a smooth prior.

        Sweeps crawl under the sparse prior; see ``inference.relaxed``. The detour is kept only if
        it ends higher.
        """
        data = self.data
        model = self.model
        brief = replace(stopping, n_sweeps=_STRICT_SWEEPS, horizon=stopping.n_sweeps)
        first = ascend(state, data, model, brief)
        has_won = first.state.elbo > stopping.target > -np.inf
        if has_won or not first.unfinished:
            return self._note_convergence(first)
        detour = relaxed(first.state, data, model, Stopping(stopping.n_sweeps, stopping.tolerance))
        detour = ascend(detour, data, model, Stopping(_STRICT_SWEEPS, stopping.tolerance)).state
        return max(first.state, detour, key=lambda candidate: candidate.elbo)

    def settle(self, state: State) -> State:
        """Return the state after the longer run of sweeps that a winner gets."""
        return self._ascend(state, _SETTLING_SWEEPS)

    def refreshed(self, state: State) -> State:
        """Fit the likelihood's parameters and the state in turns, until both settle.

        Those parameters, such as Student's degrees of freedom, stay fixed during sweeps.
        """
        for _ in range(self.limits.ration(REFRESHES)):
            data = self.model.transformed(self.data, state.noise)
            noise = self.model.likelihood.refreshed(data, state)
            if noise is None:
                break
            state = self.settle(replace(state, noise=noise, elbo=-np.inf))
        return state

    def state_of(self, blocks: Sequence[Block], noise: Noise) -> State | None:
        """Return a state to sweep from, or None if the blocks do not fit the limits."""
        terms = self.limits.embed([conformed(block, self.model) for block in blocks])
        if terms is None:
            return None
        return self.model.start(aligned_with_priors(terms, self.model), noise)

    def trial(self, blocks: Sequence[Block], noise: Noise, target: float = -np.inf) -> State | None:
        """Return what a few sweeps make of the blocks, or None if they do not fit the limits.

        The sweeps end early once the ``target`` score is out of reach.
        """
        state = self.state_of(blocks, noise)
        if state is None:
            return None
        target_elbo = target - self.score.correction(state)
        state = self._ascend(state, TRIAL_SWEEPS, target_elbo)
        if blocks and not np.isfinite(state.elbo):  # least squares has diverged: grow afresh
            return self.trial([], noise, target)
        if self.limits.ranks is None:
            self.leaders.add(state, self.score(state))
        return state

    def challenge(self, best: State | None, blocks: Sequence[Block], noise: Noise) -> State | None:
        """Return the better of ``best`` and a trial of ``blocks``. A near tie goes to ``best``."""
        if best is None:
            return self.trial(blocks, noise, -np.inf)
        target = self.score(best) + SCORE_MARGIN
        challenger = self.trial(blocks, noise, target)
        if challenger is not None and self.score(challenger) > target:
            return challenger
        return best

    def is_tidy(self, state: State) -> bool:
        """Return whether every column is either supported or out of the model altogether."""
        supported = state.supported_columns()
        if self.limits.ranks is None:
            return state.structure.size == 1 or all(mask.all() for mask in supported)
        if self.model.pinned:  # such columns follow their prior
            return True
        for family, factor, mask in zip(self.model.families, state.factors, supported, strict=True):
            # Non-negative columns never have a mean of zero.
            if family.signed and factor.mean[:, ~mask].any():
                return False
            if family.idles and len(family.idle_columns(factor)) < np.sum(~mask):
                return False
        return True

    def _white_variance(self, noise: Noise, weights: Weights) -> float:
        """Return the noise variance of the filled tensor, once ``weights`` have whitened it."""
        likelihood = self.model.likelihood
        if likelihood.entrywise:
            return 1 / likelihood.precision(noise)
        observed_share = min(self.data.n_observed / np.prod(self.data.shape, dtype=float), 1)
        precision = likelihood.precision(noise) * observed_share
        current_weights = likelihood.weights(noise, len(weights))
        for current, used in zip(current_weights, weights, strict=True):
            if current is not None and used is not None:
                precision *= np.median(current / used)
        return 1 / precision

    def _choose_weights(self, state: State) -> Weights:
        """Return the weights that whiten the noise: the compression's, or else the state's."""
        return self.weights or self.model.slice_weights(state.noise, len(self.data.shape))

    def _prepare_moves(self, state: State, weights: Weights) -> Moves:
        """Return the moves from the state's supported blocks, whitened and with unit columns."""
        least_squares = self.model.as_least_squares()
        whitened = reweighted(extract_supported_blocks(state), weights, 0.5)
        blocks = [conformed(block, least_squares) for block in whitened]
        variance = self._white_variance(state.noise, weights)
        return Moves(blocks, variance, self.limits, self.model, self.compression)

    def neighbour(self, state: State) -> State | None:
        """Return a trial of the pruning or merge that should lose least, if there is any."""
        weights = self._choose_weights(state)
        moves = replace(self._prepare_moves(state, weights), lenient=True)
        proposals = [*moves.prunings(), *moves.merges()]
        if not proposals:
            return None
        best = max(proposals, key=lambda proposal: round(proposal.promise, 3))
        return self.trial(reweighted(best.blocks, weights, -0.5), state.noise)

    def _moved(self, state: State, weights: Weights, first: str) -> tuple[State, str] | None:
        """Return the state after the first move that raises the score, and that move's kind.

        Moves of the kind ``first`` are tried before the others. None says that no move helps.
        """
        moves = self._prepare_moves(state, weights)
        needs_tidying = not self.is_tidy(state)
        for kind, whitened in moves.proposals(needs_tidying, first):
            blocks = reweighted(whitened, weights, -0.5)
            winner = self.challenge(state, blocks, state.noise)
            if winner is None or winner is state:
                continue
            if not winner.structure.is_cp:  # the next move would undo much of a slow convergence
                return winner, kind
            # Further sweeps raise the ELBO, but may bring columns back into use.
            settled = self.settle(winner)
            if self.score(settled) > self.score(state) + SCORE_MARGIN:
                return settled, kind
            return winner, kind
        return None

    def _is_at_the_limit(self, state: State) -> bool:
        """Return whether block terms have used up a mode's columns, in data of no sharp rank."""
        is_full = bool(np.greater_equal(state.structure.widths, self.limits.widths).any())
        is_endless = self.compression is not None and not self.compression.is_sharp
        return self.limits.seeks_blocks and is_full and is_endless

    def improve(self, state: State) -> State:
        """Return the state after moves between structures, taken while any raises the score."""
        if not (self.model.core.shrinks and self.model.learnt):
            return state
        if self._is_at_the_limit(state):
            slack = max(self.limits.slack, _SLACK_AT_THE_LIMIT)
            hasty = replace(self, limits=replace(self.limits, slack=slack))
            return hasty._take_moves(state, _MOVES_AT_THE_LIMIT)
        return self._take_moves(state, LEAST_MOVES + _MOVES_PER_COLUMN * sum(self.limits.widths))

    def _take_moves(self, state: State, most_moves: int) -> State:
        """Return the state after so many moves, or fewer if none raises the score."""
        weights = self._choose_weights(state)
        last_kind = ""
        for _ in range(most_moves):
            move = self._moved(state, weights, last_kind)
            if move is not None:
                state, last_kind = move
                continue
            if not last_kind or state.structure.is_cp:
                break
            # Block terms do not settle between moves. If settling gains much, more may follow.
            last_kind = ""
            unsettled_score = self.score(state)
            state = max(state, self.settle(state), key=self.score)
            if self.score(state) < unsettled_score + ROUND_GAIN:
                break
        return state
