"""How alike the components of two fits are."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .degeneracy import blocks_in_use
from .estimate import Estimate


class Matches(NamedTuple):
    """For each block of one fit, its partner in another and their least congruence.

    A block that has no partner has -1 and zero.
    """

    partners: np.ndarray
    congruences: np.ndarray


def list_bases(fit: Estimate, modes: Sequence[int]) -> list[list[np.ndarray]]:
    """Return, for each block in use, an orthonormal basis of its columns in each of the modes."""
    factors = fit.terms.factors
    layout = fit.terms.structure
    return [
        [
            np.linalg.qr(factors[n][:, fit.supported[n] & (layout.column_blocks[n] == t)])[0]
            for n in modes
        ]
        for t in blocks_in_use(fit)
    ]


def _congruence(one: np.ndarray, other: np.ndarray) -> float:
    """The root mean square cosine of two subspaces' principal angles: for columns, their cosine."""
    return float(np.linalg.norm(one.T @ other) / np.sqrt(max(one.shape[1], other.shape[1])))


def _measure_cosines(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return the absolute cosine of each column of one matrix with each of another."""
    lengths = np.outer(np.linalg.norm(one, axis=0), np.linalg.norm(other, axis=0))
    return np.abs(one.T @ other) / np.maximum(lengths, 1e-300)


def _tabulate_congruences(one: Estimate, other: Estimate, modes: Sequence[int]) -> np.ndarray:
    """Return the least congruence over the modes, for each pair of blocks in use.

    Blocks of different ranks cannot be partners, and get -1.
    """
    ours = blocks_in_use(one)
    theirs = blocks_in_use(other)
    first = one.terms
    second = other.terms
    if first.structure.is_cp and second.structure.is_cp:
        cosines = [_measure_cosines(first.factors[n], second.factors[n]) for n in modes]
        return np.minimum(np.min(cosines, axis=0), 1)[np.ix_(ours, theirs)]
    their_bases = list_bases(other, modes)
    table = [[min(map(_congruence, a, b)) for b in their_bases] for a in list_bases(one, modes)]
    alike = np.minimum(table, 1).reshape(len(ours), len(theirs))
    our_ranks = np.array(first.structure.ranks)[ours]
    their_ranks = np.array(second.structure.ranks)[theirs]
    alike[(our_ranks[:, None] != their_ranks).any(-1)] = -1
    return alike


def match_blocks(one: Estimate, other: Estimate, modes: Sequence[int]) -> Matches:
    """Return the pairing of blocks of equal rank that agrees best in these modes."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    ours = blocks_in_use(one)
    theirs = blocks_in_use(other)
    alike = _tabulate_congruences(one, other, modes)
    rows, columns = linear_sum_assignment(alike, maximize=True)
    rows, columns = (at[alike[rows, columns] >= 0] for at in (rows, columns))
    count = len(one.terms.structure.ranks)
    matches = Matches(np.full(count, -1), np.zeros(count))
    matches.partners[ours[rows]] = theirs[columns]
    matches.congruences[ours[rows]] = alike[rows, columns]
    return matches


def agreement(one: Estimate, other: Estimate, modes: Sequence[int]) -> float:
    """Return the least congruence of the blocks in use, which is zero if one has no partner."""
    used = blocks_in_use(one)
    if len(used) != len(blocks_in_use(other)) or not len(used):
        return 0.0
    return float(match_blocks(one, other, modes).congruences[used].min())


def match_halves(
    whole: Estimate, one: Estimate, other: Estimate, modes: Sequence[int]
) -> np.ndarray:
    """Return, for each block of ``whole``, the congruence between its fits to two halves."""
    partners = match_blocks(whole, one, modes).partners
    return match_blocks(one, other, modes).congruences[partners] * (partners >= 0)
