"""PARAFAC2 by least squares, for a start: direct fitting (Kiers, ten Berge and Bro, 1999).

A constraint on the profiles is met by the alternating direction method of multipliers.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...parts.factors.family import Family
from ...search.alternating import descend, normalise, solve_columns
from ...structure.algebra import polar
from ...structure.shapes import fit_one_peak
from .runs import FLOOR, Runs

#: The starts, the turns after which they are compared, and how many of them go on.
_STARTS = 6
_FIRST_TURNS = 25
_FINALISTS = 2
#: The most turns of least squares. Profiles that overlap much take hundreds.
MOST_TURNS = 1000
#: The nats for each entry that a turn must gain. Overlapping profiles drift for long with
#: little gain, and a hundredfold looser limit leaves their areas some percent off.
_TOLERANCE = 1e-8
#: How many times that will do for fits that are only compared, and for the bootstrap.
ROUGH_TURN_SLACK = 300.0
#: Starts are compared on at most this many runs, which fix the shared loadings well enough.
_MOST_RUNS = 40
#: Directions of the columns that are kept beyond the rank, for components near the noise.
_SPARE_COLUMNS = 4
#: The pull of a profile towards its constraint, over that of the data. More is slower.
_PULL = 0.3
#: The share of a multiplier that is kept at each turn. Noise can make the constraint
#: impossible to meet exactly, and without a leak the multipliers would then grow for ever.
_MEMORY = 0.9
#: Rounds of turns under that constraint. The pull doubles, up to the most, after each round in
#: which cutting the profiles to it would add more than this share to the residual.
MOST_ROUNDS = 12
_MOST_PULL = 20.0
_BREACH = 0.02


class LeastSquaresFit(NamedTuple):
    """Run k is ``frames[k] @ common * amounts[k] @ shared.T``. Only the amounts have a size.

    ``variances`` are those of each run's residual, and ``cost`` is minus the log likelihood.
    """

    amounts: np.ndarray
    common: np.ndarray
    shared: np.ndarray
    frames: np.ndarray | None = None
    variances: np.ndarray | None = None
    cost: float = np.inf

    @property
    def profiles(self) -> np.ndarray:
        assert self.frames is not None
        return self.frames @ self.common


def constrain_profiles(profiles: np.ndarray, family: Family | None) -> np.ndarray:
    """Return the nearest profiles, (K, J, R), that the family allows."""
    if family is None or family.signed:
        return profiles
    if family.ordered:
        rows = np.moveaxis(profiles, 1, 2)
        profiles = np.moveaxis(
            fit_one_peak(rows.reshape(-1, rows.shape[2])).reshape(rows.shape), 1, 2
        )
    return np.maximum(profiles, 0)


def _orthonormalise(batch: np.ndarray) -> np.ndarray:
    """Return the nearest frames, several times sooner than by singular values."""
    energies, axes = np.linalg.eigh(batch.swapaxes(1, 2) @ batch)
    roots = np.sqrt(np.maximum(energies, 1e-15 * energies[:, -1:] + 1e-300))
    return batch @ (axes / roots[:, None] @ axes.swapaxes(1, 2))


def _weigh_pull(guess: LeastSquaresFit, pull: float) -> np.ndarray:
    """Return the weight, (K, 1, R), with which each profile is drawn to its constraint."""
    squares = guess.amounts[:, None] ** 2
    return pull * (squares + 0.01 * squares.mean(0))


def _arrange(guess: LeastSquaresFit) -> LeastSquaresFit:
    """Return the same model with the strongest components first, and a symmetric common matrix."""
    order = np.argsort(-np.sum(guess.amounts**2, axis=0), kind="stable")
    rotation, common = polar(guess.common[:, order])
    parts = guess.amounts[:, order], common, guess.shared[:, order], guess.frames @ rotation
    return LeastSquaresFit(*parts, guess.variances, guess.cost)


@dataclass(frozen=True, eq=False)
class LeastSquaresSearch:
    """``signed`` is for the amounts and the shared loadings, and ``varying`` for the profiles.

    ``is_uneven`` gives each run a noise level of its own. ``is_held`` fits new runs, with the
    common matrix and the shared loadings as they are. ``slack`` multiplies the tolerance.
    """

    runs: Runs
    signed: tuple[bool, bool]
    varying: Family | None
    is_uneven: bool
    rng: np.random.Generator
    is_held: bool = False
    slack: float = 1.0

    def _update_common(
        self, guess: LeastSquaresFit, slices: np.ndarray, target: np.ndarray | None, pull: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the amounts, the common matrix and the shared loadings that fit these slices."""
        amounts, common, shared, frames, variances, _ = guess
        is_weighted = self.is_uneven and variances is not None
        weights = np.reshape(
            1 / np.asarray(variances) if is_weighted else np.ones(len(amounts)), (-1, 1)
        )
        linear = np.einsum("kqr,kr->qr", slices @ shared, amounts * weights)
        gram = (amounts.T @ (amounts * weights)) * (shared.T @ shared)
        if target is not None and frames is not None:
            pulls = _weigh_pull(guess, pull) * weights[:, None]
            linear += np.sum(frames.swapaxes(1, 2) @ target * pulls, axis=0)
            gram += np.diag(pulls.sum((0, 1)))
        common, lengths = normalise(solve_columns(linear, gram, common, True))
        amounts = amounts * lengths
        linear = np.einsum("krl,kr->lr", common.T @ slices, amounts * weights)
        gram = (amounts.T @ (amounts * weights)) * (common.T @ common)
        shared, lengths = normalise(solve_columns(linear, gram, shared, self.signed[1]))
        return amounts * lengths, common, shared

    def fill_holes(self, guess: LeastSquaresFit) -> np.ndarray:
        if guess.frames is None or not len(self.runs.holes[0]):
            return np.zeros(len(self.runs.holes[0]))
        return self.runs.fill_holes(guess.profiles * guess.amounts[:, None], guess.shared)

    def turn(
        self, guess: LeastSquaresFit, target: np.ndarray | None = None, pull: float = 0.0
    ) -> LeastSquaresFit:
        """Return the guess after an update of each part, with the profiles drawn to any target."""
        runs = self.runs
        amounts, common, shared, *_ = guess
        filling = self.fill_holes(guess)
        field = runs.times(shared, filling) * amounts[:, None]
        if target is not None:
            field += _weigh_pull(guess, pull) * target
        slices = runs.project(frames := _orthonormalise(field @ common.T), filling)
        if not self.is_held:
            amounts, common, shared = self._update_common(
                guess._replace(frames=frames), slices, target, pull
            )
        linear = np.einsum("kqr,qr->kr", slices @ shared, common)
        amounts = solve_columns(
            linear, gram := (common.T @ common) * (shared.T @ shared), amounts, self.signed[0]
        )
        errors = runs.sum_squares(filling) + np.sum(amounts * (amounts @ gram - 2 * linear), axis=1)
        variances = np.maximum(errors, 0) / runs.counts + FLOOR
        if not self.is_uneven:
            variances[:] = np.average(variances, weights=runs.counts)
        return LeastSquaresFit(
            amounts, common, shared, frames, variances, float(runs.counts @ np.log(variances) / 2)
        )

    def polish(self, guess: LeastSquaresFit, most_turns: int) -> LeastSquaresFit:
        def turn(now: LeastSquaresFit, old: LeastSquaresFit, step: float) -> LeastSquaresFit:
            amounts, common, shared = (
                a + step * (a - b) for a, b in zip(now[:3], old[:3], strict=True)
            )
            return self.turn(now._replace(amounts=amounts, common=common, shared=shared))

        return descend(guess, turn, most_turns, self.slack * _TOLERANCE * self.runs.counts.sum())

    def orient(self, guess: LeastSquaresFit) -> LeastSquaresFit:
        """Return the same model with positive amounts and peaks, as far as the signs are free."""
        amounts, common, shared, frames, *rest = guess
        assert frames is not None
        if self.signed[1]:
            signs = np.where(np.sum(amounts * np.abs(amounts), axis=0) < 0, -1, 1)
            amounts = amounts * signs
            shared = shared * signs
        signs = np.where(np.sum(amounts * np.abs(amounts), axis=1, keepdims=True) < 0, -1, 1)
        amounts = amounts * signs
        frames = frames * signs[:, None]
        signs = np.where(
            np.sum((frames @ common) ** 3 * np.abs(amounts[:, None]), axis=(0, 1)) < 0, -1, 1
        )
        if self.signed[1]:
            common = common * signs
            shared = shared * signs
        elif self.signed[0]:
            common = common * signs
            amounts = amounts * signs
        return LeastSquaresFit(amounts, common, shared, frames, *rest)  # type: ignore[arg-type]

    def measure_breach(self, guess: LeastSquaresFit) -> np.ndarray:
        """Return what cutting the profiles to their constraint adds to each run's variance."""
        profiles = guess.profiles
        cut = (constrain_profiles(profiles, self.varying) - profiles) * guess.amounts[:, None]
        return np.sum(cut @ (guess.shared.T @ guess.shared) * cut, axis=(1, 2)) / self.runs.counts

    def constrain(self, guess: LeastSquaresFit, rounds: int) -> tuple[LeastSquaresFit, np.ndarray]:
        """Return the guess with profiles near their constraint, and the force that holds them.

        The pull doubles while they are too far from it. The cost is that of the cut profiles.
        """
        slack = np.zeros_like(profiles := guess.profiles)
        pull = _PULL
        for _ in range(rounds):
            before = guess.cost
            for _ in range(_FIRST_TURNS):
                allowed = constrain_profiles(profiles - slack, self.varying)
                slack = _MEMORY * (slack + allowed - profiles)
                profiles = (guess := self.turn(guess, allowed + slack, pull)).profiles
            variances = np.asarray(guess.variances)
            breach = self.measure_breach(guess)
            guess = guess._replace(cost=float(self.runs.counts @ np.log(variances + breach) / 2))
            if np.mean(breach / variances) > _BREACH and pull < _MOST_PULL:
                slack = slack / 2
                pull = 2 * pull
            elif abs(before - guess.cost) < ROUGH_TURN_SLACK * _TOLERANCE * self.runs.counts.sum():
                break
        return guess, slack * _weigh_pull(guess, pull) / variances[:, None, None]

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
                chosen.append(best := int(np.argmax(sizes)))
                rest = rest - np.outer(
                    rest @ rest[best], rest[best] / (rest[best] @ rest[best] + 1e-300)
                )
            picked = rows[chosen].T if self.runs.basis is None else self.runs.basis @ rows[chosen].T
            shared = normalise(picked if self.signed[1] else np.abs(picked))[0] + 1e-6 * shared
        return LeastSquaresFit(np.ones((count, rank)), np.eye(rank), normalise(shared)[0])

    def _list_heats(
        self, rank: int, n_init: int
    ) -> Iterator[tuple[LeastSquaresFit, LeastSquaresSearch]]:
        for number in range(n_init):
            # Free amounts let single runs take the wrong sign, so most starts hold them positive.
            own = self if number % 6 == 5 else replace(self, signed=(False, self.signed[1]))
            yield own.polish(self._draw_start(rank, number), _FIRST_TURNS), own

    def _race(self, rank: int, n_init: int) -> LeastSquaresFit:
        """Return the best start. A constraint is tried early, and also at the free optimum."""
        heats = sorted(self._list_heats(rank, n_init), key=lambda heat: heat[0].cost)
        finals = [(own.polish(g, MOST_TURNS), own) for g, own in heats[:_FINALISTS]]
        if self.varying is not None:
            early = [(own.constrain(own.orient(guess), 1)[0], own) for guess, own in heats]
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
            positive = replace(positive, slack=ROUGH_TURN_SLACK)
            best = positive.polish(LeastSquaresFit(amounts, best.common, best.shared), _FIRST_TURNS)
        elif self.varying is None:
            best = positive.polish(best._replace(cost=np.inf), _FIRST_TURNS)
        return _arrange(self.orient(best))
