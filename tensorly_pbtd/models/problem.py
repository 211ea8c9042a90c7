"""What the tasks may ask of a model.

A problem is one model on one checked input. The bootstrap needs only a
``Resamplable``, which refits a model to some of its samples. The choice of rank needs a
``Problem``, which can also fit any rank from nothing. Neither knows which model it serves.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from ..results.bootstrap import Solution
from ..results.consistency import Consistency
from ..results.degeneracy import blocks_in_use
from ..results.estimate import Estimate

#: The share of the entries that a held-out fit does not see.
HELD_OUT_SHARE = 0.1
#: How many times the usual tolerance will do for a fit that is only compared with others.
ROUGH_SLACK = 100.0
#: The same for a fit to half of the samples. The bootstrap's refits get no slack, since one
#: that stops early stays too near its start.
HALF_SLACK = 10.0
#: The most sweeps for such a fit. One that needs more is crawling towards a degenerate optimum.
MOST_ROUGH_SWEEPS = 100
#: The nats by which a cold start must beat the warm one. Less is only further convergence.
COLD_MARGIN = 1.0
#: The ranks that are tried beyond the best, since those below the right one blend its components.
LOOK_AHEAD = 4

#: The kind of fit that a problem makes and goes on from.
F = TypeVar("F")
#: The same, where fits must also be compared with each other.
E = TypeVar("E", bound=Estimate)


@dataclass(frozen=True, eq=False)
class Draws:
    """Several selections of the slices of one mode, each of which is to be fitted.

    Attributes
    ----------
    mode : the mode of the samples
    slices : for each draw, the numbers of its slices, which may repeat
    slack : how many times the usual tolerance is enough for their fits
    """

    mode: int
    slices: Sequence[np.ndarray]
    slack: float = 1.0


class Refit(NamedTuple):
    """One data set's best fit to a draw.

    Attributes
    ----------
    mode, slices : the draw; the estimate's factor in that mode has a row for each of the slices
    is_cold : it came from a start of its own, which clearly beat the start from the whole fit
    extend : returns the same components with loadings for all slices, drawn or not
    """

    mode: int
    slices: np.ndarray
    estimate: Estimate
    is_cold: bool
    extend: Callable[[], Solution]


def do_nothing() -> None:
    """Stand in for a progress bar where there is none."""


class Resamplable(ABC, Generic[F]):
    """A model on data whose samples can be reweighed."""

    @abstractmethod
    def measure_slices(self, mode: int) -> np.ndarray:
        """Return each slice's sum of squares, in any unit. It puts the samples in an order."""

    @abstractmethod
    def refit_draws(
        self, whole: F, draws: Draws, on_fit: Callable[[], object] = do_nothing
    ) -> list[tuple[Refit, ...]]:
        """Return, for each draw, the best refit of each data set. Most models have one.

        A warm start from the fit to all samples competes with cold ones, since alone it would
        never leave that fit's optimum. ``on_fit`` is called as each draw ends.
        """


class Problem(Resamplable[E]):
    """A model on data, whose rank is open. All its fits are rough, since they are only compared.

    A rank counts components, or blocks if the model has those.

    Attributes
    ----------
    look_ahead : the ranks to try beyond the best
    n_splits : the splits into halves, whose median agreement does not turn on one unlucky sample
    always_revisits : fits are so cheap that each rank is also started from the one above it
    """

    look_ahead: ClassVar[int] = LOOK_AHEAD
    n_splits: ClassVar[int] = 2
    always_revisits: ClassVar[bool] = False

    @property
    @abstractmethod
    def kind(self) -> str:
        """The name of the model, by which the coefficients that weigh its evidence are found."""

    @property
    @abstractmethod
    def compared_modes(self) -> Sequence[int]:
        """The modes in which two fits' columns mean the same, and so can be compared."""

    @property
    @abstractmethod
    def n_loadings(self) -> int:
        """The number of loadings that one component has, over all modes."""

    @abstractmethod
    def count_informative(self, fit: E) -> int:
        """Return the number of entries that a fit learns from."""

    def count_blocks(self, fit: E, rank: int) -> int:
        """Return the blocks of a fit of this rank, with those that are switched off."""
        return rank

    def count_sources(self, fit: E) -> int:
        """Return the components in use, of which any that are one source count once."""
        return len(blocks_in_use(fit))

    def count_splits(self, fit: E) -> int:
        """Return how many of a fit's components are spent on splitting a source into parts."""
        return 0

    @abstractmethod
    def fit_rank(self, rank: int) -> E:
        """Return a fit of this rank, from a search of its own."""

    @abstractmethod
    def fit_from(self, start: E, rank: int) -> E:
        """Return a fit of this rank that goes on from one to nearly the same data."""

    @abstractmethod
    def drop_weakest(self, larger: E, rank: int) -> E:
        """Return a fit of this rank that starts from one of the next."""

    @abstractmethod
    def fit_draws(self, rank: int, draws: Draws) -> Sequence[Estimate]:
        """Return a fit of this rank to each draw, which owes nothing to any fit of other slices."""

    @abstractmethod
    def fit_held_out(self, rank: int) -> E:
        """Return a fit in which neither the starts nor the sweeps saw the hidden entries.

        Those are the same for every seed, so that the choice of rank is too.
        """

    @abstractmethod
    def measure_held_out_error(self, holed: E) -> float:
        """Return the relative error of such a fit on the hidden entries."""

    @abstractmethod
    def measure_consistency(self, whole: E) -> Consistency:
        """Return the core consistency of a fit to all the data."""
