"""From the engine's state, or its Gibbs draws, to the posterior that users see."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..data.tensor import Data
from ..data.tiles import Weights
from ..data.tree import Tree
from ..distributions import stiefel
from ..distributions.precisions import Gamma, Wishart
from ..inference.gibbs import Draws
from ..model.factors.orthonormal import Orthonormal
from ..model.factors.precisions import expected
from ..model.factors.rowwise import Rowwise
from ..model.model import Model
from ..model.squared_error import Likelihood
from ..model.state import State
from ..structure.coupling import Coupling
from ..structure.terms import Terms
from .posterior import CorePosterior, FactorPosterior, NoisePosterior, Posterior


def whitened_terms(terms: Terms, tau: float, weights: Weights) -> Terms:
    """The terms in units of each entry's noise."""
    factors = (
        u if w is None else u * np.sqrt(w)[:, None]
        for u, w in zip(terms.factors, weights, strict=True)
    )
    return Terms(terms.structure, terms.core * np.sqrt(tau), tuple(factors))


def observed_precisions(
    data: Data, white: Terms, mode: int, normal: np.ndarray, prior: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's normal matrix given its observed entries: for its mean, and for its covariance.

    ``normal`` is that of a complete row. Latent entries count as data, so the variational
    covariance is too small; the second matrix runs from ``normal`` down to ``prior`` instead.
    """
    whole = Coupling(white.structure, [u.T @ u for u in white.factors]).rows(mode, white.core)
    observed = data.row_grams(white, mode)
    values, axes = np.linalg.eigh((normal + normal.T) / 2 - whole)
    rest = axes * np.maximum(values, 1e-13 * whole.trace() + 1e-9) @ axes.T
    share = (data.counts(mode) * data.shape[mode] / data.size)[:, None, None]
    for_mean = observed + rest + (normal - normal.T) / 2
    return for_mean, observed + share * rest + (1 - share) * prior


def _positive_part(matrices: np.ndarray) -> np.ndarray:
    values, axes = np.linalg.eigh(matrices)
    return axes * np.maximum(values, 0)[:, None] @ axes.swapaxes(1, 2)


def _factor(state: State, data: Data, model: Model, mode: int) -> FactorPosterior:
    family, factor, structure = model.families[mode], state.factors[mode], state.structure
    length, width = factor.mean.shape
    variance = np.broadcast_to(factor.variance, factor.mean.shape).copy()
    tau, weights = (
        model.noise.precision(state.noise),
        model.noise.weights(state.noise, structure.order),
    )
    coupling = Likelihood(data, structure, state.factors, weights).coupling
    quadratic = tau * coupling.rows(mode, state.core.mean)
    q = FactorPosterior(
        family.name, getattr(family, "prior", "constant"), factor.mean, None, factor.gram
    )

    if isinstance(family, Orthonormal):
        for group in family.partition(structure).groups:
            batch = stiefel.variances(group.factors(factor.natural[0], mode))
            group.set_factors(variance, mode, batch)
        normal = family.normal_matrix(factor, quadratic, model.place(state, mode, state.core))
        q = replace(q, concentration=factor.natural[0], ridge=normal - quadratic)
    elif isinstance(family, Rowwise):
        hyper = state.factor_precisions[mode]
        if isinstance(hyper, Wishart):
            degrees = np.full((width, width), float(hyper.degrees))
            q = replace(
                q, prior_precision=hyper.value, prior_shape=degrees, prior_rate=hyper.scatter
            )
        else:
            ones = np.ones((len(expected(hyper)), width))
            q = replace(q, prior_precision=expected(hyper) * ones)
            if hyper is not None:
                q = replace(q, prior_shape=hyper.shape * ones, prior_rate=hyper.rate * ones)
        if factor.natural:
            q = replace(q, shift=factor.natural[0], precision=factor.natural[1])
        else:
            q = replace(q, row_covariance=factor.rows)

    if not data.complete and family.name != "fixed" and not model.marginalises(data, state):
        prior, own = np.diag(length / factor.gram.diagonal()), weights[mode]
        typical = 1.0 if own is None else float(np.median(own))
        white = whitened_terms(state.terms, tau * typical, weights)
        if not family.orthonormal:
            normal = typical * quadratic + prior
        extra = np.linalg.inv(observed_precisions(data, white, mode, normal, prior)[1])
        extra = _positive_part(extra - np.linalg.inv((normal + normal.T) / 2))
        if own is not None:
            extra *= np.where(data.counts(mode) > 0, typical / own, 1)[:, None, None]
        variance += extra.diagonal(axis1=1, axis2=2)
        q = replace(
            q, row_covariance=extra if q.row_covariance is None else q.row_covariance + extra
        )
    return replace(q, std=np.sqrt(variance))


def _core(state: State, data: Data, model: Model) -> CorePosterior:
    structure, core, prior = state.structure, state.core, model.core.prior
    psi, variance = prior.expected(structure, core.precisions), core.variance
    if not data.complete and model.core.signed and not model.marginalises(data, state):
        # Only the observed share of an element's rank-one tensor informs it.
        squares = [factor.mean**2 + 1e-12 for factor in state.factors]
        share = Tree(data, structure, squares, of_mask=True).core()
        share /= structure.element_products([square.sum(0) for square in squares])
        variance = 1 / (share / variance + (1 - share) * psi)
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


def _noise(modes: tuple[int, ...], parts: tuple[Gamma, ...]) -> NoisePosterior:
    shape, rate, value = (tuple(map(np.atleast_1d, member)) for member in zip(*parts, strict=True))
    return NoisePosterior(modes, value, shape, rate)


def variational(state: State, data: Data, model: Model) -> Posterior:
    """In the engine's order and units."""
    factors = tuple(_factor(state, data, model, mode) for mode in range(state.structure.order))
    noise = _noise(model.noise.modes, state.noise)
    return Posterior(state.structure.ranks, factors, _core(state, data, model), noise)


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
    precisions = tuple(values.reshape(len(values), -1) for values in draws.noise)
    spreads = [(p.mean(0), p.var(0) + 1e-300) for p in precisions]
    matched = tuple(Gamma.of(mean**2 / var, mean / var, None) for mean, var in spreads)
    return Posterior(
        start.block_ranks,
        factors,
        core,
        replace(_noise(start.noise.modes, matched), draws=precisions),
    )
