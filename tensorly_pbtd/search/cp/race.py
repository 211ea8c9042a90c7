"""A race between many starts of one rank, in which only the promising ones get many sweeps."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...inference.ascent import TOLERANCE_PER_ENTRY
from ...kernels import filling
from ...kernels.cp import fit_all, fit_cp
from ...kernels.fit import CPFit
from ...kernels.problem import CPProblem
from ...parts.squared_error import measure_latent_cost
from ...runtime.progress import report
from ...runtime.threads import side_by_side
from ..compression import LEAST_SPARE_DIRECTIONS, MOST_USED_UP
from ..least_squares import POLISH_TOLERANCE
from ..start_comparison import same_optimum
from ..starts import FINALIST_GAP


class Heat(NamedTuple):
    """One stage of a race, with its tolerance in nats for each observed entry."""

    is_variational: bool
    max_sweeps: int
    tolerance: float
    n_kept: int


#: Least squares comes first, since a random start looks like noise and would be switched off. The
#: priors then keep components from cancelling, which gets a fit out of a swamp sooner.
ROUGH = (Heat(False, 25, 1e-5, 4), Heat(True, 100, 1e-5, 2))
#: For the many draws of the samples, in which only the best start goes on.
HASTY = (Heat(False, 25, 3e-5, 1), Heat(True, 50, 3e-5, 1))
THOROUGH = (Heat(False, 30, 1e-5, 6), Heat(True, 80, 1e-6, 3), Heat(True, 600, 3e-7, 2))

#: Directions that a compressed mode keeps. With ten, real studies lost their best optimum.
_LEAST_WIDTH = 20
#: With this share observed, holes that are filled from a fit hardly favour that fit.
_LEAST_SHARE_TO_FILL = 0.75
#: Filling is worth its bias and its own time if it makes a sweep this many times cheaper.
_LEAST_SAVING = 3
#: The nats that a component of a given rank is credited with for being in use. Its weight's prior
#: costs about this much more when it is switched off than when it is removed.
GIVEN_RANK_BONUS = 3.5
#: A finalist gets this share of the last heat's sweeps on the tensor itself, where they cost more.
_FINAL_SHARE = 1 / 6
#: Sweeps for the winner. Degenerate fits can take thousands.
_MOST_LAST_SWEEPS = 5000
#: Its finer tolerance over the engine's, and the multiplications for that, which take a second.
_FINE_TOLERANCE = 0.02
_WORK_FOR_FINE_SWEEPS = 4e9


class Finalist(NamedTuple):
    """A fit, and how many of the starts led to it."""

    fit: CPFit
    n_starts: int = 1


@dataclass(eq=False)
class Meter:
    """The multiplications that some races have spent. Unlike a clock, every run has the same."""

    spent: float = 0.0


def choose_width(rank: int) -> int:
    """Return the directions that a compressed mode keeps for fits of this rank."""
    return max(_LEAST_WIDTH, rank + LEAST_SPARE_DIRECTIONS)


def _merge_equals(entries: Sequence[Finalist], gap: float) -> list[Finalist]:
    """Return the distinct fits, best first. The best of several equal ones stands for them all."""
    distinct: list[Finalist] = []
    # Rounded, so that the earlier start wins a tie on every machine.
    for fit, n_starts in sorted(entries, key=lambda entry: -round(entry.fit.elbo, 2)):
        if distinct and distinct[-1].fit.elbo - fit.elbo <= gap:
            distinct[-1] = Finalist(distinct[-1].fit, distinct[-1].n_starts + n_starts)
        else:
            distinct.append(Finalist(fit, n_starts))
    return distinct


@dataclass(frozen=True, eq=False)
class Race:
    """The rules by which CP fits of one tensor compete.

    Attributes
    ----------
    problem : the one on which finalists are judged, and in whose form they are returned
    stand_in : a cheaper one for the heats, in whose form the starts are; it may be the same
    bonus : the nats that a component in use is credited with
    """

    problem: CPProblem
    stand_in: CPProblem
    heats: tuple[Heat, ...]
    bonus: float = GIVEN_RANK_BONUS
    meter: Meter = field(default_factory=Meter)

    @property
    def same_optimum(self) -> float:
        """The nats within which two fits count as the same."""
        return same_optimum(int(self.problem.n_observed))

    def score(self, fit: CPFit) -> float:
        """Return the ELBO with the corrections of ``search.score``, by which fits are compared."""
        credit = self.bonus * fit.n_in_use + GIVEN_RANK_BONUS * (fit.rank - fit.n_in_use)
        return fit.elbo + credit + self._measure_looseness(fit)

    def _measure_looseness(self, fit: CPFit) -> float:
        """Return about how many nats the bound loses by counting latent entries as data."""
        problem = self.problem
        total = 0.0
        if problem.has_latent_holes:
            for factor in problem.lift(fit.columns):
                # The columns' expected squares are one, so the rest of that is their spread.
                spread = np.clip(1 - np.sum(factor**2, axis=0), 0, 1)
                total += measure_latent_cost(len(factor), spread, problem.observed_share)
        return total

    def fill_holes(self, fit: CPFit, rank: int) -> Race:
        """Return the race whose heats see this fit in the holes, if that is fair and saves time.

        Scattered holes and fitted offsets keep a tensor from being compressed. Filled, it can be.
        """
        problem = self.problem
        width = choose_width(rank)
        if problem.is_plain or problem.has_offsets_across_modes:
            return self
        # If there are too many holes to fill, those that all samples share can stay.
        for axes in (range(len(problem.modes)), [0]):
            if problem.n_observed < _LEAST_SHARE_TO_FILL * filling.count_after_filling(
                problem, axes
            ):
                continue
            lengths = list(problem.values.shape)
            for axis in axes:
                lengths[axis] = min(lengths[axis], width)
            filled_cost = 2 * rank * math.prod(lengths)
            if self.stand_in.estimate_pass_cost(rank) > _LEAST_SAVING * filled_cost:
                filled = filling.fill_holes(problem, fit, axes)
                return replace(self, stand_in=filled.compress(width))
        return self

    def lower(self, fit: CPFit) -> CPFit:
        """Return a fit of the problem as a start for its stand-in."""
        if self.stand_in is self.problem:
            return fit
        columns = self.stand_in.lower(self.problem.lift(fit.columns))
        return CPFit(columns, fit.weights, fit.noise_precision)

    def _lift(self, fit: CPFit) -> CPFit:
        """Return a fit of the stand-in as a start for the problem."""
        if self.stand_in is self.problem:
            return fit
        columns = self.problem.lower(self.stand_in.lift(fit.columns))
        return CPFit(columns, fit.weights, fit.noise_precision)

    def _charge(self, problem: CPProblem, fits: Sequence[CPFit]) -> None:
        self.meter.spent += sum(fit.n_sweeps for fit in fits) * problem.estimate_cost(fits[0].rank)

    def _allow_for_freedom(self, fit: CPFit) -> CPFit:
        """Return a least-squares fit with the noise that it implies, since it has fitted some."""
        n_observed = self.problem.n_observed
        spare = n_observed - fit.rank * sum(length - 1 for length in self.problem.shape)
        share = max(spare / n_observed, 1 - MOST_USED_UP)
        return fit._replace(noise_precision=share * fit.noise_precision)

    def _run_heat(self, entries: Sequence[Finalist], heat: Heat) -> list[Finalist]:
        """Return the distinct fits that go on after a heat, best first."""
        tolerance = heat.tolerance * self.stand_in.n_observed
        starts = [entry.fit for entry in entries]
        fits = fit_all(self.stand_in, starts, heat.is_variational, heat.max_sweeps, tolerance)
        self._charge(self.stand_in, fits)
        if not heat.is_variational:
            fits = list(map(self._allow_for_freedom, fits))
        entries = list(map(Finalist, fits, (entry.n_starts for entry in entries)))
        return _merge_equals(entries, max(POLISH_TOLERANCE, 3 * tolerance))[: heat.n_kept]

    def _sweep_and_prune(self, start: CPFit, max_sweeps: int, tolerance: float) -> CPFit:
        """Return the variational fit from a start, without the components that it switches off.

        The empty model keeps one.
        """
        tolerance *= self.problem.n_observed
        while True:
            fit = fit_cp(
                self.problem, start, is_variational=True, max_sweeps=max_sweeps, tolerance=tolerance
            )
            if fit.in_use.all() or fit.rank == 1:
                return fit
            start = fit.select(fit.in_use if fit.in_use.any() else np.array([0]))

    def settle(self, start: CPFit) -> CPFit:
        """Return the fit of the problem from a start, as converged as a finalist is."""
        last = self.heats[-1]
        return self._sweep_and_prune(start, round(_FINAL_SHARE * last.max_sweeps), last.tolerance)

    def converge(self, fit: CPFit, slack: float = 1.0) -> CPFit:
        """Return the winner after so many more sweeps that the engine has little left to do.

        A sweep here costs far less than one of the engine. So it goes on to a finer tolerance
        while that is cheap, since a slow trend shows only once momentum has built up.
        """
        tolerance = slack * TOLERANCE_PER_ENTRY
        affordable = int(_WORK_FOR_FINE_SWEEPS / self.problem.estimate_cost(fit.rank))
        max_sweeps = min(1 + affordable, _MOST_LAST_SWEEPS)
        fit = self._sweep_and_prune(fit, max_sweeps, _FINE_TOLERANCE * tolerance)
        if fit.has_converged:
            return fit
        return self._sweep_and_prune(fit, _MOST_LAST_SWEEPS, tolerance)

    def run_heats(self, starts: Sequence[CPFit]) -> list[Finalist]:
        """Return the fits of the stand-in that are left after all heats, best first."""
        entries = list(map(Finalist, starts))
        for heat in self.heats:
            entries = self._run_heat(entries, heat)
        return entries

    def run(self, starts: Sequence[CPFit]) -> Finalist:
        """Return the best fit of the problem that these starts for the stand-in lead to."""
        report(f"trying {starts[0].rank} terms", len(starts))
        entries = self.run_heats(starts)
        # The stand-in can misjudge a close race, but not by more than this.
        least = entries[0].fit.elbo - FINALIST_GAP - 2 * self.same_optimum
        entries = [entry for entry in entries if entry.fit.elbo >= least]
        fits = side_by_side([partial(self.settle, self._lift(entry.fit)) for entry in entries])
        self._charge(self.problem, fits)

        best = max(fits, key=lambda fit: round(self.score(fit), 2))
        n_agreed = 0
        for fit, entry in zip(fits, entries, strict=True):
            if self.score(best) - self.score(fit) <= self.same_optimum:
                n_agreed += entry.n_starts
        return Finalist(best, n_agreed)
