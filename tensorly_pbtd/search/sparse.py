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
from ..model.cores.nonnegative import NonNegativeCore
from ..model.factors.nonnegative import NonNegative
from ..model.likelihoods.sparse_poisson import SparsePoisson, exposure
from ..model.model import Model
from ..model.state import Noise, State
from ..structure.coupling import Coupling
from ..structure.terms import Block, Terms
from .blocks import blocks_in_use, conformed, reweighted
from .competition import Competition
from .least_squares import polish
from .multiplicative import Point, multiplied
from .rounds import Search
from .settings import SETTINGS, SPARSE
from .starts import random_terms
from .subspaces import compress_sparse


def _most_spare(blocks: Sequence[Block]) -> tuple[int, float]:
    """The block of counts that another could best take over, and how far the two overlap.

    The other can change in one mode, so what is lost is the counts times how unlike they are in the
    rest.
    """
    margins, totals = [], []
    for core, factors in blocks:
        terms = Terms.from_blocks([Block(core, factors)])
        sums = [u.sum(0, keepdims=True) for u in factors]
        own = [terms.with_factors([*sums[:n], u, *sums[n + 1 :]]) for n, u in enumerate(factors)]
        margins.append([margin.to_tensor().ravel() for margin in own])
        totals.append(margins[-1][0].sum())
    roots = [np.sqrt(np.array(mode) / np.c_[totals]) for mode in zip(*margins, strict=True)]
    overlaps = np.sort([root @ root.T for root in roots], axis=0)[1:].prod(0)
    np.fill_diagonal(overlaps, 0)
    spare = int(np.argmin(totals * -np.log(np.maximum(overlaps.max(1), 1e-6))))
    return spare, float(overlaps[spare].max())


@dataclass(frozen=True, eq=False)
class SparseCompetition(Competition):
    """Each start gets the noise that it leaves, and one for counts is first adapted to them."""

    data: SparseData

    def with_noise(self, terms: Terms) -> State:
        data, likelihood = self.data, self.model.likelihood
        variance = data.residual(terms) / data.n_observed + data.floor
        return self.model.start(terms, likelihood.start(data, 1 / variance))

    def advanced(self, state: State) -> State:
        return self._ascend(state, SETTINGS.trial_sweeps)

    def embedded(self, blocks: Sequence[Block]) -> State | None:
        terms = self.limits.embed([conformed(block, self.model) for block in blocks])
        return None if terms is None else self.with_noise(terms)

    def state_of(self, blocks: Sequence[Block], noise: Noise) -> State | None:
        if self.limits.slots([block.core.shape for block in blocks]) is None:
            return None
        if blocks and isinstance(self.model.likelihood, SparsePoisson):
            terms = Terms.from_blocks([conformed(block, self.model) for block in blocks])
            blocks = multiplied(terms, self.data, 2 * SPARSE.sparse_sweeps).terms.blocks()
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
        search = self
        if counts:  # the core has Gaussian noise
            families = (NonNegative(),) * len(data.shape)
            search = replace(self, model=Model(families, NonNegativeCore(self.model.core.prior)))
        winner = search._on_the_core(direct, best, best is None, ())
        return reweighted(blocks_in_use(winner), weights, -0.5)

    def _drawn(self, ranks: Sequence[tuple[int, ...]], share: float = 1.0) -> list[Block]:
        """Random blocks with this share of the data's size. Data of one sign get such blocks."""
        data = self.data
        nonnegative = self._is_rigid or bool(data.listed.min(initial=0) >= 0)
        terms = random_terms(data.shape, tuple(ranks), self.rng, nonnegative)
        if self._counts:
            size = data.values.sum() / (terms.core @ exposure(terms, data, None))
        else:
            coupling = Coupling(terms.structure, [u.T @ u for u in terms.factors])
            size = np.sqrt(data.size / (terms.core @ coupling.apply(terms.core)))
        return replace(terms, core=share * size * terms.core).blocks()

    def _filled_up(self, blocks: list[Block]) -> list[Block]:
        """With random blocks in the places of the structure that these leave empty."""
        ranks, slots = self.limits.ranks or (), self.limits.slots([b.core.shape for b in blocks])
        empty = [rank for t, rank in enumerate(ranks) if t not in (slots or ())]
        return [*blocks, *self._drawn(empty, SPARSE.added_share)] if empty else blocks

    def _polished(self, blocks: Sequence[Block]) -> Point:
        plain = self.model.as_least_squares()
        terms = Terms.from_blocks([conformed(block, plain) for block in blocks])
        if self._counts:
            return multiplied(terms, self.data, SPARSE.sparse_sweeps)
        state = polish(terms, self.data, plain, SPARSE.sparse_sweeps)
        return Point(state.terms, state.elbo)

    def _n_random(self) -> int:
        work = max(len(self.data.coordinates), sum(self.data.shape)) * max(self.limits.widths)
        affordable = min(max(SPARSE.sparse_start_budget // work, 1), SETTINGS.most_random_starts)
        return self.n_init or {"auto": affordable, "svd": 0, "random": 1}[self.method]

    def _raced(self, found: list[Block] | None) -> State:
        """The best of the core's blocks and of random ones, in the structure that was given."""
        ranks = self.limits.ranks
        assert ranks is not None
        points = [] if found is None else [self._polished(self._filled_up(found))]
        points += [self._polished(self._drawn(ranks)) for _ in range(self._n_random())]
        made, agreed = len(points), 1
        while len(points) > 1:
            points.sort(key=lambda point: -point.fit)
            agreed = max(agreed, sum(p.fit > points[0].fit - self._enough for p in points))
            points = [self._polished(p.terms.blocks()) for p in points[: len(points) // 2]]
        self.tally.count(made - (found is not None), agreed, True)
        state = self._direct.embedded(points[0].terms.blocks())
        assert state is not None
        return state

    def _grown(self, best: State) -> State:
        """With random components added, for as long as that raises the score."""
        direct, single = self._direct, (1,) * len(self.data.shape)
        while True:
            blocks = blocks_in_use(best)
            larger = [*blocks, *self._drawn([single], SPARSE.added_share if blocks else 1.0)]
            if self.limits.slots([block.core.shape for block in larger]) is None:
                return best
            for _ in range(0 if self._counts else SPARSE.polishes_with_holes):
                larger = self._polished(larger).terms.blocks()
            grown = direct.challenge(best, larger, best.noise)
            if grown is None or len(blocks_in_use(grown)) <= len(blocks):
                return grown or best
            best = grown

    def _shrunk(self, best: State) -> State:
        """With blocks taken away, for as long as that raises the score."""
        while len(blocks := blocks_in_use(best)) > 1:
            spare = _most_spare(blocks)[0]
            smaller = self._direct.challenge(best, blocks[:spare] + blocks[spare + 1 :], best.noise)
            if smaller is None or smaller is best:
                break
            best = smaller
        return best

    def _has_split(self, state: State) -> bool:
        blocks = blocks_in_use(state)
        return self._counts and len(blocks) > 1 and _most_spare(blocks)[1] > SPARSE.split_overlap

    def _completed(self, best: State) -> State:
        """With holes, each round sees what the fit so far leaves."""
        direct = self._direct
        for _ in range(SETTINGS.later_rounds):
            previous = best = direct.settle(best)
            best = direct.challenge(best, self._from_the_core(best), best.noise) or best
            if best.elbo - previous.elbo < self._enough:
                break
        return direct.improve(self._grown(best))

    def run(self, given: State | None = None) -> State:
        data, direct, ranks = self.data, self._direct, self.limits.ranks
        found = None if ranks and self.method == "random" else self._from_the_core(None)
        has_holes = not (data.complete or self._counts)
        if ranks is not None:
            given = self._raced(found)
            is_doubtful = has_holes or self._has_split(given)
            # A point estimate uses all the room that it has, so a smaller start must be heard too.
            if found is None or (len(found) == len(ranks) and not is_doubtful):
                return given
            given = direct.advanced(given)
        assert found is not None
        best = direct.challenge(given, found, self.model.likelihood.start(data, 1.0))
        assert best is not None
        if self._counts:
            smaller = self._shrunk(best)
            return self._grown(best) if smaller is best else smaller
        return self._completed(best) if has_holes and self.method == "auto" else best

    def from_terms(self, terms: Terms, warm: bool) -> State:
        """From the user's start, which has the structure and the constraints."""
        if self._counts and not warm and self.model.learnt:
            terms = multiplied(terms, self.data, 1).terms  # which also gives it the counts' scale
            terms = Terms.from_blocks([conformed(block, self.model) for block in terms.blocks()])
        return self._direct.with_noise(terms)
