"""Sums of block terms with no uncertainty."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .algebra import batch_mode_dot
from .gram import GramForm
from .layout import Structure, structure_of


class Block(NamedTuple):
    core: np.ndarray
    factors: list[np.ndarray]


@dataclass(frozen=True, eq=False)
class Terms:
    """A sum of block terms, with no uncertainty."""

    structure: Structure
    core: np.ndarray
    factors: tuple[np.ndarray, ...]

    @classmethod
    def from_blocks(cls, blocks: Sequence[Block]) -> Terms:
        return cls(
            structure_of(tuple(block.core.shape for block in blocks)),
            np.concatenate([block.core.ravel() for block in blocks]),
            tuple(np.hstack(part) for part in zip(*(b.factors for b in blocks), strict=True)),
        )

    @classmethod
    def zero(cls, shape: Sequence[int]) -> Terms:
        """Return the empty model: one rank-one block that is switched off."""
        factors = [np.zeros((length, 1)) for length in shape]
        return cls.from_blocks([Block(np.zeros((1,) * len(shape)), factors)])

    def blocks(self) -> list[Block]:
        columns = self.structure.columns
        return [
            Block(core, [factor[:, columns[n][t]] for n, factor in enumerate(self.factors)])
            for t, core in enumerate(self.structure.cores(self.core))
        ]

    def with_factor(self, mode: int, factor: np.ndarray) -> Terms:
        return self.with_factors(factor if n == mode else u for n, u in enumerate(self.factors))

    def with_factors(self, factors: Iterable[np.ndarray]) -> Terms:
        return Terms(self.structure, self.core, tuple(factors))

    def squared_distance(self, other: Terms) -> float:
        """Return the sum of squares of the difference, to the rounding of their own."""
        both = Terms.from_blocks([*self.blocks(), *replace(other, core=-other.core).blocks()])
        gram_form = GramForm(both.structure, [u.T @ u for u in both.factors])
        return max(float(both.core @ gram_form.apply(both.core)), 0.0)

    def design(self, mode: int, others: Sequence[int]) -> np.ndarray:
        """What each column of ``mode`` multiplies: shape (its width, lengths of ``others``)."""
        lengths = [len(self.factors[n]) for n in others]
        parts = []
        for group in self.structure.groups:
            batch = group.cores(self.core).transpose(0, mode + 1, *(n + 1 for n in others))
            for axis in np.argsort(lengths, kind="stable"):
                factors = group.factors(self.factors[others[axis]], others[axis])
                batch = batch_mode_dot(batch, factors, int(axis) + 1)
            parts.append(batch.reshape(-1, *lengths))
        if len(parts) == 1:
            return parts[0]
        design = np.empty((self.structure.widths[mode], *lengths), parts[0].dtype)
        for group, part in zip(self.structure.groups, parts, strict=True):
            design[group.columns[mode]] = part
        return design

    def to_tensor(self, axes: Sequence[int] | None = None) -> np.ndarray:
        """Return the full tensor, with its modes in the order ``axes``."""
        axes = list(range(self.structure.order) if axes is None else axes)
        first = self.factors[axes[0]]
        last = self.factors[axes[-1]]
        if len(first) >= len(last):
            return np.tensordot(first, self.design(axes[0], axes[1:]), 1)
        return np.tensordot(self.design(axes[-1], axes[:-1]), last, (0, 1))
