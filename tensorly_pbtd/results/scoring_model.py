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
from .fit import Fit
from .posterior import FactorPosterior, noise_groups, slice_precisions, structure
from .prediction import row_covariances


def _family(q: FactorPosterior) -> Rowwise | None:
    family = FAMILIES.get(q.family, Normal)()  # new rows of a fixed mode are free
    family = NonNegative() if family.ordered else family
    if isinstance(family, Rowwise):
        return replace(family, prior=q.prior)
    return None


def _prior_precision(q: FactorPosterior) -> np.ndarray:
    if q.prior_precision is None:  # a fixed mode has no prior
        return np.full((1, 1), 1e-12 / (np.mean(q.mean**2) + 1e-100))
    if q.prior == "wishart":
        return q.prior_precision[None]
    return 1 / np.mean(1 / q.prior_precision, axis=0, keepdims=True)


def restore_entrywise(fit: Fit) -> tuple[Entrywise, Noise] | None:
    """Return the likelihood and what it learnt, if its entries have weights of their own."""
    noise = fit.posterior.noise
    fitted = fit.likelihood
    groups = noise_groups(noise)
    if any(q.family == GammaFactor.name for q in fit.posterior.factors):  # it weighs no entry
        return None
    if not likelihood_class(fitted.name, groups, fitted.sigma_unit is not None).entrywise:
        return None
    likelihood = replace(fitted.family, groups=groups)
    assert isinstance(likelihood, Entrywise)
    values = noise.precision if groups else (noise.precision[0][0],)
    return likelihood, Noise(tuple(Gamma.of(1, 1 / v, None) for v in values), fitted.parameters)


def measured_for(fit: Fit, given: Input) -> Data:
    """With any ``sigma`` on the scale of the fit's."""
    data = given.measure()
    unit = fit.likelihood.sigma_unit
    if unit is None:
        return data
    return replace(data, precision_unit=unit**-2)


def held_model(fit: Fit, mode: int) -> HeldModel:
    posterior = fit.posterior
    layout = structure(posterior)
    factors = []
    for n, q in enumerate(posterior.factors):
        rows = None if q.ridge is not None else row_covariances(q, layout, n)
        own = None if q.ridge is None else Frames(q.ridge)
        spread = q.second_moment - q.mean.T @ q.mean
        factors.append(Factor(q.mean, q.second_moment, spread, rows=rows, own=own))
    q = posterior.factors[mode]
    core = Core(posterior.core.mean, posterior.core.std**2)
    parts = (layout, tuple(factors), core, mode, _family(q), _prior_precision(q))
    if entrywise := restore_entrywise(fit):
        return HeldModel(*parts, 1.0, [None] * len(factors), *entrywise)
    return HeldModel(*parts, *slice_precisions(posterior))
