"""Core consistency (Bro and Kiers, 2003): whether the data want interactions between components."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..data.tensor import Data
from ..data.tiles import Weights
from ..parts.squared_error import MOST_PAIRED_ELEMENTS, MaskedError
from ..parts.state import Factor
from ..structure.layout import Structure, structure_of
from ..structure.terms import Block, Terms

#: The most elements that the full core may have. A larger one would take longer than the fit.
MOST_ELEMENTS = 2**22
#: Blocks are judged only if noise alone would cost a true model less than this share of its core.
#: That is a third of what it may lose and still pass.
_MOST_FROM_NOISE = 0.05


def _move_sizes_to_first_mode(terms: Terms) -> Terms:
    """Return the same tensor, with each block's size moved from its core to its first factor.

    The core consistency depends on where the sizes are, and this is where TLViz has them.
    """
    blocks = []
    for core, (first, *others) in terms.blocks():
        norm = np.linalg.norm(core) or 1.0
        blocks.append(Block(core / norm, [first * norm, *others]))
    return Terms.from_blocks(blocks)


def _find_gains_to_even_sizes(terms: Terms) -> np.ndarray:
    """Return what multiplies the full core when each block is made equally large in all modes.

    A block's size in a mode is the root mean square length of its columns there. The even size is
    the geometric mean of those. The result has the shape of the full core.
    """
    column_blocks = terms.structure.column_blocks
    mean_squares = [
        np.bincount(owners, np.sum(factor**2, 0)) / np.bincount(owners)
        for owners, factor in zip(column_blocks, terms.factors, strict=True)
    ]
    sizes = np.sqrt(mean_squares) + 1e-300  # (modes, blocks)
    even_sizes = np.exp(np.log(sizes).mean(0))
    gains = np.ones(())
    for mode_sizes, owners in zip(sizes, column_blocks, strict=True):
        gains = np.multiply.outer(gains, (mode_sizes / even_sizes)[owners])
    return gains


def _solve_core_with_holes(
    data: Data, terms: Terms, weights: Weights, full: Structure
) -> np.ndarray:
    """Return the least-squares full core, from the normal equations of the observed entries."""
    points = [Factor.point(u) for u in terms.factors]
    statistics = MaskedError(data, full, points, weights, exact=True).core()
    matrix = statistics.matrix()
    lengths = np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
    unit_diagonal = matrix / lengths / lengths[:, None]
    # The ridge picks the smallest core where a short mode leaves it open.
    ridged = unit_diagonal + 1e-12 * np.eye(full.size)
    return np.linalg.solve(ridged, statistics.linear / lengths) / lengths


def _fit_full_core(data: Data, terms: Terms, weights: Weights) -> np.ndarray:
    """Return the full core that fits best with these factors, by weighted least squares.

    For complete data, that is the tensor times each factor's weighted pseudo-inverse. Holes are
    left out exactly if the core is small enough, and otherwise filled in from ``terms``.
    """
    full = structure_of((terms.structure.widths,))
    if not data.complete:
        if full.size <= MOST_PAIRED_ELEMENTS:
            return _solve_core_with_holes(data, terms, weights, full)
        if data.weighted:
            weights = data.balance
        data = data.filled(terms)
    inverses = []
    for factor, slice_weights in zip(terms.factors, weights, strict=True):
        roots = 1.0 if slice_weights is None else np.sqrt(slice_weights)[:, None]
        inverses.append(np.linalg.pinv(factor * roots).T * roots)
    return data.tree(full, inverses).core()


def _is_determined(terms: Terms, variance: float) -> bool:
    """Return whether the full core can be estimated well enough from noise of this variance.

    Blocks whose subspaces overlap leave it open. The expected squared error of the least-squares
    core is the variance times the product, over the modes, of the trace of inv(U'U).
    """
    expected_error = variance
    for factor in terms.factors:
        eigenvalues = np.linalg.eigvalsh(factor.T @ factor)
        is_singular = eigenvalues[0] <= 1e-12 * eigenvalues[-1]
        if is_singular:
            return False
        expected_error *= np.sum(1 / eigenvalues)
    return bool(expected_error <= _MOST_FROM_NOISE * (terms.core @ terms.core))


class Consistency(NamedTuple):
    """The core consistency says, in percent, how near the best full core is to the model's own.

    It has two common forms. Both are None where it cannot be computed.

    Attributes
    ----------
    tlviz : float or None
        TLViz's form. The components' sizes are in the first mode, and the squared difference is
        divided by the sum of squares of the model's core.
    nway : float or None
        The N-way toolbox's form. The sizes are spread evenly over the modes, and the divisor is the
        sum of squares of the best full core.
    """

    tlviz: float | None = None
    nway: float | None = None


def core_consistency(data: Data, terms: Terms, weights: Weights, variance: float) -> Consistency:
    """Return the core consistency of a decomposition.

    ``terms`` and the ``variance`` of their residuals are in the data's own units. ``weights`` has
    the precisions of each mode's slices, or None.

    A single component scores 100. There is no figure for a single larger block, for a vast core, or
    for blocks that overlap too far.
    """
    widths = terms.structure.widths
    n_elements = math.prod(widths)
    if n_elements == 1:
        return Consistency(100.0, 100.0)
    if len(terms.structure.ranks) == 1 or n_elements > MOST_ELEMENTS:
        return Consistency()
    can_solve = data.complete or data.can_fill or n_elements <= MOST_PAIRED_ELEMENTS
    if not can_solve:
        return Consistency()
    if not (terms.structure.is_cp or _is_determined(_move_sizes_to_first_mode(terms), variance)):
        return Consistency()

    terms = _move_sizes_to_first_mode(replace(terms, core=terms.core / data.scale))
    model_core = np.zeros(widths)
    model_core[tuple(terms.structure.element_columns)] = terms.core
    best_core = _fit_full_core(data, terms, weights).reshape(widths)
    difference = best_core - model_core
    gains = _find_gains_to_even_sizes(terms)
    tlviz_error = np.sum(difference**2) / np.sum(model_core**2)
    nway_error = np.sum((gains * difference) ** 2) / np.sum((gains * best_core) ** 2)
    return Consistency(tlviz=float(100 * (1 - tlviz_error)), nway=float(100 * (1 - nway_error)))
