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
from .posterior import FactorPosterior, gamma_parameters, mean_terms
from .scoring_model import held_model, measured_for

#: The offsets and the loadings of new slices are updated in turns, at most this many times.
_MOST_TURNS = 200
#: The offsets' changes should shrink. One that is this many times the first means they diverge.
_DIVERGED = 100
#: The turns end once no loading's squared change exceeds this share of its variance.
_SETTLED = 1e-4


def _adapt_preprocessing(fitted: Preprocessing, slices: Input, mode: int) -> Preprocessing:
    """Return the centring and scaling for new slices along ``mode``.

    Offsets and spreads that all slices share are taken from the fit. Those that differ from slice
    to slice are measured on the new ones.
    """
    steps = Preprocessing.neutral(fitted.centred_modes, fitted.scale, len(slices.shape))
    shares_offsets = mode in fitted.centred_modes
    shares_spreads = fitted.scale != mode
    if shares_offsets and not shares_spreads:  # as in the fit, scaling then comes first
        return replace(scaled(steps, slices), offset=fitted.offset)
    if shares_spreads:
        steps = replace(steps, spread=fitted.spread)
    if shares_offsets:
        steps = replace(steps, offset=fitted.offset)
    else:
        steps = centred(steps, slices)
    if shares_spreads:
        return steps
    return scaled(steps, slices)


def _choose_preprocessing(fit: Fit, slices: Input, mode: int) -> Preprocessing | None:
    """Return the steps that prepare new slices as the fitted ones were, or None for no steps."""
    if fit.preprocessing is None:
        return None
    if fit.sum_to_one is None:
        return _adapt_preprocessing(fit.preprocessing, slices, mode)
    if mode == fit.sum_to_one:  # only new bands have the fitted pixels' brightness
        return fit.preprocessing
    return None


class Scores(NamedTuple):
    """Scores are the posterior loadings of new slices, with a row for each.

    Attributes
    ----------
    mean, variance : (n, R) arrays
        The moments of each slice's loadings.
    steps : Preprocessing or None
        How the slices were centred and scaled.
    statistics : RowStatistics or None
        The normal equations that the slices alone give for their loadings. None for an orthonormal
        factor, and for sparse counts.
    """

    mean: np.ndarray
    variance: np.ndarray
    steps: Preprocessing | None
    statistics: RowStatistics | None = None


def _find_geometric_mean(q: FactorPosterior) -> np.ndarray:
    """Return exp E[log u] for each entry of a Gamma factor, and the plain mean of any other."""
    if q.family != GammaFactor.name:
        return q.mean
    shape, scale = gamma_parameters(q)
    return np.exp(special.digamma(shape)) * scale


def _score_sparse_counts(fit: Fit, slices: Input, mode: int) -> Scores:
    """Return the scores of new slices under a fit of sparse counts, whose factors are Gamma."""
    if slices.is_sparse:
        listed = slices.array
    else:
        listed = SparseArray.of_full(slices.array, slices.mask)
    data = SparsePoisson().prepared(listed.measure())
    factors = fit.posterior.factors
    means = mean_terms(fit.posterior)
    geometric_means = means.with_factors(_find_geometric_mean(q) for q in factors)
    prior = (factors[mode].prior_shape[0], factors[mode].prior_rate[0])
    rows = score_counts(means, geometric_means, data, mode, prior)
    return Scores(rows.mean, np.asarray(rows.variance), steps=None)


def scores(fit: Fit, slices: Input, mode: int) -> Scores:
    """Return the loadings of new slices along ``mode``, with the rest of the fit held.

    If the fit was centred across other modes only, each new slice has offsets of its own. The
    slice's plain means may hold part of the model, so offsets and loadings are fitted in turns.
    """
    if fit.posterior.factors[mode].family == GammaFactor.name:
        return _score_sparse_counts(fit, slices, mode)
    held = held_model(fit, mode)
    if fit.preprocessing is not None or held.likelihood is not None or fit.posterior.noise.modes:
        slices.require_full("transform, for this fit,")
    steps = _choose_preprocessing(fit, slices, mode)
    if steps is None:
        data = measured_for(fit, slices)
    else:
        data = measured_for(fit, steps.applied(slices))
    warn_of_empty_slices(data, mode)
    mean, variance, statistics = score(held, data)
    if steps is None or not steps.centred_modes or mode in steps.centred_modes:
        return Scores(mean, variance, steps, statistics)

    centred_modes = steps.centred_modes
    terms = mean_terms(fit.posterior)
    weights = [weight if n in centred_modes else None for n, weight in enumerate(held.weights)]
    first_change = np.inf
    for turn in range(_MOST_TURNS):
        # Move the offsets by the means of the residuals.
        terms = terms.with_factor(mode, mean)
        shift = residual_means(replace(data, scale=1.0), centred_modes, terms, weights)
        change = np.abs(shift).max()
        if turn == 0:
            first_change = float(change)
        if change > _DIVERGED * first_change:
            raise ValueError(
                f"The offsets of these slices along mode {mode} cannot be told from their "
                "loadings. Fit them together with the others, or with a lower rank."
            )
        steps = replace(steps, offset=steps.offset + shift)

        # Score the slices again, less those offsets.
        data = measured_for(fit, steps.applied(slices))
        previous_mean = mean
        mean, variance, statistics = score(held, data)
        if np.all((mean - previous_mean) ** 2 <= _SETTLED * variance):
            break
    return Scores(mean, variance, steps, statistics)


def rebuilt(fit: Fit, loadings: np.ndarray, mode: int, steps: Preprocessing | None) -> np.ndarray:
    """Return the slices that have these loadings, on the data's scale."""
    terms = mean_terms(fit.posterior).with_factor(mode, loadings)
    values = fit.likelihood.family.inverse_link(terms.to_tensor())
    if steps is None:
        return values
    return (values + steps.offset) * steps.spread
