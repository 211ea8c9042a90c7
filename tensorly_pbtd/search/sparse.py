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

#: Entries times columns that the random starts may cover in all.
_SPARSE_START_BUDGET = 10**7
#: The most sweeps each time that a start is polished on the entries themselves.
SPARSE_SWEEPS = 10
#: With holes, a random component needs this many times as long to find its place.
_POLISHES_WITH_HOLES = 3
#: The share of the data's size that a block has when it is added to a fit.
_ADDED_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class SparseCompetition(Competition):
    """This is a competition on a sparse tensor, in which each start gets the noise that it leaves.

    Attributes
    ----------
    data : the sparse tensor. The other fields are those of ``Competition``.
    """

    data: SparseData

    def with_noise(self, terms: Terms) -> State:
        """Return a state at these terms, whose noise variance is their mean squared residual."""
        data = self.data
        likelihood = self.model.likelihood
        variance = data.residual(terms) / data.n_observed + data.floor
        return self.model.start(terms, likelihood.start(data, 1 / variance))

    def advanced(self, state: State) -> State:
        """Return the state after the sweeps of a trial."""
        return self._ascend(state, TRIAL_SWEEPS)

    def embedded(self, blocks: Sequence[Block]) -> State | None:
        """Return a state with the blocks' own noise, or None if they do not fit the limits."""
        terms = self.limits.embed([conformed(block, self.model) for block in blocks])
        if terms is None:
            return None
        return self.with_noise(terms)

    def state_of(self, blocks: Sequence[Block], noise: Noise) -> State | None:
        return self.embedded(blocks)


@dataclass(frozen=True, eq=False)
class SparseSearch(Search):
    """This is the search on a sparse tensor, in which random starts meet a compression's winner.

    Attributes
    ----------
    data : the sparse tensor. The other fields are those of ``Search``.
    """

    data: SparseData

    @cached_property
    def _direct(self) -> SparseCompetition:
        """The competition on the entries themselves."""
        return SparseCompetition(self.data, self.model, self.limits, self.rng)

    def _search_core(
        self, best: State | None, weights: Weights = (), model: Model | None = None
    ) -> list[Block]:
        """Return the blocks that win on a compression, in the data's own weighting.

        ``best`` fills the holes, and competes too. ``weights`` whiten the slices, and ``model``
        stands in for the search's own on the core.
        """
        data = self.data
        guess = None if best is None else best.terms
        keeps_diagonals = data.complete and not weights
        weights = weights or [None] * len(data.shape)
        compression = compress_sparse(data, weights, self.limits, self.rng, guess, keeps_diagonals)
        direct = Competition(data, self.model, self.limits, self.rng, compression, weights)
        search = replace(self, model=model or self.model)
        winner = search._on_the_core(direct, best, first=best is None, rivals=())
        return reweighted(extract_supported_blocks(winner), weights, -0.5)

    def _first_blocks(self) -> list[Block]:
        """Return the blocks that win on the first compression."""
        return self._search_core(None)

    def _scale_for(self, terms: Terms) -> float:
        """Return the multiplier that gives these terms the data's size."""
        gram_form = GramForm(terms.structure, [factor.T @ factor for factor in terms.factors])
        sum_squares = terms.core @ gram_form.apply(terms.core)
        return float(np.sqrt(self.data.size / sum_squares))

    def _polish_terms(self, terms: Terms) -> Point:
        """Return a point estimate after a few sweeps over the entries."""
        state = polish(terms, self.data, self.model.as_least_squares(), SPARSE_SWEEPS)
        return Point(state.terms, state.elbo)

    def _draw_blocks(self, ranks: Sequence[tuple[int, ...]], share: float = 1.0) -> list[Block]:
        """Return random blocks with this share of the data's size.

        They are non-negative if the data are, or if the model needs it.
        """
        data = self.data
        nonnegative = self._is_rigid or bool(data.listed.min(initial=0) >= 0)
        terms = random_terms(data.shape, tuple(ranks), self.rng, nonnegative)
        return replace(terms, core=share * self._scale_for(terms) * terms.core).blocks()

    def _fill_up(self, blocks: list[Block]) -> list[Block]:
        """Return the blocks, and random ones for the places that they leave in the structure."""
        ranks = self.limits.ranks or ()
        taken = self.limits.slots([block.core.shape for block in blocks]) or ()
        empty = [rank for slot, rank in enumerate(ranks) if slot not in taken]
        if empty:
            return [*blocks, *self._draw_blocks(empty, _ADDED_SHARE)]
        return blocks

    def _polish_blocks(self, blocks: Sequence[Block]) -> Point:
        """Return a point estimate from blocks that need not yet meet the constraints."""
        least_squares = self.model.as_least_squares()
        terms = Terms.from_blocks([conformed(block, least_squares) for block in blocks])
        return self._polish_terms(terms)

    def _count_random_starts(self) -> int:
        """Return ``n_init``, or else what the method asks for and the budget allows."""
        n_values = max(len(self.data.coordinates), sum(self.data.shape))
        work = n_values * max(self.limits.widths)
        affordable = min(max(_SPARSE_START_BUDGET // work, 1), MOST_RANDOM_STARTS)
        return self.n_init or {"auto": affordable, "svd": 0, "random": 1}[self.method]

    def _race_starts(self, found: list[Block] | None) -> State:
        """Return the best of the blocks ``found`` and of random ones, in the given structure.

        Each heat drops the worse half and polishes the rest, until one is left.
        """
        ranks = self.limits.ranks
        assert ranks is not None
        points = []
        if found is not None:
            points.append(self._polish_blocks(self._fill_up(found)))
        n_random = self._count_random_starts()
        for _ in range(n_random):
            points.append(self._polish_blocks(self._draw_blocks(ranks)))

        n_agreed = 1
        while len(points) > 1:
            points.sort(key=lambda point: -point.fit)
            least_fit = points[0].fit - self._enough
            n_agreed = max(n_agreed, sum(point.fit > least_fit for point in points))
            better_half = points[: len(points) // 2]
            points = [self._polish_blocks(point.terms.blocks()) for point in better_half]
        # The search on the core has counted its own starts.
        self.tally.count(n_random, n_agreed, overtook=True)
        state = self._direct.embedded(points[0].terms.blocks())
        assert state is not None
        return state

    def _grow(self, best: State, n_polishes: int = 0) -> State:
        """Return the state with random components added, for as long as that raises the score.

        Each larger start is polished ``n_polishes`` times before its trial.
        """
        rank_one = (1,) * len(self.data.shape)
        while True:
            blocks = extract_supported_blocks(best)
            share = _ADDED_SHARE if blocks else 1.0
            larger = [*blocks, *self._draw_blocks([rank_one], share)]
            if self.limits.slots([block.core.shape for block in larger]) is None:
                return best
            for _ in range(n_polishes):
                larger = self._polish_blocks(larger).terms.blocks()
            best = self._direct.challenge(best, larger, best.noise) or best
            if len(extract_supported_blocks(best)) <= len(blocks):
                return best

    def _may_do_better(self, raced: State) -> bool:
        """Return whether the search should go on after a race in which every block had a start."""
        return not self.data.complete

    def _finish(self, best: State) -> State:
        """Return the state after further rounds, in which it fills the holes, and then moves."""
        if self.data.complete or self.method != "auto":
            return best
        direct = self._direct
        for _ in range(LATER_ROUNDS):
            previous = direct.settle(best)
            blocks = self._search_core(previous)
            best = direct.challenge(previous, blocks, previous.noise) or previous
            if best.elbo - previous.elbo < self._enough:
                break
        return direct.improve(self._grow(best, _POLISHES_WITH_HOLES))

    def run(self, given: State | None = None) -> State:
        """Return the best state found. ``given`` competes only if the rank is left open."""
        direct = self._direct
        ranks = self.limits.ranks
        if ranks and self.method == "random":
            return self._race_starts(None)
        found = self._first_blocks()
        incumbent = given
        if ranks is not None:
            raced = self._race_starts(found)
            # A point estimate uses all the room that it has, so a smaller start must be heard too.
            if len(found) == len(ranks) and not self._may_do_better(raced):
                return raced
            incumbent = direct.advanced(raced)
        best = direct.challenge(incumbent, found, self.model.likelihood.start(self.data, 1.0))
        assert best is not None
        return self._finish(best)

    def from_terms(self, terms: Terms, warm: bool) -> State:
        terms = fitted_into(terms, self.limits, self.model, reorient=not warm)
        return self._direct.with_noise(terms)

    def hold(self, state: State, model: Model) -> State:
        return replace(self, model=model)._direct.with_noise(state.terms)

    def settle(self, state: State, is_needed: bool) -> State:
        return state
