"""The fits behind ``select_rank``: to the whole, to halves, and with entries held out."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..io.reading import Input
from ..results.agreement import agreement, match_halves
from ..results.bootstrap import AGREEING
from ..results.degeneracy import blocks_in_use, degenerate_pairs
from ..results.diagnosis import consistency_of
from ..results.fit import Fit
from ..results.posterior import structure
from ..results.residuals import measured, squared_residuals
from ..results.selection import Evidence
from ..search.limits import StructureLimits
from ..search.ranks import read_limits
from ..search.settings import RESAMPLING
from .refits import Refits, continue_from, fit_roughly
from .request import Request
from .samples import Samples


def get_elbo(fit: Fit) -> float:
    return float(fit.elbo or 0)


@dataclass(frozen=True, eq=False)
class Study:
    """A rank counts components, or blocks of ``block_rank``. ``samples`` are what is halved.

    The halves and the hidden entries are the same for every seed, so that the choice is too.
    """

    look_ahead: ClassVar[int] = RESAMPLING.look_ahead

    request: Request
    samples: Samples
    block_rank: Any = None

    @property
    def given(self) -> Input:
        return self.request.given

    @property
    def verbose(self) -> bool | int:
        return self.request.verbose

    def fit_whole(self, rank: int) -> Fit:
        return self.fit(self.request, rank)

    def measure_first_gain(self, fit: Fit) -> float:
        """Return about how many nats a fit has gained over no components at all."""
        data = self.request.data
        # A vast tensor of counts learns nothing from its zeros.
        count = data.n_observed if fit.likelihood.family.has_scale else data.n_values
        return -count * math.log(max(fit.relative_error, 1e-12))

    @property
    def least_gain(self) -> float:
        """The nats that a component gains from noise alone, before it pays for its loadings."""
        return sum(self.given.shape) / 2

    def limits(self, rank: int) -> StructureLimits:
        if self.block_rank is None:
            return read_limits(rank, None, None, self.given.shape, "cp")
        return read_limits(self.block_rank, rank, None, self.given.shape, "btd")

    @cached_property
    def halves(self) -> list[tuple[np.ndarray, np.ndarray]]:
        samples, rng = self.samples.sorted_by(self.request.data), np.random.default_rng(0)
        return [samples.draw_halves(rng) for _ in range(RESAMPLING.splits)]

    @cached_property
    def holdout(self) -> tuple[Request, Input, float]:
        """The request less the hidden entries, those entries, and their size over the rest's."""
        kept, hidden, ratio = self.given.split(RESAMPLING.held_out, np.random.default_rng(0))
        return self.request.changed(given=kept), hidden, ratio

    def fit(self, request: Request, rank: int) -> Fit:
        """Return a rough fit of this rank."""
        return fit_roughly(request.changed(limits=self.limits(rank)), RESAMPLING.rough_slack)

    def refit(self, start: Fit) -> Fit:
        """Return a rough fit to the whole tensor that goes on from ``start``."""
        return fit_roughly(continue_from(self.request, start), RESAMPLING.rough_slack)

    def _measure_held_out_error(self, fit: Fit) -> float:
        _, hidden, ratio = self.holdout
        if not hidden.measure().n_values:
            return math.nan
        data = measured(fit, hidden)
        fit = fit.selected([np.arange(len(on)) for on in fit.supported], unit=ratio)
        return math.sqrt(squared_residuals(fit, data).sum() / (data.sum_squares or 1))

    def _measure_repeats(self, whole: Fit) -> np.ndarray:
        """Return each block's median congruence between halves."""
        repeats, mode = np.zeros((len(self.halves), len(whole.ranks_in_use))), self.samples.mode
        if not len(used := blocks_in_use(whole)):
            return repeats[0]
        refits, main = Refits(self.request, whole, mode), whole.pruned()
        shared = [n for n in range(len(whole.shape)) if n != mode]
        for row, pair in zip(repeats, self.halves, strict=True):
            one, other = (refits.fit(slices, RESAMPLING.half_slack) for slices in pair)
            row[used] = match_halves(main, one, other, shared)
        return np.median(repeats, axis=0)

    def drop_weakest(self, larger: Fit) -> Fit:
        """Return the fit that starts from ``larger`` less its last block."""
        layout = structure(larger.posterior)
        last = len(layout.ranks) - 1
        columns = [np.flatnonzero(owners != last) for owners in layout.column_blocks]
        return self.refit(larger.selected(columns))

    def agree(self, one: Fit, other: Fit) -> float:
        return agreement(one, other, range(len(one.shape)))

    def gather_evidence(self, rank: int, whole: Fit) -> tuple[Evidence, Fit]:
        """Return the evidence, and the best of this fit and of one from the held-out fit.

        The held-out fit has a search of its own, so it serves as a second start too.
        """
        holed = self.fit(self.holdout[0], rank)
        starts = self.agree(whole, holed)
        if starts < AGREEING:
            rival = self.refit(holed)
            starts, whole = self.agree(whole, rival), max(whole, rival, key=get_elbo)
        consistency = consistency_of(whole, measured(whole, self.given))
        repeats = self._measure_repeats(whole)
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
            held_out_error=self._measure_held_out_error(holed),
            degenerate=bool(degenerate_pairs(whole)),
        )
        return row, whole
