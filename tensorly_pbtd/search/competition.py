"""Competition between states, by the ELBO after a few sweeps."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from ..data.tensor import Data
from ..distributions.precisions import Gamma
from ..inference.ascent import ascend
from ..model.cores.precisions import Sparse
from ..model.model import Model
from ..model.state import State
from ..structure.terms import Block
from .blocks import Goal, aligned_with_priors, conformed, kept_columns
from .compression import Compression
from .moves import ELEMENT_COST, Moves, Proposal

_TRIAL_SWEEPS = 40
_SETTLING_SWEEPS = 200
_MARGIN = 0.05  # nats by which a later state must win, so that rounding decides nothing
_LOOSENESS = 2.0  # nats for each core element

Noise = tuple[Gamma, ...]


def blocks_in_use(state: State) -> list[Block]:
    return kept_columns(state.terms, state.supported_columns())


def reweighted(
    blocks: Iterable[Block], weights: Sequence[np.ndarray | None], power: float
) -> list[Block]:
    """The blocks with each slice times a power of its weight."""
    return [
        Block(
            core,
            [
                u if w is None else u * w[:, None] ** power
                for u, w in zip(factors, weights, strict=True)
            ],
        )
        for core, factors in blocks
    ]


@dataclass(frozen=True, eq=False)
class Arena:
    """Where states compete: the data themselves, or their compression.

    ``compression`` is of the data with their holes filled and their noise made white by
    ``weights``. Without one, the only moves are prunings.
    """

    data: Data
    model: Model
    goal: Goal
    rng: np.random.Generator
    compression: Compression | None = None
    weights: Sequence[np.ndarray | None] | None = None

    @property
    def tolerance(self) -> float:
        return max(0.2, 1e-6 * self.data.n_observed)

    def state_of(self, blocks: Sequence[Block], noise: Noise) -> State | None:
        """None if the blocks do not fit the goal."""
        terms = self.goal.embed([conformed(block, self.model) for block in blocks])
        return (
            None
            if terms is None
            else self.model.start(aligned_with_priors(terms, self.model), noise)
        )

    def _handicap(self, state: State, best: State, regrouping: bool) -> float:
        """What ``state`` must gain for using more of a given structure than ``best`` does.

        Under a sparse prior the bound is looser for an unused element than for one in use, so a
        structure with room to spare would fill it with noise. Merges and splits, which leave the
        fit as it is unless the signal is faint, are judged as if unused elements had been pruned.
        """
        if self.goal.ranks is None or self.model.is_point:
            return 0.0

        def in_use(of: State) -> tuple[float, float]:
            parts = zip(self.model.families, of.factors, strict=True)
            entries = sum(q.mean.size - len(q.mean) * len(q.idle) for f, q in parts if f.idles)
            return float(of.structure.element_products(of.supported_columns()).sum()), entries

        elements, entries = np.subtract(in_use(state), in_use(best))
        if regrouping and self.compression is not None and not self.compression.fades:
            return ELEMENT_COST * elements
        elements *= isinstance(self.model.core.prior, Sparse)
        return _LOOSENESS * (max(elements, 0) + entries)

    def _evidence(self, state: State) -> float:
        """The ELBO without the looseness that holes bring, which would prune real components."""
        return state.elbo + self.model.looseness(self.data, state)

    def challenge(
        self, best: State | None, blocks: Sequence[Block], noise: Noise, regrouping: bool = False
    ) -> State | None:
        """The better of ``best`` and what a few sweeps make of ``blocks``."""
        state = self.state_of(blocks, noise)
        if state is None:
            return best
        target = -np.inf
        if best is not None:
            target = self._evidence(best) + _MARGIN + self._handicap(state, best, regrouping)
        needed = target - self.model.looseness(self.data, state)
        state = ascend(state, self.data, self.model, _TRIAL_SWEEPS, self.tolerance, needed)[0]
        return state if best is None or self._evidence(state) > target else best

    def _moves(self, state: State) -> Moves:
        noise = self.model.noise
        blocks = blocks_in_use(state)
        own = noise.weights(state.noise, len(self.goal.shape))
        weights = own if self.weights is None or not noise.modes else self.weights
        unit = self.model.as_least_squares()
        blocks = [conformed(block, unit) for block in reweighted(blocks, weights, 0.5)]
        observed = min(self.data.n_observed / np.prod(self.data.shape, dtype=float), 1)
        precision = noise.precision(state.noise) * observed
        for now, used in zip(own, weights, strict=True):
            precision *= 1 if now is None or used is None else np.median(now / used)
        return Moves(blocks, 1 / precision, self.goal, self.model, self.compression, self.rng)

    def is_tidy(self, state: State) -> bool:
        """Whether every column is either supported or out of the model altogether."""
        supported = state.supported_columns()
        if self.goal.ranks is None:
            return state.structure.size == 1 or all(mask.all() for mask in supported)
        # Non-negative columns never have a mean of zero, and pinned ones follow their prior.
        return self.model.pinned or not any(
            (f.signed and q.mean[:, ~on].any()) or (f.idles and len(q.idle) < np.sum(~on))
            for f, q, on in zip(self.model.families, state.factors, supported, strict=True)
        )

    def improve(self, state: State) -> State:
        """Take moves while any raises the ELBO."""
        if self.model.is_point or any(family.name == "fixed" for family in self.model.families):
            return state
        weights = self.weights or self.model.noise.weights(state.noise, len(self.goal.shape))
        arena = replace(self, weights=weights)
        path: list[tuple[list[tuple[int, ...]], State]] = []
        for _ in range(10 + 3 * sum(self.goal.widths)):
            moves = arena._moves(state)
            ranks = sorted(block.core.shape for block in moves.blocks)
            # Handicaps differ between moves, so they can lead round in a circle.
            for step, (visited, earlier) in enumerate(path[:-1]):
                if visited == ranks and self._evidence(state) < self._evidence(earlier) + 1:
                    return max((member for _, member in path[step:]), key=self._evidence)
            path.append((ranks, state))
            tidying = [] if self.is_tidy(state) else [Proposal(0, moves.blocks)]
            for _, blocks, regrouping in chain(tidying, moves.proposals()):
                blocks = reweighted(blocks, weights, -0.5)
                better = self.challenge(state, blocks, state.noise, regrouping)
                if better is not None and better is not state:
                    state = self.settle(better)
                    break
            else:
                break
        return state

    def settle(self, state: State) -> State:
        return ascend(state, self.data, self.model, _SETTLING_SWEEPS, self.tolerance)[0]
