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


def _find_margins(block: Block) -> list[np.ndarray]:
    """Return, for each mode, the block's sum over all other modes: a vector of that length."""
    terms = Terms.from_blocks([block])
    sums = [factor.sum(0, keepdims=True) for factor in block.factors]
    margins = []
    for mode, factor in enumerate(block.factors):
        summed = terms.with_factors([*sums[:mode], factor, *sums[mode + 1 :]])
        margins.append(summed.to_tensor().ravel())
    return margins


def _find_spare_block(blocks: Sequence[Block]) -> tuple[int, float]:
    """Return the number of the block that another could best take over, and how far they overlap.

    In one mode, the overlap is the Bhattacharyya coefficient of the two blocks' margins, from zero
    to one. The other block can change in one mode, so the least alike is left out of the product.
    What is lost is about the spare block's counts times minus the log of that product.
    """
    margins = [_find_margins(block) for block in blocks]
    totals = np.array([own[0].sum() for own in margins])
    by_mode = []
    for mode_margins in zip(*margins, strict=True):
        roots = np.sqrt(np.array(mode_margins) / totals[:, None])
        by_mode.append(roots @ roots.T)
    overlaps = np.sort(by_mode, axis=0)[1:].prod(0)
    np.fill_diagonal(overlaps, 0)
    closest = overlaps.max(1)
    losses = totals * -np.log(np.maximum(closest, 1e-6))
    spare = int(np.argmin(losses))
    return spare, float(closest[spare])


class CountCompetition(SparseCompetition):
    """This is a competition on sparse counts, in which multiplicative steps adapt each start."""

    def state_of(self, blocks: Sequence[Block], noise: Noise) -> State | None:
        if blocks and self.limits.slots([block.core.shape for block in blocks]) is not None:
            terms = Terms.from_blocks([conformed(block, self.model) for block in blocks])
            blocks = multiplied(terms, self.data, 2 * SPARSE_SWEEPS).terms.blocks()
        return self.embedded(blocks)


@dataclass(frozen=True, eq=False)
class CountSearch(SparseSearch):
    """This is the search on sparse counts, with multiplicative steps in place of least squares.

    It ends by taking blocks away, or else by adding some. Its fields are those of ``SparseSearch``.
    """

    @cached_property
    def _direct(self) -> CountCompetition:
        return CountCompetition(self.data, self.model, self.limits, self.rng)

    def _first_blocks(self) -> list[Block]:
        """Return the non-negative blocks that win on a compression of the whitened counts."""
        families = (NonNegative(),) * len(self.data.shape)
        gaussian = Model(families, NonNegativeCore(self.model.core.prior))  # as the core's noise is
        weights = [1 / share for share in self.data.shares]  # a count's variance is its mean
        return self._search_core(None, weights, gaussian)

    def _scale_for(self, terms: Terms) -> float:
        """Return the multiplier that makes these terms add up to the total count."""
        total_rate = terms.core @ exposure(terms, self.data, None)
        return float(self.data.values.sum() / total_rate)

    def _polish_terms(self, terms: Terms) -> Point:
        return multiplied(terms, self.data, SPARSE_SWEEPS)

    def _shrink(self, best: State) -> State:
        """Return the state with blocks taken away, for as long as that raises the score."""
        while True:
            blocks = extract_supported_blocks(best)
            if len(blocks) <= 1:
                return best
            spare, _ = _find_spare_block(blocks)
            rest = blocks[:spare] + blocks[spare + 1 :]
            smaller = self._direct.challenge(best, rest, best.noise)
            if smaller is None or smaller is best:
                return best
            best = smaller

    def _may_do_better(self, raced: State) -> bool:
        """Return whether two of the race's blocks may be the halves of one."""
        blocks = extract_supported_blocks(raced)
        if len(blocks) <= 1:
            return False
        _, overlap = _find_spare_block(blocks)
        return overlap > _SPLIT_OVERLAP

    def _drop_idle(self, best: State) -> State:
        """Return the state without the blocks that have switched off, if the rank is open."""
        blocks = extract_supported_blocks(best)
        if self.limits.ranks is not None or len(blocks) in (0, len(best.structure.ranks)):
            return best
        tidy = self._direct.trial(blocks, best.noise, -np.inf)
        if tidy is None or tidy.elbo < best.elbo:
            return best
        return tidy

    def _finish(self, best: State) -> State:
        """Return the state with fewer blocks if that helps, and otherwise try more."""
        smaller = self._shrink(best)
        return self._drop_idle(self._grow(best) if smaller is best else smaller)

    def from_terms(self, terms: Terms, warm: bool) -> State:
        terms = fitted_into(terms, self.limits, self.model, reorient=not warm)
        if not warm and self.model.learnt:
            terms = multiplied(terms, self.data, 1).terms  # which also gives it the counts' scale
            terms = Terms.from_blocks([conformed(block, self.model) for block in terms.blocks()])
        return self._direct.with_noise(terms)
