"""PARAFAC2 by least squares, for a start: direct fitting (Kiers, ten Berge and Bro, 1999).

A constraint on the profiles is met by the alternating direction method of multipliers.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ... import extension
from ...parts.factors.family import Family
from ...search.alternating import DESCENT, AlternatingProblem, Penalty, converge, normalise
from ...structure.algebra import polar
from ...structure.layout import structure_of
from ...structure.shapes import fit_one_peak
from ...structure.terms import Terms
from .runs import FLOOR, Runs

#: The starts that are made, unless the user gives their number.
_STARTS = 6
#: The sweeps after which the starts are compared.
_FIRST_SWEEPS = 25
#: The starts that then go on to convergence.
_FINALISTS = 2
#: The most sweeps of least squares. Profiles that overlap much take hundreds.
MOST_SWEEPS = 1000
#: The nats for each entry that a sweep must gain. Overlapping profiles drift for long with
#: little gain, and a hundredfold looser limit leaves their areas some percent off.
_TOLERANCE = 1e-8
#: How many times that will do for fits that are only compared.
ROUGH_SWEEP_SLACK = 300.0
#: Starts are compared on at most this many runs, which fix the shared loadings well enough.
_MOST_RUNS = 40
#: Directions of the columns that are kept beyond the rank, for components near the noise.
_SPARE_COLUMNS = 4
#: The pull of a profile towards its constraint, over that of the data. More is slower.
_PULL = 0.3
#: The share of a multiplier that is kept at each sweep. Noise can make the constraint
#: impossible to meet exactly, and without a leak the multipliers would then grow for ever.
_MEMORY = 0.9
#: Rounds of sweeps under that constraint. The pull doubles, up to the most, after each round in
#: which cutting the profiles to it would add more than this share to the residual.
MOST_ROUNDS = 12
_MOST_PULL = 20.0
_BREACH = 0.02


class LeastSquaresFit(NamedTuple):
    """A PARAFAC2 model, in which run k is ``frames[k] @ common * amounts[k] @ shared.T``.

    Attributes
    ----------
    amounts : (K, R), which alone have a size
    common : (R, R), whose cross products every run's profiles have
    shared : (L, R), the loadings of the columns
    frames : (K, J, R), each with orthonormal columns; None before the first sweep
    variances : (K,), of each run's residual
    cost : minus the log likelihood
    """

    amounts: np.ndarray
    common: np.ndarray
    shared: np.ndarray
    frames: np.ndarray | None = None
    variances: np.ndarray | None = None
    cost: float = np.inf

    @property
    def elbo(self) -> float:
        """The log likelihood, under the name by which the loop asks for it."""
        return -self.cost

    @property
    def profiles(self) -> np.ndarray:
        """Each run's loadings of its rows, (K, J, R)."""
        assert self.frames is not None
        return self.frames @ self.common

    def get_terms(self, scale: float) -> Terms:
        """Return the CP model of the projected runs, with its weights times their scale."""
        scores, weights = normalise(self.amounts)
        structure = structure_of(((1, 1, 1),) * len(weights))
        return Terms(structure, scale * weights, (scores, self.common, self.shared))


def constrain_profiles(profiles: np.ndarray, family: Family | None) -> np.ndarray:
    """Return the nearest profiles, (K, J, R), that the family allows."""
    if family is None or family.signed:
        return profiles
    if family.ordered:
        rows = np.moveaxis(profiles, 1, 2)
        peaks = fit_one_peak(rows.reshape(-1, rows.shape[2]))
        profiles = np.moveaxis(peaks.reshape(rows.shape), 1, 2)
    return np.maximum(profiles, 0)


def _orthonormalise(batch: np.ndarray) -> np.ndarray:
    """Return the nearest frames, several times sooner than by singular values."""
    energies, axes = np.linalg.eigh(batch.swapaxes(1, 2) @ batch)
    roots = np.sqrt(np.maximum(energies, 1e-15 * energies[:, -1:] + 1e-300))
    return batch @ (axes / roots[:, None] @ axes.swapaxes(1, 2))


def _weigh_pull(fit: LeastSquaresFit, pull: float) -> np.ndarray:
    """Return the weight, (K, 1, R), with which each profile is drawn to its constraint."""
    squares = fit.amounts[:, None] ** 2
    return pull * (squares + 0.01 * squares.mean(0))


def _arrange(fit: LeastSquaresFit) -> LeastSquaresFit:
    """Return the same model with the strongest components first, and a symmetric common matrix."""
    order = np.argsort(-np.sum(fit.amounts**2, axis=0), kind="stable")
    rotation, common = polar(fit.common[:, order])
    parts = fit.amounts[:, order], common, fit.shared[:, order], fit.frames @ rotation
    return LeastSquaresFit(*parts, fit.variances, fit.cost)


@dataclass(frozen=True, eq=False)
class LeastSquaresSearch:
    """The search for the best least-squares PARAFAC2 model of some runs.

    Attributes
    ----------
    signed : whether the amounts, and whether the shared loadings, may be negative
    varying : the constraint on the profiles, if there is one
    is_uneven : each run has a noise level of its own
    is_held : the runs are new, so the common matrix and the shared loadings stay as they are
    slack : how many times the usual tolerance is enough
    """

    runs: Runs
    signed: tuple[bool, bool]
    varying: Family | None
    is_uneven: bool
    rng: np.random.Generator
    is_held: bool = False
    slack: float = 1.0

    def fill_holes(self, fit: LeastSquaresFit) -> np.ndarray:
        """Return the fit's values at the runs' holes, or zeros before its first sweep."""
        if fit.frames is None or not len(self.runs.holes[0]):
            return np.zeros(len(self.runs.holes[0]))
        return self.runs.fill_holes(fit.profiles * fit.amounts[:, None], fit.shared)

    def _weigh_runs(self, fit: LeastSquaresFit) -> np.ndarray:
        """Return the precision of each run, or ones if they all count alike."""
        if self.is_uneven and fit.variances is not None:
            return 1 / fit.variances
        return np.ones(len(fit.amounts))

    def _measure_variances(self, residuals: np.ndarray) -> np.ndarray:
        """Return each run's noise variance, from the sums of their squared residuals."""
        counts = self.runs.counts
        variances = np.maximum(residuals, 0) / counts + FLOOR
        if not self.is_uneven:
            variances[:] = variances @ counts / counts.sum()
        return variances

    def _sweep_in_numpy(
        self, fit: LeastSquaresFit, target: np.ndarray | None, pull: float
    ) -> tuple[np.ndarray, ...]:
        """Return the three factors and the frames after a sweep, and each run's squared error."""
        runs = self.runs
        filling = self.fill_holes(fit)
        weights = self._weigh_runs(fit)

        wanted_profiles = runs.times(fit.shared, filling) * fit.amounts[:, None]
        if target is not None:
            wanted_profiles += _weigh_pull(fit, pull) * target
        frames = _orthonormalise(wanted_profiles @ fit.common.T)

        signed = self.signed[0], True, self.signed[1]
        projected = AlternatingProblem(runs.project(frames, filling), signed, weights=weights)
        factors = fit.amounts, fit.common, fit.shared
        if self.is_held:
            (amounts, common, shared), explained = projected.update_first(factors)
        else:
            penalty = None
            if target is not None:
                pulls = _weigh_pull(fit, pull) * weights[:, None, None]
                linear = np.sum(frames.swapaxes(1, 2) @ target * pulls, axis=0)
                penalty = Penalty(linear, np.diag(pulls.sum((0, 1))))
            (amounts, common, shared), explained = projected.sweep(factors, penalty=penalty)
            shared, lengths = normalise(shared)
            amounts = amounts * lengths
        return amounts, common, shared, frames, runs.sum_squares(filling) - explained

    def _sweep_on_kernel(
        self, fit: LeastSquaresFit, target: np.ndarray | None, pull: float
    ) -> tuple[np.ndarray, ...]:
        """Return what ``_sweep_in_numpy`` does, from compiled code."""
        runs = self.runs
        sweep = extension.get_extension().RunSweep(
            runs.values, runs.basis, runs.squares, self._weigh_runs(fit), *fit[:3]
        )
        frames = None if fit.frames is None else np.ascontiguousarray(fit.frames)
        pulls = None
        if target is not None:
            target = np.ascontiguousarray(target)
            pulls = np.ascontiguousarray(_weigh_pull(fit, pull)[:, 0])
        sweep.update_frames(runs.holes, frames, target, pulls)
        if not self.is_held:
            sweep.update_common_and_shared(self.signed[1], DESCENT)
        sweep.update_amounts(self.signed[0], DESCENT, not self.is_held)
        return tuple(sweep.results)

    def sweep(
        self, fit: LeastSquaresFit, target: np.ndarray | None = None, pull: float = 0.0
    ) -> LeastSquaresFit:
        """Return the fit with new frames, and then one CP sweep over the projected runs.

        The profiles are drawn to any ``target``, (K, J, R), with the strength ``pull``.
        """
        sweep = self._sweep_on_kernel if extension.is_available() else self._sweep_in_numpy
        amounts, common, shared, frames, residuals = sweep(fit, target, pull)
        variances = self._measure_variances(residuals)
        cost = float(self.runs.counts @ np.log(variances) / 2)
        return LeastSquaresFit(amounts, common, shared, frames, variances, cost)

    def polish(self, fit: LeastSquaresFit, n_sweeps: int) -> LeastSquaresFit:
        """Return the fit after so many sweeps, or fewer if it converges."""
        tolerance = self.slack * _TOLERANCE * self.runs.counts.sum()
        return converge(fit, self.sweep, n_sweeps, tolerance)

    def orient(self, fit: LeastSquaresFit) -> LeastSquaresFit:
        """Return the same model with positive amounts and peaks, as far as the signs are free."""
        amounts, common, shared, frames, *rest = fit
        assert frames is not None
        if self.signed[1]:
            signs = np.where(np.sum(amounts * np.abs(amounts), axis=0) < 0, -1, 1)
            amounts = amounts * signs
            shared = shared * signs
        signs = np.where(np.sum(amounts * np.abs(amounts), axis=1, keepdims=True) < 0, -1, 1)
        amounts = amounts * signs
        frames = frames * signs[:, None]
        skews = np.sum((frames @ common) ** 3 * np.abs(amounts[:, None]), axis=(0, 1))
        signs = np.where(skews < 0, -1, 1)
        if self.signed[1]:
            common = common * signs
            shared = shared * signs
        elif self.signed[0]:
            common = common * signs
            amounts = amounts * signs
        return LeastSquaresFit(amounts, common, shared, frames, *rest)  # type: ignore[arg-type]

    def measure_breach(self, fit: LeastSquaresFit) -> np.ndarray:
        """Return what cutting the profiles to their constraint adds to each run's variance."""
        profiles = fit.profiles
        cut = (constrain_profiles(profiles, self.varying) - profiles) * fit.amounts[:, None]
        return np.sum(cut @ (fit.shared.T @ fit.shared) * cut, axis=(1, 2)) / self.runs.counts

    def constrain(self, fit: LeastSquaresFit, rounds: int) -> tuple[LeastSquaresFit, np.ndarray]:
        """Return the fit with profiles near their constraint, and the force that holds them.

        The pull doubles while they are too far from it. The cost is that of the cut profiles.
        """
        profiles = fit.profiles
        multipliers = np.zeros_like(profiles)
        pull = _PULL
        for _ in range(rounds):
            before = fit.cost
            for _ in range(_FIRST_SWEEPS):
                allowed = constrain_profiles(profiles - multipliers, self.varying)
                multipliers = _MEMORY * (multipliers + allowed - profiles)
                fit = self.sweep(fit, allowed + multipliers, pull)
                profiles = fit.profiles
            variances = np.asarray(fit.variances)
            breach = self.measure_breach(fit)
            fit = fit._replace(cost=float(self.runs.counts @ np.log(variances + breach) / 2))
            if np.mean(breach / variances) > _BREACH and pull < _MOST_PULL:
                multipliers = multipliers / 2
                pull = 2 * pull
            elif abs(before - fit.cost) < ROUGH_SWEEP_SLACK * _TOLERANCE * self.runs.counts.sum():
                break
        return fit, multipliers * _weigh_pull(fit, pull) / variances[:, None, None]

    def _draw_start(self, rank: int, number: int) -> LeastSquaresFit:
        """Return shared loadings from rows of the data: the most distinct first, then random."""
        count, _, width = self.runs.shape
        rows = self.runs.values.reshape(-1, self.runs.values.shape[2])
        shared = self.rng.random((width, rank))
        if number % 2 == 0:
            chosen = []
            rest = rows
            for _ in range(rank):
                sizes = np.sum(rest**2, axis=1) * self.rng.random(len(rest)) ** (number > 0)
                chosen.append(int(np.argmax(sizes)))
                row = rest[chosen[-1]]
                rest = rest - np.outer(rest @ row, row / (row @ row + 1e-300))
            picked = rows[chosen].T if self.runs.basis is None else self.runs.basis @ rows[chosen].T
            shared = normalise(picked if self.signed[1] else np.abs(picked))[0] + 1e-6 * shared
        return LeastSquaresFit(np.ones((count, rank)), np.eye(rank), normalise(shared)[0])

    def _list_heats(
        self, rank: int, n_init: int
    ) -> Iterator[tuple[LeastSquaresFit, LeastSquaresSearch]]:
        """Yield each start after its first sweeps, with the search that it is to go on in."""
        for number in range(n_init):
            # Free amounts let single runs take the wrong sign, so most starts hold them positive.
            own = self if number % 6 == 5 else replace(self, signed=(False, self.signed[1]))
            yield own.polish(self._draw_start(rank, number), _FIRST_SWEEPS), own

    def _race(self, rank: int, n_init: int) -> LeastSquaresFit:
        """Return the best start. A constraint is tried early, and also at the free optimum."""
        heats = sorted(self._list_heats(rank, n_init), key=lambda heat: heat[0].cost)
        finals = [(own.polish(g, MOST_SWEEPS), own) for g, own in heats[:_FINALISTS]]
        if self.varying is not None:
            early = [(own.constrain(own.orient(fit), 1)[0], own) for fit, own in heats]
            rivals = (min(field, key=lambda heat: heat[0].cost) for field in (finals, early))
            finals = [(own.constrain(own.orient(g), MOST_ROUNDS)[0], own) for g, own in rivals]
        return min(finals, key=lambda final: final[0].cost)[0]

    def run(self, rank: int, n_init: int | None) -> LeastSquaresFit:
        """Return the best of several starts, on few runs and columns, and then on all the runs."""
        count = self.runs.shape[0]
        runs = self.runs
        few = np.sort(self.rng.permutation(count)[: max(_MOST_RUNS, 4 * rank)])
        small = (runs if len(few) == count else runs.take(few)).compress(rank + _SPARE_COLUMNS)
        best = replace(self, runs=small)._race(rank, n_init or _STARTS)
        amounts = np.tile(np.abs(best.amounts).mean(0), (count, 1))
        positive = replace(self, signed=(bool(best.amounts.min() < 0), self.signed[1]))
        if len(few) < count:
            positive = replace(positive, slack=ROUGH_SWEEP_SLACK)
            best = positive.polish(
                LeastSquaresFit(amounts, best.common, best.shared), _FIRST_SWEEPS
            )
        elif self.varying is None:
            best = positive.polish(best._replace(cost=np.inf), _FIRST_SWEEPS)
        return _arrange(self.orient(best))
