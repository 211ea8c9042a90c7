"""Orthonormal factors with a matrix von Mises-Fisher posterior (equations 17 and 18)."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ... import extension
from ...distributions.normaliser import sphere
from ...distributions.stiefel import LEAST_MEAN_LENGTH, TINY, frames, log_normaliser, variances
from ...distributions.stiefel_sampling import draw_frames
from ...structure.algebra import solve_rows
from ...structure.layout import Structure, structure_of
from ..state import Factor
from ..statistics import RowStatistics
from .family import FactorContext, Family, Precision

# A column whose squared concentration is no higher is switched off: its mean is exactly zero.
_SWITCHED_OFF = 1e-12


class Frames(NamedTuple):
    """This is what an orthonormal factor keeps beside its moments, as ``Factor.own``.

    Attributes
    ----------
    ridge : ndarray of shape (R, R)
        What the factor's own uncertainty adds to its normal equations.
    concentration : ndarray of shape (I, R), or None
        F of the von Mises-Fisher posterior. It is None until the factor has been updated.
    """

    ridge: np.ndarray
    concentration: np.ndarray | None = None

    def times(self, matrix: np.ndarray) -> Frames:
        """Return the record for the factor times a matrix, whose concentration is unknown."""
        return Frames(matrix.T @ self.ridge @ matrix)


class Moments(NamedTuple):
    """These are the moments of a factor whose blocks have von Mises-Fisher distributions.

    Attributes
    ----------
    mean : ndarray of shape (I, R)
    spread, ridge : ndarray of shape (R, R)
        As in ``Factor`` and ``Frames``. Both are block diagonal.
    absorbed : ndarray of shape (R, R)
        The matrix that ``Orthonormal.posterior`` returns.
    divergence : float
        The KL from the uniform distribution.
    """

    mean: np.ndarray
    spread: np.ndarray
    ridge: np.ndarray
    absorbed: np.ndarray
    divergence: float


def find_moments(
    partition: Structure, mode: int, concentration: np.ndarray, unscaled: np.ndarray | None
) -> Moments:
    """Return the moments for this concentration, (I, R), with a frame for each block."""
    if partition.has_compiled_frames(concentration, mode):
        arrays = [u if u is None else np.ascontiguousarray(u) for u in (concentration, unscaled)]
        return Moments(*extension.get_extension().solve_frames(partition.compiled, mode, *arrays))

    width = partition.widths[mode]
    mean = np.empty_like(concentration)
    spread, ridge, absorbed = np.zeros((3, width, width))
    divergence = 0.0
    for group in partition.groups:
        q = frames(group.factors(concentration, mode))
        diagonal = group.diagonal(mode)
        group.set_factors(mean, mode, q.mean)
        spread[diagonal] = q.on_columns(q.slack)
        ridge[diagonal] = q.on_columns(q.slack / q.softness)
        divergence += q.divergence.sum()
        if unscaled is not None:
            # The mean's pseudo-inverse, from its singular vectors, times ``unscaled``.
            lengths = np.maximum(q.lengths, LEAST_MEAN_LENGTH)
            inverse = q.right.swapaxes(1, 2) / lengths[:, None]
            projection = q.left.swapaxes(1, 2) @ group.factors(unscaled, mode)
            absorbed[diagonal] = inverse @ projection
    return Moments(mean, spread, ridge, absorbed, divergence)


def fit_frames_in_turn(
    partition: Structure,
    mode: int,
    concentration: np.ndarray,
    mean: np.ndarray,
    coupling: np.ndarray,
) -> None:
    """Take from each block's concentration what the other blocks explain, and update its mean.

    ``concentration`` and ``mean``, both (I, R) and C-contiguous, are changed in place.
    ``coupling``, (R, R), is the data's H between different blocks, and zero within each.
    """
    if partition.has_compiled_frames(mean, mode):
        arrays = concentration, mean, np.ascontiguousarray(coupling)
        extension.get_extension().fit_frames_in_turn(partition.compiled, mode, *arrays)
        return
    for columns in partition.columns[mode]:
        concentration[:, columns] -= mean @ coupling[:, columns]
        mean[:, columns] = frames(concentration[None, :, columns]).mean[0]


def _solve_unit_vectors(
    concentration: np.ndarray, unscaled: np.ndarray | None
) -> tuple[Factor, np.ndarray]:
    """Return ``Orthonormal.posterior`` for blocks of one column, with far fewer calls.

    The prior must be uniform. ``softness`` and ``slack`` are as in ``stiefel.Frames``.
    """
    squares = np.einsum("ij,ij->j", concentration, concentration)
    is_on = squares > _SWITCHED_OFF
    concentration = concentration * is_on
    strengths = np.sqrt(squares * is_on)
    floored = np.maximum(strengths, TINY)

    # ``gap`` is one less the mean's length, and ``deficit`` the strength less the log normaliser.
    deficit, gap = sphere(len(concentration), floored)
    softness = (1 - gap) / floored
    slack = gap * (2 - gap)
    mean = concentration * softness
    gram = mean.T @ mean
    gram.flat[:: len(gram) + 1] = 1  # the diagonal: every column has unit length

    absorbed = np.zeros(len(strengths))
    if unscaled is not None:
        along = np.einsum("ij,ij->j", concentration, unscaled) / np.maximum(strengths, 1e-300)
        absorbed = along / np.maximum(softness * strengths, LEAST_MEAN_LENGTH)

    own = Frames(np.diag(slack / softness), concentration)
    entropy = float(floored @ gap - deficit.sum())
    return Factor(mean, gram, np.diag(slack), entropy, own=own), np.diag(absorbed)


@dataclass(frozen=True, eq=False)
class Orthonormal(Family):
    """This family has orthonormal columns within each block, under a von Mises-Fisher prior.

    Attributes
    ----------
    concentration : ndarray of shape (I, R), or None
        The prior's concentration F0, with the blocks side by side. None is the uniform prior.
    """

    name = "orthonormal"
    orthonormal = True
    stores = (("ridge",), ("concentration",))
    concentration: np.ndarray | None = None

    @property
    def rotatable(self) -> bool:
        return self.concentration is None

    @property
    def unconstrained(self) -> bool:
        return self.concentration is None  # the cores take up the change of basis

    def added_curvature(self, factor: Factor, context: FactorContext) -> np.ndarray:
        return self.normal_matrix(factor, np.zeros_like(factor.gram), context)

    @property
    def pinned(self) -> bool:
        return self.concentration is not None

    def prior_directions(self) -> np.ndarray | None:
        return self.concentration

    def with_columns(self, keep: np.ndarray) -> Family:
        given = self.concentration
        if given is None:
            return self
        return replace(self, concentration=given[:, keep])

    def ridge(self, factor: Factor, quadratic: np.ndarray, context: FactorContext) -> np.ndarray:
        return self.normal_matrix(factor, quadratic, context) - quadratic

    def first_draw(
        self, factor: Factor, context: FactorContext, rng: np.random.Generator
    ) -> Factor:
        value = factor.mean.copy()
        mode = context.mode
        for group in self.partition(context.structure).groups:
            drawn = draw_frames(group.factors(factor.own.concentration, mode), rng)
            group.set_factors(value, mode, drawn)
        return Factor.point(value)

    @staticmethod
    def partition(structure: Structure) -> Structure:
        """Return the structure whose blocks are the sets of mutually orthonormal columns."""
        return structure

    def start(self, mean: np.ndarray, context: FactorContext) -> Factor:
        # A column that is switched off has unit length all the same, so it is all variance.
        spread = np.diag(1.0 - mean.any(0))
        ridge = len(mean) * np.eye(mean.shape[1])
        return Factor(mean, mean.T @ mean + spread, spread, own=Frames(ridge))

    def posterior(
        self, concentration: np.ndarray, context: FactorContext, unscaled: np.ndarray | None = None
    ) -> tuple[Factor, np.ndarray]:
        """Return the factor with this concentration, (I, R), and a matrix for the cores to absorb.

        The matrix is the block-diagonal S for which ``mean @ S`` comes nearest to ``unscaled``.
        Without ``unscaled`` it is zero.
        """
        partition = self.partition(context.structure)
        mode = context.mode
        has_single_columns = partition.widths[mode] == len(partition.ranks)
        if has_single_columns and self.concentration is None:
            return _solve_unit_vectors(concentration, unscaled)

        is_on = np.einsum("ij,ij->j", concentration, concentration) > _SWITCHED_OFF
        concentration = concentration * is_on
        mean, spread, ridge, absorbed, divergence = find_moments(
            partition, mode, concentration, unscaled
        )
        if self.concentration is not None:
            # Turn the KL from the uniform distribution into that from the prior.
            for group in partition.groups:
                divergence += log_normaliser(group.factors(self.concentration, mode)).sum()
            divergence -= np.sum(self.concentration * mean)

        mean *= is_on
        gram = np.where(partition.same_block[mode], np.eye(len(is_on)), mean.T @ mean)
        factor = Factor(mean, gram, spread, -float(divergence), own=Frames(ridge, concentration))
        return factor, absorbed * is_on[:, None]

    def _add_prior(self, linear: np.ndarray) -> np.ndarray:
        """Return the data's b plus the prior's concentration, if it has one."""
        if self.concentration is None:
            return linear
        return linear + self.concentration

    def update(self, factor: Factor, statistics: RowStatistics, context: FactorContext) -> Factor:
        """Return the factor after each block in turn is fitted to what the others leave."""
        partition = self.partition(context.structure)
        concentration = self._add_prior(statistics.imputed(factor.mean)).copy()
        if len(partition.ranks) > 1:
            between_blocks = statistics.quadratic * ~partition.same_block[context.mode]
            mean = factor.mean.copy()
            fit_frames_in_turn(partition, context.mode, concentration, mean, between_blocks)
        return self.posterior(concentration, context)[0]

    def _can_absorb(self, context: FactorContext) -> bool:
        """Return whether the cores can take up any change of basis among orthonormal columns."""
        partition = self.partition(context.structure)
        has_same_blocks = len(partition.ranks) == len(context.structure.ranks)
        return has_same_blocks and context.stiffness is not None

    def normal_matrix(
        self, factor: Factor, quadratic: np.ndarray, context: FactorContext
    ) -> np.ndarray:
        """Return the matrix K, (R, R), for which a converged mean is ``linear @ inv(K)``.

        K is the data's H, ``quadratic``, plus what acts as the penalty in a ridge regression.
        """
        mode = context.mode
        if not self._can_absorb(context):
            partition = self.partition(context.structure)
            matrix = quadratic.copy()
            for group in partition.groups:
                q = frames(group.factors(factor.own.concentration, mode))
                matrix[group.diagonal(mode)] = q.on_columns(1 / q.softness)
            return matrix
        matrix = quadratic + factor.own.ridge + context.stiffness
        if self.concentration is not None:
            overlap_with_prior = factor.mean.T @ self.concentration
            matrix += overlap_with_prior * context.structure.same_block[mode]
        return matrix

    def joint_update(
        self, factor: Factor, statistics: RowStatistics, context: FactorContext
    ) -> tuple[Factor, np.ndarray | None]:
        """Solve for all blocks at once, and let the cores take up the change of scale."""
        # One block with no latent entries leaves nothing to be solved for jointly.
        is_uncoupled = len(context.structure.ranks) == 1 and statistics.missing is None
        if is_uncoupled or not self._can_absorb(context):
            return self.update(factor, statistics, context), None
        matrix = self.normal_matrix(factor, statistics.quadratic, context)
        within_blocks = matrix * context.structure.same_block[context.mode]
        damping = context.damping * within_blocks
        linear = self._add_prior(statistics.linear) + factor.mean @ damping
        unscaled = solve_rows(statistics.for_means(matrix + damping), linear)
        return self.posterior(unscaled @ within_blocks, context, unscaled)

    def draw(
        self,
        factor: Factor,
        statistics: RowStatistics,
        context: FactorContext,
        rng: np.random.Generator,
    ) -> np.ndarray:
        partition = self.partition(context.structure)
        value = factor.mean.copy()
        linear = self._add_prior(statistics.linear)
        between_blocks = statistics.quadratic * ~partition.same_block[context.mode]
        for columns in partition.columns[context.mode]:
            concentration = linear[:, columns] - value @ between_blocks[:, columns]
            value[:, columns] = draw_frames(concentration[None], rng, value[None, :, columns])[0]
        return value

    def variances(self, factor: Factor, context: FactorContext) -> np.ndarray:
        result = np.empty_like(factor.mean)
        mode = context.mode
        for group in self.partition(context.structure).groups:
            concentration = group.factors(factor.own.concentration, mode)
            group.set_factors(result, mode, variances(concentration))
        return result

    def parameters(self, factor: Factor, precision: Precision) -> dict[str, Any]:
        return {"concentration": factor.own.concentration}


@dataclass(frozen=True, eq=False)
class Orthogonal(Orthonormal):
    """This family has orthonormal columns across the whole factor, and not only in each block."""

    name = "orthogonal"
    orthogonal = True
    responds = False

    @property
    def unconstrained(self) -> bool:
        return False

    @staticmethod
    def partition(structure: Structure) -> Structure:
        return structure_of((structure.widths,))


@dataclass(frozen=True, eq=False)
class HeldDirections(Orthonormal):
    """This family keeps the directions of CP columns, and learns only how sure of them to be.

    Attributes
    ----------
    directions : ndarray of shape (I, R)
        The direction of each column, as a unit vector.
    """

    directions: np.ndarray = field(kw_only=True)

    @property
    def unconstrained(self) -> bool:
        return False

    def _can_absorb(self, context: FactorContext) -> bool:
        return False

    def update(self, factor: Factor, statistics: RowStatistics, context: FactorContext) -> Factor:
        between_columns = statistics.quadratic * (1 - np.eye(len(factor.gram)))
        mean = factor.mean.copy()
        strengths = np.zeros(len(between_columns))
        for column, direction in enumerate(self.directions.T):
            # Of the free update's concentration, keep only the part along the direction.
            concentration = statistics.linear[:, column] - mean @ between_columns[:, column]
            strengths[column] = max(direction @ concentration, 0)
            q = frames(strengths[column] * direction[None, :, None])
            mean[:, column] = q.mean[0, :, 0]
        return self.posterior(self.directions * strengths, context)[0]
