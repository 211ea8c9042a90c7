"""Refits from nothing but a finished fit and its data, where the call's options are not known."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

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
from ...results.fit import Fit
from ...results.posterior import FactorPosterior, noise_groups
from ...search.fitting import Setup, find_start, fit
from ...search.limits import StructureLimits
from ...structure.terms import Terms
from ..problem import MOST_ROUGH_SWEEPS, Draws, Refit, Resamplable, do_nothing
from .recording import measure_error
from .refits import measure_slices


class _Means(NamedTuple):
    """An ``Estimate`` with nothing beyond what that needs."""

    terms: Terms
    supported: tuple[np.ndarray, ...]
    elbo: float
    relative_error: float


def _is_signed(q: FactorPosterior) -> bool:
    """Return whether a factor's family allows negative values, or a fixed one has some."""
    return bool((q.family in FAMILIES and FAMILIES[q.family].signed) or q.mean.min() < 0)


@dataclass(frozen=True, eq=False)
class PlainRefits(Resamplable[Fit]):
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

    def measure_slices(self, mode: int) -> np.ndarray:
        return measure_slices(self.given.measure(), mode)

    def _fit(self, given: Input, start: Terms, slack: float) -> _Means:
        """Return a rough fit to some of the slices."""
        data = self.model.likelihood.prepared(given.measure())
        model = replace(self.model, likelihood=self.model.likelihood.for_data(data))
        limits = StructureLimits.fixed(given.shape, start.structure.ranks)
        setup = Setup(data, model, limits, np.random.default_rng(0), start, warm=True)
        state = fit(setup, find_start(setup), MOST_ROUGH_SWEEPS, slack * TOLERANCE_PER_ENTRY).state
        supported = tuple(state.supported_columns())
        terms = replace(state.terms, core=state.core.mean * data.scale)
        return _Means(terms, supported, state.elbo, measure_error(state, setup))

    def refit_draws(
        self, whole: Fit, draws: Draws, on_fit: Callable[[], object] = do_nothing
    ) -> list[tuple[Refit, ...]]:
        mode = draws.mode
        terms = whole.terms
        refits: list[tuple[Refit, ...]] = []
        for slices in draws.slices:
            start = terms.with_factor(mode, terms.factors[mode][slices])
            estimate = self._fit(self.given.take(slices, mode), start, draws.slack)
            refits.append((Refit(mode, slices, estimate),))
            on_fit()
        return refits
