"""The search on a sparse tensor.

Its compression misses faint components, and is not what a likelihood of counts sees. So the
compression's winner meets random starts on the entries themselves. With holes or counts, the Gram
matrices that give the subspaces lose their diagonals, since that is where the noise gathers.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..data.sparse import SparseData
from ..data.tiles import Weights
from ..parts.model import Model
from ..parts.state import Noise, State
from ..structure.gram import GramForm
from ..structure.terms import Block, Terms
from .blocks import conformed, extract_supported_blocks, reweighted
from .competition import TRIAL_SWEEPS, Competition
from .given import fitted_into
from .least_squares import polish
from .multiplicative import Point
from .rounds import LATER_ROUNDS, Search
from .starts import MOST_RANDOM_STARTS, random_terms
from .subspaces import compress_sparse

#: Entries times columns that the random starts may cover in all, and their most sweeps.
_SPARSE_START_BUDGET = 10**7
SPARSE_SWEEPS = 10
#: With holes, a random component needs this many times as long to find its place.
_POLISHES_WITH_HOLES = 3
#: The share of the data that a block has when it is added to a fit.
_ADDED_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class SparseCompetition(Competition):
    """Each start gets the noise that it leaves."""

    data: SparseData

    def with_noise(self, terms: Terms) -> State:
        data = self.data
        likelihood = self.model.likelihood
        variance = data.residual(terms) / data.n_observed + data.floor
        return self.model.start(terms, likelihood.start(data, 1 / variance))

    def advanced(self, state: State) -> State:
        return self._ascend(state, TRIAL_SWEEPS)

    def embedded(self, blocks: Sequence[Block]) -> State | None:
        terms = self.limits.embed([conformed(block, self.model) for block in blocks])
        if terms is None:
            return None
        return self.with_noise(terms)

    def state_of(self, blocks: Sequence[Block], noise: Noise) -> State | None:
        return self.embedded(blocks)


@dataclass(frozen=True, eq=False)
class SparseSearch(Search):
    data: SparseData

    @cached_property
    def _direct(self) -> SparseCompetition:
        return SparseCompetition(self.data, self.model, self.limits, self.rng)

    def _search_core(
        self, best: State | None, weights: Weights = (), model: Model | None = None
    ) -> list[Block]:
        """Return the blocks that win on a compression, under these weights and this model."""
        data = self.data
        guess = None if best is None else best.terms
        own_squares = data.complete and not weights
        weights = weights or [None] * len(data.shape)
        compression = compress_sparse(data, weights, self.limits, self.rng, guess, own_squares)
        direct = Competition(data, self.model, self.limits, self.rng, compression, weights)
        search = replace(self, model=model or self.model)
        winner = search._on_the_core(direct, best, best is None, ())
        return reweighted(extract_supported_blocks(winner), weights, -0.5)

    def _first_blocks(self) -> list[Block]:
        return self._search_core(None)

    def _scale_for(self, terms: Terms) -> float:
        """Return what gives these terms the data's size."""
        gram_form = GramForm(terms.structure, [u.T @ u for u in terms.factors])
        return float(np.sqrt(self.data.size / (terms.core @ gram_form.apply(terms.core))))

    def _polish_terms(self, terms: Terms) -> Point:
        state = polish(terms, self.data, self.model.as_least_squares(), SPARSE_SWEEPS)
        return Point(state.terms, state.elbo)

    def _draw_blocks(self, ranks: Sequence[tuple[int, ...]], share: float = 1.0) -> list[Block]:
        """Random blocks with this share of the data's size. Data of one sign get such blocks."""
        data = self.data
        nonnegative = self._is_rigid or bool(data.listed.min(initial=0) >= 0)
        terms = random_terms(data.shape, tuple(ranks), self.rng, nonnegative)
        return replace(terms, core=share * self._scale_for(terms) * terms.core).blocks()

    def _fill_up(self, blocks: list[Block]) -> list[Block]:
        """With random blocks in the places of the structure that these leave empty."""
        ranks = self.limits.ranks or ()
        slots = self.limits.slots([b.core.shape for b in blocks])
        empty = [rank for t, rank in enumerate(ranks) if t not in (slots or ())]
        if empty:
            return [*blocks, *self._draw_blocks(empty, _ADDED_SHARE)]
        return blocks

    def _polish_blocks(self, blocks: Sequence[Block]) -> Point:
        plain = self.model.as_least_squares()
        return self._polish_terms(Terms.from_blocks([conformed(b, plain) for b in blocks]))

    def _n_random(self) -> int:
        work = max(len(self.data.coordinates), sum(self.data.shape)) * max(self.limits.widths)
        affordable = min(max(_SPARSE_START_BUDGET // work, 1), MOST_RANDOM_STARTS)
        return self.n_init or {"auto": affordable, "svd": 0, "random": 1}[self.method]

    def _race_starts(self, found: list[Block] | None) -> State:
        """The best of the core's blocks and of random ones, in the structure that was given."""
        ranks = self.limits.ranks
        assert ranks is not None
        points = [] if found is None else [self._polish_blocks(self._fill_up(found))]
        points += [self._polish_blocks(self._draw_blocks(ranks)) for _ in range(self._n_random())]
        made = len(points)
        agreed = 1
        while len(points) > 1:
            points.sort(key=lambda point: -point.fit)
            agreed = max(agreed, sum(p.fit > points[0].fit - self._enough for p in points))
            points = [self._polish_blocks(p.terms.blocks()) for p in points[: len(points) // 2]]
        self.tally.count(made - (found is not None), agreed, True)
        state = self._direct.embedded(points[0].terms.blocks())
        assert state is not None
        return state

    def _grow(self, best: State, n_polishes: int = 0) -> State:
        """With random components added, for as long as that raises the score."""
        direct = self._direct
        single = (1,) * len(self.data.shape)
        while True:
            blocks = extract_supported_blocks(best)
            larger = [*blocks, *self._draw_blocks([single], _ADDED_SHARE if blocks else 1.0)]
            if self.limits.slots([block.core.shape for block in larger]) is None:
                return best
            for _ in range(n_polishes):
                larger = self._polish_blocks(larger).terms.blocks()
            grown = direct.challenge(best, larger, best.noise)
            if grown is None or len(extract_supported_blocks(grown)) <= len(blocks):
                return grown or best
            best = grown

    def _may_do_better(self, raced: State) -> bool:
        return not self.data.complete

    def _finish(self, best: State) -> State:
        """Return the best of further rounds, each of which sees what the fit leaves in holes."""
        if self.data.complete or self.method != "auto":
            return best
        direct = self._direct
        for _ in range(LATER_ROUNDS):
            previous = best = direct.settle(best)
            best = direct.challenge(best, self._search_core(best), best.noise) or best
            if best.elbo - previous.elbo < self._enough:
                break
        return direct.improve(self._grow(best, _POLISHES_WITH_HOLES))

    def run(self, given: State | None = None) -> State:
        data = self.data
        direct = self._direct
        ranks = self.limits.ranks
        found = None if ranks and self.method == "random" else self._first_blocks()
        if ranks is not None:
            given = self._race_starts(found)
            # A point estimate uses all the room that it has, so a smaller start must be heard too.
            if found is None or (len(found) == len(ranks) and not self._may_do_better(given)):
                return given
            given = direct.advanced(given)
        assert found is not None
        best = direct.challenge(given, found, self.model.likelihood.start(data, 1.0))
        assert best is not None
        return self._finish(best)

    def from_terms(self, terms: Terms, warm: bool) -> State:
        return self._direct.with_noise(fitted_into(terms, self.limits, self.model, not warm))

    def hold(self, state: State, model: Model) -> State:
        return replace(self, model=model)._direct.with_noise(state.terms)

    def settle(self, state: State, is_needed: bool) -> State:
        return state
