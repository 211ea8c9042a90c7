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


def _record_factor(state: State, data: Data, model: Model, mode: int) -> FactorPosterior:
    """Return one mode's posterior, its variances widened to what the observed entries support."""
    family = model.families[mode]
    factor = state.factors[mode]
    variance, ridge, added_covariance = factor_uncertainty(state, data, model, mode)
    members = family.parameters(factor, state.factor_precisions[mode])
    if added_covariance is not None:
        members["row_covariance"] = members.get("row_covariance", 0) + added_covariance
    return FactorPosterior(
        family=family.name,
        prior=getattr(family, "prior", "constant"),
        mean=factor.mean,
        std=np.sqrt(variance),
        second_moment=factor.gram,
        ridge=ridge,
        **members,
    )


def _record_core(state: State, data: Data, model: Model) -> CorePosterior:
    """Return the cores' posterior, its variances widened to what the observed entries support."""
    structure = state.structure
    core = state.core
    prior = model.core.prior
    family = "normal" if model.core.signed else "nonneg"
    prior_precision = prior.expected(structure, core.precisions)
    variance = core_variance(state, data, model)

    # Several elements may share a Gamma variable. The record repeats it for each of them.
    shapes = []
    rates = []
    for owners, gamma in zip(prior.owners(structure), core.precisions, strict=True):
        shapes.append(np.broadcast_to(gamma.shape, gamma.rate.shape)[owners])
        rates.append(gamma.rate[owners])
    return CorePosterior(
        family,
        prior.name,
        core.mean,
        np.sqrt(variance),
        core.mean**2 + variance,
        prior_precision,
        np.array(shapes),
        np.array(rates),
        *core.natural,
    )


def _record_noise(modes: tuple[Any, ...], gammas: tuple[Gamma, ...]) -> NoisePosterior:
    """Return the noise's posterior from its Gamma variables, with scalars as arrays of one."""
    return NoisePosterior(
        modes=modes,
        precision=tuple(np.atleast_1d(gamma.value) for gamma in gammas),
        shape=tuple(np.atleast_1d(gamma.shape) for gamma in gammas),
        rate=tuple(np.atleast_1d(gamma.rate) for gamma in gammas),
    )


def variational(state: State, data: Data, model: Model) -> Posterior:
    """Return the posterior of a variational fit, still in the engine's order and units."""
    structure = state.structure
    factors = tuple(_record_factor(state, data, model, mode) for mode in range(structure.order))
    # Users see a group of one mode as that mode's number.
    noise_modes = tuple(group if len(group) > 1 else group[0] for group in model.likelihood.groups)
    noise = _record_noise(noise_modes, state.noise.precisions)
    core = _record_core(state, data, model)
    return Posterior(structure.ranks, factors, core, noise)


def _find_std_ratios(variance: np.ndarray, std: np.ndarray) -> np.ndarray:
    """Return sqrt(variance) / std, but at least 1. It is 1 where ``std`` is zero."""
    divisor = np.where(std > 0, std, np.inf)
    return np.sqrt(np.fmax(variance / divisor**2, 1))


def _measure_widening(response: Response, posterior: Posterior) -> Widening:
    """Return the standard deviations of linear response over those of the posterior."""
    factor_variances, weight_variances = response.find_variances()
    factors = tuple(map(_find_std_ratios, factor_variances, posterior.factor_stds))
    return Widening(factors, _find_std_ratios(weight_variances, posterior.core.std))


def widening(posterior: Posterior, state: State, data: Data, model: Model) -> Widening | None:
    """Return how far trade-offs between CP components widen the error bars.

    The ratios are computed on first use. The result is None where linear response does not apply.
    """
    response = prepare_response(state, data, model)
    if response is None:
        return None
    return DeferredWidening(partial(_measure_widening, response, posterior))


def with_more_noise(posterior: Posterior, factor: float) -> Posterior:
    """Return the posterior with the noise's variance multiplied by ``factor``.

    An entry's precision is a product, so it is enough to change the first of the precisions.
    """
    noise = posterior.noise
    noise = replace(
        noise,
        precision=(noise.precision[0] / factor, *noise.precision[1:]),
        rate=(noise.rate[0] * factor, *noise.rate[1:]),
        draws=noise.draws and (noise.draws[0] / factor, *noise.draws[1:]),
    )
    return replace(posterior, noise=noise)


def _summarise_factor_draws(q: FactorPosterior, draws: np.ndarray) -> FactorPosterior:
    """Return a factor's posterior from its (n, I, R) draws and its variational posterior ``q``."""
    mean = q.mean if q.family == "fixed" else draws.mean(0)
    return FactorPosterior(
        family=q.family,
        prior=q.prior,
        mean=mean,
        std=draws.std(0),
        second_moment=np.tensordot(draws, draws, ((0, 1), (0, 1))) / len(draws),
        ridge=q.ridge,
        prior_precision=q.prior_precision,
        draws=draws,
        correlation_length=q.correlation_length,
    )


def _summarise_noise_draws(modes: tuple[Any, ...], draws: list[np.ndarray]) -> NoisePosterior:
    """Return the noise's posterior, with Gamma variables of the draws' means and variances."""
    precisions = tuple(values[:, None] if values.ndim == 1 else values for values in draws)
    gammas = []
    for values in precisions:
        mean = values.mean(0)
        variance = values.var(0) + 1e-300
        gammas.append(Gamma.of(mean**2 / variance, mean / variance, None))
    return replace(_record_noise(modes, tuple(gammas)), draws=precisions)


def sampled(start: Posterior, draws: Draws) -> Posterior:
    """Return the posterior that has these Gibbs draws and their moments.

    ``start`` is the variational posterior from which the chains began. Only what ``transform``
    needs is kept of it.
    """
    factors = tuple(
        _summarise_factor_draws(q, factor_draws)
        for q, factor_draws in zip(start.factors, draws.factors, strict=True)
    )
    core = CorePosterior(
        family=start.core.family,
        prior=start.core.prior,
        mean=draws.core.mean(0),
        std=draws.core.std(0),
        second_moment=np.mean(draws.core**2, axis=0),
        prior_precision=draws.core_precision.mean(0),
        draws=draws.core,
    )
    noise = _summarise_noise_draws(start.noise.modes, draws.noise)
    return Posterior(start.block_ranks, factors, core, noise)
