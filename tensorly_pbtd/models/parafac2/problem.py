"""PARAFAC2 as the tasks see it, and the fit that its user gets."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...parts.priors import CERTAIN_SHAPE
from ...results.bootstrap import Solution
from ...results.consistency import Consistency
from ...results.estimate import Means
from ...results.fit import Fit
from ...runtime.progress import counting_sweeps
from ..blocks.cautions import warn_if_degenerate, warn_if_unconverged
from ..problem import (
    COLD_MARGIN,
    HALF_SLACK,
    HELD_OUT_SHARE,
    MOST_ROUGH_SWEEPS,
    Draws,
    Problem,
    Refit,
    do_nothing,
)
from ..samples import ENOUGH_SAMPLES, Samples
from .least_squares import ROUGH_SWEEP_SLACK, LeastSquaresFit
from .record import Parafac2Fit
from .recording import finish_record, measure_consistency, record_run
from .runs import Runs
from .twins import count_splits, group_twins, warn_of_twins
from .variational import Parafac2Setup

#: How many times the tolerance of least squares will do for the bootstrap's refits.
_REFIT_SLACK = 30.0
#: The starts of the search on a draw: one from the most distinct rows, and a random one.
_COLD_STARTS = 2
#: The sweeps that give a refit's components to the runs that were not drawn.
_EXTENDING_SWEEPS = 30

_RUNS = 0
_COLUMNS = 2


def _sweep_roughly(setup: Parafac2Setup, start: LeastSquaresFit) -> Parafac2Fit:
    """Return a fit that is only compared with others."""
    setup = replace(setup, n_iter_max=MOST_ROUGH_SWEEPS)
    return record_run(setup, setup.ascend(start, HALF_SLACK))


def _search_roughly(setup: Parafac2Setup, rank: int) -> Parafac2Fit:
    """Return such a fit of this rank, from a search of its own."""
    search = replace(setup.search, slack=ROUGH_SWEEP_SLACK)
    return _sweep_roughly(setup, search.run(rank, setup.n_init))


@dataclass(frozen=True, eq=False)
class Parafac2Problem(Problem[Parafac2Fit]):
    """A PARAFAC2 model on its runs. Its samples are the runs, or else the columns."""

    setup: Parafac2Setup

    @property
    def kind(self) -> str:
        return "parafac2"

    @property
    def compared_modes(self) -> tuple[int, int]:
        return _RUNS, _COLUMNS  # the frames can take up any rotation of the common matrix

    @property
    def n_loadings(self) -> int:
        runs = self.setup.runs
        return int(runs.lengths.sum() + runs.shape[_COLUMNS])

    @property
    def halved_samples(self) -> Samples:
        """What the choice of rank takes halves of."""
        shape = self.setup.runs.shape
        if shape[_RUNS] >= ENOUGH_SAMPLES:
            return Samples.along(_RUNS, shape)
        return Samples.along(_COLUMNS, shape)

    def with_free_profiles(self) -> Parafac2Problem:
        """Return the problem in which ranks are compared, since held frames loosen the bound."""
        scores, _, shared = self.setup.families
        return Parafac2Problem(replace(self.setup, families=(scores, None, shared)))

    def switched_off(self) -> Parafac2Problem:
        """Return the problem of the empty model, in which the prior holds every weight at zero."""
        return Parafac2Problem(replace(self.setup, weight_shape=CERTAIN_SHAPE))

    def count_sources(self, fit: Parafac2Fit) -> int:
        return len(group_twins(fit))

    def count_splits(self, fit: Parafac2Fit) -> int:
        return count_splits(fit)

    def count_informative(self, fit: Parafac2Fit) -> int:
        return fit.projected.n_observed

    def measure_slices(self, mode: int) -> np.ndarray:
        runs = self.setup.runs
        if mode == _RUNS:
            return runs.squares
        return np.einsum("kjl,kjl->l", runs.values, runs.values)

    def fit_rank(self, rank: int) -> Parafac2Fit:
        runs = self.setup.runs
        highest = min(runs.lengths.min(), runs.shape[_COLUMNS])  # one more could gain nothing
        return _search_roughly(self.setup, min(rank, highest))

    def fit_from(self, start: Parafac2Fit, rank: int) -> Parafac2Fit:
        try:
            return _sweep_roughly(self.setup, start.make_start(self.setup))
        except FloatingPointError:  # least squares has let spare components cancel each other
            return self.fit_rank(rank)

    def drop_weakest(self, larger: Parafac2Fit, rank: int) -> Parafac2Fit:
        return self.fit_from(larger.keep_components(np.arange(larger.rank - 1)), rank)

    @cached_property
    def _holdout(self) -> tuple[Runs, Runs]:
        """The runs less a share of their entries, and that share alone."""
        return self.setup.runs.split(HELD_OUT_SHARE, np.random.default_rng(0))

    def fit_held_out(self, rank: int) -> Parafac2Fit:
        kept, _ = self._holdout
        return _search_roughly(replace(self.setup, runs=kept), rank)

    def measure_held_out_error(self, holed: Parafac2Fit) -> float:
        _, hidden = self._holdout
        return math.sqrt(holed.measure_residuals(hidden).sum() / (hidden.squares.sum() or 1))

    def measure_consistency(self, whole: Parafac2Fit) -> Consistency:
        return measure_consistency(whole, self.setup.runs)

    def _take(self, mode: int, slices: np.ndarray) -> tuple[Parafac2Setup, Any, Any]:
        """Return the setup of these runs, or of these columns of all runs, and where they lie."""
        runs = slices if mode == _RUNS else np.arange(self.setup.runs.shape[_RUNS])
        columns = slices if mode == _COLUMNS else slice(None)
        part = self.setup.runs.take(runs, columns)
        first, varying, last = self.setup.families
        families = first and first.for_rows(runs), varying, last and last.for_rows(columns)
        return replace(self.setup, runs=part, families=families, n_init=_COLD_STARTS), runs, columns

    def fit_draws(self, rank: int, draws: Draws) -> list[Means]:
        """Return least-squares fits, since the engine's sweeps would hardly move the loadings."""
        fits = []
        for slices in draws.slices:
            setup, *_ = self._take(draws.mode, slices)
            search = replace(setup.search, rng=np.random.default_rng(0), slack=ROUGH_SWEEP_SLACK)
            fit = search.run(min(rank, setup.runs.shape[_COLUMNS]), setup.n_init)
            fits.append(Means.of_terms(fit.get_terms(setup.runs.scale)))
        return fits

    def _extend(self, refit: Fit, mode: int, slices: np.ndarray) -> Solution:
        """Return a refit's components, with amounts and frames that are fitted to all runs."""
        runs = self.setup.runs
        scores, common, shared = refit.terms.factors
        amounts = scores * refit.terms.core / runs.scale
        if mode == _RUNS:
            amounts = np.tile(np.abs(amounts).mean(0), (runs.shape[_RUNS], 1))
        else:  # the columns that were not drawn have no loadings yet, so nothing can be held
            drawn = shared
            shared = np.zeros((runs.shape[_COLUMNS], len(common)))
            shared[slices] = drawn
        search = replace(self.setup.search, is_held=mode == _RUNS, slack=ROUGH_SWEEP_SLACK)
        common = np.where(common.any(0), common, np.eye(len(common)))
        fit = search.polish(LeastSquaresFit(amounts, common, shared), _EXTENDING_SWEEPS)
        return Solution(fit.get_terms(runs.scale), fit.frames)

    def _refit(self, whole: Parafac2Fit, mode: int, slices: np.ndarray) -> Refit:
        """Return the better fit to a draw, of one from the whole fit and one from a search."""
        setup, runs, columns = self._take(mode, slices)
        best = _sweep_roughly(setup, whole.make_start(setup, runs, columns, _REFIT_SLACK))
        is_cold = False
        with suppress(FloatingPointError):  # a cold start that fails has lost
            cold = _search_roughly(setup, whole.rank)
            if (cold.elbo or 0) > (best.elbo or 0) + COLD_MARGIN:
                best = _sweep_roughly(setup, cold.make_start(setup, slack=_REFIT_SLACK))
                is_cold = True
        projected = best.projected  # its frames are large, and not needed
        extend = partial(self._extend, projected, mode, slices)
        return Refit(mode, slices, projected, is_cold, extend)

    def refit_draws(
        self, whole: Parafac2Fit, draws: Draws, on_fit: Callable[[], object] = do_nothing
    ) -> list[tuple[Refit, ...]]:
        refits: list[tuple[Refit, ...]] = []
        for slices in draws.slices:
            refits.append((self._refit(whole, draws.mode, slices),))
            on_fit()
        return refits

    def _find_start(self, chosen: int | Parafac2Fit) -> LeastSquaresFit:
        """Return the start for a rank, or from the rough fit that a choice of rank ended with."""
        setup = self.setup
        if isinstance(chosen, int):
            return setup.search.run(chosen, setup.n_init)
        if setup.varying:  # that fit had free profiles
            return setup.search.run(chosen.rank, setup.n_init)
        return chosen.make_start(setup)

    def _is_only_noise(self, chosen: int | Parafac2Fit) -> bool:
        """Return whether a fit with free profiles finds nothing.

        A constraint holds the frames, which then fit noise without paying for it.
        """
        if isinstance(chosen, int):
            free = replace(self.with_free_profiles().setup, rng=np.random.default_rng(0), n_init=1)
            chosen = _search_roughly(free, 1)
        return not chosen.supported[0].any()

    def fit_fully(self, chosen: int | Parafac2Fit, verbose: bool | int) -> Parafac2Fit:
        """Return the user's own fit, of a given rank or from a rough fit, with its warnings."""
        setup = self.setup
        if setup.varying and self._is_only_noise(chosen):
            return self.with_free_profiles().switched_off().fit_fully(chosen, verbose)
        starts = [self._find_start(chosen)]  # handed over, so that the sweeps can free it
        with counting_sweeps(setup.n_iter_max, verbose) as count:
            run = setup.ascend(starts.pop(), observe=count)
        warn_if_unconverged(run, setup.n_iter_max, setup.tol)
        found = finish_record(record_run(setup, run), setup.runs)
        warn_if_degenerate(found.projected)
        warn_of_twins(found)
        return found
