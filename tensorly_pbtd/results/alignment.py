"""A refit to some slices, brought to the main fit's order, signs, scales and rotations."""

from __future__ import annotations

import numpy as np

from ..parts.factors.registry import FAMILIES
from ..structure.algebra import mode_dot, polar
from ..structure.terms import Block, Terms
from .estimate import Estimate
from .fit import Fit


def _rotate_to(columns: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the basis of the columns' span that is like the target, and what the core takes up.

    The orthonormal parts of the two are matched by a Procrustes rotation, and the result is given
    the target's lengths and angles. The product of the two returned matrices is ``columns``.
    """
    frame, mixing = polar(columns)
    target_frame, target_mixing = polar(target)
    left, _, right = np.linalg.svd(frame.T @ target_frame)
    rotation = left @ right
    aligned = frame @ rotation @ target_mixing
    absorbed = np.linalg.pinv(target_mixing) @ rotation.T @ mixing
    return aligned, absorbed


def _reorder_to(
    columns: np.ndarray, target: np.ndarray, is_scalable: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns in the order that is most like the target, and what the core takes up.

    This stands in for ``_rotate_to`` where columns cannot be mixed. If ``is_scalable``, they are
    also given the target's lengths.
    """
    from scipy.optimize import linear_sum_assignment  # slow to import

    lengths = np.linalg.norm(columns, axis=0) + 1e-300
    target_lengths = np.linalg.norm(target, axis=0) + 1e-300
    cosines = (target / target_lengths).T @ (columns / lengths)
    order = linear_sum_assignment(cosines, maximize=True)[1]
    if is_scalable:
        scales = lengths[order] / target_lengths
    else:
        scales = np.ones(len(order))
    permutation = np.eye(len(order))[order]
    return columns[:, order] / scales, scales[:, None] * permutation


def _is_mixable(main: Fit, mode: int) -> bool:
    """Return whether a block's columns in this mode can be mixed, and so change sign."""
    family = FAMILIES.get(main.posterior.factors[mode].family)
    return family is not None and family.signed and main.posterior.core.family == "normal"


def _is_scalable(main: Fit, mode: int) -> bool:
    """Return whether the columns in this mode can pass their length to the core."""
    return main.posterior.factors[mode].family != "uniform" and mode != main.sum_to_one


def align_block(block: Block, target: Block, main: Fit) -> Block:
    """Return the same block, with factors as like the target's as the main fit's model allows."""
    core = block.core
    factors = []
    for mode, (columns, wanted) in enumerate(zip(block.factors, target.factors, strict=True)):
        if _is_mixable(main, mode):
            columns, absorbed = _rotate_to(columns, wanted)
        else:
            columns, absorbed = _reorder_to(columns, wanted, _is_scalable(main, mode))
        core = mode_dot(core, absorbed, mode)
        factors.append(columns)
    return Block(core, factors)


def _extend_rows(rows: np.ndarray, main_rows: np.ndarray, slices: np.ndarray) -> np.ndarray:
    """Return a refit's factor with a row for every slice, not only for those that were drawn.

    ``rows`` belong to the drawn ``slices``, and ``main_rows`` is the main fit's whole factor. All
    rows move by the linear map that best describes how the drawn ones moved.

    Only a drawn row can also stray from that map. Its deviation is enlarged, to make up for the
    refits in which it is not drawn.
    """
    movement = np.linalg.lstsq(main_rows[slices], rows - main_rows[slices])[0]
    extended = main_rows + main_rows @ movement
    drawn_share = len(np.unique(slices)) / len(main_rows)
    extended[slices] += (rows - extended[slices]) / np.sqrt(drawn_share)
    return extended


def _align_components(found: Terms, target: Terms, partners: np.ndarray, main: Fit) -> Terms:
    """Return each CP component's partner, with the lengths and signs of the target's columns.

    This does what ``align_block`` would, for all components at once. One with no partner is zero.
    """
    is_found = partners >= 0
    core = found.core[partners] * is_found
    factors = []
    for mode, wanted in enumerate(target.factors):
        columns = found.factors[mode][:, partners] * is_found
        scales = np.ones(len(partners))
        if _is_scalable(main, mode):
            lengths = np.linalg.norm(columns, axis=0) + 1e-100
            scales = lengths / (np.linalg.norm(wanted, axis=0) + 1e-100)
        if _is_mixable(main, mode):
            scales *= np.where(np.sum(columns * wanted, axis=0) < 0, -1, 1)
        factors.append(columns / scales)
        core = core * scales
    return Terms(target.structure, core, tuple(factors))


def _align_blocks(found: Terms, target: Terms, partners: np.ndarray, main: Fit) -> Terms:
    """Return each target block's partner, aligned with it. A block with no partner is zero."""
    blocks = found.blocks()
    aligned = []
    for partner, wanted in zip(partners, target.blocks(), strict=True):
        if partner < 0:
            aligned.append(Block(0 * wanted.core, [0 * u for u in wanted.factors]))
        else:
            aligned.append(align_block(blocks[partner], wanted, main))
    return Terms.from_blocks(aligned)


def align_terms(found: Terms, target: Terms, partners: np.ndarray, main: Fit) -> Terms:
    """Return each block's partner in ``found``, aligned with it. One that has none is zero."""
    if target.structure.is_cp and found.structure.is_cp:
        return _align_components(found, target, partners, main)
    return _align_blocks(found, target, partners, main)


def align_refit(
    main: Fit, refit: Estimate, partners: np.ndarray, mode: int, slices: np.ndarray
) -> Terms:
    """Return the terms of a refit, in the main fit's structure and shape.

    The refit saw only these ``slices`` along ``mode``. For each block of the main fit, ``partners``
    has the number of its match in the refit, or -1 if the refit lost it. Such a block is zero.
    """
    terms = main.terms
    target = terms.with_factor(mode, terms.factors[mode][slices])
    aligned = align_terms(refit.terms, target, partners, main)
    all_rows = _extend_rows(aligned.factors[mode], terms.factors[mode], slices)
    return aligned.with_factor(mode, all_rows)
