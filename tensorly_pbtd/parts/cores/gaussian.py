"""Gaussian cores (equations 19 and 20)."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ...structure.layout import Structure
from ..state import Core
from ..statistics import CoreStatistics
from .family import CoreFamily
from .precisions import Precisions

# With orthonormal factors, a Gibbs draw is joint over the blocks up to this many core elements.
# Beyond that it goes block by block, which needs no Cholesky factor.
_MOST_DRAWN_JOINTLY = 600
# The most conjugate gradient steps in one update. Each step raises the ELBO, so the solution need
# not be exact.
_MOST_GRADIENT_STEPS = 12
# The steps stop once the squared, preconditioned residual has fallen to this share of the first.
_GRADIENT_TOLERANCE = 1e-4


def solve(
    statistics: CoreStatistics, ridge: np.ndarray, linear: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """Return the g that solves (A + diag(ridge)) g = linear, where ``statistics`` has A.

    The solution is direct if A is cheap to form. Otherwise, or if the matrix is singular, a few
    conjugate gradient steps from ``start`` approach it.
    """
    if statistics.is_dense:
        # Blocks that repeat each other, in data with no noise, make the matrix singular.
        with suppress(np.linalg.LinAlgError):
            return np.linalg.solve(statistics.matrix() + np.diag(ridge), linear)
    return _run_conjugate_gradients(statistics, ridge, linear, start)


def _run_conjugate_gradients(
    statistics: CoreStatistics, ridge: np.ndarray, linear: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """Return an approximation to ``solve``, with the matrix's diagonal as the preconditioner."""
    solution = start
    preconditioner = 1 / (statistics.diagonal + ridge)
    residual = linear - statistics.apply(solution) - ridge * solution
    direction = preconditioner * residual
    size = residual @ direction
    first_size = size
    for _ in range(_MOST_GRADIENT_STEPS):
        if size <= _GRADIENT_TOLERANCE * first_size or size < 1e-200:
            break
        image = statistics.apply(direction) + ridge * direction
        step = size / (direction @ image)
        solution = solution + step * direction
        residual = residual - step * image
        previous_size = size
        size = residual @ (preconditioner * residual)
        direction = preconditioner * residual + size / previous_size * direction
    return solution


def _measure_entropy(variance: np.ndarray) -> float:
    """Return the entropy of independent Gaussian elements with these variances."""
    return float(np.log(2 * np.pi * np.e * variance).sum() / 2)


@dataclass(frozen=True)
class GaussianCore(CoreFamily):
    """This family gives each element a zero-mean Gaussian prior, whose precision psi is learnt."""

    shrinks = True

    def start(
        self,
        structure: Structure,
        unshrunk: np.ndarray,
        evidence: np.ndarray,
        precisions: Precisions = (),
    ) -> Core:
        precisions = self.prior.settle(structure, unshrunk, evidence, precisions)
        variance = 1 / (evidence + self.prior.expected(structure, precisions))
        return Core(unshrunk * evidence * variance, variance, precisions)

    def stiffness(self, structure: Structure, core: Core, mode: int) -> np.ndarray | None:
        if not self.signed:  # a change of basis would not keep the core non-negative
            return None
        pull = self.prior.expected(structure, core.precisions) * core.mean
        return structure.multiply_slices(pull, core.mean, mode)

    def _update_elements(
        self, core: Core, statistics: CoreStatistics, tau: float, psi: np.ndarray
    ) -> Core:
        """Return the posterior of the elements, for the expected prior precisions ``psi``."""
        mean = solve(statistics, psi / tau, statistics.linear, core.mean)
        variance = 1 / (tau * statistics.diagonal + psi)
        return Core(mean, variance, entropy=_measure_entropy(variance))

    def update(
        self, structure: Structure, core: Core, statistics: CoreStatistics, tau: float, joint: bool
    ) -> Core:
        precisions = core.precisions
        evidence = tau * statistics.diagonal + 1e-50
        if joint and self.signed:
            # Jump to the precisions that many plain updates would approach.
            gradient = tau * (statistics.linear - statistics.apply(core.mean))
            unshrunk = core.mean + gradient / evidence
            precisions = self.prior.settle(structure, unshrunk, evidence, precisions)
        psi = self.prior.expected(structure, precisions)
        core = self._update_elements(core, statistics, tau, psi)
        precisions = self.prior.update(structure, core.second_moment, precisions)
        return replace(core, precisions=precisions)

    def between(self, old: Core, new: Core, share: float) -> Core:
        mean = old.mean + share * (new.mean - old.mean)
        variance = old.variance + share * (new.variance - old.variance)
        return Core(mean, variance, old.precisions, _measure_entropy(variance))

    def _draw_elements(
        self,
        structure: Structure,
        core: Core,
        statistics: CoreStatistics,
        tau: float,
        rng: np.random.Generator,
        orthonormal: bool,
        reversible: bool,
    ) -> np.ndarray:
        """Return a draw of the elements, given the factors and the precisions.

        ``reversible`` says that the draw is a Metropolis proposal.
        """
        psi = self.prior.expected(structure, core.precisions)
        noise = rng.standard_normal(structure.size)
        is_large = structure.size > _MOST_DRAWN_JOINTLY
        if orthonormal and (is_large or len(structure.ranks) == 1):
            # Orthonormal factors make a block's own elements independent.
            value = core.mean.copy()
            for block in structure.elements:
                value[block] = 0
                shift = tau * (statistics.linear - statistics.apply(value))[block]
                precision = tau + psi[block]
                value[block] = shift / precision + noise[block] / np.sqrt(precision)
            return value
        # Noise with the covariance P, once divided by P, has the covariance inv(P).
        precision = tau * statistics.matrix() + np.diag(psi)
        noisy_shift = tau * statistics.linear + np.linalg.cholesky(precision) @ noise
        return np.linalg.solve(precision, noisy_shift)

    def draw(
        self,
        structure: Structure,
        core: Core,
        statistics: CoreStatistics,
        tau: float,
        rng: np.random.Generator,
        orthonormal: bool,
        accepts: Callable[[np.ndarray], bool] | None = None,
    ) -> Core:
        reversible = accepts is not None
        value = self._draw_elements(structure, core, statistics, tau, rng, orthonormal, reversible)
        if accepts is not None and not accepts(value):
            value = core.mean
        precisions = self.prior.update(structure, value**2, core.precisions, rng)
        return Core(value, np.zeros_like(value), precisions)

    def bound(self, structure: Structure, core: Core) -> float:
        return core.entropy + self.prior.bound(structure, core.second_moment, core.precisions)
