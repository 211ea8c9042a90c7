"""The fits behind ``select_rank``: from several starts, of halves, and with holes."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..data.reading import Input, lazy_or_on_host
from ..data.stored import is_instance
from ..results import diagnosis
from ..results.agreement import agreement
from ..results.degeneracy import blocks_in_use, degenerate_pairs
from ..results.posterior import structure
from ..results.result import Result, result_of
from ..results.selection import AGREEING, Evidence
from ..search.limits import StructureLimits
from .driver import fitted
from .options import Kind, Options
from .ranks import read_limits

# These fits need only be good to two digits. The chosen one is then taken to the user's tolerance.
_TOL, _MOST_SWEEPS = 1e-4, 100
_OTHER_STARTS = 2
_ONE_START = {"init": "random", "n_init": None}
_LEAST_SAMPLES = 12  # with fewer, a half may lack a component, so the longest mode is split instead
_HELD_OUT = 0.1


def _taken(array: Any, indices: np.ndarray, mode: int, order: int) -> Any:
    """Of an array that broadcasts against the tensor."""
    if array is None:
        return None
    array = array[(None,) * (order - array.ndim)]
    return array if array.shape[mode] == 1 else array[(*(slice(None),) * mode, indices)]


def _slices(given: Input, indices: np.ndarray, mode: int) -> Input:
    arrays = lazy_or_on_host(given.array), given.mask, given.sigma, given.exposure
    order = len(given.shape)
    array, mask, *known = (_taken(values, indices, mode, order) for values in arrays)
    labels = given.labels and replace(given.labels, coordinates=(None,) * order)
    return Input(array, mask, given.context, labels, *known)


def _elbo(fit: Result) -> float:
    return float(fit.elbo or 0)


def _is_promising(best: Result, rank: int, consistency: float | None) -> bool:
    consistent = consistency is None or consistency >= diagnosis.CONSISTENT
    return consistent and len(best.effective_ranks) == rank


@dataclass(frozen=True, eq=False)
class Study:
    """A rank counts components, or blocks of ``block_rank``.

    The halves and the hidden entries are the same for every seed, so that the choice is too.
    """

    given: Input
    block_rank: Any
    options: Options
    rng: np.random.Generator
    split: int | None = None

    @property
    def kind(self) -> Kind:
        return "cp" if self.block_rank is None else "btd"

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
        return [_slices(self.given, np.flatnonzero(side == s), self.split_mode) for s in (0, 1)]

    @cached_property
    def hidden(self) -> Any:
        array = self.given.array
        if is_instance(array, "dask.array", "Array"):
            import dask.array as da

            return da.random.default_rng(0).random(array.shape, chunks=array.chunks) < _HELD_OUT
        return np.random.default_rng(0).random(self.given.shape, np.float32) < _HELD_OUT

    def fit(self, given: Input, rank: int, **changes: Any) -> Result:
        quick: dict[str, Any] = {
            "tol": max(self.options.tol or 0, _TOL),
            "n_iter_max": min(self.options.n_iter_max, _MOST_SWEEPS),
            "random_state": self.rng,
            "inference": "variational",
            "verbose": False,
            "callback": None,
            "return_errors": False,
        }
        options = replace(self.options, **quick | changes)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # most ranks are wrong, as the table says
            return fitted(self.kind, given, self.limits(rank, given.shape), options, rough=True)

    def _held_out_error(self, whole: Result, rank: int) -> float:
        if not self.hidden.any():
            return math.nan
        fit = self.fit(self.given.only(~self.hidden), rank, init=whole)._fit
        data = diagnosis.measured(fit, self.given.only(self.hidden))
        return math.sqrt(diagnosis.squared_residuals(fit, data).sum() / (data.sum_squares or 1))

    def _split_half(self, rank: int, promising: bool) -> float:
        shared = [mode for mode in range(len(self.given.shape)) if mode != self.split_mode]
        fits = [self.fit(half, rank, **_ONE_START) for half in self.halves]
        if promising and agreement(fits[0]._fit, fits[1]._fit, shared) < AGREEING:
            pairs = zip(fits, [self.fit(half, rank) for half in self.halves], strict=True)
            fits = [max(pair, key=_elbo) for pair in pairs]
        return agreement(fits[0]._fit, fits[1]._fit, shared)

    def _judged(self, fits: list[Result]) -> tuple[Result, float, float | None]:
        """The best fit, its agreement with the nearest other, and its core consistency."""
        best, *others = sorted(fits, key=_elbo, reverse=True)
        fit, modes = best._fit, range(len(self.given.shape))
        consistency = diagnosis.consistency_of(fit, diagnosis.measured(fit, self.given))
        return best, max(agreement(fit, other._fit, modes) for other in others), consistency

    def starts(self, rank: int) -> list[Result]:
        """Quick fits, from the usual start and from random ones."""
        usual = self.fit(self.given, rank, n_init=self.options.n_init or 1)
        return [usual, *(self.fit(self.given, rank, **_ONE_START) for _ in range(_OTHER_STARTS))]

    def better_from(self, larger: Result, best: Result) -> Result | None:
        """Another optimum than ``best``, and a higher one, from ``larger`` less one block."""
        blocks = structure(larger._fit.posterior)
        fits = []
        for left_out in range(len(blocks.ranks)):
            columns = [np.flatnonzero(owners != left_out) for owners in blocks.column_blocks]
            start = result_of(larger._fit.selected(columns), self.given.context)
            fits.append(self.fit(self.given, len(blocks.ranks) - 1, init=start))
        found, modes = max(fits, key=_elbo), range(len(self.given.shape))
        is_new = agreement(found._fit, best._fit, modes) < AGREEING
        return found if is_new and _elbo(found) > _elbo(best) else None

    def evidence(self, rank: int, fits: list[Result], decisive: bool) -> tuple[Evidence, Result]:
        """And the best fit. ``decisive`` says that the rank below may be chosen if this one fails.

        Such a rank, or a promising one, gets a full search, lest poor starts reject it.
        """
        best, starts, consistency = self._judged(fits)
        if starts < AGREEING and (decisive or _is_promising(best, rank, consistency)):
            best, starts, consistency = self._judged([*fits, self.fit(self.given, rank)])
        fit = best._fit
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
