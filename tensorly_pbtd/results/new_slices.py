"""The loadings of new slices, which are centred and scaled as the fitted ones were."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ..data.residuals import residual_means
from ..inference.allocation import score_counts
from ..inference.scoring import score
from ..io.preprocessing import Preprocessing, centred, scaled
from ..io.reading import Input, warn_of_empty_slices
from ..io.sparse_input import SparseArray
from ..parts.factors.gamma import GammaFactor
from ..parts.likelihoods.sparse_poisson import SparsePoisson
from ..parts.statistics import RowStatistics
from .fit import Fit
from .posterior import gamma_parameters, mean_terms
from .scoring_model import held_model, measured_for

_MOST_TURNS = 200
_DIVERGED = 100  # times the first change of the offsets, which later ones should stay below
_SETTLED = 1e-4  # a loading's squared change over its variance


def _steps_for(fitted: Preprocessing, slices: Input, mode: int) -> Preprocessing:
    """Return what differs from slice to slice is found afresh, and the rest is the fit's."""
    steps = Preprocessing.neutral(fitted.centred_modes, fitted.scale, len(slices.shape))
    is_shared = mode in fitted.centred_modes
    if is_shared and fitted.scale == mode:
        return replace(scaled(steps, slices), offset=fitted.offset)
    if fitted.scale != mode:
        steps = replace(steps, spread=fitted.spread)
    steps = replace(steps, offset=fitted.offset) if is_shared else centred(steps, slices)
    if fitted.scale == mode:
        return scaled(steps, slices)
    return steps


class Scores(NamedTuple):
    """The moments of each slice's loadings, and how the slices were centred and scaled."""

    mean: np.ndarray
    variance: np.ndarray
    steps: Preprocessing | None
    statistics: RowStatistics | None = None


def _count_scores(fit: Fit, slices: Input, mode: int) -> Scores:
    listed = slices.array if slices.is_sparse else SparseArray.of_full(slices.array, slices.mask)
    data = SparsePoisson().prepared(listed.measure())
    factors = fit.posterior.factors
    logs = []
    for q in factors:
        shape, scale = gamma_parameters(q)
        logs.append(
            np.exp(special.digamma(shape)) * scale if q.family == GammaFactor.name else q.mean
        )
    means = mean_terms(fit.posterior)
    prior = (factors[mode].prior_shape[0], factors[mode].prior_rate[0])
    rows = score_counts(means, means.with_factors(logs), data, mode, prior)
    return Scores(rows.mean, np.asarray(rows.variance), None)


def scores(fit: Fit, slices: Input, mode: int) -> Scores:
    if fit.posterior.factors[mode].family == GammaFactor.name:
        return _count_scores(fit, slices, mode)
    held = held_model(fit, mode)
    steps = fit.preprocessing
    if steps is not None or held.likelihood is not None or fit.posterior.noise.modes:
        slices.require_full("transform, for this fit,")
    if fit.sum_to_one is not None:  # only new bands have the fitted pixels' brightness
        steps = steps if mode == fit.sum_to_one else None
    else:
        steps = steps and _steps_for(steps, slices, mode)
    data = measured_for(fit, steps.applied(slices) if steps else slices)
    warn_of_empty_slices(data, mode)
    mean, variance, statistics = score(held, data)
    if steps is None or not (across := steps.centred_modes) or mode in across:
        return Scores(mean, variance, steps, statistics)
    terms = mean_terms(fit.posterior)
    weights = [weight if n in across else None for n, weight in enumerate(held.weights)]
    first_size = np.inf
    for turn in range(_MOST_TURNS):  # the data's means may hold part of the model
        terms = terms.with_factor(mode, mean)
        shift = residual_means(replace(data, scale=1.0), across, terms, weights)
        first_size = first_size if turn else float(np.abs(shift).max())
        if np.abs(shift).max() > _DIVERGED * first_size:
            raise ValueError(
                f"The offsets of these slices along mode {mode} cannot be told from their "
                "loadings. Fit them together with the others, or with a lower rank."
            )
        steps = replace(steps, offset=steps.offset + shift)
        data = measured_for(fit, steps.applied(slices))
        before = mean
        mean, variance, statistics = score(held, data)
        if np.all((mean - before) ** 2 <= _SETTLED * variance):
            break
    return Scores(mean, variance, steps, statistics)


def rebuilt(fit: Fit, loadings: np.ndarray, mode: int, steps: Preprocessing | None) -> np.ndarray:
    """Return the slices that have these loadings, on the data's scale."""
    terms = mean_terms(fit.posterior).with_factor(mode, loadings)
    values = fit.likelihood.family.inverse_link(terms.to_tensor())
    if steps is None:
        return values
    return (values + steps.offset) * steps.spread
