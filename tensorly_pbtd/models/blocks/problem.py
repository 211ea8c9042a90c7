"""The evidence for a rank: from fits to the whole, to halves, and with entries held out."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from ...io.reading import Input
from ...results.agreement import agreement, match_halves
from ...results.bootstrap import AGREEING
from ...results.consistency import Consistency
from ...results.degeneracy import blocks_in_use, degenerate_pairs
from ...results.diagnosis import consistency_of
from ...results.estimate import Estimate
from ...results.fit import Fit
from ...results.posterior import structure
from ...results.residuals import measured, squared_residuals
from ...results.selection import Evidence
from ...search.limits import StructureLimits
from ...search.ranks import read_limits
from ..problem import HALF_SLACK, HELD_OUT_SHARE, LOOK_AHEAD, ROUGH_SLACK, SPLITS
from ..samples import Samples
from .refits import Refits, continue_from, fit_roughly
from .request import Request

#: The kind of fit that a study makes.
F = TypeVar("F", bound=Estimate)


def get_elbo(fit: Estimate) -> float:
    return float(fit.elbo or 0)


@dataclass(frozen=True, eq=False)
class Study(ABC, Generic[F]):
    """The evidence for each rank of one model and tensor. A subclass makes the fits.

    The halves and the hidden entries are the same for every seed, so that the choice is too.

    Attributes
    ----------
    samples : what is halved
    block_rank : the rank of each block, if a rank counts blocks and not components
    look_ahead : the ranks to try beyond the best
    always_revisits : fits are so cheap that each rank is also started from the one above it
    """

    look_ahead: ClassVar[int] = LOOK_AHEAD
    always_revisits: ClassVar[bool] = False

    request: Request
    samples: Samples
    block_rank: Any = None

    @abstractmethod
    def fit_whole(self, rank: int) -> F:
        """Return a rough fit of this rank to the whole tensor."""

    @abstractmethod
    def drop_weakest(self, larger: F, rank: int) -> F:
        """Return a fit of this rank that starts from one of the next."""

    @abstractmethod
    def refit(self, start: F, rank: int) -> F:
        """Return a rough fit of this rank to the whole tensor that goes on from ``start``."""

    @abstractmethod
    def fit_held_out(self, rank: int) -> F:
        """Return a rough fit in which neither the starts nor the sweeps saw the hidden entries."""

    @abstractmethod
    def measure_held_out_error(self, holed: F) -> float:
        """Return the relative error of that fit on the hidden entries."""

    @abstractmethod
    def fit_halves(self, whole: F) -> Sequence[F]:
        """Return a refit to each half of each split, in the order of ``halves``."""

    @abstractmethod
    def measure_consistency(self, whole: F) -> Consistency:
        """Return the core consistency of a fit to the whole tensor."""

    @abstractmethod
    def continue_from(self, fit: F, rank: int) -> Request:
        """Return the request for the user's own fit of this rank, which starts from a rough one."""

    @abstractmethod
    def record(self, fit: F, rank: int) -> Fit:
        """Return a rough fit with its whole posterior, for a caller who judges it by that."""

    @property
    def given(self) -> Input:
        return self.request.given

    @property
    def verbose(self) -> bool | int:
        return self.request.verbose

    def count_informative(self, fit: F) -> int:
        """Return the number of entries that a fit learns from."""
        return self.request.data.n_observed

    def measure_first_gain(self, fit: F) -> float:
        """Return about how many nats a fit has gained over no components at all."""
        return -self.count_informative(fit) * math.log(max(fit.relative_error, 1e-12))

    @property
    def least_gain(self) -> float:
        """The nats that a component gains from noise alone, before it pays for its loadings."""
        return sum(self.given.shape) / 2

    def limits(self, rank: int) -> StructureLimits:
        if self.block_rank is None:
            return read_limits(rank, None, None, self.given.shape, "cp")
        return read_limits(self.block_rank, rank, None, self.given.shape, "btd")

    @cached_property
    def halves(self) -> list[np.ndarray]:
        """The slices of each half. The two halves of a split follow each other."""
        samples = self.samples.sorted_by(self.request.data)
        rng = np.random.default_rng(0)
        return [half for _ in range(SPLITS) for half in samples.draw_halves(rng)]

    def _measure_repeats(self, whole: F, rank: int) -> np.ndarray:
        """Return each block's median congruence between halves, or zero if it is not in use."""
        repeats = np.zeros(rank)
        if not len(blocks_in_use(whole)):
            return repeats
        shared = [n for n in range(len(self.given.shape)) if n != self.samples.mode]
        fits = self.fit_halves(whole)
        pairs = zip(fits[::2], fits[1::2], strict=True)
        medians = np.median([match_halves(whole, *pair, shared) for pair in pairs], axis=0)
        repeats[: len(medians)] = medians
        return repeats

    def agree(self, one: F, other: F) -> float:
        return agreement(one, other, range(len(self.given.shape)))

    def gather_evidence(self, rank: int, whole: F) -> tuple[Evidence, F]:
        """Return the evidence, and the best of this fit and of one from the held-out fit.

        The held-out fit has a search of its own, so it serves as a second start too.
        """
        holed = self.fit_held_out(rank)
        starts = self.agree(whole, holed)
        if starts < AGREEING:
            rival = self.refit(holed, rank)
            starts = self.agree(whole, rival)
            whole = max(whole, rival, key=get_elbo)
        consistency = self.measure_consistency(whole)
        repeats = self._measure_repeats(whole, self.count_blocks(whole, rank))
        row = Evidence(
            rank=rank,
            in_use=len(blocks_in_use(whole)),
            elbo=get_elbo(whole),
            explained_variance=1 - whole.relative_error**2,
            core_consistency=consistency.tlviz,
            nway_consistency=consistency.nway,
            start_agreement=starts,
            split_half=float(repeats.min()),
            repeats=tuple(repeats.tolist()),
            held_out_error=self.measure_held_out_error(holed),
            degenerate=bool(degenerate_pairs(whole)),
        )
        return row, whole

    def count_blocks(self, fit: F, rank: int) -> int:
        """Return the blocks of a fit of this rank, with those that are switched off."""
        return rank


@dataclass(frozen=True, eq=False)
class EngineStudy(Study[Fit]):
    """A study whose fits are the engine's, which has every model."""

    @cached_property
    def holdout(self) -> tuple[Request, Input, float]:
        """The request less the hidden entries, those entries, and their size over the rest's."""
        kept, hidden, ratio = self.given.split(HELD_OUT_SHARE, np.random.default_rng(0))
        return self.request.changed(given=kept), hidden, ratio

    def fit(self, request: Request, rank: int) -> Fit:
        """Return a rough fit of this rank."""
        return fit_roughly(request.changed(limits=self.limits(rank)), ROUGH_SLACK)

    def fit_whole(self, rank: int) -> Fit:
        return self.fit(self.request, rank)

    def drop_weakest(self, larger: Fit, rank: int) -> Fit:
        layout = structure(larger.posterior)
        last = len(layout.ranks) - 1
        columns = [np.flatnonzero(owners != last) for owners in layout.column_blocks]
        return self.refit(larger.selected(columns), rank)

    def refit(self, start: Fit, rank: int) -> Fit:
        return fit_roughly(self.continue_from(start, rank), ROUGH_SLACK)

    def fit_held_out(self, rank: int) -> Fit:
        return self.fit(self.holdout[0], rank)

    def measure_held_out_error(self, holed: Fit) -> float:
        _, hidden, ratio = self.holdout
        if not hidden.measure().n_values:
            return math.nan
        data = measured(holed, hidden)
        holed = holed.selected([np.arange(len(on)) for on in holed.supported], unit=ratio)
        return math.sqrt(squared_residuals(holed, data).sum() / (data.sum_squares or 1))

    def fit_halves(self, whole: Fit) -> list[Fit]:
        refits = Refits(self.request, whole, self.samples.mode)
        return [refits.fit(slices, HALF_SLACK) for slices in self.halves]

    def measure_consistency(self, whole: Fit) -> Consistency:
        return consistency_of(whole, measured(whole, self.given))

    def continue_from(self, fit: Fit, rank: int) -> Request:
        return continue_from(self.request, fit)

    def record(self, fit: Fit, rank: int) -> Fit:
        return fit

    def count_informative(self, fit: Fit) -> int:
        data = self.request.data
        # A vast tensor of counts learns nothing from its zeros.
        if fit.likelihood.family.has_scale:
            return data.n_observed
        return data.n_values

    def count_blocks(self, fit: Fit, rank: int) -> int:
        return len(fit.posterior.block_ranks)
