"""Proposals that change the structure in use: prune, grow and merge.

Each comes with a rough estimate of its gain in nats. The estimate only decides what is worth
trying, and in which order; the score decides what is kept.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..parts.model import Model
from ..structure.algebra import mode_dot, principal_axes, unfold
from ..structure.gram import GramForm
from ..structure.terms import Block, Terms
from .algebraic import joined
from .blocks import COLUMN_MARGIN, rebased, truncated
from .compression import Compression, noise_edge
from .limits import StructureLimits
from .score import element_price, priced_elements

#: Proposals of each kind that are tried. Their estimated gains rank them well.
_PROPOSALS_PER_KIND = 2
#: Pairs of blocks, the most overlapping first, that are looked at for a merge.
_MERGE_PAIRS = 15
#: Blocks share a vector in a mode if theirs have at least this cosine.
_SHARED_COSINE = 0.9
#: A pruning cuts the directions below this multiple of the strongest noise.
_PRUNING_MARGIN = 1.5
#: A merged block is cut below these multiples of the strongest noise, leniently first.
_MERGE_MARGINS = (2.0, 20.0)
#: A new block is proposed above this multiple of the strongest noise.
_BLOCK_MARGIN = 0.9
#: A pruning is tried if it loses up to this many times what it saves, since the estimate of its
#: loss ignores how the other blocks adapt.
_PRUNING_LENIENCY = 1.3
#: A merge is tried if it loses up to this share of its cost, since the other blocks have yet to
#: adapt.
_MERGE_LENIENCY = 0.1
#: A block's directions are examined if one may be worth less than this many times the block's cost.
_EXAMINED_BELOW = 2.0
#: Power iterations for the best rank-one term of a residual.
_RANK_ONE_ITERATIONS = 8
#: Keeps leverages finite where blocks repeat each other, in noise variances.
_LEVERAGE_RIDGE = 1e-3


class Proposal(NamedTuple):
    """A proposal is the model as it would be after one move.

    Attributes
    ----------
    promise : a rough estimate of the nats that the move adds to the score
    blocks : all blocks after the move, including those that it leaves alone
    """

    promise: float
    blocks: list[Block]


def _sort_by_promise(proposals: Iterable[Proposal]) -> list[Proposal]:
    """Return the most promising first. Those that differ only by rounding keep their order."""
    return sorted(proposals, key=lambda proposal: -round(proposal.promise, 3))


def _count_columns(blocks: Sequence[Block]) -> int:
    return sum(sum(block.core.shape) for block in blocks)


def fit_rank_one(tensor: np.ndarray) -> tuple[list[np.ndarray], float]:
    """Return the best rank-one term's unit vectors, each of shape (length, 1), and its weight."""
    vectors = [principal_axes(unfold(tensor, mode))[0][:, :1] for mode in range(tensor.ndim)]
    is_matrix = sum(length > 1 for length in tensor.shape) <= 2
    # A matrix's singular vectors are already right. One pass gives their signs and the weight.
    n_passes = 1 if is_matrix else 1 + _RANK_ONE_ITERATIONS
    for _ in range(n_passes):
        for mode in range(tensor.ndim):
            image = tensor
            for other in reversed(range(tensor.ndim)):
                if other != mode:
                    image = mode_dot(image, vectors[other].T, other)
            weight = float(np.linalg.norm(image))
            vectors[mode] = image.reshape(-1, 1) / max(weight, 1e-300)
    return vectors, weight


def _measure_overlaps(terms: Terms) -> np.ndarray:
    """Return the mean squared cosine of any two blocks' subspaces, in the mode where it peaks."""
    structure = terms.structure
    by_mode = []
    for owners, factor in zip(structure.column_blocks, terms.factors, strict=True):
        members = np.eye(len(structure.ranks))[owners]
        widths = members.sum(0)
        squares = members.T @ (factor.T @ factor) ** 2 @ members
        by_mode.append(squares / np.minimum.outer(widths, widths))
    return np.max(by_mode, axis=0)


@dataclass(frozen=True, eq=False)
class Moves:
    """The moves are the proposals that are one change of structure away from a fit.

    An *energy* is a sum of squares of the whitened tensor. A *cost* is what the score charges for
    parameters, in nats.

    Attributes
    ----------
    blocks : the fit's blocks in the whitened tensor, with columns of unit length
    variance : the noise variance of that tensor
    limits : the structures that a proposal may have
    model : says in which modes a block's columns may be mixed
    compression : of that tensor, which gives the residual. With None, there are only prunings.
    lenient : whether to include the prunings and merges that have no hope of winning
    """

    blocks: list[Block]
    variance: float
    limits: StructureLimits
    model: Model
    compression: Compression | None
    lenient: bool = False

    @cached_property
    def _flexible(self) -> bool:
        """Whether a block's columns may be mixed in every mode."""
        return not any(map(self.model.rigid, range(len(self.limits.shape))))

    def _column_cost(self, mode: int, energy: float | np.ndarray) -> float:
        """Return about the total KL divergence of columns that carry these energies."""
        length = self.limits.shape[mode]
        signal_to_noise = energy / self.variance / length
        return float(np.sum((length - 1) / 2 * (1 + np.log1p(signal_to_noise))))

    def _cost(self, block: Block) -> float:
        """Return about the nats that the score charges for a block's core and columns."""
        cost = element_price(self.limits) * priced_elements(self.limits, block.core.shape)
        for mode, length in enumerate(self.limits.shape):
            energies = np.sum(unfold(block.core, mode) ** 2, axis=1)
            # Columns that are orthogonal to each other have fewer free entries.
            free_share = 1 - (len(energies) - 1) / (2 * length)
            cost += self._column_cost(mode, energies) * free_share
        return cost

    @cached_property
    def _costs(self) -> list[float]:
        return [self._cost(block) for block in self.blocks]

    def _nats(self, energy: float) -> float:
        """Return what explaining this energy adds to the log likelihood."""
        return energy / (2 * self.variance)

    def _replace_blocks(self, numbers: Sequence[int], new: Sequence[Block]) -> list[Block]:
        """Return the blocks without those of these numbers, and with the new ones at the end."""
        kept = [block for number, block in enumerate(self.blocks) if number not in numbers]
        return [*kept, *new]

    def _has_room(self, replaced: Sequence[int], ranks: Sequence[Sequence[int]]) -> bool:
        """Return whether the limits allow blocks of these ranks in place of the ``replaced``."""
        kept = [block.core.shape for block in self._replace_blocks(replaced, [])]
        return self.limits.slots([*kept, *ranks]) is not None

    def _drop_direction(
        self, block: Block, mode: int, leverage: np.ndarray
    ) -> tuple[float, list[Block]]:
        """Return the energy lost with the block's least needed direction, and what remains.

        What remains is one smaller block, or none. A rigid mode can only lose a whole column.
        """
        width = len(leverage)
        if self.model.rigid(mode):
            weakest = int(np.argmax(leverage.diagonal()))
            largest = leverage[weakest, weakest]
            kept_axes = np.delete(np.eye(width), weakest, axis=1)
        else:
            values, axes = np.linalg.eigh(leverage)
            largest = values[-1]
            kept_axes = axes[:, :-1]
        loss = 1 / largest
        if width == 1:
            return loss, []
        smaller = rebased(block, mode, block.factors[mode] @ kept_axes, kept_axes.T)
        if self._flexible:
            smaller = truncated(smaller)
        return loss, [smaller]

    def _find_leverages(self) -> list[list[np.ndarray]]:
        """Return a leverage matrix, of shape (width, width), for each block and then each mode.

        It is the block's part of the inverse of the mode's normal equations. So its own inverse is
        the energy that only that block's columns can explain.
        """
        terms = Terms.from_blocks(self.blocks)
        gram_form = GramForm(terms.structure, [factor.T @ factor for factor in terms.factors])
        by_mode = []
        for mode, slices in enumerate(terms.structure.columns):
            quadratic = gram_form.rows(mode, terms.core)
            ridge = _LEVERAGE_RIDGE * self.variance + 1e-14 * quadratic.diagonal()
            inverse = np.linalg.inv(quadratic + np.diag(ridge))
            by_mode.append([inverse[columns, columns] for columns in slices])
        return [list(matrices) for matrices in zip(*by_mode, strict=True)]

    def _prune_block(self, number: int, leverages: Sequence[np.ndarray]) -> Iterator[Proposal]:
        """Yield proposals to drop one block, or one of its directions.

        Of those that leave the same shape, only the one that loses least is proposed.
        """
        block = self.blocks[number]
        cost = self._costs[number]
        # From the shape that remains, to the energy that is lost and the blocks that remain.
        options: dict[tuple[int, ...], tuple[float, list[Block]]] = {}
        options[()] = (float(np.sum(block.core**2)), [])
        for mode, leverage in enumerate(leverages):
            # The trace bounds the largest eigenvalue, so no direction loses less than its inverse.
            if self.lenient or self._nats(1 / leverage.trace()) < _EXAMINED_BELOW * cost:
                loss, rest = self._drop_direction(block, mode, leverage)
                shape = rest[0].core.shape if rest else ()
                if shape not in options or loss <= options[shape][0]:
                    options[shape] = (loss, rest)
        for loss, rest in options.values():
            saved = cost - sum(map(self._cost, rest))
            lost = self._nats(loss)
            if self.lenient or lost < _PRUNING_LENIENCY * saved:
                yield Proposal(saved - lost, self._replace_blocks([number], rest))

    def prunings(self) -> Iterator[Proposal]:
        """Propose to drop directions or blocks that are faint, or that others could make up for.

        Single ones come first. Then come all faint blocks at once, and all faint directions.
        """
        if not self.blocks:
            return
        for number, leverages in enumerate(self._find_leverages()):
            yield from self._prune_block(number, leverages)

        costs = self._costs
        faint = [
            number
            for number, block in enumerate(self.blocks)
            if self._nats(np.sum(block.core**2)) < costs[number]
        ]
        if len(faint) > 1:
            saved = sum(costs[number] for number in faint)
            yield Proposal(saved, self._replace_blocks(faint, []))

        if self._flexible:
            cut = [truncated(block, None, self.variance, _PRUNING_MARGIN) for block in self.blocks]
            if _count_columns(self.blocks) - _count_columns(cut) > 1:
                yield Proposal(sum(costs) - sum(map(self._cost, cut)), cut)

    @cached_property
    def _residual(self) -> Block:
        """What the blocks leave of the compressed tensor, as a block in the compression's bases."""
        assert self.compression is not None
        core = self.compression.core
        if self.blocks:
            core = core - self.compression.lowered(Terms.from_blocks(self.blocks)).to_tensor()
        return Block(core, self.compression.bases)

    def _project_residual(self, block: Block, modes: Sequence[int]) -> np.ndarray:
        """Return the residual outside the block's subspaces in ``modes``, and inside in the rest.

        The axes of ``modes`` come first, with the compression's sizes. The others have the block's.
        """
        residual, bases = self._residual
        # The other modes go first, since they shrink the array.
        for mode in sorted(range(block.core.ndim), key=lambda mode: mode in modes):
            columns = bases[mode].T @ block.factors[mode]
            if mode in modes:
                projection = np.eye(len(columns)) - columns @ columns.T
            else:
                projection = columns.T
            residual = mode_dot(residual, projection, mode)
        return np.moveaxis(residual, modes, range(len(modes)))

    def _widen_block(self, number: int, modes: Sequence[int]) -> Proposal | None:
        """Propose one more column for a block in each of ``modes``, along the residual.

        There is no proposal if the limits forbid it, or if the residual there is like noise.
        """
        block = self.blocks[number]
        added = [int(mode in modes) for mode in range(block.core.ndim)]
        rank = [width + more for width, more in zip(block.core.shape, added, strict=True)]
        # No mode can have a higher rank than the product of the others.
        if max(rank) ** 2 > math.prod(rank) or not self._has_room([number], [rank]):
            return None

        residual = self._project_residual(block, modes)
        outer_shape = residual.shape[: len(modes)]
        inner_shape = residual.shape[len(modes) :]
        vectors, weight = fit_rank_one(residual.reshape(*outer_shape, -1))
        room = [self.limits.shape[mode] - block.core.shape[mode] for mode in modes]
        edge = noise_edge(*room, math.prod(inner_shape))
        if weight**2 < COLUMN_MARGIN * edge * self.variance:
            return None

        *new_columns, new_elements = vectors
        core = np.pad(block.core, [(0, more) for more in added])
        corner = tuple(-1 if more else slice(None) for more in added)
        core[corner] = weight * new_elements.reshape(inner_shape)
        bases = self._residual.factors
        factors = list(block.factors)
        for mode, column in zip(modes, new_columns, strict=True):
            factors[mode] = np.hstack([factors[mode], bases[mode] @ column])
        wider = Block(core, factors)
        promise = self._nats(weight**2) + self._costs[number] - self._cost(wider)
        return Proposal(promise, self._replace_blocks([number], [wider]))

    def _add_component(self) -> Proposal | None:
        """Propose the residual's best rank-one term as a new block, unless it is like noise."""
        rank = (1,) * len(self.limits.shape)
        if not self._has_room([], [rank]):
            return None
        residual, bases = self._residual
        vectors, weight = fit_rank_one(residual)
        if weight**2 > _BLOCK_MARGIN * noise_edge(*self.limits.shape) * self.variance:
            factors = [basis @ vector for basis, vector in zip(bases, vectors, strict=True)]
            block = Block(np.full(rank, weight), factors)
            return Proposal(self._nats(weight**2) - self._cost(block), [*self.blocks, block])
        return None

    def growths(self) -> Iterator[Proposal]:
        """Propose a rank-one block, or more columns for a block, where the residual has structure.

        A block may grow in one mode, in two, or in all at once.
        """
        proposal = self._add_component()
        if proposal is not None:
            yield proposal
        if self.limits.is_cp:
            return
        order = len(self.limits.shape)
        mode_sets: list[tuple[int, ...]] = []
        for count in sorted({1, 2, order}):
            mode_sets += combinations(range(order), count)
        for number in range(len(self.blocks)):
            for modes in mode_sets:
                proposal = self._widen_block(number, modes)
                if proposal is not None:
                    yield proposal

    def _list_cuts(self, parts: Sequence[Block]) -> Iterator[tuple[Sequence[int], float]]:
        """Yield ways to cut a merged block down, each as its most ranks and a noise margin.

        If all parts have nearly the same single vector in some modes, the first way keeps those
        modes at rank one. The other ways cut at the noise.
        """
        most = list(self.limits.largest)
        for mode, columns in enumerate(zip(*(part.factors for part in parts), strict=True)):
            vectors = np.hstack(columns)
            has_one_each = vectors.shape[1] == len(parts)
            if has_one_each and np.abs(vectors.T @ vectors).min() > _SHARED_COSINE:
                most[mode] = 1
        if tuple(most) != self.limits.largest:
            yield most, 0.0
        for margin in _MERGE_MARGINS:
            yield self.limits.largest, margin

    def _merge_blocks(self, numbers: Sequence[int]) -> Proposal | None:
        """Propose these blocks as one, by the first cut that is hopeful and fits the limits."""
        parts = [self.blocks[number] for number in numbers]
        joint, residual = joined(parts, self._residual)
        for most, margin in self._list_cuts(parts):
            merged = truncated(joint, most, self.variance, margin)
            # It gains the residual within the joint subspaces, and loses what is cut off.
            gained = np.sum(merged.core**2) - np.sum(joint.core**2) + np.sum(residual**2)
            cost = self._cost(merged)
            promise = self._nats(gained) - cost + sum(self._costs[number] for number in numbers)
            is_hopeful = self.lenient or promise > -_MERGE_LENIENCY * cost
            if is_hopeful and self._has_room(numbers, [merged.core.shape]):
                return Proposal(promise, self._replace_blocks(numbers, [merged]))
        return None

    def merges(self) -> Iterator[Proposal]:
        """Propose to join two blocks that share directions, or that the residual couples."""
        if self.limits.is_cp or not self._flexible or len(self.blocks) < 2:
            return
        overlaps = _measure_overlaps(Terms.from_blocks(self.blocks))
        pairs = sorted(combinations(range(len(self.blocks)), 2), key=lambda pair: -overlaps[pair])
        for pair in pairs[:_MERGE_PAIRS]:
            proposal = self._merge_blocks(pair)
            if proposal is not None:
                yield proposal

    def proposals(self, tidy_first: bool, first: str = "") -> Iterator[tuple[str, list[Block]]]:
        """Yield the best few proposals of each kind, as the kind's name and the blocks.

        The kind named ``first`` leads, and the others follow from the cheapest. With
        ``tidy_first``, the blocks as they are come before all, which drops unsupported columns.
        """
        if tidy_first:
            yield first or "tidying", self.blocks
        kinds = [self.prunings]
        if self.compression is not None:
            kinds += [self.merges, self.growths]
        kinds.sort(key=lambda kind: kind.__name__ != first)
        for kind in kinds:
            for proposal in _sort_by_promise(kind())[:_PROPOSALS_PER_KIND]:
                yield kind.__name__, proposal.blocks
