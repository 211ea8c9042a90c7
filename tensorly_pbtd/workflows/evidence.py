"""The fits behind ``select_rank``: from several starts, of halves, and with holes."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..io.reading import Input
from ..results import diagnosis
from ..results.agreement import agreement
from ..results.degeneracy import blocks_in_use, degenerate_pairs
from ..results.fit import Fit
from ..results.posterior import mean_terms, structure
from ..results.selection import AGREEING, Evidence
from ..search.limits import StructureLimits
from ..search.ranks import read_limits
from .fitting import fit_model
from .request import Request

# These fits need only be good to two digits. The chosen one is then taken to the user's tolerance.
_TOL, _MOST_SWEEPS = 1e-4, 100
_OTHER_STARTS = 2
_ONE_START = {"init": "random", "n_init": None}
_LEAST_SAMPLES = 12  # with fewer, a half may lack a component, so the longest mode is split instead
_HELD_OUT = 0.1


def _elbo(fit: Fit) -> float:
    return float(fit.elbo or 0)


def _is_promising(best: Fit, rank: int, consistency: float | None) -> bool:
    consistent = consistency is None or consistency >= diagnosis.CONSISTENT
    return consistent and len(blocks_in_use(best)) == rank


@dataclass(frozen=True, eq=False)
class Study:
    """A rank counts components, or blocks of ``block_rank``.

    The halves and the hidden entries are the same for every seed, so that the choice is too.
    """

    request: Request
    block_rank: Any = None
    split: int | None = None

    @property
    def given(self) -> Input:
        return self.request.given

    def limits(self, rank: int, shape: tuple[int, ...]) -> StructureLimits:
        if self.block_rank is None:
            return read_limits(rank, None, None, shape, "cp")
        return read_limits(self.block_rank, rank, None, shape, "btd")

    @cached_property
    def split_mode(self) -> int:
        if self.split is not None:
            return self.split
        shape = self.given.shape
        widest = self.limits(1, shape).widths[0]
        return 0 if shape[0] >= _LEAST_SAMPLES * widest else int(np.argmax(shape))

    @cached_property
    def halves(self) -> list[Input]:
        """Each takes one of every two neighbours, so both span any trend along the mode."""
        length = self.given.shape[self.split_mode]
        flips = np.random.default_rng(0).integers(2, size=length // 2 + 1)
        side = (np.arange(length) + flips[np.arange(length) // 2]) % 2
        return [self.given.take(np.flatnonzero(side == s), self.split_mode) for s in (0, 1)]

    @cached_property
    def holdout(self) -> tuple[Input, Input, float]:
        return self.given.split(_HELD_OUT, np.random.default_rng(0))

    def fit(self, given: Input, rank: int, **changes: Any) -> Fit:
        request = self.request.changed(
            given=given,
            limits=self.limits(rank, given.shape),
            tol=max(self.request.tol, _TOL),
            n_iter_max=min(self.request.n_iter_max, _MOST_SWEEPS),
            inference="variational",
            verbose=False,
            callback=None,
            return_errors=False,
            **changes,
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # most ranks are wrong, as the table says
            return fit_model(request, rough=True).fit

    def _held_out_error(self, whole: Fit, rank: int) -> float:
        kept, hidden, ratio = self.holdout
        if not hidden.measure().n_values:
            return math.nan
        fit = self.fit(kept, rank, init=mean_terms(whole.posterior), warm=True)
        data = diagnosis.measured(fit, hidden)
        fit = fit.selected([np.arange(len(on)) for on in fit.supported], unit=ratio)
        return math.sqrt(diagnosis.squared_residuals(fit, data).sum() / (data.sum_squares or 1))

    def _split_half(self, rank: int, promising: bool) -> float:
        shared = [mode for mode in range(len(self.given.shape)) if mode != self.split_mode]
        fits = [self.fit(half, rank, **_ONE_START) for half in self.halves]
        if promising and agreement(fits[0], fits[1], shared) < AGREEING:
            pairs = zip(fits, [self.fit(half, rank) for half in self.halves], strict=True)
            fits = [max(pair, key=_elbo) for pair in pairs]
        return agreement(fits[0], fits[1], shared)

    def _judged(self, fits: list[Fit]) -> tuple[Fit, float, float | None]:
        """Return the best fit, its agreement with the nearest other, and its core consistency."""
        best, *others = sorted(fits, key=_elbo, reverse=True)
        fit, modes = best, range(len(self.given.shape))
        consistency = diagnosis.consistency_of(fit, diagnosis.measured(fit, self.given))
        return best, max(agreement(fit, other, modes) for other in others), consistency

    def starts(self, rank: int) -> list[Fit]:
        """Quick fits, from the usual start and from random ones."""
        usual = self.fit(self.given, rank, n_init=self.request.n_init or 1)
        return [usual, *(self.fit(self.given, rank, **_ONE_START) for _ in range(_OTHER_STARTS))]

    def better_from(self, larger: Fit, best: Fit) -> Fit | None:
        """Another optimum than ``best``, and a higher one, from ``larger`` less one block."""
        blocks = structure(larger.posterior)
        fits = []
        for left_out in range(len(blocks.ranks)):
            columns = [np.flatnonzero(owners != left_out) for owners in blocks.column_blocks]
            start = mean_terms(larger.selected(columns).posterior)
            fits.append(self.fit(self.given, len(blocks.ranks) - 1, init=start, warm=True))
        found, modes = max(fits, key=_elbo), range(len(self.given.shape))
        is_new = agreement(found, best, modes) < AGREEING
        return found if is_new and _elbo(found) > _elbo(best) else None

    def evidence(self, rank: int, fits: list[Fit], decisive: bool) -> tuple[Evidence, Fit]:
        """Return the evidence and the best fit. If ``decisive``, the rank below may be chosen.

        Such a rank, or a promising one, gets a full search, lest poor starts reject it.
        """
        best, starts, consistency = self._judged(fits)
        if starts < AGREEING and (decisive or _is_promising(best, rank, consistency)):
            best, starts, consistency = self._judged([*fits, self.fit(self.given, rank)])
        fit = best
        row = Evidence(
            rank=rank,
            in_use=len(blocks_in_use(fit)),
            elbo=_elbo(best),
            explained_variance=1 - fit.relative_error**2,
            core_consistency=consistency,
            start_agreement=starts,
            split_half=self._split_half(rank, _is_promising(best, rank, consistency)),
            held_out_error=self._held_out_error(best, rank),
            degenerate=bool(degenerate_pairs(fit)),
        )
        return row, best
