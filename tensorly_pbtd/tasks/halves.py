"""Refits to halves of the samples, which show whether a component is more than a fluke."""

from __future__ import annotations

import numpy as np

from ..io.reading import Input
from ..models.blocks.plain_refits import PlainRefits
from ..models.problem import Draws, E, F, Problem, Resamplable
from ..models.samples import Samples
from ..results.agreement import match_halves
from ..results.alignment import align_block
from ..results.degeneracy import blocks_in_use
from ..results.estimate import Estimate
from ..results.fit import Fit
from ..structure.terms import Terms

#: The splits into halves. Their median agreement does not turn on one unlucky sample.
_SPLITS = 5


def draw_halves(problem: Resamplable[F], samples: Samples) -> Draws:
    """Return the halves of several splits. The two halves of a split follow each other.

    They are the same for every seed and every order of the slices.
    """
    ordered = samples.sorted_by(problem.measure_slices(samples.mode))
    rng = np.random.default_rng(0)
    slices = [half for _ in range(_SPLITS) for half in ordered.draw_halves(rng)]
    return Draws(samples.mode, slices, are_halves=True)


def _refit_halves(problem: Resamplable[F], whole: F, halves: Draws) -> list[Estimate]:
    """Return the fit to each half, for a model with one data set."""
    return [refit.estimate for (refit,) in problem.refit_draws(whole, halves)]


def measure_repeats(problem: Problem[E], whole: E, rank: int, halves: Draws) -> np.ndarray:
    """Return each block's median congruence between halves, or zero if it is not in use."""
    repeats = np.zeros(problem.count_blocks(whole, rank))
    if not len(blocks_in_use(whole)):
        return repeats
    modes = [mode for mode in problem.compared_modes if mode != halves.mode]
    fits = _refit_halves(problem, whole, halves)
    splits = zip(fits[::2], fits[1::2], strict=True)
    medians = np.median([match_halves(whole, one, other, modes) for one, other in splits], axis=0)
    repeats[: len(medians)] = medians
    return repeats


def refit_even_and_odd(whole: Fit, given: Input, mode: int) -> list[Terms]:
    """Return a finished fit's terms for the even slices of ``mode``, and for the odd ones.

    They have the pruned fit's signs, scales and rotations, so that a plot can lay them over it.
    """
    whole = whole.pruned()
    rows = np.arange(whole.shape[mode])
    halves = Draws(mode, (rows[::2], rows[1::2]), are_halves=True)
    problem = PlainRefits.for_fit(whole, given)

    aligned = []
    for slices, refit in zip(halves.slices, _refit_halves(problem, whole, halves), strict=True):
        target = whole.terms.with_factor(mode, whole.terms.factors[mode][slices])
        pairs = zip(refit.terms.blocks(), target.blocks(), strict=True)
        aligned.append(Terms.from_blocks([align_block(own, to, whole) for own, to in pairs]))
    return aligned
