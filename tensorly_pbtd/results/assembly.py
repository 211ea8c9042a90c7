"""From the engine's state, or its Gibbs draws, to the posterior that users see."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..data.tensor import Data
from ..distributions.precisions import Gamma
from ..inference.gibbs import Draws
from ..inference.response import Response, prepare_response
from ..inference.uncertainty import core_variance, factor_uncertainty
from ..parts.model import Model
from ..parts.state import State
from .deferred import DeferredWidening
from .fit import Widening
from .posterior import CorePosterior, FactorPosterior, NoisePosterior, Posterior


def _factor(state: State, data: Data, model: Model, mode: int) -> FactorPosterior:
    family = model.families[mode]
    factor = state.factors[mode]
    variance, ridge, added = factor_uncertainty(state, data, model, mode)
    members = family.parameters(factor, state.factor_precisions[mode])
    if added is not None:
        members["row_covariance"] = members.get("row_covariance", 0) + added
    prior = getattr(family, "prior", "constant")
    return FactorPosterior(
        family.name, prior, factor.mean, np.sqrt(variance), factor.gram, ridge=ridge, **members
    )


def _core(state: State, data: Data, model: Model) -> CorePosterior:
    structure = state.structure
    core = state.core
    prior = model.core.prior
    psi = prior.expected(structure, core.precisions)
    variance = core_variance(state, data, model)
    sets = list(zip(prior.owners(structure), core.precisions, strict=True))
    return CorePosterior(
        "normal" if model.core.signed else "nonneg",
        prior.name,
        core.mean,
        np.sqrt(variance),
        core.mean**2 + variance,
        psi,
        np.array([np.broadcast_to(q.shape, q.rate.shape)[owner] for owner, q in sets]),
        np.array([q.rate[owner] for owner, q in sets]),
        *core.natural,
    )


def _noise(modes: tuple[Any, ...], parts: tuple[Gamma, ...]) -> NoisePosterior:
    shape, rate, value = (tuple(map(np.atleast_1d, member)) for member in zip(*parts, strict=True))
    return NoisePosterior(modes, value, shape, rate)


def variational(state: State, data: Data, model: Model) -> Posterior:
    """In the engine's order and units."""
    factors = tuple(_factor(state, data, model, mode) for mode in range(state.structure.order))
    modes = tuple(group if len(group) > 1 else group[0] for group in model.likelihood.groups)
    noise = _noise(modes, state.noise.precisions)
    return Posterior(state.structure.ranks, factors, _core(state, data, model), noise)


def _measure_widening(response: Response, posterior: Posterior) -> Widening:
    def ratio(variance: np.ndarray, std: np.ndarray) -> np.ndarray:
        return np.sqrt(np.fmax(variance / np.where(std > 0, std, np.inf) ** 2, 1))

    of_factors, of_weights = response.find_variances()
    factors = tuple(map(ratio, of_factors, posterior.factor_stds))
    return Widening(factors, ratio(of_weights, posterior.core.std))


def widening(posterior: Posterior, state: State, data: Data, model: Model) -> Widening | None:
    """Return the trade-offs between CP components, if any. They are found on first use."""
    if (response := prepare_response(state, data, model)) is None:
        return None
    return DeferredWidening(partial(_measure_widening, response, posterior))


def with_more_noise(posterior: Posterior, factor: float) -> Posterior:
    """With the noise's variance multiplied."""
    noise = posterior.noise
    noise = replace(
        noise,
        precision=(noise.precision[0] / factor, *noise.precision[1:]),
        rate=(noise.rate[0] * factor, *noise.rate[1:]),
        draws=noise.draws and (noise.draws[0] / factor, *noise.draws[1:]),
    )
    return replace(posterior, noise=noise)


def sampled(start: Posterior, draws: Draws) -> Posterior:
    """Moments of the draws. Only what ``transform`` needs is kept of the variational fit."""
    factors = tuple(
        FactorPosterior(
            q.family,
            q.prior,
            q.mean if q.family == "fixed" else values.mean(0),
            values.std(0),
            np.tensordot(values, values, ((0, 1), (0, 1))) / len(values),
            ridge=q.ridge,
            prior_precision=q.prior_precision,
            draws=values,
            correlation_length=q.correlation_length,
        )
        for q, values in zip(start.factors, draws.factors, strict=True)
    )
    moments = draws.core.mean(0), draws.core.std(0), np.mean(draws.core**2, axis=0)
    core = CorePosterior(
        start.core.family,
        start.core.prior,
        *moments,
        draws.core_precision.mean(0),
        draws=draws.core,
    )
    precisions = tuple(values[:, None] if values.ndim == 1 else values for values in draws.noise)
    spreads = [(p.mean(0), p.var(0) + 1e-300) for p in precisions]
    matched = tuple(Gamma.of(mean**2 / var, mean / var, None) for mean, var in spreads)
    return Posterior(
        start.block_ranks,
        factors,
        core,
        replace(_noise(start.noise.modes, matched), draws=precisions),
    )
