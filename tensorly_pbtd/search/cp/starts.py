"""Starts for the kernel's CP fits.

Each kind fails on some real study on which another succeeds. Random ones can all split a strong
source in two. Those that grow a component at a time keep their early mistakes. Those that are cut
down from a higher rank can inherit components that cancel.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...data.batches import Batch
from ...kernels.cp import fit_cp
from ...kernels.fit import CPFit
from ...kernels.problem import CPProblem
from ...runtime.threads import side_by_side

#: The weight of a new component, over that of the weakest one that is there.
_FAINT = 0.1
#: Components beyond the rank, in a start that is then cut down.
_SPARE_COMPONENTS = 2
#: Sweeps of least squares for a fresh start, after a component is added, and after one is dropped.
_FRESH_SWEEPS = 40
_GROWING_SWEEPS = 15
_DROPPING_SWEEPS = 5
#: Nats for each observed entry at which those sweeps end.
_TOLERANCE = 1e-5


def _polish(problem: CPProblem, start: CPFit, max_sweeps: int) -> CPFit:
    """Return a start after some sweeps of least squares."""
    tolerance = _TOLERANCE * problem.n_observed
    return fit_cp(problem, start, is_variational=False, max_sweeps=max_sweeps, tolerance=tolerance)


def _add_component(fit: CPFit, columns: np.ndarray) -> CPFit:
    """Return a start that has a faint further component, with these columns."""
    weights = np.append(fit.weights, _FAINT * np.abs(fit.weights).min())
    return CPFit(np.vstack([fit.columns, columns]), weights)


def list_smaller(fit: CPFit) -> list[CPFit]:
    """Return a fit less each of its components in turn."""
    return [fit.select(np.arange(fit.rank) != dropped) for dropped in range(fit.rank)]


def _grow(problem: CPProblem, random: CPFit) -> CPFit:
    """Return a start that takes in the components of a random one, fitting after each."""
    fit = random.select(np.array([0]))
    for columns in random.columns[1:]:
        fit = _add_component(_polish(problem, fit, _GROWING_SWEEPS), columns)
    return fit


def _cut_down(problem: CPProblem, random: CPFit, rank: int) -> CPFit:
    """Return a start that fits a higher rank, and then drops what is least missed."""
    fit = _polish(problem, random, _FRESH_SWEEPS)
    while fit.rank > rank:
        smaller = [_polish(problem, start, _DROPPING_SWEEPS) for start in list_smaller(fit)]
        fit = max(smaller, key=lambda own: round(own.elbo, 2))
    return fit


@dataclass(frozen=True, eq=False)
class StartMaker:
    """Makes starts for one problem. All random numbers are drawn before any thread starts."""

    problem: CPProblem
    rng: np.random.Generator

    def _draw_columns(self, count: int) -> np.ndarray:
        """Return random columns of unit length.

        They are dealt out to the slices by size, so the order of the slices does not matter.
        """
        parts = []
        for mode in self.problem.modes:
            draw = self.rng.standard_normal if mode.is_signed else self.rng.random
            columns = draw((count, mode.n_rows))
            if not mode.stays_in_basis:
                columns = columns[:, self.problem.rank_slices(mode.number)]
            parts.append(columns / np.linalg.norm(columns, axis=1, keepdims=True))
        return np.hstack(parts)

    def draw_random(self, rank: int, count: int) -> list[CPFit]:
        """Return random starts."""
        weights = np.full(rank, np.sqrt(self.problem.sum_squares) / rank)
        columns = self._draw_columns(count * rank)
        return [CPFit(columns[n * rank : (n + 1) * rank], weights) for n in range(count)]

    def draw_larger(self, fit: CPFit, count: int) -> list[CPFit]:
        """Return starts that each add a faint random component to a fit."""
        return [_add_component(fit, columns) for columns in self._draw_columns(count)]

    def draw_varied(self, rank: int, count: int) -> list[CPFit]:
        """Return starts of which half are random, a quarter grown and a quarter cut down."""
        n_each = count // 4 if rank > 1 else 0
        problem = self.problem
        tasks = []
        for random in self.draw_random(rank + _SPARE_COMPONENTS, n_each):
            tasks.append(partial(_cut_down, problem, random, rank))
        for random in self.draw_random(rank, n_each):
            tasks.append(partial(_grow, problem, random))
        return side_by_side(tasks) + self.draw_random(rank, count - len(tasks))


def fit_outwards(
    problem: CPProblem, batch: Batch, rank: int, width: int, rng: np.random.Generator
) -> tuple[CPProblem, CPFit]:
    """Return a fit of one batch that has spread to the rest, through the slices that they share.

    Loadings of zero have no part in the other modes' updates, so no hole is ever guessed. That
    needs loadings of either sign, so the fit comes with a problem of its own.
    """
    inner = whole = problem.hold_offsets(None).with_signs()
    indicators = batch.indicators(whole.shape)
    for mode in batch.modes:
        inner = inner.with_weights(mode, np.asarray(indicators[mode]))
    inner = inner.compress(width)
    whole = whole.compress(width)

    (random,) = StartMaker(inner, rng).draw_random(rank, 1)
    fit = _polish(inner, random, _FRESH_SWEEPS)
    factors = [
        factor if inside is None else factor * inside[:, None]
        for factor, inside in zip(inner.lift(fit.columns), indicators, strict=True)
    ]
    return whole, _polish(whole, CPFit(whole.lower(factors), fit.weights), _FRESH_SWEEPS)
