"""Least-squares terms of rank (1, L, L), in any order of the modes, of any number and sizes.

Such terms are CP components that share their vector in one mode. So a structure is reached by a
wider block, by a new block, or by merging the most alike components of a CP fit.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ...search.alternating import descend, normalise, solve_columns
from ...search.compression import Compression, noise_edge
from ...structure.algebra import unfold
from ...structure.terms import Block

#: The turns after which a size's rival starts are compared, and those that the winner gets.
_FIRST_TURNS = 25
_MOST_TURNS = 200
#: The blocks that try a further column. Others may have been standing in for the right one.
_WIDENED = 3
#: The nats for each entry that a turn must gain.
_TOLERANCE = 2e-6
#: Nats that a parameter must earn. The best column that noise offers earns at most one.
_PRICE = 1.5
#: Columns, or blocks, in a row that must fail to pay, since two may be needed together.
_PATIENCE = 2
#: Directions of noise give this many times their usual edge only by rare chance.
_EDGE_MARGIN = 1.2


class Grouped(NamedTuple):
    """Column r of ``left`` and ``right`` belongs to the block ``owners[r]`` of ``vectors``."""

    vectors: np.ndarray
    left: np.ndarray
    right: np.ndarray
    owners: np.ndarray
    residual: float = np.inf

    @property
    def cost(self) -> float:
        return math.log(self.residual) / 2

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.owners)


@dataclass(frozen=True, eq=False)
class FormSearch:
    """``mode`` has rank one. ``most`` bounds all blocks' columns together."""

    compression: Compression
    mode: int
    signed: Sequence[bool]
    most: int
    rng: np.random.Generator
    _best: dict[tuple[int, int], Grouped] = field(default_factory=dict)

    @cached_property
    def _order(self) -> list[int]:
        return [self.mode, *(n for n in range(3) if n != self.mode)]

    @cached_property
    def _core(self) -> np.ndarray:
        return np.ascontiguousarray(self.compression.core.transpose(self._order))

    @cached_property
    def _bases(self) -> list[np.ndarray]:
        return [self.compression.bases[n] for n in self._order]

    @cached_property
    def _total(self) -> float:
        return float(np.sum(self._core**2)) + self.compression.outside

    def _turn(self, now: Grouped, old: Grouped, step: float) -> Grouped:
        vectors, left, right = (a + step * (a - b) for a, b in zip(now[:3], old[:3], strict=True))
        first, second, third = self._bases
        owners = now.owners
        signed = [self.signed[n] for n in self._order]
        members = np.eye(vectors.shape[1])[owners]
        maps = np.tensordot(vectors.T @ first, self._core, 1)[owners]
        overlap = (vectors.T @ vectors)[np.ix_(owners, owners)]
        linear = second @ np.einsum("rjk,kr->jr", maps, third.T @ right)
        left, lengths = normalise(
            solve_columns(linear, overlap * (right.T @ right), left, signed[1])
        )
        linear = third @ np.einsum("rjk,jr->kr", maps, inner := second.T @ left)
        right = solve_columns(linear, overlap * (left.T @ left), right * lengths, signed[2])
        linear = first @ np.einsum("ijr,jr->ir", self._core @ (third.T @ right), inner) @ members
        gram = members.T @ ((left.T @ left) * (right.T @ right)) @ members
        vectors = solve_columns(linear, gram, vectors, signed[0])
        residual = self._total + np.sum(vectors * (vectors @ gram - 2 * linear))
        vectors, lengths = normalise(vectors)
        return Grouped(
            vectors,
            left,
            right * lengths[owners],
            owners,
            max(residual, 1e-13 * self._total, 1e-300),
        )

    def _polish(self, start: Grouped, turns: int) -> Grouped:
        return descend(start._replace(residual=np.inf), self._turn, turns, _TOLERANCE)

    def _leave(self, fit: Grouped) -> np.ndarray:
        """Return the residual of the core."""
        factors = (
            b.T @ u
            for b, u in zip(
                self._bases, (fit.vectors[:, fit.owners], fit.left, fit.right), strict=True
            )
        )
        return self._core - np.einsum("ir,jr,kr->ijk", *factors, optimize=True)

    def _add_column(self, fit: Grouped, residual: np.ndarray, owner: int) -> Grouped:
        """Return the fit with the best column that this block finds in the residual."""
        lefts, values, rights = np.linalg.svd(
            np.tensordot(fit.vectors[:, owner] @ self._bases[0], residual, 1)
        )
        columns = [self._bases[1] @ lefts[:, 0], self._bases[2] @ rights[0] * values[0]]
        # A non-negative column starts faint, so that it spoils no more than it can mend.
        left, right = (
            u if self.signed[n] else 0.3 * np.abs(u)
            for u, n in zip(columns, self._order[1:], strict=True)
        )
        return Grouped(
            fit.vectors,
            np.c_[fit.left, left],
            np.c_[fit.right, right],
            np.append(fit.owners, owner),
        )

    def _add_block(self, fit: Grouped) -> Grouped:
        residual = self._leave(fit)
        vector = self._bases[0] @ np.linalg.svd(unfold(residual, 0), full_matrices=False)[0][:, 0]
        vectors = np.c_[fit.vectors, vector if self.signed[self.mode] else np.abs(vector)]
        return self._add_column(fit._replace(vectors=vectors), residual, fit.vectors.shape[1])

    def _merge(self, fit: Grouped) -> Grouped:
        """Return the fit with those two blocks as one that lose least by sharing a vector."""
        members = np.eye(fit.vectors.shape[1])[fit.owners]
        gram = members.T @ ((fit.left.T @ fit.left) * (fit.right.T @ fit.right)) @ members
        options = []
        for pair in map(list, combinations(range(len(gram)), 2)):
            both = fit.vectors[:, pair]
            values, mixes = np.linalg.eig(gram[np.ix_(pair, pair)] @ (both.T @ both))
            options.append((values.real.min(), pair, both @ mixes[:, values.real.argmax()].real))
        _, (kept, dropped), vector = min(options, key=lambda option: option[0])
        vectors = fit.vectors.copy()
        vectors[:, kept] = normalise(vector * np.sign(vector @ fit.vectors[:, kept]))[0]
        shares = np.where(
            np.isin(fit.owners, (kept, dropped)), vectors[:, kept] @ fit.vectors[:, fit.owners], 1
        )
        owners = np.where(fit.owners == dropped, kept, fit.owners)
        return Grouped(
            np.delete(vectors, dropped, 1),
            fit.left,
            fit.right * shares,
            owners - (owners > dropped),
        )

    def _draw(self, columns: int) -> Grouped:
        """Return random CP components within the strongest directions."""
        factors = []
        for basis, n in zip(self._bases, self._order, strict=True):
            strongest = basis[:, :columns]
            mixed = strongest @ self.rng.standard_normal((strongest.shape[1], columns))
            factors.append(normalise(mixed if self.signed[n] else np.abs(mixed))[0])
        return Grouped(factors[0], factors[1], factors[2], np.arange(columns))

    def _list_starts(self, blocks: int, columns: int) -> Iterator[Grouped]:
        if columns > blocks:
            narrower = self.fit(blocks, columns - 1)
            residual = self._leave(narrower)
            wider = [self._add_column(narrower, residual, owner) for owner in range(blocks)]
            yield from sorted(wider, key=lambda fit: -np.sum(fit.right[:, -1] ** 2))[:_WIDENED]
            merged = self.fit(columns, columns)
            while merged.vectors.shape[1] > blocks:
                merged = self._merge(merged)
            yield merged
        else:
            yield from (self._draw(columns) for _ in range(2))
        if blocks > 1:
            yield self._add_block(self.fit(blocks - 1, columns - 1))

    def fit(self, blocks: int, columns: int) -> Grouped:
        """Return the best fit that is found with so many blocks, and so many columns in all."""
        if (blocks, columns) not in self._best:
            heats = [
                self._polish(start, _FIRST_TURNS) for start in self._list_starts(blocks, columns)
            ]
            self._best[blocks, columns] = self._polish(
                min(heats, key=lambda fit: fit.residual), _MOST_TURNS
            )
        return self._best[blocks, columns]

    def _count_parameters(self, fit: Grouped) -> int:
        first, second, third = map(len, self._bases)
        return int(np.sum(first + fit.sizes * (second + third - fit.sizes)))

    def score(self, fit: Grouped) -> float:
        """Return the log likelihood less the price of the parameters."""
        return -self.compression.n_entries * fit.cost - _PRICE * self._count_parameters(fit)

    def choose_sizes(self, blocks: int, least_energy: float = 0.0) -> Grouped:
        """Return the blocks with all the columns that pay, and that each carry this energy."""
        best = self.fit(blocks, blocks)
        longest = min(map(len, self._bases[1:]))
        for columns in range(blocks + 1, self.most + 1):
            if (fit := self.fit(blocks, columns)).sizes.max() > longest:
                break
            added = columns - len(best.owners)
            if (
                self.score(fit) > self.score(best)
                and best.residual - fit.residual > added * least_energy
            ):
                best = fit
            elif added >= _PATIENCE:
                break
        return best

    def choose_stable_sizes(self, blocks: int) -> Grouped:
        """Return the blocks with the columns that are stronger than any direction they leave out.

        Precise data support many more, which fit what is not of this form and blur the blocks.
        """
        compression = self.compression
        energies = np.sum(unfold(self._core, 0) ** 2, axis=1)
        edge = noise_edge(len(self._bases[0]), self._core[0].size) * compression.variance
        return self.choose_sizes(blocks, np.max(energies[blocks:], initial=0) - _EDGE_MARGIN * edge)

    def choose_blocks(self, most_blocks: int) -> Grouped:
        """Return the number and the sizes of blocks that score best."""
        best = self.choose_sizes(1)
        for blocks in range(2, min(most_blocks, self.most) + 1):
            if self.score(fit := self.choose_sizes(blocks)) > self.score(best):
                best = fit
            elif blocks - len(best.sizes) >= _PATIENCE:
                break
        return best

    def list_blocks(self, fit: Grouped) -> list[Block]:
        """Return the blocks, strongest first, with their modes in the tensor's order."""
        blocks = []
        back = np.argsort(self._order)
        for t, size in enumerate(fit.sizes):
            right, weights = normalise(fit.right[:, fit.owners == t])
            factors = fit.vectors[:, [t]], fit.left[:, fit.owners == t], right
            blocks.append(
                Block(
                    np.diag(weights).reshape(1, size, size).transpose(back),
                    [factors[n] for n in back],
                )
            )
        return sorted(blocks, key=lambda block: -np.sum(block.core**2))
