"""Quick fits that are only compared with others, and refits to some of a fit's slices."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...data.tensor import Data
from ...inference.ascent import TOLERANCE_PER_ENTRY
from ...parts.priors import Priors
from ...results.fit import Fit
from ...results.posterior import mean_terms, noise_groups
from ...runtime.notices import collect_notices
from ...search.fitting import fit
from ...search.limits import StructureLimits
from ...search.residuals import Choice
from ..problem import MOST_ROUGH_SWEEPS, Draws, Refit
from .building import draft_model
from .preparation import prepare_fit
from .recording import record_fit
from .request import Request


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

    def fit(self, slices: np.ndarray, slack: float = 1.0) -> Fit:
        """Return the fit to these slices, to ``slack`` times the usual tolerance."""
        return fit_roughly(self.pose(slices), slack)

    def fit_draws(self, draws: Draws, on_fit: Callable[[], object]) -> list[tuple[Refit, ...]]:
        """Return the refit to each draw, as ``Resamplable.refit_draws`` does."""
        refits: list[tuple[Refit, ...]] = []
        for slices in draws.slices:
            refits.append((Refit(self.mode, slices, self.fit(slices, draws.slack)),))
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
