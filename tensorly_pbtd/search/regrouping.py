"""Starts in which a winner's columns are shared among equal blocks.

Blocks with nearly the same subspaces look like fewer, larger ones, and no move parts them.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..parts.model import Model
from ..parts.state import State
from ..structure.layout import Ranks
from ..structure.terms import Block, Terms
from .blocks import conformed, extract_supported_blocks, truncated
from .compression import Compression
from .least_squares import polish
from .limits import StructureLimits
from .starts import Start, Starts, estimate_score, random_terms
from .tally import ranks_in_use

#: A winner's columns are regrouped into equal blocks whose widest mode has each of these ranks.
_REGROUPED_SIDES = (2, 3, 4, 6)
#: The most columns in a mode of a winner that is regrouped. With more, each regrouping takes as
#: long as the whole first search.
_REGROUPED_COLUMNS = 14
#: The most core elements of a winner that is regrouped, which also bounds the time.
_REGROUPED_ELEMENTS = 800
#: Columns that a regrouping may have beyond the compression's supported directions, since the
#: weakest directions are in the noise.
_UNSEEN_DIRECTIONS = 1
#: A winner is regrouped if its blocks' subspaces have this mean squared cosine.
_ALIKE_SUBSPACES = 0.6
#: Least-squares sweeps in which alike blocks reach an optimum. Fewer do not show which is better.
_SWEEPS_TO_AN_OPTIMUM = 60
#: How often a block is drawn afresh. The best optimum takes about ten draws, and seldom over 30.
_REDRAWS = 30
#: The structures whose blocks are drawn afresh. One start tells the hopeless ones, but no more.
_REDRAWN_STRUCTURES = 2


def _sort_blocks(state: State) -> list[Block]:
    """Return the supported blocks with orthonormal factors, the largest first."""
    blocks = [conformed(block) for block in extract_supported_blocks(state)]
    return sorted(blocks, key=lambda block: -block.core.size)


def _has_alike_subspaces(blocks: Sequence[Block]) -> bool:
    """Return whether the first block and the others span much the same space in every mode."""
    for largest, *others in zip(*(block.factors for block in blocks), strict=True):
        span = np.linalg.qr(np.hstack(others))[0]
        squared_cosine = np.sum((span.T @ largest) ** 2) / min(span.shape[1], largest.shape[1])
        by_chance = span.shape[1] / len(span)
        if squared_cosine < max(_ALIKE_SUBSPACES, by_chance):
            return False
    return True


def may_hide_blocks(state: State, compression: Compression) -> bool:
    """Return whether more and smaller blocks, with nearly the same subspaces, might fit better.

    The signs are blocks with alike subspaces, or more columns than the signal has directions.
    """
    blocks = _sort_blocks(state)
    if len(blocks) < 2 or min(blocks[0].core.shape) < 2:
        return False
    widths = np.sum([block.core.shape for block in blocks], axis=0)
    return bool(np.any(widths > compression.supported)) or _has_alike_subspaces(blocks)


@dataclass(frozen=True, eq=False)
class Regrouping:
    """A regrouping makes starts of equal blocks, with about as many columns as a winner has.

    Attributes
    ----------
    compression : of the tensor, with its holes filled and its noise whitened
    limits : the structures that the starts may have
    rng : the source of all random draws
    """

    compression: Compression
    limits: StructureLimits
    rng: np.random.Generator

    def _list_structures(self, ranks: Ranks) -> Iterator[Ranks]:
        """Yield the structures of equal blocks that might replace a winner of these ranks."""
        widths = np.sum(ranks, axis=0)
        n_elements = sum(map(math.prod, ranks))
        if not 0 < n_elements <= _REGROUPED_ELEMENTS or widths.max() > _REGROUPED_COLUMNS:
            return
        # The weakest directions are in the noise, and a poor structure repeats others.
        n_columns = min(widths.max(), max(self.compression.supported) + _UNSEEN_DIRECTIONS)
        for side in _REGROUPED_SIDES:
            rank = tuple(np.ceil(side * widths / widths.max()).astype(int).tolist())
            n_blocks = round(n_columns / side)
            equal_ranks = (rank,) * n_blocks
            is_trivial = min(n_blocks, *rank) <= 1
            if not (is_trivial or equal_ranks == ranks or self.limits.slots(equal_ranks) is None):
                yield equal_ranks

    def _make_usual_start(self, ranks: Ranks) -> Start:
        fixed = StructureLimits.fixed(self.limits.shape, ranks)
        return Starts(self.compression, fixed, self.rng).automatic(None).starts[0]

    def _polish_with_new(self, kept: Sequence[Block], ranks: Ranks, sizes: Sequence[int]) -> State:
        """Return the least-squares fit of the core from the ``kept`` blocks and random new ones."""
        terms = Terms.from_blocks([*kept, *random_terms(sizes, ranks, self.rng).blocks()])
        data = self.compression.as_data(sizes)
        return polish(terms, data, Model.least_squares(len(sizes)), _SWEEPS_TO_AN_OPTIMUM)

    def _choose_sizes(self, ranks: Ranks) -> list[int]:
        """Return the shape of a core that holds the signal, and has room for every column."""
        wanted = np.maximum(np.sum(ranks, axis=0), self.compression.supported)
        return list(map(min, wanted.tolist(), self.compression.core.shape))

    def _redraw_blocks(self, fit: State) -> Start:
        """Return the best fit that comes of drawing its blocks afresh, one at a time."""
        ranks = fit.structure.ranks
        sizes = self._choose_sizes(ranks)
        for _ in range(_REDRAWS):
            kept = [conformed(block) for block in fit.terms.blocks()]
            del kept[self.rng.integers(len(kept))]
            trial = self._polish_with_new(kept, ranks[:1], sizes)
            if trial.elbo > fit.elbo:
                fit = trial
        return Start([truncated(block) for block in self.compression.lifted(fit.terms).blocks()])

    def make_starts(self, winner: State) -> list[Start]:
        """Return starts of the whitened tensor, each with a structure of its own.

        Where the winner's blocks are alike, the core's algebra is lost in the noise, and least
        squares has many optima. The likeliest structures are then searched at greater length.
        """
        structures = list(self._list_structures(ranks_in_use(winner)))
        if not _has_alike_subspaces(_sort_blocks(winner)):
            return [self._make_usual_start(ranks) for ranks in structures]
        fits = [self._polish_with_new([], ranks, self._choose_sizes(ranks)) for ranks in structures]
        fits.sort(key=lambda fit: -estimate_score(fit, self.limits))
        return [self._redraw_blocks(fit) for fit in fits[:_REDRAWN_STRUCTURES]]
