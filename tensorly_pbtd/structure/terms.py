"""Sums of block terms with no uncertainty."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .. import extension
from .algebra import batch_mode_dot
from .gram import GramForm
from .layout import Structure, structure_of


class Block(NamedTuple):
    """A block is one Tucker term: a core, multiplied along each mode by a factor.

    Attributes
    ----------
    core : ndarray of shape (D_1, ..., D_N)
    factors : list of ndarray
        For each mode, (I, D).
    """

    core: np.ndarray
    factors: list[np.ndarray]


@dataclass(frozen=True, eq=False)
class Terms:
    """This is a sum of block terms with given values, and no uncertainty.

    Attributes
    ----------
    structure : Structure
        Where each block's columns and core elements lie.
    core : ndarray of shape (size,)
        All cores, end to end.
    factors : tuple of ndarray
        For each mode, all blocks' columns side by side, (I, R).
    """

    structure: Structure
    core: np.ndarray
    factors: tuple[np.ndarray, ...]

    @classmethod
    def from_blocks(cls, blocks: Sequence[Block]) -> Terms:
        """Return the sum of these blocks, in their order."""
        structure = structure_of(tuple(block.core.shape for block in blocks))
        core = np.concatenate([block.core.ravel() for block in blocks])
        by_mode = zip(*(block.factors for block in blocks), strict=True)
        return cls(structure, core, tuple(np.hstack(factors) for factors in by_mode))

    @classmethod
    def zero(cls, shape: Sequence[int]) -> Terms:
        """Return the empty model: one rank-one block that is switched off."""
        factors = [np.zeros((length, 1)) for length in shape]
        return cls.from_blocks([Block(np.zeros((1,) * len(shape)), factors)])

    def blocks(self) -> list[Block]:
        """Split the sum into its blocks, whose arrays are views of these."""
        columns = self.structure.columns
        return [
            Block(core, [factor[:, columns[n][t]] for n, factor in enumerate(self.factors)])
            for t, core in enumerate(self.structure.cores(self.core))
        ]

    def with_factor(self, mode: int, factor: np.ndarray) -> Terms:
        """Return the same terms with one mode's factor replaced."""
        return self.with_factors(factor if n == mode else u for n, u in enumerate(self.factors))

    def with_factors(self, factors: Iterable[np.ndarray]) -> Terms:
        return Terms(self.structure, self.core, tuple(factors))

    def squared_distance(self, other: Terms) -> float:
        """Return the sum of squares of the difference between two models.

        It comes from Gram matrices, so it has the rounding error of their own sums of squares.
        """
        negated = replace(other, core=-other.core)
        difference = Terms.from_blocks([*self.blocks(), *negated.blocks()])
        gram_form = GramForm(difference.structure, [u.T @ u for u in difference.factors])
        return max(float(difference.core @ gram_form.apply(difference.core)), 0.0)

    def design(self, mode: int, others: Sequence[int]) -> np.ndarray:
        """Return what each column of ``mode`` multiplies: the cores times all other factors.

        ``others`` lists the other modes in the order wanted. The shape is (R, their lengths), and
        the mode's factor times the design is the full tensor.
        """
        lengths = [len(self.factors[n]) for n in others]
        factors = [self.factors[n] for n in (mode, *others)]
        if self.structure.runs_compiled and self.core.dtype == np.float64:
            layout, index = self.structure.transposed((mode, *others))
            make_design = extension.get_extension().make_design
            return make_design(layout.compiled, self.core[index], factors).reshape(-1, *lengths)
        parts = []
        for group in self.structure.groups:
            batch = group.cores(self.core).transpose(0, mode + 1, *(n + 1 for n in others))
            # The shortest modes go first, so that the batch stays small for as long as it can.
            for axis in np.argsort(lengths, kind="stable"):
                matrices = group.factors(factors[axis + 1], others[axis])
                batch = batch_mode_dot(batch, matrices, int(axis) + 1)
            parts.append(batch.reshape(-1, *lengths))
        if len(parts) == 1:
            return parts[0]
        design = np.empty((self.structure.widths[mode], *lengths), parts[0].dtype)
        for group, part in zip(self.structure.groups, parts, strict=True):
            design[group.columns[mode]] = part
        return design

    def to_tensor(self, axes: Sequence[int] | None = None) -> np.ndarray:
        """Return the full tensor, with its modes in the order ``axes``."""
        if axes is None:
            axes = range(self.structure.order)
        axes = list(axes)
        # Either end can be multiplied last with no transposing. The longer has the smaller design.
        first = self.factors[axes[0]]
        last = self.factors[axes[-1]]
        if len(first) >= len(last):
            return np.tensordot(first, self.design(axes[0], axes[1:]), 1)
        return np.tensordot(self.design(axes[-1], axes[:-1]), last, (0, 1))
