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
    """Return whether a Gauss-Newton step can be taken, and could help.

    The factors and the cores must be free to move, with one noise level. A single block gains
    nothing, since it has no coupling between its columns that a sweep would be slow to undo.
    """
    is_free = all(family.unconstrained for family in model.families) and not model.rigid(0)
    return is_free and model.is_homoscedastic and len(state.structure.ranks) > 1


def cost(data: Data, state: State) -> float:
    """Estimate the cost of a step and of the sweep that follows it, in sweeps."""
    width = state.structure.widths[data.modes[0]]
    # With holes, a pass multiplies the mask by every pair of columns.
    per_entry = width if data.complete else width**2 / 2
    passes = 2 * data.size * per_entry
    sweep = passes + _OVERHEAD * (1 + len(state.structure.groups))
    # Linearising costs one sweep, and another follows the step.
    return 2 + newton.work(state.terms) / sweep


class Linearised:
    """This is the ELBO near a state, as a quadratic function of the means.

    Making it takes the passes of one sweep. Steps with any damping can then be tried without the
    data. Its slopes and curvatures are divided by the noise precision times the observed share,
    because ``newton.GaussNewton`` takes the noise to be one.
    """

    def __init__(self, state: State, data: Data, model: Model) -> None:
        structure = state.structure
        core = state.core
        self._state = state
        error = model.squared_error(data, state)
        tau = model.likelihood.precision(state.noise)
        # Holes count exactly in the slopes, and as an even thinning in the curvature.
        observed_share = 1.0 if data.complete else data.evenness
        self._evidence = tau * observed_share
        self._slopes = [np.empty(0)] * structure.order
        self._normals = [np.empty(0)] * structure.order
        for mode in data.modes:
            factor = state.factors[mode]
            statistics = model.row_statistics(error, core, tau, mode)
            context = model.context(state, mode, core)
            of_prior = model.families[mode].added_curvature(factor, context)
            fitted = times_rows(statistics.for_means(statistics.quadratic), factor.mean)
            slope = statistics.linear - fitted - factor.mean @ of_prior
            self._slopes[mode] = slope / self._evidence
            of_data = error.gram_form.rows(mode, core.mean, model.core.variance(core))
            self._normals[mode] = of_data + (of_prior + of_prior.T) / (2 * self._evidence)
        psi = np.zeros(structure.size)
        if core.precisions:
            psi = model.core.prior.expected(structure, core.precisions)
        self._ridge = psi / self._evidence
        self._core_slope = np.zeros(structure.size)
        if not structure.is_cp:  # CP's weights are held, since the factors can take up any change
            totals = error.core()
            pull = tau * (totals.linear - totals.apply(core.mean))
            self._core_slope = (pull - psi * core.mean) / self._evidence

    def step(self, damping: float) -> tuple[State, float]:
        """Return a point to sweep from, and the nats that the quadratic promises for it.

        ``damping`` is the share by which each unknown's own curvature is raised.
        """
        state = self._state
        system = newton.GaussNewton(state.terms, self._normals, self._ridge, damping)
        change: Terms = system.step(self._slopes, self._core_slope)
        along = 0.0  # the factors' slopes times their changes
        factors = []
        for factor, slope, move in zip(state.factors, self._slopes, change.factors, strict=True):
            along += np.sum(slope * move)
            factors.append(factor.moved(factor.mean + move))
        core = replace(state.core, mean=state.core.mean + change.core)
        promise = self._evidence * (along + self._core_slope @ change.core) / 2
        return replace(state, factors=tuple(factors), core=core), float(promise)
