"""From a result's posterior back to the engine's records, for scoring new slices."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..data.tensor import Data
from ..distributions.precisions import Gamma
from ..inference.scoring import HeldModel
from ..io.reading import Input
from ..parts.factors.gamma import GammaFactor
from ..parts.factors.nonnegative import NonNegative
from ..parts.factors.normal import Normal
from ..parts.factors.orthonormal import Frames
from ..parts.factors.registry import FAMILIES
from ..parts.factors.rowwise import Rowwise
from ..parts.likelihoods.entrywise import Entrywise
from ..parts.likelihoods.registry import likelihood_class
from ..parts.state import Core, Factor, Noise
from ..structure.layout import Structure
from .fit import Fit
from .posterior import FactorPosterior, noise_groups, slice_precisions, structure
from .prediction import row_covariances


def _choose_row_family(q: FactorPosterior) -> Rowwise | None:
    """Return the family of a factor's new rows, or None if its rows are not independent."""
    family = FAMILIES.get(q.family, Normal)()  # new rows of a fixed mode are free
    if family.ordered:  # a new row has no place in the order, so only its sign is constrained
        family = NonNegative()
    if isinstance(family, Rowwise):
        return replace(family, prior=q.prior)
    return None


def _find_prior_precision(q: FactorPosterior) -> np.ndarray:
    """Return the prior precision of a new row of this factor, with a first axis of length one."""
    if q.prior_precision is None:  # a fixed mode has no prior, so it gets an almost flat one
        return np.full((1, 1), 1e-12 / (np.mean(q.mean**2) + 1e-100))
    if q.prior == "wishart":
        return q.prior_precision[None]
    # Where each fitted row has precisions of its own, a new one gets their mean variance.
    return 1 / np.mean(1 / q.prior_precision, axis=0, keepdims=True)


def restore_entrywise(fit: Fit) -> tuple[Entrywise, Noise] | None:
    """Return the engine's likelihood and fitted noise, if each entry has a weight of its own.

    For any other fit the result is None.
    """
    noise = fit.posterior.noise
    fitted = fit.likelihood
    groups = noise_groups(noise)
    if any(q.family == GammaFactor.name for q in fit.posterior.factors):
        return None  # a fit of sparse counts weighs no entry
    has_sigma = fitted.sigma_unit is not None
    if not likelihood_class(fitted.name, groups, has_sigma).entrywise:
        return None
    likelihood = replace(fitted.family, groups=groups)
    assert isinstance(likelihood, Entrywise)
    precisions = noise.precision if groups else (noise.precision[0][0],)
    # A shape of one and this rate give each Gamma variable the fitted mean.
    gammas = tuple(Gamma.of(1, 1 / precision, None) for precision in precisions)
    return likelihood, Noise(gammas, fitted.parameters)


def measured_for(fit: Fit, given: Input) -> Data:
    """Return the input as the engine's data, with any ``sigma`` on the scale of the fit's."""
    data = given.measure()
    unit = fit.likelihood.sigma_unit
    if unit is None:
        return data
    return replace(data, precision_unit=unit**-2)


def _restore_factor(q: FactorPosterior, layout: Structure, mode: int) -> Factor:
    """Return the engine's record of a factor, with the moments that its posterior has."""
    spread = q.second_moment - q.mean.T @ q.mean
    if q.ridge is not None:  # only an orthonormal factor has one
        return Factor(q.mean, q.second_moment, spread, rows=None, own=Frames(q.ridge))
    return Factor(q.mean, q.second_moment, spread, rows=row_covariances(q, layout, mode), own=None)


def held_model(fit: Fit, mode: int) -> HeldModel:
    """Return the fit as a model that is held fixed while new slices along ``mode`` are scored."""
    posterior = fit.posterior
    layout = structure(posterior)
    factors = tuple(_restore_factor(q, layout, n) for n, q in enumerate(posterior.factors))
    core = Core(posterior.core.mean, posterior.core.std**2)
    family = _choose_row_family(posterior.factors[mode])
    prior_precision = _find_prior_precision(posterior.factors[mode])
    shared_fields = (layout, factors, core, mode, family, prior_precision)

    entrywise = restore_entrywise(fit)
    if entrywise is None:
        noise_precision, weights = slice_precisions(posterior)
        return HeldModel(*shared_fields, noise_precision, weights)
    # The likelihood supplies each entry's whole precision, so the other two parts are neutral.
    likelihood, noise = entrywise
    no_weights = [None] * len(factors)
    return HeldModel(*shared_fields, 1.0, no_weights, likelihood, noise)
