"""One Gibbs scan: the sweep, with a draw from each conditional in place of its expectation."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..data.tensor import Data
from ..parts.model import Model
from ..parts.state import State
from ..structure.terms import Terms


def gibbs_scan(state: State, data: Data, model: Model, rng: np.random.Generator) -> State:
    """Draw each factor, the cores, the priors' precisions and the noise, each given the rest.

    For some likelihoods the pseudo-observations are only an approximation. Each draw is then a
    Metropolis proposal. It is reversible under the pseudo-observations, so the acceptance ratio is
    that of the part of the likelihood that they leave out. The rows of a factor are independent
    given the rest, and are accepted one by one.
    """
    structure = state.structure
    core = state.core
    likelihood = model.likelihood
    error = model.squared_error(data, state, rng)
    noise_precision = likelihood.precision(state.noise)
    corrected = not likelihood.majorised

    def gain(proposal: Terms, mode: int) -> np.ndarray:
        """Return the log acceptance ratio of each slice of ``mode``."""
        before = likelihood.excess(state.noise, error.terms(core), mode)
        return likelihood.excess(state.noise, proposal, mode) - before

    for mode in data.modes:
        statistics = model.row_statistics(error, core, noise_precision, mode)
        context = model.context(state, mode)._replace(reversible=corrected)
        value = model.families[mode].draw(state.factors[mode], statistics, context, rng)
        if corrected:
            means = [factor.mean for factor in error.factors]
            means[mode] = value
            gains = gain(error.terms(core).with_factors(means), mode)
            # The logarithm of a uniform draw is minus an exponential one.
            accepted = gains > -rng.exponential(size=len(value))
            value = np.where(accepted[:, None], value, state.factors[mode].mean)
        error.set_mode(mode, model.families[mode].drawn(value, context, rng), error.weights[mode])

    def accepts(elements: np.ndarray) -> bool:
        """Decide on a proposal for the cores, which bears on all slices at once."""
        proposal = replace(error.terms(core), core=elements)
        return bool(gain(proposal, 0).sum() > -rng.exponential())

    factors = tuple(error.factors)
    totals = error.core()
    orthonormal = all(family.orthonormal for family in model.families)
    pull = model.core_statistics(error, totals, noise_precision)
    metropolis_test = accepts if corrected else None
    drawn = model.core.draw(
        structure, core, pull, noise_precision, rng, orthonormal, metropolis_test
    )
    precisions = model.factor_priors.update(model.families, structure, factors, rng)
    noise = likelihood.update(error, drawn, totals, state.noise, rng).noise
    return State(structure, factors, drawn, precisions, noise)
