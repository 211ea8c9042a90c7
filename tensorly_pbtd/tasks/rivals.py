"""The other solutions that some resamples prefer to the fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from ..models.problem import Refit
from ..results.agreement import agreement, match_blocks
from ..results.alignment import align_terms
from ..results.bootstrap import AGREEING, Bootstrap, RivalRecord
from ..results.degeneracy import blocks_in_use
from ..results.estimate import Estimate, Means
from ..results.fit import Fit

#: A cold start that wins has left the fit's optimum, so a far smaller change marks a rival.
#: Above this congruence it has only moved among equivalent fits, such as a block's rotations.
_UNMOVED = 0.99


def _list_other_modes(refit: Refit) -> list[int]:
    """Return the modes in which fits to different draws can be compared."""
    return [n for n in range(refit.estimate.terms.structure.order) if n != refit.mode]


def _agree(ours: Sequence[Estimate], draw: Sequence[Refit]) -> float:
    """Return the least congruence with a draw's refits, over all data sets and their blocks."""
    least = 1.0
    for own, refit in zip(ours, draw, strict=True):
        if len(blocks_in_use(own)) or len(blocks_in_use(refit.estimate)):
            least = min(least, agreement(own, refit.estimate, _list_other_modes(refit)))
    return least


def _is_rival(fits: Sequence[Fit], draw: Sequence[Refit]) -> bool:
    """Return whether a draw prefers other components than the fit's."""
    return _agree(fits, draw) < (_UNMOVED if draw[0].is_cold else AGREEING)


def _describe_rival(fit: Fit, refit: Refit, share: float) -> RivalRecord:
    """Return a refit for all slices, in the order and signs of the fit's components if it can."""
    solution = refit.extend()
    main = fit.pruned()
    found = Means.of_terms(solution.terms)
    partners = match_blocks(main, found, _list_other_modes(refit)).partners
    is_comparable = np.array_equal(np.sort(partners), np.arange(len(found.terms.structure.ranks)))
    if is_comparable:
        solution = solution._replace(terms=align_terms(found.terms, main.terms, partners, main))
    return RivalRecord(share, solution)


def _group_alike(draws: Sequence[Sequence[Refit]]) -> list[list[Sequence[Refit]]]:
    """Return the draws in groups that agree with their first member, the largest group first."""
    groups: list[list[Sequence[Refit]]] = []
    for draw in draws:
        for group in groups:
            if _agree([refit.estimate for refit in group[0]], draw) >= AGREEING:
                group.append(draw)
                break
        else:
            groups.append([draw])
    return sorted(groups, key=len, reverse=True)


def add_rivals(
    fits: Sequence[Fit], by_draw: Sequence[Sequence[Refit]], bootstraps: Sequence[Bootstrap | None]
) -> Sequence[Bootstrap | None]:
    """Return each data set's refits with its part of the rival solutions, if there are any.

    The first draw that preferred a solution stands for it.
    """
    is_rival = np.array([_is_rival(fits, draw) for draw in by_draw])
    groups = _group_alike(list(compress(by_draw, is_rival)))
    if not groups:
        return bootstraps
    completed = list(bootstraps)
    for d, (fit, bootstrap) in enumerate(zip(fits, bootstraps, strict=True)):
        if bootstrap is not None:
            rivals = [_describe_rival(fit, own[0][d], len(own) / len(by_draw)) for own in groups]
            completed[d] = replace(bootstrap, rivals=tuple(rivals), is_rival=is_rival)
    return completed
