"""A refit to some slices, brought to the main fit's order, signs, scales and rotations."""

from __future__ import annotations

import numpy as np

from ..model.factors.registry import FAMILIES
from ..structure.algebra import mode_dot, polar
from ..structure.terms import Block, Terms
from .fit import Fit
from .posterior import mean_terms


def _rotate_to(columns: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the basis of the columns' span that is like the target, and what the core takes up."""
    (frame, mixing), (wanted, wanted_mixing) = polar(columns), polar(target)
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


def align_block(block: Block, target: Block, main: Fit) -> Block:
    core, factors = block.core, []
    for mode, q in enumerate(main.posterior.factors):
        family = FAMILIES.get(q.family)
        is_mixable = family and family.signed and main.posterior.core.family == "normal"
        columns, wanted = block.factors[mode], target.factors[mode]
        if is_mixable:
            columns, absorbed = _rotate_to(columns, wanted)
        else:
            is_scalable = q.family != "uniform" and mode != main.sum_to_one
            columns, absorbed = _reorder_to(columns, wanted, is_scalable)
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


def align_refit(
    main: Fit, refit: Fit, partners: np.ndarray, mode: int, slices: np.ndarray
) -> Terms:
    """Return the terms of a refit to these slices, in the main fit's structure and shape.

    A block that the refit has lost is zero.
    """
    terms, found = mean_terms(main.posterior), mean_terms(refit.posterior).blocks()
    targets = terms.with_factor(mode, terms.factors[mode][slices]).blocks()
    aligned = Terms.from_blocks(
        [
            Block(0 * target.core, [0 * u for u in target.factors])
            if partner < 0
            else align_block(found[partner], target, main)
            for partner, target in zip(partners, targets, strict=True)
        ]
    )
    return aligned.with_factor(
        mode, _extend_rows(aligned.factors[mode], terms.factors[mode], slices)
    )
