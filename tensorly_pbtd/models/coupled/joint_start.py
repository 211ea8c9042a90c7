"""A start from all the data sets at once, which sees directions too weak for any one alone."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...parts.state import State
from ...search.blocks import nonnegative_pair
from ...search.compression import noise_edge
from ...search.moves import fit_rank_one
from .means import CoupledMeans
from .sweep import Member

#: The most entries, over all data sets, that are copied for it.
_MOST_ENTRIES = 2**22
#: A non-negative start has the directions with this many times the energy of the strongest noise.
#: With more, it would split its components, which no prior then joins.
_ABOVE_NOISE = 1.5


def _unfold(member: Member, state: State) -> np.ndarray:
    """Return a member's data with a row for each of all samples, and zeros where it has none."""
    values = state.terms.to_tensor()
    # Counts and binary values are not on their model's scale, so their own fit stands for them.
    if member.model.likelihood.has_scale:
        measured, observed = member.model.transformed(member.data, state.noise).read_whole()
        values = measured if observed is None else np.where(observed, measured, values)
    own = np.moveaxis(values, member.mode, 0).reshape(values.shape[member.mode], -1)
    rows = np.zeros((member.family.n_samples, own.shape[1]))
    rows[member.family.rows] = own * (member.data.counts(member.mode) > 0)[:, None]
    return rows


def _find_scores(
    members: Sequence[Member], states: Sequence[State], unfolded: Sequence[np.ndarray], width: int
) -> np.ndarray:
    """Return up to ``width`` columns of scores for the data sets side by side."""
    sizes = [np.linalg.norm(rows) or 1.0 for rows in unfolded]
    joined = np.hstack([rows / size for rows, size in zip(unfolded, sizes, strict=True)])
    axes, values, _ = np.linalg.svd(joined, full_matrices=False)
    if members[0].family.signed:
        return axes[:, :width]

    variance = max(
        1 / member.model.likelihood.typical_precision(state.noise) / size**2
        for member, state, size in zip(members, states, sizes, strict=True)
    )
    rank = np.sum(values**2 > _ABOVE_NOISE * variance * noise_edge(*joined.shape))
    return nonnegative_pair(joined, int(np.clip(rank, 1, width)))[0]


def _find_loadings(member: Member, rows: np.ndarray, scores: np.ndarray) -> list[np.ndarray]:
    """Return the member's other factors that suit these scores. The first has the weights."""
    shape = np.delete(member.data.shape, member.mode)
    is_present = rows.any(1)
    patterns = np.linalg.lstsq(scores[is_present], rows[is_present], rcond=1e-2)[0]
    if len(shape) == 1:
        return [patterns.T]
    terms = [fit_rank_one(pattern.reshape(shape)) for pattern in patterns]
    first, *others = map(np.hstack, zip(*(vectors for vectors, _ in terms), strict=True))
    return [first * [weight for _, weight in terms], *others]


def find_joint_start(
    members: Sequence[Member], states: Sequence[State], width: int
) -> CoupledMeans | None:
    """Return components that every member has, or None if the data are too large.

    ``states`` are the members' own fits, which fill their holes and give their noise.
    """
    if sum(member.data.size for member in members) > _MOST_ENTRIES:
        return None
    unfolded = list(map(_unfold, members, states))
    scores = _find_scores(members, states, unfolded, width)
    loadings = [
        _find_loadings(member, rows, scores) for member, rows in zip(members, unfolded, strict=True)
    ]
    noises = [state.noise for state in states]
    return CoupledMeans(members, scores, loadings, noises, np.zeros(scores.shape[1]))
