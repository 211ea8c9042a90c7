"""PARAFAC2 fits that take many others: the rank, and the bootstrap."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ...results.agreement import agreement, match_halves
from ...results.degeneracy import blocks_in_use, degenerate_pairs
from ...results.fit import Fit
from ...results.selection import Evidence
from ...runtime.notices import warn
from ...runtime.progress import progress_bar
from ...tasks.bootstrap import gather_refits
from ...tasks.rank.choice import climb
from ..blocks.cautions import warn_if_degenerate, warn_if_unconverged
from ..blocks.problem import get_elbo
from ..problem import HALF_SLACK, HELD_OUT_SHARE, LOOK_AHEAD, MOST_ROUGH_SWEEPS, SPLITS
from ..samples import ENOUGH_SAMPLES, Samples
from .least_squares import ROUGH_TURN_SLACK, LeastSquaresFit
from .record import Parafac2Fit
from .recording import finish_record, measure_consistency, record_run
from .runs import Runs
from .variational import ShiftProblem

#: How many times that will do for fits that are only compared, and for the bootstrap.
_REFIT_SLACK = 30.0
#: Ranks in a row that must lower the ELBO to end the search, since one start may fail.
_LOSING_RANKS = 2


def _fit_roughly(problem: ShiftProblem, start: int | LeastSquaresFit) -> Parafac2Fit:
    """Return a fit that is only compared, from a search at this rank or from a guess."""
    search = replace(problem.search, slack=ROUGH_TURN_SLACK)
    guess = search.run(start, problem.n_init) if isinstance(start, int) else start
    problem = replace(problem, n_iter_max=MOST_ROUGH_SWEEPS)
    return record_run(problem, problem.ascend(guess, HALF_SLACK))


def _refit(
    problem: ShiftProblem, whole: Parafac2Fit, mode: int, slices: np.ndarray, slack: float
) -> Fit:
    """Return the fit to these runs, or to these columns of all runs, from the whole one."""
    part: Any = (slices, slice(None)) if mode == 0 else (np.arange(len(whole.lengths)), slices)
    problem = replace(problem, runs=problem.runs.take(*part))
    return _fit_roughly(problem, whole.guess_for(problem, part[0], part[1], slack)).fit


def _find_rank(problem: ShiftProblem, most: int, verbose: bool | int) -> Parafac2Fit:
    """Return the fit with the best ELBO, of ranks that rise until it has stopped improving."""
    best = _fit_roughly(problem, 1)
    with progress_bar(most - 1, "ranks", verbose) as bar:
        for rank in range(2, most + 1):
            found = _fit_roughly(problem, rank)
            if found.fit.supported[0].all() and get_elbo(found.fit) > get_elbo(best.fit):
                best = found
            bar.update()
            if rank - len(best.common) >= _LOSING_RANKS:
                bar.total = bar.n
                break
    return best


@dataclass(frozen=True, eq=False)
class ShiftStudy:
    """The evidence for each rank, as ``Study`` has it for CP. Halves are of runs or of columns."""

    look_ahead: ClassVar[int] = LOOK_AHEAD
    always_revisits: ClassVar[bool] = False

    problem: ShiftProblem
    verbose: bool | int
    _whole: dict[Fit, Parafac2Fit] = field(default_factory=dict)

    def get_whole(self, fit: Fit) -> Parafac2Fit:
        return self._whole[fit]

    def _keep(self, found: Parafac2Fit) -> Fit:
        self._whole[found.fit] = found
        return found.fit

    @property
    def least_gain(self) -> float:
        runs = self.problem.runs
        return float(runs.lengths.sum() + runs.shape[2]) / 2

    def fit_whole(self, rank: int) -> Fit:
        runs = self.problem.runs
        if rank > min(runs.lengths.min(), runs.shape[2]):  # it could gain nothing
            return self.fit_whole(rank - 1)
        return self._keep(_fit_roughly(self.problem, rank))

    def measure_first_gain(self, fit: Fit) -> float:
        return -fit.n_observed * math.log(max(fit.relative_error, 1e-12))

    def drop_weakest(self, larger: Fit, rank: int) -> Fit:
        start = self._whole[larger].keep_components(np.arange(len(larger.supported[0]) - 1))
        return self._keep(_fit_roughly(self.problem, start.guess_for(self.problem)))

    def agree(self, one: Fit, other: Fit) -> float:
        return agreement(one, other, (0, 2))

    @cached_property
    def _hidden(self) -> tuple[Runs, Runs]:
        """The runs less a share of their entries, and that share alone."""
        runs = self.problem.runs
        rng = np.random.default_rng(0)
        matrices = [runs.get_matrix(k) for k in range(runs.shape[0])]
        pairs = [(matrix, rng.random(matrix.shape) < HELD_OUT_SHARE) for matrix in matrices]
        kept, hidden = (
            replace(
                Runs.of([np.where(on == side, np.nan, m) for m, on in pairs], 1.0), scale=runs.scale
            )
            for side in (True, False)
        )
        return kept, hidden

    def _measure_repeats(self, whole: Fit) -> np.ndarray:
        runs = self.problem.runs
        rng = np.random.default_rng(0)
        repeats = []
        mode = 0 if runs.shape[0] >= ENOUGH_SAMPLES else 2
        order = np.argsort(np.argsort(runs.squares)) if mode == 0 else np.arange(runs.shape[2])
        for _ in range(SPLITS):
            one, other = (
                _refit(self.problem, self._whole[whole], mode, half, ROUGH_TURN_SLACK)
                for half in Samples(mode, order).draw_halves(rng)
            )
            repeats.append(match_halves(whole, one, other, [2 - mode]))
        return np.median(repeats, axis=0)

    def gather_evidence(self, rank: int, whole: Fit) -> tuple[Evidence, Fit]:
        kept, hidden = self._hidden
        repeats = self._measure_repeats(whole)
        holed = _fit_roughly(replace(self.problem, runs=kept), rank)
        consistency = measure_consistency(self._whole[whole], self.problem.runs)
        row = Evidence(
            rank=rank,
            in_use=len(blocks_in_use(whole)),
            elbo=get_elbo(whole),
            explained_variance=1 - whole.relative_error**2,
            core_consistency=consistency.tlviz,
            nway_consistency=consistency.nway,
            start_agreement=self.agree(whole, holed.fit),
            split_half=float(repeats.min()),
            repeats=tuple(repeats.tolist()),
            held_out_error=math.sqrt(
                holed.measure_residuals(hidden).sum() / (hidden.squares.sum() or 1)
            ),
            degenerate=bool(degenerate_pairs(whole)),
        )
        return row, whole


def _choose_start(
    problem: ShiftProblem, rank: int | str, most: int, verbose: bool | int
) -> LeastSquaresFit:
    """Ranks are compared with free profiles, since frames that are held make the bound loose."""
    if isinstance(rank, int):
        return problem.search.run(rank, problem.n_init)
    free = replace(problem, families=(problem.families[0], None, problem.families[2]))
    if rank == "auto":
        best = _find_rank(free, most, verbose)
    else:
        verdict, ladder = climb(
            study := ShiftStudy(free, verbose), range(1, most + 1), may_stop=True
        )
        best = study.get_whole(ladder.fits[verdict.rank])
        if not verdict.is_clear:
            warn(verdict.reason)
    if problem.varying:
        return problem.search.run(len(best.common), problem.n_init)
    return best.guess_for(problem)


def add_refits(
    problem: ShiftProblem, found: Parafac2Fit, samples: Samples, n_draws: int, verbose: bool | int
) -> Parafac2Fit:
    if not found.fit.supported[0].any():
        return found
    refits = []
    with progress_bar(n_draws, "refits", verbose) as bar:
        for slices in samples.draw_resamples(n_draws, problem.rng):
            refits.append((slices, _refit(problem, found, samples.mode, slices, _REFIT_SLACK)))
            bar.update()
    bootstrap = gather_refits(found.fit, samples, refits)
    amounts = bootstrap.factors[0] * bootstrap.core[:, None]
    spread = bootstrap.find_margin(found.fit.posterior) * np.sqrt(
        np.mean((amounts - found.amounts) ** 2, axis=0)
    )
    std = (np.hypot if samples.mode == 0 else np.maximum)(found.amount_std, spread)
    return replace(found, fit=replace(found.fit, bootstrap=bootstrap), amount_std=std)


def fit_shifted(
    problem: ShiftProblem, rank: int | str, most: int, verbose: bool | int
) -> Parafac2Fit:
    """Return the fit of this rank, or of "auto" or "stable" up to ``most``."""
    guesses = [_choose_start(problem, rank, most, verbose)]  # handed over, so that it can be freed
    with progress_bar(problem.n_iter_max, "sweeps", verbose) as bar:
        run = problem.ascend(guesses.pop(), tick=bar.update)
        bar.total = bar.n
    warn_if_unconverged(run, problem.n_iter_max, problem.tol)
    found = finish_record(record_run(problem, run), problem.runs)
    warn_if_degenerate(found.fit)
    return found
