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


def _repeated(values: np.ndarray, count: int) -> np.ndarray:
    return np.broadcast_to(values, (count, *values.shape))


def _factor_draws(
    q: FactorPosterior, layout: Structure, mode: int, count: int, rng: np.random.Generator
) -> np.ndarray:
    if q.family == GammaFactor.name:
        return rng.gamma(*gamma_parameters(q), (count, *q.mean.shape))
    draws = _repeated(q.mean, count).copy()
    if q.concentration is not None:
        for columns in partition_of(q, layout).columns[mode]:
            draws[..., columns] = draw_frames(_repeated(q.concentration[:, columns], count), rng)
    elif q.shift is not None:
        upper = getattr(FAMILIES[q.family], "upper", np.inf)
        return truncated.draw(_repeated(q.shift, count), _repeated(q.precision, count), upper, rng)
    if q.row_covariance is not None:
        values, axes = np.linalg.eigh(q.row_covariance)
        roots = axes * np.sqrt(np.maximum(values, 0))[:, None]
        draws += (roots @ rng.standard_normal((*q.mean.shape, count))).transpose(2, 0, 1)
    return draws


def _orthonormal_again(terms: Terms, posterior: Posterior) -> Terms:
    """Return the same tensor, after the widening for missing entries has bent its frames."""
    layout = terms.structure
    core = terms.core
    factors = list(terms.factors)
    for mode, q in enumerate(posterior.factors):
        if q.concentration is not None and q.row_covariance is not None:
            absorbed = np.zeros((layout.widths[mode],) * 2)
            for group in layout.groups:
                frames, absorbed[group.diagonal(mode)] = polar(group.factors(factors[mode], mode))
                group.set_factors(factors[mode], mode, frames)
            core = layout.transform_core(core, absorbed, mode)
    return Terms(layout, core, tuple(factors))


def draw_terms(posterior: Posterior, count: int, rng: np.random.Generator) -> Iterator[Terms]:
    """Yield draws. A sampled posterior hands out its own, and repeats none until it must."""
    layout = structure(posterior)
    core = posterior.core
    if core.draws is not None:
        for number in np.resize(rng.permutation(len(core.draws)), count).tolist():
            yield drawn_terms(posterior, number)
        return
    for at in chunks(count, 1 + sum(q.mean.size for q in posterior.factors) // 4):
        size = len(range(count)[at])
        factors = [_factor_draws(q, layout, n, size, rng) for n, q in enumerate(posterior.factors)]
        if core.shift is None:
            cores = core.mean + core.std * rng.standard_normal((size, layout.size))
        else:
            cores = truncated.draw(
                _repeated(core.shift, size), _repeated(core.precision, size), np.inf, rng
            )
        for values, *matrices in zip(cores, *factors, strict=True):
            yield _orthonormal_again(Terms(layout, values, tuple(matrices)), posterior)


def _top_up(
    refit: np.ndarray, draw: np.ndarray, q: FactorPosterior | CorePosterior, spread: Any
) -> np.ndarray:
    """Return the refit, plus as much of a draw's deviation as the refits' spread lacks."""
    share = np.sqrt(np.maximum(1 - (spread / np.where(q.std > 0, q.std, np.inf)) ** 2, 0))
    values = refit + share * (draw - q.mean)
    is_nonnegative = q.shift is not None or q.family == GammaFactor.name
    upper = getattr(FAMILIES.get(q.family), "upper", np.inf)
    if is_nonnegative:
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
    spread = bootstrap.measure_spread(posterior).with_factor(bootstrap.mode, np.zeros(1))
    numbers = np.resize(rng.permutation(len(refits)), count)
    for number, draw in zip(numbers, draw_terms(posterior, count, rng), strict=True):
        refit = refits[number]
        core = _top_up(refit.core, draw.core, posterior.core, spread.core)
        factors = map(_top_up, refit.factors, draw.factors, posterior.factors, spread.factors)
        yield Terms(refit.structure, core, tuple(factors))
