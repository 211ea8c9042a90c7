"""Components that cancel each other."""

from __future__ import annotations

import math

import numpy as np

from ..structure.gram import GramForm
from .estimate import Estimate
from .fit import Fit

#: The usual limit on the cosine between two components (Krijnen, Dijkstra and Stegeman, 2008).
CANCELLING = -0.85
#: The advice that ends a warning about components that cancel.
REMEDIES = (
    "Try a lower rank, constraints='nonneg', constraints='orthogonal' in one mode, or center."
)


def blocks_in_use(fit: Estimate) -> np.ndarray:
    """Return the numbers of the blocks that have a supported column."""
    layout = fit.terms.structure
    is_used = np.zeros(len(layout.ranks), bool)
    for owners, supported in zip(layout.column_blocks, fit.supported, strict=True):
        is_used[owners[supported]] = True
    return np.flatnonzero(is_used)


def block_products(fit: Estimate) -> np.ndarray:
    """Return the matrix of inner products between the blocks in use, each taken as a tensor."""
    terms = fit.terms
    used = blocks_in_use(fit)
    owners = terms.structure.element_blocks
    gram_form = GramForm(terms.structure, [u.T @ u for u in terms.factors])
    rows = []
    for block in used:
        block_alone = terms.core * (owners == block)
        rows.append(np.bincount(owners, terms.core * gram_form.apply(block_alone)))
    return np.reshape(rows, (len(used), len(terms.structure.ranks)))[:, used]


def degenerate_pairs(fit: Estimate) -> list[tuple[int, int]]:
    """Return the pairs of blocks that largely cancel each other, the worst first.

    Several blocks may cancel as much together, though no two of them do. The most opposed pair is
    then returned.
    """
    products = block_products(fit)
    used = blocks_in_use(fit)
    norms = np.sqrt(np.maximum(products.diagonal(), 1e-300))
    cosines = products / norms / norms[:, None]
    all_pairs = zip(*np.triu_indices(len(used), 1), strict=True)
    pairs = sorted(all_pairs, key=lambda pair: cosines[pair])
    cancelling = [pair for pair in pairs if cosines[pair] < CANCELLING]
    # The sum of two equally large blocks with cosine c keeps the share 1 + c of their squares.
    if not cancelling and products.sum() < (1 + CANCELLING) * products.trace():
        cancelling = pairs[:1]
    return [(int(used[s]), int(used[t])) for s, t in cancelling]


def describe(pairs: list[tuple[int, int]], fit: Fit) -> str:
    """Return the text of a warning about these cancelling pairs, which names the first."""
    noun = "Components" if fit.model == "cp" else "Blocks"
    others = f", as do {len(pairs) - 1} more of the pairs" if len(pairs) > 1 else ""
    has_holes = fit.n_observed < math.prod(fit.shape)
    holes = ", and they need not cancel at the missing entries" if has_holes else ""
    return (
        f"{noun} {pairs[0][0]} and {pairs[0][1]} largely cancel each other{others}. Their weights "
        f"and loadings cannot be interpreted{holes}. {REMEDIES}"
    )
