"""How alike the components of two fits are."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .degeneracy import blocks_in_use
from .fit import Fit
from .posterior import mean_terms


class Matches(NamedTuple):
    """For each block of one fit, its partner in another and their least congruence.

    A block that has no partner has -1 and zero.
    """

    partners: np.ndarray
    congruences: np.ndarray


def list_bases(fit: Fit, modes: Sequence[int]) -> list[list[np.ndarray]]:
    factors, layout = fit.posterior.factor_means, mean_terms(fit.posterior).structure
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


def match_blocks(one: Fit, other: Fit, modes: Sequence[int]) -> Matches:
    """Return the pairing of blocks of equal rank that agrees best in these modes."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    ours, theirs = blocks_in_use(one), blocks_in_use(other)
    their_bases = list_bases(other, modes)
    table = [[min(map(_congruence, a, b)) for b in their_bases] for a in list_bases(one, modes)]
    alike = np.minimum(table, 1).reshape(len(ours), len(theirs))
    ranks = np.array(one.posterior.block_ranks)[ours], np.array(other.posterior.block_ranks)[theirs]
    alike[(ranks[0][:, None] != ranks[1]).any(-1)] = -1
    rows, columns = linear_sum_assignment(alike, maximize=True)
    rows, columns = (at[alike[rows, columns] >= 0] for at in (rows, columns))
    count = len(one.posterior.block_ranks)
    matches = Matches(np.full(count, -1), np.zeros(count))
    matches.partners[ours[rows]] = theirs[columns]
    matches.congruences[ours[rows]] = alike[rows, columns]
    return matches


def agreement(one: Fit, other: Fit, modes: Sequence[int]) -> float:
    """Return the least congruence of the blocks in use, which is zero if one has no partner."""
    used = blocks_in_use(one)
    if len(used) != len(blocks_in_use(other)) or not len(used):
        return 0.0
    return float(match_blocks(one, other, modes).congruences[used].min())


def match_halves(whole: Fit, one: Fit, other: Fit, modes: Sequence[int]) -> np.ndarray:
    """Return, for each block of ``whole``, the congruence between its fits to two halves."""
    partners = match_blocks(whole, one, modes).partners
    return match_blocks(one, other, modes).congruences[partners] * (partners >= 0)
