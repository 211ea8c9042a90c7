"""A refit to some slices, brought to the main fit's order, signs, scales and rotations."""

from __future__ import annotations

import numpy as np

from ..parts.factors.registry import FAMILIES
from ..structure.algebra import mode_dot, polar
from ..structure.terms import Block, Terms
from .estimate import Estimate
from .fit import Fit


def _rotate_to(columns: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the basis of the columns' span that is like the target, and what the core takes up."""
    frame, mixing = polar(columns)
    wanted, wanted_mixing = polar(target)
    left, _, right = np.linalg.svd(frame.T @ wanted)
    rotation = left @ right
    return frame @ rotation @ wanted_mixing, np.linalg.pinv(wanted_mixing) @ rotation.T @ mixing


def _reorder_to(
    columns: np.ndarray, target: np.ndarray, is_scalable: bool
) -> tuple[np.ndarray, np.ndarray]:
    """As ``_rotate_to``, for columns that cannot be mixed."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    lengths, wanted = (np.linalg.norm(u, axis=0) + 1e-300 for u in (columns, target))
    order = linear_sum_assignment((target / wanted).T @ (columns / lengths), maximize=True)[1]
    scales = lengths[order] / wanted if is_scalable else np.ones(len(order))
    return columns[:, order] / scales, scales[:, None] * np.eye(len(order))[order]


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


def _extend_rows(rows: np.ndarray, main: np.ndarray, slices: np.ndarray) -> np.ndarray:
    """Return rows for all slices. Those that were not drawn move as the others did on average.

    Only the drawn ones show how far a single row strays from that, so they stray more in turn.
    """
    extended = main + main @ np.linalg.lstsq(main[slices], rows - main[slices])[0]
    drawn_share = len(np.unique(slices)) / len(main)
    extended[slices] += (rows - extended[slices]) / np.sqrt(drawn_share)
    return extended


def _align_components(found: Terms, target: Terms, partners: np.ndarray, main: Fit) -> Terms:
    """Return what ``align_block`` makes of each CP component, for all of them at once."""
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
    """Return each block's partner, aligned with it."""
    blocks = found.blocks()
    aligned = []
    for partner, wanted in zip(partners, target.blocks(), strict=True):
        if partner < 0:
            aligned.append(Block(0 * wanted.core, [0 * u for u in wanted.factors]))
        else:
            aligned.append(align_block(blocks[partner], wanted, main))
    return Terms.from_blocks(aligned)


def align_refit(
    main: Fit, refit: Estimate, partners: np.ndarray, mode: int, slices: np.ndarray
) -> Terms:
    """Return the terms of a refit to these slices, in the main fit's structure and shape.

    A block that the refit has lost is zero.
    """
    terms = main.terms
    found = refit.terms
    target = terms.with_factor(mode, terms.factors[mode][slices])
    align = _align_components if terms.structure.is_cp and found.structure.is_cp else _align_blocks
    aligned = align(found, target, partners, main)
    return aligned.with_factor(
        mode, _extend_rows(aligned.factors[mode], terms.factors[mode], slices)
    )
