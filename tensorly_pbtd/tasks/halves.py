"""Fits to halves of the samples, which show whether a component is more than a fluke."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..io.reading import Input
from ..models.blocks.plain_refits import PlainRefits
from ..models.problem import HALF_SLACK, Draws, E, Problem
from ..models.samples import Samples
from ..results.agreement import match_blocks, match_halves
from ..results.alignment import align_terms
from ..results.degeneracy import blocks_in_use
from ..results.estimate import Estimate
from ..results.fit import Fit
from ..structure.terms import Terms


def draw_halves(problem: Problem[E], samples: Samples) -> Draws:
    """Return the halves of several splits. The two halves of a split follow each other.

    They are the same for every seed and every order of the slices.
    """
    ordered = samples.sorted_by(problem.measure_slices(samples.mode))
    rng = np.random.default_rng(0)
    slices = [half for _ in range(problem.n_splits) for half in ordered.draw_halves(rng)]
    return Draws(samples.mode, slices, HALF_SLACK)


def measure_repeats(
    whole: Estimate, n_blocks: int, halves: Sequence[Estimate], modes: Sequence[int]
) -> np.ndarray:
    """Return each block's median congruence between halves, or zero if it is not in use.

    ``halves`` has the fit to each, in the order of ``draw_halves``. They are compared in ``modes``.
    """
    repeats = np.zeros(n_blocks)
    if not len(blocks_in_use(whole)):
        return repeats
    splits = zip(halves[::2], halves[1::2], strict=True)
    medians = np.median([match_halves(whole, one, other, modes) for one, other in splits], axis=0)
    repeats[: len(medians)] = medians
    return repeats


def refit_even_and_odd(whole: Fit, given: Input, mode: int) -> list[Terms]:
    """Return a finished fit's terms for the even slices of ``mode``, and for the odd ones.

    They have the pruned fit's order, signs and scales, so that a plot can lay them over it.
    """
    whole = whole.pruned()
    rows = np.arange(whole.shape[mode])
    halves = Draws(mode, (rows[::2], rows[1::2]), HALF_SLACK)
    other_modes = [n for n in range(len(whole.shape)) if n != mode]
    refits = PlainRefits.for_fit(whole, given).fit_draws(whole, halves)

    aligned = []
    for slices, (refit, is_cold) in zip(halves.slices, refits, strict=True):
        target = whole.terms.with_factor(mode, whole.terms.factors[mode][slices])
        partners = np.arange(len(target.structure.ranks))
        if is_cold:
            partners = match_blocks(whole, refit, other_modes).partners
        aligned.append(align_terms(refit.terms, target, partners, whole))
    return aligned
