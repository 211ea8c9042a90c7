"""The fixed order and signs in which components are shown."""

from __future__ import annotations

import numpy as np

from ..parts.model import Model
from ..search.blocks import all_orthogonal
from ..structure.algebra import column_signs
from ..structure.terms import Terms


def arrangement(
    terms: Terms, lengths: list[np.ndarray], model: Model, any_order: bool
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """For each mode, the order of its columns and their multipliers.

    Columns are divided by ``lengths`` where their scale is free, and their largest entries are made
    positive, except that a rank-one block's weight is kept positive by its first free mode. The
    strongest come first: columns within their block, and blocks among those of their shape, or
    among all with ``any_order``.
    """
    structure = terms.structure
    families = model.families
    free = [n for n, family in enumerate(families) if not model.rigid(n) and not family.pinned]
    scales = [
        1 / length if family.scalable else np.ones(len(length))
        for family, length in zip(families, lengths, strict=True)
    ]
    for mode in free:
        scales[mode] *= column_signs(terms.factors[mode])
    core = terms.core / structure.element_products(scales)
    for t, at in enumerate(structure.elements):
        if free and at.stop - at.start == 1 and core[at.start] < 0:
            scales[free[0]][structure.columns[free[0]][t]] *= -1
    if model.pinned:
        return [np.arange(width) for width in structure.widths], scales

    energy = terms.core**2 * structure.element_products(lengths) ** 2
    strength = np.bincount(structure.element_blocks, energy)
    order = np.arange(len(structure.ranks))
    for slots in [order.copy()] if any_order else [group.blocks for group in structure.groups]:
        order[slots] = slots[np.argsort(-strength[slots], kind="stable")]
    columns = []
    for mode, slices in enumerate(structure.columns):
        sums = structure.column_sums(energy, mode)
        columns.append(
            np.concatenate(
                [slices[t].start + np.argsort(-sums[slices[t]], kind="stable") for t in order]
            )
        )
    return columns, scales


def arranged(terms: Terms, model: Model) -> Terms:
    """Return a least-squares fit in that order, its cores all-orthogonal unless a mode is fixed."""
    if not model.pinned:
        terms = Terms.from_blocks([all_orthogonal(block) for block in terms.blocks()])
    lengths = [np.ones(width) for width in terms.structure.widths]
    columns, signs = arrangement(terms, lengths, model, any_order=False)
    layout, elements = terms.structure.selection(columns)
    core = (terms.core * terms.structure.element_products(signs))[elements]
    factors = zip(terms.factors, signs, columns, strict=True)
    return Terms(layout, core, tuple((factor * sign)[:, order] for factor, sign, order in factors))
