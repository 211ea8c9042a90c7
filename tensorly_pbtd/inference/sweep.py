"""One sweep over every part of the model."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ..data.tensor import Data
from ..parts.model import Model
from ..parts.squared_error import SquaredError
from ..parts.state import Core, State
from ..parts.statistics import CoreStatistics

# Components with this many times the energy of their sum leave it only half of its digits.
_MOST_CANCELLED = 1e8


def _require_precision(core: Core, totals: CoreStatistics, n_observed: int) -> None:
    """Refuse components that cancel so far that their ELBO would be rounding error."""
    apart = totals.diagonal @ core.mean**2
    together = abs(totals.linear @ core.mean)
    if apart > _MOST_CANCELLED * (together + n_observed):
        raise FloatingPointError("components cancel each other beyond the precision of float64")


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
    state = model.update_transform(state, data)
    structure = state.structure
    core = state.core
    error = model.squared_error(data, state)
    noise_precision = model.likelihood.precision(state.noise)

    curvatures = {}
    for mode in data.modes:
        family = model.families[mode]
        factor = state.factors[mode]
        statistics = model.row_statistics(error, core, noise_precision, mode)
        # Weights that follow the model's variance swing from one sweep to the next.
        if joint and mode in state.curvatures:
            statistics = statistics.averaged(factor, state.curvatures[mode])
        if joint:
            context = model.context(state, mode, core)._replace(damping=damping)
            factor, absorbed = family.joint_update(factor, statistics, context)
            if absorbed is not None:
                core = replace(core, mean=structure.transform_core(core.mean, absorbed, mode))
        else:
            factor = family.update(factor, statistics, model.context(state, mode))
        if not model.likelihood.majorised:
            curvatures[mode] = statistics.quadratic
        error.set_mode(mode, factor, error.weights[mode])

    totals = error.core()
    pull = model.core_statistics(error, totals, noise_precision)
    core = model.core.update(structure, core, pull, noise_precision, joint)  # equations 19 to 26
    if model.core.shrinks:  # least squares may diverge, and then loses the competition
        _require_precision(core, totals, data.n_observed)
    result = _complete_state(state, error, model, core, totals, with_residual)
    if curvatures:
        return replace(result, curvatures=curvatures)
    return result


def _complete_state(
    state: State, error: SquaredError, model: Model, core: Core, totals: Any, with_residual: bool
) -> State:
    """Return the state with these factors and cores, the best priors and noise, and its ELBO."""
    structure = state.structure
    factors = tuple(error.factors)
    precisions = model.factor_priors.update(model.families, structure, factors)
    # Equations 27 and 28
    noise, elbo, residual = model.likelihood.update(error, core, totals, state.noise, None)
    elbo += model.core.bound(structure, core)
    elbo += model.factor_priors.bound(model.families, factors, precisions)
    if (transformed := state.noise.transformed) is not None:
        noise = replace(noise, transformed=transformed)
        elbo = elbo + transformed.bound
    if model.closure is not None:
        elbo += model.closure.bound(structure, factors, core)
    if with_residual and residual is None and error.data.complete and model.is_homoscedastic:
        residual = error.residual(core)
    return State(structure, factors, core, precisions, noise, elbo, residual)


def shorten_sweep(old: State, new: State, share: float, data: Data, model: Model) -> State:
    """Return this share of the sweep from one state to the other, for weighted entries."""
    parts = zip(model.families, old.factors, new.factors, strict=True)
    factors = [family.between(before, after, share) for family, before, after in parts]
    error = SquaredError(data, old.structure, factors, [None] * len(factors))
    return _complete_state(
        old, error, model, model.core.between(old.core, new.core, share), None, False
    )
