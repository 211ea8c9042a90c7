"""Changes of basis within the blocks, which leave the fit as it is and please the priors.

Plain updates follow these directions very slowly, because each must hold the factor or the core
still. Moving both together needs no data.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..parts.cores.precisions import Ard, Sparse
from ..parts.factors.rowwise import Rowwise, expected
from ..parts.model import Model
from ..parts.state import State
from ..structure.algebra import batch_mode_dot
from ..structure.layout import Group
from .rotation import sparsify

# A column is rescaled only if that gains more than this many nats. Smaller gains are within the
# pull of the core prior, which the estimate leaves out.
_LEAST_SCALING_GAIN = 0.1


def evidence_of(state: State, model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Return each core element's estimate from the data alone, and that estimate's precision.

    Both come from taking the prior's precision psi out of the element's posterior.
    """
    psi = model.core.prior.expected(state.structure, state.core.precisions)
    evidence = np.maximum(1 / state.core.variance - psi, 1e-6 * psi)
    return state.core.mean * (1 + psi / evidence), evidence


@dataclass(frozen=True, eq=False)
class Gauge:
    """A gauge is a change of basis within the blocks, which leaves the model's mean tensor alone.

    Attributes
    ----------
    matrices : dict
        For some modes, a matrix (R, R) that multiplies the factor, and whose inverse the cores take
        up. Each is block diagonal, and is a rotation followed by a scaling of the columns.
    """

    matrices: dict[int, np.ndarray]

    def apply(self, state: State, model: Model) -> State:
        """Return the state in the new basis, as a point to sweep from.

        What the data say of the cores is carried over, and the core prior is started afresh on it.
        """
        structure = state.structure
        factors = list(state.factors)
        unshrunk, evidence = evidence_of(state, model)
        curvatures = dict(state.curvatures)
        for mode, matrix in self.matrices.items():
            if mode in curvatures:
                inverse = np.linalg.pinv(matrix)
                curvatures[mode] = inverse @ curvatures[mode] @ inverse.T
            factors[mode] = factors[mode].times(matrix)
            # The columns are orthogonal, so their squared lengths give the inverse.
            squares = (matrix**2).sum(0)
            unshrunk = structure.transform_core(unshrunk, (matrix / squares).T, mode)
            evidence = evidence * squares[structure.element_columns[mode]]
        core = model.core.start(structure, unshrunk, evidence)
        return replace(state, factors=tuple(factors), core=core, curvatures=curvatures)


def _diagonalise(scores: np.ndarray, weights: np.ndarray, mode: int) -> tuple[np.ndarray, float]:
    """Return the rotations of one mode that suit the ARD prior best, and the nats that they gain.

    ``scores`` are a group's cores in standard deviations, (blocks, D_1, ..., D_N). ``weights`` are
    the elements' precisions from the other modes. The rotations, (blocks, D, D), make each weighted
    core's slices along ``mode`` orthogonal.
    """
    rows = (scores * np.sqrt(weights)).swapaxes(1, mode + 1)
    rows = rows.reshape(*rows.shape[:2], -1)
    n_blocks, rank, slice_size = rows.shape
    identity = np.eye(rank)
    gram = rows @ rows.swapaxes(1, 2)
    diagonal = gram.diagonal(axis1=1, axis2=2)
    on = diagonal > 0
    # Switched-off columns get eigenvalues of their own, so that they mix with no others.
    shifts = ~on * (1e-6 * diagonal.max() + 1e-100) * np.arange(1, rank + 1)
    energies, vectors = np.linalg.eigh(gram - shifts[..., None] * identity)

    # Keep each direction in the column that is nearest to it in energy, and with its sign.
    places = np.argsort(np.argsort(diagonal - shifts, axis=1, kind="stable"), axis=1)
    vectors = np.take_along_axis(vectors, places[:, None], axis=2)
    signs = np.where(vectors.diagonal(axis1=1, axis2=2) < 0, -1, 1)
    both_on = on[:, :, None] & on[:, None]
    vectors = np.where(both_on, vectors * signs[:, None], identity)

    # Each score has a variance of one, which adds this much to an average slice's energy.
    floor = weights.reshape(n_blocks, -1).sum(1, keepdims=True) / rank
    before = np.log(diagonal + floor).sum()
    after = np.log(np.maximum(energies, 0) + floor).sum()
    return vectors.swapaxes(1, 2), float((before - after) * slice_size / 2)


def _find_rotations(
    state: State, model: Model, group: Group, enough: float
) -> tuple[dict[int, np.ndarray], float]:
    """Return rotations of a group's cores that suit the core prior, and the nats that they gain.

    They come by mode, each of shape (blocks, D, D). Only the sparse and ARD priors prefer a basis.
    """
    modes = [n for n, rank in enumerate(group.shape) if rank > 1 and model.families[n].rotatable]
    prior = model.core.prior
    if not modes or not model.core.signed or not isinstance(prior, Sparse | Ard):
        return {}, 0.0
    unshrunk, evidence = evidence_of(state, model)
    # One precision stands for each whole core, so that the scores rotate as the core does.
    core_axes = tuple(range(1, len(group.shape) + 1))
    typical = group.cores(evidence).mean(core_axes, keepdims=True)
    scores = group.cores(unshrunk) * np.sqrt(typical)
    if isinstance(prior, Sparse):
        alive = {n: np.take(state.factors[n].mean.any(0), group.column_table[n]) for n in modes}
        return sparsify(scores, 2 * prior.rate * typical.mean(), alive, enough)
    rotations = {}
    total = 0.0
    for mode in modes:
        weights = group.cores(prior.expected(state.structure, state.core.precisions, skip=mode))
        rotations[mode], gain = _diagonalise(scores, weights, mode)
        scores = batch_mode_dot(scores, rotations[mode], mode)
        total = total + gain
    return rotations, total


def _find_scales(state: State, model: Model, mode: int) -> tuple[np.ndarray, float]:
    """Return the multiples of the columns that suit a row-wise prior, and the nats they gain."""
    family = model.families[mode]
    factor = state.factors[mode]
    precision = expected(state.factor_precisions[mode])
    is_wishart = precision.ndim == 3
    if not isinstance(family, Rowwise) or family.power == 0 or is_wishart:
        return np.ones(1), 0.0
    # At its best length, a column's energy times its precision is ``best``.
    best = family.power * len(factor.mean)
    ratio = (precision * family.energy(factor)).sum(0) / best
    gains = best * (ratio - 1 - np.log(ratio))
    pays = gains > _LEAST_SCALING_GAIN
    return np.where(pays, ratio**-family.power, 1.0), float(gains[pays].sum())


def regauge(state: State, model: Model, worthwhile: float) -> Gauge | None:
    """Return a change of basis that promises at least ``worthwhile`` nats, if there is one."""
    structure = state.structure
    total = 0.0
    matrices: dict[int, np.ndarray] = {}
    for group in structure.groups:
        rotations, gain = _find_rotations(state, model, group, worthwhile)
        total += gain
        for mode, rotation in rotations.items():
            matrix = matrices.setdefault(mode, np.eye(structure.widths[mode]))
            matrix[group.diagonal(mode)] = rotation.swapaxes(1, 2)
    for mode, width in enumerate(structure.widths):
        scales, gain = _find_scales(state, model, mode)
        if gain > 0:
            matrices[mode] = matrices.get(mode, np.eye(width)) * scales
            total += gain
    if total > worthwhile:
        return Gauge(matrices)
    return None
