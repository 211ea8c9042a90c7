"""One Gibbs scan: the sweep, with a draw from each conditional in place of its expectation."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..data.tensor import Data
from ..parts.model import Model
from ..parts.state import State
from ..structure.terms import Terms


def gibbs_scan(state: State, data: Data, model: Model, rng: np.random.Generator) -> State:
    """Where the pseudo-observations only approximate the likelihood, each draw is a proposal.

    It is reversible under them, so the Metropolis ratio is that of what they leave out. The rows of
    a factor are independent given the rest, and are accepted one by one.
    """
    structure = state.structure
    core = state.core
    likelihood = model.likelihood
    error = model.squared_error(data, state, rng)
    noise_precision = likelihood.precision(state.noise)
    corrected = not likelihood.majorised

    def gain(proposal: Terms, mode: int) -> np.ndarray:
        before = likelihood.excess(state.noise, error.terms(core), mode)
        return likelihood.excess(state.noise, proposal, mode) - before

    for mode in data.modes:
        statistics = model.row_statistics(error, core, noise_precision, mode)
        context = model.context(state, mode)._replace(reversible=corrected)
        value = model.families[mode].draw(state.factors[mode], statistics, context, rng)
        if corrected:
            means = [value if n == mode else q.mean for n, q in enumerate(error.factors)]
            gains = gain(error.terms(core).with_factors(means), mode)
            accepted = gains > -rng.exponential(size=len(value))
            value = np.where(accepted[:, None], value, state.factors[mode].mean)
        error.set_mode(mode, model.families[mode].drawn(value, context, rng), error.weights[mode])

    def accepts(elements: np.ndarray) -> bool:
        return bool(gain(replace(error.terms(core), core=elements), 0).sum() > -rng.exponential())

    factors = tuple(error.factors)
    totals = error.core()
    orthonormal = all(family.orthonormal for family in model.families)
    pull = model.core_statistics(error, totals, noise_precision)
    drawn = model.core.draw(
        structure, core, pull, noise_precision, rng, orthonormal, accepts if corrected else None
    )
    precisions = model.factor_priors.update(model.families, structure, factors, rng)
    noise = likelihood.update(error, drawn, totals, state.noise, rng).noise
    return State(structure, factors, drawn, precisions, noise)
