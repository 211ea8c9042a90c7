"""The posterior's variances, widened to what the observed entries support.

Latent entries count as data, so with holes the variational variances are too small.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..data.tensor import Data
from ..data.tiles import Weights
from ..parts.model import Model
from ..parts.squared_error import MaskedError, SquaredError, can_contract_mask
from ..parts.state import Factor, State
from ..structure.gram import GramForm
from ..structure.terms import Terms


class FactorUncertainty(NamedTuple):
    """This is the uncertainty of one mode's factor, as a result is to report it.

    Attributes
    ----------
    variance : ndarray of shape (I, R)
        Each entry's variance, after any widening.
    ridge : ndarray of shape (R, R), or None
        For an orthonormal factor, what its own uncertainty adds to a row's normal equations. It
        takes the place of a prior for new rows.
    added_covariance : ndarray of shape (I or 1, R, R), or None
        What holes or overconfident weights add to each row's covariance, if anything.
    """

    variance: np.ndarray
    ridge: np.ndarray | None
    added_covariance: np.ndarray | None


def whitened_terms(terms: Terms, tau: float, weights: Weights) -> Terms:
    """Return the terms in units of each entry's noise.

    An entry's noise precision is ``tau`` times the ``weights`` of its slices.
    """
    factors = list(terms.factors)
    for mode, weight in enumerate(weights):
        if weight is not None:
            factors[mode] = factors[mode] * np.sqrt(weight)[:, None]
    return Terms(terms.structure, terms.core * np.sqrt(tau), tuple(factors))


def observed_grams(data: Data, terms: Terms, mode: int) -> np.ndarray:
    """Return the design's Gram matrix over each slice's observed entries: (I, R, R)."""
    if not can_contract_mask(data, terms.structure, exact=False):
        return data.row_grams(terms, mode)
    points = [Factor.point(factor) for factor in terms.factors]
    error = MaskedError(data, terms.structure, points, [None] * len(points), exact=True)
    return error.observed(mode, terms.core, None)


def observed_precisions(
    data: Data, white: Terms, mode: int, normal: np.ndarray, prior: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's normal matrices given only its observed entries.

    Parameters
    ----------
    white : Terms
        The model, from ``whitened_terms``.
    normal : ndarray of shape (R, R)
        The normal matrix of a complete row.
    prior : ndarray of shape (R, R)
        The precision of a row with no observed entry.

    Returns
    -------
    for_mean : ndarray of shape (I, R, R)
        ``normal``, less the part that the design has at the row's holes.
    for_covariance : ndarray of shape (I, R, R)
        Latent entries count as data, so the variational covariance is too small. This matrix runs
        from ``normal`` down to ``prior`` instead, as the row's observed share falls.
    """
    whole = GramForm(white.structure, [u.T @ u for u in white.factors]).rows(mode, white.core)
    observed = observed_grams(data, white, mode)
    # What ``normal`` has beyond the design's own Gram matrix, made positive definite.
    values, axes = np.linalg.eigh((normal + normal.T) / 2 - whole)
    least = 1e-13 * whole.trace() + 1e-9
    rest = axes * np.maximum(values, least) @ axes.T
    share = (data.counts(mode) * data.shape[mode] / data.size)[:, None, None]
    for_mean = observed + rest + (normal - normal.T) / 2
    for_covariance = observed + share * rest + (1 - share) * prior
    return for_mean, for_covariance


def _drop_negative_part(matrices: np.ndarray) -> np.ndarray:
    """Set the negative eigenvalues of each symmetric matrix to zero."""
    values, axes = np.linalg.eigh(matrices)
    return axes * np.maximum(values, 0)[:, None] @ axes.swapaxes(1, 2)


def factor_uncertainty(state: State, data: Data, model: Model, mode: int) -> FactorUncertainty:
    """Return one factor's variances, widened where the variational ones are too small.

    That is so if the likelihood's weights claim more information than the data hold, or if holes
    were latent entries.
    """
    family = model.families[mode]
    factor = state.factors[mode]
    structure = state.structure
    context = model.context(state, mode, state.core)
    variance = family.variances(factor, context)
    tau = model.likelihood.precision(state.noise)
    weights = model.likelihood.weights(state.noise, structure.order)
    gram_form = SquaredError(data, structure, state.factors, weights).gram_form
    quadratic = tau * gram_form.rows(mode, state.core.mean)
    ridge = family.ridge(factor, quadratic, context)
    excess = model.likelihood.overconfidence(state.noise) - 1
    if excess and factor.rows is not None:
        covariances = factor.rows
        if covariances.ndim == 2:  # independent entries have only their variances
            covariances = covariances[..., None] * np.eye(variance.shape[1])
        return FactorUncertainty((1 + excess) * variance, ridge, excess * covariances)
    if data.complete or not family.uncertain or model.marginalises(data, state):
        return FactorUncertainty(variance, ridge, None)

    # An empty row could be like any other, so its variances are the columns' mean squares.
    prior = np.diag(len(factor.mean) / factor.gram.diagonal())
    # If the slices have noise levels of their own, a typical one stands in until the end.
    own = weights[mode]
    typical = 1.0 if own is None else float(np.median(own))
    white = whitened_terms(state.terms, tau * typical, weights)
    if ridge is None:
        normal = typical * quadratic + prior
    else:
        normal = quadratic + ridge
    with_holes = np.linalg.inv(observed_precisions(data, white, mode, normal, prior)[1])
    if_complete = np.linalg.inv((normal + normal.T) / 2)
    added = _drop_negative_part(with_holes - if_complete)
    if own is not None:
        added *= np.where(data.counts(mode) > 0, typical / own, 1)[:, None, None]
    return FactorUncertainty(variance + added.diagonal(axis1=1, axis2=2), ridge, added)


def core_variance(state: State, data: Data, model: Model) -> np.ndarray:
    """Return each core element's variance, widened for latent entries or overconfident weights."""
    structure = state.structure
    core = state.core
    if data.complete or not model.core.signed or model.marginalises(data, state):
        return core.variance * model.likelihood.overconfidence(state.noise)
    # Only the observed share of an element's rank-one tensor informs it.
    squares = [factor.mean**2 + 1e-12 for factor in state.factors]
    share = data.tree(structure, squares, of_mask=True).core()
    share /= structure.element_products([square.sum(0) for square in squares])
    psi = model.core.prior.expected(structure, core.precisions)
    return 1 / (share / core.variance + (1 - share) * psi)
