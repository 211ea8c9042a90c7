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
    """Each entry's variance; ``ridge`` as in ``Frames``; and what holes add to each row's."""

    variance: np.ndarray
    ridge: np.ndarray | None
    added_covariance: np.ndarray | None


def whitened_terms(terms: Terms, tau: float, weights: Weights) -> Terms:
    """Return the terms in units of each entry's noise."""
    factors = (
        u if w is None else u * np.sqrt(w)[:, None]
        for u, w in zip(terms.factors, weights, strict=True)
    )
    return Terms(terms.structure, terms.core * np.sqrt(tau), tuple(factors))


def observed_grams(data: Data, terms: Terms, mode: int) -> np.ndarray:
    """Return each slice's Gram matrix of the design, over its observed entries."""
    if not can_contract_mask(data, terms.structure, exact=False):
        return data.row_grams(terms, mode)
    points = [Factor.point(factor) for factor in terms.factors]
    error = MaskedError(data, terms.structure, points, [None] * len(points), exact=True)
    return error.observed(mode, terms.core, None)


def observed_precisions(
    data: Data, white: Terms, mode: int, normal: np.ndarray, prior: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's normal matrix given its observed entries: for its mean, and for its covariance.

    ``normal`` is that of a complete row. Latent entries count as data, so the variational
    covariance is too small; the second matrix runs from ``normal`` down to ``prior`` instead.
    """
    whole = GramForm(white.structure, [u.T @ u for u in white.factors]).rows(mode, white.core)
    observed = observed_grams(data, white, mode)
    values, axes = np.linalg.eigh((normal + normal.T) / 2 - whole)
    rest = axes * np.maximum(values, 1e-13 * whole.trace() + 1e-9) @ axes.T
    share = (data.counts(mode) * data.shape[mode] / data.size)[:, None, None]
    for_mean = observed + rest + (normal - normal.T) / 2
    return for_mean, observed + share * rest + (1 - share) * prior


def _positive_part(matrices: np.ndarray) -> np.ndarray:
    values, axes = np.linalg.eigh(matrices)
    return axes * np.maximum(values, 0)[:, None] @ axes.swapaxes(1, 2)


def factor_uncertainty(state: State, data: Data, model: Model, mode: int) -> FactorUncertainty:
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
    if (excess := model.likelihood.overconfidence(state.noise) - 1) and factor.rows is not None:
        rows = (
            factor.rows
            if factor.rows.ndim == 3
            else factor.rows[..., None] * np.eye(variance.shape[1])
        )
        return FactorUncertainty((1 + excess) * variance, ridge, excess * rows)
    if data.complete or not family.uncertain or model.marginalises(data, state):
        return FactorUncertainty(variance, ridge, None)

    prior = np.diag(len(factor.mean) / factor.gram.diagonal())
    own = weights[mode]
    typical = 1.0 if own is None else float(np.median(own))
    white = whitened_terms(state.terms, tau * typical, weights)
    normal = typical * quadratic + prior if ridge is None else quadratic + ridge
    added = np.linalg.inv(observed_precisions(data, white, mode, normal, prior)[1])
    added = _positive_part(added - np.linalg.inv((normal + normal.T) / 2))
    if own is not None:
        added *= np.where(data.counts(mode) > 0, typical / own, 1)[:, None, None]
    return FactorUncertainty(variance + added.diagonal(axis1=1, axis2=2), ridge, added)


def core_variance(state: State, data: Data, model: Model) -> np.ndarray:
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
