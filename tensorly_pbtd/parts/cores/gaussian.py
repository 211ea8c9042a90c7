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

_DENSE_DRAW = 600  # core elements up to which a Gibbs draw is joint over the blocks


def solve(
    statistics: CoreStatistics, ridge: np.ndarray, linear: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """Solve (A + diag(ridge)) g = linear. Each conjugate gradient step raises the ELBO."""
    if statistics.is_dense:
        with suppress(np.linalg.LinAlgError):  # blocks that repeat each other, with no noise
            return np.linalg.solve(statistics.matrix() + np.diag(ridge), linear)
    core = start
    scaling = 1 / (statistics.diagonal + ridge)
    residual = linear - statistics.apply(core) - ridge * core
    direction = scaling * residual
    first = size = residual @ direction
    for _ in range(12):
        if size <= 1e-4 * first or size < 1e-200:
            break
        image = statistics.apply(direction) + ridge * direction
        step = size / (direction @ image)
        core = core + step * direction
        residual = residual - step * image
        previous = size
        size = residual @ (scaling * residual)
        direction = scaling * residual + size / previous * direction
    return core


@dataclass(frozen=True)
class GaussianCore(CoreFamily):
    """Zero-mean Gaussian elements."""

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
        if structure.is_cp:
            return np.diag(pull * core.mean)
        matrix = np.zeros((structure.widths[mode],) * 2)
        for group in structure.groups:
            unfolded = group.unfolded(core.mean, mode).swapaxes(1, 2)
            matrix[group.diagonal(mode)] = group.unfolded(pull, mode) @ unfolded
        return matrix

    def _elements(
        self, core: Core, statistics: CoreStatistics, tau: float, psi: np.ndarray
    ) -> Core:
        mean = solve(statistics, psi / tau, statistics.linear, core.mean)
        variance = 1 / (tau * statistics.diagonal + psi)
        return Core(mean, variance, entropy=float(np.log(2 * np.pi * np.e * variance).sum() / 2))

    def update(
        self, structure: Structure, core: Core, statistics: CoreStatistics, tau: float, joint: bool
    ) -> Core:
        precisions = core.precisions
        evidence = tau * statistics.diagonal + 1e-50
        if joint and self.signed:
            pull = tau * (statistics.linear - statistics.apply(core.mean))
            unshrunk = core.mean + pull / evidence
            precisions = self.prior.settle(structure, unshrunk, evidence, precisions)
        core = self._elements(core, statistics, tau, self.prior.expected(structure, precisions))
        return replace(
            core, precisions=self.prior.update(structure, core.second_moment, precisions)
        )

    def between(self, old: Core, new: Core, share: float) -> Core:
        pairs = (old.mean, new.mean), (old.variance, new.variance)
        mean, variance = (a + share * (b - a) for a, b in pairs)
        entropy = float(np.log(2 * np.pi * np.e * variance).sum() / 2)
        return Core(mean, variance, old.precisions, entropy)

    def _drawn(
        self,
        structure: Structure,
        core: Core,
        statistics: CoreStatistics,
        tau: float,
        rng: np.random.Generator,
        orthonormal: bool,
        reversible: bool,
    ) -> np.ndarray:
        psi = self.prior.expected(structure, core.precisions)
        noise = rng.standard_normal(structure.size)
        if orthonormal and (structure.size > _DENSE_DRAW or len(structure.ranks) == 1):
            value = core.mean.copy()
            for at in structure.elements:  # a block's own elements are independent
                value[at] = 0
                shift = tau * (statistics.linear - statistics.apply(value))[at]
                value[at] = shift / (tau + psi[at]) + noise[at] / np.sqrt(tau + psi[at])
            return value
        precision = tau * statistics.matrix() + np.diag(psi)
        return np.linalg.solve(
            precision, tau * statistics.linear + np.linalg.cholesky(precision) @ noise
        )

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
        value = self._drawn(structure, core, statistics, tau, rng, orthonormal, accepts is not None)
        if accepts is not None and not accepts(value):
            value = core.mean
        precisions = self.prior.update(structure, value**2, core.precisions, rng)
        return Core(value, np.zeros_like(value), precisions)

    def bound(self, structure: Structure, core: Core) -> float:
        return core.entropy + self.prior.bound(structure, core.second_moment, core.precisions)
