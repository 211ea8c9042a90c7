"""How alike the components of two fits are."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .degeneracy import blocks_in_use
from .estimate import Estimate


class Matches(NamedTuple):
    """A matching pairs each block of one fit with a block of another.

    Attributes
    ----------
    partners : (T,) int array
        The number of each block's partner in the other fit, or -1 if it has none.
    congruences : (T,) array
        Each block's least congruence with its partner over the compared modes, or 0 if it has none.
    """

    partners: np.ndarray
    congruences: np.ndarray


def list_bases(fit: Estimate, modes: Sequence[int]) -> list[list[np.ndarray]]:
    """Return, for each block in use, an orthonormal basis of its supported columns in each mode."""
    terms = fit.terms
    bases = []
    for block in blocks_in_use(fit):
        block_bases = []
        for mode in modes:
            is_kept = fit.supported[mode] & (terms.structure.column_blocks[mode] == block)
            block_bases.append(np.linalg.qr(terms.factors[mode][:, is_kept])[0])
        bases.append(block_bases)
    return bases


def measure_congruence(one: np.ndarray, other: np.ndarray) -> float:
    """Return the root mean square cosine of the principal angles between two orthonormal bases.

    For single columns this is their absolute cosine. If one basis is wider, its extra directions
    count as cosines of zero.
    """
    return float(np.linalg.norm(one.T @ other) / np.sqrt(max(one.shape[1], other.shape[1])))


def _measure_containment(one: np.ndarray, other: np.ndarray) -> float:
    """Return the same, but for how far the narrower basis lies within the wider."""
    return float(np.linalg.norm(one.T @ other) / np.sqrt(min(one.shape[1], other.shape[1])))


def _measure_cosines(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return the absolute cosine of each column of one matrix with each of another."""
    lengths = np.outer(np.linalg.norm(one, axis=0), np.linalg.norm(other, axis=0))
    return np.abs(one.T @ other) / np.maximum(lengths, 1e-300)


def _tabulate_congruences(
    one: Estimate, other: Estimate, modes: Sequence[int], any_size: bool
) -> np.ndarray:
    """Return the least congruence over the modes, for each pair of blocks in use.

    Blocks of different ranks cannot be partners, and get -1, unless ``any_size`` allows it.
    """
    ours = blocks_in_use(one)
    theirs = blocks_in_use(other)
    first = one.terms
    second = other.terms
    if first.structure.is_cp and second.structure.is_cp:
        cosines = [_measure_cosines(first.factors[n], second.factors[n]) for n in modes]
        return np.minimum(np.min(cosines, axis=0), 1)[np.ix_(ours, theirs)]

    our_ranks = np.array(first.structure.ranks)[ours]
    their_ranks = np.array(second.structure.ranks)[theirs]
    their_bases = list_bases(other, modes)
    measure = _measure_containment if any_size else measure_congruence
    rows = [
        [min(map(measure, our_block, their_block)) for their_block in their_bases]
        for our_block in list_bases(one, modes)
    ]
    congruences = np.minimum(rows, 1).reshape(len(ours), len(theirs))
    if not any_size:
        congruences[(our_ranks[:, None] != their_ranks).any(-1)] = -1
    return congruences


def match_blocks(
    one: Estimate, other: Estimate, modes: Sequence[int], any_size: bool = False
) -> Matches:
    """Return the pairing of blocks of equal rank, or of any size, that agrees best in the modes."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    ours = blocks_in_use(one)
    theirs = blocks_in_use(other)
    congruences = _tabulate_congruences(one, other, modes, any_size)
    rows, columns = linear_sum_assignment(congruences, maximize=True)
    # The assignment pairs all it can, even blocks of different ranks.
    have_equal_ranks = congruences[rows, columns] >= 0
    rows = rows[have_equal_ranks]
    columns = columns[have_equal_ranks]
    count = len(one.terms.structure.ranks)
    matches = Matches(np.full(count, -1), np.zeros(count))
    matches.partners[ours[rows]] = theirs[columns]
    matches.congruences[ours[rows]] = congruences[rows, columns]
    return matches


def agreement(one: Estimate, other: Estimate, modes: Sequence[int]) -> float:
    """Return the congruence of the worst-matched pair of blocks in use, from 0 to 1.

    It is zero if any block has no partner, or if no block is in use.
    """
    used = blocks_in_use(one)
    if len(used) != len(blocks_in_use(other)) or not len(used):
        return 0.0
    return float(match_blocks(one, other, modes).congruences[used].min())


def match_halves(
    whole: Estimate, one: Estimate, other: Estimate, modes: Sequence[int]
) -> np.ndarray:
    """Return, for each block of ``whole``, the congruence between its fits to two halves.

    A block is followed to its partner in the half ``one``, and from there to the half ``other``. It
    gets zero if either link is missing. Each half may have chosen other sizes for its blocks.
    """
    partners = match_blocks(whole, one, modes, any_size=True).partners
    between_halves = match_blocks(one, other, modes, any_size=True).congruences
    return np.where(partners >= 0, between_halves[partners], 0.0)
