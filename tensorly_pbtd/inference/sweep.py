"""One sweep over every part of the model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..data.tensor import Data
from ..model.model import Model
from ..model.squared_error import SquaredError
from ..model.state import Core, Factor, State
from ..model.statistics import RowStatistics


def row_statistics(
    error: SquaredError, model: Model, core: Core, noise_precision: float, mode: int
) -> RowStatistics:
    """B and H of equations 17 and 18, times the noise precision."""
    # The cores' variance only meets the diagonal of U'U, which an orthonormal factor fixes.
    variance = None if model.families[mode].orthonormal else model.core.variance(core)
    weight = error.weights[mode]
    statistics = error.rows(mode, core.mean, variance)
    return statistics.weighted(noise_precision if weight is None else weight)


def sweep(
    state: State,
    data: Data,
    model: Model,
    joint: bool = False,
    damping: float = 0.0,
    with_residual: bool = False,
) -> State:
    """Update the factors, the cores, their priors and the noise, and evaluate the ELBO.

    A plain sweep is coordinate ascent, and cannot lower the ELBO. A ``joint`` one updates several
    parts at once, which is quicker but can.
    """
    structure, core = state.structure, state.core
    error = model.squared_error(data, state)
    noise_precision = model.likelihood.precision(state.noise)

    for mode in data.modes:
        family, factor = model.families[mode], state.factors[mode]
        statistics = row_statistics(error, model, core, noise_precision, mode)
        if joint:
            context = model.context(state, mode, core)._replace(damping=damping)
            factor, absorbed = family.joint_update(factor, statistics, context)
            if absorbed is not None:
                core = replace(core, mean=structure.transform_core(core.mean, absorbed, mode))
        else:
            factor = family.update(factor, statistics, model.context(state, mode))
        error.set_mode(mode, factor, error.weights[mode])

    factors, totals = tuple(error.factors), error.core()
    core = model.core.update(structure, core, totals, noise_precision, joint)  # equations 19 to 26
    precisions = model.factor_priors.update(model.families, structure, factors)
    noise, elbo, residual = model.likelihood.update(error, core, totals, None)  # 27 and 28

    elbo += model.core.bound(structure, core)
    elbo += model.factor_priors.bound(model.families, factors, precisions)
    if with_residual and residual is None and data.complete and not model.likelihood.modes:
        residual = error.residual(core)
    return State(structure, factors, core, precisions, noise, elbo, residual)


def gibbs_scan(state: State, data: Data, model: Model, rng: np.random.Generator) -> State:
    """The sweep with a draw from each conditional in place of its expectation."""
    structure, core = state.structure, state.core
    error = model.squared_error(data, state, rng)
    noise_precision = model.likelihood.precision(state.noise)

    for mode in data.modes:
        statistics = row_statistics(error, model, core, noise_precision, mode)
        context = model.context(state, mode)
        value = model.families[mode].draw(state.factors[mode], statistics, context, rng)
        error.set_mode(mode, Factor.point(value), error.weights[mode])

    factors, totals = tuple(error.factors), error.core()
    orthonormal = all(family.orthonormal for family in model.families)
    core = model.core.draw(structure, core, totals, noise_precision, rng, orthonormal)
    precisions = model.factor_priors.update(model.families, structure, factors, rng)
    noise = model.likelihood.update(error, core, totals, rng).noise
    return State(structure, factors, core, precisions, noise)
