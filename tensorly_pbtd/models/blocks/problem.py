"""Block terms of open rank, as the tasks see them, with the engine making the fits."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...io.reading import Input
from ...results.consistency import Consistency
from ...results.diagnosis import consistency_of
from ...results.fit import Fit
from ...results.posterior import noise_groups, structure
from ...results.residuals import measured, squared_residuals
from ...search.limits import StructureLimits
from ...search.ranks import read_limits
from ...search.residuals import Choice
from ..problem import HELD_OUT_SHARE, ROUGH_SLACK, Draws, E, Problem, Refit, do_nothing
from .preparation import preprocess
from .refits import Refits, continue_from, fit_roughly, measure_slices, start_cold
from .request import Request

#: The highest rank at which ``likelihood="auto"`` is settled. It is settled once, so that the
#: ranks can be compared.
_RANK_FOR_LIKELIHOOD = 6


@dataclass(frozen=True, eq=False)
class BlockProblem(Problem[E]):
    """A request whose number of components, or of blocks, is open. A subclass makes the fits.

    Attributes
    ----------
    block_rank : the rank of each block, if a rank counts blocks and not components
    """

    request: Request
    block_rank: Any = None

    @abstractmethod
    def continue_from(self, fit: E, rank: int) -> Request:
        """Return the request for the user's own fit of this rank, which starts from a rough one."""

    @abstractmethod
    def record(self, fit: E, rank: int) -> Fit:
        """Return a rough fit with its whole posterior, for a caller who judges it by that."""

    @property
    def given(self) -> Input:
        """The checked tensor."""
        return self.request.given

    @property
    def kind(self) -> str:
        return "cp" if self.block_rank is None else "blocks"

    @property
    def compared_modes(self) -> range:
        return range(len(self.given.shape))

    @property
    def n_loadings(self) -> int:
        return sum(self.given.shape)

    def count_informative(self, fit: E) -> int:
        return self.request.data.n_observed

    def measure_slices(self, mode: int) -> np.ndarray:
        return measure_slices(self.request.data, mode)

    def limits(self, rank: int, shape: tuple[int, ...] | None = None) -> StructureLimits:
        """Return the structure that this rank stands for. One that cannot be fitted is refused.

        With ``shape``, it is for some of the slices, which may hold only smaller blocks.
        """
        if shape is not None and shape != self.given.shape:
            ranks = self.limits(rank).ranks or ()
            return StructureLimits.fixed(shape, tuple(tuple(map(min, r, shape)) for r in ranks))
        if self.block_rank is None:
            return read_limits(rank, None, None, self.given.shape, "cp")
        return read_limits(self.block_rank, rank, None, self.given.shape, "btd")


class Holdout(NamedTuple):
    """A tensor that is split at random into the entries to fit and those to predict.

    Attributes
    ----------
    kept : the request for the entries to fit
    ratio : what takes a fit of those to the size of the hidden ones; one unless counts were thinned
    """

    kept: Request
    hidden: Input
    ratio: float


@dataclass(frozen=True, eq=False)
class EngineProblem(BlockProblem[Fit]):
    """A problem whose fits are the engine's, which has every model."""

    _halves: dict[Draws, list[Request]] = field(default_factory=dict, init=False)

    @cached_property
    def holdout(self) -> Holdout:
        """The split of the entries, which is the same for every rank and seed."""
        kept, hidden, ratio = self.given.split(HELD_OUT_SHARE, np.random.default_rng(0))
        return Holdout(self.request.changed(given=kept), hidden, ratio)

    def fit(self, request: Request, rank: int) -> Fit:
        """Return a rough fit of this rank, to the whole tensor or to the entries that are kept."""
        return fit_roughly(
            request.changed(limits=self.limits(rank, request.given.shape)), ROUGH_SLACK
        )

    def settle_likelihood(self, highest_rank: int) -> EngineProblem:
        """Return the problem with ``likelihood="auto"`` replaced by what one fit chooses."""
        if self.request.choice.name != "auto":
            return self
        fit = self.fit(self.request, min(highest_rank, _RANK_FOR_LIKELIHOOD))
        choice = Choice(fit.likelihood.name, noise_groups(fit.posterior.noise))
        return replace(self, request=self.request.changed(choice=choice))

    def fit_rank(self, rank: int) -> Fit:
        return self.fit(self.request, rank)

    def fit_from(self, start: Fit, rank: int) -> Fit:
        return fit_roughly(self.continue_from(start, rank), ROUGH_SLACK)

    def drop_weakest(self, larger: Fit, rank: int) -> Fit:
        layout = structure(larger.posterior)
        weakest = len(layout.ranks) - 1
        columns = [np.flatnonzero(owners != weakest) for owners in layout.column_blocks]
        return self.fit_from(larger.selected(columns), rank)

    def _pose_draws(self, draws: Draws) -> list[Request]:
        """Return the request for each draw. All are scaled as the whole, so that they compare."""
        request, _ = preprocess(self.request)
        smooth = tuple(mode for mode in request.smooth or () if mode != draws.mode)
        request = start_cold(request).changed(scale=None, smooth=smooth)
        return [
            request.changed(given=request.given.take(own, draws.mode), rng=np.random.default_rng(0))
            for own in draws.slices
        ]

    def fit_draws(self, rank: int, draws: Draws) -> list[Fit]:
        if draws not in self._halves:
            self._halves[draws] = self._pose_draws(draws)
        return [self.fit(request, rank) for request in self._halves[draws]]

    def fit_held_out(self, rank: int) -> Fit:
        return self.fit(self.holdout.kept, rank)

    def measure_held_out_error(self, holed: Fit) -> float:
        hidden = self.holdout.hidden
        if not hidden.measure().n_values:
            return math.nan
        data = measured(holed, hidden)
        all_columns = [np.arange(len(on)) for on in holed.supported]
        resized = holed.selected(all_columns, unit=self.holdout.ratio)
        return math.sqrt(squared_residuals(resized, data).sum() / (data.sum_squares or 1))

    def refit_draws(
        self, whole: Fit, draws: Draws, on_fit: Callable[[], object] = do_nothing
    ) -> list[tuple[Refit, ...]]:
        return Refits(self.request, whole, draws.mode).fit_draws(draws, on_fit)

    def measure_consistency(self, whole: Fit) -> Consistency:
        return consistency_of(whole, measured(whole, self.given))

    def continue_from(self, fit: Fit, rank: int) -> Request:
        return continue_from(self.request, fit)

    def record(self, fit: Fit, rank: int) -> Fit:
        return fit

    def count_informative(self, fit: Fit) -> int:
        data = self.request.data
        if fit.likelihood.family.has_scale:
            return data.n_observed
        return data.n_values  # a vast tensor of counts learns nothing from its zeros

    def count_blocks(self, fit: Fit, rank: int) -> int:
        return len(fit.posterior.block_ranks)
