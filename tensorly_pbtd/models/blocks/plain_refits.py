"""Refits from nothing but a finished fit and its data, where the call's options are not known."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...inference.ascent import TOLERANCE_PER_ENTRY
from ...io.reading import Input
from ...parts.cores.gaussian import GaussianCore
from ...parts.cores.nonnegative import NonNegativeCore
from ...parts.factors.nonnegative import NonNegative
from ...parts.factors.normal import Normal
from ...parts.factors.registry import FAMILIES
from ...parts.likelihoods.registry import likelihood_class
from ...parts.model import Model
from ...results.estimate import Means
from ...results.fit import Fit
from ...results.posterior import FactorPosterior, noise_groups
from ...search.fitting import Setup, find_start, fit
from ...search.limits import StructureLimits
from ...structure.terms import Terms
from ..problem import COLD_MARGIN, MOST_ROUGH_SWEEPS, ROUGH_SLACK, Draws
from .recording import measure_error


def _is_signed(q: FactorPosterior) -> bool:
    """Return whether a factor's family allows negative values, or a fixed one has some."""
    return bool((q.family in FAMILIES and FAMILIES[q.family].signed) or q.mean.min() < 0)


@dataclass(frozen=True, eq=False)
class PlainRefits:
    """A model with a fit's likelihood and signs under plain priors, on that fit's data.

    Attributes
    ----------
    given : the data, after the fit's centring and scaling
    """

    given: Input
    model: Model

    @classmethod
    def for_fit(cls, whole: Fit, given: Input) -> PlainRefits:
        """Return the problem for a fit, and for its data as the user has them."""
        given = given.require_full("A refit to halves")
        if whole.preprocessing:
            given = whole.preprocessing.applied(given)
        posterior = whole.posterior
        signed = [_is_signed(q) for q in posterior.factors]
        families = tuple(Normal() if is_signed else NonNegative() for is_signed in signed)
        core = GaussianCore() if posterior.core.family == "normal" else NonNegativeCore()
        groups = noise_groups(posterior.noise)
        kind = likelihood_class(whole.likelihood.name, groups, given.sigma is not None)
        return cls(given, Model(families, core, kind(groups=groups, additive=not any(signed))))

    def _fit(self, given: Input, whole: Fit, start: Terms | None, slack: float) -> Means:
        """Return a rough fit of the whole one's structure, from a start or from a search."""
        data = self.model.likelihood.prepared(given.measure())
        model = replace(self.model, likelihood=self.model.likelihood.for_data(data))
        limits = StructureLimits.fixed(given.shape, whole.posterior.block_ranks)
        setup = Setup(data, model, replace(limits, slack=ROUGH_SLACK), np.random.default_rng(0))
        if start is not None:
            setup = replace(setup, init=start, warm=True)
        state = fit(setup, find_start(setup), MOST_ROUGH_SWEEPS, slack * TOLERANCE_PER_ENTRY).state
        supported = tuple(state.supported_columns())
        terms = replace(state.terms, core=state.core.mean * data.scale)
        return Means(terms, supported, state.elbo, measure_error(state, setup))

    def fit_draws(self, whole: Fit, draws: Draws) -> list[tuple[Means, bool]]:
        """Return the better fit to each draw, of one from the whole fit and one from a search.

        Each comes with whether it is the latter, whose blocks may be in another order.
        """
        mode = draws.mode
        terms = whole.terms
        fits = []
        for slices in draws.slices:
            given = self.given.take(slices, mode)
            start = terms.with_factor(mode, terms.factors[mode][slices])
            warm = self._fit(given, whole, start, draws.slack)
            cold = self._fit(given, whole, None, draws.slack)
            is_cold = cold.elbo > warm.elbo + COLD_MARGIN
            fits.append((cold if is_cold else warm, is_cold))
        return fits
