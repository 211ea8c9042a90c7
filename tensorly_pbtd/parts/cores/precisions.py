"""The priors on the cores' precisions: scale, sparse and ARD (equations 13 to 15, 21 to 26)."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ...distributions.precisions import Gamma
from ...structure.layout import Structure

Precisions = tuple[Gamma, ...]


@dataclass(frozen=True)
class CorePrior(ABC):
    """Each element's precision is a product of Gamma(shape, rate) variables, one of each set."""

    name: ClassVar[str]
    shape: float = 1e-3
    rate: float = 1e-3

    @abstractmethod
    def owners(self, structure: Structure) -> list[np.ndarray]:
        """For each set of variables, which one each core element has."""

    def expected(self, structure: Structure, precisions: Precisions, skip: int = -1) -> np.ndarray:
        product = np.ones(structure.size)
        for number, (owner, q) in enumerate(zip(self.owners(structure), precisions, strict=True)):
            if number != skip:
                product *= q.value[owner]
        return product

    def update(
        self,
        structure: Structure,
        second_moment: np.ndarray,
        precisions: Precisions = (),
        rng: np.random.Generator | None = None,
    ) -> Precisions:
        owners = self.owners(structure)
        current = list(precisions or (Gamma.of(1, np.ones(o[-1] + 1), None) for o in owners))
        for number, owner in enumerate(owners):
            energy = second_moment * self.expected(structure, tuple(current), skip=number)
            shape = self.shape + np.bincount(owner) / 2
            current[number] = Gamma.of(shape, self.rate + np.bincount(owner, energy) / 2, rng)
        return tuple(current)

    def settle(
        self,
        structure: Structure,
        unshrunk: np.ndarray,
        evidence: np.ndarray,
        precisions: Precisions = (),
    ) -> Precisions:
        """Return the precisions that repeated updates approach, were the elements uncoupled.

        The data say that each element is ``unshrunk``, with precision ``evidence``.
        """
        steps = 3 if precisions else 20
        precisions = precisions or self.update(structure, unshrunk**2 + 1e-2 / evidence)
        for _ in range(steps):
            variance = 1 / (evidence + self.expected(structure, precisions))
            second_moment = (unshrunk * evidence * variance) ** 2 + variance
            precisions = self.update(structure, second_moment, precisions)
        return precisions

    def bound(
        self, structure: Structure, second_moment: np.ndarray, precisions: Precisions
    ) -> float:
        """E[log p(G | psi)] - KL(q(psi))."""
        total = -(self.expected(structure, precisions) @ second_moment) / 2
        for owner, q in zip(self.owners(structure), precisions, strict=True):
            total += q.mean_log[owner].sum() / 2 - q.divergence(self.shape, self.rate)
        return float(total - structure.size / 2 * np.log(2 * np.pi))


@dataclass(frozen=True)
class Scale(CorePrior):
    """One precision a block."""

    name = "scale"

    def owners(self, structure: Structure) -> list[np.ndarray]:
        return [structure.element_blocks]


@dataclass(frozen=True)
class Ard(CorePrior):
    """One precision for each column of each mode."""

    name = "ard"

    def owners(self, structure: Structure) -> list[np.ndarray]:
        return list(structure.element_columns)


@dataclass(frozen=True)
class Sparse(CorePrior):
    """One precision a core element."""

    name = "sparse"

    def owners(self, structure: Structure) -> list[np.ndarray]:
        return [np.arange(structure.size)]

    def expected(self, structure: Structure, precisions: Precisions, skip: int = -1) -> np.ndarray:
        return precisions[0].value

    def update(
        self,
        structure: Structure,
        second_moment: np.ndarray,
        precisions: Precisions = (),
        rng: np.random.Generator | None = None,
    ) -> Precisions:
        return (Gamma.of(self.shape + 0.5, self.rate + second_moment / 2, rng),)

    def settle(
        self,
        structure: Structure,
        unshrunk: np.ndarray,
        evidence: np.ndarray,
        precisions: Precisions = (),
    ) -> Precisions:
        a = self.shape
        beta = 2 * self.rate * evidence
        y = evidence * unshrunk**2
        if a > 0.01:  # the cubic below may then have three roots
            return super().settle(structure, unshrunk, evidence, precisions)
        # psi / evidence is the root of a cubic. Newton's method starts near it.
        c2 = 2 * (beta - a)
        c1 = beta + y - 1 - 4 * a
        c0 = 1 + 2 * a
        ratio = np.minimum(c0 / beta, 1 + 2 * a / beta + 1.1 / np.sqrt(beta))
        # A tiny rate adds two large roots. An element that the data support takes the smallest.
        supported = c1 > 3 * np.sqrt(c0 * np.maximum(-c2, 0))
        ratio = np.where(supported, np.minimum(ratio, c0 / np.maximum(c1, 1e-9)), ratio)
        for _ in range(8):
            value = ((beta * ratio + c2) * ratio + c1) * ratio - c0
            slope = (3 * beta * ratio + 2 * c2) * ratio + c1
            step = value / np.maximum(slope, 1e-9)
            ratio = np.maximum(ratio - step, ratio / 10)
            if np.all(np.abs(step) < 1e-7 * ratio):  # the next would be lost in rounding
                break
        return (Gamma.of(a + 0.5, (a + 0.5) / (ratio * evidence), None),)


CORE_PRIORS: dict[str, type[CorePrior]] = {"sparse": Sparse, "scale": Scale, "ard": Ard}
