"""One sweep over every part of the model."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ..data.sparse import SparseData
from ..data.tensor import Data
from ..model.likelihoods.sparse_poisson import SparsePoisson
from ..model.model import Model
from ..model.squared_error import SquaredError
from ..model.state import Core, State
from ..model.statistics import CoreStatistics, RowStatistics
from .allocation import allocation_sweep

# Components with this many times the energy of their sum leave it only half of its digits.
_MOST_CANCELLED = 1e8


def _require_precision(core: Core, totals: CoreStatistics, n_observed: int) -> None:
    """Refuse components that cancel so far that their ELBO would be rounding error."""
    apart, together = totals.diagonal @ core.mean**2, abs(totals.linear @ core.mean)
    if apart > _MOST_CANCELLED * (together + n_observed):
        raise FloatingPointError("components cancel each other beyond the precision of float64")


def row_statistics(
    error: SquaredError, model: Model, core: Core, noise_precision: float, mode: int
) -> RowStatistics:
    """B and H of equations 17 and 18, times the noise precision."""
    # The cores' variance only meets the diagonal of U'U, which an orthonormal factor fixes.
    variance = None if model.families[mode].orthonormal else model.core.variance(core)
    weight = error.weights[mode]
    statistics = error.rows(mode, core.mean, variance)
    statistics = statistics.weighted(noise_precision if weight is None else weight)
    if (closure := model.closure) is None or mode == closure.mode:
        return statistics
    of_sums = closure.error(error.structure, error.factors).rows(mode, core.mean, variance)
    return statistics.plus(of_sums.weighted(closure.precision))


def with_closure(
    totals: CoreStatistics, error: SquaredError, model: Model, noise_precision: float
) -> CoreStatistics:
    if (closure := model.closure) is None:
        return totals
    of_sums = closure.error(error.structure, error.factors).core()
    return totals.plus(of_sums, closure.precision / noise_precision)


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
    if isinstance(model.likelihood, SparsePoisson):
        assert isinstance(data, SparseData)
        return allocation_sweep(state, data, model)
    state = model.update_offsets(state, data)
    structure, core = state.structure, state.core
    error = model.squared_error(data, state)
    noise_precision = model.likelihood.precision(state.noise)

    for mode in data.modes:
        family, factor = model.families[mode], state.factors[mode]
        statistics = row_statistics(error, model, core, noise_precision, mode)
        # Weights that follow the model's variance swing from one sweep to the next.
        if joint and not model.likelihood.majorised:
            statistics = statistics.averaged(factor)
        if joint:
            context = model.context(state, mode, core)._replace(damping=damping)
            factor, absorbed = family.joint_update(factor, statistics, context)
            if absorbed is not None:
                core = replace(core, mean=structure.transform_core(core.mean, absorbed, mode))
        else:
            factor = family.update(factor, statistics, model.context(state, mode))
        if not model.likelihood.majorised:
            factor = replace(factor, curvature=statistics.quadratic)
        error.set_mode(mode, factor, error.weights[mode])

    totals = error.core()
    pull = with_closure(totals, error, model, noise_precision)
    core = model.core.update(structure, core, pull, noise_precision, joint)  # equations 19 to 26
    if model.core.shrinks:  # least squares may diverge, and then loses the competition
        _require_precision(core, totals, data.n_observed)
    return _completed(state, error, model, core, totals, with_residual)


def _completed(
    state: State, error: SquaredError, model: Model, core: Core, totals: Any, with_residual: bool
) -> State:
    """The state with these factors and cores, the priors and noise that suit them, and its ELBO."""
    structure, factors = state.structure, tuple(error.factors)
    precisions = model.factor_priors.update(model.families, structure, factors)
    # Equations 27 and 28
    noise, elbo, residual = model.likelihood.update(error, core, totals, state.noise, None)
    elbo += model.core.bound(structure, core)
    elbo += model.factor_priors.bound(model.families, factors, precisions)
    if (offsets := state.noise.offsets) is not None:
        noise, elbo = replace(noise, offsets=offsets), elbo + offsets.bound
    if model.closure is not None:
        elbo += model.closure.bound(structure, factors, core)
    if with_residual and residual is None and error.data.complete and model.is_homoscedastic:
        residual = error.residual(core)
    return State(structure, factors, core, precisions, noise, elbo, residual)


def shortened(old: State, new: State, share: float, data: Data, model: Model) -> State:
    """This share of the sweep from one state to the other, for an entrywise likelihood."""
    parts = zip(model.families, old.factors, new.factors, strict=True)
    factors = [family.between(before, after, share) for family, before, after in parts]
    error = SquaredError(data, old.structure, factors, [None] * len(factors))
    return _completed(old, error, model, model.core.between(old.core, new.core, share), None, False)
