"""What a fit leaves of a tensor, slice by slice."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..data.entries import Entries, spread_over
from ..data.tensor import Data
from ..io.as_fitted import align_with_fit
from ..io.reading import Input, read, require_observed
from ..parts.likelihoods.sparse_poisson import exposure
from ..parts.moments import second_moment
from ..runtime.backends import to_host
from .fit import Fit
from .posterior import mean_terms, noise_groups, slice_precisions
from .scoring_model import held_model, measured_for, restore_entrywise


def in_own_units(data: Data) -> Data:
    """Return the data without the engine's scaling to unit mean square, as a result has them."""
    return replace(data, scale=1.0, sum_squares=data.sum_squares * data.scale**2)


def read_as_fitted(fit: Fit, tensor: Any, mask: Any) -> Input:
    """Read the fitted tensor again, with the ``sigma`` or ``exposure`` that the fit had.

    It must have the fit's shape and labels, and is put in their order.
    """
    given = read(tensor, mask)
    if given.shape != fit.shape:
        raise ValueError(f"tensor has shape {given.shape}, but the fitted one {fit.shape}.")
    given = align_with_fit(given, fit.labels)
    fitted = fit.likelihood
    if fitted.sigma is not None or fitted.exposure is not None:
        given = read(given.array, given.mask, None, fitted.sigma, fitted.exposure)
    return given


def measured(fit: Fit, given: Input) -> Data:
    """Return the tensor as the posterior describes it: centred and scaled if the fit's was."""
    if fit.preprocessing is not None:
        given = fit.preprocessing.applied(given)
    data = measured_for(fit, given)
    require_observed(data)
    return in_own_units(data)


def read_values(given: Input) -> np.ndarray:
    """Return the whole tensor on the host, with NaN where it is missing."""
    values = np.array(to_host(given.require_full("A map of the residuals").array), float)
    if given.mask is None:
        return values
    return np.where(to_host(given.mask) > 0, values, np.nan)


def predict_entries(fit: Fit, entries: Entries) -> np.ndarray:
    """Return the expected data for one tile of ``with_moments``, at the entries' exposure."""
    family = fit.likelihood.family
    return family.expected(entries.mean, entries.variance)[0] * family.exposure(entries)


def with_moments(fit: Fit, data: Data) -> Data:
    """Return the data with the model's mean attached to each tile.

    Under a log link the expected data depend on the model's variance, so that is attached too.
    """
    mean = mean_terms(fit.posterior)
    if fit.likelihood.link != "log":
        return data.mapped(data.moments(mean))
    held = held_model(fit, 0)
    square = second_moment(held.structure, held.factors, held.core)
    return data.mapped(data.moments(mean, square, raw=True))


def _square_residuals(fit: Fit, entries: Entries) -> np.ndarray:
    return (entries.values - predict_entries(fit, entries)) ** 2 * entries.observed


def standardise_squares(fit: Fit, entries: Entries, mode: int = 0) -> np.ndarray:
    """Return one tile's squared residuals over their expected variance, and zero in its holes.

    Noise precisions that vary along ``mode`` are left out, so that its noisy slices still stand
    out. So is a precision that all entries share.
    """
    noise = fit.posterior.noise
    fitted = fit.likelihood
    other_precisions = {
        group: values
        for group, values in zip(noise_groups(noise), noise.precision, strict=False)
        if mode not in group
    }
    precision = spread_over(entries, list(other_precisions), list(other_precisions.values()))
    if fitted.exposure is None:  # otherwise ``entries.precision`` holds the exposures
        precision = precision * entries.precision
    variance = fitted.family.variance_function(predict_entries(fit, entries), fitted.parameters)
    return _square_residuals(fit, entries) * precision / variance


def squared_residuals(fit: Fit, data: Data, mode: int = 0) -> np.ndarray:
    """Return each slice's plain sum of squared residuals."""
    if fit.likelihood.is_direct:
        return data.squares(mean_terms(fit.posterior), [None] * len(fit.shape), mode)
    return with_moments(fit, data).sums(partial(_square_residuals, fit), (mode,))


def sum_weighted_squares(fit: Fit, data: Data, mode: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each slice's sum of ``standardise_squares``, and the number of entries in that sum.

    For sparse counts, a slice's plain sum is standardised as a whole. One that is expected to hold
    less than one count is given no entries, so that it is not judged.
    """
    terms = mean_terms(fit.posterior)
    counts = data.counts(mode)
    if restore_entrywise(fit):
        function = partial(standardise_squares, fit, mode=mode)
        return with_moments(fit, data).sums(function, (mode,)), counts

    weights = slice_precisions(fit.posterior)[1]
    weights[mode] = None
    if all(weight is None for weight in weights):
        squares = data.plain_squares(terms, mode)
    else:
        squares = data.squares(terms, weights, mode)
    if fit.likelihood.family.has_scale:
        return squares, counts

    # A Poisson count's variance is its mean, so a slice's expected total is its expected squares.
    expected = np.sum(exposure(terms, data, mode) * terms.factors[mode], axis=1)
    is_judged = expected >= 1
    return squares * counts / (expected + 1), counts * is_judged
