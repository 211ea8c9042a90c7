"""Refits to two halves of the samples, from nothing but a fit and its data."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..inference.ascent import TOLERANCE_PER_ENTRY
from ..io.reading import Input
from ..models.problem import HALF_SLACK, MOST_ROUGH_SWEEPS
from ..parts.cores.gaussian import GaussianCore
from ..parts.cores.nonnegative import NonNegativeCore
from ..parts.factors.nonnegative import NonNegative
from ..parts.factors.normal import Normal
from ..parts.factors.registry import FAMILIES
from ..parts.likelihoods.registry import likelihood_class
from ..parts.model import Model
from ..results.alignment import align_block
from ..results.fit import Fit
from ..results.posterior import mean_terms, noise_groups
from ..search.fitting import Setup, find_start, fit
from ..search.limits import StructureLimits
from ..structure.terms import Terms


def _sketch_model(whole: Fit, has_sigma: bool) -> Model:
    """Return the fit's likelihood and signs, under plain priors."""
    posterior = whole.posterior
    groups = noise_groups(whole.posterior.noise)
    signs = [
        (q.family in FAMILIES and FAMILIES[q.family].signed) or q.mean.min() < 0
        for q in posterior.factors
    ]
    kind = likelihood_class(whole.likelihood.name, groups, has_sigma)
    return Model(
        tuple(Normal() if is_signed else NonNegative() for is_signed in signs),
        GaussianCore() if posterior.core.family == "normal" else NonNegativeCore(),
        kind(groups=groups, additive=not any(signs)),
    )


def _refit(whole: Fit, given: Input, start: Terms) -> Terms:
    model = _sketch_model(whole, given.sigma is not None)
    data = model.likelihood.prepared(given.measure())
    model = replace(model, likelihood=model.likelihood.for_data(data))
    limits = StructureLimits.fixed(given.shape, start.structure.ranks)
    setup = Setup(data, model, limits, np.random.default_rng(0), start, warm=True)
    tolerance = HALF_SLACK * TOLERANCE_PER_ENTRY
    found = fit(setup, find_start(setup), MOST_ROUGH_SWEEPS, tolerance).state.terms
    pairs = zip(found.blocks(), start.blocks(), strict=True)
    return Terms.from_blocks([align_block(block, target, whole) for block, target in pairs])


def refit_halves(whole: Fit, given: Input, mode: int) -> list[Terms]:
    """Return the pruned fit's terms for the even slices of ``mode``, and for the odd ones."""
    whole = whole.pruned()
    given = given.require_full("A refit to halves")
    given = whole.preprocessing.applied(given) if whole.preprocessing else given
    terms = mean_terms(whole.posterior)
    rows = np.arange(whole.shape[mode])
    return [
        _refit(whole, given.take(half, mode), terms.with_factor(mode, terms.factors[mode][half]))
        for half in (rows[::2], rows[1::2])
    ]
