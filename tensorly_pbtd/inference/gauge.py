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


def evidence_of(state: State, model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Return each core element as the data alone have it, and the precision with which they do."""
    psi = model.core.prior.expected(state.structure, state.core.precisions)
    evidence = np.maximum(1 / state.core.variance - psi, 1e-6 * psi)
    return state.core.mean * (1 + psi / evidence), evidence


@dataclass(frozen=True, eq=False)
class Gauge:
    """For some modes, a matrix that multiplies the factor; the cores take its inverse."""

    matrices: dict[int, np.ndarray]

    def apply(self, state: State, model: Model) -> State:
        structure = state.structure
        factors = list(state.factors)
        unshrunk, evidence = evidence_of(state, model)
        curvatures = dict(state.curvatures)
        for mode, matrix in self.matrices.items():
            if mode in curvatures:
                inverse = np.linalg.pinv(matrix)
                curvatures[mode] = inverse @ curvatures[mode] @ inverse.T
            factors[mode] = factors[mode].times(matrix)
            squares = (matrix**2).sum(0)  # each matrix is a rotation, then a scaling
            unshrunk = structure.transform_core(unshrunk, (matrix / squares).T, mode)
            evidence = evidence * squares[structure.element_columns[mode]]
        core = model.core.start(structure, unshrunk, evidence)
        return replace(state, factors=tuple(factors), core=core, curvatures=curvatures)


def _diagonalise(scores: np.ndarray, weights: np.ndarray, mode: int) -> tuple[np.ndarray, float]:
    """The rotations of one mode that the ARD prior likes best, and the nats that they gain."""
    rows = (scores * np.sqrt(weights)).swapaxes(1, mode + 1)
    rows = rows.reshape(*rows.shape[:2], -1)
    gram = rows @ rows.swapaxes(1, 2)
    diagonal = gram.diagonal(axis1=1, axis2=2)
    on = diagonal > 0
    # Switched-off columns get eigenvalues of their own, so that they mix with no others.
    shifts = ~on * (1e-6 * diagonal.max() + 1e-100) * np.arange(1, on.shape[1] + 1)
    energies, vectors = np.linalg.eigh(gram - shifts[..., None] * np.eye(on.shape[1]))
    # Keep each direction in the column that is nearest to it in energy, and with its sign.
    places = np.argsort(np.argsort(diagonal - shifts, axis=1, kind="stable"), axis=1)
    vectors = np.take_along_axis(vectors, places[:, None], axis=2)
    vectors = vectors * np.where(vectors.diagonal(axis1=1, axis2=2) < 0, -1, 1)[:, None]
    vectors = np.where(on[:, :, None] & on[:, None], vectors, np.eye(on.shape[1]))
    floor = weights.reshape(len(rows), -1).sum(1, keepdims=True) / on.shape[1]
    gain = np.log(diagonal + floor).sum() - np.log(np.maximum(energies, 0) + floor).sum()
    return vectors.swapaxes(1, 2), float(gain * rows.shape[2] / 2)


def _rotations(
    state: State, model: Model, group: Group, enough: float
) -> tuple[dict[int, np.ndarray], float]:
    modes = [n for n, rank in enumerate(group.shape) if rank > 1 and model.families[n].rotatable]
    prior = model.core.prior
    if not modes or not model.core.signed or not isinstance(prior, Sparse | Ard):
        return {}, 0.0
    unshrunk, evidence = evidence_of(state, model)
    typical = group.cores(evidence).mean(tuple(range(1, len(group.shape) + 1)), keepdims=True)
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


def _scaling(state: State, model: Model, mode: int) -> tuple[np.ndarray, float]:
    """Return the column lengths that a row-wise prior likes best, and the nats that they gain."""
    family = model.families[mode]
    factor = state.factors[mode]
    precision = expected(state.factor_precisions[mode])
    if not isinstance(family, Rowwise) or family.power == 0 or precision.ndim == 3:
        return np.ones(1), 0.0
    count = family.power * len(factor.mean)
    ratio = (precision * family.energy(factor)).sum(0) / count
    gains = count * (ratio - 1 - np.log(ratio))
    # Smaller gains are within the pull of the core prior, which this leaves out.
    return np.where(gains > 0.1, ratio**-family.power, 1.0), float(gains[gains > 0.1].sum())


def regauge(state: State, model: Model, worthwhile: float) -> Gauge | None:
    """Return a change of basis that promises at least ``worthwhile`` nats, if there is one."""
    structure = state.structure
    total = 0.0
    matrices: dict[int, np.ndarray] = {}
    for group in structure.groups:
        rotations, gain = _rotations(state, model, group, worthwhile)
        total += gain
        for mode, rotation in rotations.items():
            matrix = matrices.setdefault(mode, np.eye(structure.widths[mode]))
            matrix[group.diagonal(mode)] = rotation.swapaxes(1, 2)
    for mode, width in enumerate(structure.widths):
        scales, gain = _scaling(state, model, mode)
        if gain > 0:
            matrices[mode], total = matrices.get(mode, np.eye(width)) * scales, total + gain
    if total > worthwhile:
        return Gauge(matrices)
    return None
