"""The search on a sparse tensor.

Its compression misses faint components, and is not what a likelihood of counts sees. So the
compression's winner meets random starts on the entries themselves.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..data.sparse import SparseData
from ..model.likelihoods.sparse_poisson import SparsePoisson, total_rate
from ..model.state import Noise, State
from ..structure.coupling import Coupling
from ..structure.terms import Block, Terms
from .blocks import blocks_in_use, conformed, reweighted
from .competition import Competition
from .least_squares import polish
from .multiplicative import Point, multiplied
from .rounds import Search
from .settings import SETTINGS
from .starts import random_terms
from .subspaces import compress_sparse


@dataclass(frozen=True, eq=False)
class SparseCompetition(Competition):
    """Each start gets the noise that it leaves, and one for counts is first adapted to them."""

    data: SparseData

    def with_noise(self, terms: Terms) -> State:
        data, likelihood = self.data, self.model.likelihood
        variance = data.residual(terms) / data.n_observed + data.floor
        state = self.model.start(terms, likelihood.start(data, 1 / variance))
        if not isinstance(likelihood, SparsePoisson):
            return state
        noise = likelihood.at(state.structure, state.factors, state.core, state.noise).noise
        return replace(state, noise=noise)

    def embedded(self, blocks: Sequence[Block]) -> State | None:
        terms = self.limits.embed([conformed(block, self.model) for block in blocks])
        return None if terms is None else self.with_noise(terms)

    def state_of(self, blocks: Sequence[Block], noise: Noise) -> State | None:
        if self.limits.slots([block.core.shape for block in blocks]) is None:
            return None
        if blocks and isinstance(self.model.likelihood, SparsePoisson):
            terms = Terms.from_blocks([conformed(block, self.model) for block in blocks])
            blocks = multiplied(terms, self.data, 2 * SETTINGS.sparse_sweeps).terms.blocks()
        return self.embedded(blocks)


@dataclass(frozen=True, eq=False)
class SparseSearch(Search):
    data: SparseData

    @property
    def _counts(self) -> bool:
        return isinstance(self.model.likelihood, SparsePoisson)

    @cached_property
    def _direct(self) -> SparseCompetition:
        return SparseCompetition(self.data, self.model, self.limits, self.rng)

    def _from_the_core(self, best: State | None) -> list[Block]:
        data, counts = self.data, self._counts
        weights = [1 / share if counts else None for share in data.shares]
        guess, own_squares = None if best is None else best.terms, data.complete and not counts
        compression = compress_sparse(data, weights, self.limits, self.rng, guess, own_squares)
        direct = Competition(data, self.model, self.limits, self.rng, compression, weights)
        winner = self._on_the_core(direct, best, best is None, ())
        return reweighted(blocks_in_use(winner), weights, -0.5)

    def _drawn(self, ranks: Sequence[tuple[int, ...]], share: float = 1.0) -> list[Block]:
        """Random blocks with this share of the data's size. Data of one sign get such blocks."""
        data = self.data
        nonnegative = self._is_rigid or bool(data.listed.min(initial=0) >= 0)
        terms = random_terms(data.shape, tuple(ranks), self.rng, nonnegative)
        if self._counts:
            size = data.noise_level * data.size / total_rate(terms)
        else:
            coupling = Coupling(terms.structure, [u.T @ u for u in terms.factors])
            size = np.sqrt(data.size / (terms.core @ coupling.apply(terms.core)))
        return replace(terms, core=share * size * terms.core).blocks()

    def _filled_up(self, blocks: list[Block]) -> list[Block]:
        """With random blocks in the places of the structure that these leave empty."""
        ranks, slots = self.limits.ranks or (), self.limits.slots([b.core.shape for b in blocks])
        empty = [rank for t, rank in enumerate(ranks) if t not in (slots or ())]
        return [*blocks, *self._drawn(empty, SETTINGS.added_share)] if empty else blocks

    def _polished(self, blocks: Sequence[Block]) -> Point:
        plain = self.model.as_least_squares()
        terms = Terms.from_blocks([conformed(block, plain) for block in blocks])
        if self._counts:
            return multiplied(terms, self.data, SETTINGS.sparse_sweeps)
        state = polish(terms, self.data, plain, SETTINGS.sparse_sweeps)
        return Point(state.terms, state.elbo)

    def _n_random(self) -> int:
        work = max(len(self.data.coordinates), sum(self.data.shape)) * max(self.limits.widths)
        affordable = min(max(SETTINGS.sparse_start_budget // work, 1), SETTINGS.most_random_starts)
        return self.n_init or {"auto": affordable, "svd": 0, "random": 1}[self.method]

    def _raced(self) -> State:
        """For a given structure, where a point estimate cannot win by fitting noise."""
        ranks = self.limits.ranks
        assert ranks is not None
        starts = [] if self.method == "random" else [self._filled_up(self._from_the_core(None))]
        points = list(map(self._polished, starts))
        points += [self._polished(self._drawn(ranks)) for _ in range(self._n_random())]
        made = len(points)
        while len(points) > 1:
            points.sort(key=lambda point: -point.fit)
            agreed = sum(point.fit > points[0].fit - self._enough for point in points)
            points = [self._polished(p.terms.blocks()) for p in points[: len(points) // 2]]
        self.tally.n_starts = 0
        self.tally.count(made, agreed if made > 1 else 1, True)
        state = self._direct.embedded(points[0].terms.blocks())
        assert state is not None
        return state

    def _resized(self, best: State) -> State:
        """With blocks added, or else taken away, for as long as that raises the score."""
        direct, first = self._direct, best
        while True:
            added = self._drawn([(1,) * len(self.data.shape)], SETTINGS.added_share)
            grown = direct.challenge(best, [*blocks_in_use(best), *added], best.noise)
            if grown is None or len(blocks_in_use(grown)) <= len(blocks_in_use(best)):
                break
            best = grown
        while best is first and (smaller := direct.neighbour(best)) is not None:
            if direct.score(smaller) < direct.score(best) + SETTINGS.margin:
                break
            first = best = smaller
        return best

    def _completed(self, best: State) -> State:
        """With holes, each round sees what the fit so far leaves."""
        direct = self._direct
        if self.method != "svd" and (ranks := self.limits.ranks) is not None:
            blocks = self._polished(self._drawn(ranks)).terms.blocks()
            best = direct.challenge(best, blocks, best.noise) or best
        for _ in range(SETTINGS.later_rounds if self.method == "auto" else 0):
            previous = best = direct.settle(best)
            best = direct.challenge(best, self._from_the_core(best), best.noise) or best
            if best.elbo - previous.elbo < self._enough:
                break
        return direct.improve(best)

    def run(self, given: State | None = None) -> State:
        data, direct = self.data, self._direct
        if self.limits.ranks is not None and (data.complete or self._counts):
            return self._raced()
        blocks, noise = self._from_the_core(None), self.model.likelihood.start(data, 1.0)
        best = direct.challenge(given, blocks, noise)
        assert best is not None
        if self._counts:
            return self._resized(best)
        return best if data.complete else self._completed(best)

    def from_terms(self, terms: Terms, warm: bool) -> State:
        """From the user's start, which has the structure and the constraints."""
        if self._counts and not warm and self.model.learnt:
            terms = multiplied(terms, self.data, 1).terms  # which also gives it the counts' scale
            terms = Terms.from_blocks([conformed(block, self.model) for block in terms.blocks()])
        return self._direct.with_noise(terms)
