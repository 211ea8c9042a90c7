"""Decompositions drawn from a posterior."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..distributions import truncated
from ..distributions.stiefel_sampling import draw_frames
from ..parts.factors.gamma import GammaFactor
from ..parts.factors.registry import FAMILIES
from ..structure.algebra import polar
from ..structure.layout import Structure
from ..structure.terms import Terms
from .fit import Fit
from .indices import chunks
from .posterior import (
    CorePosterior,
    FactorPosterior,
    Posterior,
    drawn_terms,
    gamma_parameters,
    structure,
)
from .prediction import partition_of

#: A batch of drawn factors may fill this many of the workspaces that ``chunks`` allows. The size of
#: a batch sets the order of the random numbers, so another value gives other draws from a seed.
_WORKSPACES_FOR_FACTORS = 4


def _repeat(values: np.ndarray, count: int) -> np.ndarray:
    """Return a read-only view of ``count`` copies, along a new first axis."""
    return np.broadcast_to(values, (count, *values.shape))


def _draw_factors(
    q: FactorPosterior, layout: Structure, mode: int, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Return draws of one mode's factor from its variational posterior: (count, I, R)."""
    if q.family == GammaFactor.name:
        return rng.gamma(*gamma_parameters(q), (count, *q.mean.shape))
    draws = _repeat(q.mean, count).copy()
    if q.concentration is not None:
        for columns in partition_of(q, layout).columns[mode]:
            draws[..., columns] = draw_frames(_repeat(q.concentration[:, columns], count), rng)
    elif q.shift is not None:
        upper = getattr(FAMILIES[q.family], "upper", np.inf)
        return truncated.draw(_repeat(q.shift, count), _repeat(q.precision, count), upper, rng)
    # This is a normal factor's whole spread, and what missing entries add to an orthonormal one's.
    if q.row_covariance is not None:
        variances, axes = np.linalg.eigh(q.row_covariance)
        roots = axes * np.sqrt(np.maximum(variances, 0))[:, None]
        deviations = roots @ rng.standard_normal((*q.mean.shape, count))
        draws += deviations.transpose(2, 0, 1)
    return draws


def _draw_cores(q: CorePosterior, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return draws of the core elements from their variational posterior: (count, K)."""
    if q.shift is None:
        return q.mean + q.std * rng.standard_normal((count, len(q.mean)))
    return truncated.draw(_repeat(q.shift, count), _repeat(q.precision, count), np.inf, rng)


def _restore_frames(terms: Terms, posterior: Posterior) -> Terms:
    """Return the same tensor, with its orthonormal factors made orthonormal again.

    The noise that stands for missing entries bends a drawn frame. The core takes up the difference.
    """
    layout = terms.structure
    core = terms.core
    factors = list(terms.factors)
    for mode, q in enumerate(posterior.factors):
        if q.concentration is not None and q.row_covariance is not None:
            absorbed = np.zeros((layout.widths[mode],) * 2)
            for group in layout.groups:
                frames, mixing = polar(group.factors(factors[mode], mode))
                absorbed[group.diagonal(mode)] = mixing
                group.set_factors(factors[mode], mode, frames)
            core = layout.transform_core(core, absorbed, mode)
    return Terms(layout, core, tuple(factors))


def draw_terms(posterior: Posterior, count: int, rng: np.random.Generator) -> Iterator[Terms]:
    """Yield ``count`` decompositions drawn from the posterior.

    A sampled posterior hands out its Gibbs draws in random order, and repeats none until it must.
    """
    layout = structure(posterior)
    core = posterior.core
    if core.draws is not None:
        for number in np.resize(rng.permutation(len(core.draws)), count).tolist():
            yield drawn_terms(posterior, number)
        return
    n_loadings = sum(q.mean.size for q in posterior.factors)
    for chunk in chunks(count, 1 + n_loadings // _WORKSPACES_FOR_FACTORS):
        size = len(range(count)[chunk])
        factors = [_draw_factors(q, layout, n, size, rng) for n, q in enumerate(posterior.factors)]
        cores = _draw_cores(core, size, rng)
        for elements, *matrices in zip(cores, *factors, strict=True):
            yield _restore_frames(Terms(layout, elements, tuple(matrices)), posterior)


def _add_missing_spread(
    refit: np.ndarray, draw: np.ndarray, q: FactorPosterior | CorePosterior, spread: Any
) -> np.ndarray:
    """Return a refit's factor or core, plus part of a posterior draw's deviation from its mean.

    ``spread`` is how far the refits vary. Where that is below the posterior's standard deviation,
    the added part makes up the missing variance. Elsewhere nothing is added.
    """
    relative_spread = spread / np.where(q.std > 0, q.std, np.inf)
    share = np.sqrt(np.maximum(1 - relative_spread**2, 0))
    values = refit + share * (draw - q.mean)
    is_nonnegative = q.shift is not None or q.family == GammaFactor.name
    if is_nonnegative:
        upper = getattr(FAMILIES.get(q.family), "upper", np.inf)
        return np.clip(values, 0, upper)
    return values


def draw_from_fit(fit: Fit, count: int, rng: np.random.Generator) -> Iterator[Terms]:
    """Yield draws from the posterior, or with a bootstrap from around each refit in turn."""
    posterior = fit.posterior
    bootstrap = fit.bootstrap
    if bootstrap is None:
        yield from draw_terms(posterior, count, rng)
        return
    refits = bootstrap.list_refits(structure(posterior))
    # The refits do not show a sample's own noise, so that mode gets the draws' whole deviation.
    spread = bootstrap.measure_spread(posterior).with_factor(bootstrap.mode, np.zeros(1))
    numbers = np.resize(rng.permutation(len(refits)), count)
    for number, draw in zip(numbers, draw_terms(posterior, count, rng), strict=True):
        refit = refits[number]
        core = _add_missing_spread(refit.core, draw.core, posterior.core, spread.core)
        factors = map(
            _add_missing_spread, refit.factors, draw.factors, posterior.factors, spread.factors
        )
        yield Terms(refit.structure, core, tuple(factors))
