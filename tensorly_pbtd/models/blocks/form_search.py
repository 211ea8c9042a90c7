"""Least-squares terms of rank (1, L, L), in any order of the modes, of any number and sizes.

Such terms are CP components that share their vector in one mode. So a structure is reached by a
wider block, by a new block, or by merging the most alike components of a CP fit.

This search serves where the general one cannot: for non-negative blocks, which that cannot merge,
for uneven noise, where it has no CP fit to merge, and for an exact number of blocks.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ...search.alternating import AlternatingProblem, converge, normalise
from ...search.compression import Compression, noise_edge
from ...structure.algebra import unfold
from ...structure.terms import Block

#: The sweeps after which the rival starts of one size are compared.
_FIRST_SWEEPS = 25
#: The most sweeps that the winner then gets.
_MOST_SWEEPS = 200
#: The blocks that try a further column. Others may have been standing in for the right one.
_WIDENED = 3
#: The nats for each entry that a sweep must gain.
_TOLERANCE = 2e-6
#: Nats that a parameter must earn. The best column that noise offers earns at most one.
_PRICE = 1.5
#: Columns, or blocks, in a row that must fail to pay, since two may be needed together.
_PATIENCE = 2
#: Directions of noise give this many times their usual edge only by rare chance.
_EDGE_MARGIN = 1.2


class Grouped(NamedTuple):
    """A least-squares fit of T blocks, each a vector times a matrix, with R columns in all.

    Attributes
    ----------
    vectors : (I, T), of unit length
    left, right : (J, R) and (K, R), the two factors of the matrices; ``right`` has their size
    owners : (R,), the block to which each column belongs
    residual : the sum of squared residuals
    """

    vectors: np.ndarray
    left: np.ndarray
    right: np.ndarray
    owners: np.ndarray
    residual: float = np.inf

    @property
    def elbo(self) -> float:
        """The log likelihood for each entry, up to a constant."""
        return -math.log(self.residual) / 2

    @property
    def sizes(self) -> np.ndarray:
        """The number of columns in each block."""
        return np.bincount(self.owners)


@dataclass(frozen=True, eq=False)
class FormSearch:
    """The search for the number and the sizes of such terms, on a compressed tensor.

    Attributes
    ----------
    mode : the mode in which each block has rank one; the search puts it first
    signed : for each of the tensor's modes, whether its factor may be negative
    most : the most columns, over all blocks
    price : the nats that a parameter must earn
    _best : the best fit so far, for each number of blocks and of columns
    """

    compression: Compression
    mode: int
    signed: Sequence[bool]
    most: int
    rng: np.random.Generator
    price: float = _PRICE
    _best: dict[tuple[int, int], Grouped] = field(default_factory=dict)

    @cached_property
    def _order(self) -> list[int]:
        """The tensor's modes, in the search's order."""
        return [self.mode, *(n for n in range(3) if n != self.mode)]

    @cached_property
    def _core(self) -> np.ndarray:
        return np.ascontiguousarray(self.compression.core.transpose(self._order))

    @cached_property
    def _bases(self) -> list[np.ndarray]:
        return [self.compression.bases[n] for n in self._order]

    @cached_property
    def _total(self) -> float:
        """The tensor's sum of squares."""
        return float(np.sum(self._core**2)) + self.compression.outside

    @cached_property
    def _problem(self) -> AlternatingProblem:
        signed = [self.signed[n] for n in self._order]
        return AlternatingProblem(self._core, signed, self._bases)

    def _sweep(self, fit: Grouped) -> Grouped:
        """Return the fit after one update of each factor."""
        swept = self._problem.sweep((fit.vectors, fit.left, fit.right), fit.owners)
        vectors, left, right = swept.factors
        vectors, lengths = normalise(vectors)
        # The residual is found by subtraction, so an exact fit leaves only rounding error.
        residual = max(self._total - swept.explained.sum(), 1e-13 * self._total, 1e-300)
        return Grouped(vectors, left, right * lengths[fit.owners], fit.owners, residual)

    def _polish(self, start: Grouped, n_sweeps: int) -> Grouped:
        """Return the fit after so many sweeps, or fewer if it converges."""
        return converge(start._replace(residual=np.inf), self._sweep, n_sweeps, _TOLERANCE)

    def _find_residual(self, fit: Grouped) -> np.ndarray:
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
        """Return the fit with a new block of one column, from its residual."""
        residual = self._find_residual(fit)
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
        """Yield starts from the neighbouring structures, and for plain CP random ones."""
        if columns > blocks:
            narrower = self.fit(blocks, columns - 1)
            residual = self._find_residual(narrower)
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
                self._polish(start, _FIRST_SWEEPS) for start in self._list_starts(blocks, columns)
            ]
            self._best[blocks, columns] = self._polish(
                min(heats, key=lambda fit: fit.residual), _MOST_SWEEPS
            )
        return self._best[blocks, columns]

    def _count_parameters(self, fit: Grouped) -> int:
        """Return the free parameters, of which a matrix of rank L has L (J + K - L)."""
        first, second, third = map(len, self._bases)
        return int(np.sum(first + fit.sizes * (second + third - fit.sizes)))

    def score(self, fit: Grouped) -> float:
        """Return the log likelihood less the price of the parameters."""
        return self.compression.n_entries * fit.elbo - self.price * self._count_parameters(fit)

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
