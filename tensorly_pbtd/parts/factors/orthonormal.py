"""Orthonormal factors with a matrix von Mises-Fisher posterior (equations 17 and 18)."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ...distributions.normaliser import sphere
from ...distributions.stiefel import TINY, frames, log_normaliser, variances
from ...distributions.stiefel_sampling import draw_frames
from ...structure.algebra import solve_rows
from ...structure.layout import Structure, structure_of
from ..state import Factor
from ..statistics import RowStatistics
from .family import FactorContext, Family, Precision

_SWITCHED_OFF = 1e-12  # a column whose squared concentration is lower has a mean of exactly zero


class Frames(NamedTuple):
    """``ridge``, (R, R), is what the factor's own uncertainty adds to its normal equations."""

    ridge: np.ndarray
    concentration: np.ndarray | None = None

    def times(self, matrix: np.ndarray) -> Frames:
        return Frames(matrix.T @ self.ridge @ matrix)


def _unit_vectors(
    concentration: np.ndarray, unscaled: np.ndarray | None
) -> tuple[Factor, np.ndarray]:
    """Return ``Orthonormal.posterior`` for blocks of one column, with far fewer calls."""
    squares = np.einsum("ij,ij->j", concentration, concentration)
    alive = squares > _SWITCHED_OFF
    concentration = concentration * alive
    values = np.sqrt(squares * alive)
    floored = np.maximum(values, TINY)
    deficit, gap = sphere(len(concentration), floored)
    softness = (1 - gap) / floored
    slack = gap * (2 - gap)
    mean = concentration * softness
    absorbed = np.zeros(len(values))
    gram = mean.T @ mean
    gram.flat[:: len(gram) + 1] = 1
    if unscaled is not None:
        along = np.einsum("ij,ij->j", concentration, unscaled) / np.maximum(values, 1e-300)
        absorbed = along / np.maximum(softness * values, 1e-8)
    own = Frames(np.diag(slack / softness), concentration)
    entropy = float(floored @ gap - deficit.sum())
    return Factor(mean, gram, np.diag(slack), entropy, None, own), np.diag(absorbed)


@dataclass(frozen=True, eq=False)
class Orthonormal(Family):
    """Orthonormal within each block, with prior concentration F0 (None is uniform)."""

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
        spread = np.diag(1.0 - mean.any(0))
        ridge = len(mean) * np.eye(mean.shape[1])
        return Factor(mean, mean.T @ mean + spread, spread, own=Frames(ridge))

    def posterior(
        self, concentration: np.ndarray, context: FactorContext, unscaled: np.ndarray | None = None
    ) -> tuple[Factor, np.ndarray]:
        """The factor with this concentration, and the S that best gives ``unscaled = mean @ S``."""
        partition = self.partition(context.structure)
        mode = context.mode
        if partition.widths[mode] == len(partition.ranks) and self.concentration is None:
            return _unit_vectors(concentration, unscaled)
        alive = np.einsum("ij,ij->j", concentration, concentration) > _SWITCHED_OFF
        concentration = concentration * alive
        mean = np.empty_like(concentration)
        spread, ridge, absorbed = np.zeros((3, len(alive), len(alive)))
        divergence = 0.0
        for group in partition.groups:
            q = frames(group.factors(concentration, mode))
            diagonal = group.diagonal(mode)
            group.set_factors(mean, mode, q.mean)
            spread[diagonal] = q.on_columns(q.slack)
            ridge[diagonal] = q.on_columns(q.slack / q.softness)
            divergence += q.divergence.sum()
            if unscaled is not None:
                inverse = q.right.swapaxes(1, 2) / np.maximum(q.lengths, 1e-8)[:, None]
                absorbed[diagonal] = inverse @ (
                    q.left.swapaxes(1, 2) @ group.factors(unscaled, mode)
                )
            if self.concentration is not None:
                prior = group.factors(self.concentration, mode)
                divergence += log_normaliser(prior).sum() - np.sum(prior * q.mean)
        mean *= alive
        gram = np.where(partition.same_block[mode], np.eye(len(alive)), mean.T @ mean)
        factor = Factor(mean, gram, spread, -float(divergence), None, Frames(ridge, concentration))
        return factor, absorbed * alive[:, None]

    def _with_prior(self, linear: np.ndarray) -> np.ndarray:
        if self.concentration is None:
            return linear
        return linear + self.concentration

    def update(self, factor: Factor, statistics: RowStatistics, context: FactorContext) -> Factor:
        partition = self.partition(context.structure)
        pull = self._with_prior(statistics.imputed(factor.mean)).copy()
        if len(partition.ranks) > 1:
            between = statistics.quadratic * ~partition.same_block[context.mode]
            mean = factor.mean.copy()
            for columns in partition.columns[context.mode]:
                pull[:, columns] -= mean @ between[:, columns]
                mean[:, columns] = frames(pull[None, :, columns]).mean[0]
        return self.posterior(pull, context)[0]

    def _can_absorb(self, context: FactorContext) -> bool:
        """Whether the cores can take up any change of basis among mutually orthonormal columns."""
        same = len(self.partition(context.structure).ranks) == len(context.structure.ranks)
        return same and context.stiffness is not None

    def normal_matrix(
        self, factor: Factor, quadratic: np.ndarray, context: FactorContext
    ) -> np.ndarray:
        """K such that a converged mean is ``linear @ inv(K)``, as in ridge regression."""
        if not self._can_absorb(context):
            partition = self.partition(context.structure)
            matrix = quadratic.copy()
            for group in partition.groups:
                q = frames(group.factors(factor.own.concentration, context.mode))
                matrix[group.diagonal(context.mode)] = q.on_columns(1 / q.softness)
            return matrix
        matrix = quadratic + factor.own.ridge + context.stiffness
        if self.concentration is not None:
            matrix += (
                factor.mean.T @ self.concentration * context.structure.same_block[context.mode]
            )
        return matrix

    def joint_update(
        self, factor: Factor, statistics: RowStatistics, context: FactorContext
    ) -> tuple[Factor, np.ndarray | None]:
        """Solve for all blocks at once, and let the cores take up the change of scale."""
        alone = len(context.structure.ranks) == 1 and statistics.missing is None
        if alone or not self._can_absorb(context):
            return self.update(factor, statistics, context), None
        matrix = self.normal_matrix(factor, statistics.quadratic, context)
        own = matrix * context.structure.same_block[context.mode]
        linear = self._with_prior(statistics.linear) + factor.mean @ (context.damping * own)
        unscaled = solve_rows(statistics.for_means(matrix + context.damping * own), linear)
        return self.posterior(unscaled @ own, context, unscaled)

    def draw(
        self,
        factor: Factor,
        statistics: RowStatistics,
        context: FactorContext,
        rng: np.random.Generator,
    ) -> np.ndarray:
        partition = self.partition(context.structure)
        value = factor.mean.copy()
        linear = self._with_prior(statistics.linear)
        between = statistics.quadratic * ~partition.same_block[context.mode]
        for columns in partition.columns[context.mode]:
            pull = linear[:, columns] - value @ between[:, columns]
            value[:, columns] = draw_frames(pull[None], rng, value[None, :, columns])[0]
        return value

    def variances(self, factor: Factor, context: FactorContext) -> np.ndarray:
        result = np.empty_like(factor.mean)
        mode = context.mode
        for group in self.partition(context.structure).groups:
            group.set_factors(
                result, mode, variances(group.factors(factor.own.concentration, mode))
            )
        return result

    def parameters(self, factor: Factor, precision: Precision) -> dict[str, Any]:
        return {"concentration": factor.own.concentration}


@dataclass(frozen=True, eq=False)
class Orthogonal(Orthonormal):
    """Orthonormal across the whole factor."""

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
    """CP columns that keep their ``directions``, and learn only how sure of them to be."""

    directions: np.ndarray = field(kw_only=True)

    @property
    def unconstrained(self) -> bool:
        return False

    def _can_absorb(self, context: FactorContext) -> bool:
        return False

    def update(self, factor: Factor, statistics: RowStatistics, context: FactorContext) -> Factor:
        directions = self.directions
        between = statistics.quadratic * (1 - np.eye(len(factor.gram)))
        mean = factor.mean.copy()
        strengths = np.zeros(len(between))
        for r, direction in enumerate(directions.T):
            strengths[r] = max(direction @ (statistics.linear[:, r] - mean @ between[:, r]), 0)
            mean[:, r] = frames(strengths[r] * direction[None, :, None]).mean[0, :, 0]
        return self.posterior(directions * strengths, context)[0]
