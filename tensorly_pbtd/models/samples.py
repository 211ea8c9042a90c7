"""The independent samples of a tensor, and draws of them that do not depend on their order."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

#: With fewer samples a draw may lack a component, and a spread is little more than a guess.
ENOUGH_SAMPLES = 12
#: Runs that stand in for samples. More would be too short to hold correlated errors together.
_RUNS = 24


@dataclass(frozen=True, eq=False)
class Samples:
    """The groups of slices that are independent of each other, and so may be drawn or halved.

    Attributes
    ----------
    mode : where the samples lie
    owners : (I,), the number of the sample to which each slice belongs
    are_runs : they are only runs of neighbouring slices, for want of true samples
    """

    mode: int
    owners: np.ndarray
    are_runs: bool = False

    @classmethod
    def along(cls, mode: int, shape: tuple[int, ...]) -> Samples:
        """Return each slice of this mode as a sample of its own."""
        return cls(mode, np.arange(shape[mode]))

    @classmethod
    def find(cls, shape: tuple[int, ...]) -> Samples | None:
        """Return the first mode's slices if they are enough, and else runs along the longest."""
        if shape[0] >= ENOUGH_SAMPLES:
            return cls.along(0, shape)
        mode = int(np.argmax(shape))
        length = shape[mode]
        if length < ENOUGH_SAMPLES:
            return None
        return cls(mode, np.arange(length) * min(length, _RUNS) // length, are_runs=True)

    @property
    def count(self) -> int:
        """The number of samples."""
        return int(self.owners.max()) + 1

    def sorted_by(self, squares: np.ndarray) -> Samples:
        """Return the samples numbered by their size, which no reordering or unit changes.

        ``squares`` has each slice's sum of squares.
        """
        if self.are_runs:
            return self
        sizes = np.bincount(self.owners, squares)
        # In single precision, rounding errors cannot break a tie.
        order = np.argsort(np.float32(sizes / (sizes.max() or 1)), kind="stable")
        return Samples(self.mode, np.argsort(order)[self.owners])

    def slices(self, counts: np.ndarray) -> np.ndarray:
        """Return the slices in their order, each as often as its sample is counted."""
        return np.repeat(np.arange(len(self.owners)), counts[self.owners])

    def draw_halves(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return the slices of two halves. Each takes one of every two samples that are next."""
        numbers = np.arange(self.count)
        side = (numbers + rng.integers(2, size=self.count)[numbers // 2]) % 2
        return self.slices(side), self.slices(1 - side)

    def draw_resamples(self, n_draws: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield the slices of draws with replacement. In all, each sample comes equally often."""
        pool = rng.permutation(np.tile(np.arange(self.count), n_draws))
        for drawn in pool.reshape(n_draws, -1):
            yield self.slices(np.bincount(drawn, minlength=self.count))
