"""A Gauss-Newton step on the posterior's means, with its spreads held.

It needs signed factors that are not smooth, and one noise level. Holes count exactly in its slope,
and as an even thinning in its curvature. A factor's change outside its own span meets no other
unknown, so the coupled system has R^2 unknowns a mode, whatever the lengths.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..data.tensor import Data
from ..parts.model import Model
from ..parts.state import State
from ..structure import newton
from ..structure.algebra import times_rows
from ..structure.terms import Terms

# What a sweep's calls cost whatever the data, in multiplications, for each shape of block.
_OVERHEAD = 6e6


def applies(model: Model, state: State) -> bool:
    """One block has no gram_form between its columns that a sweep would be slow to undo."""
    free = all(family.unconstrained for family in model.families) and not model.rigid(0)
    return free and model.is_homoscedastic and len(state.structure.ranks) > 1


def cost(data: Data, state: State) -> float:
    """Of the step and the sweep that follows it, in sweeps."""
    width = state.structure.widths[data.modes[0]]
    passes = 2 * data.size * (width if data.complete else width**2 / 2)
    sweep = passes + _OVERHEAD * (1 + len(state.structure.groups))
    return 2 + newton.work(state.terms) / sweep


class Linearised:
    """The ELBO about a state, as a quadratic in the means. It takes the passes of one sweep."""

    def __init__(self, state: State, data: Data, model: Model) -> None:
        structure = state.structure
        core = state.core
        self._state = state
        error = model.squared_error(data, state)
        tau = model.likelihood.precision(state.noise)
        # Holes count exactly in the slopes, and as an even thinning in the curvature.
        self._evidence = tau * (1.0 if data.complete else data.evenness)
        self._slopes = [np.empty(0)] * structure.order
        self._normals = [np.empty(0)] * structure.order
        for mode in data.modes:
            factor = state.factors[mode]
            statistics = model.row_statistics(error, core, tau, mode)
            added = model.families[mode].added_curvature(factor, model.context(state, mode, core))
            fitted = times_rows(statistics.for_means(statistics.quadratic), factor.mean)
            self._slopes[mode] = (statistics.linear - fitted - factor.mean @ added) / self._evidence
            own = error.gram_form.rows(mode, core.mean, model.core.variance(core))
            self._normals[mode] = own + (added + added.T) / (2 * self._evidence)
        psi = np.zeros(structure.size)
        if core.precisions:
            psi = model.core.prior.expected(structure, core.precisions)
        self._ridge = psi / self._evidence
        self._core_slope = np.zeros(structure.size)
        if not structure.is_cp:
            totals = error.core()
            pull = tau * (totals.linear - totals.apply(core.mean))
            self._core_slope = (pull - psi * core.mean) / self._evidence

    def step(self, damping: float) -> tuple[State, float]:
        """Return a point to sweep from, and the nats that it promises."""
        state = self._state
        system = newton.GaussNewton(state.terms, self._normals, self._ridge, damping)
        change: Terms = system.step(self._slopes, self._core_slope)
        along = sum(np.sum(s * c) for s, c in zip(self._slopes, change.factors, strict=True))
        factors = (q.moved(q.mean + c) for q, c in zip(state.factors, change.factors, strict=True))
        core = replace(state.core, mean=state.core.mean + change.core)
        promise = self._evidence * (along + self._core_slope @ change.core) / 2
        return replace(state, factors=tuple(factors), core=core), float(promise)
