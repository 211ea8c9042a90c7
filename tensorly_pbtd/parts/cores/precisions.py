"""The priors on the cores' precisions: scale, sparse and ARD (equations 13 to 15, 21 to 26)."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ... import extension
from ...distributions.precisions import Gamma
from ...structure.layout import Structure

#: The posterior of a core prior's variables: one Gamma for each of its sets.
Precisions = tuple[Gamma, ...]

# The updates that ``settle`` makes when it has no precisions to go on from.
_FIRST_SETTLING_STEPS = 20
# The updates that it makes from earlier precisions, which are already near the answer.
_LATER_SETTLING_STEPS = 3
# The first precisions allow each element this share of the variance that the data leave it, so that
# one at zero has a positive second moment.
_FIRST_VARIANCE_SHARE = 1e-2
# The largest shape for which the sparse prior solves its cubic. Beyond it the cubic may have three
# roots.
_MOST_CUBIC_SHAPE = 0.01
# The most Newton steps on that cubic. They start near the root, so few are needed.
_MOST_NEWTON_STEPS = 8
# After a Newton step of this relative size, the next would be lost in rounding.
_NEWTON_TOLERANCE = 1e-7


@dataclass(frozen=True)
class CorePrior(ABC):
    """A core prior says which core elements share a precision, and learns those precisions.

    It has one or more sets of Gamma variables. Each element has one variable of each set, and its
    precision psi is their product.

    Attributes
    ----------
    shape, rate : float
        The parameters of each variable's Gamma prior.
    """

    #: The word that ``core_prior`` takes.
    name: ClassVar[str]
    shape: float = 1e-3
    rate: float = 1e-3

    @abstractmethod
    def owners(self, structure: Structure) -> list[np.ndarray]:
        """Return, for each set of variables, the number of the one that each element has."""

    def expected(self, structure: Structure, precisions: Precisions, skip: int = -1) -> np.ndarray:
        """Return each element's expected precision, leaving out the set numbered ``skip``."""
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
        """Return the variables' posterior, given E[g^2] for each element. ``rng`` draws from it.

        The sets are updated in turn, each given the others. They start from ``precisions``, or
        else from ones.
        """
        owners = self.owners(structure)
        current = list(precisions)
        if not current:
            current = [Gamma.of(1, np.ones(owner[-1] + 1), None) for owner in owners]
        for number, owner in enumerate(owners):
            other_sets = self.expected(structure, tuple(current), skip=number)
            shape = self.shape + np.bincount(owner) / 2
            rate = self.rate + np.bincount(owner, second_moment * other_sets) / 2
            current[number] = Gamma.of(shape, rate, rng)
        return tuple(current)

    def settle(
        self,
        structure: Structure,
        unshrunk: np.ndarray,
        evidence: np.ndarray,
        precisions: Precisions = (),
    ) -> Precisions:
        """Return the precisions that repeated updates approach, were the elements uncoupled.

        ``unshrunk`` is each element's estimate from the data alone, and ``evidence`` is the
        precision of that estimate. The updates start from ``precisions``, if there are any.
        """
        if precisions:
            steps = _LATER_SETTLING_STEPS
        else:
            steps = _FIRST_SETTLING_STEPS
            precisions = self.update(structure, unshrunk**2 + _FIRST_VARIANCE_SHARE / evidence)
        for _ in range(steps):
            variance = 1 / (evidence + self.expected(structure, precisions))
            second_moment = (unshrunk * evidence * variance) ** 2 + variance
            precisions = self.update(structure, second_moment, precisions)
        return precisions

    def bound(
        self, structure: Structure, second_moment: np.ndarray, precisions: Precisions
    ) -> float:
        """Return E[log p(G | psi)], less the KL of q(psi) from its prior."""
        total = -(self.expected(structure, precisions) @ second_moment) / 2
        for owner, q in zip(self.owners(structure), precisions, strict=True):
            total += q.mean_log[owner].sum() / 2 - q.divergence(self.shape, self.rate)
        return float(total - structure.size / 2 * np.log(2 * np.pi))


@dataclass(frozen=True)
class Scale(CorePrior):
    """This prior has one precision for each block (equation 13)."""

    name = "scale"

    def owners(self, structure: Structure) -> list[np.ndarray]:
        return [structure.element_blocks]


@dataclass(frozen=True)
class Ard(CorePrior):
    """This prior has one precision for each column of each mode (equation 15).

    An element's precision is the product of those of the columns that it multiplies.
    """

    name = "ard"

    def owners(self, structure: Structure) -> list[np.ndarray]:
        return list(structure.element_columns)


@dataclass(frozen=True)
class Sparse(CorePrior):
    """This prior has one precision for each core element (equation 14)."""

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
        """Return the fixed point of the updates, which each element has as the root of a cubic."""
        if self.shape > _MOST_CUBIC_SHAPE:
            return super().settle(structure, unshrunk, evidence, precisions)
        scaled_rate = 2 * self.rate * evidence
        signal_to_noise = evidence * unshrunk**2
        ratio = _find_precision_ratio(self.shape, scaled_rate, signal_to_noise)
        shape = self.shape + 0.5
        return (Gamma.of(shape, shape / (ratio * evidence), None),)


def _find_precision_ratio(
    shape: float, scaled_rate: np.ndarray, signal_to_noise: np.ndarray
) -> np.ndarray:
    """Return psi / evidence for each element, at the fixed point of the sparse prior's updates.

    ``scaled_rate`` is twice the prior's rate times the evidence, and ``signal_to_noise`` is the
    squared estimate times the evidence. The ratio r solves c3 r^3 + c2 r^2 + c1 r = c0.
    """
    if extension.is_available():
        return extension.get_extension().solve_precision_cubics(
            shape, scaled_rate, signal_to_noise, _MOST_NEWTON_STEPS, _NEWTON_TOLERANCE
        )
    c3 = scaled_rate
    c2 = 2 * (scaled_rate - shape)
    c1 = scaled_rate + signal_to_noise - 1 - 4 * shape
    c0 = 1 + 2 * shape

    # Newton's method starts near the root.
    ratio = np.minimum(c0 / c3, 1 + 2 * shape / c3 + 1.1 / np.sqrt(c3))
    # A tiny rate adds two large roots. An element that the data support takes the smallest.
    is_supported = c1 > 3 * np.sqrt(c0 * np.maximum(-c2, 0))
    linear_root = c0 / np.maximum(c1, 1e-9)
    ratio = np.where(is_supported, np.minimum(ratio, linear_root), ratio)

    for _ in range(_MOST_NEWTON_STEPS):
        value = ((c3 * ratio + c2) * ratio + c1) * ratio - c0
        slope = (3 * c3 * ratio + 2 * c2) * ratio + c1
        step = value / np.maximum(slope, 1e-9)
        ratio = np.maximum(ratio - step, ratio / 10)  # the ratio must stay positive
        if np.all(np.abs(step) < _NEWTON_TOLERANCE * ratio):
            break
    return ratio


#: The priors, by the words that ``core_prior`` takes.
CORE_PRIORS: dict[str, type[CorePrior]] = {"sparse": Sparse, "scale": Scale, "ard": Ard}
