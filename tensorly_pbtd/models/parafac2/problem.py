"""PARAFAC2 as the tasks see it, and the fit that its user gets."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...results.consistency import Consistency
from ...runtime.progress import counting_sweeps
from ..blocks.cautions import warn_if_degenerate, warn_if_unconverged
from ..problem import (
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
from .variational import Parafac2Setup

#: How many times the tolerance of least squares will do for the bootstrap's refits.
_REFIT_SLACK = 30.0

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
        return _sweep_roughly(self.setup, start.make_start(self.setup))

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

    def _refit(self, whole: Parafac2Fit, mode: int, slices: np.ndarray, slack: float) -> Refit:
        """Return the fit to these runs, or to these columns of all runs."""
        runs = slices if mode == _RUNS else np.arange(len(whole.lengths))
        columns = slices if mode == _COLUMNS else slice(None)
        setup = replace(self.setup, runs=self.setup.runs.take(runs, columns))
        found = _sweep_roughly(setup, whole.make_start(setup, runs, columns, slack))
        return Refit(mode, slices, found.projected)  # its frames are large, and not needed

    def refit_draws(
        self, whole: Parafac2Fit, draws: Draws, on_fit: Callable[[], object] = do_nothing
    ) -> list[tuple[Refit, ...]]:
        slack = ROUGH_SWEEP_SLACK if draws.are_halves else _REFIT_SLACK
        refits: list[tuple[Refit, ...]] = []
        for slices in draws.slices:
            refits.append((self._refit(whole, draws.mode, slices, slack),))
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

    def fit_fully(self, chosen: int | Parafac2Fit, verbose: bool | int) -> Parafac2Fit:
        """Return the user's own fit, of a given rank or from a rough fit, with its warnings."""
        setup = self.setup
        starts = [self._find_start(chosen)]  # handed over, so that the sweeps can free it
        with counting_sweeps(setup.n_iter_max, verbose) as count:
            run = setup.ascend(starts.pop(), observe=count)
        warn_if_unconverged(run, setup.n_iter_max, setup.tol)
        found = finish_record(record_run(setup, run), setup.runs)
        warn_if_degenerate(found.projected)
        return found
