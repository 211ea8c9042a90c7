"""How alike a fit's components are, and which of them the data cannot tell apart."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from .agreement import list_bases, measure_congruence
from .degeneracy import block_products, blocks_in_use
from .estimate import Estimate

#: Columns below this cosine are never called proportional, however weak their components.
_LEAST_TIED_COSINE = 0.95
#: Proportional columns leave noise of one variance for each slice between them. Up to this many
#: times that, a second direction would not pay for its own loadings.
_MOST_UNTIED_NOISE = 4.0


class Tie(NamedTuple):
    """Two CP components whose columns are proportional in ``modes``, so that they can mix."""

    first: int
    second: int
    modes: tuple[int, ...]


def tabulate_likeness(fit: Estimate, mode: int) -> np.ndarray:
    """Return the congruence in one mode between each two blocks in use."""
    if fit.terms.structure.is_cp:
        columns = fit.terms.factors[mode][:, blocks_in_use(fit)]
        columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
        return np.minimum(np.abs(columns.T @ columns), 1)
    bases = [own for (own,) in list_bases(fit, [mode])]
    return np.minimum([[measure_congruence(a, b) for b in bases] for a in bases], 1)


def measure_second_direction(fit: Estimate, pair: Sequence[int], mode: int) -> float:
    """Return the sum of squares that two components lose if they must share a column in a mode."""
    grams = [factor[:, pair].T @ factor[:, pair] for factor in fit.terms.factors]
    weights = fit.terms.core[pair]
    others = np.outer(weights, weights) * np.prod(np.delete(grams, mode, axis=0), axis=0)
    return float(np.linalg.eigvals(grams[mode] @ others).real.min())


def infer_variance(fit: Estimate, n_observed: int) -> float:
    """Return the noise variance that a fit's residual implies, over the share that is observed."""
    noise_share = min(max(fit.relative_error, 1e-7) ** 2, 0.999)
    return float(block_products(fit).sum() * noise_share / (1 - noise_share) / n_observed)


def find_ties(fit: Estimate, variance: float) -> list[Tie]:
    """Return the pairs of CP components that are not unique, because they form a matrix.

    That is so if they differ in at most two modes by more than noise of this variance would make.
    """
    used = blocks_in_use(fit)
    lengths = [len(factor) for factor in fit.terms.factors]
    order = len(lengths)
    if not fit.terms.structure.is_cp or len(used) < 2:
        return []
    cosines = [tabulate_likeness(fit, mode) for mode in range(order)]

    ties = []
    for s, t in combinations(range(len(used)), 2):
        pair = [int(used[s]), int(used[t])]
        modes = [
            mode
            for mode in range(order)
            if cosines[mode][s, t] > _LEAST_TIED_COSINE
            and measure_second_direction(fit, pair, mode)
            < _MOST_UNTIED_NOISE * variance * lengths[mode]
        ]
        if modes and order - len(modes) <= 2:
            ties.append(Tie(pair[0], pair[1], tuple(modes)))
    return ties


class Likeness(NamedTuple):
    """The signs, within one fit, that it has a component too many. The defaults show none.

    Attributes
    ----------
    twins : the largest congruence of two components in any mode but the samples'
    double_twins : the same in the mode in which that pair is least alike
    score_twins : the largest congruence of two components in the samples' mode
    cancelling : minus the least cosine between two components, as tensors
    weakest : the least share that a component has of all their sums of squares
    lone : the largest share that one sample has of any component, beyond an even one
    is_tied : two components are proportional in a mode, as far as the noise can show
    """

    twins: float = 0.0
    double_twins: float = 0.0
    score_twins: float = 0.0
    cancelling: float = 0.0
    weakest: float = 1.0
    lone: float = 0.0
    is_tied: bool = False


def measure_lone_shares(fit: Estimate, sample_mode: int) -> np.ndarray:
    """Return each sample's share, (I, T), of the squared scores of each block in use."""
    owners = fit.terms.structure.column_blocks[sample_mode]
    membership = owners[:, None] == blocks_in_use(fit)
    squares = fit.terms.factors[sample_mode] ** 2 @ membership
    return squares / np.maximum(squares.sum(0), 1e-300)


def measure_likeness(
    fit: Estimate, sample_mode: int, other_modes: Sequence[int], n_observed: int
) -> Likeness:
    """Return the signs of a component too many. ``other_modes`` are those with loadings."""
    count = len(blocks_in_use(fit))
    if not count:
        return Likeness(weakest=0.0)
    shares = measure_lone_shares(fit, sample_mode)
    lone = float(shares.max() - 1 / len(shares))
    if count == 1:
        return Likeness(lone=lone)

    pairs = np.triu_indices(count, 1)
    by_mode = np.array([tabulate_likeness(fit, mode)[pairs] for mode in other_modes])
    products = block_products(fit)
    norms = np.sqrt(np.maximum(products.diagonal(), 1e-300))
    return Likeness(
        twins=float(by_mode.max()),
        double_twins=float(by_mode.min(0).max()),
        score_twins=float(tabulate_likeness(fit, sample_mode)[pairs].max()),
        cancelling=float(-(products / norms / norms[:, None])[pairs].min()),
        weakest=float(norms.min() ** 2 / np.sum(norms**2)),
        lone=lone,
        is_tied=bool(find_ties(fit, infer_variance(fit, n_observed))),
    )
