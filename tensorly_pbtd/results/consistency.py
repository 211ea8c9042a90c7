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
from ..structure.layout import structure_of
from ..structure.terms import Block, Terms

#: Elements of the full core. Beyond them it would take longer than the fit.
MOST_ELEMENTS = 2**22
#: Blocks are judged only if noise alone would cost a true model less than this share of its core.
#: That is a third of what it may lose and still pass.
_MOST_FROM_NOISE = 0.05


def _weights_in_first_mode(terms: Terms) -> Terms:
    """As TLViz has them. The measure depends on where they are."""
    blocks = []
    for core, (first, *others) in terms.blocks():
        norm = np.linalg.norm(core) or 1.0
        blocks.append(Block(core / norm, [first * norm, *others]))
    return Terms.from_blocks(blocks)


def _find_gains_to_even_sizes(terms: Terms) -> np.ndarray:
    """Return what multiplies the full core when each block is made equally large in all modes."""
    layout = terms.structure
    gains = np.ones(())
    pairs = zip(layout.column_blocks, terms.factors, strict=True)
    sizes = np.sqrt([np.bincount(t, np.sum(u**2, 0)) / np.bincount(t) for t, u in pairs]) + 1e-300
    even = np.exp(np.log(sizes).mean(0))
    for own, owners in zip(sizes, layout.column_blocks, strict=True):
        gains = np.multiply.outer(gains, (own / even)[owners])
    return gains


def _best_core(data: Data, terms: Terms, weights: Weights) -> np.ndarray:
    """Return the full core that fits best with these factors, by weighted least squares."""
    full = structure_of((terms.structure.widths,))
    if not data.complete and full.size <= MOST_PAIRED_ELEMENTS:
        points = [Factor.point(u) for u in terms.factors]
        statistics = MaskedError(data, full, points, weights, exact=True).core()
        matrix = statistics.matrix()
        lengths = np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
        scaled = matrix / lengths / lengths[:, None]
        # The ridge picks the smallest core where a short mode leaves it open.
        return (
            np.linalg.solve(scaled + 1e-12 * np.eye(full.size), statistics.linear / lengths)
            / lengths
        )
    if not data.complete:
        weights = data.balance if data.weighted else weights
        data = data.filled(terms)
    roots = [1.0 if w is None else np.sqrt(w)[:, None] for w in weights]
    duals = [
        np.linalg.pinv(u * root).T * root for u, root in zip(terms.factors, roots, strict=True)
    ]
    return data.tree(full, duals).core()


def _is_determined(terms: Terms, variance: float) -> bool:
    """Whether the full core can be estimated. Blocks whose subspaces overlap leave it open."""
    misfit = variance
    for factor in terms.factors:
        spread = np.linalg.eigvalsh(factor.T @ factor)
        if spread[0] <= 1e-12 * spread[-1]:
            return False
        misfit *= np.sum(1 / spread)
    return bool(misfit <= _MOST_FROM_NOISE * (terms.core @ terms.core))


class Consistency(NamedTuple):
    """The core consistency in percent, in its two common forms.

    ``tlviz`` has the components' sizes in the first mode, and divides by the wanted core's sum of
    squares. ``nway`` spreads them evenly over the modes, and divides by the fitted core's.
    """

    tlviz: float | None = None
    nway: float | None = None


def core_consistency(data: Data, terms: Terms, weights: Weights, variance: float) -> Consistency:
    """Return it for ``terms`` and their residuals' ``variance`` in the data's units.

    It is None for a single block, for a vast core, and for blocks that overlap too far.
    """
    widths = terms.structure.widths
    if len(terms.structure.ranks) == 1 or math.prod(widths) > MOST_ELEMENTS:
        if math.prod(widths) == 1:
            return Consistency(100.0, 100.0)
        return Consistency()
    if not (data.complete or data.can_fill or math.prod(widths) <= MOST_PAIRED_ELEMENTS):
        return Consistency()
    if not (terms.structure.is_cp or _is_determined(_weights_in_first_mode(terms), variance)):
        return Consistency()
    terms = _weights_in_first_mode(replace(terms, core=terms.core / data.scale))
    wanted = np.zeros(widths)
    wanted[tuple(terms.structure.element_columns)] = terms.core
    found = _best_core(data, terms, weights).reshape(widths)
    gains = _find_gains_to_even_sizes(terms)
    return Consistency(
        float(100 * (1 - np.sum((found - wanted) ** 2) / np.sum(wanted**2))),
        float(100 * (1 - np.sum((gains * (found - wanted)) ** 2) / np.sum((gains * found) ** 2))),
    )
