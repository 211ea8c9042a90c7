"""One sweep over every part of the model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..data.tensor import Data
from ..model.model import Model
from ..model.state import Factor, State


def sweep(
    state: State,
    data: Data,
    model: Model,
    leap: bool = False,
    rng: np.random.Generator | None = None,
    with_residual: bool = False,
    damping: float = 0.0,
) -> State:
    """Update the factors, the cores, their priors and the noise, and evaluate the ELBO.

    A plain sweep is coordinate ascent, and cannot lower the ELBO. With ``leap`` the parts take
    longer steps, which can. With ``rng`` each is drawn instead: a Gibbs scan, with no ELBO.
    """
    structure, core = state.structure, state.core
    likelihood = model.likelihood(data, state, rng)
    tau = model.noise.precision(state.noise)

    for mode in data.modes:
        family, factor, weight = model.families[mode], state.factors[mode], likelihood.weights[mode]
        # The cores' variance only meets the diagonal of U'U, which an orthonormal factor fixes.
        variance = None if family.orthonormal or model.is_point else core.variance
        statistics = likelihood.rows(mode, core.mean, variance)
        statistics = statistics.weighted(tau if weight is None else weight)
        place = model.place(state, mode, core if leap else None)._replace(damping=damping)
        if rng is not None:
            factor = Factor.point(family.draw(factor, statistics, place, rng))
        elif leap:
            factor, absorbed = family.leap(factor, statistics, place)
            if absorbed is not None:
                core = replace(core, mean=structure.transform_core(core.mean, absorbed, mode))
        else:
            factor = family.update(factor, statistics, place)
        likelihood.set_mode(mode, factor, weight)

    factors, totals = tuple(likelihood.factors), likelihood.core()
    if rng is None:
        core = model.core.update(structure, core, totals, tau, leap)
    else:
        orthonormal = all(family.orthonormal for family in model.families)
        core = model.core.draw(structure, core, totals, tau, rng, orthonormal)
    precisions = model.factor_priors.update(model.families, structure, factors, rng)
    noise, elbo, residual = model.noise.update(likelihood, core, totals, rng)
    if rng is not None:
        return State(structure, factors, core, precisions, noise)

    elbo += model.core.bound(structure, core)
    elbo += model.factor_priors.bound(model.families, factors, precisions)
    if with_residual and residual is None and data.complete and not model.noise.modes:
        residual = likelihood.residual(core)
    return State(structure, factors, core, precisions, noise, elbo, residual)
