"""The search on sparse counts, whose starts are polished by multiplicative steps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..parts.cores.nonnegative import NonNegativeCore
from ..parts.factors.nonnegative import NonNegative
from ..parts.likelihoods.sparse_poisson import exposure
from ..parts.model import Model
from ..parts.state import Noise, State
from ..structure.terms import Block, Terms
from .blocks import conformed, extract_supported_blocks
from .given import fitted_into
from .multiplicative import Point, multiplied
from .sparse import SPARSE_SWEEPS, SparseCompetition, SparseSearch

#: Blocks of counts that overlap by this much may be the halves of one.
_SPLIT_OVERLAP = 0.5


def _most_spare(blocks: Sequence[Block]) -> tuple[int, float]:
    """Return the block of counts that another could best take over, and how far the two overlap.

    The other can change in one mode, so what is lost is the counts times how unlike they are in the
    rest.
    """
    margins = []
    totals = []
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


class CountCompetition(SparseCompetition):
    """Each start is first adapted to the counts."""

    def state_of(self, blocks: Sequence[Block], noise: Noise) -> State | None:
        if blocks and self.limits.slots([block.core.shape for block in blocks]) is not None:
            terms = Terms.from_blocks([conformed(block, self.model) for block in blocks])
            blocks = multiplied(terms, self.data, 2 * SPARSE_SWEEPS).terms.blocks()
        return self.embedded(blocks)


@dataclass(frozen=True, eq=False)
class CountSearch(SparseSearch):
    @cached_property
    def _direct(self) -> CountCompetition:
        return CountCompetition(self.data, self.model, self.limits, self.rng)

    def _first_blocks(self) -> list[Block]:
        families = (NonNegative(),) * len(self.data.shape)
        gaussian = Model(families, NonNegativeCore(self.model.core.prior))  # as the core's noise is
        return self._search_core(None, [1 / share for share in self.data.shares], gaussian)

    def _scale_for(self, terms: Terms) -> float:
        return float(self.data.values.sum() / (terms.core @ exposure(terms, self.data, None)))

    def _polish_terms(self, terms: Terms) -> Point:
        return multiplied(terms, self.data, SPARSE_SWEEPS)

    def _shrink(self, best: State) -> State:
        """With blocks taken away, for as long as that raises the score."""
        while len(blocks := extract_supported_blocks(best)) > 1:
            spare = _most_spare(blocks)[0]
            smaller = self._direct.challenge(best, blocks[:spare] + blocks[spare + 1 :], best.noise)
            if smaller is None or smaller is best:
                break
            best = smaller
        return best

    def _may_do_better(self, raced: State) -> bool:
        blocks = extract_supported_blocks(raced)
        return len(blocks) > 1 and _most_spare(blocks)[1] > _SPLIT_OVERLAP

    def _finish(self, best: State) -> State:
        smaller = self._shrink(best)
        if smaller is best:
            return self._grow(best)
        return smaller

    def from_terms(self, terms: Terms, warm: bool) -> State:
        terms = fitted_into(terms, self.limits, self.model, not warm)
        if not warm and self.model.learnt:
            terms = multiplied(terms, self.data, 1).terms  # which also gives it the counts' scale
            terms = Terms.from_blocks([conformed(block, self.model) for block in terms.blocks()])
        return self._direct.with_noise(terms)
