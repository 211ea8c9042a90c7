"""Quick fits that are only compared with others, and refits to some of a fit's slices."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ...data.tensor import Data
from ...inference.ascent import TOLERANCE_PER_ENTRY
from ...parts.priors import CERTAIN_SHAPE, Priors
from ...results.bootstrap import Solution
from ...results.fit import Fit
from ...results.posterior import mean_terms, noise_groups
from ...runtime.notices import collect_notices
from ...search.fitting import fit
from ...search.limits import StructureLimits
from ...search.residuals import Choice
from ..problem import COLD_MARGIN, MOST_ROUGH_SWEEPS, ROUGH_SLACK, Draws, Refit
from .building import draft_model
from .preparation import prepare_fit
from .recording import record_fit
from .request import CombinationError, Request

#: The starts of the engine's search on a draw, which cost far more than the kernel's.
_COLD_STARTS = 2


def measure_slices(data: Data, mode: int) -> np.ndarray:
    """Return the sum of squares of each slice of a mode."""
    return data.squares(None, [None] * len(data.shape), mode)


def fit_roughly(request: Request, slack: float) -> Fit:
    """Return a fit to ``slack`` times the usual tolerance, with no warnings and no advice."""
    request = request.changed(limits=replace(request.limits, slack=slack), inference="variational")
    with collect_notices():
        prepared = prepare_fit(request)
        tolerance = max(request.tol, slack * TOLERANCE_PER_ENTRY)
        n_sweeps = min(request.n_iter_max, MOST_ROUGH_SWEEPS)
        run = fit(prepared.setup, prepared.state, n_sweeps, tolerance)
        return record_fit(run, prepared, request, rough=True)


def continue_from(request: Request, start: Fit) -> Request:
    """Return the request for a fit of the same structure, which starts from this one."""
    limits = StructureLimits.fixed(request.given.shape, start.posterior.block_ranks)
    return request.changed(limits=limits, init=mean_terms(start.posterior), warm=True, n_init=None)


def start_cold(request: Request) -> Request:
    """Return the request with a short search of its own, in place of any start."""
    return request.changed(init="auto", warm=False, n_init=_COLD_STARTS)


def switch_off(request: Request) -> Request:
    """Return the request for the empty model, in which the prior holds every weight at zero."""
    return request.changed(priors=replace(request.priors, core_shape=CERTAIN_SHAPE, core_rate=None))


def settle_choices(request: Request, found: Fit) -> Request:
    """Return the request with the likelihood, smooth modes and families that this fit chose."""
    choice = Choice(found.likelihood.name, noise_groups(found.posterior.noise))
    request = request.changed(choice=choice, smooth=found.smooth_modes)
    return request.changed(constraints=tuple(draft_model(request, choice).families))


@dataclass(frozen=True, eq=False)
class Refits:
    """The engine's refits of a fit to some slices of one mode.

    They have only the columns that ``whole`` has in use, and keep its centring and its choices.
    """

    request: Request
    whole: Fit
    mode: int

    @cached_property
    def base(self) -> Request:
        """The request for the tensor as the model saw it, with no smoothness along the mode."""
        request = settle_choices(self.request, self.whole)
        steps = self.whole.preprocessing
        given = request.given if steps is None else steps.applied(request.given)
        smooth = tuple(mode for mode in self.whole.smooth_modes if mode != self.mode)
        return request.changed(given=given, center=(), scale=None, smooth=smooth, n_init=None)

    def _challenge(self, request: Request, warm: Fit, slack: float) -> Fit | None:
        """Return the fit of a draw from a search of its own, if it clearly beats the warm one."""
        is_tied = request.fixed_modes or request.priors.concentration
        if is_tied or request.spectral_mode is not None:  # the start is part of the model
            return None
        with suppress(FloatingPointError):  # a cold start that fails has lost
            cold = fit_roughly(start_cold(request), ROUGH_SLACK)
            if (cold.elbo or 0) > (warm.elbo or 0) + COLD_MARGIN:
                return fit_roughly(continue_from(request, cold), slack)
        return None

    def extend(self, refit: Fit) -> Solution:
        """Return a refit's components, with loadings that are fitted to all slices."""
        terms = refit.terms
        shape = self.whole.shape
        typical = np.abs(terms.factors[self.mode]).mean(0) * np.ones((shape[self.mode], 1))
        request = self.base.changed(
            limits=StructureLimits.fixed(shape, terms.structure.ranks),
            init=terms.with_factor(self.mode, typical),
            warm=False,
            fixed_modes=tuple(mode for mode in range(len(shape)) if mode != self.mode),
            priors=replace(self.base.priors, concentration=None),
            smooth=(),
            spectral_mode=None,
        )
        try:
            return Solution(fit_roughly(request, ROUGH_SLACK).terms)
        except CombinationError:  # this model cannot hold factors, so they may move a little
            return Solution(fit_roughly(request.changed(fixed_modes=()), ROUGH_SLACK).terms)

    def fit(self, slices: np.ndarray, slack: float = 1.0) -> Refit:
        """Return the best fit to these slices, to ``slack`` times the usual tolerance."""
        request = self.pose(slices)
        warm = fit_roughly(request, slack)
        cold = self._challenge(request, warm, slack)
        best = warm if cold is None else cold
        return Refit(self.mode, slices, best, cold is not None, partial(self.extend, best))

    def fit_draws(self, draws: Draws, on_fit: Callable[[], object]) -> list[tuple[Refit, ...]]:
        """Return the refit to each draw, as ``Resamplable.refit_draws`` does."""
        refits: list[tuple[Refit, ...]] = []
        for slices in draws.slices:
            refits.append((self.fit(slices, draws.slack),))
            on_fit()
        return refits

    def _take_concentration(self, slices: np.ndarray) -> Priors:
        """Return the priors, with any concentrations cut to these slices and the used columns."""
        priors = self.base.priors
        if not priors.concentration:
            return priors
        matrices = []
        for mode, matrix in enumerate(priors.concentration):
            if matrix is not None:
                matrix = matrix[:, self.whole.supported[mode]]
                if mode == self.mode:
                    matrix = matrix[slices]
            matrices.append(matrix)
        return replace(priors, concentration=matrices)

    def pose(self, slices: np.ndarray) -> Request:
        """Return the request for a fit to these slices, which starts from the whole one."""
        base = self.base
        mode = self.mode
        terms = mean_terms(self.whole.pruned().posterior)
        given = base.given.take(slices, mode)
        start = terms.with_factor(mode, terms.factors[mode][slices])
        return base.changed(
            given=given,
            limits=StructureLimits.fixed(given.shape, terms.structure.ranks),
            priors=self._take_concentration(slices),
            init=start if base.spectral_mode is None else "auto",  # or the spectra would be held
            warm=True,
        )
