"""The fixed order and signs in which components are shown."""

from __future__ import annotations

import numpy as np

from ..parts.model import Model
from ..search.blocks import all_orthogonal
from ..structure.algebra import column_signs
from ..structure.terms import Terms


def _choose_scales(terms: Terms, lengths: list[np.ndarray], model: Model) -> list[np.ndarray]:
    """Return, for each mode, the multipliers that give its columns their usual length and sign."""
    structure = terms.structure
    scales = []
    for family, column_lengths in zip(model.families, lengths, strict=True):
        if family.scalable:
            scales.append(1 / column_lengths)
        else:
            scales.append(np.ones(len(column_lengths)))

    # These are the modes in which a column may change its sign.
    free_modes = [
        mode
        for mode, family in enumerate(model.families)
        if not model.rigid(mode) and not family.pinned
    ]
    if not free_modes:
        return scales
    for mode in free_modes:
        scales[mode] *= column_signs(terms.factors[mode])

    core = terms.core / structure.element_products(scales)
    first_free = free_modes[0]
    for block, elements in enumerate(structure.elements):
        is_rank_one = elements.stop - elements.start == 1
        if is_rank_one and core[elements.start] < 0:
            scales[first_free][structure.columns[first_free][block]] *= -1
    return scales


def _sort_columns(terms: Terms, lengths: list[np.ndarray], any_order: bool) -> list[np.ndarray]:
    """Return each mode's column numbers, with the strongest blocks and columns first."""
    structure = terms.structure
    element_energy = terms.core**2 * structure.element_products(lengths) ** 2
    block_energy = np.bincount(structure.element_blocks, element_energy)

    block_order = np.arange(len(structure.ranks))
    if any_order:
        interchangeable = [block_order.copy()]
    else:
        interchangeable = [group.blocks for group in structure.groups]
    for blocks in interchangeable:
        block_order[blocks] = blocks[np.argsort(-block_energy[blocks], kind="stable")]

    columns = []
    for mode, block_columns in enumerate(structure.columns):
        column_energy = structure.column_sums(element_energy, mode)
        parts = []
        for block in block_order:
            own = block_columns[block]
            parts.append(own.start + np.argsort(-column_energy[own], kind="stable"))
        columns.append(np.concatenate(parts))
    return columns


def arrangement(
    terms: Terms, lengths: list[np.ndarray], model: Model, any_order: bool
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return, for each mode, the order in which to show its columns, and their multipliers.

    Columns are divided by their lengths where their scale is free. Where their sign is free, their
    largest entries are made positive. The exception is a rank-one block, whose first free mode
    takes the sign that keeps its weight positive.

    The strongest blocks come first, and so do the strongest columns within a block. Nothing moves
    if the user has tied some columns to given directions.

    Parameters
    ----------
    terms : Terms
        The means of the fit.
    lengths : list of (R,) arrays
        For each mode, the length of each column.
    model : Model
        Its families say which scales and signs are free.
    any_order : bool
        Whether blocks of different shapes may trade places.

    Returns
    -------
    columns, scales : lists of (R,) arrays
        As ``posterior.select`` takes them, so the scales are in the columns' present order.
    """
    scales = _choose_scales(terms, lengths, model)
    if model.pinned:
        return [np.arange(width) for width in terms.structure.widths], scales
    return _sort_columns(terms, lengths, any_order), scales


def arranged(terms: Terms, model: Model) -> Terms:
    """Return a least-squares fit with the order and the signs of ``arrangement``.

    Its cores are first made all-orthogonal, unless some columns are tied to given directions.
    """
    if not model.pinned:
        terms = Terms.from_blocks([all_orthogonal(block) for block in terms.blocks()])
    lengths = [np.ones(width) for width in terms.structure.widths]
    columns, signs = arrangement(terms, lengths, model, any_order=False)
    layout, elements = terms.structure.selection(columns)
    core = (terms.core * terms.structure.element_products(signs))[elements]
    factors = zip(terms.factors, signs, columns, strict=True)
    return Terms(layout, core, tuple((factor * sign)[:, order] for factor, sign, order in factors))
